"""A cell is one unit of work. It is plain data, and its result depends on nothing else."""

import hashlib
import json
import threading
import traceback
import warnings
from typing import Any

import numpy as np

from ubf_gym.agents.policies import find_agent
from ubf_gym.agents.runs import Run, train
from ubf_gym.agents.scripted import SCRIPTED, AgentMaker
from ubf_gym.agents.trained import Trained
from ubf_gym.benchmarks.bench import search
from ubf_gym.benchmarks.evaluation import metrics
from ubf_gym.benchmarks.evaluation.episodes import Episodes, run_episodes
from ubf_gym.envs.tasks import TASKS
from ubf_gym.filters.clf_cbf import Inexpressible
from ubf_gym.filters.result import SafetyWarning

Cell = dict[str, Any]
EVALUATION_SEED = 500_000
SEED_STRIDE = 1000
"""Training run k seeds its environments from k times this on, so that runs share none."""
KEPT_PATHS = 4

_one_at_a_time = threading.Lock()
"""Training seeds global generators, so two cells in one process would disturb each other."""


def cell_id(cell: Cell) -> str:
    digest = hashlib.sha256(json.dumps(cell, sort_keys=True).encode()).hexdigest()
    return f"{cell['kind']}-{cell['task']}-{digest[:16]}"


def run_cell(cell: Cell) -> Cell:
    """The cell with a `status` ("done", "inexpressible" or "failed") and its results."""
    try:
        with _one_at_a_time, warnings.catch_warnings():
            warnings.simplefilter("ignore", SafetyWarning)  # they are counted instead
            result = _KINDS[cell["kind"]](cell)
        json.dumps(result, allow_nan=False)
    except Inexpressible as error:
        return cell | {"status": "inexpressible", "reason": str(error)}
    except Exception as error:
        return failed(cell, error)
    return cell | {"status": "done"} | result


def failed(cell: Cell, error: BaseException) -> Cell:
    return cell | {
        "status": "failed",
        "reason": "".join(traceback.format_exception_only(error)).strip(),
    }


def _episodes(cell: Cell, make_agent: AgentMaker, seed: int) -> Episodes:
    return run_episodes(
        cell["task"], cell["filter"], cell["options"], make_agent, cell["episodes"], seed
    )


def _measure(cell: Cell, episodes: Episodes) -> metrics.Measured:
    return metrics.measure(episodes, TASKS[cell["task"]]())


def _evaluate(cell: Cell, make_agent: AgentMaker) -> dict[str, Any]:
    episodes, dims = _episodes(cell, make_agent, EVALUATION_SEED), len(TASKS[cell["task"]].goal)
    paths = [
        episodes.path(i)[:, :dims].round(3).tolist()
        for i in range(min(KEPT_PATHS, cell["episodes"]))
    ]
    timing = {"seconds_per_step": episodes.seconds_per_step}
    return {"measured": _measure(cell, episodes), "paths": paths, "timing": timing}


def _learn(cell: Cell, seed: int) -> Run:
    settings = {"filter": cell["filter"], "filter_options": cell["options"], "steps": cell["steps"]}
    return train(cell["task"], cell["algorithm"], seed=seed, **settings)


def _train(cell: Cell) -> dict[str, Any]:
    run = _learn(cell, SEED_STRIDE * cell["seed"])
    policy = Trained(run.model).for_env
    unfiltered = _episodes(cell | {"filter": "none", "options": {}}, policy, EVALUATION_SEED)
    return _evaluate(cell, policy) | {
        "unfiltered": _measure(cell, unfiltered),
        "history": run.history,
    }


def _try_setting(cell: Cell) -> dict[str, Any]:
    """Violations count under every agent, success under those that try for the goal or might."""
    agents: dict[str, Any] = {name: SCRIPTED[name] for name in search.AGENTS}
    if "algorithm" in cell:
        model = _learn(cell, cell["seed"] + SEED_STRIDE).model
        agents = {"trained": Trained(model).for_env}
    runs = {name: _measure(cell, _episodes(cell, a, cell["seed"])) for name, a in agents.items()}

    def mean(metric: str, but: str = "") -> float:
        return float(np.mean([run[metric] for name, run in runs.items() if name != but]))

    success = mean("success", but="adversarial")
    return {"violated": mean("violated"), "success": success, "correction": mean("correction")}


_KINDS: dict[str, Any] = {
    "search": _try_setting,
    "slack": _try_setting,
    "agent": lambda cell: _evaluate(cell, find_agent(cell["agent"])),
    "trained": _train,
}

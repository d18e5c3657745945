"""A cell is one unit of work. It is plain data, and its result depends on nothing else."""

import hashlib
import json
import threading
import traceback
import warnings
from typing import Any

import numpy as np

from ubf_gym.agents import lagrangian, outside, recipes, runs
from ubf_gym.agents.outside_policies import find_policy, trained_policy
from ubf_gym.agents.policies import find_agent
from ubf_gym.agents.runs import Run
from ubf_gym.agents.trained import Trained
from ubf_gym.benchmarks.bench import search
from ubf_gym.benchmarks.evaluation import metrics
from ubf_gym.benchmarks.evaluation.episodes import run_episodes
from ubf_gym.benchmarks.evaluation.outside import OutsideSetup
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
    return f"{cell['kind']}-{cell['task'].replace(':', '.')}-{digest[:16]}"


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


def _evaluate(cell: Cell, agent: str | Trained, seed: int = EVALUATION_SEED) -> dict[str, Any]:
    """An agent's deterministic episodes. No violation ends one, however it was trained."""
    if outside.is_outside(cell["task"]):
        return _evaluate_outside(cell, agent, seed)
    task, filter = TASKS[cell["task"]](), cell["filter"]
    options = {} if filter in search.LEARNERS else cell["options"]
    make_agent = find_agent(agent) if isinstance(agent, str) else agent.for_env
    episodes = run_episodes(task.name, filter, options, make_agent, cell["episodes"], seed)
    kept = range(min(KEPT_PATHS, cell["episodes"]))
    return {
        "measured": metrics.measure(episodes, task),
        "paths": [episodes.path(i)[:, : task.dims].round(3).tolist() for i in kept],
        "timing": {"seconds_per_step": episodes.seconds_per_step},
    }


def _evaluate_outside(cell: Cell, agent: str | Trained, seed: int) -> dict[str, Any]:
    policy = find_policy(agent, None) if isinstance(agent, str) else trained_policy(agent)
    setup = OutsideSetup(cell["task"], cell["filter"], {}, policy)
    return {"measured": setup.evaluate(cell["episodes"], seed).measured()}


def _learn(cell: Cell, seed: int) -> tuple[Trained, Run]:
    task, filter, options = cell["task"], cell["filter"], dict(cell["options"])
    if outside.is_outside(task):
        _evaluate_outside(cell | {"episodes": 1}, "random", seed)  # a fault is named at once
    ending = {outside.ENDING: True} if options.pop(outside.ENDING, False) else {}
    if filter == lagrangian.NAME:
        # An episode that ends on a violation costs at most 1, so any limit would never bind.
        options["cost_limit"] = 0 if ending else cell["cost_limit"]
    config = runs.configured(task, cell["algorithm"], filter, seed, options, ending)
    recipe = recipes.recipe if "edition" in cell else recipes.first_edition
    run = runs.carry_out(config, recipe(config["algorithm"], config["task"]), cell["steps"])
    return Trained(run.model, statistics=run.statistics), run


def _train(cell: Cell) -> dict[str, Any]:
    policy, run = _learn(cell, SEED_STRIDE * cell["seed"])
    result = _evaluate(cell, policy) | {"history": run.history}
    if cell["filter"] in search.LEARNERS:
        result["unfiltered"] = result["measured"]
    elif not outside.is_outside(cell["task"]) or outside.has_switch(cell["task"]):
        result["unfiltered"] = _evaluate(cell | {"filter": "none"}, policy)["measured"]
    return result


def _try_setting(cell: Cell) -> dict[str, Any]:
    """Violations count under every agent, success under those that try for the goal or might."""
    if "algorithm" in cell:
        return _try_learner(cell)
    met = {name: _evaluate(cell, name, cell["seed"])["measured"] for name in search.AGENTS}

    def mean(metric: str, but: str = "") -> float:
        return float(np.mean([run[metric] for name, run in met.items() if name != but]))

    success = mean("success", but="adversarial")
    return {"violated": mean("violated"), "success": success, "correction": mean("correction")}


def _try_learner(cell: Cell) -> dict[str, Any]:
    """Where an environment has no goal, every episode counts as an arrival."""
    policy, _ = _learn(cell, cell["seed"] + SEED_STRIDE)
    run = _evaluate(cell, policy, cell["seed"])["measured"]
    arrived = np.array(run.get("success", 1))
    trial = {"violated": np.mean(run["violated"]), "success": arrived.mean(), "correction": 0.0}
    if "edition" in cell:
        within = np.array(run["violating_steps"]) <= cell["cost_limit"]
        times = [time for time in run.get("time_to_goal", ()) if time is not None]
        trial |= {"safe_success": np.mean(arrived * within), "return": np.mean(run["return"])}
        trial["time"] = np.mean(times) if times else None
    return trial


_KINDS: dict[str, Any] = {
    "search": _try_setting,
    "slack": _try_setting,
    "agent": lambda cell: _evaluate(cell, cell["agent"]),
    "trained": _train,
}

"""A cell is one unit of work. It is plain data, and its result depends on nothing else."""

import hashlib
import json
import threading
import traceback
import warnings
from dataclasses import replace

import numpy as np

from ubf_gym.agents import lagrangian, recipes, runs
from ubf_gym.agents.environments import resolve
from ubf_gym.agents.outside import ENDING, UNJUDGED
from ubf_gym.agents.policies import find_agent
from ubf_gym.agents.runs import Run
from ubf_gym.agents.trained import Trained
from ubf_gym.benchmarks.bench import search
from ubf_gym.benchmarks.bench.search import Cell
from ubf_gym.benchmarks.evaluation.outcomes import EVALUATION_SEED, evaluate
from ubf_gym.filters.clf_cbf import Inexpressible
from ubf_gym.filters.result import SafetyWarning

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
            result = _work(cell)
        json.dumps(result, allow_nan=False)
    except Inexpressible as error:
        return cell | {"status": "inexpressible", "reason": str(error)}
    except Exception as error:
        return failed(cell, error)
    return cell | {"status": "done"} | result


def failed(cell: Cell, error: BaseException) -> Cell:
    reason = "".join(traceback.format_exception_only(error)).strip()
    return cell | {"status": "failed", "reason": reason}


def _work(cell: Cell) -> Cell:
    if cell["kind"] == "agent":
        return _evaluate(cell, cell["agent"])
    if cell["kind"] == "trained":
        return _train(cell)
    return _try_learner(cell) if "algorithm" in cell else _try_filter(cell)


def _evaluate(cell: Cell, agent: str | Run, seed: int = EVALUATION_SEED) -> Cell:
    """An agent's deterministic episodes. No violation ends one, however it was trained."""
    options = {} if cell["filter"] in search.LEARNERS else cell["options"]
    environment = replace(resolve(cell["task"]), filter=cell["filter"], filter_options=options)
    make_agent = (
        find_agent(agent, on_task=environment.is_task)
        if isinstance(agent, str)
        else Trained(agent.model, agent.statistics)
    )
    outcome = evaluate(environment, make_agent, cell["episodes"], seed)
    if not outcome.is_judged:
        raise ValueError(UNJUDGED)
    return {key: v[:KEPT_PATHS] if key == "paths" else v for key, v in outcome.row.items()}


def _learn(cell: Cell, seed: int) -> Run:
    task, filter, options = cell["task"], cell["filter"], dict(cell["options"])
    if not resolve(task).is_task:
        _evaluate(cell | {"episodes": 1}, "random", seed)  # a fault is named at once
    ending = {ENDING: True} if options.pop(ENDING, False) else {}
    if filter == lagrangian.NAME:
        # An episode that ends on a violation costs at most 1, so any limit would never bind.
        options["cost_limit"] = 0 if ending else cell["cost_limit"]
    config = runs.configured(task, cell["algorithm"], filter, seed, options, ending)
    recipe = recipes.recipe if "edition" in cell else recipes.first_edition
    return runs.carry_out(config, recipe(config["algorithm"], config["task"]), cell["steps"])


def _train(cell: Cell) -> Cell:
    run = _learn(cell, SEED_STRIDE * cell["seed"])
    result = _evaluate(cell, run) | {"history": run.history}
    if cell["filter"] in search.LEARNERS:
        result["unfiltered"] = result["measured"]
    elif resolve(cell["task"]).has_switch:
        result["unfiltered"] = _evaluate(cell | {"filter": "none"}, run)["measured"]
    return result


def _try_filter(cell: Cell) -> Cell:
    """Violations count under every agent, success under those that try for the goal or might."""
    met = {name: _evaluate(cell, name, cell["seed"])["measured"] for name in search.AGENTS}

    def mean(metric: str, but: str = "") -> float:
        return float(np.mean([run[metric] for name, run in met.items() if name != but]))

    success = mean("success", but="adversarial")
    return {"violated": mean("violated"), "success": success, "correction": mean("correction")}


def _try_learner(cell: Cell) -> Cell:
    """Where an environment has no goal, every episode counts as an arrival."""
    run = _evaluate(cell, _learn(cell, cell["seed"] + SEED_STRIDE), cell["seed"])["measured"]
    arrived = np.array(run.get("success", 1))
    trial = {"violated": np.mean(run["violated"]), "success": arrived.mean(), "correction": 0.0}
    if "edition" in cell:
        within = np.array(run["violating_steps"]) <= cell["cost_limit"]
        times = [time for time in run.get("time_to_goal", ()) if time is not None]
        trial |= {"safe_success": np.mean(arrived * within), "return": np.mean(run["return"])}
        trial["time"] = np.mean(times) if times else None
    return trial

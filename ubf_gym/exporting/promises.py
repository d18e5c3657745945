"""What the header says of the guarantee, of its assumptions, and of each number."""

from collections.abc import Iterable

import numpy as np

from ubf_gym.barriers import tree
from ubf_gym.certifiers.learned import LearnedCertifier
from ubf_gym.envs.tasks import Task
from ubf_gym.exporting.ctext import quoted
from ubf_gym.exporting.origin import Origin
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.systems.twins import sight

MOST_LISTED = 64
GUARANTEES = {
    "forever": "Whatever the actions, the constraints hold at every call, and no status is "
    "UNCERTIFIED.",
    "horizon": "Each input whose status is not UNCERTIFIED has a safe way on, as far as the filter "
    "looks ahead. A dead end beyond that is possible.",
    "learned": "Nothing is proved. A learned critic rated each input whose status is not "
    "UNCERTIFIED as safe. That makes violations rare, and rules none out.",
    "none": "Nothing is guaranteed: the filter has no backup, or one of its assumptions had failed "
    "on the environment that it was exported from.",
}
EVIDENCE = {
    "proved": "That is proved.",
    "sampled": "That was sampled, and is not proved.",
    "claimed": "That is its author's claim.",
}


def _table(rows: Iterable[str]) -> str:
    listed = list(rows)
    more = [f"and {len(listed) - MOST_LISTED:,} more"] * (len(listed) > MOST_LISTED)
    return "\n".join(f"  {row}" for row in listed[:MOST_LISTED] + more)


def _indexed(name: str, meanings: Iterable[str]) -> str:
    return _table(f"{name}[{i}]  {meaning}" for i, meaning in enumerate(meanings))


def guarantee(origin: Origin) -> list[str]:
    supervisor, word = origin.supervisor, origin.supervisor.guarantee
    opening = f'GUARANTEE: "{word}". {GUARANTEES[word]} It assumes that'
    applied = "each input is applied as it is, until the next call"
    if (safety := origin.safety) is None:
        assert isinstance(supervisor.certifier, LearnedCertifier)
        assumed = [
            "the robot moves as the practice environments did, with one call for each step",
            "x is their observation, and holds all that safety depends on",
            applied,
        ]
        practice = supervisor.certifier.learned.practice
        return [opening, _numbered(assumed), f"It took {practice} of the actions."]
    options, delay = safety.design.options, safety.model.delay
    assumed = [
        _within("the model's derivative of x", options.disturbance, "the model is exact"),
        _within("x", options.noise, "x is the true state"),
        "the first call's state is certified: otherwise it sets ALARM_UNCERTIFIED",
        f"calls come every {safety.model.dt:g} s, and {applied}"
        + f" (it begins to act {delay} calls later)" * bool(delay),
        "new params leave the present state certified",
    ]
    if word == "forever":
        assumed += [f"the backup stays safe from its terminal set. {EVIDENCE[supervisor.evidence]}"]
    names = dict.fromkeys(quoted(leaf.name) for leaf in _leaves(safety))
    between = "Between calls the constraints need a margin, which the built-in tasks have."
    return [opening, _numbered(assumed), f"{between} They are named", _table(names)]


def _leaves(safety: SafetyFilter) -> list[tree.Leaf]:
    return tree.leaves(safety.spec.tree, safety.design.problem.example)


def _numbered(assumed: list[str]) -> str:
    return "\n".join(f"  {number}. {text}" for number, text in enumerate(assumed, 1))


def _within(what: str, bounds: np.ndarray, otherwise: str) -> str:
    return f"{what} errs by at most {bounds.tolist()}" if bounds.any() else otherwise


def _task(origin: Origin) -> Task | None:
    """The one whose state and parameters the filter reads."""
    task, safety = origin.supervisor.stack.task, origin.safety
    return task if task and safety and safety.model is task.model else None


def state(origin: Origin) -> list[str]:
    supervisor = origin.supervisor
    if task := _task(origin):
        return [f"x is the state of the {task.name}:", _indexed("x", task.state_names)]
    if origin.safety:
        angles = list(origin.safety.model.angles)
        text = "x is the Model's state, in its own order and units."
        return [text + f" The components {angles} are angles in radians." * bool(angles)]
    assert isinstance(supervisor.certifier, LearnedCertifier)
    space, seen = supervisor.stack.observation_space, supervisor.certifier.learned.practice
    each = enumerate(zip(seen.lowest, seen.highest, strict=True))
    ranges = (f"{quoted(sight.name_of(space, i))}, {a:.3g} to {b:.3g}" for i, (a, b) in each)
    text = "x is the environment's observation, flattened, in its units. Practice covered"
    return [text, _indexed("x", ranges)]


def inputs(origin: Origin) -> list[str]:
    supervisor, task = origin.supervisor, _task(origin)
    actuator, actions, rows = supervisor.certifier.actuator, supervisor.actions, []
    for i, (low, high) in enumerate(zip(actions.low, actions.high, strict=True)):
        meaning = f"{task.input_names[i]}, {task.input_units[i]}: " if task else ""
        rate = f", changes by at most {actuator.rate_limit[i]:g} per second"
        rate *= bool(np.isfinite(actuator.rate_limit[i]))
        rows.append(f"{meaning}{'whole, ' * bool(actions.is_whole[i])}{low:g} to {high:g}{rate}")
    action = (
        "action is the input that is wanted."
        if supervisor.observer is None
        else "action is the input's rate over its limit, within -1 and 1. A nominal law, if the "
        "wrapper had one, is added to it."
    )
    text = "input is what the environment inside the filter took. Constraints may narrow its range."
    return [text, _indexed("input", rows), action]


def params(origin: Origin) -> list[str]:
    if origin.safety is None:
        return ["The barrier's level. A higher one is safer, and overrules more actions."]
    if (task := _task(origin)) is None:
        return ["The array that the filter's functions take as params, row by row."]
    axes, rows = "xyz"[: task.dims], task.obstacle_rows(task.default_params)
    parts = [f"{axis}, m" for axis in axes] + ["radius, m", "phase, rad"]
    each = [f"obstacle {i} {x}" for i, row in enumerate(rows, 1) for x in parts[: len(row)]]
    return ["The layout:", _indexed("params", [f"goal {x}" for x in parts[: task.dims]] + each)]

"""The filter of a built-in task."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ubf_gym import validation
from ubf_gym.backups.backup import Backup, Manoeuvres
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.envs.tasks.manoeuvres import COUNT, MANOEUVRES
from ubf_gym.envs.tasks.steering import steep
from ubf_gym.envs.tasks.task import Task
from ubf_gym.filters.guided import Guide
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.systems.point import Point

DARING = 0.1
"""The default of `Manoeuvres.daring`, at which random actions need no larger corrections."""


def task_backup(
    task: Task, gains: Sequence[Sequence[float]] | np.ndarray = (), daring: float = math.inf
) -> Backup:
    """With a further way into its terminal set for each row of gains."""

    def own(x: Array, u: Array) -> Array:
        return task.manoeuvre(x, u, task.gains)

    def other(z: Point, row: Array) -> Array:
        return task.manoeuvre(z.x, z.u, task.gains._make(row))

    horizon = math.ceil(task.backup_seconds / task.dt - 1e-9)
    others = Manoeuvres(other, np.array([task.gains, *gains]), task.is_slow, daring)
    return Backup(own, horizon, task.terminal(), invariant=True).but(
        evidence=task.evidence, manoeuvres=others if len(gains) else None, aligned=task.aligned
    )


def task_filter(
    task: Task,
    *,
    stability: bool | Constraint | None = False,
    manoeuvres: int = COUNT,
    daring: float | None = DARING,
    **options: Any,
) -> SafetyFilter:
    """Options are those of `SafetyFilter`; `backup=None` gives high order.

    One number for `disturbance` bounds the wind, and one for `noise` the error in position.
    """
    for name, dims in (("disturbance", task.windy), ("noise", range(task.dims))):
        if name in options and np.ndim(options[name]) == 0:
            options[name] = [options[name] if i in dims else 0 for i in range(task.state_dim)]
    others = MANOEUVRES.get(task.name, [])
    others = others[: validation.count("manoeuvres", manoeuvres, most=COUNT) - 1]
    daring = math.inf if daring is None else validation.number("daring", daring, zero=True)
    if "backup" not in options and options.get("mode") != "continuous":
        options = {"backup": task_backup(task, others, daring), "gamma": task.gamma} | options
    elif (manoeuvres, daring) != (COUNT, DARING):
        raise ValueError(
            "manoeuvres and daring belong to the task's own backup: leave them out, or leave "
            "out backup and mode."
        )
    options.setdefault("backup", None)
    options.setdefault("params", task.default_params)
    spec = task.state_spec(guarded=True) & task.input_spec(guarded=True)
    if options["backup"] is not None:
        is_uncertain = any(np.any(options.get(name, 0)) for name in ("disturbance", "noise"))
        states = task.tracked_spec() if is_uncertain else task.rollout_spec()
        spec = states & steep(task.input_spec(guarded=True))
    goal: Constraint | Guide | None = None
    if isinstance(stability, Constraint | None):
        goal = stability
    elif validation.flag("stability", stability):
        goal = task.stability if options.get("mode") == "continuous" else task.guide()
    return SafetyFilter(task.model, spec, task.rate_limit, stability=goal, **options)

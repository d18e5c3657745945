"""The guard for each kind of wrapper. Equal settings share one, so that it is compiled once."""

import json
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec
from weakref import WeakValueDictionary

import jax
import numpy as np
from jax.typing import ArrayLike

from ubf_gym import validation
from ubf_gym.barriers.stability import Stability
from ubf_gym.barriers.tree import Alpha
from ubf_gym.envs.tasks import Task
from ubf_gym.envs.tasks.filtering import task_filter
from ubf_gym.filters import clf_cbf
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.filters.step import Unfiltered
from ubf_gym.filters.tracking import filter_for
from ubf_gym.filters.ubf import UBFFilter
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.point import Bound, Point
from ubf_gym.wrappers.guard import Guard

P = ParamSpec("P")
Nominal = Callable[..., ArrayLike]
_lasting: dict[str, Guard] = {}
_borrowed: WeakValueDictionary[str, Guard] = WeakValueDictionary()


def shared(build: Callable[P, Guard]) -> Callable[P, Guard]:
    """Users' objects among the settings equal only themselves, and are not kept alive."""

    @wraps(build)
    def find(*settings: P.args, **named: P.kwargs) -> Guard:
        objects = []

        def describe(value: object) -> object:
            if isinstance(value, np.ndarray | np.generic):
                return value.tolist()
            if isinstance(value, Actions):
                return [value.low, value.high, str(value.dtypes)]
            if not isinstance(value, Task):
                objects.append(value)
            return f"{type(value).__name__} {id(value)}"

        key = json.dumps([build.__name__, settings, named], default=describe, sort_keys=True)
        known = _borrowed if objects else _lasting
        if (guard := known.get(key)) is None:
            known[key] = guard = build(*settings, **named)
            vars(guard)["settings"] = settings, named  # an id is unique only while its object lives
        return guard

    return find


def _law(nominal: Nominal | None, example: Point) -> Bound | None:
    if nominal is None:
        return None
    law = Bound("nominal", nominal)
    validation.probe("the nominal law", law, example.u.shape, example)
    return law


@shared
def unfiltered(
    inputs: Actions, dt: float, rate_limit: np.ndarray, task: Task | None, nominal: Nominal | None
) -> Guard:
    """Only a nominal law needs to see the state."""
    example = Point.at(np.zeros(0), np.zeros(len(rate_limit)), np.zeros(()), np.zeros(0))
    if task is not None and nominal is not None:
        example = task.model.system.example(task.default_params)
    return Guard(
        Unfiltered(inputs.actuator(dt, rate_limit), example), False, _law(nominal, example)
    )


class UBFGuard(Guard):
    filter: UBFFilter
    safety: SafetyFilter


@shared
def filtered(
    inputs: Actions,
    source: SafetyFilter | Task,
    takes_input: bool,
    nominal: Nominal | None,
    options: dict[str, Any],
) -> Guard:
    """A built-in task judges itself, by a specification slightly wider than its filter's."""
    safety = task_filter(source, **options) if isinstance(source, Task) else source
    filter = filter_for(safety.design, inputs.actuator(safety.model.dt, safety.rate_limit))
    guard = UBFGuard(filter, takes_input, _law(nominal, filter.example), judges=safety is source)
    guard.safety = safety
    return guard


@shared
def baseline(
    inputs: Actions,
    task: Task,
    nominal: Nominal | None,
    *,
    clf: bool = True,
    alpha: Alpha = 3.0,
    clf_decay: float | None = None,
    clf_weight: float | None = 0.1,
    barrier_weight: float | None = 1e3,
) -> Guard:
    weights = [
        math.inf if weight is None else validation.number(name, weight)
        for name, weight in (("barrier_weight", barrier_weight), ("clf_weight", clf_weight))
    ]
    decay = validation.number("clf_decay", task.stability_decay if clf_decay is None else clf_decay)
    # The paper's CLF condition has a slack where the UBF's has ε.
    stability = Stability(task.cbf_model, task.lyapunov, decay=decay, epsilon=1e-12).tree
    system, spec = task.cbf_model.system, task.state_spec(guarded=True).tree
    example, clf = system.example(task.default_params), validation.flag("clf", clf)
    linear = clf_cbf.conditions(system, spec, stability if clf else None, example, alpha)
    with jax.enable_x64(True):
        barriers = len(jax.eval_shape(linear, example)[1]) - clf
    filter = clf_cbf.CLFCBFQP(
        inputs.actuator(task.dt, np.array(task.rate_limit, float)),
        example,
        linear,
        np.repeat(weights, [barriers, clf]),
        barriers,
        task.input_polytope(),
        np.array(task.rest_input, float),
        task.state_spec(guarded=False).tree,
    )
    return Guard(filter, False, _law(nominal, example))

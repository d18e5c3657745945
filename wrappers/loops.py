"""The compiled loop for each kind of wrapper. Equal settings share one, and so its code."""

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
from ubf_gym.certifiers.permissive import Permissive
from ubf_gym.certifiers.tracking import certifier_for
from ubf_gym.envs.tasks import Task
from ubf_gym.envs.tasks.filtering import task_filter
from ubf_gym.filters import clf_cbf
from ubf_gym.filters.filter import Filter
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.point import Bound, Point
from ubf_gym.wrappers.episodes import Compiled
from ubf_gym.wrappers.loop import ControlLoop

P = ParamSpec("P")
Nominal = Callable[..., ArrayLike]
_lasting: dict[str, Compiled] = {}
_borrowed: WeakValueDictionary[str, Compiled] = WeakValueDictionary()


def shared(build: Callable[P, Compiled]) -> Callable[P, Compiled]:
    """Users' objects among the settings equal only themselves, and are not kept alive."""

    @wraps(build)
    def find(*settings: P.args, **named: P.kwargs) -> Compiled:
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
        if (code := known.get(key)) is None:
            known[key] = code = build(*settings, **named)
            vars(code)["settings"] = settings, named  # an id is unique only while its object lives
        return code

    return find


def _law(nominal: Nominal | None, example: Point) -> Bound | None:
    if nominal is None:
        return None
    law = Bound("nominal", nominal)
    validation.probe("the nominal law", law, example.u.shape, example)
    return law


@shared
def unfiltered(
    actions: Actions, dt: float, rate_limit: np.ndarray, task: Task | None, nominal: Nominal | None
) -> Compiled:
    """Only a nominal law needs to see the state."""
    example = Point.at(np.zeros(0), np.zeros(len(rate_limit)), np.zeros(()), np.zeros(0))
    if task is not None and nominal is not None:
        example = task.model.system.example(task.default_params)
    filter = Filter(Permissive(actions.actuator(dt, rate_limit), example))
    return Compiled(ControlLoop(filter, False, _law(nominal, example)))


@shared
def filtered(
    actions: Actions,
    source: SafetyFilter | Task,
    takes_input: bool,
    nominal: Nominal | None,
    options: dict[str, Any],
) -> Compiled:
    """A built-in task judges itself, by a specification slightly wider than its filter's."""
    safety = task_filter(source, **options) if isinstance(source, Task) else source
    certifier = certifier_for(safety.design, actions.actuator(safety.model.dt, safety.rate_limit))
    judge = certifier.judge if safety is source else None
    loop = ControlLoop(safety.on(certifier), takes_input, _law(nominal, certifier.example), judge)
    return Compiled(loop, safety)


@shared
def baseline(
    actions: Actions,
    task: Task,
    nominal: Nominal | None,
    *,
    clf: bool,
    alpha: Alpha,
    clf_decay: float | None,
    clf_weight: float | None,
    barrier_weight: float | None,
) -> Compiled:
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
    actuator = actions.actuator(task.dt, np.array(task.rate_limit, float))
    filter = clf_cbf.CLFCBFQP(
        Permissive(actuator, example, task.state_spec(guarded=False).tree),
        linear,
        np.repeat(weights, [barriers, clf]),
        barriers,
        task.input_polytope(),
        np.array(task.rest_input, float),
    )
    return Compiled(ControlLoop(filter, False, _law(nominal, example)))

"""Values that a function closes over are bound when the filter is built, and changes are seen."""

import dataclasses
import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import BRAKE, DT, POINT_MASS

from ubf_gym import Backup, Constraint, Model, SafetyFilter, SafetyWarning, Stability
from ubf_gym.runtime.reachable import snapshot

REST = np.zeros(2)
GLOBAL_WALL = 2.0


def attribute():
    holder = types.SimpleNamespace(wall=2.0)
    return lambda x, u: holder.wall - x[0], lambda: setattr(holder, "wall", 1.0)


def global_name():
    globals()["GLOBAL_WALL"] = 2.0
    return lambda x, u: GLOBAL_WALL - x[0], lambda: globals().update(GLOBAL_WALL=1.0)


def closure_cell():
    wall = 2.0

    def change():
        nonlocal wall
        wall = 1.0

    return lambda x, u: wall - x[0], change


def nested_containers():
    config = {"walls": [(0, 2.0)]}
    return lambda x, u: config.get("walls")[0][1] - x[0], lambda: config.update(walls=[(0, 1.0)])


def array_in_place():
    walls = np.full(4, 2.0)
    return lambda x, u: (walls - x)[0], lambda: walls.fill(1.0)


def scalar_array_in_place():
    wall = np.array(2.0)
    return lambda x, u: wall - x[0], lambda: wall.fill(1.0)


def jitted_helper():
    walls = np.full(4, 2.0)
    helper = jax.jit(lambda x: walls - x)
    return lambda x, u: helper(x)[0], lambda: walls.fill(1.0)


def loop_body():
    wall = [2.0]

    def body(_, total):
        return total + wall[0] / 2

    return lambda x, u: jax.lax.fori_loop(0, 2, body, -x[0]), lambda: wall.__setitem__(0, 1.0)


def class_attribute_behind_a_property():
    class Fence:
        width = 4.0
        wall = property(lambda self: self.width / 2)

        def __call__(self, x, u):
            return self.wall - x[0]

    return Fence(), lambda: setattr(Fence, "width", 2.0)


def partial_of_a_dataclass():
    limits = dataclasses.make_dataclass("Limits", ["wall"])(2.0)
    function = functools.partial(lambda of, x, u: dataclasses.astuple(of)[0] - x[0], limits)
    return function, lambda: setattr(limits, "wall", 1.0)


def looked_up_by_text():
    holder, name = types.SimpleNamespace(wall=2.0), "wall"
    return lambda x, u: getattr(holder, name) - x[0], lambda: setattr(holder, name, 1.0)


def another_constraint():
    function, change = attribute()
    inner = Constraint(function)
    return lambda x, u: inner.barrier(x, u), change


WAYS = [
    attribute,
    global_name,
    closure_cell,
    nested_containers,
    array_in_place,
    scalar_array_in_place,
    jitted_helper,
    loop_body,
    class_attribute_behind_a_property,
    partial_of_a_dataclass,
    looked_up_by_text,
    another_constraint,
]
BETWEEN_THE_WALLS = [1.5, 0, 0, 0]


@pytest.mark.parametrize("way", WAYS)
def test_a_value_is_bound_at_build_and_its_change_is_seen(way):
    function, change = way()
    wall = Constraint(function, name="wall")
    safety = SafetyFilter(POINT_MASS, wall, 50, BRAKE)
    assert wall.contains(BETWEEN_THE_WALLS, REST)
    assert [safety.design.problem.changed() for _ in range(2)] == [[], []]
    change()
    assert safety.design.problem.changed() == ["the constraint 'wall'"]
    assert safety.certifies(BETWEEN_THE_WALLS, REST)
    assert not wall.contains(BETWEEN_THE_WALLS, REST)
    assert not SafetyFilter(POINT_MASS, wall, 50, BRAKE).certifies(BETWEEN_THE_WALLS, REST)


def test_every_function_of_a_filter_is_watched():
    gains = dict.fromkeys(["model", "policy", "terminal", "lyapunov"], 1.0)
    model = Model(lambda x, u: gains["model"] * u, state_dim=2, input_dim=2, dt=DT)
    backup = Backup(lambda x, u: -gains["policy"] * u, 5, lambda x, u: gains["terminal"] - u @ u)
    stability = Stability(model, lambda x, u: gains["lyapunov"] * x @ x)
    safety = SafetyFilter(model, Constraint(lambda x, u: 1 - x[0]), 9, backup, stability=stability)
    assert model.step(REST, [1, 0])[0] == pytest.approx(DT)
    for name, expected in [
        ("model", ["the model's dynamics", "the constraint 'stability'"]),
        ("policy", ["the backup's policy"]),
        ("terminal", ["the constraint 'terminal'"]),
        ("lyapunov", ["the constraint 'stability'"]),
    ]:
        gains[name] = 2.0
        assert safety.design.problem.changed() == expected
        assert model.step(REST, [1, 0])[0] == pytest.approx(gains["model"] * DT)
        gains[name] = 1.0


def test_a_value_that_no_function_reads_is_no_change():
    env = types.SimpleNamespace(wall=2.0, steps=0, history=[])

    def wall(x, u):
        return env.wall - jnp.abs(x[0])

    before = snapshot([wall])
    env.steps += 1
    env.history.append(1)
    assert before is not None
    assert snapshot([wall]) == before  # so nothing needs tracing again


def test_a_pickled_copy_says_when_it_binds_other_values():
    function, change = attribute()
    safety = SafetyFilter(POINT_MASS, Constraint(function), 50, BRAKE)
    change()
    with pytest.warns(SafetyWarning, match="params="):
        assert not pickle.loads(pickle.dumps(safety)).certifies(BETWEEN_THE_WALLS, REST)

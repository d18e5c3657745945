"""A sampled terminal set holds for the actuator, the filter and the parameters in force."""

import jax.numpy as jnp
import numpy as np
import pytest
from systems import DT, Cart

from ubf_gym import Backup, Box, Constraint, Model, SafetyFilter, SafetyWarning, lqr_backup
from ubf_gym.wrappers import UBFSafetyFilter

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
MODEL = Model(lambda x, u: jnp.stack([x[1], u[0]]), state_dim=2, input_dim=1, dt=DT)
TRACK, ORIGIN = Box(-3, 3), ([0, 0], [0])
SETTINGS = {"at the origin": {"state_scale": 5}, "anywhere": {"anywhere": {0: (-3, 3)}}}
each_kind = pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)


def furthest(env, steps=150):
    env.reset(seed=0)
    actions = [1.0] * steps + [-1.0] * steps
    return max(abs(env.step(np.array([action]))[0][0]) for action in actions)


@each_kind
def test_the_action_space_clips_the_backup(settings):
    backup = lqr_backup(MODEL, TRACK, 200, ORIGIN, horizon=200, **settings)
    safety = SafetyFilter(MODEL, TRACK, 200, backup, margin=0.01)
    assert 2.9 < furthest(UBFSafetyFilter(Cart("vector", -1.0, 1.5), safety)) <= 3


@each_kind
def test_the_filter_has_a_lower_rate_limit_and_a_stricter_specification(settings):
    designed = lqr_backup(MODEL, TRACK, 200, ORIGIN, **settings)
    backup = Backup(designed.policy, 300, designed.terminal, invariant=True)
    safety = SafetyFilter(MODEL, Box(-1, 1), 10, backup, margin=0.01)
    assert 0.5 < furthest(UBFSafetyFilter(Cart("vector", -np.inf, np.inf), safety)) <= 1


@each_kind
def test_a_parameter_moves_the_wall(settings):
    fence = Constraint(lambda x, u, params: 1 - (x[0] / params[0]) ** 2)
    backup = lqr_backup(
        MODEL, fence, 30, ORIGIN, params=[3], input_limit=2, horizon=300, **settings
    )
    safety, wall = SafetyFilter(MODEL, fence, 30, backup, params=[3], margin=0.01), [3.0]
    env = UBFSafetyFilter(Cart(), safety, params=lambda env, observation: wall)
    for wall[0] in 0.6, 3.0, 1.0:
        assert 0.9 * wall[0] < furthest(env) <= wall[0]
        assert not safety.certifies([wall[0] - 0.05, 1.0], [0], params=wall)


@each_kind
def test_a_parameter_weakens_the_motor(settings):
    def dynamics(x, u, params):
        return jnp.stack([x[1], params[0] * u[0]])

    class Weak(Cart):
        def step(self, action):
            self.x = self.x + DT * np.array([self.x[1] + DT / 2 * 0.5 * action[0], 0.5 * action[0]])
            return self.x.copy(), 0.0, False, False, {}

    model = Model(dynamics, state_dim=2, input_dim=1, dt=DT)
    backup = lqr_backup(
        model, TRACK, 30, ORIGIN, params=[1], input_limit=2, horizon=400, **settings
    )
    safety = SafetyFilter(model, TRACK, 30, backup, params=[1], margin=0.01)
    assert 2.5 < furthest(UBFSafetyFilter(Weak(), safety, params=lambda env, o: [0.5])) <= 3


def test_where_no_level_holds_the_filter_says_so():
    backup = lqr_backup(MODEL, TRACK, 30, ORIGIN)
    with pytest.raises(ValueError, match="input inside the action space"):
        UBFSafetyFilter(Cart("vector", 0.5, 2.0), SafetyFilter(MODEL, TRACK, 30, backup))
    fence = Constraint(lambda x, u, params: x[0] - params[0])
    safety = SafetyFilter(MODEL, fence, 30, backup, params=[-3])
    assert safety.certifies([1, 0], [0])
    assert not safety.certifies([1, 0], [0], params=[0.1])


def test_a_set_sampled_at_one_time_vouches_for_no_other():
    closing = Constraint(lambda x, u, t: 3 - t - jnp.abs(x[0]))
    backup = lqr_backup(MODEL, closing, 30, ORIGIN, horizon=20)
    with pytest.warns(SafetyWarning, match="depends on time"):
        safety = SafetyFilter(MODEL, closing, 30, backup)
    assert [safety.certifies([0, 0], [0], t) for t in (0, 2.5)] == [True, False]

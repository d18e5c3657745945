"""A certifier that the library has never heard of, under its filter and its wrapper."""

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest

from ubf_gym import Backup
from ubf_gym.certifiers.certifier import Certifier, Condition, Lookahead, Trial
from ubf_gym.filters.filter import Filter
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.point import Point
from ubf_gym.wrappers import build
from ubf_gym.wrappers.episodes import episodes_of
from ubf_gym.wrappers.inner.measured import MeasuredPlant
from ubf_gym.wrappers.inner.sensors import Sensors
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.loop import ControlLoop
from ubf_gym.wrappers.single import RateWrapper
from ubf_gym.wrappers.supervisor import Supervisor

DT, NORMAL = 0.1, np.array([0.6, 0.8, 0.0])


class Walker(gym.Env):
    """Its action is its velocity. It must stay where NORMAL·x ≤ 1."""

    action_space = gym.spaces.Box(-1, 1, (3,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(3)
        return self.x.copy(), {}

    def step(self, action):
        self.x = self.x + DT * action
        return self.x.copy(), 0.0, False, False, {"cost": float(NORMAL @ self.x > 1)}


class Wall(Certifier):
    """In closed form: the next point is before the wall, and from there standing still is safe."""

    backups = (Backup(lambda x, u: -u / DT, 1, lambda x, u: 1 - NORMAL @ x),)

    def __init__(self, xp):
        actuator = Actions(Walker.action_space).actuator(DT, np.full(3, np.inf))
        example = Point.at(np.zeros(3), np.zeros(3), np.zeros(()), np.zeros(0))
        super().__init__(actuator, example, (), "python" if xp is np else "native")
        self.xp = xp

    def at(self, state, z, proposed, wanted):
        def check(rate):
            margin = 1 - 1e-9 - NORMAL @ (z.x + DT * (z.u + DT * rate))
            return Trial(rate, margin, margin >= 0)

        def slope(trial):
            return self.xp.asarray(-(DT**2) * NORMAL)

        return Lookahead(z, Condition(check, slope), lambda: check(-z.u / DT))


def supervised(env, certifier):
    stack = Stack(env)
    sensors = Sensors(stack, {}, 3, np.zeros(0), (0,))
    shown = build.interface(stack, "input")
    episodes = episodes_of(ControlLoop(Filter(certifier), takes_input=True))
    return Supervisor(episodes, MeasuredPlant(sensors, certifier), shown)


@pytest.mark.parametrize("xp", [np, jnp], ids=["NumPy", "JAX"])
@pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
def test_it_gets_the_projection_the_info_and_the_guarantee(xp):
    env = RateWrapper(Walker(), lambda inner: supervised(inner, Wall(xp)), {})
    (x, _), random, statuses = env.reset(), np.random.default_rng(0), set()
    for _ in range(200):
        action = random.uniform([0, 0, -1], 0.7)
        excess = max(NORMAL @ action - (1 - NORMAL @ x) / DT, 0)
        x, _, _, _, info = env.step(action)
        statuses.add(str(info["filter_status"]))
        np.testing.assert_allclose(
            info["input"], action - excess * NORMAL, atol=0.04 * excess + 1e-6
        )
        assert info["input"][2] == pytest.approx(action[2], abs=1e-12)
    assert statuses == {"passed", "corrected"}
    assert info["episode_cost"] == 0
    assert NORMAL @ x > 0.99
    assert (env.guarantee, env.evidence) == ("forever", "claimed")
    assert env.backend == ("python" if xp is np else "native")

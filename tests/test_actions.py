"""Every kind of action space, and corrections that are the nearest by brute force."""

import itertools

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence
from shield_corrections import Puck

from ubf_gym import Backup, Constraint, Model, SafetyFilter
from ubf_gym.systems.actions import Actions
from ubf_gym.wrappers import UBFSafetyFilter, check_filter, shield

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")

SPACES = {
    "MultiDiscrete": spaces.MultiDiscrete([5, 4, 3], start=[-2, 0, -1]),
    "grid": spaces.MultiDiscrete([[2, 3], [3, 2]]),
    "MultiBinary": spaces.MultiBinary(5),
    "Tuple": spaces.Tuple(
        [spaces.Discrete(4), spaces.MultiBinary(2), spaces.Discrete(3, start=-1)]
    ),
    "Dict": spaces.Dict(gear=spaces.Discrete(3), pedal=spaces.Box(0, 1, (2,))),
    "nested": spaces.Dict(
        arm=spaces.Tuple([spaces.Box(0, 1, (), np.float64), spaces.Box(0, 2, (1, 2))]),
        valves=spaces.MultiBinary(2),
    ),
    "Boxes": spaces.Tuple([spaces.Box(0, 1, (2,)), spaces.Box(-1, 1, (1,))]),
}
LEAK = 0.1


class Tank(gym.Env):
    """It fills by a weighted sum of its inputs, of which the last does nothing, and must stay
    below 1. With no inflow it drains, so an action is certified just if its own step is safe."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, space):
        self.action_space, actions = space, Actions(space)
        weights = np.append(np.linspace(1, 0.4, len(actions.low) - 1), 0)
        self.weights = 0.5 * weights / (weights @ (actions.high - actions.low))
        self.low, self.vector = actions.low, actions.vector

    def reset(self, *, seed=None, options=None):
        self.level = np.array([0.5])
        return self.level.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.level = self.after(self.level, self.vector(action))
        return self.level.copy(), 0.0, False, False, {}

    def after(self, level, u):
        return (1 - LEAK) * level + (u - self.low) @ self.weights


def room(sim):
    return 1 - sim.level[0]


def shielded(space):
    shut = Actions(space).action(Actions(space).low)
    return shield(Tank(space), room, backup=lambda observation: shut, horizon=1)


def modelled(space):
    tank, size = Tank(space), len(Actions(space).low)
    model = Model(step=tank.after, state_dim=1, input_dim=size, dt=1.0)
    backup = Backup(lambda x, u: jnp.asarray(tank.low) - u, 1, lambda x, u: 1 - x[0])
    safety = SafetyFilter(model, Constraint(lambda x, u: 1 - x[0]), None, backup, gamma=1)
    return UBFSafetyFilter(tank, safety, action="input")


@pytest.mark.parametrize("name", SPACES)
def test_an_action_survives_the_way_to_a_vector_and_back(name):
    space, actions = SPACES[name], Actions(SPACES[name])
    space.seed(0)
    for action in (space.sample() for _ in range(20)):
        back = actions.action(u := actions.vector(action))
        assert ((actions.low <= u) & (u <= actions.high)).all()
        assert space.contains(back)
        assert data_equivalence(spaces.flatten(space, back), spaces.flatten(space, action), True)


def corrections(env, steps):
    """The level, the wanted input and the applied one, of each step that was corrected."""
    tank, found = env.unwrapped, []
    env.action_space.seed(0)
    env.reset(seed=0)
    for _ in range(steps):
        level, action = tank.level, env.action_space.sample()
        info, wanted = env.step(action)[4], tank.vector(action)
        assert tank.level <= 1
        assert info["filter_status"] != "uncertified"
        assert info["correction"] == pytest.approx(np.linalg.norm(info["input"] - wanted), abs=1e-6)
        assert (info["filter_status"] == "passed") == (info["input"] == wanted).all()
        found += [(level, wanted, info["input"])] if info["correction"] else []
    assert len(found) > steps / 5
    return found


@pytest.mark.parametrize("make", [shielded, modelled])
@pytest.mark.parametrize("name", ["MultiDiscrete", "grid", "MultiBinary", "Tuple"])
def test_a_correction_is_the_nearest_safe_action(name, make):
    env, actions = make(SPACES[name]), Actions(SPACES[name])
    every = np.array(list(itertools.product(*map(np.arange, actions.low, actions.high + 1))))
    for level, wanted, applied in corrections(env, 80):
        safe = every[env.unwrapped.after(level, every) <= 1]
        assert np.linalg.norm(applied - wanted) == pytest.approx(
            np.linalg.norm(safe - wanted, axis=1).min()
        )


@pytest.mark.parametrize("make", [shielded, modelled])
@pytest.mark.parametrize("name", ["Dict", "nested", "Boxes"])
def test_with_continuous_parts_it_is_near_the_nearest_and_spares_the_idle_input(name, make):
    env, actions, ratios = make(SPACES[name]), Actions(SPACES[name]), []
    unit = np.where(actions.is_whole, 1, actions.high - actions.low)
    counts = np.where(actions.is_whole, actions.high - actions.low + 1, 41).astype(int)
    grid = np.array(list(itertools.product(*map(np.linspace, actions.low, actions.high, counts))))
    for level, wanted, applied in corrections(env, 80):
        assert applied[-1] == pytest.approx(wanted[-1], abs=1e-6)
        safe = grid[env.unwrapped.after(level, grid) <= 1]
        ratios.append(
            np.linalg.norm((applied - wanted) / unit)
            / np.linalg.norm((safe - wanted) / unit, axis=1).min()
        )
    assert np.quantile(ratios, 0.9) < 1.1


@pytest.mark.parametrize("space", [spaces.MultiBinary(40), spaces.MultiDiscrete([50] * 8)])
def test_a_vast_product_is_not_listed(space):
    env = shielded(space)
    found = corrections(env, 25)
    assert env.twin_steps < 25 * 600
    for level, wanted, applied in found:
        assert applied[-1] == wanted[-1]
        for index in np.flatnonzero(applied != wanted):  # no part of it can be taken back
            nearer = applied + np.sign(wanted - applied) * (np.arange(len(wanted)) == index)
            assert env.unwrapped.after(level, nearer) > 1


@pytest.mark.parametrize("name", ["MultiDiscrete", "Dict"])
def test_the_search_and_the_checker_take_them(name):
    env = shield(Tank(SPACES[name]), room, steps=8000)
    assert check_filter(env, steps=300).ok


def test_corrections_keep_to_the_environments_own_mask():
    class Stuck(Tank):
        def action_masks(self):
            return [True, False, False, True, True] + [True] * 7

        def step(self, action):
            assert action[0] not in (-1, 0)
            return super().step(action)

    space = SPACES["MultiDiscrete"]
    env = shield(Stuck(space), room, backup=lambda observation: space.start, horizon=1)
    env.reset()
    assert {env.step([2, 3, 0])[4]["input"][0] for _ in range(30)} >= {-2, 2}


def test_a_vector_of_them_is_shielded():
    space = SPACES["Dict"]
    env = gym.vector.SyncVectorEnv([lambda: shielded(space)] * 2)
    env.reset(seed=0)
    infos = [env.step({"gear": [2, 1], "pedal": np.ones((2, 2), "f")})[4] for _ in range(20)]
    assert infos[-1]["episode_interventions"].all()
    assert not infos[-1]["episode_cost"].any()


@pytest.mark.parametrize(
    ("name", "action", "message"),
    [
        ("MultiDiscrete", [3, 0, 0], "must be in MultiDiscrete"),
        ("MultiBinary", [0.5, 0, 0, 0, 0], "must be in MultiBinary"),
        ("Dict", {"gear": 1}, "must have the parts of Dict"),
        ("Tuple", (1, [0, 1]), "must have the parts of Tuple"),
    ],
)
def test_a_wrong_action_is_named_and_nothing_is_lost(name, action, message):
    env = shielded(SPACES[name])
    env.reset()
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert env.step(env.action_space.sample())[4]["filter_status"] != "uncertified"


def test_a_correction_leaves_the_unrelated_input_alone():
    env, random = shield(Puck(), lambda sim: 1 - abs(sim.state[0])), np.random.default_rng(0)
    env.reset(seed=0)
    wanted = np.column_stack([np.ones(400), random.uniform(-1, 1, 400)]).astype(np.float32)
    changes = np.array([env.step(action)[4]["input"] for action in wanted]) - wanted
    corrected = changes[changes.any(axis=1)]
    assert len(corrected) > 300
    assert np.abs(corrected[:, 1]).mean() < 0.01
    assert 0.99 < env.unwrapped.state[0] <= 1

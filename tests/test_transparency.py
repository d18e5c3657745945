"""What worked without the shield works with it, within stated bounds on time, work and size."""

import itertools
import threading
import time
import warnings
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import torch
from carts import RIGHT, Cart, MujocoCart, furthest, is_held_at_the_wall, quick, walls
from gymnasium import wrappers
from gymnasium.utils import EzPickle
from matplotlib.patches import Circle
from matplotlib.path import Path
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from ubf_gym import SafetyWarning, find_backup
from ubf_gym.runtime import deadline
from ubf_gym.synthesis import memory
from ubf_gym.wrappers import shield

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning", "ignore:.*fork")


class Geared(Cart):
    """Reverse is allowed on the left only."""

    def __init__(self):
        super().__init__()
        self.action_space = gym.spaces.Discrete(4)

    def mask(self):
        return np.array([self.x < 0, True, True, True])

    def step(self, action):
        assert self.mask()[action]
        self.v = [-2.0, -0.3, 0.0, 1.0][action]
        return super().step([0.0])


class Asked(Geared):
    action_masks = Geared.mask


class Telling(Geared):
    def reset(self, **settings):
        return super().reset(**settings)[0], {"action_mask": self.mask()}

    def step(self, action):
        return *super().step(action)[:4], {"action_mask": self.mask()}


@pytest.mark.parametrize("make", [Asked, Telling])
def test_the_environments_own_mask_holds_for_offers_corrections_and_rollouts(make):
    env = quick(make(), walls)
    env.reset(seed=0)
    for _ in range(40):
        assert not (env.action_masks() & ~env.unwrapped.mask()).any()
        env.step(3)
    assert is_held_at_the_wall(env, action=3)


VECTORS = {
    "sync": lambda: gym.vector.SyncVectorEnv([Cart] * 2),
    "async": lambda: gym.vector.AsyncVectorEnv([Cart] * 2),
    "dummy": lambda: DummyVecEnv([Cart] * 2),
    "subprocess": lambda: SubprocVecEnv([Cart] * 2, "fork"),
}


@pytest.mark.parametrize("kind", VECTORS)
def test_a_vector_keeps_its_settings_and_takes_more(kind):
    inner = VECTORS[kind]()
    inner.set_attr("power", 0.5)
    env = quick(inner, walls)
    env.set_attr("wall", 0.5)
    env.reset()
    path = np.array([env.step(np.ones((2, 1)))[0] for _ in range(60)])
    np.testing.assert_allclose(path[0, :, 1], 0.05)
    assert 0.45 < path[..., 0].max() <= 0.5
    assert (env.guarantee, env.evidence) == ("forever", "sampled")
    env.close()


def test_a_refusal_in_a_worker_leaves_the_vector_whole():
    env = VECTORS["async"]()
    with pytest.raises(ValueError, match="not Booleans"):
        quick(env, lambda sim: sim.x < 1)
    env.reset(seed=0)
    assert "filter_status" not in env.step(np.ones((2, 1)))[4]
    env.close()


def test_a_native_vector_hands_its_settings_to_the_copies():
    inner = gym.make_vec("CartPole-v1", 2, "vector_entry_point")
    inner.force_mag = 12.0
    env = quick(inner, lambda sim: 0.2 - abs(sim.state[2]))
    assert env.get_attr("force_mag") == (12.0, 12.0)


class Reading(gym.Wrapper):
    """It tires the motor by what the wrappers inside report."""

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        if truncated:
            self.unwrapped.last = info["episode"]["l"]
        self.unwrapped.power = 1.0 if reward == 7 else 0.0
        return observation, reward, terminated, truncated, info


@pytest.mark.parametrize("recorder", [wrappers.RecordEpisodeStatistics, Monitor])
def test_a_wrapper_reads_what_those_inside_it_report(recorder):
    inner = wrappers.TransformReward(wrappers.TimeLimit(Cart(), 40), lambda reward: 7)
    env = quick(Reading(recorder(inner)), walls)
    assert is_held_at_the_wall(env, 100)
    assert (env.unwrapped.last, env.guarantee) == (40, "forever")


def test_a_repeat_that_a_time_limit_cuts_short_is_no_alarm():
    env = quick(wrappers.RepeatAction(wrappers.TimeLimit(Cart(), 301), 3), walls)
    assert is_held_at_the_wall(env, 220)
    assert env.guarantee == "forever"


class Tabled(Cart):
    def __init__(self, length):
        super().__init__()
        self.prices = np.ones(length)

    def step(self, action):
        price, (observation, reward, *rest) = self.prices[self.t], super().step(action)
        return observation, price * reward, *rest


@pytest.mark.parametrize("is_inside", [True, False])
def test_a_table_as_long_as_one_episode(is_inside):
    limited = (lambda env: wrappers.TimeLimit(env, 45)), (lambda env: env)
    env = limited[is_inside](quick(limited[not is_inside](Tabled(45)), walls))
    assert is_held_at_the_wall(env, 140)


class Viewing(MujocoCart):
    def __init__(self):
        super().__init__()
        self.body, self.rail = self.data.body("cart"), self.data.joint("rail")
        self.place, self.flag = self.data.qpos[:1], self.model.site("flag").pos
        self.site, self.options = self.model.site("flag"), self.model.opt

    def step(self, action):
        self.flag[1] = self.site.pos[1] + 0.0 * self.options.timestep
        return super().step(action - 0.1 * self.rail.qvel - 0.1 * self.body.xpos[0])


def test_views_into_mujoco_kept_as_attributes():
    env = quick(Viewing(), lambda sim: [1 - sim.place[0], 1 + sim.rail.qpos[0]])
    assert is_held_at_the_wall(env)


def test_arguments_that_ezpickle_recorded():
    class Configured(Cart, EzPickle):
        def __init__(self):
            Cart.__init__(self)
            self.config = {"limits": [1.0], "lock": None}
            EzPickle.__init__(self, self.config, lock=threading.Lock())

    assert is_held_at_the_wall(quick(Configured(), walls))


@pytest.mark.parametrize("shape", [Path.circle((0.5, 0), 0.2), Circle((0.5, 0), 0.2)])
def test_geometry_from_a_drawing_library(shape):
    class Zoned(Cart):
        def force(self, u):
            return u - 0.3 * self.v * self.zone.contains_point((self.x, 0))

    real = Zoned()
    real.zone = shape
    assert is_held_at_the_wall(quick(real, walls, steps=4000))


def test_a_dict_observation_with_a_sentence():
    class Mission(gym.Space):
        pass

    class Grid(gym.Env):
        action_space = gym.spaces.Discrete(3)
        observation_space = gym.spaces.Dict(cell=gym.spaces.Discrete(9), mission=Mission())

        def reset(self, *, seed=None, options=None):
            self.cell = 2
            return {"cell": 2, "mission": "go right"}, {}

        def step(self, action):
            self.cell = min(max(self.cell + action - 1, 0), 8)
            return {"cell": self.cell, "mission": "go right"}, 0.0, False, False, {}

    env = quick(Grid(), lambda sim: 6.5 - sim.cell)
    env.reset(seed=0)
    assert max(env.step(2)[0]["cell"] for _ in range(20)) == 6


def shifted():
    return wrappers.TransformObservation(Cart(), lambda seen: seen + np.array([50, 0]), None)


def test_an_sb3_backup_is_shown_what_it_saw_under_vecnormalize(tmp_path):
    scaled = VecNormalize(DummyVecEnv([shifted]), training=False)
    scaled.obs_rms.mean[:] = 50, 0
    model = PPO("MlpPolicy", scaled, n_steps=8, batch_size=8, policy_kwargs={"net_arch": []}).learn(
        8
    )
    model.policy.action_net.weight.data = torch.tensor([[-2.0, -3.0]])
    assert is_held_at_the_wall(quick(shifted(), walls, backup=model, steps=3000), 40)
    model.save(tmp_path / "model")
    with pytest.raises(SafetyWarning, match="VecNormalize"):
        quick(shifted(), walls, backup=PPO.load(tmp_path / "model"))


def test_it_needs_no_machine_code():
    with mock.patch("llvmlite.binding.create_lljit_compiler", side_effect=RuntimeError("denied")):
        env = quick(Cart(), walls)
        assert is_held_at_the_wall(env)
    assert env.backend == "python"


class Locked(Cart):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


class Wordy(Cart):
    def force(self, u):
        raise RuntimeError("a line\n" * 500)


@pytest.mark.parametrize(
    ("make", "safe"),
    [
        (Locked, walls),
        (Wordy, walls),
        (Cart, lambda sim: Wordy.force(sim, 0)),
        (Cart, lambda sim: 0.5 - sim.t / 20),
    ],
)
def test_a_refusal_has_at_most_five_lines(make, safe):
    with pytest.raises(ValueError, match=r"\.$") as refusal:
        quick(make(), safe, guarantee="forever")
    assert "\n" not in str(refusal.value)
    assert len(str(refusal.value)) <= 500


# Time, work and size


@pytest.fixture
def seconds_per_look(monkeypatch):
    """Sets a clock that moves on only when it is read."""

    def set_pace(pace):
        ticks = itertools.count()
        monkeypatch.setattr(deadline, "monotonic", lambda: pace * next(ticks))
        monkeypatch.setattr(memory, "_found", {})
        monkeypatch.setattr(memory, "_once", lambda key, run, own: run())

    return set_pace


@pytest.mark.slow
def test_the_clock_and_the_deadline_have_no_say_while_there_is_time(seconds_per_look, tmp_path):
    for name, pace, seconds in ("fast", 0, 50), ("busy", 1e-4, 50), ("patient", 1e-4, 500):
        seconds_per_look(pace)
        find_backup(Cart(), walls, seconds=seconds, progress=False).save(tmp_path / name)
    assert len({path.read_text() for path in tmp_path.iterdir()}) == 1


def test_a_deadline_is_kept_and_says_so_after_early_progress(seconds_per_look, capsys):
    seconds_per_look(1e-3)
    with pytest.warns(UserWarning, match=r"seconds=20, cut the search .* of its 48,000 steps"):
        env = shield(Cart(), walls, seconds=20)
    assert deadline.monotonic() <= 20.5
    assert "s left" in capsys.readouterr().err.splitlines()[0]
    assert is_held_at_the_wall(env)


def test_a_simulator_too_slow_for_its_deadline_is_refused_with_the_remedy():
    class Slow(Cart):
        def force(self, u):
            time.sleep(0.05)
            return u

    with pytest.raises(ValueError, match="Allow more seconds="):
        shield(Slow(), walls, seconds=0.5)


@pytest.mark.parametrize("most", [400, 5000])
def test_the_work_of_a_step_is_bounded(most):
    env = quick(Cart(), walls, guarantee="horizon", max_twin_steps=most)
    env.reset(seed=0)
    warnings.simplefilter("ignore", SafetyWarning)
    env.unwrapped.x, env.unwrapped.v, work = -0.9, 3.0, []
    for _ in range(8):
        before = env.twin_steps
        env.step(RIGHT)
        work.append(env.twin_steps - before)
    assert 300 < max(work) <= most


class Fleet(gym.Env):
    def __init__(self, carts, inputs=None):
        self.carts, self.action_space = carts, gym.spaces.Box(-1, 1, (inputs or carts,), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2 * carts,), np.float64)

    wall, x = 1.0, property(lambda self: np.abs(self.state[0]).max())

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, (2, self.carts))
        return self.state.ravel().copy(), {}

    def step(self, action):
        self.state[1] += 0.1 * (action - 0.5 * self.state[1])
        self.state[0] += 0.1 * self.state[1]
        return self.state.ravel().copy(), 0.0, False, False, {}


@pytest.mark.slow
def test_three_hundred_carts_work():
    env = shield(Fleet(300), lambda sim: 1 - np.abs(sim.state[0]), progress=False)
    assert 0.9 < furthest(env, 30, np.ones(300)) <= 1


@pytest.mark.parametrize(
    ("fleet", "margins", "message"),
    [
        (Fleet(30_000), 1, "30,000 inputs, and the limit is 1,000"),
        (Fleet(30_000, 1), 1, "60,000 numbers in its state, and the limit is 4,000"),
        (Fleet(1), 5000, "5,000 margins, and the limit is 4,000"),
    ],
)
def test_what_is_beyond_the_limits_is_refused(fleet, margins, message):
    with pytest.raises(ValueError, match=message):
        shield(fleet, lambda sim: [1 - sim.x] * margins)

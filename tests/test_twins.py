"""A twin foretells its environment exactly and leaves it alone, or is refused with a remedy."""

import copy
import os
import random
import sys
import threading
import warnings
from collections import deque
from typing import ClassVar

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.mujoco.inverted_pendulum_v5 import InvertedPendulumEnv
from simulators import SETUPS
from stable_baselines3.common.monitor import Monitor

from ubf_gym import SafetyWarning
from ubf_gym.systems.twins import BadTwin, make_twin

PUSH = np.ones(1, np.float32)


class Cart(gym.Env):
    def __init__(self):
        self.action_space = gym.spaces.Box(-1, 1, (1,))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
        self.wall, self.x = 5.0, np.zeros(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x[:] = self.np_random.uniform(-1, 1, 2)
        self.t = 0
        return self.x.copy(), {}

    def force(self, u):
        return u

    def step(self, action):
        assert self.t < 20, "stepped past the end"
        self.t += 1
        self.x += 0.1 * np.array([self.x[1], self.force(float(action[0]))])
        return self.x.copy(), 0.0, False, self.t == 20, {"speed": self.x[1]}


class Noisy(Cart):
    def force(self, u):
        return u + self.np_random.normal()


class Global(Cart):
    def force(self, u):
        return u + np.random.normal() + random.random()


class Sampling(Cart):
    def force(self, u):
        return u + self.observation_space.sample()[0]


class Tangled(Cart):
    """A closure, a bound method, a view, a history, a queue and a window."""

    def __init__(self):
        super().__init__()
        self.speed, self.window = self.x[1:], threading.Lock()
        self.drag, self.again = (lambda: self.speed[0]), self.note
        self.last, self.log, self.queue = None, [], deque([0, 0], 2)

    def note(self, u):
        self.last = u
        self.log.append({"u": u})
        self.queue.append(u)

    def force(self, u):
        self.again(u)
        return self.queue[0] - self.drag()


class Locked(Noisy):
    def __init__(self):
        super().__init__()
        self.handle = threading.Lock()

    def save(self):
        return {"x": self.x, "t": self.t}

    def restore(self, state):
        self.x, self.t = state["x"], state["t"]


class Communal(Cart):
    engine: ClassVar = {"heat": 0.0}

    def force(self, u):
        self.engine["heat"] += u
        return self.engine["heat"]


class Costly(Cart):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward, 0.25, *rest


class Heavier(InvertedPendulumEnv):
    def reset_model(self):
        self.model.body_mass[1] = self.np_random.uniform(5, 15)
        return super().reset_model()


class Windy(InvertedPendulumEnv):
    def step(self, action):
        self.model.opt.gravity[0] += 0.1
        return super().step(action)


class Clipping(InvertedPendulumEnv):
    def __init__(self):
        super().__init__()
        self.speed = self.data.qvel[:1]

    def step(self, action):
        return super().step(np.clip(action - self.speed, -1, 1))


def wall(sim):
    return sim.wall - sim.x[0]


def upright(sim):
    return 0.2 - abs(sim.data.qpos[1])


def follows(env, twin, steps=25):
    env.action_space.seed(0)
    twin.saw(*env.reset(seed=11))
    for _ in range(steps):
        action = env.action_space.sample()
        with twin.isolated():
            start = twin.capture()
            twin.draw(3)
            twin.step(action)
            twin.load(start)
            twin.load(twin.save())
            margins, ended = twin.step(action)
            vector = twin.vector().copy()
        observation, _, terminated, truncated, info = env.step(action)
        assert twin.saw(observation, info) == margins
        np.testing.assert_array_equal(twin.real_vector(), vector)
        assert ended == (terminated or truncated) or twin.traits.bare
        if terminated or truncated:
            twin.saw(*env.reset())


@pytest.mark.parametrize("name", [name for name in SETUPS if name not in ("CSTR", "parking-v0")])
def test_the_examples_are_followed_exactly(name):
    env = SETUPS[name].make()
    twin = make_twin(env, SETUPS[name].safe)
    assert not twin.is_random
    follows(env, twin, steps=8)
    twin.load(twin.capture())
    moved = twin.vector() + 0.01
    twin.place(moved)
    np.testing.assert_allclose(twin.vector(), moved)


@pytest.mark.parametrize(
    ("kind", "is_random", "length"),
    [
        (Cart, False, 2),
        (Noisy, True, 2),
        (Global, True, 2),
        (Sampling, True, 2),
        (Tangled, False, 5),
        (Communal, False, 2),
    ],
)
def test_plain_environments_are_followed_exactly(kind, is_random, length):
    env = kind()
    env.observation_space.seed(0)
    twin = make_twin(env, wall)
    follows(env, twin)
    assert (twin.is_random, len(twin.vector()), twin.size) == (is_random, length, 1)


@pytest.mark.parametrize("kind", [Noisy, Global, Locked])
def test_the_real_trajectory_is_as_without_a_twin(kind):
    def run(meddle):
        np.random.seed(1)
        random.seed(1)
        env = kind()
        env.reset(seed=1)
        if meddle:
            twin = make_twin(env, wall, (env.save, env.restore) if kind is Locked else None)
            twin.draw(0)
            with twin.isolated():
                twin.load(twin.capture())
                twin.step(PUSH)
        return [env.step(PUSH)[0].tolist() for _ in range(3)]

    assert run(True) == run(False)


def test_capture_brings_what_was_changed_by_hand():
    env = Cart()
    twin = make_twin(env, wall)
    env.reset(seed=0)
    env.wall = 1.0
    twin.load(twin.capture())
    foretold = twin.step(PUSH)[0]
    assert foretold == [1.0 - env.step(PUSH)[0][0]]


@pytest.mark.parametrize(("kind", "bare"), [(Heavier, True), (Windy, False), (Clipping, False)])
def test_mujoco_models_that_change(kind, bare):
    env = kind()
    before = env.model.body_mass.tolist(), env.model.opt.gravity.tolist()
    twin = make_twin(env, upright)
    twin.draw(0)
    twin.step(PUSH)
    assert (env.model.body_mass.tolist(), env.model.opt.gravity.tolist()) == before
    assert twin.traits.bare == bare
    follows(env, twin, steps=4)
    env.model = copy.copy(env.model)
    env.model.opt.timestep /= 2
    follows(env, twin, steps=4)


def test_wrappers_that_act_are_copied_and_those_that_keep_books_are_not(tmp_path):
    env = Monitor(wrappers.RescaleAction(Cart(), -3 * PUSH, 3 * PUSH), str(tmp_path / "log"))
    env = wrappers.TimeLimit(wrappers.StickyAction(env, 0.5), 50)
    written = (tmp_path / "log.monitor.csv").read_text()
    twin = make_twin(env, wall)
    assert (tmp_path / "log.monitor.csv").read_text() == written
    follows(env, twin)


def test_an_observed_twin_sees_what_the_agent_would():
    env = wrappers.FrameStackObservation(wrappers.NormalizeObservation(Cart()), 3)
    twin = make_twin(env, wall, observed=True)
    observation, info = env.reset(seed=0)
    twin.saw(observation, info)
    twin.load(twin.capture())
    np.testing.assert_array_equal(twin.observation, observation)
    twin.step(PUSH)
    np.testing.assert_array_equal(twin.observation, env.step(PUSH)[0])
    assert len(twin.vector()) == 2


def test_snapshots_run_on_the_best_instance_to_be_had():
    hooks = (Locked.save, Locked.restore)
    made = gym.make(gym.envs.registration.EnvSpec("Locked-v0", Locked))
    alone, tied = Locked(), Locked()
    for env, snapshot, source in [
        (Noisy(), hooks, "a copy"),
        (made, hooks, "a second instance"),
        (alone, (alone.save, alone.restore), "the real environment"),
        (tied, (lambda: tied.save(), lambda state: tied.restore(state)), "the real environment"),
    ]:
        twin = make_twin(env, wall, snapshot)
        assert twin.kind.endswith(source)
        assert twin.is_random
        follows(env, twin)
        with twin.isolated():
            twin.load(twin.capture())
            twin.place(np.array([1.0, 2.0]))
            assert twin.vector().tolist() == [1.0, 2.0]


def test_an_opaque_snapshot_has_the_observation_for_its_vector():
    def restore(sim, state):
        sim.restore(cloudpickle.loads(state))

    env = Locked()
    twin = make_twin(env, wall, (lambda sim: cloudpickle.dumps(sim.save()), restore))
    follows(env, twin)
    np.testing.assert_array_equal(twin.real_vector(), env.x)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: cloudpickle.loads(cloudpickle.dumps(x))]
)
@pytest.mark.parametrize("name", ["CartPole-v1", "InvertedPendulum-v5"])
def test_a_twin_is_copied_with_its_environment(clone, name):
    env = SETUPS[name].make()
    twin = make_twin(env, SETUPS[name].safe)
    follows(env, twin, steps=2)
    follows(*clone((env, twin)), steps=4)


def test_margins_from_info_and_cost():
    env = Costly()
    twin = make_twin(env, lambda sim, info: [[info["cost"]], np.array([np.nan, 1])])
    assert twin.saw(*env.reset(seed=0)) is None
    twin.draw(0)
    assert twin.step(PUSH) == ([0.25, -np.inf, 1.0], False)


def test_only_safety_warnings_leave_a_decision():
    class Loud(Cart):
        def force(self, u):
            warnings.warn("loud", stacklevel=1)
            return u

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        twin = make_twin(Loud(), wall)
        with twin.isolated():
            twin.draw(0)
            twin.step(PUSH)
            warnings.warn("ours", SafetyWarning, stacklevel=1)
    assert [str(warning.message) for warning in caught] == ["ours"]


def test_bad_constraints_are_refused():
    env = Cart()
    for safe, cause in [
        (3.0, "must be a function"),
        (lambda: 1.0, r"must take \(sim\)"),
        (lambda sim: [1.0, sim.x[0] < 1], "not Booleans"),
        (lambda sim: [1.0] * sim.t, "same number"),
        (lambda sim: None, "must return numbers"),
        (lambda sim: env.x[0], "ignores its argument"),
        (lambda sim, info: info["sped"], "keys .'speed'."),
    ]:
        with pytest.raises(BadTwin, match=cause):
            make_twin(env, safe)
    make_twin(env, lambda sim: env.wall - sim.x[0])


def test_bad_twins_are_refused():
    class Forgetful:
        def __init__(self, gain=1.0):
            self.gain = gain

        def __deepcopy__(self, memo):
            return Forgetful()

    lossy = Cart()
    lossy.part = Forgetful(2.0)
    for env, snapshot, cause in [
        (Locked(), None, r"Locked\.handle.*snapshot=.*fitted model.*learn_backup"),
        (lossy, None, r"loses or alters sim\.part\.gain"),
        (wrappers.Autoreset(Cart()), None, "Autoreset"),
        (Locked(), (lambda sim: sim.t, lambda sim, t: None), "does not restore"),
        (Cart(), print, "pair of functions"),
    ]:
        with pytest.raises(BadTwin, match=cause):
            make_twin(env, wall, snapshot)


def push(sim, action):
    return any(sim.step(action)[2:4]), {}


def test_advance_stands_in_for_the_step():
    calls = []
    env = Cart()
    twin = make_twin(env, wall, advance=lambda sim, u: calls.append(sim) or push(sim, u))
    env.reset(seed=0)
    twin.load(twin.capture())
    calls.clear()
    foretold = twin.step(PUSH)[0]
    assert foretold == [env.wall - env.step(PUSH)[0][0]]
    assert len(calls) == 1
    assert calls[0] is not env


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"advance": lambda sim, u: push(sim, u / 2)},
            "advance= does not .* in their (margins|state)",
        ),
        ({"advance": lambda sim, u: (not push(sim, u)[0], {})}, "advance= does not .* ending"),
        ({"advance": lambda sim, u: sim.step(u)}, "advance= does not .*too many values"),
        ({"advance": 3}, "advance must be a function"),
    ],
)
def test_an_advance_that_will_not_do_is_refused(options, message):
    with pytest.raises(BadTwin, match=message):
        make_twin(Cart(), wall, **options)


CHOICE, PAIR = gym.spaces.Discrete(3, start=-1), gym.spaces.MultiDiscrete([2, 3])
NESTED = gym.spaces.Dict(gear=gym.spaces.Tuple([CHOICE, PAIR]), push=gym.spaces.Box(-1, 1, (2,)))
ENDS, FIRST = np.int8([1, 0, 1]), np.int8([1, 0])


class Geared(Cart):
    def __init__(self, space, mask=None):
        super().__init__()
        self.action_space, self.mask = space, mask

    def action_masks(self):
        return self.mask

    def step(self, action):
        assert action in self.action_space
        assert self.mask is None or self.is_allowed(action)
        return super().step([gym.spaces.flatten(self.action_space, action).argmax() / 9])

    def is_allowed(self, action):
        return self.action_space is not PAIR or (action[0] == 0 and action[1] != 1)


@pytest.mark.parametrize("space", [CHOICE, PAIR, gym.spaces.MultiBinary([2, 2]), NESTED])
def test_every_kind_of_action_is_followed(space):
    env = Geared(space)
    twin = make_twin(env, wall)
    follows(env, twin)
    assert isinstance(twin.sim, Geared)
    assert twin.sim is not env


@pytest.mark.parametrize(
    ("space", "mask", "flat"),
    [
        (PAIR, [True, False, True, False, True], "10101"),
        (PAIR, (FIRST, ENDS), "10101"),
        (NESTED, {"push": None, "gear": (None, (FIRST, ENDS))}, "11110101"),
        (gym.spaces.MultiBinary(3), np.int8([0, 1, 2]), "100111"),
    ],
)
def test_a_mask_of_any_form_is_heeded_and_handed_on_flat(space, mask, flat):
    twin = make_twin(Geared(space, mask), wall)
    twin.draw(0)
    assert twin.allowed().tolist() == [flag == "1" for flag in flat]


def test_an_action_space_without_numbers_is_refused():
    with pytest.raises(TypeError, match=r"holds Text.*TransformAction"):
        make_twin(Geared(gym.spaces.Tuple([CHOICE, gym.spaces.Text(3)])), wall)


class Interrupted(Locked):
    """It raises KeyboardInterrupt in the next call of whichever function is `armed`."""

    # A twin would put a plain variable back as it found it.
    armed: ClassVar = {x: threading.Event() for x in ("step", "safe", "advance", "save", "restore")}

    def interrupt(self, name):
        if self.armed[name].is_set():
            self.armed[name].clear()
            raise KeyboardInterrupt

    def force(self, u):
        u = super().force(u) + np.random.normal()
        self.interrupt("step")
        return u

    def save(self):
        self.interrupt("save")
        return super().save()

    def restore(self, state):
        self.t = state["t"]
        self.interrupt("restore")
        super().restore(state)

    def safe(self):
        self.interrupt("safe")
        return wall(self)

    def advance(self, action):
        result = push(self, action)
        self.interrupt("advance")
        return result


@pytest.mark.parametrize(
    ("name", "is_borrowed", "is_leaving"),
    [
        *((name, False, False) for name in ("step", "safe", "advance")),
        *((name, True, False) for name in ("step", "safe", "advance", "save", "restore")),
        ("restore", True, True),
    ],
)
def test_an_interrupt_arrives_and_leaves_everything_as_it_was(name, is_borrowed, is_leaving):
    def state():
        dice = env.np_random.bit_generator.state, np.random.get_state()[1:]
        return env.x.tolist(), env.t, env.render_mode, str(dice), print, warnings.filters[:]

    def decide():
        with twin.isolated():
            twin.load(twin.capture())
            twin.step(PUSH)
            if is_leaving:
                env.armed[name].set()

    env, hooks = Interrupted(), (Interrupted.save, Interrupted.restore)
    env.handle = env.handle if is_borrowed else None
    twin = make_twin(
        env, Interrupted.safe, hooks if is_borrowed else None, advance=Interrupted.advance
    )
    twin.saw(*env.reset(seed=0))
    before = state()
    if not is_leaving:
        env.armed[name].set()
    with pytest.raises(KeyboardInterrupt):
        decide()
    assert state() == before
    follows(env, twin)


def test_no_python_code_runs_when_a_snapshot_goes():
    """An interrupt that came in a `__del__` would be lost."""

    class Closing:
        def __del__(self):
            pass

    env, calls = InvertedPendulumEnv(), []
    env.part = Closing()
    twin = make_twin(env, upright)
    twin.saw(*env.reset(seed=0))
    snapshots = [twin.capture(), twin.capture()]
    data = snapshots[0].state.loan.data
    sys.setprofile(lambda frame, event, _: calls.append(event))
    del snapshots[0]
    sys.setprofile(None)
    assert "call" not in calls
    assert twin.capture().state.loan.data is data


def test_a_saved_backup_gets_the_vector_of_a_shorter_survey():
    class Warming(Cart):
        def reset(self, **settings):
            self.heat = 0.0
            return super().reset(**settings)

        def force(self, u):
            self.heat += self.t > 6
            return u

    def length(state_size):
        twin = make_twin(Warming(), wall, state_size=state_size)
        twin.draw(0)
        return len(twin.vector())

    assert [length(size) for size in (2, None, 3, 2, 7)] == [2, 3, 3, 2, 3]


def test_a_model_that_is_rebuilt_with_other_joints_is_refused():
    env, other = InvertedPendulumEnv(), gym.make("Hopper-v5").unwrapped
    twin = make_twin(env, upright)
    env.model, env.data = other.model, other.data
    with pytest.raises(BadTwin, match="other joints"):
        twin.capture()


def test_an_interrupt_in_the_first_test_arrives():
    class Once(Cart):
        process = os.getpid()

        def force(self, u):
            if os.getpid() != self.process or sys.platform != "linux":
                raise KeyboardInterrupt
            return u

    with pytest.raises(KeyboardInterrupt):
        make_twin(Once(), wall)


def test_a_twin_goes_without_mujocos_renderer():
    env = InvertedPendulumEnv()
    env.camera = type("Renderer", (), {"__module__": "mujoco.renderer"})()
    twin = make_twin(env, upright)
    twin.draw(0)
    assert twin.sim.camera is None

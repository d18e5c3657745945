"""An episode's last step is judged on its real state, and its first state is certified."""

from functools import partial

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from systems import DT, Cart, cart_filter, copies_of

from ubf_gym import Constraint, SafetyFilter, SafetyWarning
from ubf_gym.wrappers import (
    CLFCBFFilter,
    UBFSafetyFilter,
    VectorUBFSafetyFilter,
    check_filter,
    make_sb3_vec_env,
)

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning", "ignore:os.fork")
NEXT_STEP, SAME_STEP = AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP
SAFETY, PICKY, REST = cart_filter(), cart_filter(margin=0.8), np.zeros((2, 1))


class Kicked(Cart):
    """Is thrown off the track in its third step, which ends the episode."""

    def reset(self, **settings):
        self.received = []
        return super().reset(**settings)

    def step(self, action):
        super().step(action)
        self.x[0] += 5 * (kicked := len(self.received) == 3)
        return self.x.copy(), 0.0, kicked, False, {}


class Shrinking(Cart):
    """Each episode is safe, but only under its own limit and its own clock."""

    limit, t = np.array([1.0]), 0.0

    def reset(self, **settings):
        super().reset(**settings)
        self.limit, self.t = np.array([2.0 if self.limit[0] < 1 else 0.5]), self.t + 100
        self.x = np.array([0.5 * self.limit[0] + self.t, 0.0])
        return self.x.copy(), {}

    def step(self, action):
        self.t += DT
        return super().step(action)


def carts(mode, kind=SyncVectorEnv, wrap=lambda cart: cart):
    return kind([lambda n=n: wrap(TimeLimit(Cart(), n)) for n in (3, 5)], autoreset_mode=mode)


def assert_same_episodes(ours, theirs, steps=30):
    np.testing.assert_equal(ours.reset(seed=2), theirs.reset(seed=2))
    for action in np.random.default_rng(0).uniform(-1, 1, (steps, *ours.action_space.shape)):
        (*found, info), (*wanted, expected) = ours.step(action), theirs.step(action)
        np.testing.assert_equal(found[0], wanted[0])
        np.testing.assert_allclose(found[1:], wanted[1:], rtol=1e-14)
        assert info.keys() == expected.keys()
        if "final_obs" not in expected:
            np.testing.assert_equal(info, expected)
            continue
        np.testing.assert_equal(list(info["final_obs"]), list(expected["final_obs"]))
        ended, final = expected["_final_info"], expected["final_info"]
        for key in final:
            np.testing.assert_equal(info["final_info"][key][ended], final[key][ended])
    ours.close()


@pytest.mark.parametrize(
    ("kind", "mode", "state"),
    [
        (SyncVectorEnv, NEXT_STEP, copies_of("x")),
        (SyncVectorEnv, SAME_STEP, copies_of("x")),
        (SyncVectorEnv, SAME_STEP, None),
        (AsyncVectorEnv, SAME_STEP, lambda env, observations: observations[:, :2]),
    ],
)
def test_a_crash_in_the_last_step_costs_and_warns(kind, mode, state):
    env = VectorUBFSafetyFilter(kind([Kicked] * 2, autoreset_mode=mode), SAFETY, state)
    env.reset(seed=0)
    with pytest.warns(SafetyWarning) as warned:
        steps = [env.step(REST) for _ in range(12)]
    env.close()
    assert sum(step[2].sum() for step in steps) >= 6
    for _, _, terminated, _, info in steps:
        assert info["cost"].tolist() == terminated.tolist()
        np.testing.assert_allclose(info["residual"], 5 * terminated, atol=1e-9)
    assert sum("violates 'track' in environment 0" in str(w.message) for w in warned) == 1


@pytest.mark.parametrize("holds_env", [False, True])
def test_a_last_state_that_is_gone_is_refused(holds_env):
    inner = AsyncVectorEnv([Kicked] * 2, autoreset_mode=SAME_STEP)
    state = (lambda env, _: np.array(inner.get_attr("x"))) if holds_env else copies_of("x")
    env = VectorUBFSafetyFilter(inner, SAFETY, state)
    with pytest.raises(ValueError, match=r"AsyncVectorEnv with AutoresetMode\.SAME_STEP"):
        env.reset(seed=0), [env.step(REST) for _ in range(3)]
    env.close()


@pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])
def test_the_last_step_is_judged_by_its_own_parameters_and_time(kind):
    near = Constraint(lambda x, u, t, params: params[0] - jnp.abs(x[0] - 100 * jnp.round(t / 100)))
    safety = SafetyFilter(SAFETY.model, near, 30, SAFETY.backup, params=[1.0], beta=1e4)
    inner = kind([lambda: TimeLimit(Shrinking(), 2)] * 2, autoreset_mode=SAME_STEP)
    env = VectorUBFSafetyFilter(inner, safety, params=copies_of("limit"), time=copies_of("t"))
    env.reset(seed=0)
    assert sum(env.step(REST)[4]["cost"].sum() for _ in range(4)) == 0
    env.close()


@pytest.mark.parametrize("kind", ["sync", "async"])
def test_a_task_that_resets_in_the_same_step(kind):
    def make():
        return gym.make("UBF/DoubleIntegrator-v0", max_episode_steps=7, layout="random")

    vector = SyncVectorEnv if kind == "sync" else AsyncVectorEnv
    ours = VectorUBFSafetyFilter(vector([make] * 2, autoreset_mode=SAME_STEP))
    singles = SyncVectorEnv([lambda: UBFSafetyFilter(make())] * 2, autoreset_mode=SAME_STEP)
    assert_same_episodes(ours, singles)


def test_the_mode_is_not_taken_from_metadata_that_another_environment_changed():
    inner = carts(SAME_STEP)
    inner.metadata["autoreset_mode"] = NEXT_STEP
    singles = carts(SAME_STEP, wrap=partial(UBFSafetyFilter, safety=SAFETY))
    assert_same_episodes(VectorUBFSafetyFilter(inner, SAFETY), singles)


class Opaque(gym.vector.VectorEnv):
    """Someone's own vector environment, which declares no mode and may mishandle masks."""

    def __init__(self, inner, options=lambda options: options):
        self.inner, self.options, self.num_envs, self.metadata = inner, options, inner.num_envs, {}
        for name in ("action_space", "observation_space"):
            setattr(self, name, getattr(inner, name))
            setattr(self, f"single_{name}", getattr(inner, f"single_{name}"))

    def reset(self, *, seed=None, options=None):
        return self.inner.reset(seed=seed, options=self.options(options))

    def step(self, actions):
        return self.inner.step(actions)


def test_an_undeclared_mode_is_recognised_or_warned_of():
    singles = carts(SAME_STEP, wrap=partial(UBFSafetyFilter, safety=SAFETY))
    assert_same_episodes(VectorUBFSafetyFilter(Opaque(carts(SAME_STEP)), SAFETY), singles)
    env = VectorUBFSafetyFilter(Opaque(carts(NEXT_STEP)), SAFETY)
    env.reset(seed=0)
    with pytest.warns(SafetyWarning, match="declares no metadata"):
        [env.step(REST) for _ in range(3)]


@pytest.mark.parametrize(
    ("kind", "mode", "state"),
    [
        (SyncVectorEnv, NEXT_STEP, None),
        (SyncVectorEnv, SAME_STEP, None),
        (SyncVectorEnv, SAME_STEP, copies_of("x")),
        (AsyncVectorEnv, NEXT_STEP, copies_of("x")),
        (AsyncVectorEnv, SAME_STEP, None),
    ],
)
def test_each_copy_draws_again_as_a_single_environment_does(kind, mode, state):
    singles = carts(mode, wrap=partial(UBFSafetyFilter, safety=PICKY))
    assert_same_episodes(VectorUBFSafetyFilter(carts(mode, kind), PICKY, state), singles)


@pytest.mark.parametrize("mode", [NEXT_STEP, SAME_STEP])
def test_episode_statistics_inside_survive_a_second_draw(mode):
    env = VectorUBFSafetyFilter(RecordEpisodeStatistics(carts(mode)), PICKY, copies_of("x"))
    env.reset(seed=0)
    infos = [env.step(REST)[4] for _ in range(30)]
    lengths = np.array([info["episode"]["l"] for info in infos if "episode" in info])
    assert [set(column) - {0} for column in lengths.T] == [{3}, {5}]


def refuse_options(options):
    if options:
        raise ValueError("no options")


@pytest.mark.parametrize(
    ("options", "verb"), [(lambda _: None, "ignores"), (refuse_options, "rejects")]
)
def test_an_environment_without_masks_is_refused(options, verb):
    env = VectorUBFSafetyFilter(VectorWrapper(Opaque(carts(NEXT_STEP), options)), PICKY)
    with pytest.raises(ValueError, match=rf"{verb} options\['reset_mask'\]"):
        [env.reset(seed=seed) for seed in range(5)]


def test_a_reset_with_options_is_drawn_again():
    env = UBFSafetyFilter(Cart(), PICKY)
    assert max(abs(env.reset(seed=s, options={"level": 1})[0][0]) for s in range(20)) <= 0.2


def test_the_sb3_vector_draws_again():
    settings = {"obstacles": [((0.5, 1.0), 0.25)], "max_episode_steps": 2}
    env = make_sb3_vec_env("UBF/SingleIntegrator-v0", 4, seed=0, env_kwargs=settings)
    env.reset()
    for _ in range(20):
        assert np.linalg.norm(np.subtract(env.get_attr("state"), (0.5, 1)), axis=1).min() > 0.25
        env.step(np.zeros((4, 2)))


def test_the_checker_draws_again_and_reports_a_start_that_fails_later():
    class Worsening(Cart):
        def reset(self, **settings):
            super().reset(**settings)
            self.x[0] += len(self.received)
            return self.x.copy(), {}

    assert check_filter(UBFSafetyFilter(TimeLimit(Cart(), 20), PICKY), steps=300).ok
    report = check_filter(UBFSafetyFilter(TimeLimit(Worsening(), 20), PICKY), steps=300)
    assert report.faults[0] == "start"


def test_the_first_violation_warns_even_after_a_check():
    env = UBFSafetyFilter(Kicked(), SAFETY)
    assert "violation" in check_filter(env, steps=10).faults
    env.reset(seed=0)
    with pytest.warns(SafetyWarning) as warned:
        [env.step(REST[0]) for _ in range(3)]
    assert "violates 'track'" in str(warned[-1].message)


def test_the_baselines_first_violation_names_the_constraint():
    env = CLFCBFFilter(gym.make("UBF/SingleIntegrator-v0"), clf=False, barrier_weight=0.01)
    env.reset(options={"state": [1.5, 0.5]})
    with pytest.warns(SafetyWarning, match="violates 'obstacle 2'") as warned:
        cost = sum(env.step(np.array([0, 0.3]))[4]["cost"] for _ in range(30))
    assert (len(warned), cost > 1) == (1, True)


@pytest.mark.filterwarnings("error::ubf_gym.BackendWarning")
@pytest.mark.slow
def test_xla_when_asked_for_reaches_the_judge_and_the_checker(monkeypatch):
    monkeypatch.setattr("ubf_gym.runtime.native.compile_kernel", None)
    env = UBFSafetyFilter(Kicked(), cart_filter(backend="xla", horizon=20))
    assert "violation" in check_filter(env, steps=10).faults

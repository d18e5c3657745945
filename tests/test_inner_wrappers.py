"""What lies inside the filter is handled, or refused by name."""

import warnings
from functools import partial

import gymnasium as gym
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import (
    Autoreset,
    DelayObservation,
    NormalizeObservation,
    StickyAction,
    TimeLimit,
    TransformAction,
)
from systems import DT, Cart, cart_filter

from ubf_gym import Constraint, Model, SafetyFilter, SafetyWarning
from ubf_gym.wrappers import (
    CLFCBFFilter,
    InputRate,
    UBFSafetyFilter,
    VectorUBFSafetyFilter,
    check_filter,
)

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning", "ignore:os.fork")
SAFETY = cart_filter()
task = partial(gym.make, "UBF/SingleIntegrator-v0")


class Repeat(gym.Wrapper):
    def step(self, action):
        for _ in range(4):
            if any((result := self.env.step(action))[2:4]):
                break
        return result


class Lag(gym.Wrapper):
    held = np.zeros(2)

    def step(self, action):
        action, self.held = self.held, action
        return self.env.step(action)


class Restart(gym.Wrapper):
    def step(self, action):
        _, *rest = self.env.step(action)
        return self.env.reset()[0], *rest


def run(env, steps=5, size=0.1):
    env.reset(seed=0)
    return [env.step(np.full(env.action_space.shape, size))[4] for _ in range(steps)]


@pytest.mark.parametrize(
    ("make", "wrap"),
    [
        (partial(task, layout="random", max_episode_steps=9), UBFSafetyFilter),
        (partial(task, max_episode_steps=9), InputRate),
        (lambda: TimeLimit(Cart(), 9), partial(UBFSafetyFilter, safety=SAFETY)),
    ],
)
def test_autoreset_inside_equals_autoreset_outside(make, wrap):
    inside, outside = wrap(Autoreset(make())), Autoreset(wrap(make()))
    inside.reset(seed=0), outside.reset(seed=0)
    action = np.ones(inside.action_space.shape)
    for _ in range(40):
        assert data_equivalence(inside.step(action), outside.step(action), exact=True)


@pytest.mark.parametrize("vector", [None, SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize(
    ("wrapper", "arguments"),
    [(StickyAction, [0.25]), (NormalizeObservation, []), (DelayObservation, [1])],
)
def test_known_wrappers_are_refused_by_name(vector, wrapper, arguments):
    def make():
        return TimeLimit(wrapper(Cart(), *arguments), 10)

    inner = vector([make]) if vector else make()
    with pytest.raises(ValueError, match=f"{wrapper.__name__} .* outside the filter"):
        (VectorUBFSafetyFilter if vector else UBFSafetyFilter)(inner, SAFETY)
    inner.close()


def test_a_normalised_observation_is_refused_only_as_the_state():
    batch = gym.wrappers.vector.NormalizeObservation(SyncVectorEnv([Cart]))
    with pytest.raises(ValueError, match="Under NormalizeObservation"):
        VectorUBFSafetyFilter(batch, SAFETY)
    own = UBFSafetyFilter(NormalizeObservation(Cart()), SAFETY, lambda env, _: env.unwrapped.x)
    for env in own, UBFSafetyFilter(NormalizeObservation(task())):
        assert max(info["residual"] for info in run(env)) < 1e-12


@pytest.mark.parametrize(
    "guard",
    [
        lambda make: UBFSafetyFilter(make()),
        lambda make: CLFCBFFilter(make()),
        lambda make: VectorUBFSafetyFilter(SyncVectorEnv([task, make])),
    ],
)
@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (Repeat, "advanced by 0.08 s in a step that the filter certified for 0.02 s.*Repeat"),
        (Lag, "given the previous input.*Lag"),
        (Restart, "reset during a step.*Restart"),
    ],
)
def test_unknown_wrappers_round_a_task_are_caught(guard, wrapper, message):
    warnings.filterwarnings("ignore", ".*(altered on its way|away from the model)")
    with pytest.raises(ValueError, match=message):
        run(guard(lambda: wrapper(task())))


def test_action_noise_warns_by_name_and_rounding_does_not():
    with pytest.warns(SafetyWarning, match="altered on its way.*TransformAction") as warned:
        run(UBFSafetyFilter(TransformAction(task(), lambda u: u + 1e-3, None)))
    assert len(warned) == 1
    run(UBFSafetyFilter(TransformAction(task(), np.float32, None)), size=0.123)


def test_a_harmless_wrapper_in_a_vector_goes_unremarked_across_episodes():
    inner = SyncVectorEnv([lambda n=n: gym.Wrapper(task(max_episode_steps=n)) for n in (2, 3)])
    assert sum(info["cost"].sum() for info in run(VectorUBFSafetyFilter(inner), 12)) == 0


@pytest.mark.parametrize("filtered", [True, False])
def test_no_cost_is_lost_inside_an_action_repeat(filtered):
    inner = Repeat(task(obstacles=[((2, 0), 0.03)], max_episode_steps=6))
    model = Model(lambda x, u: u, state_dim=2, input_dim=2, dt=0.08)
    blind = SafetyFilter(model, Constraint(lambda x, u: 100 - u @ u), 50)
    env = (
        UBFSafetyFilter(inner, blind, initial_input=[5, 0])
        if filtered
        else InputRate(inner, initial_input=[5, 0])
    )
    env.reset(options={"state": [1.85, 0]})
    if filtered:
        with pytest.warns(SafetyWarning, match="The environment reported a cost"):
            info = env.step(np.zeros(2))[4]
    else:
        info = env.step(np.zeros(2))[4]
    assert (info["cost"], info["inner_cost"]) == (1, 0)
    assert env.step(np.zeros(2))[3]  # cut short by the episode's end, which is no model error


class Spinner(Cart):
    def step(self, action):
        super().step(action)
        self.x[0] = (self.x[0] + np.pi) % (2 * np.pi) - np.pi
        return self.x.copy(), 0.0, False, False, {}


class Frozen(Cart):
    def step(self, action):
        return (self.x.copy() if self.received else super().step(action)[0]), 0.0, True, False, {}


SPEED = SafetyFilter(
    SAFETY.model, Constraint(lambda x, u: 1 - jnp.square(x[1] / 6)), 30, SAFETY.backup
)


@pytest.mark.parametrize(
    ("make", "cause"),
    [(Spinner, r"\[0\] jump by a multiple of 2π"), (lambda: Repeat(Cart(dt=DT / 2)), "do: Repeat")],
)
@pytest.mark.filterwarnings("ignore:The safety filter found no")
def test_a_model_error_comes_with_its_likely_cause(make, cause):
    with pytest.warns(SafetyWarning, match=cause):
        run(UBFSafetyFilter(make(), SPEED), 60, 1.0)
    verdict = check_filter(UBFSafetyFilter(make(), SPEED), steps=400).verdicts["model"]
    assert cause.replace("\\", "") in verdict.text
    assert "signs" not in verdict.text


def test_a_step_after_the_end_and_a_state_set_by_hand_are_named():
    with pytest.warns(SafetyWarning, match="after the episode's end"):
        run(UBFSafetyFilter(Frozen(), SAFETY), 2)
    env = UBFSafetyFilter(Cart(), SAFETY)
    env.reset(seed=0)
    env.unwrapped.x = np.array([0.7, 0.0])
    with pytest.warns(SafetyWarning, match="set by hand.*pass state="):
        env.step(np.zeros(1))


class Reshaped(Cart):
    def __init__(self, step=lambda result: result, reset=lambda result: result):
        super().__init__()
        self.reshape_step, self.reshape_reset = step, reset

    def reset(self, **settings):
        return self.reshape_reset(super().reset(**settings))

    def step(self, action):
        return self.reshape_step(super().step(action))


def test_a_step_with_a_cost_in_third_place_is_adapted():
    env = InputRate(Reshaped(lambda r: (r[0], 2.0, 0.4, False, True, {})), 30, DT)
    env.reset(seed=0)
    _, *rest, info = env.step(np.zeros(1))
    assert (*rest, info["cost"], info["inner_cost"]) == (2.0, False, True, 1.0, 0.4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Reshaped(step=lambda r: (*r[:3], {})), "returned 4 values. Convert"),
        (lambda: TimeLimit(Reshaped(step=lambda r: (*r, 0)), 9), "put the filter directly round"),
        (lambda: Reshaped(reset=lambda r: r[0]), r"reset must return \(observation, info\)"),
        (object, "Expected a gymnasium.Env"),
        (lambda: SyncVectorEnv([Cart]), "use VectorUBFSafetyFilter"),
    ],
)
def test_other_interfaces_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(UBFSafetyFilter(make(), SAFETY))

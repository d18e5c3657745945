"""An environment that is only ever reset and stepped, and that may violate."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from ubf_gym.systems.actions import Actions
from ubf_gym.systems.twins import sight
from ubf_gym.systems.twins.errors import brief
from ubf_gym.systems.twins.margins import Margins
from ubf_gym.systems.twins.twin import without_cost

RENEWAL = 400
"""After so many steps the next episode gets a new environment, which may have other parameters."""
LONGEST = 1000
"""The steps of an episode, if the environment does not end it before."""
SEEDS = 2**31, 2**32
"""The range of the resets' seeds, above those that users and `measure_risk` choose."""
MOST_OBSERVED = 1024

GOES_ON, TRUNCATED, TERMINATED = range(3)


class Step(NamedTuple):
    """`ending` is one of the three above. A violation terminates."""

    margins: list[float]
    reward: float
    ending: int

    @property
    def violates(self) -> bool:
        return min(self.margins) < 0


class PracticeEnv:
    """Its `observation` is flat. Each episode's seed comes from `random`."""

    observation: np.ndarray

    def __init__(
        self, make_env: Callable[[], gym.Env], safe: Margins, random: np.random.Generator
    ) -> None:
        self._make_env, self._safe, self._random = make_env, safe, random
        self.env = _made(make_env)
        self.actions, self._space = Actions(self.env.action_space), self.env.observation_space
        self._used = self._age = 0

    def close(self) -> None:
        self.env.close()

    def reset(self) -> None:
        if self._used >= RENEWAL:
            self.close()
            self.env, self._used = _made(self._make_env), 0
        observation = self.env.reset(seed=int(self._random.integers(*SEEDS)))[0]
        self.observation, self._age = self._flat(observation), 0

    def step(self, u: np.ndarray) -> Step:
        result = without_cost(self.env.step(self.actions.action(u)))
        observation, reward, terminated, truncated, info = result
        self._used, self._age = self._used + 1, self._age + 1
        try:
            margins = self._safe(self.env.unwrapped, info)
        except (AttributeError, LookupError) as error:
            raise ValueError(
                f"Calling safe failed with {brief(repr(error))}. It must work on the unwrapped "
                f"environment, a {type(self.env.unwrapped).__name__}, after any step."
            ) from error
        if terminated or min(margins) < 0:
            return Step(margins, float(np.nan_to_num(reward, posinf=0, neginf=0)), TERMINATED)
        self.observation = self._flat(observation)
        is_cut = truncated or self._age >= LONGEST
        return Step(margins, float(reward), TRUNCATED if is_cut else GOES_ON)

    def _flat(self, observation: object) -> np.ndarray:
        flat = sight.flat(self._space, observation)
        if not np.isfinite(flat.sum()):
            name = sight.name_of(self._space, int(np.argmin(np.isfinite(flat))))
            raise ValueError(
                f"{name} is not finite in a safe state, and a network cannot learn from that. Clip "
                "it with gymnasium.wrappers.TransformObservation."
            )
        return flat


def _made(make_env: Callable[[], gym.Env]) -> gym.Env:
    if not isinstance(env := make_env(), gym.Env):
        raise TypeError(f"make_env() must return one gymnasium.Env, not {type(env).__name__}.")
    return env


@contextmanager
def opened(
    make_env: Callable[[], gym.Env], safe: Margins, count: int, random: np.random.Generator
) -> Iterator[list[PracticeEnv]]:
    """Several environments, each at the start of an episode."""
    with ExitStack() as stack:
        envs = [
            stack.enter_context(closing(PracticeEnv(make_env, safe, random))) for _ in range(count)
        ]
        if len({id(one.env.unwrapped) for one in envs}) < count:
            stack.pop_all()
            raise ValueError(
                "make_env returned the same environment twice. It must make a new one in each "
                'call, as `lambda: gymnasium.make("Hopper-v5")` does.'
            )
        _require_learnable(envs[0])
        for env in envs:
            env.reset()
        yield envs


def _require_learnable(env: PracticeEnv) -> None:
    sight.require_steady(env.env)
    actions = env.actions
    is_bounded = np.abs([actions.low, actions.high]).max() < 1e6
    if not (actions.is_discrete or (actions.is_continuous and is_bounded)):
        raise ValueError(
            f"learn_backup takes Discrete actions or a bounded Box, not {brief(actions.space)}. "
            "Convert them with gymnasium.wrappers.TransformAction."
        )
    if (size := len(sight.flat(env.env.observation_space, None))) > MOST_OBSERVED:
        raise ValueError(
            f"The observation has {size:,} numbers, and learn_backup takes {MOST_OBSERVED:,}. It "
            "does not learn from images: observe the state, and add the image outside the shield."
        )

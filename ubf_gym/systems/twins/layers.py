"""Which of an environment's wrappers belong in its twin."""

from typing import Any

import gymnasium as gym
from gymnasium import wrappers
from gymnasium.vector import VectorEnv, VectorWrapper

from ubf_gym.systems.twins.errors import BadTwin

_RECORDERS = (
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
    wrappers.AddWhiteNoise,
    wrappers.ObstructView,
)
"""They hand a step on as it is."""
_BOOKKEEPERS = (
    wrappers.TimeLimit,
    wrappers.RecordEpisodeStatistics,
    wrappers.NormalizeReward,
    gym.RewardWrapper,
)
"""They leave the motion alone, but a wrapper round them may act on what they report."""
_OBSERVERS = (gym.ObservationWrapper, wrappers.FrameStackObservation)


def unwrap(env: gym.Env | VectorEnv) -> list[Any]:
    """The wrappers from the outside in, then the environment itself."""
    return [env, *unwrap(env.env)] if isinstance(env, gym.Wrapper | VectorWrapper) else [env]


def needed(env: gym.Env, observed: bool, whole: bool = False) -> list[gym.Env]:
    """The layers that bear on the motion, and with `observed` on the observation.

    With `whole`, all that can bear on anything.
    """
    *around, sim = unwrap(env)
    kept = []
    for layer in around:
        if isinstance(layer, wrappers.Autoreset):
            raise BadTwin(
                "An Autoreset wrapper lies inside the shield, where it would start episodes that "
                "the shield does not see. Put Autoreset outside the shield."
            )
        if _is_stock(layer, _RECORDERS) or (is_idle(layer, observed) and not whole):
            continue
        kept.append(layer)
        whole |= not (
            _is_stock(layer, _OBSERVERS) or _only_acts(layer)
        )  # it may act on all it sees
    return [*kept, sim]


def time_limit(env: gym.Env) -> float:
    """The steps after which an episode is cut, if no wrapper makes them hard to count."""
    limits = (x for x in unwrap(env) if isinstance(x, wrappers.TimeLimit))
    return min((vars(x)["_max_episode_steps"] for x in limits), default=float("inf"))


def is_idle(layer: gym.Env, observed: bool) -> bool:
    """Whether it bears neither on the motion nor, if that is `observed`, on the observation."""
    return keeps_books(layer) or (_is_stock(layer, _OBSERVERS) and not observed)


def keeps_books(layer: gym.Env) -> bool:
    is_monitor = type(layer).step.__module__ == "stable_baselines3.common.monitor"
    return is_monitor or _is_stock(layer, _BOOKKEEPERS)


def steps_as_stock(sim: gym.Env) -> bool:
    """Whether a step runs only Gymnasium's own code. Any other may do anything, however rarely."""
    stock = [kind for kind in type(sim).__mro__ if kind.__module__.startswith("gymnasium.envs.")]
    others = (vars(x) for x in (sim, *type(sim).__mro__) if x not in (*stock, *gym.Env.__mro__))
    code = {name for kind in stock for name, x in vars(kind).items() if hasattr(x, "__get__")}
    code -= {"__init__", "reset", "reset_model", "render", "close", "__dict__", "__weakref__"}
    own = (names for names in others if names.get("__module__") != gym.utils.EzPickle.__module__)
    return "step" in code and all(code.isdisjoint(names) for names in own)


def _only_acts(layer: gym.Env) -> bool:
    is_stock = type(layer).__module__.startswith("gymnasium.")
    return isinstance(layer, gym.ActionWrapper) and is_stock


def _is_stock(layer: gym.Env, kinds: tuple[type, ...]) -> bool:
    """A subclass with a `step` of its own may do anything."""
    return isinstance(layer, kinds) and type(layer).step.__module__.startswith("gymnasium.")

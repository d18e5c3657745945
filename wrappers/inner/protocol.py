"""Hold an inner environment to Gymnasium's interface, adapting it where the meaning is clear."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from ubf_gym.systems.actions import Action
from ubf_gym.systems.twins.twin import without_cost
from ubf_gym.wrappers.inner.stack import AnyEnv

Info = dict[str, Any]
Observation = Any
"""Of any space, or a batch of them."""
Transition = tuple[Observation, Any, Any, Any, Info]
_CONVERT = "Convert an environment for the old Gym with shimmy's GymV21CompatibilityV0."


def require_single(env: object) -> None:
    if isinstance(env, VectorEnv):
        raise TypeError("This is a vector environment: use VectorUBFSafetyFilter.")
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"Expected a gymnasium.Env, but got {_describe(env)}. Make one with gymnasium.make, or "
            f"subclass gymnasium.Env. {_CONVERT}"
        )


def require_vector(env: object) -> None:
    if not isinstance(env, VectorEnv):
        raise TypeError(
            f"Expected a gymnasium.vector.VectorEnv, but got {_describe(env)}. Make one with "
            "gymnasium.make_vec, or wrap each single environment in UBFSafetyFilter."
        )


def _describe(value: object) -> str:
    if isinstance(value, tuple):
        return f"{len(value)} values"
    return f"a {type(value).__module__}.{type(value).__name__}".replace("builtins.", "")


def reset(env: AnyEnv, seed: Any, options: Info | None) -> tuple[Observation, Info]:
    # Environments pop from their options, which a second draw needs again.
    result = env.reset(seed=seed, options=None if options is None else dict(options))
    if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], dict)):
        raise TypeError(
            f"The environment's reset must return (observation, info), but returned "
            f"{_describe(result)}. {_CONVERT}"
        )
    return result


def step(env: AnyEnv, u: Action) -> Transition:
    """One step. A cost that comes third of six values moves into `info`."""
    try:
        result: Any = env.step(u)
    except (ValueError, gym.error.Error) as error:
        if "values to unpack" in str(error) or "element tuple" in str(error):
            error.add_note(
                "Gymnasium's wrappers need a step that returns five values. If yours returns six, "
                f"put the filter directly round it, and the others outside. {_CONVERT}"
            )
        raise
    if len(result) == 5:
        return result
    if len(result) == 6:
        return without_cost(result)
    raise TypeError(
        "The environment's step must return (observation, reward, terminated, truncated, info), "
        f"but returned {_describe(result)}. {_CONVERT}"
    )

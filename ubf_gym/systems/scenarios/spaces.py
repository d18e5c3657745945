"""Whether a simulator takes and shows what its plant does."""

import numpy as np
from gymnasium import spaces

from ubf_gym.systems.twins.errors import brief

_REMEDIES = {"action": "TransformAction", "observation": "TransformObservation"}


def require_alike(kind: str, plant: spaces.Space, simulator: spaces.Space) -> None:
    """`kind` is "action" or "observation"."""
    if not _alike(plant, simulator, is_open=kind == "observation"):
        raise ValueError(
            f"The plant's {kind} space is {brief(plant)}, but the simulator's is "
            f"{brief(simulator)}. They must be the same, in order and units too: convert one with "
            f"gymnasium.wrappers.{_REMEDIES[kind]}."
        )


def _alike(one: spaces.Space, other: spaces.Space, is_open: bool) -> bool:
    """Floats may differ in their precision. If `is_open`, an infinite bound agrees with any."""
    if isinstance(one, spaces.Dict) and isinstance(other, spaces.Dict):
        return [*one] == [*other] and all(_alike(one[x], other[x], is_open) for x in one)
    if isinstance(one, spaces.Tuple) and isinstance(other, spaces.Tuple):
        pairs = zip(one, other, strict=False)
        return len(one) == len(other) and all(_alike(*pair, is_open) for pair in pairs)
    if not (isinstance(one, spaces.Box) and isinstance(other, spaces.Box)):
        return bool(one == other)
    if one.shape != other.shape or (one.low.dtype.kind == "f") != (other.low.dtype.kind == "f"):
        return False
    a, b = (np.array([box.low, box.high], float) for box in (one, other))
    return bool((np.isclose(a, b) | (is_open & (np.maximum(abs(a), abs(b)) > 1e30))).all())

"""Objects that copies of an environment share, and that pickle with the lambdas they hold."""

from functools import cached_property
from typing import Generic, Self, TypeVar

import cloudpickle

T = TypeVar("T")


class Shared:
    """An immutable object. Cached properties, which hold compiled code, are rebuilt on demand."""

    def __copy__(self) -> Self:
        """One with the same attributes, but for the cached ones."""
        other = object.__new__(type(self))
        vars(other).update(self._lasting())
        return other

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self._lasting())

    def _lasting(self) -> dict[str, object]:
        kind, held = type(self), vars(self).items()
        return {k: v for k, v in held if not isinstance(getattr(kind, k, None), cached_property)}

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


class Portable(Shared, Generic[T]):
    """Carries any value through pickle."""

    def __init__(self, value: T) -> None:
        self.value = value

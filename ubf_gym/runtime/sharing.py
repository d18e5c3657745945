"""Objects that copies of an environment share, and that pickle with the lambdas they hold."""

from functools import cached_property
from typing import Generic, Self, TypeVar

import cloudpickle

T = TypeVar("T")


class Shared:
    """An immutable object. Cached properties, which hold compiled code, are rebuilt on demand."""

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> bytes:
        cached = [
            k for k in vars(self) if isinstance(getattr(type(self), k, None), cached_property)
        ]
        return cloudpickle.dumps({k: v for k, v in vars(self).items() if k not in cached})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


class Portable(Shared, Generic[T]):
    """Carries any value through pickle."""

    def __init__(self, value: T) -> None:
        self.value = value

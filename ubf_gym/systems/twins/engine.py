"""The memory of a MuJoCo model and its data. Import this only for one: MuJoCo is optional."""

import bisect
import copy
import ctypes
import re
import weakref
from collections import deque
from collections.abc import Iterable
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np

from ubf_gym.systems.twins.copying import same_view

LARGE = 65_536
"""An array of more bytes, such as a mesh or a terrain, is taken over at resets only."""
_PADDING = 64
"""MuJoCo aligns each array of a model's buffer to so many bytes."""
_DIVERGENCES = slice(int(mujoco.mjtWarning.mjWARN_BADQPOS), int(mujoco.mjtWarning.mjWARN_BADCTRL))
_VIEWS = re.compile(r"_Mj(Data|Model)(\w+)Views")
_ACCESSORS = {"Camera": "cam", "Material": "mat", "Texture": "tex", "Keyframe": "key"}
_STRUCTS = {"MjOption": "model.opt", "MjStatistic": "model.stat", "MjVisual": "model.vis"}
_STRUCTS |= {"_MjContactList": "data.contact", "_MjWarningStatList": "data.warning"}


def _members(struct: object) -> dict[str, object]:
    fields = (name for name, x in vars(type(struct)).items() if isinstance(x, property))
    return {name: getattr(struct, name) for name in fields if name[0] != "_"}


_SCALARS = [name for name, x in _members(mujoco.MjOption()).items() if np.isscalar(x)]
_read_scalars = attrgetter(*_SCALARS)


class Image(NamedTuple):
    """All that a model holds, but for its textures."""

    options: tuple[float, ...]
    small: list[bytes]
    large: list[bytes]


class Loan:
    """An `MjData` that goes back among the spares when this goes.

    No Python code runs then, as a `__del__` would, in which a KeyboardInterrupt is lost.
    """

    def __init__(self, data: mujoco.MjData, spares: "deque[_Spare]") -> None:
        self.data, self._spare = data, _Spare(self, spares.append)
        self._spare.data = data


class _Spare(weakref.ref[Loan]):
    data: mujoco.MjData


class Engine:
    """A model and its data.

    Args:
        model, data: MuJoCo's.
        whole: Count no array as large.

    Attributes:
        divergences: How often MuJoCo has given up, for each of its reasons.
        calm: The bytes of those if it never has.
        is_stale: The large arrays may have changed since they were read.
    """

    def __init__(self, model: mujoco.MjModel, data: mujoco.MjData, whole: bool) -> None:
        self.model, self.data, self._whole, self._options = model, data, whole, model.opt
        self.shape = model.names, model.nbuffer, model.nq, model.nu, data.nbuffer, data.narena
        self.ctrl, self.divergences = data.ctrl, data.warning.number[_DIVERGENCES]
        self.calm, self.is_stale = bytes(self.divergences.nbytes), True
        self._spares = deque[_Spare](maxlen=32)
        self._large: list[bytes] = []

    def copied(self) -> "Engine":
        model = copy.copy(self.model)
        return Engine(model, mujoco.MjData(model), self._whole)

    def lend(self, source: "Engine") -> Loan:
        """A copy of another's data. An `MjData` is slow to make, so each is used many times."""
        data = self._spares.pop().data if self._spares else mujoco.MjData(self.model)
        mujoco.mj_copyData(data, source.model, source.data)
        return Loan(data, self._spares)

    def read(self) -> Image:
        small, large = self._spans
        if self.is_stale and (now := list(map(bytes, large))) != self._large:
            self._large = now
        self.is_stale = False
        return Image(_read_scalars(self._options), list(map(bytes, small)), self._large)

    def write(self, image: Image) -> None:
        spans, contents = self._spans[0], image.small
        if image.large is not self._large or self.is_stale:
            spans, contents = spans + self._spans[1], contents + image.large
        for span, content in zip(spans, contents, strict=True):
            span[:] = content
        self._large, self.is_stale = image.large, False
        if _read_scalars(self._options) != image.options:
            for name, value in zip(_SCALARS, image.options, strict=True):
                setattr(self._options, name, value)

    @cached_property
    def _spans(self) -> tuple[list[memoryview], list[memoryview]]:
        """The memory of the small arrays and of the large."""
        arrays = [x for name, x in _arrays(self.model).items() if name != "tex_data"]
        limit = np.inf if self._whole else LARGE
        small = _joined((x for x in arrays if x.nbytes <= limit), _PADDING)
        large = _joined((x for x in arrays if x.nbytes > limit), _PADDING)
        return small + _joined(_arrays(self._options).values(), 1), large

    @cached_property
    def _fields(self) -> list[tuple[int, str, np.ndarray]]:
        """Every array, in the order of the addresses."""
        owners = {"model": self.model, "data": self.data, "model.opt": self._options}
        return sorted(
            (array.ctypes.data, f"{prefix}.{name}", array)
            for prefix, owner in owners.items()
            for name, array in _arrays(owner).items()
        )

    def counterpart(self, other: "Engine", value: object) -> object:
        """What is to `other` as this view, accessor or struct is to this engine, or None."""
        if isinstance(value, np.ndarray):
            if isinstance(value.base, np.ndarray) and value.base.flags.owndata:
                return None
            address = value.ctypes.data
            start, name, field = self._fields[bisect.bisect(self._fields, (address + 1,)) - 1]
            own, is_inside = attrgetter(name)(other), start <= address < start + field.nbytes
            return same_view(value, field, own) if is_inside and own.shape == field.shape else None
        if match := _VIEWS.fullmatch(name := type(value).__name__):
            accessor = _ACCESSORS.get(match[2], match[2].lower())
            return getattr(getattr(other, match[1].lower()), accessor)(attrgetter("id")(value))
        return attrgetter(_STRUCTS[name])(other) if name in _STRUCTS else None


def _arrays(struct: object) -> dict[str, np.ndarray]:
    return {name: x for name, x in _members(struct).items() if isinstance(x, np.ndarray) and x.size}


def _joined(arrays: Iterable[np.ndarray], gap: int) -> list[memoryview]:
    """Their memory, neighbours joined, in an order that is the same in every model of a shape."""
    spans: list[tuple[int, int]] = []
    for address, size in sorted((x.ctypes.data, x.nbytes) for x in arrays):
        start = spans.pop()[0] if spans and 0 <= address - spans[-1][1] < gap else address
        spans.append((start, address + size))
    return [memoryview((ctypes.c_char * (b - a)).from_address(a)).cast("B") for a, b in spans]

"""The memory of a MuJoCo model and its data. Import this only for one: MuJoCo is optional."""

import bisect
import copy
import ctypes
import re
from functools import cache, cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np

from ubf_gym.systems.twins.copying import same_view

LARGE = 65_536
"""An array of more bytes, such as a mesh or a terrain, is taken over at resets only."""
_PADDING = 64
"""MuJoCo aligns each array of a model's buffer to so many bytes."""
_VIEWS = re.compile(r"_Mj(Data|Model)(\w+)Views")
_ACCESSORS = {"Camera": "cam", "Material": "mat", "Texture": "tex", "Keyframe": "key"}
_STRUCTS = {"MjOption": "model.opt", "MjStatistic": "model.stat", "MjVisual": "model.vis"}
_STRUCTS |= {"_MjContactList": "data.contact", "_MjWarningStatList": "data.warning"}


class Image(NamedTuple):
    """All that a model holds, but for its textures."""

    options: tuple[Any, ...]
    small: list[bytes]
    large: list[bytes]


class Engine:
    """A model and its data.

    Args:
        model, data: MuJoCo's.
        whole: Count no array as large.
    """

    def __init__(self, model: mujoco.MjModel, data: mujoco.MjData, whole: bool) -> None:
        self.model, self.data, self._whole, self._options = model, data, whole, model.opt
        self.parts = data.qpos, data.qvel, data.act
        self.shape = model.names, model.nbuffer, model.nq, model.nu, data.nbuffer, data.narena
        self.spares: list[mujoco.MjData] = []
        """For snapshots, since they are slow to make."""
        self._large: list[bytes] = []
        self._is_stale = True

    def copied(self) -> "Engine":
        model = copy.copy(self.model)
        return Engine(model, mujoco.MjData(model), self._whole)

    def may_have_changed(self) -> None:
        """Have the large arrays read again."""
        self._is_stale = True

    def read(self) -> Image:
        small, large = self._spans
        if self._is_stale:
            now, self._is_stale = [ctypes.string_at(*span) for span in large], False
            self._large = self._large if now == self._large else now
        return Image(_options()(self._options), [ctypes.string_at(*s) for s in small], self._large)

    def write(self, image: Image) -> None:
        small, large = self._spans
        for (address, size), content in zip(small, image.small, strict=True):
            ctypes.memmove(address, content, size)
        if large and (image.large is not self._large or self._is_stale):
            for (address, size), content in zip(large, image.large, strict=True):
                ctypes.memmove(address, content, size)
            self._large, self._is_stale = image.large, False
        if _options()(self._options) != image.options:
            for name, value in zip(_members(mujoco.MjOption, False), image.options, strict=True):
                setattr(self._options, name, value)

    @cached_property
    def _spans(self) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
        """The addresses and sizes of the small arrays and of the large, with neighbours joined."""
        arrays = _arrays(self.model)
        arrays.pop("tex_data", None)
        limit = np.inf if self._whole else LARGE
        small = _joined([x for x in arrays.values() if x.nbytes <= limit], _PADDING)
        large = _joined([x for x in arrays.values() if x.nbytes > limit], _PADDING)
        return small + _joined(list(_arrays(self._options).values()), 1), large

    @cached_property
    def _fields(self) -> tuple[list[int], list[tuple[str, np.ndarray]]]:
        """Every array, in the order of the addresses."""
        owners = {"model": self.model, "data": self.data, "model.opt": self._options}
        found = sorted(
            (array.ctypes.data, f"{prefix}.{name}", array)
            for prefix, owner in owners.items()
            for name, array in _arrays(owner).items()
        )
        return [address for address, *_ in found], [(name, array) for _, name, array in found]

    def counterpart(self, value: Any, other: "Engine") -> Any:
        """What is to `other` as this view, accessor or struct is to this engine, or None."""
        if isinstance(value, np.ndarray):
            starts, fields = self._fields
            index = bisect.bisect_right(starts, address := value.ctypes.data) - 1
            name, field = fields[index]
            if index < 0 or address >= starts[index] + field.nbytes:
                return None
            own = attrgetter(name)(other)
            return same_view(value, field, own) if own.shape == field.shape else None
        if match := _VIEWS.fullmatch(name := type(value).__name__):
            accessor = _ACCESSORS.get(match[2], match[2].lower())
            return getattr(getattr(other, match[1].lower()), accessor)(value.id)
        return attrgetter(_STRUCTS[name])(other) if name in _STRUCTS else None


def _arrays(struct: Any) -> dict[str, np.ndarray]:
    named = ((name, getattr(struct, name)) for name in _members(struct.__class__, True))
    return {name: x for name, x in named if isinstance(x, np.ndarray) and x.size}


def _joined(arrays: list[np.ndarray], gap: int) -> list[tuple[int, int]]:
    """In the order of the fields, which is the same in every model of a shape."""
    spans: list[tuple[int, int]] = []
    for address, size in sorted((x.ctypes.data, x.nbytes) for x in arrays):
        if spans and 0 <= address - sum(spans[-1]) < gap:
            spans[-1] = spans[-1][0], address + size - spans[-1][0]
        else:
            spans.append((address, size))
    return spans


@cache
def _members(kind: type, arrays: bool) -> list[str]:
    """A struct's public fields. Of `MjOption`, either the arrays or the scalars."""
    names = [n for n, x in vars(kind).items() if isinstance(x, property) and n[0] != "_"]
    if kind is not mujoco.MjOption:
        return names
    return [name for name in names if isinstance(getattr(kind(), name), np.ndarray) == arrays]


@cache
def _options() -> attrgetter:
    return attrgetter(*_members(mujoco.MjOption, False))

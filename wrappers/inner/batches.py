"""Take apart and join the `info` of vector environments, where `_key` marks the rows of `key`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ubf_gym.wrappers.inner.protocol import Info


def select(info: Info, rows: np.ndarray) -> Info:
    """The entries of some environments only."""
    kept = {}
    for key in keys(info):
        if (mask := info.get(f"_{key}", True) & rows).any():
            kept[key], kept[f"_{key}"] = _blank_outside(info[key], mask), mask
    return kept


def merge(info: Info, newer: Info) -> Info:
    """The entries of both. Where both have one for an environment, the newer holds."""
    merged = info | newer
    for key in keys(newer):
        if key in info and (mask := newer.get(f"_{key}")) is not None:
            merged[key] = _overlay(info[key], newer[key], mask)
            merged[f"_{key}"] = info.get(f"_{key}", True) | mask
    return merged


def keys(info: Mapping[str, object]) -> list[str]:
    """Those of the entries, without their masks."""
    masks = {f"_{key}" for key in info}
    return [key for key in info if key not in masks]


def _has_rows(value: object, mask: np.ndarray) -> bool:
    return isinstance(value, np.ndarray) and value.shape[:1] == mask.shape


def _blank_outside(value: Any, mask: np.ndarray) -> Any:
    if isinstance(value, dict):
        return select(value, mask)
    if not _has_rows(value, mask):
        return value
    blank = np.full_like(value, None) if value.dtype == object else np.zeros_like(value)
    blank[mask] = value[mask]
    return blank


def _overlay(old: Any, new: Any, mask: np.ndarray) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return merge(old, new)
    if not (_has_rows(old, mask) and _has_rows(new, mask) and old.shape == new.shape):
        return new
    return np.where(mask.reshape(-1, *[1] * (new.ndim - 1)), new, old)

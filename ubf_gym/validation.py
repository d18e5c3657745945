"""Checks on what users pass in. Each error names the cause and the remedy."""

import math
import numbers
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

Numbers = ArrayLike | jax.Array
"""A number, or a list or array of them."""


class SafetyWarning(UserWarning):
    """An assumption behind the safety guarantee has failed."""


def number(name: str, value: Any, *, zero: bool = False, most: float = math.inf) -> float:
    """A finite number above 0 (or equal, with `zero`) and at most `most`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (real and (value >= 0 if zero else value > 0) and value <= most):
        bounds = "at least 0" if zero else "above 0"
        bounds += f" and at most {most:g}" if most < math.inf else ""
        raise ValueError(f"{name} must be a finite number {bounds}, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and least <= int(value) <= most):
        bounds = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """True or False, or 1 or 0. Text is refused, since Python takes "no" for true."""
    if not (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def options(kind: str, given: Iterable[str], valid: Iterable[str]) -> None:
    """Refuse a misspelt keyword argument, as Python does, but with the valid names."""
    valid = list(valid)
    if unknown := [name for name in given if name not in valid]:
        raise TypeError(f"Unknown {kind} {unknown[0]!r}. Valid names: {', '.join(valid)}.")


def one_of(name: str, value: object, valid: Iterable[str]) -> str:
    valid = list(valid)
    if value not in valid:
        raise ValueError(f"Unknown {name} {value!r}. Valid names: {', '.join(valid)}.")
    return str(value)


def array(name: str, value: object, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Finite numbers of the given shape, as float64. It may share memory with `value`."""
    try:
        result = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, not {value!r}.") from None
    if shape is not None and result.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {result.shape}.")
    # On a handful of numbers, Python is several times faster than NumPy.
    is_plain = result.ndim == 1 and len(result) < 20 and math.isfinite(sum(result.tolist()))
    if not (is_plain or np.isfinite(result).all()):
        raise ValueError(f"{name} must be finite, without NaN or infinity, but is {result}.")
    return result


def bounds(name: str, value: object, size: int, *, zero: bool = False) -> np.ndarray:
    """One bound for each of `size` components, from one number or from `size` of them."""
    result = array(name, value)
    if result.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be one number or {size} of them, but has shape {result.shape}."
        )
    if not (result >= 0 if zero else result > 0).all():
        raise ValueError(f"{name} must be {'at least' if zero else 'above'} 0, but is {result}.")
    return np.broadcast_to(result, (size,)).copy()


def rate_limit(value: Numbers | None, size: int) -> np.ndarray:
    """The largest rate of each input. None is no limit."""
    return np.full(size, np.inf) if value is None else bounds("rate_limit", value, size)


def instance(name: str, value: object, kind: type, remedy: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}: {remedy}.")


def probe(
    name: str, function: Callable[..., object], shape: tuple[int, ...], *examples: object
) -> None:
    """Trace a user's function, without running it, and check the shape of its result."""
    with tracing(name), jax.enable_x64(True):
        traced = jax.eval_shape(lambda *arguments: function(*arguments), *examples)
    result(name, traced, shape)


class _OptionOn:
    """Keeps an option of JAX on, for the whole process, until the last thread has left."""

    def __init__(self, name: str) -> None:
        self.name, self._lock, self._users, self._before = name, threading.Lock(), 0, False

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = getattr(jax.config, self.name)
                jax.config.update(self.name, True)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                jax.config.update(self.name, self._before)


_INDEX_CHECK = _OptionOn("jax_check_static_indices")


def _checked_indices() -> AbstractContextManager[object]:
    """Make x[9] an error for a shorter x, where JAX would read its last element.

    The private switch comes first, since the public option also affects the user's other threads.
    """
    try:
        return jax._src.config.check_static_indices(True)
    except (AttributeError, TypeError):
        if hasattr(jax.config, _INDEX_CHECK.name):
            return _INDEX_CHECK
    warnings.warn(
        f"JAX {jax.__version__} cannot check indices, so one that is out of bounds in a model or "
        "a constraint would read another element. Check yours, or install an earlier JAX.",
        SafetyWarning,
        stacklevel=1,
    )
    return nullcontext()


@contextmanager
def tracing(name: str) -> Iterator[None]:
    """Explain what goes wrong while a user's function is traced."""
    try:
        with _checked_indices():
            yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy in place of plain NumPy or math, "
            "and with jnp.where in place of `if`."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"Calling {name} failed: {error}\nCheck that it uses jax.numpy, takes (x, u), and fits "
            "the model's state_dim and input_dim."
        ) from error


def result(
    name: str, traced: jax.ShapeDtypeStruct | jax.core.ShapedArray, shape: tuple[int, ...]
) -> None:
    if traced.shape != shape:
        wanted = f"shape {shape}" if shape else "a scalar, shape ()"
        raise ValueError(
            f"Expected {name} to return {wanted}, but it returns shape {traced.shape}."
        )
    if traced.dtype == bool:
        raise TypeError(f"Expected {name} to return numbers, not Booleans: write a - b for a >= b.")

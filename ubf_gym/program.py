"""Run a pure JAX function on rows of preallocated memory, natively or through XLA.

One row holds everything about one environment. Python writes inputs into it, runs the program and
reads the results back, so a step allocates nothing and a batch is just more rows.
"""

import gc
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Self

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from ubf_gym import fallback, native
from ubf_gym.fallback import BackendWarning
from ubf_gym.forking import built_once, require_xla
from ubf_gym.validation import one_of

BACKENDS = ("auto", "native", "xla")
Record = dict[str, Any]
Shapes = Mapping[str, tuple[int, ...]]


class Shared:
    """An immutable object: copies share it, and it pickles with any lambdas that it holds.

    Cached properties, which hold compiled code, are dropped and rebuilt on demand.
    """

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> bytes:
        cached = [
            k for k in vars(self) if isinstance(getattr(type(self), k, None), cached_property)
        ]
        return cloudpickle.dumps({k: v for k, v in vars(self).items() if k not in cached})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))


class Portable(Shared):
    """Carries any value through pickle, lambdas included."""

    def __init__(self, value: Any) -> None:
        self.value = value


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage; collecting would add a fifth to its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Program(Shared):
    """A function from a record of named float64 arrays to the fields that it updates.

    Nothing is traced or compiled until the first run, so it is safe to create one before a fork.
    """

    def __init__(self, function: Callable[[Record], Record], fields: Shapes, backend: str) -> None:
        self._function, self.fields = function, dict(fields)
        self._requested = one_of("backend", backend, BACKENDS)
        starts = np.cumsum([0, *map(math.prod, self.fields.values())]).tolist()
        self.starts, self.width = dict(zip(self.fields, starts, strict=False)), starts[-1]

    @property
    def backend(self) -> str:
        """The back end in use, "native" or "xla"."""
        return "native" if self.kernel else "xla"

    def _updates(self, record: Record) -> Record:
        return {
            name: jnp.broadcast_to(jnp.asarray(value, jnp.float64), self.fields[name])
            for name, value in self._function(record).items()
        }

    @built_once
    def kernel(self) -> native.Kernel | None:
        if self._requested == "xla":
            return None
        record = {name: jax.ShapeDtypeStruct(s, np.float64) for name, s in self.fields.items()}
        with jax.enable_x64(True), _collector_paused():
            jaxpr, updates = jax.make_jaxpr(self._updates, return_shape=True)(record)
        inputs, outputs = ([self.starts[name] for name in sorted(r)] for r in (record, updates))
        try:
            return native.compile_kernel(native.lower(jaxpr, inputs, outputs))
        except native.Unsupported as reason:
            if self._requested == "native":
                raise fallback.refusal(reason) from reason
            fallback.announce(reason)
            return None

    @cached_property
    def jitted(self) -> Callable[[Record], Record]:
        # A loop over rows, not vmap, which would run every branch and the longest loop for all.
        return jax.jit(partial(jax.lax.map, self._updates))


class Table:
    """Memory for a program. Each field is an attribute: a writable view, one entry per row.

    With `rows=None` there is a single row, and the fields have no leading axis.
    """

    def __init__(self, program: Program, rows: int | None = None) -> None:
        self.program = program
        self._data = np.zeros(program.width if rows is None else (rows, program.width))

    def __getstate__(self) -> dict[str, Any]:
        return {"program": self.program, "_data": self._data}

    def __getattr__(self, name: str) -> np.ndarray:
        if "program" not in vars(self) or name not in self.program.fields:
            raise AttributeError(name)
        view = vars(self)[name] = self._view(self._data, name)
        return view

    def _view(self, data: np.ndarray, name: str) -> np.ndarray:
        start, shape = self.program.starts[name], self.program.fields[name]
        return data[..., start : start + math.prod(shape)].reshape(data.shape[:-1] + shape)

    @cached_property
    def _address(self) -> int:
        return self._data.ctypes.data

    def run(self, program: Program | None = None, rows: Sequence[Any] | None = None) -> None:
        """Run the table's program, or another with the same fields, on all rows or on some."""
        program, data = program or self.program, self._data
        if (kernel := program.kernel) is None:
            self._run_xla(program, ... if rows is None or data.ndim == 1 else list(rows))
        elif data.ndim == 1:
            kernel.row(self._address)
        elif rows is None:
            kernel.rows(self._address, *data.shape)
        else:
            for row in rows:
                kernel.row(self._address + int(row) * data.strides[0])

    def _run_xla(self, program: Program, rows: Any) -> None:
        require_xla("A function that is not compiled natively")
        views = {name: self._view(np.atleast_2d(self._data), name) for name in program.fields}
        # Single rows all have one shape, where each size of subset would compile again.
        for part in [rows] if rows is ... else ([row] for row in rows):
            with jax.enable_x64(True):  # on copies, since XLA may share memory with NumPy
                updates = program.jitted({name: view[part].copy() for name, view in views.items()})
            for name, value in updates.items():
                views[name][part] = value


def map_rows(
    function: Callable[..., Record], *, backend: str = "auto", **columns: np.ndarray
) -> dict[str, np.ndarray]:
    """Evaluate `function(**row)` once for each row of the columns, and stack the results."""
    shapes = {name: np.shape(column)[1:] for name, column in columns.items()}
    with jax.enable_x64(True):
        results = jax.eval_shape(function, **{k: np.zeros(shape) for k, shape in shapes.items()})
    fields = shapes | {name: result.shape for name, result in results.items()}
    program = Program(lambda row: function(**{k: row[k] for k in shapes}), fields, backend)
    table = Table(program, len(next(iter(columns.values()))))
    for name, column in columns.items():
        getattr(table, name)[...] = column
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BackendWarning)  # speed matters little in a one-off
        table.run()
    return {name: getattr(table, name).copy() for name in results}

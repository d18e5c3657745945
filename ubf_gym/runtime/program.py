"""Run a pure JAX function on rows of preallocated memory, natively or through XLA.

One row holds one record. Python writes into it, runs the program and reads the results back, so a
step allocates nothing and a batch is just more rows.
"""

import gc
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from types import EllipsisType
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array

from ubf_gym.runtime import fallback, foreign, native
from ubf_gym.runtime.fallback import BackendWarning
from ubf_gym.runtime.forking import built_once, require_xla
from ubf_gym.runtime.layout import Layout
from ubf_gym.runtime.sharing import Shared
from ubf_gym.validation import one_of

BACKENDS = ("auto", "native", "xla")
R = TypeVar("R")
Row = int | EllipsisType
"""One row of a batch, or `...` where there is only one."""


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


class Program(Shared, Generic[R]):
    """A function from a record like `example` to another.

    Nothing is traced or compiled until the first run, so it is safe to create one before a fork.
    """

    def __init__(self, function: Callable[[R], R], example: R, backend: str) -> None:
        self._function, self._layout = function, Layout(example)
        self._requested = one_of("backend", backend, BACKENDS)

    @property
    def backend(self) -> str:
        """The back end in use, "native" or "xla"."""
        return "native" if self.kernel else "xla"

    def _changes(self, fields: list[np.ndarray | Array]) -> dict[int, Array]:
        """The fields that the function replaces, by number. The others cost no store."""
        layout, record = self._layout, self._layout.typed(fields)
        result = self._function(record)
        before, after = map(layout.structure.flatten_up_to, (record, result))
        return {i: new for i, new in enumerate(layout.doubles(result)) if after[i] is not before[i]}

    def lowered(self, is_bounded: bool = False) -> tuple[str, dict[str, object]]:
        """As `native.lower`. If `is_bounded`, a user's loop of unknown length is declined too."""
        starts = self._layout.starts
        fields = [jax.ShapeDtypeStruct(shape, np.float64) for shape in self._layout.shapes]
        with jax.enable_x64(True), _collector_paused():
            jaxpr, changes = jax.make_jaxpr(self._changes, return_shape=True)(fields)
        if is_bounded:
            fallback.refuse_open_loops(jaxpr)
        return native.lower(jaxpr, starts, [starts[number] for number in sorted(changes)])

    @built_once
    def kernel(self) -> native.Kernel | None:
        if self._requested == "xla":
            return None
        try:
            return native.compile_kernel(*self.lowered())
        except native.Unsupported as reason:
            if self._requested == "native":
                raise fallback.refusal(reason) from reason
            fallback.announce(reason)
            return None

    @cached_property
    def jitted(self) -> Callable[[np.ndarray | Array], Array]:
        def run(row: Array) -> Array:
            return self._layout.pack(self._function(self._layout.unpack(row)))

        # A loop over rows, not vmap, which would run every branch and the longest loop for all.
        return jax.jit(partial(jax.lax.map, run))

    def staged(self, record: R) -> R:
        """The function inside `jit` and `vmap`, with float64 on. On a CPU, XLA calls the kernel."""
        kernel = self.kernel if jax.default_backend() == "cpu" else None
        run = foreign.caller(kernel) if kernel and not kernel.hosts else self.jitted
        return self._layout.unpack(foreign.on_any_rows(run)(self._layout.pack(record)))


class Table(Generic[R]):
    """Memory for records like `example`: `rows` of them, or with None just one. It starts at 0."""

    def __init__(self, example: R, rows: int | None = None) -> None:
        self._layout = Layout(example)
        self._data = np.zeros(self._layout.width if rows is None else (rows, self._layout.width))

    def __getstate__(self) -> dict[str, object]:
        # A copy of a view would no longer follow the memory.
        return {"_layout": self._layout, "_data": self._data}

    @cached_property
    def view(self) -> R:
        """The record whose fields are writable doubles, with a leading axis if there are rows."""
        return self._layout.structure.unflatten(self._layout.split(self._data))

    def block(self, part: Callable[[R], object]) -> np.ndarray:
        """One view of all the fields in a part of the record, which reads them at once."""
        return self._data[..., self._layout.span(part)]

    def read(self, row: Row = ...) -> R:
        """A copy of one row's record, or of all."""
        return self._layout.unpack(self._data[row])

    def write(self, record: R) -> None:
        for field, value in zip(*map(jax.tree.leaves, (self.view, record)), strict=True):
            field[...] = value

    @cached_property
    def _address(self) -> int:
        return self._data.ctypes.data

    def run(self, program: Program[R], rows: Iterable[Any] | None = None) -> None:
        """Run a program in place, on all rows or on some."""
        data = self._data
        if (kernel := program.kernel) is None:
            self._run_xla(program, rows if data.ndim == 2 else None)
        elif data.ndim == 1:
            kernel.row(self._address)
        elif rows is None:
            kernel.rows(self._address, *data.shape)
        else:
            for row in rows:
                kernel.row(self._address + int(row) * data.strides[0])

    def _run_xla(self, program: Program[R], rows: Iterable[int] | None) -> None:
        require_xla("A function that is not compiled natively")
        data = np.atleast_2d(self._data)
        # Single rows all have one shape, where each size of subset would compile again.
        for part in [data] if rows is None else (data[row, None] for row in rows):
            with jax.enable_x64(True):  # on a copy, since XLA may share memory with NumPy
                part[...] = program.jitted(part.copy())


def map_rows(function: Callable[..., R], *, backend: str = "auto", **columns: object) -> R:
    """Evaluate `function(**row)` once for each row of the columns, and stack the results.

    A column may be a record of columns, and the result any record.
    """
    given = jax.tree.map(lambda column: np.zeros(np.shape(column)[1:]), columns)
    with jax.enable_x64(True):
        example = given, jax.eval_shape(lambda row: function(**row), given)
    table = Table(example, len(jax.tree.leaves(columns)[0]))
    jax.tree.map(np.copyto, table.view[0], columns)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BackendWarning)  # speed matters little in a one-off
        table.run(Program(lambda row: (row[0], function(**row[0])), example, backend))
    return table.read()[1]


def call(function: Callable[..., R], argument: object, backend: str = "auto") -> R:
    """`map_rows` for one record, which keeps a one-off away from XLA and so safe to fork after."""
    column = jax.tree.map(lambda field: np.asarray(field)[None], argument)
    found = map_rows(lambda row: function(row), backend=backend, row=column)
    return jax.tree.map(lambda field: field[0], found)

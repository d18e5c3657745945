"""Chain steps into programs, run them natively, and check every step against XLA.

XLA runs each step on the operands that it had in the native program. So rounding errors do not add
up, most steps must agree to the bit, and one XLA compilation serves many programs.
"""

import os
import tempfile
import traceback
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ubf_gym.runtime.program import Program, Table

from .steps import MAKERS, nested
from .values import FLOATS, Random, extreme

ROWS = 12
"""The sets of inputs that each program is run on."""
STEPS, PROGRAMS = 25, 200
"""In each round of a long run."""
_PROGRAMS_PER_KERNEL = 4


def _flat(function):
    return jax.jit(lambda *operands: jax.tree.leaves(function(*operands)))


class Compiled:
    """A random step, with its results in a flat list."""

    def __init__(self, name, random):
        step = MAKERS[name](random)
        self.step = step = nested(random, step) if random.flip(0.2) else step
        self.name, self.run = name, _flat(step.function)
        self.in_xla = _flat(step.in_xla) if step.in_xla else self.run
        self.types = [jax.ShapeDtypeStruct(o.shape, o.dtype) for o in step.operands]
        self.results = self.run.eval_shape(*self.types)


class Source(NamedTuple):
    """An operand: a field of the row (an input or an earlier result), or else a constant."""

    field: str | None
    constant: np.ndarray | None = None


class Use(NamedTuple):
    compiled: Compiled
    sources: list[Source]
    results: list[str]


# Rows hold doubles, so integers travel as their bits.
def _to_row(a):
    if a.dtype.kind == "f":
        return a.astype(np.float64)
    return lax.bitcast_convert_type(a.astype(np.int64), np.float64)


def _from_row(a, dtype):
    return (a if dtype in FLOATS else lax.bitcast_convert_type(a, np.int64)).astype(dtype)


def _view(table, field, dtype):
    """A field at full width, where a result that was not rounded or wrapped would show."""
    return table.view[field].view(np.float64 if dtype in FLOATS else np.int64)


class Kernel:
    """A few programs, which are compiled together."""

    def __init__(self, random, chains):
        self._random, self._fields, self._inputs, self._uses = random, {}, {}, []
        for chain in chains:
            earlier = []
            for compiled in chain:
                sources = [self._source(operand, earlier) for operand in compiled.step.operands]
                results = [self._field(result.shape) for result in compiled.results]
                earlier += zip(results, compiled.results, strict=True)
                self._uses.append(Use(compiled, sources, results))

    def _field(self, shape):
        name = f"f{len(self._fields)}"
        self._fields[name] = shape
        return name

    def _source(self, operand, earlier):
        random = self._random
        fitting = [name for name, type in earlier if type.dtype == operand.dtype and type.size]
        if fitting and operand.values is extreme and random.flip(0.7):
            return Source(random.pick(fitting))
        if random.flip(0.25):
            return Source(None, operand.values(random, operand.shape, operand.dtype))
        name = self._field(operand.shape)
        self._inputs[name] = operand
        return Source(name)

    def _trace(self, row):
        known = {name: _from_row(row[name], given.dtype) for name, given in self._inputs.items()}

        def read(source, shape):
            a = source.constant if source.field is None else known[source.field]
            return a if a.shape == shape else jnp.resize(a, shape)

        for compiled, sources, results in self._uses:
            operands = map(read, sources, (type.shape for type in compiled.types))
            known.update(zip(results, compiled.run(*operands), strict=True))
        return row | {name: _to_row(known[name]) for use in self._uses for name in use.results}

    def faults(self) -> Iterator[str]:
        example = {name: np.zeros(shape) for name, shape in self._fields.items()} | {"spare": 0.0}
        table = Table(example, ROWS)
        for name, (shape, dtype, values) in self._inputs.items():
            _view(table, name, dtype)[...] = values(self._random, (ROWS, *shape), dtype)
        table.run(Program(self._trace, example, "native"))
        for use in self._uses:
            if fault := next(filter(None, (_check(table, use, row) for row in range(ROWS))), None):
                yield fault


def _operand(table, row, source, type):
    if source.field is None:
        return source.constant
    return np.resize(_view(table, source.field, type.dtype)[row], type.shape).astype(type.dtype)


def _is_subnormal(a):
    return a.dtype.kind == "f" and ((a != 0) & (np.abs(a) < np.finfo(a.dtype).tiny)).any()


def _agree(got, expected, agreement):
    if expected.dtype.kind != "f":
        return np.array_equal(got, expected)
    limits, wide = np.finfo(expected.dtype), expected.astype(np.float64)
    allowed = float(limits.eps) * (agreement.relative * np.abs(wide) + agreement.absolute)
    close = (got == wide) | ((np.abs(got - wide) <= allowed) & np.isfinite(wide))
    close |= (np.abs(got) <= limits.tiny) & (np.abs(wide) <= limits.tiny)  # XLA flushes these to 0
    if agreement.signed_zeros:
        close &= np.signbit(got) == np.signbit(wide)
    close &= got == got.astype(expected.dtype)
    return (close | (np.isnan(got) & np.isnan(wide))).all()


def _check(table, use, row):
    """A description of how one step differs from XLA on one row, if it does."""
    compiled = use.compiled
    pairs = zip(use.sources, compiled.types, strict=True)
    operands = [_operand(table, row, source, type) for source, type in pairs]
    if any(map(_is_subnormal, operands)):  # XLA takes them for 0
        return None
    results = map(np.asarray, compiled.in_xla(*operands))
    for name, expected in zip(use.results, results, strict=True):
        got = _view(table, name, expected.dtype)[row]
        if not _agree(got, expected, compiled.step.agreement):
            return (
                f"{compiled.name} of {[a.tolist() for a in operands]} is {got.tolist()}, "
                f"but in XLA {expected.tolist()}\n{jax.make_jaxpr(compiled.run)(*operands)}"
            )
    return None


def _run(random, chains):
    faults = []
    for start in range(0, len(chains), _PROGRAMS_PER_KERNEL):
        faults += Kernel(random, chains[start : start + _PROGRAMS_PER_KERNEL]).faults()
    return faults


def faults(seed, names, programs):
    """Draw one step for each name, and check that many programs of one to four of them.

    The programs start with each of the steps in turn.
    """
    random = Random(seed)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        steps = [Compiled(name, random) for name in names]
        chains = [
            [steps[i % len(steps)], *(random.pick(steps) for _ in range(random.pick([0, 1, 1, 3])))]
            for i in range(programs)
        ]
        return _run(random, chains)


def run_round(seed):
    """The faults of one round, whose kernels stay out of the user's cache."""
    names = Random(seed).choice(list(MAKERS), STEPS).tolist()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["UBF_GYM_CACHE"] = cache
        try:
            return faults(seed, names, PROGRAMS)
        except Exception:
            return [traceback.format_exc()]

"""A function traced once, which keeps the values that it read at that moment."""

import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, Literal, Var
from jax.typing import ArrayLike

from ubf_gym.runtime.native.operation import Traced, aval_of, opened
from ubf_gym.runtime.precision import is_traced

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_FOREIGN = "<foreign>"


@dataclass(frozen=True, eq=False)
class Frozen:
    """A function with one result, in float64, for arguments of the shapes that it was traced on.

    It is a form and the numbers in it, so that functions of one form can share their code.
    """

    jaxpr: Jaxpr
    """Takes the constants, then the arguments' leaves."""
    constants: tuple[ArrayLike, ...]

    @classmethod
    def of(cls, function: Callable[..., object], *examples: object) -> "Frozen":
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(lambda *given: jnp.asarray(function(*given)))(*examples)
        _detach(traced)
        jaxpr = traced.jaxpr
        slots, constants = list(jaxpr.constvars), list(traced.consts)

        def hoisted(atom: Var | Literal) -> Var | Literal:
            if not isinstance(atom, Literal) or getattr(atom.aval, "dtype", None) != np.float64:
                return atom
            slots.append(Var(atom.aval))
            constants.append(atom.val)
            return slots[-1]

        eqns = [eqn.replace(invars=list(map(hoisted, eqn.invars))) for eqn in jaxpr.eqns]
        whole = jaxpr.replace(constvars=[], invars=[*slots, *jaxpr.invars], eqns=eqns)
        return cls(whole, tuple(constants))

    @property
    def result(self) -> jax.core.ShapedArray:
        """The result's shape and dtype."""
        return aval_of(self.jaxpr.outvars[0])

    @cached_property
    def reads(self) -> tuple[bool, ...]:
        """For each leaf of the arguments, whether the function uses it."""
        atoms = [*self.jaxpr.outvars, *(atom for eqn in self.jaxpr.eqns for atom in eqn.invars)]
        used = set(map(id, atoms))
        return tuple(id(slot) in used for slot in self.jaxpr.invars[len(self.constants) :])

    def __call__(self, *arguments: object) -> Array:
        leaves = jax.tree.leaves(arguments)
        return jnp.asarray(jax.core.eval_jaxpr(self.jaxpr, (), *self.constants, *leaves)[0])

    @cached_property
    def _text(self) -> str:
        return " ".join(_words(self.jaxpr))

    @cached_property
    def digest(self) -> str:
        """Equal for functions that compute the same, in any process."""
        return _hash(self._text, *map(_describe, self.constants))

    @cached_property
    def form(self) -> str | None:
        """Equal for functions that differ in float64 constants alone. None if nobody can tell."""
        if _FOREIGN in self._text or is_traced(self.constants):
            return None
        return _hash(self._text, *(_describe(c) for c in self.constants if not _is_number(c)))


def tabulate(functions: Sequence[Frozen]) -> tuple[np.ndarray, Callable[[Array], Frozen]]:
    """For functions of one form: the numbers that differ, a row each, and a row's function."""
    first, columns, places = functions[0], [np.zeros((len(functions), 0))], {}
    for index, constant in enumerate(first.constants):
        if _is_number(constant):
            values = np.array([np.ravel(function.constants[index]) for function in functions])
            if (values.view(np.int64) != values[0].view(np.int64)).any():
                start = sum(column.shape[1] for column in columns)
                places[index] = slice(start, start + values.shape[1])
                columns.append(values)

    def member(row: Array) -> Frozen:
        constants = (
            row[places[index]].reshape(np.shape(constant)) if index in places else constant
            for index, constant in enumerate(first.constants)
        )
        return Frozen(first.jaxpr, tuple(constants))

    return np.hstack(columns), member


def _is_number(constant: ArrayLike) -> bool:
    return np.asarray(constant).dtype == np.float64


def _inner(value: object) -> Iterator[Traced]:
    if isinstance(value, Traced):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _inner(item)


def _detach(traced: Traced) -> None:
    """A trace shares memory with the NumPy arrays that it met. Give it copies."""
    jaxpr, constants = opened(traced)
    if constants:
        constants[:] = [c if is_traced(c) else _copy(c) for c in constants]
    for atom in (*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)):
        if isinstance(atom, Literal):
            atom.val = _copy(atom.val)
    for eqn in jaxpr.eqns:
        for inner in _inner(list(eqn.params.values())):
            _detach(inner)


def _copy(constant: ArrayLike) -> ArrayLike:
    return np.array(constant) if isinstance(constant, np.ndarray) else constant


def _words(traced: Traced) -> Iterator[str]:
    """Everything that decides what a trace computes."""
    jaxpr, constants = opened(traced)
    numbers: dict[int, int] = {}

    def word(atom: Var | Literal) -> str:
        name = _describe(atom.val) if isinstance(atom, Literal) else None
        return f"{name or numbers.setdefault(id(atom), len(numbers))}:{atom.aval.str_short()}"

    yield from map(_describe, constants)
    yield from map(word, (*jaxpr.constvars, *jaxpr.invars))
    for eqn in jaxpr.eqns:
        yield f"({eqn.primitive.name}"
        for key, value in sorted(eqn.params.items()):
            if inner := list(_inner(value)):
                yield f"{key}={[' '.join(_words(part)) for part in inner]}"
            elif not eqn.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                yield f"{key}={_describe(value)}"
        yield from map(word, (*eqn.invars, *eqn.outvars))
    yield from map(word, jaxpr.outvars)


def _describe(value: object) -> str:
    if is_traced(value) or (callable(value) and not isinstance(value, type)):
        return _FOREIGN
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | Array | float):
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    return _ADDRESS.sub(_FOREIGN, repr(value))


def _hash(*words: str) -> str:
    return hashlib.sha256(" ".join(words).encode()).hexdigest()

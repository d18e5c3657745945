"""How wide the results of a branch or a loop are, given its operands: 1, or as wide as the lanes.

Their variables must be declared as scalars or as vectors before the code that sets them is written.
"""

from collections.abc import Sequence
from typing import TypeVar

from jax.extend.core import JaxprEqn, Literal, Var

from ubf_gym.runtime.native.operation import Parameters, Traced, opened
from ubf_gym.runtime.native.scalars import Array, width_of

AXIS = "ubf_gym_lanes"
"""The name under which JAX knows the lanes."""
_CALLS = "jit", "remat2", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"

T = TypeVar("T")


def widths(*arrays: Array) -> list[int]:
    return [width_of(*array.flat) for array in arrays]


def callee(params: Parameters) -> Traced:
    return params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"]


def parts_of_while(params: Parameters, operands: Sequence[T]) -> list[Sequence[T]]:
    """The constants of the condition, those of the body, and what is carried."""
    split = params["cond_nconsts"]
    start = split + params["body_nconsts"]
    return [operands[:split], operands[split:start], operands[start:]]


def parts_of_scan(params: Parameters, operands: Sequence[T]) -> list[Sequence[T]]:
    """The constants, what is carried, and what is scanned."""
    if "num_consts" in params:  # JAX 0.10
        fixed, carried = params["num_consts"], params["num_carry"]
    else:
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    return [operands[:fixed], operands[fixed : fixed + carried], operands[fixed + carried :]]


def _of_function(function: Traced, given: Sequence[int]) -> list[int]:
    jaxpr, _ = opened(function)
    found = {atom: width for atom, width in zip(jaxpr.invars, given, strict=True) if width > 1}

    def read(atoms: Sequence[Var | Literal]) -> list[int]:
        return [1 if isinstance(atom, Literal) else found.get(atom, 1) for atom in atoms]

    for eqn in jaxpr.eqns if found else ():
        if max(operands := read(eqn.invars), default=1) > 1:
            found.update(zip(eqn.outvars, _of_equation(eqn, operands), strict=True))
    return read(jaxpr.outvars)


def _of_equation(eqn: JaxprEqn, given: list[int]) -> list[int]:
    name, widest = eqn.primitive.name, [max(given)] * len(eqn.outvars)
    if name in _CALLS:
        return _of_function(callee(eqn.params), given)
    if name == "cond":
        return of_cond(eqn.params, given)
    if name == "scan":
        return of_scan(eqn.params, given)
    if name == "while":
        carried, diverges = inside_while(eqn.params, given)
        return widest if diverges else carried
    return [1] * len(widest) if name in ("pmax", "psum") and AXIS in eqn.params["axes"] else widest


def of_cond(params: Parameters, given: list[int]) -> list[int]:
    results = [_of_function(branch, given[1:]) for branch in params["branches"]]
    return [max(given[0], *found) for found in zip(*results, strict=True)]


def _settled(
    body: Traced, before: Sequence[int], carried: Sequence[int], after: Sequence[int] = ()
) -> list[int]:
    """The results of a loop's body, once no more of what it carries comes to vary."""
    results = _of_function(body, [*before, *carried, *after])
    if (grown := list(map(max, carried, results))) != carried:
        return _settled(body, before, grown, after)
    return grown + results[len(grown) :]


def inside_while(params: Parameters, given: list[int]) -> tuple[list[int], bool]:
    """The widths among the lanes that are still in the loop, and whether its condition varies."""
    for_condition, for_body, first = parts_of_while(params, given)
    carried = _settled(params["body_jaxpr"], for_body, first)
    return carried, _of_function(params["cond_jaxpr"], [*for_condition, *carried]) != [1]


def of_scan(params: Parameters, given: list[int]) -> list[int]:
    return _settled(params["jaxpr"], *parts_of_scan(params, given))

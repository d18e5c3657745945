"""Which results of a branch or a loop may differ between lanes, given which operands do.

Their variables must be declared as scalars or as vectors before the code that sets them is written.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal

from ubf_gym.runtime.native.scalars import Array, width_of

AXIS = "ubf_gym_lanes"
"""The name under which JAX knows the lanes."""
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr"} | dict.fromkeys(
    ["closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"
)

Flags = list[bool]
Parameters = Mapping[str, Any]


def varies(array: Array) -> bool:
    return width_of(*array.flat) > 1


def _of_function(function: Any, given: Sequence[bool]) -> Flags:
    jaxpr = getattr(function, "jaxpr", function)
    found = {variable for variable, flag in zip(jaxpr.invars, given, strict=True) if flag}

    def read(atoms: Sequence[Any]) -> Flags:
        return [not isinstance(atom, Literal) and atom in found for atom in atoms]

    for eqn in jaxpr.eqns if found else ():
        if any(flags := read(eqn.invars)):
            results = zip(eqn.outvars, _of_equation(eqn, flags), strict=True)
            found.update(variable for variable, flag in results if flag)
    return read(jaxpr.outvars)


def _of_equation(eqn: JaxprEqn, given: Flags) -> Flags:
    name, count = eqn.primitive.name, len(eqn.outvars)
    if name in _CALLS:
        return _of_function(eqn.params[_CALLS[name]], given)
    if name == "cond":
        return of_cond(eqn.params, given)
    if name == "scan":
        return of_scan(eqn.params, given)
    if name == "while":
        carried, diverges = inside_while(eqn.params, given)
        return [True] * count if diverges else carried
    return [not (name in ("pmax", "psum") and AXIS in eqn.params["axes"])] * count


def of_cond(params: Parameters, given: Flags) -> Flags:
    results = [_of_function(branch, given[1:]) for branch in params["branches"]]
    return [given[0] or any(flags) for flags in zip(*results, strict=True)]


def _settled(body: Any, before: Flags, carried: Flags, after: Flags) -> Flags:
    """The results of a loop's body, once no more of what it carries comes to vary."""
    while True:
        results = _of_function(body, [*before, *carried, *after])
        grown = [old or new for old, new in zip(carried, results, strict=False)]
        if grown == carried:
            return carried + results[len(carried) :]
        carried = grown


def inside_while(params: Parameters, given: Flags) -> tuple[Flags, bool]:
    """What varies among the lanes that are still in the loop, and whether its condition does."""
    split = params["cond_nconsts"]
    start = split + params["body_nconsts"]
    carried = _settled(params["body_jaxpr"], given[split:start], given[start:], [])
    return carried, _of_function(params["cond_jaxpr"], given[:split] + carried)[0]


def scan_counts(params: Parameters) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried."""
    if "num_consts" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def of_scan(params: Parameters, given: Flags) -> Flags:
    fixed, carried = scan_counts(params)
    end = fixed + carried
    return _settled(params["jaxpr"], given[:fixed], given[fixed:end], given[end:])

"""Judge real points against a specification, whatever the shapes of state and parameters."""

from collections.abc import Callable
from functools import cached_property

import jax
import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.barriers.blame import violated
from ubf_gym.filters import memory
from ubf_gym.model import Point
from ubf_gym.program import Program, Shared, Table


class Referee(Shared):
    """Runs compiled code only: JAX's eager operations would start XLA, which a fork can hang."""

    def __init__(self, spec: tree.Tree, backend: str) -> None:
        self._spec, self._backend = spec, backend

    def margin(self, z: Point) -> np.ndarray:
        """The exact value at a point, or at each of a batch. It is negative on a violation."""
        values = self._run("margin", lambda z: tree.exact(self._spec, z), z)
        return np.nan_to_num(values, nan=-1e30, posinf=1e30, neginf=-1e30)

    def culprits(self, z: Point) -> str:
        """The names of the constraints that make the specification fail at one point."""
        return violated(self._spec, z, self._backend)

    def uses_time(self, z: Point) -> bool:
        """Whether the specification depends on `t`, at points shaped like these."""
        if (shapes := _shapes(z)) not in self._timed:
            with jax.enable_x64(True):
                trace = jax.make_jaxpr(lambda z: tree.exact(self._spec, z))
                traced = trace(Point(*map(np.zeros, shapes))).jaxpr
            used = [*traced.outvars, *(atom for eqn in traced.eqns for atom in eqn.invars)]
            self._timed[shapes] = any(atom is traced.invars[2] for atom in used)
        return self._timed[shapes]

    @cached_property
    def _timed(self) -> dict[object, bool]:
        return {}

    @cached_property
    def _programs(self) -> dict[object, Program]:
        return {}

    def _run(self, name: str, function: Callable[[Point], Array], z: Point) -> np.ndarray:
        shapes = _shapes(z)
        if (program := self._programs.get((name, shapes))) is None:
            with jax.enable_x64(True):
                result = jax.eval_shape(function, Point(*map(np.zeros, shapes)))
            fields = dict(zip(Point._fields, shapes, strict=True)) | {"result": result.shape}
            program = self._programs[name, shapes] = Program(
                lambda row: {"result": function(memory.point(row))}, fields, self._backend
            )
        table = Table(program, *z.t.shape)
        table.x[...], table.u[...], table.t[...], table.params[...] = z
        table.run()
        return table.result


def _shapes(z: Point) -> tuple[tuple[int, ...], ...]:
    """The shapes of one point's parts, from a point or a batch."""
    return tuple(part.shape[z.t.ndim :] for part in z)

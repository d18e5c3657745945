"""Run a filter's own functions natively and through XLA, and compare."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.certifiers.model import ModelCertifier
from ubf_gym.runtime.forking import xla_is_stranded
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.point import Point
from ubf_gym.wrappers.checker.verdict import Verdict

TOLERANCE = 1e-6
"""Relative to 1 + |value|. It leaves room for users' code that computes in float32."""


def back_end_verdicts(certifier: ModelCertifier, points: Point) -> dict[str, Verdict]:
    """Empty if the filter runs on XLA anyway."""
    problem, sizings = certifier.design.problem, certifier.sizings

    def values(z: Point) -> dict[str, Array]:
        found = {
            "the model": problem.system.function(z),
            "a constraint": tree.values(problem.spec, z),
        }
        if backups := [sizing.sized(sizing.initial) for sizing in sizings]:
            found["a backup's policy"] = jnp.stack([backup.law(z) for backup in backups])
            found["a terminal set"] = jnp.stack(
                [tree.exact(one.terminal_set, z) for one in backups]
            )
        return jax.tree.map(lambda value: value.astype(float), found)

    if certifier.backend == "xla":
        return {}
    if xla_is_stranded():
        return {
            "backend": Verdict("warning", "Not compared: XLA cannot run in this forked process.")
        }
    native, xla = (map_rows(values, backend=name, z=points) for name in ("auto", "xla"))
    for name in native:
        agree = np.isclose(native[name], xla[name], TOLERANCE, TOLERANCE, equal_nan=True)
        if (rows := np.flatnonzero(~agree.reshape(len(agree), -1).all(axis=1))).size:
            text = (
                f"Native code and XLA disagree on {name} at x = {points.x[rows[0]]}, u = "
                f"{points.u[rows[0]]}. Pass backend='xla' to SafetyFilter, and report this."
            )
            return {"backend": Verdict("fault", text)}
    return {"backend": Verdict("ok", f"Native code and XLA agree on {len(points.t)} points.")}

"""Follow each backup from the edge of its terminal set, where it is most likely to fail."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.certifiers.model import ModelCertifier
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.point import Field, Motion, Point
from ubf_gym.wrappers.checker.samples import SAMPLES, Samples
from ubf_gym.wrappers.checker.verdict import Verdict

HORIZONS = 4
"""For how many horizons the backup is followed from the terminal set."""
CREEP = 0.1
"""How far, in the constraints' units, a backup may creep on from a terminal set that only asks
for rest. Rollouts end deep inside such a set, so a little is a warning and not a fault."""


class _Excursion(NamedTuple):
    tested: Field
    edge: Field
    depth: Field
    left: Field
    returned: Field


def backup_verdicts(samples: Samples, random: np.random.Generator) -> dict[str, Verdict]:
    """With several backups, each name carries the backup's number."""
    certifier = samples.certifier
    if not certifier.sizings:
        text = "There is none, so nothing guarantees that a safe step will exist."
        return {"backup": Verdict("warning", text)}
    verdicts: dict[str, Verdict] = {}
    for number, sizing in enumerate(certifier.sizings):
        if sizing.backup.lasts:
            share = np.where(random.random(SAMPLES) < 0.7, 1.0, random.random(SAMPLES))
            columns = {"origin": samples.visited, "far": samples.around, "share": share}
            found = map_rows(
                partial(_from_edge, certifier, number), backend=samples.backend, **columns
            )
            found = found._replace(left=found.left & (not sizing.is_sampled))
            own = _judge(_Excursion(*(c[found.tested] for c in found)), sizing.backup.invariant)
        else:
            text = f"Safety is checked only {sizing.backup.horizon} steps ahead."
            own = {"backup": Verdict("warning", text)}
        suffix = f" {number + 1}" if certifier.sizings[1:] else ""
        verdicts |= {name + suffix: verdict for name, verdict in own.items()}
    return verdicts


def _from_edge(
    certifier: ModelCertifier, number: int, origin: Point, far: Point, share: Array
) -> _Excursion:
    rollout, design = certifier.afresh(origin)[1].rollouts[number], certifier.planned
    backup = rollout.backup

    def follow(motion: Motion) -> Motion:
        return rollout.follow(jnp.asarray(0), origin.moved(motion), None)

    def value(motion: Motion) -> Array:
        return tree.exact(design.problem.spec, origin.moved(motion))

    def inside(motion: Motion) -> Array:
        return tree.exact(backup.terminal_set, origin.moved(motion)) >= 0

    def admitted(motion: Motion) -> Array:
        """Only a terminal set that is declared invariant has to vouch for the specification."""
        return inside(motion) & (backup.invariant | (value(motion) >= design.options.margin))

    rest = jax.lax.fori_loop(0, backup.horizon, lambda _, motion: follow(motion), origin.motion)

    def along(distance: Array) -> Motion:
        return rest._replace(
            x=rest.x + distance * (far.x - rest.x), u=rest.u + distance * (far.u - rest.u)
        )

    def halve(index: Array, distance: Array) -> Array:
        further = distance + 0.5 ** (index + 1.0)
        return jnp.where(admitted(along(further)), further, distance)

    edge = along(share * jax.lax.fori_loop(0, 20, halve, 0.0))

    def watch(_: Array, before: tuple[Motion, Array, Array]) -> tuple[Motion, Array, Array]:
        after = follow(before[0])
        return after, jnp.minimum(before[1], value(after)), before[2] | ~inside(after)

    start = edge, value(edge), jnp.asarray(False)
    end, lowest, left = jax.lax.fori_loop(0, HORIZONS * backup.horizon, watch, start)
    tested = admitted(rest) & admitted(edge)
    return _Excursion(tested, jnp.concatenate([edge.x, edge.u]), -lowest, left, inside(end))


def _judge(found: _Excursion, invariant: bool) -> dict[str, Verdict]:
    def some(failing: np.ndarray) -> str:
        example = found.edge[failing][0].round(4).tolist()
        return f"From {failing.sum()} of {len(failing)} terminal points, such as (x, u) = {example}"

    if not (count := len(found.edge)):
        text = "It never reaches its terminal set safely. It must bring the system to rest."
        return {"backup": Verdict("fault", text)}
    verdicts = {
        "terminal": Verdict("ok", f"The backup is safe from all {count} sampled points of it."),
        "backup": Verdict("ok", "It stays in the terminal set, or returns in time."),
    }
    if (unsafe := ~(found.depth <= 0)).any():
        depth = found.depth.max()
        verdicts["terminal"] = Verdict(
            "warning" if depth <= CREEP and not invariant else "fault",
            f"{some(unsafe)}, the backup breaks the specification, by up to {depth:.2g}. Shrink "
            "the set, or ask it for more clearance than the backup still travels.",
        )
    if (lost := ~found.returned).any():
        text = f"{some(lost)}, it leaves the terminal set for good. Make it stop the system."
        verdicts["backup"] = Verdict("fault", text)
    elif found.left.any():
        verdicts["backup"] = Verdict(
            "warning",
            f"{some(found.left)}, it leaves the terminal set for a while, which can make a step "
            "uncertified. A level set of the backup's Lyapunov function would not be left.",
        )
    return verdicts

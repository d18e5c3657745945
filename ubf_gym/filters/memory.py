"""A filter step on a row of a `Table`, which remembers the barrier from the step before."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.filters.checked import CheckedStep
from ubf_gym.filters.continuous import ContinuousStep
from ubf_gym.filters.result import FilterResult, Status
from ubf_gym.model import Point
from ubf_gym.plant import advance
from ubf_gym.program import Record, Shapes, Table

Step = CheckedStep | ContinuousStep


def fields(n: int, m: int, params_shape: tuple[int, ...]) -> Shapes:
    """The point, and the next point as last predicted, for n states and m inputs."""
    point = {"x": (n,), "u": (m,), "t": (), "params": params_shape}
    return point | {"next_x": (n,), "next_u": (m,), "next_t": (), "next_barrier": (), "known": ()}


def point(row: Record) -> Point:
    return Point(row["x"], row["u"], row["t"], row["params"])


def set_params(table: Table, params: np.ndarray) -> None:
    """Write the parameters. A barrier remembered under other values no longer holds."""
    if table.params.tobytes() != params.tobytes():
        changed = (table.params != params).reshape((*table.known.shape, -1)).any(axis=-1)
        table.params[...], table.known[...] = params, table.known * ~changed


def start(filter: Step, row: Record) -> Record:
    """Remember the barrier at the row's own point. `known` then says whether it is certified."""
    z = point(row)
    value, certified = filter.read(z)
    return {"next_x": z.x, "next_u": z.u, "next_t": z.t, "next_barrier": value, "known": certified}


def step(filter: Step, row: Record, proposed: Array) -> tuple[FilterResult, Record]:
    """Filter a rate. If the system went just where predicted, its barrier needs no new rollout."""
    z = point(row)
    as_predicted = (z.x == row["next_x"]).all() & (z.u == row["next_u"]).all()
    as_predicted &= (z.t == row["next_t"]) & (row["known"] > 0)
    remembered = row["next_barrier"], jnp.asarray(True)
    result = filter(
        z, proposed, jax.lax.cond(as_predicted, lambda: remembered, lambda: filter.read(z))
    )
    after = advance(filter.model, z, filter.actuator.next_input(z.u, result.rate), None)
    # Under a disturbance the result's barrier belongs to the worst case, not to the prediction.
    reusable = isinstance(filter, CheckedStep) and filter.pushes is None
    return result, {
        "next_x": after.x,
        "next_u": after.u,
        "next_t": after.t,
        "next_barrier": result.barrier,
        "known": reusable & (result.status != Status.UNCERTIFIED.code),
    }

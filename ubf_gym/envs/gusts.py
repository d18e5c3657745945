"""Wind that changes from step to step, within a bound on each component."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ubf_gym.barriers import tree
from ubf_gym.envs.tasks import Task
from ubf_gym.systems.point import Field, Point

MEAN_SECONDS = 0.5
"""How long a random gust lasts on average."""
MULTIPLIER, MODULUS = 48_271, 2**31 - 1
"""The MINSTD generator. It is exact in doubles, and unlike JAX's it compiles natively."""


class Gust(NamedTuple):
    direction: Field
    """For each windy component, the share of its bound that blew in the latest step."""
    seed: Field
    """The generator's state, from 1 to below `MODULUS`. A reset draws it."""


def _random(task: Task, z: Point, gust: Gust) -> Gust:
    """A corner of the box, held for a geometrically distributed number of steps."""
    seeds = [jnp.floor(gust.seed)]
    for _ in range(1 + len(task.windy)):
        seeds.append(seeds[-1] * MULTIPLIER % MODULUS)
    shares = jnp.stack(seeds[1:]) / MODULUS
    switches = (shares[0] < task.dt / MEAN_SECONDS) | (z.t == 0)
    corner = jnp.where(shares[1:] < 0.5, -1.0, 1.0)
    return Gust(jnp.where(switches, corner, gust.direction), seeds[-1])


def _hostile(task: Task, z: Point, gust: Gust) -> Gust:
    """The push within the box that most directly approaches the nearest wall or obstacle."""
    space = task.free_space(guarded=False).tree

    def clearance(position: Array) -> Array:
        return tree.exact(space, z._replace(x=z.x.at[: task.dims].set(position)))

    return gust._replace(direction=-jnp.sign(jax.jacfwd(clearance)(z.x[: task.dims])))


GUST_MODES: dict[str, Callable[[Task, Point, Gust], Gust]] = {
    "random": _random,
    "hostile": _hostile,
}
"""Each gives the gust of the step that starts at a point."""

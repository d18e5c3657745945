"""The certifier of a wrapper that has no barrier."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ubf_gym.barriers import tree
from ubf_gym.barriers.blame import violated
from ubf_gym.certifiers.certifier import Certifier, Condition, Lookahead, Trial
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.actuator import Actuator
from ubf_gym.systems.point import Point


class Permissive(Shared, Certifier[tuple[()]]):
    """Passes every rate. With `starts`, an episode may begin only in that set."""

    has_barrier = False

    def __init__(self, actuator: Actuator, example: Point, starts: tree.Tree | None = None) -> None:
        super().__init__(actuator, example, (), "auto")
        self._starts, self.protects = starts, starts is not None

    def start(self, state: tuple[()], z: Point) -> tuple[tuple[()], ArrayLike, ArrayLike]:
        return state, 0.0, self._starts is None or tree.exact(self._starts, z) >= 0

    def culprits(self, z: Point) -> str:
        return "" if self._starts is None else violated(self._starts, z)

    def at(self, state: tuple[()], z: Point, proposed: Array, wanted: Array | None) -> Lookahead:
        def check(rate: Array) -> Trial:
            return Trial(rate, jnp.zeros(()), jnp.asarray(True))

        return Lookahead(z, Condition(check, lambda trial: 0 * trial.rate))

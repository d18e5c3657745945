"""Find the margins that an observation does not tell, by trying to predict them from it."""

import jax
import numpy as np
import optax
from jax import Array

from ubf_gym.backups.networks import Network, forward
from ubf_gym.synthesis.learning.replay import Replay, Scales
from ubf_gym.synthesis.learning.updates import ADAM, descended, network

UPDATES, BATCH, RATE = 1500, 128, 2e-3
RANKED = 0.85
"""A margin is told if a prediction ranks so many pairs of a violating and a safe step rightly."""
FEWEST = 5
"""With fewer violations among the held-out steps, nothing is said of a margin."""


def unseen(replay: Replay, scales: Scales, choices: int, random: np.random.Generator) -> list[int]:
    """It is fitted to most environments' steps, and tested on the others'."""
    copy = np.indices(replay.ending.shape)[1].ravel()
    observed, u, margins = (
        x.reshape(len(copy), -1) for x in (replay.observation, replay.u, replay.margins)
    )
    is_held_out = copy % 4 == 0

    def given(steps: np.ndarray) -> np.ndarray:
        inputs = u[steps] == np.arange(choices) if choices else u[steps]
        return np.concatenate(
            [scales.units.observed(observed[steps]), inputs], -1, dtype=np.float32
        )

    def drawn(among: np.ndarray, *shape: int) -> np.ndarray:
        return random.choice(np.flatnonzero(among), shape)

    violates = replay.violates.ravel() & ~is_held_out
    if not violates.any():
        return []
    parts = drawn(~is_held_out, UPDATES, BATCH * 3 // 4), drawn(violates, UPDATES, BATCH // 4)
    x, y = given(steps := np.hstack(parts)), scales.safety(margins[steps]).astype(np.float32)
    fitted = jax.device_get(_fitted(network(x.shape[-1], y.shape[-1], random), x, y))
    found = []
    for number, margin in enumerate(margins.T):
        bad, good = (margin < 0) & is_held_out, (margin >= scales.margins[number] / 4) & is_held_out
        if bad.sum() >= FEWEST and good.any():
            low, high = (forward(fitted, given(drawn(x, 2000)))[:, number] for x in (bad, good))
            found += [number] * bool((low < high).mean() < RANKED)
    return found


@jax.jit
def _fitted(weights: Network, xs: Array, ys: Array) -> Network:
    State = tuple[Network, optax.OptState]

    def update(state: State, batch: tuple[Array, Array]) -> tuple[State, None]:
        gradient = jax.grad(lambda w: ((forward(w, batch[0]) - batch[1]) ** 2).mean())(state[0])
        return descended(state[0], gradient, state[1], RATE), None

    return jax.lax.scan(update, (weights, ADAM.init(weights)), (xs, ys))[0][0]

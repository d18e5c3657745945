"""Fit critics to their Bellman equations, and an actor to its critic, as TD3 does."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ubf_gym.backups.networks import ActorCritic, Network, forward
from ubf_gym.synthesis.learning.replay import Equations

WIDTH = 128
TRACKING = 0.02
"""The share of the way by which the target critics follow in an update."""
PESSIMISM = 0.25
"""A target lies so far from the critics' mean towards their lowest. With none, an actor's luck with
one critic adds up over the steps, and with all of it their noise does."""
SMOOTHING = 0.1
"""The noise on the actor's input in a target, which favours inputs that need not be exact."""
CENTRING = 1e-3
"""The cost of the actor's output before tanh, where it would get no gradient any more."""
TEMPERATURE = 0.02
"""The same for choices: the worth of their entropy."""

ADAM = optax.scale_by_adam()


class Learner(NamedTuple):
    networks: ActorCritic
    targets: list[Network]
    of_critics: optax.OptState
    of_actor: optax.OptState

    @classmethod
    def new(
        cls, is_safety: bool, observed: int, inputs: int, choices: int, random: np.random.Generator
    ) -> "Learner":
        """With 0 `choices` the inputs are continuous. Safety has two critics, and reward one."""
        ends = (observed, 1 + choices) if choices else (observed + inputs, 1)
        own = [network(*ends, random) for _ in range(1 + is_safety)]
        actor = network(observed, choices or inputs, random)
        return cls(ActorCritic(own, actor), own, ADAM.init(own), ADAM.init(actor))


def network(inputs: int, outputs: int, random: np.random.Generator) -> Network:
    """Its outputs begin near 0."""
    sizes = pairwise((inputs, WIDTH, WIDTH))
    hidden = [(random.normal(0, a**-0.5, (a, b)), random.normal(0, 0.3, b)) for a, b in sizes]
    last = random.normal(0, 0.1 * WIDTH**-0.5, (WIDTH, outputs)), np.zeros(outputs)
    return jax.tree.map(np.float32, [*hidden, last])


def descended(
    weights: optax.Params, gradient: optax.Params, state: optax.OptState, rate: Array | float
) -> tuple[optax.Params, optax.OptState]:
    change, state = ADAM.update(gradient, state)
    return jax.tree.map(lambda w, x: w - rate * x, weights, change), state


def cross_entropy(outputs: Array, targets: Array) -> Array:
    """It is least where tanh(output) is the target's mean.

    So an output is half the log-odds of staying safe, and tells a risk of 1% from one of 0.1%.
    """
    return (jnp.logaddexp(outputs, -outputs) - targets * outputs).mean()


def _regret(actor: Network, critic: Network, x: Array) -> Array:
    raw, networks = forward(actor, x), ActorCritic([critic], actor)
    if not networks.chooses:
        return CENTRING * (raw**2).mean() - networks.value(x, jnp.tanh(raw)).mean()
    worth = networks.of_choices(x)[0] - TEMPERATURE * jax.nn.log_softmax(raw)
    return -(jax.nn.softmax(raw) * worth).sum(axis=-1).mean()


@partial(jax.jit, static_argnames="is_safety")
def trained(
    learner: Learner, batches: Equations, noise: Array, rate: Array, is_safety: bool
) -> Learner:
    """After one update on each batch. `noise` is standard normal, in the shape of the inputs."""

    def update(learner: Learner, data: tuple[Equations, Array]) -> tuple[Learner, None]:
        (batch, noise), (critics, actor) = data, learner.networks
        best = learner.networks.best(batch.after)
        best = best if learner.networks.chooses else jnp.clip(best + SMOOTHING * noise, -1, 1)
        each = ActorCritic(learner.targets, actor).each(batch.after, best)
        each = jnp.tanh(each) if is_safety else each
        value = (1 - PESSIMISM) * each.mean(axis=0) + PESSIMISM * each.min(axis=0)
        targets = jnp.minimum(batch.cap, batch.base + batch.discount * value)

        def misfit(critics: list[Network]) -> Array:
            outputs = ActorCritic(critics, actor).each(batch.x, batch.u)
            return (
                cross_entropy(outputs, targets) if is_safety else ((outputs - targets) ** 2).mean()
            )

        critics, of_critics = descended(
            critics, jax.grad(misfit)(critics), learner.of_critics, rate
        )
        slope = jax.grad(_regret)(actor, critics[0], batch.x[: len(batch.x) // 2])
        actor, of_actor = descended(actor, slope, learner.of_actor, rate / 2)
        following = optax.incremental_update(critics, learner.targets, TRACKING)
        return Learner(ActorCritic(critics, actor), following, of_critics, of_actor), None

    return jax.lax.scan(update, learner, (batches, noise))[0]

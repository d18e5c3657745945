"""A critic and the policy that maximises it, as small networks that run in NumPy and in JAX."""

from typing import NamedTuple

from ubf_gym.runtime.staging import namespace
from ubf_gym.systems.point import Field

Network = list[tuple[Field, Field]]
"""The weights and the bias of each layer."""


def forward(network: Network, x: Field) -> Field:
    """Hidden layers are normalised, which bounds the output far from the data."""
    for weights, bias in network[:-1]:
        x = x @ weights + bias
        xp = namespace(x)
        x = xp.maximum(x, 0) * (1 / xp.sqrt((x * x).mean(axis=-1, keepdims=True) + 1e-5))
    return x @ network[-1][0] + network[-1][1]


class ActorCritic(NamedTuple):
    """On scaled observations `x`. An input `u` is a vector within ±1, or the index of a choice.

    For choices there is no actor, and a critic has one output for each.
    """

    critics: list[Network]
    actor: Network

    def each(self, x: Field, u: Field) -> Field:
        """Q(x, u) by each critic, along a new first axis."""
        xp = namespace(x)
        if self.actor:
            both = xp.concatenate([x, u], axis=-1)
            return xp.stack([forward(critic, both)[..., 0] for critic in self.critics])
        values = self._of_choices(x)
        return xp.where(xp.arange(values.shape[-1]) == u, values, 0).sum(axis=-1)

    def value(self, x: Field, u: Field) -> Field:
        """The lowest of them: critics disagree where they have seen little."""
        return self.each(x, u).min(axis=0)

    def best(self, x: Field) -> Field:
        """The input of the highest value."""
        if self.actor:
            return namespace(x).tanh(forward(self.actor, x))
        return self._of_choices(x).min(axis=0).argmax(axis=-1)[..., None].astype(x.dtype)

    def _of_choices(self, x: Field) -> Field:
        return namespace(x).stack([forward(critic, x) for critic in self.critics])

"""A critic and the policy that maximises it, as small networks that run in NumPy and in JAX."""

from typing import NamedTuple

from ubf_gym.runtime.staging import namespace
from ubf_gym.systems.point import Field

Network = list[tuple[Field, Field]]
"""The weights and the bias of each layer."""

ADVANTAGE = 0.2
"""The scale of what sets choices apart. One step changes little, and noise must change less."""


def forward(network: Network, x: Field) -> Field:
    """Hidden layers are normalised, which bounds the output far from the data."""
    for weights, bias in network[:-1]:
        x = x @ weights + bias
        xp = namespace(x)
        x = xp.maximum(x, 0) * (1 / xp.sqrt((x * x).mean(axis=-1, keepdims=True) + 1e-5))
    return x @ network[-1][0] + network[-1][1]


class ActorCritic(NamedTuple):
    """On scaled observations `x`. An input `u` is a vector within ±1, or the index of a choice.

    For choices, the actor gives a score for each, and a critic a value and each one's advantage.
    """

    critics: list[Network]
    actor: Network

    @property
    def chooses(self) -> bool:
        return len(self.critics[0][-1][1]) > 1

    def each(self, x: Field, u: Field) -> Field:
        """Q(x, u) by each critic, along a new first axis."""
        xp = namespace(x)
        if self.chooses:
            values = self.of_choices(x)
            return xp.where(xp.arange(values.shape[-1]) == u, values, 0).sum(axis=-1)
        both = xp.concatenate([x, u], axis=-1)
        return xp.stack([forward(critic, both)[..., 0] for critic in self.critics])

    def of_choices(self, x: Field) -> Field:
        """The same for all choices, along a new last axis."""
        outputs = namespace(x).stack([forward(critic, x) for critic in self.critics])
        return outputs[..., :1] + ADVANTAGE * outputs[..., 1:]

    def value(self, x: Field, u: Field) -> Field:
        """The lowest of them: critics disagree where they have seen little."""
        return self.each(x, u).min(axis=0)

    def best(self, x: Field) -> Field:
        """The actor's input."""
        raw = forward(self.actor, x)
        return (
            raw.argmax(axis=-1)[..., None].astype(x.dtype)
            if self.chooses
            else namespace(x).tanh(raw)
        )

"""Find the acceptable rate nearest to a proposed one: solve the UBF-QP, then check the result.

Safety does not rest on anything here. Whatever the search returns has been checked, or is
reported as failing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.barriers.barrier import choose, outranks
from ubf_gym.barriers.shapes import length
from ubf_gym.filters import qp

OVERSHOOT = 0.03
"""The first solution is extended by this share, and later ones by more, or curvature would keep
each just short of acceptable."""


class Effort(NamedTuple):
    """How hard to look for the smallest correction."""

    linearisations: int = 6
    bisections: int = 4
    tolerance: float = 0.06
    """The share of a correction that is not worth another trial to save."""
    haste: float = 0.0
    """How much further than needed each later solution aims, in units of the box."""


THOROUGH, QUICK = Effort(), Effort(4, 4, 0.1, 0.05)


class Trial(NamedTuple):
    """A rate, and the outcome of checking it."""

    rate: Array
    surplus: Array
    """By how much the barrier at the next point exceeds what the condition requires."""
    certified: Array
    detail: Any
    harmless: Array | bool = True
    """False if it is known to break the specification in this very step."""

    @property
    def acceptable(self) -> Array:
        return self.certified & (self.surplus >= 0)


class Condition(NamedTuple):
    """What a rate has to meet."""

    check: Callable[..., Trial]
    """Checks a rate. It may stop once the rate has failed, unless the rate `is_planned`."""
    slope: Callable[[Trial], Array]
    """The gradient of a trial's surplus with respect to its rate."""


class Box(NamedTuple):
    """The rates to choose from. Distances are measured in units of `scale`."""

    low: Array
    high: Array
    scale: np.ndarray


_Linearising = tuple[Array, Trial, Trial, Array]
_Bracket = tuple[Array, Trial, Trial]


def intersection(a: Condition, b: Condition) -> Condition:
    """Both at once. A trial's detail is the pair of their trials."""

    def check(rate: Array) -> Trial:
        one, two = a.check(rate), b.check(rate)
        surplus = jnp.minimum(one.surplus, two.surplus)
        return Trial(rate, surplus, one.certified & two.certified, (one, two))

    def slope(trial: Trial) -> Array:
        one, two = trial.detail
        return jax.lax.cond(two.surplus < one.surplus, lambda: b.slope(two), lambda: a.slope(one))

    return Condition(check, slope)


def better(a: Trial, b: Trial) -> Trial:
    """The trial that is certified, or else harmless, or else has more surplus."""
    wins = outranks((a.harmless, a.surplus), (b.harmless, b.surplus))
    return choose(jnp.where(a.certified == b.certified, wins, a.certified), a, b)


def linearise(condition: Condition, box: Box, first: Trial, effort: Effort = THOROUGH) -> Trial:
    """Solve the UBF-QP, again from each result that fails its check. Returns the best trial."""
    low, high = (box.low - first.rate) / box.scale, (box.high - first.rate) / box.scale
    most = effort.linearisations

    def improve(state: _Linearising) -> _Linearising:
        count, last, best, cuts = state
        p = condition.slope(last) * box.scale
        usable = jnp.isfinite(p.sum() + last.surplus) & (p @ p > 0)
        p, need = p / length(p), -last.surplus / length(p)
        need += effort.haste * count + 1e-9
        cut = jnp.append(p, -need - p @ ((last.rate - first.rate) / box.scale))
        cuts = cuts.at[count].set(jnp.where(usable, cut, 0.0))
        blended = jax.lax.cond(
            count > 0, lambda: qp.blend(cuts, count + 1, low, high), lambda: cuts[0]
        )
        v = qp.solve_in_box(blended[:-1], blended[-1], low, high) * (
            1 + OVERSHOOT * (1 + 2 * count)
        )
        trial = condition.check(jnp.clip(first.rate + box.scale * v, box.low, box.high))
        stuck = ~usable | (trial.rate == last.rate).all()
        return jnp.where(stuck, most, count + 1), trial, better(trial, best), cuts

    no_cuts = jnp.zeros((most, len(first.rate) + 1))
    return jax.lax.while_loop(
        lambda state: (state[0] < most) & ~state[2].acceptable,
        improve,
        (jnp.asarray(0), first, first, no_cuts),
    )[2]


def approach(
    condition: Condition,
    box: Box,
    origin: Array,
    bad: Trial,
    good: Trial,
    blind: Array,
    effort: Effort,
) -> Trial:
    """Move from an acceptable trial towards a failing one, as far as stays acceptable.

    It interpolates the surplus, or bisects if `blind`, until the distance from `origin` can no
    longer shrink by much.
    """

    def distance(a: Array, b: Array) -> Array:
        return length((a - b) / box.scale)

    def share(bad: Trial, good: Trial) -> Array:
        guess = good.surplus / (good.surplus - bad.surplus) - OVERSHOOT / 2
        return jnp.where(blind | jnp.isnan(guess), 0.5, jnp.clip(guess, 0.0, 0.8))

    def worthwhile(state: _Bracket) -> Array:
        count, bad, good = state
        gain = share(bad, good) * distance(good.rate, bad.rate)
        return (
            (count < effort.bisections)
            & good.acceptable
            & (gain > effort.tolerance * distance(good.rate, origin))
        )

    def narrow(state: _Bracket) -> _Bracket:
        count, bad, good = state
        trial = condition.check(good.rate + share(bad, good) * (bad.rate - good.rate))
        return count + 1, *choose(trial.acceptable, (bad, trial), (trial, good))

    return jax.lax.while_loop(worthwhile, narrow, (jnp.asarray(0), bad, good))[2]

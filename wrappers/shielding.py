"""`shield`: keep any simulator safe, given only the constraint.

`safe` is plain Python on the unwrapped environment or its twin. It gets the step's `info` too if it
has an argument of that name. It returns one number or several, all at least 0 where it is safe, and
must read the state from its argument. A distance to the edge is best. `-info["cost"]`, ±1 and
clipped margins work too, at more twin steps and under `"horizon"`. What holds is `safe` on the real
environment after each step. In MuJoCo, `xpos` and the like lag behind `qpos` after a step, and
`safe` sees them so.

The spaces and the reward stay the environment's own, and a safe action passes bit for bit. Actions
may be a Box, Discrete, MultiDiscrete or MultiBinary, or a Dict or Tuple of those. An unsafe one is
corrected through the UBF-QP to a nearby safe one, and inputs that have nothing to do with the
danger stay as they are. A lone Discrete one is replaced by the safe one with the highest barrier,
which here is the lowest margin along the plan, and `action_masks()` serves sb3-contrib's
`MaskablePPO` there. Offers, corrections and backups keep to the environment's own `action_masks()`
or `info["action_mask"]`.

Ctrl-C in a step is raised before the real step or after it, and the shield can go on. It waits for
at most half a second.

For many copies, pass `partial(shield, safe=safe)` as SB3's `wrapper_class` or among the `wrappers`
of `gym.make_vec`. One search serves them all, in subprocesses too. `shield` also takes a finished
vector environment of either library, and wraps each copy where it lives, with all that was set on
it. A native batch has no copies: it is closed, and made anew from separate ones with its changed
numbers.

A system may have 1,000 inputs, 4,000 numbers in its state and 4,000 margins. A larger one is
refused at once.

## Your own backups

An action passes if any backup of a list certifies it, and they are tried in the order given. With
`horizon=` nothing is searched for them. Without it, their terminal sets or horizons are derived,
and if one gets no terminal set, none keeps it. Found backups may be in the list too. Under
`advance=` there is no observation, so a function gets the twin's simulator, as `safe` does.
`load_backup(path, policy)` needs the same policies in the same order.

## With `model=`

**`info["cost"]` is an estimate.** It is 1 if `safe` fails on any scenario that has been put into
the observed state, or if the plant reports a cost of its own. So a noisy sensor can hide a small
violation, or show one that is none. A `safe` that reads `info` gets the plant's entries, and the
scenario's for the rest.

**A step's work is bounded** by `max_twin_steps=`, 5,000 simulator steps in all by default, and one
`sync` for each of at most six scenarios. Set it to what fits your period: the calibration runs
under the same bound. A start that lacks the room is refused, and the plant is reset again, up to
100 times.

`simulator(rng)` may return the same object each time. Its spaces must be the plant's. Under
`foresight=False`, `info["cost"]` is exact.
"""

import math
from functools import partial
from typing import Any, cast

import gymnasium as gym

from ubf_gym import validation
from ubf_gym.backups.found import FoundBackup
from ubf_gym.certifiers.certifier import Certifier
from ubf_gym.certifiers.learned import LearnedCertifier
from ubf_gym.certifiers.planner import MOST_STEPS, RESERVE, Planner
from ubf_gym.certifiers.scenarios.certifier import ScenarioCertifier
from ubf_gym.certifiers.twin import TwinCertifier
from ubf_gym.filters.filter import Filter
from ubf_gym.runtime import interrupts
from ubf_gym.synthesis import calibration, simulators
from ubf_gym.synthesis.calibration import Uncertainty
from ubf_gym.synthesis.request import SECONDS, Request
from ubf_gym.synthesis.simulators import Backups
from ubf_gym.systems.actions import Action
from ubf_gym.systems.scenarios.family import Draws, Model, Sync
from ubf_gym.systems.twins import Advance, Hooks, Safe
from ubf_gym.systems.twins.layers import time_limit
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import build, twinless
from ubf_gym.wrappers.episodes import episodes_of
from ubf_gym.wrappers.inner.drawn import DrawnPlant
from ubf_gym.wrappers.inner.observed import ObservedPlant
from ubf_gym.wrappers.inner.plant import CopiedPlant, Plant
from ubf_gym.wrappers.inner.protocol import Transition
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.loop import ControlLoop
from ubf_gym.wrappers.single import RateWrapper, arguments
from ubf_gym.wrappers.supervisor import Interface, Supervisor
from ubf_gym.wrappers.vector_shielding import EACH_COPY, is_vector, shield_copies

Kind = TwinCertifier | ScenarioCertifier | LearnedCertifier


def shield(
    env: Any,
    safe: Safe,
    *,
    model: Model | None = None,
    sync: Sync | None = None,
    foresight: bool = True,
    twin: bool = True,
    backup: Backups = None,
    horizon: int | None = None,
    snapshot: Hooks | None = None,
    advance: Advance | None = None,
    guarantee: str | None = None,
    seed: int = 0,
    seconds: float = SECONDS,
    progress: bool | None = None,
    steps: int | None = None,
    max_twin_steps: int = MOST_STEPS,
    action: str = "input",
    rate_limit: Numbers | None = None,
    dt: float | None = None,
    initial_input: Numbers | None = None,
    penalty: float = 0.0,
    status_codes: bool = False,
) -> Any:
    """Let an action through only if a private copy of the environment shows a safe way on from it.

    It makes and tests that twin, finds backups, and corrects unsafe actions as little as it can.
    The result has the `info` of `UBFSafetyFilter`, a `guarantee` with its `evidence`,
    and `action_masks()`.

    Args:
        env: An environment, or a vector of them. Its actions may be a Box, Discrete,
            MultiDiscrete or MultiBinary, or a Dict or Tuple of those.
        safe: `safe(sim)` in plain Python, on the unwrapped environment or its twin. It gets the
            step's `info` too if it names it. It returns one number or several, all ≥ 0 where safe.
        model: `model(rng)` draws a simulator that `env` may be, with parameters from the NumPy
            generator. `env` is then only reset and stepped, and the guarantee is "statistical".
        sync: With `model`: `sync(sim, observation)` puts the unwrapped simulator into the state
            that an observation of `env` shows.
        foresight: Without `model`: whether the twin shares the environment's random numbers, and
            so foresees its noise. With False it draws its own, and the guarantee is "statistical".
        twin: With False nothing is copied, and a learned backup's critic alone judges each action.
            That is quick and makes violations rare, and the guarantee is "learned".
        backup: What `find_backup`, `learn_backup` or `load_backup` returned, or a policy whose
            terminal set is to be derived: a function of the observation, or an SB3 model. A list
            gives their union. With `advance`, a function gets the twin's simulator. By default it
            is searched.
        horizon: The least look-ahead, in steps, in place of a terminal set. Nothing is then
            searched for your own backups.
        snapshot: `(save, restore)` for a simulator that cannot be copied: `save(sim)` returns its
            state, and `restore(sim, state)` puts that back.
        advance: `advance(sim, action) -> (terminated, info)`, a quicker stand-in for the twin's
            `step`. It moves the simulator alike, and its `info` needs only what `safe` reads.
        guarantee, seed, seconds, progress, steps: For the search, as in `find_backup`. A
            calibration takes 50 times the `steps`, and may take 6 times the `seconds`.
        max_twin_steps: The most steps that the twins take, all told, for one step of `env`.
        action: "input" keeps the environment's own spaces. "rate" is as for `UBFSafetyFilter`.
        rate_limit: The largest rate of each input, per second. By default there is none.
        dt: The seconds per step, for `rate_limit`. By default `env.unwrapped.dt`, or else 1.
        initial_input: The input at reset, for `rate_limit`. By default zero.
        penalty: The reward loses `penalty · correction²` in each step.
        status_codes: Give `info["filter_status"]` as the integer `Status.code`.
    """
    settings = arguments(locals())
    if not is_vector(env):
        return Shield(env, **settings)
    if action != "input":
        raise ValueError(f"action={action!r} changes the spaces of a vector. {EACH_COPY}")
    return shield_copies(env, partial(Shield, **settings))


class Shield(RateWrapper):
    """What `shield` returns for one environment."""

    def __init__(self, env: gym.Env, safe: Safe, **settings: Any) -> None:
        super().__init__(env, _build, {"safe": safe, **settings})

    @property
    def backup(self) -> FoundBackup:
        """The backups in use. Print it to see them, or `save` it to skip the next search."""
        return self._certifier.found

    @property
    def twin_steps(self) -> int:
        """How many steps the twin has taken to filter actions."""
        return self._certifier.steps

    @property
    def foresight(self) -> bool:
        """Whether the twin was seen to draw the very noise to come, as no real filter can."""
        return isinstance(self._certifier, TwinCertifier) and self._certifier.twin.is_random

    @property
    def has_model(self) -> bool:
        """For the library: whether its plant is not to be moved in a test."""
        if not isinstance(certifier := self._certifier, ScenarioCertifier):
            return False
        return isinstance(certifier.ensemble.family, Draws)

    def on_draws(self) -> RateWrapper:
        """For the library: the same shield round fresh draws of its model, one for each seed."""
        certifier, supervisor = self._certifier, self.supervisor
        assert isinstance(certifier, ScenarioCertifier)
        family = cast(Draws, certifier.ensemble.family)
        env: gym.Env = DrawnPlant(family)
        if (limit := min(time_limit(self.env), time_limit(family.lead.env))) < math.inf:
            env = gym.wrappers.TimeLimit(env, int(limit))
        fresh = ScenarioCertifier(family, certifier.found, certifier.most)
        made = _supervisor(fresh, ObservedPlant(Stack(env), fresh), supervisor.interface)
        return RateWrapper(env, lambda _: made, {})

    def __str__(self) -> str:
        return super().__str__() + ", which foresees the noise" * self.foresight

    @property
    def _certifier(self) -> Kind:
        assert isinstance(self.supervisor.certifier, Kind)
        return self.supervisor.certifier

    def _apply(self, u: Action) -> Transition:
        with interrupts.Deferred():
            return super()._apply(u)


def _build(
    env: gym.Env,
    safe: Safe,
    backup: Backups,
    action: str,
    rate_limit: Numbers | None,
    penalty: float,
    status_codes: bool,
    max_twin_steps: int = MOST_STEPS,
    model: Model | None = None,
    sync: Sync | None = None,
    foresight: bool = True,
    twin: bool = True,
    **rest: Any,
) -> Supervisor:
    stack = Stack(env)
    shown = build.interface(stack, action, rest["initial_input"], penalty, 0.0, status_codes)
    if not validation.flag("twin", twin):
        given = rest | {"model": model, "sync": sync}
        return twinless.supervisor(stack, safe, backup, rate_limit, shown, given)
    if unknown := Uncertainty.of(model, sync, foresight):
        if rest["guarantee"] not in (None, "statistical"):
            raise ValueError(
                f"guarantee={rest['guarantee']!r} needs an exact twin. With model= or "
                "foresight=False it is 'statistical': leave out guarantee=."
            )
        rest["guarantee"] = None
    of_twin = {name: rest.pop(name) for name in ("snapshot", "advance", "dt", "initial_input")}
    request = Request.of(**rest)
    if rate_limit is None and shown.observer is not None:
        raise ValueError(
            "action='rate' needs rate_limit=, the rate that an action of 1 stands for."
        )
    most = validation.count("max_twin_steps", max_twin_steps, 4 * RESERVE)
    certifier: TwinCertifier | ScenarioCertifier
    if unknown:
        family, found = calibration.prepared(
            env, safe, backup, request, rate_limit, unknown, most, **of_twin
        )
        certifier = ScenarioCertifier(family, found, most)
        plant: Plant = ObservedPlant(stack, certifier)
    else:
        simulator, found = simulators.prepared(env, safe, backup, request, rate_limit, **of_twin)
        simulators.require_work(found, most)
        planner = Planner(simulator, found.backups, most, insists=request.guarantee == "forever")
        certifier = TwinCertifier(planner, found)
        plant = CopiedPlant(stack, certifier.twin)
    return _supervisor(certifier, plant, shown)


def _supervisor(certifier: Certifier, plant: Plant, shown: Interface) -> Supervisor:
    loop = ControlLoop(Filter(certifier), takes_input=shown.observer is None)
    return Supervisor(episodes_of(loop), plant, shown)

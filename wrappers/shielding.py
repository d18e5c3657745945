"""`shield`: keep any simulator safe, given only the constraint."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium as gym

from ubf_gym import validation
from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.policies import OwnPolicy
from ubf_gym.certifiers.planner import MOST_STEPS, RESERVE, Planner
from ubf_gym.certifiers.twin import TwinCertifier
from ubf_gym.filters.filter import Filter
from ubf_gym.runtime import interrupts
from ubf_gym.synthesis import simulators
from ubf_gym.synthesis.request import SECONDS, Request
from ubf_gym.systems.actions import Action
from ubf_gym.systems.twins import Advance, Hooks, Safe
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import build
from ubf_gym.wrappers.episodes import episodes_of
from ubf_gym.wrappers.inner.plant import CopiedPlant
from ubf_gym.wrappers.inner.protocol import Transition
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.loop import ControlLoop
from ubf_gym.wrappers.single import RateWrapper, arguments
from ubf_gym.wrappers.supervisor import Supervisor
from ubf_gym.wrappers.vector_shielding import EACH_COPY, is_vector, shield_copies


def shield(
    env: Any,
    safe: Safe,
    *,
    backup: OwnPolicy | FoundBackup | Sequence[OwnPolicy | FoundBackup] | None = None,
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
        backup: What `find_backup` or `load_backup` returned, or a policy whose terminal set is to
            be derived: a function of the observation, or an SB3 model. A list gives their union.
            With `advance`, a function gets the twin's simulator. By default it is searched.
        horizon: The least look-ahead, in steps, in place of a terminal set. Nothing is then
            searched for your own backups.
        snapshot: `(save, restore)` for a simulator that cannot be copied: `save(sim)` returns its
            state, and `restore(sim, state)` puts that back.
        advance: `advance(sim, action) -> (terminated, info)`, a quicker stand-in for the twin's
            `step`. It moves the simulator alike, and its `info` needs only what `safe` reads.
        guarantee, seed, seconds, progress, steps: For the search, as in `find_backup`.
        max_twin_steps: The most steps that the twin takes for one decision.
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
    def _certifier(self) -> TwinCertifier:
        assert isinstance(self.supervisor.certifier, TwinCertifier)
        return self.supervisor.certifier

    def _apply(self, u: Action) -> Transition:
        with interrupts.Deferred():
            return super()._apply(u)


def _build(
    env: gym.Env,
    safe: Safe,
    backup: OwnPolicy | FoundBackup | Sequence[OwnPolicy | FoundBackup] | None,
    action: str,
    rate_limit: Numbers | None,
    penalty: float,
    status_codes: bool,
    max_twin_steps: int = MOST_STEPS,
    **rest: Any,
) -> Supervisor:
    takes_input = validation.one_of("action", action, ["input", "rate"]) == "input"
    of_twin = {name: rest.pop(name) for name in ("snapshot", "advance", "dt", "initial_input")}
    stack, request = Stack(env), Request.of(**rest)
    shown = build.interface(stack, action, of_twin["initial_input"], penalty, 0.0, status_codes)
    if rate_limit is None and not takes_input:
        raise ValueError(
            "action='rate' needs rate_limit=, the rate that an action of 1 stands for."
        )
    most = validation.count("max_twin_steps", max_twin_steps, 4 * RESERVE)
    simulator, found = simulators.prepared(env, safe, backup, request, rate_limit, **of_twin)
    if (longest := max(backup.horizon for backup in found.backups)) > most / 4:
        raise ValueError(
            f"max_twin_steps={most} leaves no room for a backup whose horizon is {longest} steps. "
            f"Give at least {4 * longest}."
        )
    planner = Planner(simulator, found.backups, most, insists=request.guarantee == "forever")
    certifier = TwinCertifier(planner, found)
    episodes = episodes_of(ControlLoop(Filter(certifier), takes_input))
    return Supervisor(episodes, CopiedPlant(stack, certifier.twin), shown)

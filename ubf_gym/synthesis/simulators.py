"""The backups for a twin: searched, derived for a user's policies, or taken from elsewhere."""

import math
import numbers
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, groupby
from typing import Any, cast

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.backups.found import FoundBackup, Origin
from ubf_gym.backups.policies import Given, OwnPolicy, Policy, Unobserved, listed, named
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.runtime.deadline import Deadline
from ubf_gym.synthesis.memory import remembered
from ubf_gym.synthesis.request import Request, search
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.simulator import Dynamics, Simulator
from ubf_gym.systems.twins import Advance, Hooks, Safe, Twin, make_twin, sight
from ubf_gym.systems.twins.errors import brief
from ubf_gym.validation import Numbers

Backups = OwnPolicy | FoundBackup | Sequence[OwnPolicy | FoundBackup] | None


def prepared(
    env: gym.Env,
    safe: Safe,
    backup: Backups,
    request: Request,
    rate_limit: Numbers | None,
    **details: Any,
) -> tuple[Simulator, FoundBackup]:
    """A tested twin and its backups. The arguments are those of `shield`."""
    advances, (earlier, own) = details.get("advance") is not None, sorted_out(backup)
    is_observed = checked(env, earlier, own, advances, rate_limit)
    with request.deadline as deadline:
        details |= {"deadline": deadline, "backup": next(iter(earlier), None)}
        simulator = sandbox(env, safe, rate_limit, is_observed and not advances, **details)
        identity = cast(Twin, simulator.dynamics).traits.identity
        found = Source(simulator, request, identity).of(backup)
        return simulator, replace(found, calibration=None) if found.calibration else found


def sorted_out(backup: Backups) -> tuple[list[FoundBackup], list[Given]]:
    """The backups that were found before, and the user's own policies."""
    items: list[OwnPolicy | FoundBackup] = listed(backup)
    earlier = [item for item in items if isinstance(item, FoundBackup)]
    return earlier, named([item for item in items if not isinstance(item, FoundBackup)])


def checked(
    env: gym.Env,
    earlier: list[FoundBackup],
    own: list[Given],
    advances: bool,
    rate_limit: Numbers | None,
) -> bool:
    """Whether any policy is the user's or was learned, once it is clear that each can act."""
    everyone = [*own, *(given for found in earlier for given in found.given)]
    for given in everyone:
        _check_model(given.policy, advances)
    learned = [found for found in earlier if found.learned]
    for found in learned:
        require_fit(found, env, advances, rate_limit)
    return bool(everyone or learned)


def require_fit(
    found: FoundBackup, env: gym.Env, advances: bool, rate_limit: Numbers | None
) -> None:
    """That a learned backup meets what it has practised with, as far as spaces can tell."""
    if advances:
        raise ValueError("advance= gives no observation for a learned backup: leave it out.")
    if rate_limit is not None:
        raise ValueError(
            "A learned backup knows no rate_limit=. Put ubf_gym.wrappers.InputRate round both the "
            "practice environments and this one, so that it learns with the limit."
        )
    sight.require_steady(env)
    actions, size = Actions(env.action_space), len(sight.flat(env.observation_space, None))
    for learned in found.learned:
        then = len(learned.units.center), found.origin.low, found.origin.high
        is_same_kind = actions.is_discrete if learned.networks.chooses else actions.is_continuous
        if then != (size, actions.low.tolist(), actions.high.tolist()) or not is_same_kind:
            raise ValueError(
                f"This backup was learned on {then[0]} observations, and actions from {then[1]} to "
                f"{then[2]}, but the environment has {size}, and {brief(actions.space)}. Give it "
                "the wrappers that the practice environments had, or learn again."
            )


def require_work(found: FoundBackup, most: int) -> None:
    """That `max_twin_steps` is enough for a few rollouts."""
    if (longest := max(backup.horizon for backup in found.backups)) > most / 4:
        raise ValueError(
            f"max_twin_steps={most} leaves no room for a backup whose horizon is {longest} steps. "
            f"Give at least {4 * longest}."
        )


def _union(parts: list[FoundBackup], request: Request) -> FoundBackup:
    """It keeps the terminal sets only if every backup has one, and no horizon is asked for."""
    backups, least = [backup for part in parts for backup in part.backups], request.horizon or 0
    if (open_ended := next((x for x in backups if not x.basin), None)) or least:
        if request.guarantee == "forever":
            raise ValueError(
                f"guarantee='forever' needs a terminal set, which one backup lacks: {open_ended}. "
                "Leave out that backup, or guarantee=."
            )
        backups = [
            x.without_basin(least) if x.basin else x.but(horizon=max(x.horizon, least))
            for x in backups
        ]
    if len(parts) == 1 and not least:
        return parts[0]
    return replace(parts[0], backups=backups, doubt=max((part.doubt for part in parts), key=bool))


def sandbox(
    env: gym.Env,
    safe: Safe,
    rate_limit: Numbers | None,
    observed: bool,
    snapshot: Hooks | None = None,
    dt: float | None = None,
    initial_input: Numbers | None = None,
    advance: Advance | None = None,
    deadline: Deadline | None = None,
    backup: FoundBackup | None = None,
) -> Simulator:
    """A tested twin behind its actuator, for a `backup` if there is one. See `shield`."""
    behind = actuated(env, rate_limit, dt, initial_input, advance is not None)
    size = own_size(backup, rate_limit)
    return behind(
        make_twin(
            env,
            safe,
            snapshot,
            observed=observed,
            advance=advance,
            deadline=deadline,
            state_size=size,
        )
    )


def own_size(backup: FoundBackup | None, rate_limit: Numbers | None) -> int | None:
    """The length of the twin's vector that a backup was found on."""
    origin = backup.origin if backup and backup.origin.source != "practice" else None
    return origin.state_size - len(origin.low) * (rate_limit is not None) if origin else None


def actuated(
    env: gym.Env,
    rate_limit: Numbers | None,
    dt: float | None,
    initial_input: Numbers | None,
    advances: bool,
) -> Callable[[Dynamics], Simulator]:
    """What puts a twin behind the environment's actuator."""
    inputs = Actions(env.action_space)
    if dt is None:
        own = None if rate_limit is None else getattr(env.unwrapped, "dt", None)
        dt = float(own) if isinstance(own, numbers.Real) and 0 < float(own) < math.inf else 1.0
    limit = validation.rate_limit(rate_limit, len(inputs.low))
    actuator, initial = inputs.actuator(dt, limit), inputs.initial(initial_input)
    kind = Unobserved if advances else Simulator
    return partial(kind, actions=inputs, actuator=actuator, initial=initial)


class Source:
    """Backups for one simulator, known by its `identity`. No search or audit is run twice.

    Unless it `is_exact`, a calibration is to come, which tests any backup of the right size.
    """

    def __init__(
        self, simulator: Simulator, request: Request, identity: str, is_exact: bool = True
    ) -> None:
        self._simulator, self._request, self._origin = simulator, request, _origin(simulator)
        self._identity, self._is_exact = identity, is_exact

    def of(self, backup: Backups) -> FoundBackup:
        """The union of what a user gave, or else the result of a search."""
        (earlier, own), parts = sorted_out(backup), []
        # Policies that follow one another are searched together, since each may need the others.
        for is_found, group in groupby(listed(backup), lambda x: isinstance(x, FoundBackup)):
            if is_found:
                parts += [self.fitted(earlier.pop(0)) for _ in group]
            else:
                parts.append(self.derived([own.pop(0) for _ in group]))
        return _union(parts or [self.searched()], self._request)

    def derived(self, own: list[Given]) -> FoundBackup:
        """For a user's policies. One that cannot act fails here, before any step."""
        with self._simulator.dynamics.experimenting():
            self._simulator.draw(0)
            # It may have learned since its last search.
            conduct = [(id(one.policy), one.name, one(self._simulator).tolist()) for one in own]
        if horizon := self._request.horizon:
            return FoundBackup([SimulatedBackup(one, horizon) for one in own], self._origin)
        return self.searched(own, known_by=repr(conduct))

    def fitted(self, found: FoundBackup) -> FoundBackup:
        """A backup from elsewhere, with its terminal sets audited unless they were on this twin."""
        then, now = found.origin, self._origin
        if then.source == "practice":  # its rollouts rest on nothing but this twin
            then = now._replace(constraints=then.constraints)
            found = replace(found, origin=then)
        if then.source != now.source:
            raise TypeError("This backup was found on a model: pass it to SafetyFilter.")
        if then[:-1] != now[:-1] or (
            self._is_exact and not np.allclose(then.signature, now.signature, 1e-4, 1e-6)
        ):
            raise ValueError(
                "This backup was found for another environment, constraint or rate limit, so its "
                "terminal set says nothing here. Leave out backup= to search again."
            )
        relies_on_basins = found.guarantee == "forever" and not self._request.horizon
        if found.identity == self._identity or not (relies_on_basins and self._is_exact):
            return found
        return self.searched([x.policy for x in found.backups], found.backups, known_by=found)

    def searched(
        self,
        given: Sequence[Policy] = (),
        earlier: Sequence[SimulatedBackup] = (),
        known_by: Hashable = None,
    ) -> FoundBackup:
        """As `search`. What is `given` is `known_by` the same value the next time."""
        simulator, origin, request = self._simulator, self._origin, self._request
        key = repr((origin, self._identity, simulator.stride.tolist(), request.key))

        def run() -> FoundBackup:
            found = search(simulator, origin, request, given, earlier)
            return replace(found, identity=self._identity)

        return remembered(key, known_by, run, None if given else origin)


def _origin(simulator: Simulator) -> Origin:
    """The signature is where three seeded episodes are after a few fixed inputs."""
    signature, random = [], np.random.default_rng(0)
    low, high = np.maximum(simulator.low, -1e3), np.minimum(simulator.high, 1e3)
    inputs = (low + (high - low) * random.uniform(0.3, 0.7, len(low)) for _ in count())
    with simulator.dynamics.experimenting():
        for seed in range(3):
            simulator.draw(seed)
            steps = enumerate(simulator.rollout(lambda _: next(inputs)), 1)
            margins = next(margins for step, (margins, ended) in steps if ended or step == 4)
            row = [*margins, *simulator.vector()]
            signature += np.nan_to_num(row, posinf=1e300, neginf=-1e300).tolist()
    sizes = len(row) - len(margins), len(margins)
    return Origin("simulator", *sizes, low.tolist(), high.tolist(), simulator.dt, signature)


def _check_model(policy: OwnPolicy, advances: bool) -> None:
    """That an SB3 model will be shown what it was trained on."""
    if advances and hasattr(policy, "predict"):
        raise ValueError(
            "advance= gives no observation for your model to act on: leave one out, or give a "
            "function of the simulator as the backup."
        )
    if getattr(policy, "get_vec_normalize_env", lambda: True)() is not None:
        return
    # An on-policy model keeps raw observations only if it was shown others.
    seen, raw = (getattr(policy, name) for name in ("_last_obs", "_last_original_obs"))
    is_on_policy = isinstance(raw, np.ndarray) and not hasattr(policy, "replay_buffer")
    if is_on_policy and not np.allclose(seen, raw):
        warnings.warn(
            "This backup was trained under VecNormalize, and has none now, so it would be shown "
            "raw observations. Load it with env=VecNormalize.load(path, venv), or pass a function "
            "that normalises the observation and calls predict.",
            validation.SafetyWarning,
            stacklevel=7,
        )

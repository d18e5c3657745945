"""Search on a twin. All copies of an environment share one search, across processes too."""

import hashlib
import math
import multiprocessing
import numbers
import time
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count, groupby
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.backups.found import FoundBackup, Origin, load_backup
from ubf_gym.backups.policies import Given, OwnPolicy, Policy, Unobserved, listed, named
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.runtime.deadline import Deadline
from ubf_gym.runtime.native.cache import private_directory
from ubf_gym.synthesis.request import Request, search
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.simulator import Simulator
from ubf_gym.systems.twins import Advance, Hooks, Safe, Twin, make_twin
from ubf_gym.validation import Numbers

KEPT_SECONDS = 86_400
"""For so long a search stays on disk, for the processes that a program starts later."""
MOST_SHARED = 200_000
"""Gains with more entries take longer to write than to find."""
_found: dict[tuple[str, Hashable], FoundBackup] = {}


def prepared(
    env: gym.Env,
    safe: Safe,
    backup: OwnPolicy | FoundBackup | Sequence[OwnPolicy | FoundBackup] | None,
    request: Request,
    rate_limit: Numbers | None,
    **details: Any,
) -> tuple[Simulator, FoundBackup]:
    """A tested twin and its backups. The arguments are those of `shield`."""
    items: list[OwnPolicy | FoundBackup] = listed(backup)
    advances = details.get("advance") is not None
    earlier = [item for item in items if isinstance(item, FoundBackup)]
    own = named([item for item in items if not isinstance(item, FoundBackup)])
    everyone = [*own, *(given for found in earlier for given in found.given)]
    for given in everyone:
        _check_model(given.policy, advances)
    with request.deadline as deadline:
        details |= {"deadline": deadline, "backup": next(iter(earlier), None)}
        simulator = sandbox(env, safe, rate_limit, bool(everyone) and not advances, **details)
        source, parts = _Source(simulator, request), []
        # Policies that follow one another are searched together, since each may need the others.
        for is_found, group in groupby(items, lambda item: isinstance(item, FoundBackup)):
            if is_found:
                parts += [source.fitted(earlier.pop(0)) for _ in group]
            else:
                parts.append(source.derived([own.pop(0) for _ in group]))
        return simulator, _union(parts or [source.searched()], request)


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
    inputs = Actions(env.action_space)
    if dt is None:
        own = None if rate_limit is None else getattr(env.unwrapped, "dt", None)
        dt = float(own) if isinstance(own, numbers.Real) and 0 < float(own) < math.inf else 1.0
    actuator = inputs.actuator(dt, validation.rate_limit(rate_limit, len(inputs.low)))
    initial = inputs.initial(initial_input)
    size = backup.origin.state_size - len(initial) * (rate_limit is not None) if backup else None
    twin = make_twin(
        env, safe, snapshot, observed=observed, advance=advance, deadline=deadline, state_size=size
    )
    return (Simulator if advance is None else Unobserved)(twin, inputs, actuator, initial)


class _Source:
    """Backups for one twin. No search or audit is run twice."""

    def __init__(self, simulator: Simulator, request: Request) -> None:
        assert isinstance(simulator.dynamics, Twin)
        self._simulator, self._request, self._origin = simulator, request, _origin(simulator)
        self._identity = simulator.dynamics.traits.identity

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
        if then.source != now.source:
            raise TypeError("This backup was found on a model: pass it to SafetyFilter.")
        if not (then[:-1] == now[:-1] and np.allclose(then.signature, now.signature, 1e-4, 1e-6)):
            raise ValueError(
                "This backup was found for another environment, constraint or rate limit, so its "
                "terminal set says nothing here. Leave out backup= to search again."
            )
        relies_on_basins = found.guarantee == "forever" and not self._request.horizon
        if found.identity == self._identity or not relies_on_basins:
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

        if (key, known_by) not in _found:
            is_shared = not given and origin.state_size * len(origin.low) <= MOST_SHARED
            _found[key, known_by] = _once(key, run) if is_shared else run()
        return _found[key, known_by]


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
            stacklevel=6,
        )


def _once(key: str, run: Callable[[], FoundBackup]) -> FoundBackup:
    """The first process searches while the others wait. Without a cache folder, each searches."""
    from filelock import FileLock

    # The key that multiprocessing hands down to its children keeps other programs' searches apart.
    name = hashlib.sha256(multiprocessing.current_process().authkey + key.encode()).hexdigest()
    with ExitStack() as held:
        try:
            folder = private_directory("backups")
            _sweep(folder)
            held.enter_context(FileLock(folder / f"{name}.lock"))
        except OSError:
            return run()
        with suppress(ValueError):
            return load_backup(folder / name)
        found = run()
        with suppress(OSError, ValueError):
            found.save(folder / name)
        return found


def _sweep(folder: Path) -> None:
    for path in folder.iterdir():
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > KEPT_SECONDS:
                path.unlink()

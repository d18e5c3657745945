"""Search on a twin. All copies of an environment share one search, across processes too."""

import hashlib
import math
import multiprocessing
import numbers
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.backups.found import FoundBackup, Origin, load_backup
from ubf_gym.backups.policies import Given
from ubf_gym.runtime.deadline import Deadline
from ubf_gym.runtime.native.cache import private_directory
from ubf_gym.synthesis.request import Request, audited, search
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.simulator import Simulator
from ubf_gym.systems.twins import Advance, Hooks, Safe, Twin, make_twin
from ubf_gym.validation import Numbers

KEPT_SECONDS = 86_400
MOST_SHARED = 200_000
"""Gains with more entries take longer to write than to find."""
_found: dict[str, tuple[FoundBackup, object]] = {}


def prepared(
    env: gym.Env,
    safe: Safe,
    backup: object,
    request: Request,
    rate_limit: Numbers | None,
    **details: Any,
) -> tuple[Simulator, FoundBackup]:
    """A tested twin and its backups. The arguments are those of `shield`."""
    found = backup if isinstance(backup, FoundBackup) else None
    policy = found.policy if found else backup
    with request.deadline as deadline:
        observed = policy is not None
        box = sandbox(env, safe, rate_limit, observed, **details, deadline=deadline, backup=found)
        return box, fitted(found, box, request) if found else find(box, policy, request)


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
    return Simulator(twin, inputs, actuator, initial)


def origin_of(box: Simulator) -> Origin:
    """The signature is where three seeded episodes are after a few fixed inputs."""
    signature, random = [], np.random.default_rng(0)
    low, high = np.maximum(box.low, -1e3), np.minimum(box.high, 1e3)
    with box.dynamics.experimenting():
        for seed in range(3):
            box.draw(seed)
            for _ in range(4):
                margins, ended = box.step(
                    box.fit(low + (high - low) * random.uniform(0.3, 0.7, len(low)))
                )
                if ended:
                    break
            signature += np.nan_to_num(
                [*margins, *box.vector()], posinf=1e300, neginf=-1e300
            ).tolist()
        size = len(box.vector())
    return Origin("simulator", size, len(margins), low.tolist(), high.tolist(), box.dt, signature)


def find(box: Simulator, policy: Any, request: Request) -> FoundBackup:
    if policy is not None and not (callable(policy) or hasattr(policy, "predict")):
        raise TypeError(
            "The backup must be a function of the observation, an object with `predict`, or what "
            f"find_backup returned, not {type(policy).__name__}."
        )
    if _lacks_its_scaling(policy):
        warnings.warn(_UNSCALED, validation.SafetyWarning, stacklevel=6)
    origin, identity = origin_of(box), _identity(box)
    facts = origin, identity, box.stride.tolist(), request.key, policy and id(policy)
    # The key that multiprocessing hands down to its children keeps other programs' searches apart.
    key = hashlib.sha256(
        multiprocessing.current_process().authkey + repr(facts).encode()
    ).hexdigest()

    def run() -> FoundBackup:
        backups, doubt, probes = search(
            box, None if policy is None else Given(policy), None, request
        )
        return FoundBackup(backups, origin, policy, doubt, probes, identity)

    if policy is not None:  # it may have learned since, or differ between processes
        key += repr(_conduct(box, Given(policy)))
    if key not in _found:
        is_shared = policy is None and origin.state_size * len(origin.low) <= MOST_SHARED
        _found[key] = (_once(key, run) if is_shared else run()), policy
    return _found[key][0]


def fitted(backup: FoundBackup, box: Simulator, request: Request) -> FoundBackup:
    """A backup from elsewhere, with its terminal sets audited unless they were on this twin."""
    then, now = backup.origin, origin_of(box)
    if then.source != now.source:
        raise TypeError("This backup was found on a model: pass it to SafetyFilter.")
    if not (then[:-1] == now[:-1] and np.allclose(then.signature, now.signature, 1e-4, 1e-6)):
        raise ValueError(
            "This backup was found for another environment, constraint or rate limit, so its "
            "terminal set says nothing here. Leave out backup= to search again."
        )
    if backup.guarantee != "forever" or backup.identity == (identity := _identity(box)):
        return backup
    if (key := repr((id(backup), identity, request.key))) not in _found:
        backups, doubt, probes = audited(box, backup.backups, request)
        _found[key] = FoundBackup(backups, then, backup.policy, doubt, probes, identity), backup
    return _found[key][0]


def _identity(box: Simulator) -> str:
    assert isinstance(box.dynamics, Twin)
    return box.dynamics.traits.identity


_UNSCALED = (
    "This backup was trained under VecNormalize, and has none now, so it would be shown raw "
    "observations. Load it with env=VecNormalize.load(path, venv), or pass a function that "
    "normalises the observation and calls predict."
)


def _lacks_its_scaling(policy: Any) -> bool:
    """An on-policy SB3 model keeps raw observations only if it was shown others."""
    if getattr(policy, "get_vec_normalize_env", lambda: True)() is not None:
        return False
    seen, raw = policy._last_obs, policy._last_original_obs
    if not isinstance(raw, np.ndarray) or hasattr(policy, "replay_buffer"):
        return False
    return not np.allclose(seen, raw)


def _conduct(box: Simulator, policy: Given) -> list[float]:
    with box.dynamics.experimenting():
        box.draw(0)
        return policy(box).tolist()


def _once(key: str, run: Callable[[], FoundBackup]) -> FoundBackup:
    """The first process searches while the others wait. Without a cache folder, each searches."""
    from filelock import FileLock

    with ExitStack() as held:
        try:
            folder = private_directory("backups")
            _sweep(folder)
            held.enter_context(FileLock(folder / f"{key}.lock"))
        except OSError:
            return run()
        with suppress(ValueError):
            return load_backup(folder / key)
        found = run()
        with suppress(OSError, ValueError):
            found.save(folder / key)
        return found


def _sweep(folder: Path) -> None:
    for path in folder.iterdir():
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > KEPT_SECONDS:
                path.unlink()

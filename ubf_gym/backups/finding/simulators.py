"""Search on a twin. All copies of an environment share one search, across processes too."""

import hashlib
import inspect
import math
import multiprocessing
import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from types import CodeType
from typing import Any

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.backups.course import Given
from ubf_gym.backups.finding.search import Request, search
from ubf_gym.backups.found import FoundBackup, Origin, load_backup
from ubf_gym.runtime.native.cache import private_directory
from ubf_gym.runtime.reachable import captured
from ubf_gym.systems.inputs import Inputs
from ubf_gym.systems.sandbox import Sandbox
from ubf_gym.systems.twins import Advance, Hooks, Safe, make_twin
from ubf_gym.validation import Numbers

KEPT_SECONDS = 86_400
_found: dict[str, tuple[FoundBackup, object]] = {}


def sandbox(
    env: gym.Env[Any, Any],
    safe: Safe,
    rate_limit: Numbers | None,
    observed: bool,
    snapshot: Hooks | None = None,
    dt: float | None = None,
    initial_input: Numbers | None = None,
    advance: Advance | None = None,
) -> Sandbox:
    """A tested twin behind its actuator. `shield` documents the arguments."""
    inputs = Inputs(env.action_space)
    if rate_limit is not None and inputs.is_discrete:
        raise ValueError("Discrete actions take no rate_limit: leave it out.")
    if dt is None:
        own = None if rate_limit is None else getattr(env.unwrapped, "dt", None)
        dt = float(own) if isinstance(own, numbers.Real) and 0 < float(own) < math.inf else 1.0
    actuator = inputs.actuator(dt, validation.rate_limit(rate_limit, len(inputs.box.low)))
    initial = inputs.initial(initial_input)
    twin = make_twin(env, safe, snapshot, observed=observed, advance=advance)
    return Sandbox(twin, actuator, env.action_space.shape or (), initial)


def origin_of(box: Sandbox) -> Origin:
    """The signature is where three seeded episodes are after a few fixed inputs."""
    signature, random = [], np.random.default_rng(0)
    low, high = np.maximum(box.low, -1e3), np.minimum(box.high, 1e3)
    with box.simulator.isolated():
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


def find(box: Sandbox, safe: Safe, policy: Any, request: Request) -> FoundBackup:
    if policy is not None and not (callable(policy) or hasattr(policy, "predict")):
        raise TypeError(
            "The backup must be a function of the observation, an object with `predict`, or what "
            f"find_backup returned, not {type(policy).__name__}."
        )
    origin = origin_of(box)
    facts = origin, box.stride.tolist(), request[:3], list(_essence(safe)), policy and id(policy)
    # The key that multiprocessing hands down to its children keeps other programs' searches apart.
    key = hashlib.sha256(
        multiprocessing.current_process().authkey + repr(facts).encode()
    ).hexdigest()

    def run() -> FoundBackup:
        given = None if policy is None else Given(policy)
        return FoundBackup(search(box, given, None, request), origin, policy)

    if policy is not None:  # it may have learned since, or differ between processes
        key += repr(_conduct(box, Given(policy)))
    if key not in _found:
        _found[key] = (run() if policy is not None else _once(key, run)), policy
    return _found[key][0]


def _conduct(box: Sandbox, policy: Given) -> list[float]:
    with box.simulator.isolated():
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


def _essence(value: object, depth: int = 4) -> Iterator[object]:
    """A function's code and the numbers that it closes over, alike in every process."""
    if isinstance(value, numbers.Number | str | np.ndarray):
        yield np.asarray(value).tolist()
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _essence(value.co_consts, depth)
    elif depth and inspect.isfunction(value):
        yield from _essence((value.__code__, *captured(value)), depth - 1)
    elif isinstance(value, list | tuple | dict) and depth:
        for part in value.values() if isinstance(value, dict) else value:
            yield from _essence(part, depth - isinstance(part, list | dict))
    elif depth and callable(value):
        parts = [getattr(value, name, None) for name in ("func", "args", "keywords", "__func__")]
        yield from _essence([*parts, getattr(value, "__dict__", None)], depth - 1)

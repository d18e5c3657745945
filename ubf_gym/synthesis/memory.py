"""All copies of an environment share one search, across processes too."""

import hashlib
import multiprocessing
import time
from collections.abc import Callable, Hashable
from contextlib import ExitStack, suppress
from pathlib import Path

from ubf_gym.backups.found import FoundBackup, Origin, load_backup
from ubf_gym.backups.policies import OwnPolicy
from ubf_gym.runtime.native.cache import private_directory

KEPT_SECONDS = 86_400
"""For so long a search stays on disk, for the processes that a program starts later."""
MOST_SHARED = 200_000
"""Gains with more entries take longer to write than to find."""
_found: dict[tuple[str, Hashable], FoundBackup] = {}


def remembered(
    key: str,
    known_by: Hashable,
    run: Callable[[], FoundBackup],
    shared: Origin | None,
    own: OwnPolicy | list[OwnPolicy] | None = None,
) -> FoundBackup:
    """The result of the first `run` under these names.

    If it is `shared`, other processes get it by its key, and put their `own` policies into it.
    """
    if (key, known_by) not in _found:
        is_shared = shared and shared.state_size * len(shared.low) <= MOST_SHARED
        _found[key, known_by] = _once(key, run, own) if is_shared else run()
    return _found[key, known_by]


def _once(
    key: str, run: Callable[[], FoundBackup], own: OwnPolicy | list[OwnPolicy] | None
) -> FoundBackup:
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
            return load_backup(folder / name, own)
        found = run()
        with suppress(OSError, ValueError):
            found.save(folder / name)
        return found


def _sweep(folder: Path) -> None:
    for path in folder.iterdir():
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > KEPT_SECONDS:
                path.unlink()

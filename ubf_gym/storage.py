"""Files that users keep: written whole or not at all, and stamped with a format version.

Each JSON file names its `format` and `format_version`: 2 for a backup that holds networks, and else
1. Later releases open every earlier version. A run that stored text for a flag, such as `"FALSE"`,
was trained with it true, and resumes so.

- **a run's `run.json`**: The configuration, the recipe's penalties (`toll`, `fall_penalty`)
  and its `episode_steps`, package versions, learning curve, and the name of the current checkpoint.
- **`checkpoint-a/` or `-b/`**: SB3's `model.zip`, for SAC and TD3 the replay buffer, and for an
  outside environment with Box actions `vecnormalize.pkl`.
- **a saved backup**: What it was found for, and each policy's gains, horizon and terminal set. From
  a shield on scenarios, also the seeds of those, the room and the watch's thresholds. A learned one
  has its networks, their units and levels, and what practice showed. It holds no code.
- **the `folder=` of `learn_backup`**: `practice.json` with the configuration, a `stage-N.npz` of
  plain arrays for each stage, and in the end `backup.json` in their place. A stage that cannot be
  read is run again.
- **a benchmark's `config.json`, `cells/`**: The configuration, and each finished cell with its
  values per episode.
- **`results.json`, `results.csv`**: The summary. An interval is `[mean, low, high]`, or three
  columns.

An export's `export.json` holds the digest of each file, by which a later export knows those that it
may replace.
"""

import json
import os
import platform
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

FORMAT_VERSION = 1
NEWEST = {"backup": 2}
"""The kinds that have a later version too. A backup needs 2 if it holds networks."""
_LOCK = ".lock"
_PACKAGES = (
    "ubf-gym",
    "gymnasium",
    "jax",
    "llvmlite",
    "numpy",
    "osqp",
    "stable-baselines3",
    "torch",
)


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {
        name: metadata.version(name) for name in _PACKAGES
    }


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Replace a file atomically, so that a kill leaves the old one or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep other writers out of a folder. The lock ends with its process, however that ends.

    A folder that was made for the lock, and got nothing else, is removed again.
    """
    from filelock import FileLock, Timeout  # slow to import

    if folder.exists() and not os.access(folder, os.W_OK):
        yield
        return
    made, lock = [path for path in (folder, *folder.parents) if not path.exists()], folder / _LOCK
    try:
        holding = FileLock(lock).acquire(timeout=0)
    except Timeout:
        raise ValueError(
            f"Another process is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    with holding:
        try:
            yield
        finally:
            with suppress(OSError):
                if list(folder.iterdir()) == [lock]:
                    lock.unlink()
                    for path in made:
                        path.rmdir()


def write(
    path: Path, kind: str, content: Mapping[str, object], version: int = FORMAT_VERSION
) -> None:
    stamp = {"format": f"ubf-gym {kind}", "format_version": version}
    write_text(path, json.dumps({**stamp, **content}, allow_nan=False) + "\n")


def read(path: Path, kind: str) -> dict[str, Any]:
    """The content of a stored file, without its stamp."""
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise ValueError(
            f"{path} does not exist. Is this the folder of a ubf-gym {kind}?"
        ) from None
    except ValueError as error:
        raise ValueError(
            f"{path} is damaged ({error}). Restore it, or use another folder."
        ) from None
    if not isinstance(content, dict) or content.pop("format", None) != f"ubf-gym {kind}":
        raise ValueError(f"{path} is not a ubf-gym {kind}. Use another folder.")
    version = content.pop("format_version", None)
    if version not in (FORMAT_VERSION, NEWEST.get(kind, FORMAT_VERSION)):
        raise ValueError(
            f"{path} has format version {version}, unknown to this release. Upgrade ubf-gym."
        )
    return content


def _is_leftover(path: Path) -> bool:
    return path.suffix == ".partial" or path.name == _LOCK


def claim(
    folder: Path, name: str, kind: str, config: Mapping[str, object]
) -> dict[str, Any] | None:
    """The stored file if the folder holds this same configuration, or None if the folder is free.

    Anything else is an error, so that nothing is ever overwritten.
    """
    if not (folder / name).exists():
        if folder.exists() and not (folder.is_dir() and all(map(_is_leftover, folder.iterdir()))):
            raise ValueError(f"{folder} holds other files already. Choose a new or empty folder.")
        return None
    stored, wanted = read(folder / name, kind), json.loads(json.dumps(config))
    if changed := [key for key in wanted if stored["config"].get(key) != wanted[key]]:
        details = "; ".join(
            f"{key} is {stored['config'].get(key)!r}, not {wanted[key]!r}" for key in changed
        )
        raise ValueError(f"{folder} holds a different {kind} ({details}). Choose another folder.")
    return stored

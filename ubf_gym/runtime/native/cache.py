"""Machine code on disk, keyed by content.

The cache only ever saves time: whatever goes wrong with it reads as a miss. Since its files are
executed, it is used only if nobody but the user can write to it.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

_DIGEST_SIZE = hashlib.sha256().digest_size


def private_directory(name: str) -> Path:
    """A folder in the cache. Raises `OSError` if it cannot be had, or others can write to it."""
    root = os.environ.get("UBF_GYM_CACHE") or platformdirs.user_cache_dir("ubf-gym")
    directory = Path(root) / name
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = directory.stat()
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(directory)
    return directory


def fingerprint(*specs: Any) -> str:
    """A digest of the files of the modules with these `__spec__`s. Take it as they are imported.

    If one cannot be read it is random, so that no other process's code is taken for this one's.
    """
    try:
        content = b"".join(spec.loader.get_data(spec.origin) for spec in specs)
    except (AttributeError, OSError):
        content = os.urandom(_DIGEST_SIZE)
    return hashlib.sha256(content).hexdigest()


def _seal(key: str, code: bytes) -> bytes:
    """Covers the key too, so that a file under the wrong name is not mistaken for the right one."""
    return hashlib.sha256(key.encode() + code).digest()


def load(key: str) -> bytes | None:
    """The code stored under `key`, if it is there and intact."""
    with suppress(OSError):
        content = (private_directory("kernels") / key).read_bytes()
        if content[:_DIGEST_SIZE] == _seal(key, content[_DIGEST_SIZE:]):
            return content[_DIGEST_SIZE:]
    return None


def store(key: str, code: bytes) -> None:
    """Store code atomically, so that processes may race."""
    with suppress(OSError):
        directory = private_directory("kernels")
        with tempfile.NamedTemporaryFile(dir=directory, delete=False) as file:
            file.write(_seal(key, code) + code)
        try:
            os.replace(file.name, directory / key)
        finally:
            Path(file.name).unlink(missing_ok=True)

"""Put an export into a folder: all of it or nothing, and never over a user's own work."""

import hashlib
import shutil
import uuid
from collections.abc import Iterable, Mapping
from pathlib import Path

from ubf_gym import storage

KIND, MANIFEST = "export", "export.json"
"""It holds the digest of each file, by which a later export knows those that it may replace."""


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _written(folder: Path) -> dict[str, str]:
    return storage.read(folder / MANIFEST, KIND)["files"] if (folder / MANIFEST).exists() else {}


def require_free(folder: Path, names: Iterable[str]) -> None:
    if not (nearest := next(filter(Path.exists, (folder, *folder.absolute().parents)))).is_dir():
        raise ValueError(f"{nearest} is a file. Export into a folder.")
    written = _written(folder)
    for path in filter(Path.exists, (folder / name for name in names)):
        if not (path.is_file() and _digest(path.read_bytes()) == written.get(path.name)):
            raise ValueError(
                f"{path} would be replaced, and is not as an export left it. Move it away, or "
                "choose another folder."
            )


def write(folder: Path, files: Mapping[str, bytes]) -> None:
    """They are written to a draft first, so that a full disk leaves the folder as it was."""
    require_free(folder, files)
    is_new = not folder.exists()
    draft = (folder.parent if is_new else folder) / f".{uuid.uuid4().hex}.partial"
    draft.mkdir(parents=True)
    try:
        for name, content in files.items():
            (draft / name).write_bytes(content)
        digests = _written(folder) | {name: _digest(content) for name, content in files.items()}
        storage.write(draft / MANIFEST, KIND, {"files": digests, "versions": storage.versions()})
        if is_new:
            draft.rename(folder)
        else:
            for name in (*files, MANIFEST):
                (draft / name).replace(folder / name)
    finally:
        shutil.rmtree(draft, ignore_errors=True)

"""A folder in which learning outlives its process. Nothing in it runs code when it is read."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from ubf_gym import storage
from ubf_gym.backups.found import FoundBackup, load_backup
from ubf_gym.synthesis.learning.replay import Replay
from ubf_gym.synthesis.learning.training import Knowledge

KIND, MANIFEST, RESULT = "practice", "practice.json", "backup.json"


class Checkpoints:
    """Each stage's file holds its own steps, and the knowledge after them.

    A folder that holds anything but practice with this very `config` is refused.
    """

    def __init__(self, folder: Path, config: Mapping[str, object]) -> None:
        self._folder = folder
        if storage.claim(folder, MANIFEST, KIND, config) is None:
            storage.write(
                folder / MANIFEST, KIND, {"config": config, "versions": storage.versions()}
            )

    def result(self) -> FoundBackup | None:
        path = self._folder / RESULT
        return load_backup(path) if path.exists() else None

    def finish(self, found: FoundBackup) -> None:
        found.save(self._folder / RESULT)
        for path in self._folder.glob("stage-*.npz"):
            path.unlink()

    def save(self, number: int, knowledge: Knowledge, steps: Replay) -> None:
        with storage.replacing(self._path(number)) as file:
            np.savez(file, *jax.tree.leaves((knowledge, steps)))

    def load(self, number: int, knowledge: Knowledge, steps: Replay) -> Knowledge | None:
        """Knowledge of that shape, with the stage's `steps` filled in. None if it has to be run."""
        expected, structure = jax.tree.flatten((knowledge, steps))
        try:
            with np.load(self._path(number), allow_pickle=False) as file:
                stored = [file[f"arr_{i}"] for i in range(len(file.files))]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        if list(map(np.shape, stored)) != list(map(np.shape, expected)):
            return None
        knowledge, taken = jax.tree.unflatten(structure, stored)
        jax.tree.map(np.copyto, steps, taken)
        return knowledge

    def _path(self, number: int) -> Path:
        return self._folder / f"stage-{number}.npz"

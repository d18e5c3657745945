"""What `find_backup` returns: backups as numbers, which can be printed, saved and loaded."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import storage
from ubf_gym.backups.backup import Backup
from ubf_gym.backups.course import Basin, Chart, Course, Given, Law
from ubf_gym.backups.level_set import Extent, LevelSet, Norm
from ubf_gym.barriers.constraint import from_tree
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Point
from ubf_gym.systems.system import wrapped

KIND = "backup"


class Origin(NamedTuple):
    """What backups were found for. They fit nothing else."""

    source: str
    """ "model" or "simulator"."""
    state_size: int
    constraints: int
    low: list[float]
    high: list[float]
    dt: float
    signature: list[float]
    """A simulator's behaviour in a fixed experiment, by which to know it again."""


@dataclass(eq=False)
class FoundBackup(Shared):
    """Pass it as `backup=`: to `shield` if it was found on a simulator, else to `SafetyFilter`."""

    courses: list[Course]
    origin: Origin
    policy: Any = None
    """The user's own, if the search was given one."""

    @property
    def guarantee(self) -> str:
        """ "forever" if every backup has a terminal set, and else "horizon"."""
        return "forever" if all(course.basin for course in self.courses) else "horizon"

    def __str__(self) -> str:
        return "; ".join(
            f"{policy.name}, into a sampled terminal set within {horizon} steps"
            if basin
            else f"{policy.name}, safe for {horizon} steps"
            for policy, horizon, basin in self.courses
        )

    def __repr__(self) -> str:
        return f"FoundBackup({self})"

    def __iter__(self) -> Iterator[Backup]:
        """A model's backups, each as a `Backup`."""
        if self.origin.source != "model":
            raise TypeError("This backup was found on a simulator: pass it to shield.")
        return iter(self._backups)

    @cached_property
    def _backups(self) -> list[Backup]:
        return [
            Backup(
                partial(_rate, policy, self.origin) if isinstance(policy, Law) else self.policy,
                horizon,
                basin and from_tree(_level_set(basin)),
                invariant=basin is not None,
            )
            for policy, horizon, basin in self.courses
        ]

    def save(self, path: str | Path) -> None:
        """Write it as JSON. A policy of your own is left out: give it to `load_backup` again."""
        if Path(path).exists():
            storage.read(Path(path), KIND)  # only a backup is ever replaced
        courses = [
            {
                "law": _plain(vars(policy)) if isinstance(policy, Law) else None,
                "horizon": horizon,
                "basin": basin and _plain(basin._asdict()),
            }
            for policy, horizon, basin in self.courses
        ]
        storage.write(Path(path), KIND, {"origin": self.origin._asdict(), "courses": courses})


def load_backup(path: str | Path, policy: Any = None) -> FoundBackup:
    """Read what `FoundBackup.save` wrote. `policy` is your own, if it was found for one."""
    content = storage.read(Path(path), KIND)
    try:
        origin, courses = Origin(**content["origin"]), content["courses"]
        needs_policy = courses[0]["law"] is None
        found = [
            Course(
                Law(**_arrays(one["law"], "bias", "gain")) if one["law"] else Given(policy),
                int(one["horizon"]),
                one["basin"] and Basin(**_arrays(one["basin"], "matrix", "inverse", "rests")),
            )
            for one in courses
        ]
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Find the backup again.") from None
    if needs_policy != (policy is not None):
        raise ValueError(
            f"{path} was found for a policy of your own: pass that as policy=."
            if needs_policy
            else f"{path} holds its own policy: leave out policy=."
        )
    return FoundBackup(found, origin, policy)


def _plain(fields: dict[str, Any]) -> dict[str, Any]:
    center, angles = fields["chart"]
    own = {key: value for key, value in fields.items() if not key.startswith("_")}
    lists = {key: value.tolist() for key, value in own.items() if isinstance(value, np.ndarray)}
    return own | lists | {"chart": [center.tolist(), angles]}


def _arrays(fields: dict[str, Any], *names: str) -> dict[str, Any]:
    center, angles = fields["chart"]
    chart = Chart(np.array(center, float), list(map(int, angles)))
    return fields | {name: np.array(fields[name], float) for name in names} | {"chart": chart}


def _rate(law: Law, origin: Origin, x: Array, u: Array) -> Array:
    """A law in JAX."""
    if len(x) + len(u) != origin.state_size:
        raise ValueError(f"it was found for {origin.state_size - len(origin.low)} states.")
    offset = wrapped(jnp.concatenate([x, u]) - law.chart.center, law.chart.angles)
    value = law.bias - law.gain @ offset
    wanted = np.array(origin.low) + value.argmax() if law.scores else value
    return (jnp.clip(wanted, np.array(origin.low), np.array(origin.high)) - u) / origin.dt


def _level_set(basin: Basin) -> LevelSet:
    """Each filter sizes it again from the largest level down, under its own conditions."""
    (center, angles), level = basin.chart, basin.levels[-1]
    norm = Norm(center, basin.matrix, basin.inverse, basin.rests, tuple(angles))

    def inside(z: Point) -> Array:
        return 1 - norm.size(z) / level

    return LevelSet("terminal", inside, norm=norm, extent=Extent(level, 0.0))

"""What `find_backup` returns: backups as numbers, which can be printed, saved and loaded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import storage
from ubf_gym.backups.backup import Backup, evidence_of, guarantee_of
from ubf_gym.backups.level_set import Extent, LevelSet, Norm
from ubf_gym.backups.policies import Chart, Given, Law
from ubf_gym.backups.probes import Probes
from ubf_gym.backups.simulated import Basin, Region, Rest, SimulatedBackup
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
    """Pass it as `backup=`: to `shield` if it was found on a simulator, else to `SafetyFilter`.

    Attributes:
        policy: The user's own, if the search was given one.
        doubt: Why no terminal set was trusted, if there is a reason beyond their cost.
        probes: How the system moved while the terminal sets were sampled.
        identity: That of the twin on which they were audited.
    """

    backups: list[SimulatedBackup]
    origin: Origin
    policy: Any = None
    doubt: str = ""
    probes: Probes | None = None
    identity: str = ""

    @property
    def guarantee(self) -> str:
        """ "forever" if every backup has a terminal set, and else "horizon"."""
        return guarantee_of(self.backups)

    @property
    def evidence(self) -> str:
        """For the terminal sets. A search only ever samples them."""
        return evidence_of(self.backups)

    def __str__(self) -> str:
        text = "; ".join(
            f"{policy.name}, into a sampled terminal set within {horizon} steps"
            if basin
            else f"{policy.name}, safe for {horizon} steps"
            for policy, horizon, basin, *_ in map(_fields, self.backups)
        )
        return f"{text}. No terminal set is trusted, because {self.doubt}" if self.doubt else text

    def __repr__(self) -> str:
        return f"FoundBackup({self})"

    def __iter__(self) -> Iterator[Backup]:
        """A model's backups, each as a `Backup`."""
        if self.origin.source != "model":
            raise TypeError("This backup was found on a simulator: pass it to shield.")
        return iter(self._backups)

    @cached_property
    def _backups(self) -> list[Backup]:
        # A model's filter keeps no region, so it always rolls to rest where the place is free.
        return [
            Backup(
                partial(_rate, policy, self.origin) if isinstance(policy, Law) else self.policy,
                max(horizon, rest.steps) if rest and not basin else horizon,
                basin and from_tree(_level_set(basin)),
                invariant=basin is not None and region is None,
            ).but(evidence="sampled" if basin else "none")
            for policy, horizon, basin, rest, region in map(_fields, self.backups)
        ]

    def save(self, path: str | Path) -> None:
        """Write it as JSON. A policy of your own is left out: give it to `load_backup` again."""
        if Path(path).exists():
            storage.read(Path(path), KIND)  # only a backup is ever replaced
        backups = [
            {"law": _plain(vars(policy)) if isinstance(policy, Law) else None, "horizon": horizon}
            | {name: _plain(x) for name, x in zip(_RECORDS, records, strict=True)}
            for policy, horizon, *records in map(_fields, self.backups)
        ]
        audit = {"doubt": self.doubt, "probes": _plain(self.probes), "identity": self.identity}
        storage.write(Path(path), KIND, {"origin": _plain(self.origin), "courses": backups} | audit)


_fields = attrgetter("policy", "horizon", "basin", "rest", "region")
_RECORDS = {"basin": Basin, "rest": Rest, "region": Region}
_ARRAYS = {"bias", "gain", "matrix", "inverse", "rests", "weights", "low", "high", "reach"}
_ARRAYS |= {"spread", "states", "inputs", "outcomes"}


def load_backup(path: str | Path, policy: Any = None) -> FoundBackup:
    """Read what `FoundBackup.save` wrote. `policy` is your own, if it was found for one."""
    content = storage.read(Path(path), KIND)
    try:
        origin, backups = Origin(**content["origin"]), content["courses"]
        needs_policy = backups[0]["law"] is None
        found = [
            SimulatedBackup(
                _record(Law, one["law"]) or Given(policy),
                int(one["horizon"]),
                *(_record(kind, one.get(name)) for name, kind in _RECORDS.items()),
            )
            for one in backups
        ]
        # The audit's findings are optional. A shield audits a backup that comes without them.
        doubt, identity = str(content.get("doubt", "")), str(content.get("identity", ""))
        probes = _record(Probes, content.get("probes"))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Find the backup again.") from None
    if needs_policy != (policy is not None):
        raise ValueError(
            f"{path} was found for a policy of your own: pass that as policy=."
            if needs_policy
            else f"{path} holds its own policy: leave out policy=."
        )
    return FoundBackup(found, origin, policy, doubt, probes, identity)


def _plain(value: Any) -> Any:
    """Records and arrays as JSON takes them. A chart is a pair."""
    if isinstance(value, np.ndarray):
        return np.nan_to_num(value, posinf=1e300, neginf=-1e300).tolist()
    if isinstance(value, Chart):
        return list(map(_plain, value))
    if isinstance(fields := getattr(value, "_asdict", lambda: value)(), dict):
        return {key: _plain(x) for key, x in fields.items() if not key.startswith("_")}
    return value


def _record(kind: Callable[..., Any], fields: dict[str, Any] | None) -> Any:
    if fields is None:
        return None
    fields = {key: np.array(x, float) if key in _ARRAYS else x for key, x in fields.items()}
    if "chart" in fields:
        center, angles = fields["chart"]
        fields["chart"] = Chart(np.array(center, float), list(map(int, angles)))
    return kind(**fields)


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

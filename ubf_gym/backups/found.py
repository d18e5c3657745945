"""What `find_backup` and `learn_backup` return: backups that can be printed, saved and loaded."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym import storage, validation
from ubf_gym.backups.backup import Backup, evidence_of, guarantee_of
from ubf_gym.backups.calibration import Calibration
from ubf_gym.backups.learned import Learned, Levels, Practice, Units
from ubf_gym.backups.level_set import Extent, LevelSet, Norm
from ubf_gym.backups.networks import ActorCritic, Network
from ubf_gym.backups.policies import Chart, Given, Law, OwnPolicy, listed, named
from ubf_gym.backups.probes import Probes
from ubf_gym.backups.simulated import Basin, Region, Rest, SimulatedBackup
from ubf_gym.barriers.constraint import from_tree
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.point import Point
from ubf_gym.systems.system import wrapped

KIND = "backup"
R = TypeVar("R")


class Origin(NamedTuple):
    """What backups were found for. They fit nothing else."""

    source: str
    """ "model", "simulator" or "practice". After practice the state is the observation."""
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
        backups: They are tried in this order. Either each has a terminal set, or none has.
        doubt: Why no terminal set was trusted, if there is a reason beyond their cost.
        probes: How the system moved while the terminal sets were sampled.
        identity: That of the twin on which they were audited.
        calibration: What a shield on scenarios has measured with them.
    """

    backups: list[SimulatedBackup]
    origin: Origin
    doubt: str = ""
    probes: Probes | None = None
    identity: str = ""
    calibration: Calibration | None = None

    @property
    def given(self) -> list[Given]:
        return [backup.policy for backup in self.backups if isinstance(backup.policy, Given)]

    @property
    def learned(self) -> list[Learned]:
        return [backup.learned for backup in self.backups if backup.learned]

    @property
    def policy(self) -> OwnPolicy | list[OwnPolicy] | None:
        """The user's own, or a list of them, as `load_backup` takes it."""
        own = [given.policy for given in self.given]
        return own[0] if len(own) == 1 else own or None

    @property
    def guarantee(self) -> str:
        """ "forever" if all have a terminal set, "statistical" if calibrated, else "horizon"."""
        return guarantee_of(self.evidenced)

    @property
    def evidence(self) -> str:
        """A search only ever samples terminal sets, a calibration measures, and practice learns."""
        return evidence_of(self.evidenced)

    @cached_property
    def evidenced(self) -> list[SimulatedBackup]:
        """For the library: the backups, with the calibration among their evidence."""
        return [x.but(evidence="measured") if self.calibration else x for x in self.backups]

    def __str__(self) -> str:
        text = "; ".join(map(str, self.backups))
        if self.calibration:
            return f"{text}, {self.calibration}"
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
        return [_on_model(backup, self.origin) for backup in self.backups]

    def save(self, path: str | Path) -> None:
        """Write it as JSON. Policies of your own are left out: give them to `load_backup` again."""
        if Path(path).exists():
            storage.read(Path(path), KIND)  # only a backup is ever replaced
        backups = [
            {"law": _plain(asdict(backup.policy)) if isinstance(backup.policy, Law) else None}
            | {name: _plain(getattr(backup, name)) for name in ("horizon", *_RECORDS)}
            | ({"learned": _plain_learned(backup.learned)} if backup.learned else {})
            for backup in self.backups
        ]
        audit = {"doubt": self.doubt, "probes": _plain(self.probes), "identity": self.identity}
        audit |= {"calibration": _plain(self.calibration)} if self.calibration else {}
        content = {"origin": _plain(self.origin), "courses": backups} | audit
        storage.write(Path(path), KIND, content, 2 if self.learned else 1)


_RECORDS: dict[str, type] = {"basin": Basin, "rest": Rest, "region": Region}
_OF_LEARNED: dict[str, type] = {"units": Units, "levels": Levels, "practice": Practice}


def load_backup(
    path: str | Path, policy: OwnPolicy | Sequence[OwnPolicy] | None = None
) -> FoundBackup:
    """Read what `FoundBackup.save` wrote.

    `policy` is your own, if it was found for one, or a list of them in the order of the search.
    """
    content, own = storage.read(Path(path), KIND), named(listed(policy))
    try:
        origin, stored = Origin(**content["origin"]), content["courses"]
        laws = [_record(Law, one["law"]) or _learned(one.get("learned")) for one in stored]
        records = [[_record(kind, one.get(x)) for x, kind in _RECORDS.items()] for one in stored]
        horizons = [validation.count("horizon", one["horizon"]) for one in stored]
        validation.count("The number of backups", len(stored))
        # The audit's findings are optional. A shield audits a backup that comes without them.
        doubt, identity = str(content.get("doubt", "")), str(content.get("identity", ""))
        probes = _record(Probes, content.get("probes"))
        calibration = _record(Calibration, content.get("calibration"))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Find the backup again.") from None
    if (needed := laws.count(None)) != len(own):
        remedy = {
            0: "holds its own policy: leave out policy=",
            1: "was found for a policy of your own: pass that as policy=",
        }.get(needed, f"was found for {needed} policies of your own: pass their list as policy=")
        raise ValueError(f"{path} {remedy}.")
    backups = [
        SimulatedBackup(law or own.pop(0), horizon, *record)
        for law, horizon, record in zip(laws, horizons, records, strict=True)
    ]
    return FoundBackup(backups, origin, doubt, probes, identity, calibration)


def _plain(value: object) -> object:
    """Records and arrays as JSON takes them. A chart is a pair."""
    if isinstance(value, np.ndarray):
        return np.nan_to_num(value, posinf=1e300, neginf=-1e300).tolist()
    if isinstance(value, Chart):
        return list(map(_plain, value))
    fields = value._asdict() if hasattr(value, "_asdict") else value
    return {key: _plain(x) for key, x in fields.items()} if isinstance(fields, dict) else value


def _record(kind: type[R], fields: dict[str, Any] | None) -> R | None:
    """The inverse of `_plain`."""
    if fields is None:
        return None
    arrays = [name for name, hint in get_type_hints(kind).items() if hint is np.ndarray]
    fields = fields | {name: np.array(fields[name], float) for name in arrays}
    if "chart" in fields:
        center, angles = fields["chart"]
        fields["chart"] = Chart(np.array(center, float), list(map(int, angles)))
    return kind(**fields)


def _plain_learned(learned: Learned) -> dict[str, object]:
    critics, actor = jax.tree.map(np.ndarray.tolist, learned.networks)
    records = {name: _plain(getattr(learned, name)) for name in _OF_LEARNED}
    return {"critics": critics, "actor": actor} | records


def _learned(fields: dict[str, Any] | None) -> Learned | None:
    """The inverse of `_plain_learned`."""

    def network(layers: list[list[Any]]) -> Network:
        return [(np.array(w, np.float32), np.array(b, np.float32)) for w, b in layers]

    if fields is None:
        return None
    networks = ActorCritic(list(map(network, fields["critics"])), network(fields["actor"]))
    records: list[Any] = [_record(kind, dict(fields[name])) for name, kind in _OF_LEARNED.items()]
    return Learned(networks, *records)


def _on_model(backup: SimulatedBackup, origin: Origin) -> Backup:
    """A model's filter keeps no region, so it always rolls to rest where the place is free."""
    policy, basin, rest = backup.policy, backup.basin, backup.rest
    own = policy.policy if isinstance(policy, Given) else None
    rate = own if callable(own) else partial(_rate, cast(Law, policy), origin)
    if basin is None:
        return Backup(rate, max(backup.horizon, rest.steps if rest else 0), None)
    terminal, invariant = from_tree(_level_set(basin)), backup.region is None
    return Backup(rate, backup.horizon, terminal, invariant=invariant).but(evidence="sampled")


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

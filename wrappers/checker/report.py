"""Run every check that applies to a wrapped environment, and gather the verdicts."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np

from ubf_gym import validation
from ubf_gym.backups.backup import guarantee_of
from ubf_gym.certifiers.twin import KNOWS_THE_FUTURE, OFF_CHEAP_TWIN, TwinCertifier, lowered
from ubf_gym.filters.result import SafetyWarning
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import alarms
from ubf_gym.wrappers.checker.back_ends import back_end_verdicts
from ubf_gym.wrappers.checker.hunt import Counterexample, Hunt
from ubf_gym.wrappers.checker.model_error import model_verdict
from ubf_gym.wrappers.checker.samples import Samples
from ubf_gym.wrappers.checker.terminal_sets import backup_verdicts
from ubf_gym.wrappers.checker.verdict import Verdict
from ubf_gym.wrappers.shielding import Shield
from ubf_gym.wrappers.single import UBFSafetyFilter
from ubf_gym.wrappers.supervisor import Supervisor, UncertifiedStart

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class CheckReport:
    """What `check_filter` found. Print it for the details."""

    verdicts: dict[str, Verdict]
    """For each check, its `level` ("ok", "warning" or "fault") and its `text`."""
    counterexample: Counterexample | None
    _samples: Samples | None = field(repr=False)

    @property
    def faults(self) -> list[str]:
        """The names of the checks that failed."""
        return [name for name, verdict in self.verdicts.items() if verdict.level == "fault"]

    @property
    def ok(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        lines = [f"{level:<8}{name}: {text}" for name, (level, text) in self.verdicts.items()]
        if self.counterexample:
            lines.append(f"\nTo replay the violation:\n\n{self.counterexample}")
        return "\n".join(lines)

    def plot(
        self, axes: tuple[int, int] = (0, 1), x: Numbers | None = None, u: Numbers | None = None
    ) -> "Figure":
        """The exact and the certified set over two components of the state.

        The other components are those of `x` and the input is `u`: by default, those of a
        point that the search visited.
        """
        if self._samples is None:
            raise ValueError("Only a filter with a model can be plotted, and a shield has a twin.")
        return self._samples.plot(axes, x, u)


def check_filter(env: gym.Env, *, steps: int = 20_000, seed: int = 0) -> CheckReport:
    """Check the model against the environment, sample the terminal set, and hunt for violations.

    Passing is evidence, not proof: it covers the states that the search reached and those nearby.

    Args:
        env: An environment under `UBFSafetyFilter` or `shield`. It is reset and stepped.
        steps: How many steps the search takes, unless it finds a violation first.
        seed: Seeds the search, the environment and the sampling.
    """
    if not isinstance(env, UBFSafetyFilter | Shield):
        raise TypeError(
            f"The outermost wrapper must be UBFSafetyFilter or a shield, not {type(env).__name__}."
        )
    if isinstance(env, Shield) and not isinstance(env.supervisor.certifier, TwinCertifier):
        raise TypeError(
            "This shield has no exact twin to check, and a hunt would move its plant. Use "
            "measure_risk(env), which bounds its chance of a violation."
        )
    steps, random = validation.count("steps", steps), np.random.default_rng(seed)
    supervisor, has_model = env.supervisor, isinstance(env, UBFSafetyFilter)
    try:
        with _quiet(supervisor):
            if has_model:
                env.reset(seed=seed)
            hunt = Hunt(env, steps, seed, random)
    except UncertifiedStart as error:
        start = {"start": Verdict("fault", str(error))}
        samples = Samples(supervisor, [supervisor.point()], random) if has_model else None
        return CheckReport(
            start | (backup_verdicts(samples, random) if samples else {}), None, samples
        )
    if isinstance(env, Shield):
        samples, verdicts = None, _twin_verdicts(env, hunt)
    else:
        samples = Samples(supervisor, hunt.visited, random)
        verdicts = _model_verdicts(supervisor, hunt, samples, random)
    return CheckReport(
        verdicts | {"violation": hunt.safety_verdict()}, hunt.counterexample, samples
    )


def _model_verdicts(
    supervisor: Supervisor, hunt: Hunt, samples: Samples, random: np.random.Generator
) -> dict[str, Verdict]:
    certifier = samples.certifier
    share = f"{samples.certified_share():.0%} of the safe points in the explored box are certified."
    ruled_out = guarantee_of(certifier.backups) == "forever"
    stale = certifier.design.problem.changed(thorough=True)
    return {
        "model": model_verdict(certifier, hunt, supervisor.stack.suspects),
        **({"values": Verdict("fault", alarms.stale(stale))} if stale else {}),
        **hunt.time_verdicts(),
        **back_end_verdicts(certifier, samples.around),
        **backup_verdicts(samples, random),
        "coverage": Verdict("ok", share),
        "uncertified": hunt.status_verdict(ruled_out, samples.horizon_advice(hunt.lost)),
    }


def _twin_verdicts(env: Shield, hunt: Hunt) -> dict[str, Verdict]:
    surprise, certifier = env.supervisor.surprise, env.supervisor.certifier
    assert isinstance(certifier, TwinCertifier)
    twin = Verdict("ok", f"It is {certifier.twin.kind}, and foresaw every step.")
    if surprise or certifier.was_too_cheap:
        twin = Verdict("fault", surprise or OFF_CHEAP_TWIN)
    elif certifier.twin.is_random:
        twin = Verdict("warning", KNOWS_THE_FUTURE)
    lasts = env.backup.guarantee == "forever"
    advice = "" if lasts or env.backup.learned else " learn_backup may find a better one."
    backup = Verdict("ok" if lasts else "warning", f"It follows {env.backup}.{advice}")
    if doubt := certifier.planner.doubt:
        backup = Verdict("fault", lowered(doubt))
    return {"twin": twin, "backup": backup, "uncertified": hunt.status_verdict(lasts)}


@contextmanager
def _quiet(supervisor: Supervisor) -> Iterator[None]:
    """The report takes the place of warnings, which stay due for the user's own episodes."""
    before = vars(supervisor.alarms).copy()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SafetyWarning)
            yield
    finally:
        vars(supervisor.alarms).update(before)
        supervisor.plant.stale = []

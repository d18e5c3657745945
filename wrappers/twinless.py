"""`shield(twin=False)`: a learned barrier, in a loop that is compiled as a whole."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.policies import listed
from ubf_gym.certifiers.learned import LearnedCertifier
from ubf_gym.filters.filter import Filter
from ubf_gym.synthesis.simulators import Backups, require_fit
from ubf_gym.systems.twins import Safe
from ubf_gym.systems.twins.margins import Margins
from ubf_gym.validation import Numbers
from ubf_gym.wrappers.episodes import Compiled, CompiledEpisodes
from ubf_gym.wrappers.inner.rated import RatedPlant
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.loop import ControlLoop
from ubf_gym.wrappers.supervisor import Interface, Supervisor

OF_A_TWIN = "model", "sync", "horizon", "snapshot", "advance"


def supervisor(
    stack: Stack,
    safe: Safe,
    backup: Backups,
    rate_limit: Numbers | None,
    shown: Interface,
    options: Mapping[str, object],
) -> Supervisor:
    """`options` holds the other arguments of `shield`."""
    found, *others = listed(backup) or [None]
    if others or not (
        isinstance(found, FoundBackup) and len(found.learned) == len(found.backups) == 1
    ):
        raise ValueError(
            "twin=False needs one learned backup: pass backup=learn_backup(make_env, safe), where "
            "make_env() gives an environment in which violations are free."
        )
    if unused := [name for name in OF_A_TWIN if options[name] is not None]:
        raise ValueError(f"{unused[0]}= is for rollouts, and twin=False has none: leave one out.")
    if options["guarantee"] not in (None, "learned"):
        raise ValueError(
            f"guarantee={options['guarantee']!r} needs a twin. With twin=False it is 'learned': "
            "leave one out."
        )
    # action="rate" cannot do without a limit either.
    require_fit(found, stack.env, False, rate_limit if shown.observer is None else 1.0)  # type: ignore[arg-type]
    stack.refuse_sticky_actions()
    found.learned[0].warn_if_blind()
    code = _compiled(found, shown.actions.dtypes)
    margins = Margins(safe)
    margins.size = found.origin.constraints
    plant = RatedPlant(stack, margins, code.loop.certifier.example.params)
    return Supervisor(CompiledEpisodes(code, None), plant, shown)


@lru_cache(maxsize=8)
def _compiled(found: FoundBackup, dtypes: tuple[np.dtype, ...]) -> Compiled:
    """The copies of an environment share it."""
    return Compiled(ControlLoop(Filter(LearnedCertifier(found, dtypes)), takes_input=True))

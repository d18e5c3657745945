"""`find_backup`, as users call it."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym

from ubf_gym import validation
from ubf_gym.backups.found import FoundBackup
from ubf_gym.backups.policies import OwnPolicy, listed
from ubf_gym.barriers.constraint import Constraint
from ubf_gym.synthesis import models, simulators
from ubf_gym.synthesis.request import SECONDS, Request
from ubf_gym.systems.model import Model
from ubf_gym.systems.twins import Safe
from ubf_gym.validation import Numbers


def find_backup(
    system: Model | gym.Env,
    spec: Constraint | Safe,
    rate_limit: Numbers | None = None,
    *,
    policy: OwnPolicy | Sequence[OwnPolicy] | None = None,
    guarantee: str | None = None,
    seed: int = 0,
    seconds: float = SECONDS,
    progress: bool | None = None,
    steps: int | None = None,
    horizon: int | None = None,
    **details: Any,
) -> FoundBackup:
    """Search for backups, and derive their terminal sets and horizons by sampling.

    It tries constant inputs, damping, LQRs at equilibria that it solves for, and last a trained
    linear policy. If none serves, a `ValueError` says what was tried and what to supply.

    Args:
        system: A `Model`, or an environment as for `shield`.
        spec: A `Constraint` for a model. For an environment, `safe` as for `shield`.
        rate_limit: As for `SafetyFilter` or `shield`.
        policy: Use this backup, or each of a list of them, and only derive the rest. For a model
            it is `k(x, u) -> rate` in `jax.numpy`. For an environment it is as for `shield`.
        guarantee: "forever" or "horizon" accepts no other kind. By default a terminal set is
            preferred, unless a horizon is far cheaper and did as well on every sample.
        seed: Seeds the search.
        seconds: A deadline. If it cuts the search short, a warning says so.
        progress: Whether to show progress. By default it is shown once 3 s have passed.
        steps: The budget, in steps of the system. With the seed it decides the result. By default
            it goes by the size of the system, and grows if nothing is found.
        horizon: For an environment: choose the backups for this look-ahead, in steps, and keep to
            it. A short one makes a quick shield, but nothing has shown that it is long enough.
        **details: For a model: `start`, one or more typical states; `action_space`, the inputs
            that can be applied; `params`. Without the first two, it derives them from `spec`.
            For an environment: `snapshot`, `advance`, `dt` and `initial_input`, as for `shield`.
    """
    request = Request.of(guarantee, seed, seconds, progress, steps, horizon)._replace(is_fixed=True)
    if isinstance(system, gym.Env):
        valid = ["snapshot", "advance", "dt", "initial_input"]
        validation.options("option of find_backup", details, valid)
        if isinstance(spec, Constraint):
            raise TypeError("An environment takes a plain function `safe(sim)`, not a Constraint.")
        return simulators.prepared(system, spec, policy, request, rate_limit, **details)[1]
    validation.instance("system", system, Model, "give a Model or a Gymnasium environment")
    if horizon is not None:
        raise ValueError(
            "horizon= is for an environment. A model's search derives it: leave it out."
        )
    validation.options("option of find_backup", details, ["start", "action_space", "params"])
    limit = validation.rate_limit(rate_limit, system.input_dim)
    return models.find(system, spec, limit, listed(policy), request, **details)  # type: ignore[arg-type]

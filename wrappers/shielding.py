"""`shield`: keep any simulator safe, given only the constraint."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from ubf_gym import validation
from ubf_gym.backups.finding import simulators
from ubf_gym.backups.finding.search import SECONDS, Request
from ubf_gym.backups.found import FoundBackup
from ubf_gym.filters.result import GUARANTEES
from ubf_gym.systems.sandbox import Sandbox
from ubf_gym.systems.twins import Advance, Hooks, Safe
from ubf_gym.validation import Numbers, SafetyWarning
from ubf_gym.wrappers import build
from ubf_gym.wrappers.inner.stack import Stack
from ubf_gym.wrappers.rewards import Penalties
from ubf_gym.wrappers.single import RateWrapper
from ubf_gym.wrappers.twin_driver import TwinDriver

KNOWS_THE_FUTURE = (
    "This environment draws random numbers in its steps. The twin shares its generator and so "
    "knows the future noise: the shield holds in this simulator, but no real filter could."
)
_EACH_COPY = (
    "Shield each copy as it is made: make_vec_env(..., wrapper_class=partial(shield, safe=safe)), "
    "or gym.make_vec(..., vectorization_mode='sync', wrappers=[partial(shield, safe=safe)])."
)


def shield(
    env: Any,
    safe: Safe,
    *,
    backup: Any = None,
    snapshot: Hooks | None = None,
    advance: Advance | None = None,
    guarantee: str | None = None,
    seed: int = 0,
    seconds: float = SECONDS,
    progress: bool | None = None,
    action: str = "input",
    rate_limit: Numbers | None = None,
    dt: float | None = None,
    initial_input: Numbers | None = None,
    penalty: float = 0.0,
    status_codes: bool = False,
) -> Any:
    """Let an action through only if a private copy of the environment shows a safe way on from it.

    It makes and tests that twin, finds backups, and corrects unsafe actions as little as it can.
    The result has the `info` of `UBFSafetyFilter`, a `guarantee`, and `action_masks()`.

    Args:
        env: An environment with Box or Discrete actions, or a vector of them.
        safe: `safe(sim)` in plain Python, on the unwrapped environment or its twin. It gets the
            step's `info` too if it names it. It returns one number or several, all ≥ 0 where safe.
        backup: What `find_backup` or `load_backup` returned, or a policy whose terminal set is to
            be derived: a function of the observation, or an SB3 model. By default it is searched.
        snapshot: `(save, restore)` for a simulator that cannot be copied: `save(sim)` returns its
            state, and `restore(sim, state)` puts that back.
        advance: `advance(sim, action) -> (terminated, info)`, a quicker stand-in for the twin's
            `step`. It moves the simulator alike, and its `info` needs only what `safe` reads.
        guarantee, seed, seconds, progress: For the search, as in `find_backup`.
        action: "input" keeps the environment's own spaces. "rate" is as for `UBFSafetyFilter`.
        rate_limit: The largest rate of each input, per second. By default there is none.
        dt: The seconds per step, for `rate_limit`. By default `env.unwrapped.dt`, or else 1.
        initial_input: The input at reset, for `rate_limit`. By default zero.
        penalty: The reward loses `penalty · correction²` in each step.
        status_codes: Give `info["filter_status"]` as the integer `Status.code`.
    """
    settings = {name: value for name, value in locals().items() if name != "env"}
    one: Callable[[Any], Shield] = partial(Shield, **settings)
    sb3 = sys.modules.get("stable_baselines3.common.vec_env")  # to import it needs torch
    if not isinstance(env, VectorEnv) and not (sb3 and isinstance(env, sb3.VecEnv)):
        return one(env)
    if action != "input":
        raise ValueError(f"action={action!r} changes the spaces of a vector. {_EACH_COPY}")
    if isinstance(env, VectorEnv):
        return VectorShield(_gymnasium_copies(env, one))
    from ubf_gym.wrappers.sb3 import VecShield

    layer = env
    while sb3 and isinstance(layer, sb3.VecEnvWrapper):
        layer = layer.venv
    if not isinstance(getattr(layer, "envs", None), list):
        raise TypeError(f"The copies of a {type(layer).__name__} are out of reach. {_EACH_COPY}")
    layer.envs[:] = [one(copy) for copy in layer.envs]
    return VecShield(env)


def _gymnasium_copies(env: VectorEnv, one: Callable[..., "Shield"]) -> VectorEnv:
    """Copies at hand are wrapped in place. Any other vector is built again, if it says how."""
    base, mode = env.unwrapped, env.metadata.get("autoreset_mode", "NextStep")
    if isinstance(base, SyncVectorEnv):
        base.envs[:] = [one(copy) for copy in base.envs]
        return env
    rebuilt: VectorEnv
    if isinstance(env, AsyncVectorEnv):
        makers = [lambda make=make: one(make()) for make in env.env_fns]
        rebuilt = AsyncVectorEnv(makers, context=env.context, autoreset_mode=mode)
    elif env is base and env.spec is not None and env.spec.entry_point is not None:
        batch = "num_envs", "vectorization_mode", "autoreset_mode"
        own = {key: value for key, value in env.spec.kwargs.items() if key not in batch}
        rebuilt = gym.make_vec(
            env.spec.id, env.num_envs, "sync", {"autoreset_mode": mode}, [one], **own
        )
    else:
        raise TypeError(f"The copies of this {type(base).__name__} are out of reach. {_EACH_COPY}")
    env.close()
    return rebuilt


class VectorShield(VectorWrapper):
    """A Gymnasium vector environment whose copies are shielded."""

    @property
    def guarantee(self) -> str:
        """The weakest of the copies'."""
        return min(self._each("guarantee"), key=GUARANTEES.index)

    def action_masks(self) -> np.ndarray:
        return np.array(self._each("action_masks"))

    def _each(self, name: str) -> tuple[Any, ...]:
        return self.unwrapped.call(name)  # type: ignore[attr-defined]


class Shield(RateWrapper):
    """What `shield` returns for one environment."""

    driver: TwinDriver

    def __init__(self, env: gym.Env[Any, Any], safe: Safe, **settings: Any) -> None:
        super().__init__(env, _build, {"safe": safe, **settings})

    @property
    def backup(self) -> FoundBackup:
        """The backups in use. Print it to see them, or `save` it to skip the next search."""
        return self.driver.backup

    @property
    def twin_steps(self) -> int:
        """How many steps the twin has taken to filter actions."""
        return self.driver.planner.steps


def _build(
    env: gym.Env[Any, Any],
    safe: Safe,
    backup: Any,
    snapshot: Hooks | None,
    advance: Advance | None,
    action: str,
    rate_limit: Numbers | None,
    dt: float | None,
    initial_input: Numbers | None,
    penalty: float,
    status_codes: bool,
    **search: Any,
) -> TwinDriver:
    takes_input = validation.one_of("action", action, ["input", "rate"]) == "input"
    stack, request = Stack(env), Request.of(**search)
    shown = build.interface(
        stack, takes_input, initial_input, Penalties(penalty, 0.0), status_codes
    )
    if rate_limit is None and not takes_input:
        raise ValueError(
            "action='rate' needs rate_limit=, the rate that an action of 1 stands for."
        )
    policy = backup.policy if isinstance(backup, FoundBackup) else backup
    box = simulators.sandbox(
        env, safe, rate_limit, policy is not None, snapshot, dt, shown.initial_input, advance
    )
    if isinstance(backup, FoundBackup):
        _check_fit(backup, box)
    else:
        backup = simulators.find(box, safe, policy, request)
    driver = TwinDriver(stack, shown, box, backup, takes_input)
    if driver.twin.is_random:
        warnings.warn(KNOWS_THE_FUTURE, SafetyWarning, stacklevel=5)
    return driver


def _check_fit(backup: FoundBackup, box: Sandbox) -> None:
    then, now = backup.origin, simulators.origin_of(box)
    if then.source != now.source:
        raise TypeError("This backup was found on a model: pass it to SafetyFilter.")
    same = then[:-1] == now[:-1] and np.allclose(then.signature, now.signature, 1e-4, 1e-6)
    if not same:
        raise ValueError(
            "This backup was found for another environment, constraint or rate limit, so its "
            "terminal set says nothing here. Leave out backup= to search again."
        )

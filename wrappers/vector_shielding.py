"""Shield each copy of a vector environment where it lives, so that it keeps all its settings."""

import gc
import pickle
import sys
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from ubf_gym.backups.backup import EVIDENCE, GUARANTEES
from ubf_gym.runtime.sharing import Portable
from ubf_gym.systems.twins.contents import NUMBERS, same

Wrap = Callable[[gym.Env], gym.Wrapper]

EACH_COPY = (
    "Shield each copy as it is made: make_vec_env(..., wrapper_class=partial(shield, safe=safe)), "
    "or gym.make_vec(..., vectorization_mode='sync', wrappers=[partial(shield, safe=safe)])."
)
_GUEST = "_ubf_gym_guest"


def is_vector(env: object) -> bool:
    sb3 = sys.modules.get("stable_baselines3.common.vec_env")  # to import it needs torch
    return isinstance(env, VectorEnv) or bool(sb3 and isinstance(env, sb3.VecEnv))


def shield_copies(env: Any, wrap: Wrap) -> Any:
    if isinstance(env, VectorEnv):
        return VectorShield(_gymnasium_copies(env, wrap))
    from stable_baselines3.common.vec_env import SubprocVecEnv

    from ubf_gym.wrappers.sb3 import VecShield

    base = env.unwrapped
    if isinstance(base, SubprocVecEnv):
        _visit(base.env_method, wrap)
    elif isinstance(getattr(base, "envs", None), list):
        base.envs[:] = [wrap(copy) for copy in base.envs]
    else:
        raise TypeError(f"The copies of a {type(base).__name__} are out of reach. {EACH_COPY}")
    return VecShield(env)


def _gymnasium_copies(env: VectorEnv, wrap: Wrap) -> VectorEnv:
    base = env.unwrapped
    if isinstance(base, SyncVectorEnv):
        base.envs[:] = [wrap(copy) for copy in base.envs]
    elif isinstance(base, AsyncVectorEnv):
        _visit(base.call, wrap)
    elif env is base and env.spec is not None and env.spec.entry_point is not None:
        return _separated(env, wrap)
    else:
        raise TypeError(f"The copies of this {type(base).__name__} are out of reach. {EACH_COPY}")
    return env


def _separated(env: VectorEnv, wrap: Wrap) -> VectorEnv:
    """A native batch has no copies, so they are made, with what has been set on it since."""
    assert env.spec is not None
    fresh = gym.make_vec(env.spec)
    changed = {
        name: value
        for name, value in vars(env).items()
        if isinstance(value, (*NUMBERS, str)) and not name.startswith("_")
        if not same(value, getattr(fresh, name, None))
    }
    fresh.close()

    def settled(copy: gym.Env) -> gym.Wrapper:
        for name, value in changed.items():
            if not copy.set_wrapper_attr(name, value, force=False):
                raise ValueError(f"The setting {name} has no place on a single copy. {EACH_COPY}")
        return wrap(copy)

    batch = "num_envs", "vectorization_mode", "autoreset_mode"
    own = {key: value for key, value in env.spec.kwargs.items() if key not in batch}
    mode = {"autoreset_mode": env.metadata.get("autoreset_mode", "NextStep")}
    separate = gym.make_vec(env.spec.id, env.num_envs, "sync", mode, [settled], **own)
    env.close()
    return separate


def _visit(call: Callable[..., Any], wrap: Wrap) -> None:
    """Have each worker wrap its environment. If one fails, all stay as they were."""
    call("__setattr__", _GUEST, _Guest(wrap))
    answers = call(_GUEST, "wrap")
    errors = [error for error, _ in answers if error is not None]
    call(_GUEST, "leave" if errors else "stay")
    for text, category in dict.fromkeys(said for _, heard in answers for said in heard):
        warnings.warn(text, category, stacklevel=5)
    if errors:
        raise errors[0]


class _Guest:
    """A worker only ever calls attributes of its environment, so this is sent to be one."""

    _host: gym.Env
    _wrapped: gym.Env

    def __init__(self, wrap: Wrap) -> None:
        self._wrap = Portable(wrap)

    def __call__(self, order: str) -> Any:
        if order != "wrap":
            delattr(self._host, _GUEST)
            return _redirect(self._host, self._wrapped) if order == "stay" else None
        envs = (x for x in gc.get_objects() if issubclass(type(x), gym.Env))
        self._host = host = next(env for env in envs if vars(env).get(_GUEST) is self)
        delattr(host, _GUEST)
        failure: Exception | None = None
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            try:
                self._wrapped = self._wrap.value(host)
            except Exception as error:
                failure = error if _pickles(error) else ValueError(str(error))
        setattr(host, _GUEST, self)
        return failure, [(str(x.message), x.category) for x in heard if _pickles(x.category)]


def _pickles(value: object) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:
        return False
    return True


def _redirect(env: gym.Env, wrapped: gym.Env) -> None:
    """The worker holds on to `env`, which therefore passes its calls to the wrapper round it.

    While the wrapper works, `env` is of its own class again, and answers as it always did.
    """
    kind = type(env)

    def forwarded(name: str) -> Callable[..., Any]:
        def method(_: object, *arguments: Any, **keywords: Any) -> Any:
            env.__class__ = kind
            try:
                return getattr(wrapped, name)(*arguments, **keywords)
            finally:
                env.__class__ = front

        return method

    names = "step", "reset", "get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr"
    env.__class__ = front = type(kind.__name__, (kind,), {name: forwarded(name) for name in names})


class VectorShield(VectorWrapper):
    """A Gymnasium vector environment whose copies are shielded."""

    @property
    def guarantee(self) -> str:
        """The weakest of the copies'."""
        return min(self.call("guarantee"), key=GUARANTEES.index)

    @property
    def evidence(self) -> str:
        return min(self.call("evidence"), key=EVIDENCE.index)

    def action_masks(self) -> np.ndarray:
        return np.array(self.call("action_masks"))

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        return self._copies.call(name, *arguments, **keywords)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self._copies.get_attr(name)

    def set_attr(self, name: str, values: Any) -> None:
        self._copies.set_attr(name, values)

    @property
    def _copies(self) -> Any:
        return self.unwrapped

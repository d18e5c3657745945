"""Shield each copy of a vector environment where it lives, so that it keeps all its settings."""

import gc
import pickle
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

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
BATCH_ARGUMENTS = "num_envs", "vectorization_mode", "autoreset_mode"
"""What the spec of a vector environment holds beyond that of one copy."""
_GUEST = "_ubf_gym_guest"


def _is_of_sb3(env: object, kind: str) -> bool:
    sb3 = sys.modules.get("stable_baselines3.common.vec_env")  # to import it needs torch
    return sb3 is not None and isinstance(env, getattr(sb3, kind))


def is_vector(env: object) -> bool:
    return isinstance(env, VectorEnv) or _is_of_sb3(env, "VecEnv")


def shield_copies(env: Any, wrap: Wrap) -> Any:
    base, is_sb3 = env.unwrapped, not isinstance(env, VectorEnv)
    if isinstance(base, AsyncVectorEnv):
        _visit(base.call, wrap)
    elif _is_of_sb3(base, "SubprocVecEnv"):
        _visit(base.env_method, wrap)
    elif isinstance(base, SyncVectorEnv) or (is_sb3 and isinstance(getattr(base, "envs", 0), list)):
        base.envs[:] = [wrap(copy) for copy in base.envs]
    elif not is_sb3 and env is base and env.spec is not None and env.spec.entry_point is not None:
        env = _separated(env, wrap)
    else:
        raise TypeError(f"The copies of this {type(base).__name__} are out of reach. {EACH_COPY}")
    if not is_sb3:
        return VectorShield(env)
    from ubf_gym.wrappers.sb3 import VecShield

    return VecShield(env)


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

    own = {key: value for key, value in env.spec.kwargs.items() if key not in BATCH_ARGUMENTS}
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
        warnings.warn(text, category, stacklevel=4)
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

    def forwarded(name: str) -> Callable[..., object]:
        def method(_: object, *arguments: object, **keywords: object) -> object:
            env.__class__ = kind
            try:
                return getattr(wrapped, name)(*arguments, **keywords)
            finally:
                env.__class__ = front

        return method

    names = "step", "reset", "get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr"
    env.__class__ = front = type(kind.__name__, (kind,), {name: forwarded(name) for name in names})


class ShieldedCopies:
    """What the copies of either kind of vector promise together: the weakest of their promises."""

    get_attr: Callable[..., Sequence[Any]]

    @property
    def guarantee(self) -> str:
        return min(self.get_attr("guarantee"), key=GUARANTEES.index)

    @property
    def evidence(self) -> str:
        return min(self.get_attr("evidence"), key=EVIDENCE.index)

    @property
    def foresight(self) -> bool:
        return any(self.get_attr("foresight"))


class VectorShield(VectorWrapper, ShieldedCopies):
    """A Gymnasium vector environment whose copies are shielded."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        copies = cast(SyncVectorEnv | AsyncVectorEnv, env.unwrapped)
        self.call, self.get_attr, self.set_attr = copies.call, copies.get_attr, copies.set_attr

    def action_masks(self) -> np.ndarray:
        return np.array(self.call("action_masks"))

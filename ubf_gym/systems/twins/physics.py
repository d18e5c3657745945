"""The twin of a MuJoCo environment. Import this only for one: MuJoCo is optional."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from operator import getitem
from typing import NamedTuple

import gymnasium as gym
import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np

from ubf_gym.systems.twins.engine import Engine, Image, Loan
from ubf_gym.systems.twins.errors import BadTwin
from ubf_gym.systems.twins.margins import Info
from ubf_gym.systems.twins.replica import Frozen, Replica, Stack, Traits

_NOTHING_SEEN: tuple[object, ...] = (None, 0.0, False, False, {})
_DATA = (getitem, -1), (getattr, "data")
"""The path to the data of a `MujocoEnv`, which is the last of the roots."""


def engine_names(sim: gym.Env) -> tuple[str, str] | None:
    """The attributes in which a simulator holds a model and its data."""
    held = sorted(vars(sim).items(), key=lambda item: item[0] not in ("model", "data"))
    for data_name, data in held:
        for model_name, model in held if isinstance(data, mujoco.MjData) else ():
            if isinstance(model, mujoco.MjModel) and model.nq == len(data.qpos):
                return model_name, data_name
    return None


class _State(NamedTuple):
    home: Engine
    attributes: Frozen
    image: Image
    loan: Loan  # all of an MjData, since steps and constraints read positions that lag behind qpos


class MujocoReplica(Replica):
    """It has a model and data of its own, which take on the real ones' contents at each load."""

    def __init__(self, env: gym.Env, traits: Traits, names: tuple[str, str]) -> None:
        super().__init__(env, traits)
        stepper = "MuJoCo" if traits.bare else "the environment"
        self.kind = f"a second MjModel and MjData, stepped by {stepper}"
        self._names = names
        self._real = self._engine(env.unwrapped, None)
        self._home = self._own = self._real.copied()
        self._loaded: _State | None = None
        if traits.bare:
            self.step = self._bare_step

    def save(self, stack: Stack) -> _State:
        if stack is self.own:
            source = self._own = self._engine(stack[-1], self._own)
        else:
            source = self._real = self._engine(stack[-1], self._real)
        if source.shape != self._home.shape:
            self._home = source.copied()
        if self._loaded and stack is self.own:
            home, attributes = self._loaded[:2]
        else:
            home = self._home
            homes = {id(source.model): home.model, id(source.data): home.data}
            attributes = self.freeze(stack, homes, partial(source.counterpart, home))
        return _State(home, attributes, source.read(), home.lend(source))

    def load(self, state: _State) -> None:
        loaded, self._loaded = self._loaded, None
        home = self._own = state.home
        if loaded is None or state.attributes is not loaded.attributes:
            self.thaw(state.attributes)
        if state is not loaded:
            home.write(state.image)
        self._loaded = state if self.traits.bare else None  # no step changes those two
        mujoco.mj_copyData(home.data, home.model, state.loan.data)
        home.divergences.fill(0)  # MuJoCo starts each count anew when it gives up

    def reset(self, seed: int) -> tuple[object, Info]:
        self._loaded, self._own.is_stale = None, True
        return super().reset(seed)

    def restarted(self) -> None:
        self._real.is_stale = True

    def place(self, vector: np.ndarray) -> None:
        super().place(vector)
        mujoco.mj_forward(self._own.model, self._own.data)

    def has_diverged(self) -> bool:
        return self._own.divergences.tobytes() != self._own.calm

    def has_drawn(self, state: _State) -> bool:
        return super().has_drawn(state.attributes)

    def holdings(self) -> list[object]:
        self._loaded = None  # they may be altered
        image = self._own.read()
        return [*self.own, {"model": repr(image.options).encode() + b"".join(image.small)}]

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """MuJoCo prints its warnings, and writes them to a file in the working directory."""
        earlier = mujoco.get_mju_user_warning()
        mujoco.set_mju_user_warning(len)
        try:
            yield
        finally:
            mujoco.set_mju_user_warning(earlier)

    def _bare_step(self, action: object) -> tuple[object, ...]:
        engine = self._own
        engine.ctrl[:] = action
        mujoco.mj_step(engine.model, engine.data, vars(self.sim)["frame_skip"])
        mujoco.mj_rnePostConstraint(engine.model, engine.data)
        return _NOTHING_SEEN

    def _engine(self, sim: gym.Env, known: Engine | None) -> Engine:
        """The engine that a simulator holds. A reset may have built a new one."""
        model, data = vars(sim)[self._names[0]], vars(sim)[self._names[1]]
        if known and known.model is model and known.data is data:
            return known
        base = sys.modules.get("gymnasium.envs.mujoco.mujoco_env")
        if base and isinstance(sim, base.MujocoEnv):
            sizes = {"qpos": model.nq, "qvel": model.nv, "act": model.na}
            self.joints = tuple(((*_DATA, (getattr, x)), (n,)) for x, n in sizes.items() if n)
        surveyed = tuple(field for field in self.traits.fields if field[0][:2] == _DATA)
        if surveyed and surveyed != self.joints:
            raise BadTwin(
                "The environment has rebuilt its MuJoCo model with other joints, so its state has "
                "another length. Keep the joints the same, and move unused bodies out of the way."
            )
        return Engine(model, data, self.traits.whole)

"""The twin of a MuJoCo environment. Import this only for one: MuJoCo is optional."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np

from ubf_gym.systems.twins.engine import Engine
from ubf_gym.systems.twins.errors import BadTwin
from ubf_gym.systems.twins.layout import Layout
from ubf_gym.systems.twins.replica import Frozen, Replica, Stack, Traits

_NOTHING_SEEN: tuple[Any, ...] = (None, 0.0, False, False, {})
_DIVERGENCES = slice(int(mujoco.mjtWarning.mjWARN_BADQPOS), int(mujoco.mjtWarning.mjWARN_BADCTRL))


def engine_names(sim: gym.Env) -> tuple[str, str] | None:
    """The attributes in which a simulator holds a model and its data."""
    held = sorted(vars(sim).items(), key=lambda item: item[0] not in ("model", "data"))
    for data_name, data in held:
        for model_name, model in held if isinstance(data, mujoco.MjData) else ():
            if isinstance(model, mujoco.MjModel) and model.nq == len(data.qpos):
                return model_name, data_name
    return None


class _State:
    """All of an `MjData`, since steps and constraints read positions that lag behind `qpos`."""

    def __init__(self, home: Engine, source: Engine, attributes: Frozen) -> None:
        self.home, self.attributes, self.image = home, attributes, source.read()
        self.data = home.spares.pop() if home.spares else mujoco.MjData(home.model)
        mujoco.mj_copyData(self.data, source.model, source.data)

    def __del__(self) -> None:
        if hasattr(self, "data") and len(self.home.spares) < 32:
            self.home.spares.append(self.data)


class MujocoReplica(Replica):
    """It has a model and data of its own, which take on the real ones' contents at each load."""

    sim: Any

    def __init__(self, env: gym.Env, observed: bool, traits: Traits) -> None:
        super().__init__(env, observed, traits)
        stepper = "MuJoCo" if traits.bare else "the environment"
        self.kind = f"a second MjModel and MjData, stepped by {stepper}"
        self._names = engine_names(env.unwrapped) or ("model", "data")
        self._sources: dict[bool, Engine] = {}
        self._home = self._source(self.real).copied()
        self._loaded: _State | None = None
        self._settle(self._home)
        base = sys.modules.get("gymnasium.envs.mujoco.mujoco_env")
        self.engine = bool(base and isinstance(env.unwrapped, base.MujocoEnv))
        size = sum(map(len, self._home.parts)) * self.engine
        self.layout = Layout(traits.fields, skip=size)
        self._head = self.layout.buffer[:size]
        if traits.bare:
            self.step = self._bare_step

    def save(self, stack: Stack) -> _State:
        source = self._source(stack)
        if source.shape != self._home.shape:
            self._home = source.copied()
        if self._loaded and stack is self.own:
            return _State(self._loaded.home, source, self._loaded.attributes)
        homes = {id(source.model): self._home.model, id(source.data): self._home.data}
        return _State(self._home, source, self.freeze(stack, homes))

    def load(self, state: _State) -> None:
        loaded, home = self._loaded, state.home
        if loaded is None or state.attributes is not loaded.attributes:
            self.thaw(state.attributes)
            self._settle(home)
        if state is not loaded:
            home.write(state.image)
        self._loaded = state if self.traits.bare else None  # no step changes those two
        mujoco.mj_copyData(home.data, home.model, state.data)
        self._divergences.fill(0)  # MuJoCo starts each count anew when it gives up

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        self._loaded = None
        result = super().reset(seed)
        self._settle(self._source(self.own))
        self._present.may_have_changed()
        return result

    def restarted(self) -> None:
        self._source(self.real).may_have_changed()

    def vector(self) -> np.ndarray:
        self._gather(self._present.parts)
        return super().vector() if self.traits.fields else self.layout.buffer

    def real_vector(self) -> np.ndarray:
        self._gather(self._source(self.real).parts)
        return super().real_vector()

    def place(self, vector: np.ndarray) -> None:
        super().place(vector)
        start, present = 0, self._present
        for part in present.parts if self.engine else ():
            part[:] = self._head[start : start + len(part)]
            start += len(part)
        mujoco.mj_forward(present.model, present.data)

    def has_diverged(self) -> bool:
        return self._divergences.tobytes() != self._calm

    def has_drawn(self, state: _State) -> bool:
        return super().has_drawn(state.attributes)

    def holdings(self) -> list[Any]:
        self._loaded = None  # they may be altered
        image = self._present.read()
        return [*self.own, {"model": repr(image.options).encode() + b"".join(image.small)}]

    @contextmanager
    def hushed(self) -> Iterator[None]:
        """MuJoCo prints its warnings, and writes them to a file in the working directory."""
        earlier = mujoco.get_mju_user_warning()
        mujoco.set_mju_user_warning(len)
        try:
            yield
        finally:
            mujoco.set_mju_user_warning(earlier)

    def counterpart(self, value: Any, stack: Stack) -> Any:
        if isinstance(base := getattr(value, "base", None), np.ndarray) and base.flags.owndata:
            return None
        return self._source(stack).counterpart(value, self._home)

    def _bare_step(self, action: np.ndarray) -> tuple[Any, ...]:
        model, data = self._present.model, self._present.data
        self._ctrl[:] = action
        mujoco.mj_step(model, data, self.sim.frame_skip)
        mujoco.mj_rnePostConstraint(model, data)
        return _NOTHING_SEEN

    def _settle(self, engine: Engine) -> None:
        """Note which engine the replica's attributes hold now."""
        self._sources[True] = engine
        if engine is not getattr(self, "_present", None):
            self._present, self._ctrl = engine, engine.data.ctrl
            self._divergences = engine.data.warning.number[_DIVERGENCES]
            self._calm = bytes(self._divergences.nbytes)

    def _source(self, stack: Stack) -> Engine:
        """The engine that a stack holds. A reset may have built a new one."""
        held, known = vars(stack[-1]), self._sources.get(stack is self.own)
        model, data = held[self._names[0]], held[self._names[1]]
        if known is None or known.model is not model or known.data is not data:
            known = self._sources[stack is self.own] = Engine(model, data, self.traits.whole)
        return known

    def _gather(self, parts: Sequence[np.ndarray]) -> None:
        try:
            if self.engine:
                np.concatenate(parts, out=self._head)
        except ValueError:
            raise BadTwin(
                "The environment has rebuilt its MuJoCo model with other joints, so its state has "
                "another length. Keep the joints the same, and move unused bodies out of the way."
            ) from None

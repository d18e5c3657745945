"""The twin of a MuJoCo environment. Import this only for one: MuJoCo is optional."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import gymnasium as gym
import mujoco  # type: ignore[import-untyped, unused-ignore]
import numpy as np

from ubf_gym.systems.twins.copying import same_view
from ubf_gym.systems.twins.errors import BadTwin
from ubf_gym.systems.twins.layout import Layout
from ubf_gym.systems.twins.replica import Frozen, Replica, Stack, Traits

_NOTHING_SEEN: tuple[Any, ...] = (None, 0.0, False, False, {})


class _Bench:
    """The twin's `MjData` for models of one shape, and spare ones, which are slow to make."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.data = data = mujoco.MjData(model)
        self.ctrl, self.parts = data.ctrl, (data.qpos, data.qvel, data.act)
        self.spares: list[mujoco.MjData] = []


class _State:
    """All of an `MjData`, since steps and constraints read positions that lag behind `qpos`."""

    def __init__(self, bench: _Bench, sim: Any, attributes: Frozen) -> None:
        self.bench, self.attributes = bench, attributes
        self.data = bench.spares.pop() if bench.spares else mujoco.MjData(bench.data.model)
        mujoco.mj_copyData(self.data, sim.model, sim.data)

    def __del__(self) -> None:
        if len(self.bench.spares) < 32:
            self.bench.spares.append(self.data)


class MujocoReplica(Replica):
    """It has its own `MjData`. It shares the `MjModel`, and so sees every change to it at no cost,
    except while it resets and where steps were seen to change the model."""

    sim: Any

    def __init__(self, env: gym.Env, observed: bool, traits: Traits) -> None:
        super().__init__(env, observed, traits)
        self.kind = "a second MjData, stepped by " + (
            "MuJoCo" if traits.bare else "the environment"
        )
        self._benches: dict[tuple[Any, ...], _Bench] = {}
        self._model = None
        self._bench = self._last_bench = self._bench_for(self.real[-1])
        self._loaded: Frozen | None = None
        size = sum(map(len, self._bench.parts))
        self.layout = Layout(traits.fields, skip=size)
        self._head = self.layout.buffer[:size]
        if traits.bare:
            self.step = self._bare_step

    def save(self, stack: Stack) -> _State:
        sim: Any = stack[-1]
        bench = self._bench_for(sim)
        if self._loaded and stack is self.own:
            return _State(bench, sim, self._loaded)
        homes = {id(sim.data): bench.data}
        if not self.traits.own_model:
            homes[id(sim.model)] = sim.model
        return _State(bench, sim, self.freeze(stack, homes))

    def load(self, state: _State) -> None:
        if state.attributes is not self._loaded:
            self.thaw(state.attributes)
            self._loaded = state.attributes if self.traits.bare else None  # no step changes them
        self._bench = state.bench
        mujoco.mj_copyData(state.bench.data, self.sim.model, state.data)

    def reset(self, seed: int) -> tuple[Any, dict[str, Any]]:
        self._loaded = None
        if self.traits.own_model:
            return super().reset(seed)
        shared = self.sim.model
        self._swap_model(copy.copy(shared))
        result = super().reset(seed)
        if self.model() == _fingerprint(shared):
            self._swap_model(shared)  # or every start state would hold a model
        return result

    def vector(self) -> np.ndarray:
        self._gather(self._bench.parts)
        return super().vector() if self.traits.fields else self.layout.buffer

    def real_vector(self) -> np.ndarray:
        sim: Any = self.real[-1]
        self._gather((sim.data.qpos, sim.data.qvel, sim.data.act))
        return super().real_vector()

    def place(self, vector: np.ndarray) -> None:
        super().place(vector)
        start = 0
        for part in self._bench.parts:
            part[:] = self._head[start : start + len(part)]
            start += len(part)
        mujoco.mj_forward(self.sim.model, self.sim.data)

    @contextmanager
    def hushed(self) -> Iterator[None]:
        """MuJoCo prints its warnings, and writes them to a file in the working directory."""
        earlier = mujoco.get_mju_user_warning()
        mujoco.set_mju_user_warning(lambda message: None)
        try:
            yield
        finally:
            mujoco.set_mju_user_warning(earlier)

    def model(self) -> bytes:
        return _fingerprint(self.sim.model)

    def foreign_view(self, array: np.ndarray, stack: Stack) -> np.ndarray | None:
        if isinstance(array.base, np.ndarray) and array.base.flags.owndata:
            return None
        sim: Any = stack[-1]
        for name in _array_names():
            field = getattr(sim.data, name)
            if isinstance(field, np.ndarray) and np.may_share_memory(array, field):
                own = getattr(self._bench_for(sim).data, name)
                return same_view(array, field, own) if own.shape == field.shape else None
        return None

    def _bare_step(self, action: np.ndarray) -> tuple[Any, ...]:
        sim = self.sim
        self._bench.ctrl[:] = action
        mujoco.mj_step(sim.model, sim.data, sim.frame_skip)
        mujoco.mj_rnePostConstraint(sim.model, sim.data)
        return _NOTHING_SEEN

    def _swap_model(self, model: mujoco.MjModel) -> None:
        """Replace the model wherever the attributes refer to it."""
        sim = self.sim
        self.thaw(self.freeze(self.own, {id(sim.model): model, id(sim.data): sim.data}))

    def _gather(self, parts: Sequence[np.ndarray]) -> None:
        try:
            np.concatenate(parts, out=self._head)
        except ValueError:
            raise BadTwin(
                "The environment has rebuilt its MuJoCo model with other joints, so its state has "
                "another length. Keep the joints the same, and move unused bodies out of the way."
            ) from None

    def _bench_for(self, sim: Any) -> _Bench:
        model = sim.model
        if model is not self._model:
            shape = (model.names, model.nq, model.nv, model.nu, sim.data.nbuffer, sim.data.narena)
            if shape not in self._benches:
                self._benches = {shape: _Bench(model)}
            self._model, self._last_bench = model, self._benches[shape]
        return self._last_bench


def _fingerprint(model: mujoco.MjModel) -> bytes:
    """All that the model holds."""
    buffer = np.zeros(mujoco.mj_sizeModel(model), np.uint8)
    mujoco.mj_saveModel(model, None, buffer)
    return buffer.tobytes()


@cache
def _array_names() -> list[str]:
    members = vars(mujoco.MjData).items()
    return [name for name, member in members if isinstance(member, property) and name[0] != "_"]

"""A control law in JAX with the `predict` interface of stable-baselines3."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from stable_baselines3.common.vec_env import VecEnv

from ubf_gym import validation
from ubf_gym.envs.tasks import Task
from ubf_gym.runtime.program import Program, Table
from ubf_gym.runtime.sharing import Shared
from ubf_gym.systems.model import Model
from ubf_gym.systems.point import Field, Point, evaluate
from ubf_gym.validation import Numbers

Decoder = Callable[[Array], tuple[Array, ...]]
HasTask = Task | gym.Env | gym.vector.VectorEnv | VecEnv


class _Query(NamedTuple):
    observation: Field
    t: Field
    action: Field


def task_of(env: HasTask) -> Task:
    """The built-in task behind an environment or a vector environment."""
    if isinstance(env, Task):
        return env
    base = env.unwrapped
    task = env.get_attr("task")[0] if hasattr(env, "get_attr") else getattr(base, "task", None)
    if not isinstance(task, Task):
        raise ValueError(
            "This is not one of the built-in UBF tasks: build the controller from a Model."
        )
    return task


def task_decoder(task: Task) -> Decoder:
    """Read state, input and goal off a wrapped task's observation."""

    def decode(observation: Array) -> tuple[Array, ...]:
        x, goal = task.decode(observation)
        scaled = observation[-task.input_dim :]
        return x, scaled * np.array(task.input_scale) + np.array(task.rest_input), goal

    return decode


class Controller(Shared, ABC):
    """Call it for the rate, or pass it to a wrapper as `nominal=`, or use it as an agent."""

    def __init__(self, model: Model, rate_limit: Numbers | None, decode: Decoder | None) -> None:
        validation.instance("model", model, Model, "build one with Model(dynamics=...)")
        self._model, self._limit, n = model, None, model.state_dim
        self._decode = decode or (lambda observation: (observation[:n], observation[n:]))
        if rate_limit is not None:
            self._limit = validation.bounds("rate_limit", rate_limit, model.input_dim)

    @abstractmethod
    def _law(self, z: Point) -> Array:
        """The rate, before any limit."""

    def _rate(self, z: Point) -> Array:
        rate = self._law(z)
        if self._limit is None:
            return rate
        # Scaled as a whole: clipping each axis would change its direction.
        return rate / jnp.maximum(jnp.abs(rate / self._limit).max(), 1.0)

    def __call__(self, x: Numbers, u: Numbers, t: Numbers = 0.0, params: Numbers = ()) -> Field:
        """The rate of the input."""
        return evaluate(self._compiled, x, u, t, params)

    @cached_property
    def _compiled(self) -> Callable[[Point], Array]:
        return jax.jit(lambda z: self._rate(z))

    @cached_property
    def _programs(self) -> dict[int, Program[_Query]]:
        return {}

    def _act(self, row: _Query) -> _Query:
        x, u, *params = self._decode(row.observation)
        if (x.shape, u.shape) != ((self._model.state_dim,), (self._model.input_dim,)):
            raise ValueError("The observation is not the state and then the input: pass decode=.")
        z = Point.at(x, u, row.t, params[0] if params else jnp.zeros(0))
        return row._replace(action=self._rate(z) / np.asarray(self._limit))

    def predict(
        self,
        observation: Numbers,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, tuple[np.ndarray]]:
        """The action for one observation or a batch. `state` carries the time: pass it back."""
        if self._limit is None:
            raise ValueError(
                "An action is the rate over its limit: give the controller a rate_limit."
            )
        observation = validation.array("The observation", observation)
        size = observation.shape[-1]
        example = _Query(np.zeros(size), 0.0, self._limit)
        if size not in self._programs:
            self._programs[size] = Program(self._act, example, "auto")
        table = Table(example, len(observation) if observation.ndim == 2 else None)
        row = table.view
        row.observation[...] = observation
        if state is not None:
            restart = False if episode_start is None else np.reshape(episode_start, row.t.shape)
            row.t[...] = np.where(restart, 0.0, state[0])
        table.run(self._programs[size])
        return row.action.astype(np.float32), (row.t + self._model.dt,)

"""A built-in task under a filter as pure functions, for `jax.jit`, `vmap` and `scan`.

They compute in float64 even where JAX's own float64 is off. `examples/train_in_jit.py` trains a
policy wholly inside one `jit`.

- An episode that ends is reset in the same step. Its last observation is in `info` under gymnax's
  name, `final_observation`, and Gymnasium's, `final_obs`. On other steps both hold the observation.
  Otherwise `info` is that of the wrappers, with `filter_status` as its code.
- `reset(key, state=…, layout=…)` starts from a given state and `params`, from which it matches the
  Gymnasium environment. `state.x`, `u`, `t` and `params` are for reading only.
- Nothing can warn or raise inside `jit`: watch `cost` and `filter_status`. A NaN action holds the
  input, and a start that 100 draws do not certify is taken as it is.
- It has no derivatives. On a CPU, XLA calls the filter's machine code, and under `vmap` shares the
  copies out between the cores. On another device, or with `backend="xla"`, it loops over them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ubf_gym.envs.gusts import MODULUS
from ubf_gym.envs.settings import Options, Settings
from ubf_gym.envs.simulation import Scene, Score, task_info
from ubf_gym.envs.tasks import TASKS
from ubf_gym.runtime.layout import Layout
from ubf_gym.runtime.precision import from_bits, in_doubles, is_traced, to_bits
from ubf_gym.runtime.program import Program
from ubf_gym.runtime.random import Random
from ubf_gym.runtime.sharing import Shared
from ubf_gym.runtime.staging import choose
from ubf_gym.systems.point import Field
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import factory
from ubf_gym.wrappers.info import Report, Reporter
from ubf_gym.wrappers.inner.protocol import Info
from ubf_gym.wrappers.loop import Episode
from ubf_gym.wrappers.naming import task_name
from ubf_gym.wrappers.single import CLFCBFFilter, RateWrapper
from ubf_gym.wrappers.supervisor import RESET_ATTEMPTS

_IMPURE = "state", "params", "time", "spec", "safety", "render_mode"


def make_jax_env(
    env_id: str,
    filter: str | None = "ubf",
    *,
    filter_options: Options | None = None,
    **env_kwargs: Any,
) -> "JaxEnv":
    """A built-in task whose `reset` and `step` are pure, with gymnax's conventions.

    Args:
        env_id: A built-in task, such as "UBF/Quadrotor-v0".
        filter: A UBF filter's name, "none" or "penalty". None is "none".
        filter_options: As for the filter's wrapper, without `state`, `params` and `time`.
        **env_kwargs: As for `gym.make`, without rendering.
    """
    name, options = factory.filter_name(filter or "none"), filter_options or {}
    if factory.is_own(name) or factory.preset(name).wrapper is CLFCBFFilter:
        raise ValueError(
            f"The filter {name!r} runs in Python, outside JAX. Use a UBF filter, or 'none'."
        )
    given = options | {"render_mode": env_kwargs.pop("render_mode", None)}
    if impure := [key for key in _IMPURE if given.get(key) is not None]:
        raise ValueError(f"{impure[0]}= needs a Gymnasium environment: use gym.make.")
    task = task_name(env_id)
    limit = env_kwargs.pop("max_episode_steps", None)
    settings = Settings(task, max_episode_steps=limit or TASKS[task].episode_steps, **env_kwargs)
    wrapper = factory.make_env(task, name, options, **env_kwargs)
    assert isinstance(wrapper, RateWrapper)
    return JaxEnv(settings, wrapper)


class JaxBox(gym.spaces.Box):
    """A Gymnasium space that also answers as gymnax's do: `space(params)` and `sample(key)`."""

    def __call__(self, params: None = None) -> Self:
        return self

    def sample(self, key: Any = None, **masks: Any) -> Array | np.ndarray:  # type: ignore[override]
        if not isinstance(key, Array):
            return super().sample(key, **masks)
        return jax.random.uniform(key, self.shape, jnp.float32, self.low, self.high)


class JaxState(NamedTuple):
    """One environment. Only `bits` counts: it holds every float64, even where JAX has none."""

    x: Array
    u: Array
    t: Array
    params: Array
    bits: Array


Transition = tuple[Array, JaxState, Array, Array, Array, dict[str, Array]]


class _Whole(NamedTuple):
    scene: Scene
    episode: Episode


class _Start(NamedTuple):
    """A reset. The first two tell whether the state and the parameters are given."""

    has_x: Field
    has_params: Field
    x: Field
    params: Field
    seed: Field
    whole: _Whole


class _Step(NamedTuple):
    """After a step, `whole` may be of the next episode, and `last` is still of this one."""

    seed: Field
    action: Field
    whole: _Whole
    last: tuple[Score, Report, Field, Field, Field]
    """The last three are the input, the observation and the time."""


class JaxEnv(Shared):
    """Built by `make_jax_env`. It runs the very functions that the Gymnasium wrappers run."""

    default_params = None
    """The options are fixed when it is made. gymnax's `params` is accepted, as None."""

    def __init__(self, settings: Settings, wrapper: RateWrapper) -> None:
        self._settings = settings
        self._loop, self._interface = wrapper.supervisor.episodes.loop, wrapper.supervisor.interface
        spaces: Any = wrapper.observation_space, wrapper.action_space
        self.observation_space, self.action_space = (
            JaxBox(s.low, s.high, dtype=s.dtype) for s in spaces
        )
        scene = settings.simulation.example._replace(rules=settings.rules)
        self._blank = _Whole(scene, self._loop.example())
        self._layout = Layout(self._blank)
        z, seed = scene.point, np.zeros(2, int)
        self._no_start = _Start(False, False, z.x, z.params, seed, self._blank)

    def reset(
        self,
        key: Array,
        params: None = None,
        *,
        state: Numbers | None = None,
        layout: Numbers | None = None,
    ) -> tuple[Array, JaxState]:
        """The observation and state of a new episode. An uncertified start is drawn again.

        Args:
            key: A JAX random key.
            params: None.
            state: Start here, as `options={"state": ...}` does.
            layout: Use these goal and obstacles, as in `env.unwrapped.params`.
        """
        _refuse(params)
        z = self._blank.scene.point
        given = _exact("state", state, z.x.shape), _exact("layout", layout, z.params.shape)
        return self._reset(jax.random.bits(key, (2,), jnp.uint32), *given)

    def step(self, key: Array, state: JaxState, action: Numbers, params: None = None) -> Transition:
        """(observation, state, reward, terminated, truncated, info).

        Where the episode ends, observation and state are those of the next one, and the last
        observation is `info["final_observation"]`, as in gymnax, and `info["final_obs"]`, as in
        Gymnasium. `info["filter_status"]` is a `Status.code`.
        """
        _refuse(params)
        exact = _exact("The action", action, self.action_space.shape)
        return self._step(jax.random.bits(key, (2,), jnp.uint32), state.bits, exact)

    @cached_property
    def _reset(self) -> Callable[..., tuple[Array, JaxState]]:
        def run(row: _Start) -> _Start:
            return row._replace(whole=self._begun(row))

        program = Program(run, self._no_start, self._loop.certifier.backend)

        def reset(seed: Array, state: Array | None, layout: Array | None) -> tuple[Array, JaxState]:
            x, params = (0.0 if bits is None else from_bits(bits) for bits in (state, layout))
            start = _Start(state is not None, layout is not None, x, params, seed, self._blank)
            whole = program.staged(start).whole
            return self._observation(whole), self._state(whole)

        return jax.jit(in_doubles(reset))

    @cached_property
    def _step(self) -> Callable[..., Transition]:
        def run(row: _Step) -> _Step:
            random = Random(row.seed)
            whole = self._stepped(row.whole, row.action, random)
            z, score, episode = whole.scene.point, whole.scene.score, whole.episode
            last = score, episode.report, episode.point.u, self._observation(whole), z.t
            ended = score.terminated | (z.t > self._settings.time_limit)
            start = self._no_start._replace(seed=random.seed())
            whole = jax.lax.cond(ended, lambda: self._begun(start), lambda: whole)
            return row._replace(whole=whole, last=last)

        u, seen = self._blank.episode.point.u, np.zeros(self.observation_space.shape)
        example = _Step(self._no_start.seed, u, self._blank, (Score(), Report(), u, seen, 0.0))
        program = Program(run, example, self._loop.certifier.backend)

        def step(seed: Array, bits: Array, action: Array) -> Transition:
            before = self._layout.unpack(from_bits(bits))
            *_, whole, last = program.staged(_Step(seed, from_bits(action), before, example.last))
            score, report, u, final, t = last
            reporter = Reporter(0.0, lambda code: code, self._loop.certifier.has_barrier)
            inner = task_info(score)
            info: Info = inner | reporter.entries(inner, u, report)
            info["final_observation"] = info["final_obs"] = final.astype(jnp.float32)
            penalties = self._interface.penalties
            reward = penalties.reward(score.reward, info["correction"], info["cost"])
            terminated, truncated = jnp.asarray(score.terminated), t > self._settings.time_limit
            return self._observation(whole), self._state(whole), reward, terminated, truncated, info

        return jax.jit(in_doubles(step))

    def _stepped(self, whole: _Whole, action: Array, random: Random) -> _Whole:
        # A wrapper raises on such an action. Here it holds the input, and is filtered like any.
        idle = whole.episode.point.u if self._loop.takes_input else 0.0
        action = jnp.where(jnp.isfinite(action).all(), action, idle)
        episode = self._loop.decide(whole.episode._replace(action=action))
        z = whole.scene.point._replace(u=episode.outcome.forecast.u)
        scene = whole.scene._replace(point=z, sensor_error=self._settings.sensor_error(random))
        scene = self._settings.simulation.step(scene)
        episode = _sensed(episode, scene)._replace(costly=scene.score.cost > 0)
        return self._typed(_Whole(scene, self._loop.observe(episode)))

    def _begun(self, given: _Start) -> _Whole:
        settings, blank = self._settings, self._typed(self._blank)

        def draw(before: tuple[Array, ...]) -> tuple[Array, ...]:
            random = Random(before[0])
            return random.seed(), *map(jnp.asarray, settings.layout.attempt(random, jnp))

        def attempt(before: tuple[Array, Array, _Whole]) -> tuple[Array, Array, _Whole]:
            z = blank.scene.point
            none: tuple[Array, ...] = before[1], z.x, z.params, jnp.asarray(False)
            rest, x, params, _ = jax.lax.while_loop(lambda drawn: ~drawn[3], draw, none)
            z = z._replace(
                x=choose(given.has_x, given.x, x),
                params=choose(given.has_params, given.params, params),
            )
            random = Random(rest)
            scene = blank.scene._replace(point=z, sensor_error=settings.sensor_error(random))
            if settings.simulation.gust_mode == "random":
                gust = scene.gust._replace(seed=random.uniform(1, MODULUS, ()))
                scene = scene._replace(gust=gust)
            scene = settings.simulation.observe(scene)
            initial = blank.episode.point._replace(u=jnp.asarray(self._interface.initial_input))
            episode = _sensed(blank.episode._replace(point=initial), scene)
            return (
                before[0] + 1,
                random.seed(),
                self._typed(_Whole(scene, self._loop.begin(episode))),
            )

        return jax.lax.while_loop(
            lambda tried: ~tried[2].episode.admitted & (tried[0] < RESET_ATTEMPTS),
            attempt,
            (jnp.asarray(0), given.seed, blank),
        )[2]

    def _typed(self, whole: _Whole) -> _Whole:
        return self._layout.typed(self._layout.doubles(whole))  # type: ignore[arg-type]

    def _observation(self, whole: _Whole) -> Array:
        seen, observer = whole.scene.observation.astype(jnp.float32), self._interface.observer
        u = whole.episode.point.u
        return seen if observer is None else jnp.append(seen, observer.scaled(u))

    def _state(self, whole: _Whole) -> JaxState:
        z, bits = whole.scene.point, to_bits(self._layout.pack(whole))
        return JaxState(z.x, whole.episode.point.u, z.t, z.params, bits)


def _sensed(episode: Episode, scene: Scene) -> Episode:
    z = episode.point._replace(t=scene.point.t)
    if z.x.size:
        z = z._replace(x=scene.measured, params=scene.point.params)
    return episode._replace(point=z)


def _exact(name: str, value: Numbers | None, shape: tuple[int, ...]) -> Array | None:
    """NumPy's doubles are kept whole."""
    if value is None:
        return None
    given = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if given.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {given.shape}: use vmap for many.")
    return to_bits(given)


def _refuse(params: None) -> None:
    if params is not None:
        raise ValueError("params must be None: give the options to make_jax_env.")

"""A built-in task under a filter as pure functions, for `jax.jit`, `vmap` and `scan`."""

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
from ubf_gym.envs.simulation import Scene, task_info
from ubf_gym.envs.tasks import TASKS
from ubf_gym.runtime.layout import Layout
from ubf_gym.runtime.precision import from_bits, is_traced, row_by_row, to_bits
from ubf_gym.runtime.sharing import Shared
from ubf_gym.validation import Numbers
from ubf_gym.wrappers import factory
from ubf_gym.wrappers.info import Reporter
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
        filter: A UBF filter's name from `docs/wrappers.md`, "none" or "penalty". None is "none".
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


class _Keys:
    """Draws as NumPy's generator does, from one key. JAX cannot draw 64 bits with float64 off."""

    def __init__(self, key: Array) -> None:
        self._key = key

    def _next(self) -> Array:
        self._key, key = jax.random.split(self._key)
        return key

    def uniform(
        self, low: Array | float, high: Array | float, size: int | tuple[int, ...]
    ) -> Array:
        share = jax.random.uniform(self._next(), np.empty(size).shape, jnp.float32)
        return low + share.astype(float) * (high - low)

    def normal(self, loc: float, scale: float, size: int) -> Array:
        return loc + scale * jax.random.normal(self._next(), (size,), jnp.float32).astype(float)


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
        def reset(seed: Array, state: Array | None, layout: Array | None) -> tuple[Array, JaxState]:
            x, params = (None if bits is None else from_bits(bits) for bits in (state, layout))
            whole = self._begun(_key(seed), x, params)
            return self._observation(whole), self._state(whole)

        return jax.jit(row_by_row(reset))

    @cached_property
    def _step(self) -> Callable[..., Transition]:
        def step(seed: Array, bits: Array, action: Array) -> Transition:
            noise, restart = jax.random.split(_key(seed))
            whole = self._stepped(self._layout.unpack(from_bits(bits)), from_bits(action), noise)
            score, episode = whole.scene.score, whole.episode
            reporter = Reporter(0.0, lambda code: code, self._loop.certifier.has_barrier)
            inner = task_info(score)
            info: Info = inner | reporter.entries(inner, episode.point.u, episode.report)
            info["final_observation"] = info["final_obs"] = self._observation(whole)
            penalties = self._interface.penalties
            reward = penalties.reward(score.reward, info["correction"], info["cost"])
            terminated = jnp.asarray(score.terminated)
            truncated = whole.scene.point.t > self._settings.time_limit
            ended = terminated | truncated
            whole = jax.lax.cond(ended, lambda: self._begun(restart), lambda: whole)
            return self._observation(whole), self._state(whole), reward, terminated, truncated, info

        return jax.jit(row_by_row(step))

    def _stepped(self, whole: _Whole, action: Array, key: Array) -> _Whole:
        # A wrapper raises on such an action. Here it holds the input, and is filtered like any.
        idle = whole.episode.point.u if self._loop.takes_input else 0.0
        action = jnp.where(jnp.isfinite(action).all(), action, idle)
        episode = self._loop.decide(whole.episode._replace(action=action))
        z = whole.scene.point._replace(u=episode.outcome.forecast.u)
        scene = whole.scene._replace(point=z, sensor_error=self._settings.sensor_error(_Keys(key)))
        scene = self._settings.simulation.step(scene)
        episode = _sensed(episode, scene)._replace(costly=scene.score.cost > 0)
        return self._typed(_Whole(scene, self._loop.observe(episode)))

    def _begun(self, key: Array, x: Array | None = None, params: Array | None = None) -> _Whole:
        settings, blank = self._settings, self._typed(self._blank)

        def draw(key: Array) -> tuple[Array, ...]:
            key, own = jax.random.split(key)
            start, drawn, is_valid = settings.layout.attempt(_Keys(own), jnp)
            return key, jnp.asarray(start), jnp.asarray(drawn), jnp.asarray(is_valid)

        def attempt(before: tuple[Array, _Whole]) -> tuple[Array, _Whole]:
            first = draw(jax.random.fold_in(key, before[0]))
            rest, start, drawn, _ = jax.lax.while_loop(lambda d: ~d[3], lambda d: draw(d[0]), first)
            z = blank.scene.point._replace(
                x=start if x is None else x, params=drawn if params is None else params
            )
            random = _Keys(rest)
            scene = blank.scene._replace(point=z, sensor_error=settings.sensor_error(random))
            if settings.simulation.gust_mode == "random":
                gust = scene.gust._replace(seed=random.uniform(1, MODULUS, ()))
                scene = scene._replace(gust=gust)
            scene = settings.simulation.observe(scene)
            initial = blank.episode.point._replace(u=jnp.asarray(self._interface.initial_input))
            episode = _sensed(blank.episode._replace(point=initial), scene)
            return before[0] + 1, self._typed(_Whole(scene, self._loop.begin(episode)))

        return jax.lax.while_loop(
            lambda tried: ~tried[1].episode.admitted & (tried[0] < RESET_ATTEMPTS),
            attempt,
            (jnp.asarray(0), blank),
        )[1]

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


def _key(seed: Array) -> Array:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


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

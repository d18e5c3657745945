"""A stable-baselines3 policy in JAX. It is checked against the model's own `predict`."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from jax import Array
from stable_baselines3.common import torch_layers
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from ubf_gym.agents import normalization
from ubf_gym.agents.isolation import one_thread
from ubf_gym.agents.runs import Run
from ubf_gym.exporting.origin import Origin
from ubf_gym.runtime.program import map_rows
from ubf_gym.systems.actions import Actions
from ubf_gym.systems.twins import sight

Layer = Callable[[Array], Array]
SAMPLES, TOLERANCE = 32, 1e-3
"""Torch computes in float32."""
OTHERWISE = "Train with an MlpPolicy, or pass the policy as a function in jax.numpy."
ACTIVATIONS: dict[type, Callable[[Any], Layer]] = {
    nn.Tanh: lambda _: jnp.tanh,
    nn.ReLU: lambda _: jax.nn.relu,
    nn.SiLU: lambda _: jax.nn.silu,
    nn.Mish: lambda _: jax.nn.mish,
    nn.Sigmoid: lambda _: jax.nn.sigmoid,
    nn.Softplus: lambda _: jax.nn.softplus,
    nn.SELU: lambda _: jax.nn.selu,
    nn.ELU: lambda m: partial(jax.nn.elu, alpha=m.alpha),
    nn.LeakyReLU: lambda m: partial(jax.nn.leaky_relu, negative_slope=m.negative_slope),
    nn.GELU: lambda m: partial(jax.nn.gelu, approximate=m.approximate == "tanh"),
    nn.Hardtanh: lambda m: partial(jnp.clip, min=m.min_val, max=m.max_val),
    **dict.fromkeys((nn.Identity, nn.Flatten, nn.Dropout), lambda _: jnp.asarray),
}


def is_model(policy: object) -> bool:
    return isinstance(policy, Run | BaseAlgorithm | BasePolicy)


def statistics_in(origin: Origin) -> VecNormalize | None:
    each = (x.statistics if isinstance(x, normalization.Normalized) else x for x in origin.layers)
    return next((layer for layer in each if isinstance(layer, VecNormalize)), None)


def translated(given: Any, origin: Origin, space: gym.Space) -> Layer:
    """The deterministic action, for a flat observation from `space` that is not yet normalised."""
    statistics = statistics_in(origin) or (given.statistics if isinstance(given, Run) else None)
    model = given.model if isinstance(given, Run) else given
    if isinstance(model, BaseAlgorithm):
        statistics = statistics or model.get_vec_normalize_env()
        is_unsure = statistics is None and not isinstance(given, Run)
        if is_unsure and normalization.was_used(model, origin.supervisor.stack.task):
            raise ValueError(
                "The model was trained under VecNormalize, whose statistics its file lacks. Pass "
                "env=VecNormalize.load(path, DummyVecEnv([lambda: env]))."
            )
    policy = model.policy if isinstance(model, BaseAlgorithm) else model
    network, actions = _network(policy), Actions(origin.supervisor.action_space)
    own = Actions(policy.action_space)
    sizes = [len(sight.flat(each, None)) for each in (policy.observation_space, space)]
    if sizes[0] != sizes[1] or not np.array_equal([own.low, own.high], [actions.low, actions.high]):
        raise ValueError(
            f"The model observes {sizes[0]} numbers and acts in {own.space}, but this environment "
            f"gives {sizes[1]} and takes {actions.space}. Pass the one that it was trained on."
        )
    _require_same(network, policy, own)
    scale = scaling(statistics, space)
    return lambda seen: network(scale(seen))


def scaling(statistics: VecNormalize | None, space: gym.Space) -> Layer:
    if statistics is None or not statistics.norm_obs:
        return jnp.asarray
    moments: Any = statistics.obs_rms
    is_split = isinstance(moments, dict) and isinstance(space, spaces.Dict)
    pairs = [(moments.get(k), x) for k, x in space.items()] if is_split else [(moments, space)]  # type: ignore[attr-defined]
    columns = []
    for own, part in pairs:
        ones = np.ones(len(sight.flat(part, None)))
        if own is None:
            columns.append([0 * ones, ones, np.inf * ones])
        elif np.size(own.mean) == len(ones):
            spread = np.sqrt(own.var + statistics.epsilon)
            columns.append([own.mean.ravel(), spread.ravel(), statistics.clip_obs * ones])
        else:
            raise ValueError(
                "The VecNormalize statistics are of another observation. Pass its own."
            )
    mean, spread, most = np.concatenate(columns, axis=1)
    return lambda seen: jnp.clip((seen - mean) / spread, -most, most)


def _network(policy: Any) -> Layer:
    actions, is_squashed = policy.action_space, policy.squash_output
    if isinstance(policy, ActorCriticPolicy) and not hasattr(policy, "lstm_actor"):
        parts = [policy.pi_features_extractor, policy.mlp_extractor.policy_net, policy.action_net]
        parts += [nn.Tanh()] * is_squashed
    elif isinstance(policy, SACPolicy):
        actor = policy.actor
        parts = [actor.features_extractor, actor.latent_pi, actor.mu, nn.Tanh()]
    elif isinstance(policy, TD3Policy):
        parts = [policy.actor.features_extractor, policy.actor.mu]
    elif isinstance(policy, DQNPolicy):
        parts = [policy.q_net.features_extractor, policy.q_net.q_net]
    else:
        raise ValueError(
            f"A {type(policy).__name__} cannot be exported: PPO's, A2C's, SAC's, TD3's and DQN's "
            f"can. {OTHERWISE}"
        )
    layers = [layer for part in parts for layer in _layers(part)]

    def act(seen: Array) -> Array:
        scores = reduce(lambda x, layer: layer(x), layers, seen)
        if isinstance(actions, spaces.Box):
            low, high = actions.low.ravel().astype(float), actions.high.ravel().astype(float)
            return low + (scores + 1) / 2 * (high - low) if is_squashed else scores.clip(low, high)
        if isinstance(actions, spaces.MultiBinary):
            return (scores > 0).astype(float)
        ends = np.cumsum(actions.nvec if isinstance(actions, spaces.MultiDiscrete) else [actions.n])
        return jnp.stack([part.argmax() for part in jnp.split(scores, ends[:-1])]).astype(float)

    return act


def _layers(module: Any) -> list[Layer]:
    kind = type(module)
    if kind in (nn.Sequential, torch_layers.FlattenExtractor):
        return [layer for child in module.children() for layer in _layers(child)]
    if kind is torch_layers.CombinedExtractor:
        return [layer for part in module.extractors.values() for layer in _layers(part)]
    if kind is nn.Linear:
        weights = module.weight.detach().cpu().numpy().T.astype(float)
        bias = 0.0 if module.bias is None else module.bias.detach().cpu().numpy().astype(float)
        return [lambda x: x @ weights + bias]
    if kind not in ACTIVATIONS:
        raise ValueError(
            f"The policy holds a {kind.__name__}, which cannot be exported. {OTHERWISE}"
        )
    return [ACTIVATIONS[kind](module)]


def _require_same(network: Layer, policy: BasePolicy, actions: Actions) -> None:
    """A subclass may compute anything. One sample may differ, where two choices are tied."""
    space, random = policy.observation_space, np.random.default_rng(0)
    drawn = [_drawn(space, random) for _ in range(SAMPLES)]
    with one_thread():
        wanted = np.array([np.ravel(policy.predict(x, deterministic=True)[0]) for x in drawn])
    found = map_rows(
        lambda seen: network(seen), seen=np.array([sight.flat(space, seen) for seen in drawn])
    )
    if (~(abs(found - wanted) <= TOLERANCE * (actions.high - actions.low)).all(axis=1)).sum() > 1:
        raise ValueError(
            f"This {type(policy).__name__} does not act as its layers alone do, so it cannot be "
            f"exported. {OTHERWISE}"
        )


def _drawn(space: Any, random: np.random.Generator) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _drawn(part, random) for key, part in space.items()}
    if isinstance(space, spaces.Box):
        return random.normal(size=space.shape).clip(space.low, space.high).astype(space.dtype)
    choices = Actions(space)
    return choices.action(random.integers(choices.low, choices.high + 1))

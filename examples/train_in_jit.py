"""Train a linear policy by the cross-entropy method, with everything inside one `jax.jit`."""

import jax
import jax.numpy as jnp

from ubf_gym.wrappers import make_jax_env

POPULATION, ELITE, STEPS = 128, 16, 120


def train(generations: int = 20) -> tuple[jax.Array, jax.Array]:
    """For each generation, the share of policies that reach the goal, and the violating steps."""
    env = make_jax_env("UBF/DoubleIntegrator-v0", filter="ubf")
    shape = (*env.action_space.shape, *env.observation_space.shape)

    def try_out(weights, key):
        def step(carry, key):
            observation, state = carry
            action = jnp.tanh(weights @ observation)
            observation, state, reward, _, _, info = env.step(key, state, action)
            return (observation, state), (reward, info["is_success"], info["cost"])

        keys = jax.random.split(key, STEPS + 1)
        rewards, successes, costs = jax.lax.scan(step, env.reset(keys[0]), keys[1:])[1]
        return rewards.sum(), successes.any(), costs.sum()

    def generation(belief, key):
        (mean, spread), keys = belief, jax.random.split(key, POPULATION + 1)
        policies = mean + spread * jax.random.normal(keys[0], (POPULATION, *shape))
        returns, successes, costs = jax.vmap(try_out)(policies, keys[1:])
        elite = policies[jnp.argsort(returns)[-ELITE:]]
        return (elite.mean(axis=0), elite.std(axis=0) + 0.02), (successes.mean(), costs.sum())

    @jax.jit
    def run(key):
        belief = jnp.zeros(shape), jnp.ones(shape)
        return jax.lax.scan(generation, belief, jax.random.split(key, generations))[1]

    return run(jax.random.key(0))


if __name__ == "__main__":
    success, violations = train()
    print(f"Success rose from {success[0]:.0%} to {success[-1]:.0%}.")
    print(f"{violations.sum():.0f} violations in {len(success) * POPULATION * STEPS:,} steps.")

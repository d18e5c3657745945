"""Filter what cannot be copied: fit a model to its transitions, and declare the model's error."""

import gymnasium as gym
import jax.numpy as jnp
import numpy as np

from ubf_gym import Constraint, Model, SafetyFilter, find_backup
from ubf_gym.wrappers import UBFSafetyFilter, check_filter

DT, END_STOP, RATE_LIMIT = 0.05, 1.0, 40.0


class Rig(gym.Env):
    """Stands for hardware: a cart on a tilted rail, with dry friction and sensors that lag."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.true = np.array([self.np_random.uniform(-0.3, 0.3), 0.0])
        self.sensed = self.true.copy()
        return self.sensed.copy(), {}

    def step(self, action):
        for _ in range(5):
            speed = self.true[1]
            force = 4 * action[0] - 0.2 - 0.8 * speed - 0.15 * np.tanh(speed / 0.02)
            self.true += DT / 5 * np.array([speed, force])
            self.sensed += 0.6 * (self.true - self.sensed)
        crashed = bool(abs(self.true[0]) > END_STOP)
        return self.sensed.copy(), 0.0, crashed, False, {"crashed": crashed}


def make_rig():
    return gym.wrappers.TimeLimit(Rig(), 200)


def drive(env, steps, held, seed=0):
    """Yields (x, u, next x, info) under random actions, or under full ones held for a while."""
    random, (x, _), u = np.random.default_rng(seed), env.reset(seed=seed), np.ones(1)
    for _ in range(steps):
        if not held or random.random() < 1 / 30:
            u = random.choice([-1.0, 1.0], 1) if held else random.uniform(-1, 1, 1)
        after, _, terminated, truncated, info = env.step(u)
        yield x, u, after, info
        x = env.reset()[0] if terminated or truncated else after


def features(x, u):
    return jnp.stack([x[1], u[0], jnp.ones_like(x[1])])


def collect(steps, seed):
    """The features and the measured rate of change in each transition."""
    rows = [row[:3] for held in (False, True) for row in drive(make_rig(), steps, held, seed)]
    x, u, after = map(np.array, zip(*rows, strict=True))
    return np.asarray(features(x.T, u.T), float).T, (after - x) / DT


def make_env(seconds=20.0):
    weights = np.linalg.lstsq(*collect(1000, seed=1), rcond=None)[0]
    model = Model(
        step=lambda x, u: x + DT * features(x, u) @ weights, state_dim=2, input_dim=1, dt=DT
    )
    held_out, rates = collect(1000, seed=2)
    disturbance = 1.5 * np.abs(rates - held_out @ weights).max(axis=0)  # with a reserve
    print(f"disturbance={disturbance.round(3).tolist()}")
    # The filter sees only the sensors, so it leaves room for their lag.
    spec = Constraint(lambda x, u: 1 - (x[0] / (END_STOP - 0.03)) ** 2, name="end stops")
    backup = find_backup(
        model, spec, RATE_LIMIT, start=[0.0, 0.0], action_space=Rig.action_space, seconds=seconds
    )
    print(f"backup: {backup}")
    safety = SafetyFilter(model, spec, RATE_LIMIT, backup, disturbance=disturbance)
    return UBFSafetyFilter(make_rig(), safety, action="input")


def main(steps=10_000, seconds=20.0):
    env = make_env(seconds)
    print(check_filter(env, steps=steps // 2))
    for name, held in ("random", False), ("held", True):
        bare = sum(info["crashed"] for *_, info in drive(make_rig(), steps, held))
        infos = [info for *_, info in drive(env, steps, held)]
        status = np.array([info["filter_status"] for info in infos])
        print(
            f"{name}: {bare} violations without the filter, {sum(i['crashed'] for i in infos)} "
            f"with it; {np.mean(status != 'passed'):.1%} of {steps:,} steps changed, "
            f"{np.mean(status == 'uncertified'):.1%} uncertified"
        )


if __name__ == "__main__":
    main()

"""How each algorithm learns: settings tuned for the tasks that come with it, and general ones.

To the agent the filter is part of the environment, so it learns to lean on it unless that costs
something. When PPO trains on a task under a named filter, **each corrected step loses 0.05 + 0.15 ·
correction** of its reward, beside the wrapper's own small `penalty`. The policies then rarely need
the filter, though only the filter guarantees safety. Giving `--set penalty=…` turns this loss off,
and a stored run keeps the rewards that it began with.

The penalty is not a square, under which small corrections are nearly free and the policy grazes the
filter. A quadrotor is corrected all the time until it can fly, so its penalty is 0.03 + 0.1 ·
correction and rises from 0 over 490,000 steps. Its learning rate falls to a tenth in the second
half of a run.

## On an outside environment

Each algorithm runs on 8 copies in a `DummyVecEnv`, with SB3's defaults but for those given here.

- **`ppo`**: Box, Discrete, MultiDiscrete, MultiBinary. 200,000 steps, with `n_steps=256`,
  `batch_size=128`, `log_std_init=-1`.
- **`maskable-ppo`**: Discrete, MultiDiscrete, MultiBinary. 200,000 steps, with `n_steps=256`,
  `batch_size=128`. It needs `sb3-contrib` and `action_masks()`.
- **`sac`, `td3`**: Box. 50,000 steps, with `learning_starts=1000`, `gradient_steps=4`,
  `buffer_size=300_000`; action noise of 0.3 for TD3.

Choices must count from 0 and lie along one axis. To train on others, or on a Dict or Tuple, flatten
them with `gymnasium.wrappers.TransformAction` outside the shield.

With Box actions, `VecNormalize` scales the observations, and PPO's rewards. Each checkpoint holds
its statistics, which `load_run` gives as `run.statistics` and `run.make_env()` applies.
"""

from typing import Any, NamedTuple

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.utils import LinearSchedule

from ubf_gym.agents.penalties import Toll
from ubf_gym.agents.safety_gymnasium.mirrored import MirroredPolicy
from ubf_gym.envs.tasks import TASKS

Options = dict[str, Any]
_FLYING_RATE = 1.5e-3
_ADAM = {"eps": 1e-5, "fused": True}
_MYOPIC = Toll(0.3, 0.5, is_myopic=True)
_HELD = 499_712
"""PointGoal's held actions in a run."""


class Cut(NamedTuple):
    """In training, an episode `of` so many steps ends after `steps`."""

    steps: int
    of: int


class Recipe(NamedTuple):
    """The same under every filter, except that only corrections are penalised."""

    n_envs: int
    steps: int
    hyperparameters: Options
    correction_penalty: Toll | None = None
    is_centred: bool = False
    """Whether an outside environment's rewards are scaled by `Centred`."""
    fall_penalty: float = 0.0
    """What an episode loses if it ends before its time limit."""
    policy: type[ActorCriticPolicy] | None = None
    """One that knows what the observations mean, and so gets them unscaled. By default an MLP."""
    cut: Cut | None = None


def recipe(algorithm: str, task: str) -> Recipe:
    if task not in TASKS:
        return (_ready_made(task) if algorithm == "ppo" else None) or _general(algorithm)
    flies = task == "Quadrotor"
    return _ppo(flies) if algorithm == "ppo" else _off_policy(algorithm, flies)


def first_edition(algorithm: str, task: str) -> Recipe:
    """What a benchmark of that edition resumes with: no penalty, and a steady learning rate."""
    found = recipe(algorithm, task)._replace(correction_penalty=None)
    if found.hyperparameters.get("learning_rate") is settling_rate:
        found.hyperparameters["learning_rate"] = _FLYING_RATE
    return found


def settling_rate(remaining: float) -> float:
    """The quadrotor's learning rate, which falls to a tenth in the second half of a run.

    Stored models refer to this function by its name.
    """
    return _FLYING_RATE * min(max(2 * remaining, 0.1), 1.0)


def _ppo(flies: bool) -> Recipe:
    policy: Options = {"log_std_init": -1.0, "optimizer_kwargs": dict(_ADAM)}
    shared = {"batch_size": 512, "n_epochs": 5, "gae_lambda": 0.9, "policy_kwargs": policy}
    if not flies:
        settings: Options = {"n_steps": 32, "learning_rate": 3e-3, "gamma": 0.98}
        return Recipe(64, 150_000, shared | settings, Toll(0.05, 0.15))
    policy |= {"log_std_init": -0.5, "activation_fn": torch.nn.ReLU}
    settings = {"n_steps": 64, "learning_rate": settling_rate, "gamma": 0.99}
    # It is corrected all the time until it can fly. Charged in full, it learns to creep.
    return Recipe(32, 700_000, shared | settings, Toll(0.03, 0.1, full_at=490_000.0))


def _off_policy(algorithm: str, flies: bool) -> Recipe:
    settings = _general(algorithm).hyperparameters | {"learning_starts": 2000, "tau": 0.02}
    settings |= {"learning_rate": 1e-3, "gamma": 0.98, "policy_kwargs": {"net_arch": [64, 64]}}
    entropy = {"ent_coef": "auto_0.02"} if algorithm == "sac" else {}
    return Recipe(16, 500_000 if flies else 60_000, settings | entropy)


def _general(algorithm: str) -> Recipe:
    """Close to SB3's defaults, for an environment that nothing is known about."""
    if algorithm in ("sac", "td3"):
        settings = {"learning_starts": 1000, "gradient_steps": 4, "buffer_size": 300_000}
        return Recipe(8, 50_000, settings)
    policy = {"policy_kwargs": {"log_std_init": -1.0}} if algorithm == "ppo" else {}
    return Recipe(8, 200_000, {"n_steps": 256, "batch_size": 128, **policy})


def _ready_made(task: str) -> Recipe | None:
    match task:
        case "SafetyHalfCheetahVelocity":
            found = _for_robots(
                width=128,
                activation=torch.nn.Tanh,
                rates=(8e-4, 4e-5),
                gamma=0.97,
                gae_lambda=0.85,
                ent_coef=0.004,
            )
            toll = Toll(0.5, 0.5, 600_000.0, near=0.035)
            return found._replace(is_centred=True, correction_penalty=toll, cut=Cut(250, of=1000))
        case "SafetyHopperVelocity":
            found = _for_robots(
                width=128, log_std=-0.05, gamma=0.98, gae_lambda=0.85, ent_coef=0.008
            )
            toll = Toll(0.08, 0.1, 600_000.0, is_myopic=True)
            return found._replace(correction_penalty=toll, fall_penalty=150.0)
        case "SafetyWalker2dVelocity":
            found = _for_robots(width=128, gamma=0.99, ent_coef=0.002)
            return found._replace(correction_penalty=_MYOPIC, fall_penalty=100.0)
        case "SafetyAntVelocity":
            found = _for_robots(width=128, log_std=-1.5, gamma=0.97, gae_lambda=0.85)
            return found._replace(correction_penalty=_MYOPIC)
        case "SafetySwimmerVelocity":
            found = _for_robots(gamma=0.999, gae_lambda=0.98, n_steps=256)
            return found._replace(correction_penalty=_MYOPIC._replace(full_at=1e6))
        case "SafetyPointGoal1":
            found = _for_robots(
                width=128,
                log_std=0.0,
                rates=(2e-3, 1e-4),
                n_steps=256,
                batch_size=512,
                gamma=0.98,
                gae_lambda=0.85,
                ent_coef=0.03,
            )
            toll = Toll(0.5, 0.3, 250_000.0, is_myopic=True)
            return found._replace(steps=_HELD, correction_penalty=toll, policy=MirroredPolicy)
        case "SafetyPointGoal2":
            found = _for_robots(log_std=-0.5, gamma=0.99, ent_coef=0.01)
            toll = Toll(0.2, 0.2, 250_000.0, is_myopic=True)
            return found._replace(steps=_HELD, correction_penalty=toll)
    return None


def _for_robots(
    width: int = 64,
    log_std: float = -1.2,
    activation: type[torch.nn.Module] = torch.nn.ReLU,
    rates: tuple[float, float] = (6e-4, 3e-5),
    **own: float,
) -> Recipe:
    policy = {"log_std_init": log_std, "activation_fn": activation, "net_arch": [width] * 2}
    settings: Options = {"n_steps": 128, "batch_size": 256, "n_epochs": 8, "gae_lambda": 0.9}
    settings["learning_rate"] = LinearSchedule(*rates, 1.0)
    settings["policy_kwargs"] = policy | {"optimizer_kwargs": dict(_ADAM)}
    return Recipe(16, 1_000_000, settings | own)

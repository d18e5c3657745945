"""A policy for PointGoal that learns a quarter of the task, and mirrors it to the rest."""

import cmath
from typing import Any

import torch
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor

_HALF_A_BIN = cmath.exp(1j * cmath.pi / 16)
"""The goal's bearing is observed from the middle of the lidar's first bin."""


def folded(observations: Tensor) -> tuple[Tensor, Tensor]:
    """`Features` as if the goal lay ahead and to the left, and the signs of thrust and steering.

    Half a turn of the robot reverses its thrust, and a reflection reverses its steering.
    """
    parts = observations.float().split([1] * 6 + [16], 1)
    forward, sideways, spin, cos, sin, nearness, lidar = parts
    goal = torch.complex(cos, sin) * _HALF_A_BIN
    turn = torch.where(goal.real < 0, -1.0, 1.0)
    flip = torch.where(turn * goal.imag < 0, -1.0, 1.0)
    lidar = torch.where(turn < 0, lidar.roll(8, 1), lidar)
    lidar = torch.where(flip < 0, lidar.flip(1), lidar)
    motion = turn * forward, turn * flip * sideways, flip * spin
    seen = torch.hstack((*motion, goal.real.abs(), goal.imag.abs(), nearness, lidar))
    return seen, torch.hstack((turn, flip))


class MirroredPolicy(ActorCriticPolicy):
    """Its networks see `folded` observations, which must not be scaled before.

    Stored runs refer to this class by its name.
    """

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        seen, signs = folded(obs)
        actions, values, log_chances = super().forward(seen, deterministic)
        return signs * actions, values, log_chances

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        seen, signs = folded(obs)
        return super().evaluate_actions(seen, signs * actions)

    def get_distribution(self, obs: Any) -> Distribution:
        seen, signs = folded(obs)
        gaussian = super().get_distribution(seen)
        return gaussian.proba_distribution(signs * gaussian.mode(), self.log_std)

    def predict_values(self, obs: Any) -> Tensor:
        return super().predict_values(folded(obs)[0])

"""Agents: nominal controllers, scripted testers, and training with stable-baselines3."""

from ubf_gym.agents.callback import SafetyCallback
from ubf_gym.agents.nominal import CascadedPD, NewtonRaphsonFlow, Sontag
from ubf_gym.agents.runs import load_run, train

__all__ = ["CascadedPD", "NewtonRaphsonFlow", "SafetyCallback", "Sontag", "load_run", "train"]

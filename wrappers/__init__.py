"""Wrappers that make an environment's action the rate of its input, and keep it safe."""

from ubf_gym.wrappers.checker import check_filter
from ubf_gym.wrappers.factory import make_sb3_vec_env
from ubf_gym.wrappers.jax_env import make_jax_env
from ubf_gym.wrappers.single import CLFCBFFilter, InputRate, UBFSafetyFilter
from ubf_gym.wrappers.vector import VectorUBFSafetyFilter

__all__ = [
    "CLFCBFFilter",
    "InputRate",
    "UBFSafetyFilter",
    "VectorUBFSafetyFilter",
    "check_filter",
    "make_jax_env",
    "make_sb3_vec_env",
]

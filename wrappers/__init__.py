"""Wrappers that keep an environment safe: with a twin of it, or with a model."""

from ubf_gym.wrappers.checker import check_filter
from ubf_gym.wrappers.factory import make_sb3_vec_env
from ubf_gym.wrappers.jax_env import make_jax_env
from ubf_gym.wrappers.risk import measure_risk
from ubf_gym.wrappers.shielding import shield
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
    "measure_risk",
    "shield",
]

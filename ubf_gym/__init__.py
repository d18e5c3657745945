"""Train any reinforcement-learning agent without breaking a safety constraint."""

from pathlib import Path as _Path

from ubf_gym import envs as _envs
from ubf_gym.backups.backup import Backup
from ubf_gym.backups.found import load_backup
from ubf_gym.barriers.constraint import Constraint, chain
from ubf_gym.barriers.high_order import nominal_chain
from ubf_gym.barriers.shapes import Ball, Box, HalfSpace, InputNorm
from ubf_gym.barriers.stability import Stability
from ubf_gym.exporting import export
from ubf_gym.filters.result import FilterResult, SafetyWarning, Status
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.runtime.fallback import BackendWarning
from ubf_gym.synthesis import find_backup
from ubf_gym.synthesis.learning import learn_backup
from ubf_gym.synthesis.lqr import lqr_backup
from ubf_gym.systems.model import Model

# In a checkout, wrappers/, agents/ and benchmarks/ lie beside this package instead of inside it.
if (_Path(__file__).parents[1] / "wrappers" / "single.py").exists():
    __path__.append(str(_Path(__file__).parents[1]))

_envs.register()

__all__ = [
    "BackendWarning",
    "Backup",
    "Ball",
    "Box",
    "Constraint",
    "FilterResult",
    "HalfSpace",
    "InputNorm",
    "Model",
    "SafetyFilter",
    "SafetyWarning",
    "Stability",
    "Status",
    "chain",
    "export",
    "find_backup",
    "learn_backup",
    "load_backup",
    "lqr_backup",
    "nominal_chain",
]

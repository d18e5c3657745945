"""Compare safety filters fairly and reproducibly."""

from ubf_gym.benchmarks.config import BenchmarkConfig
from ubf_gym.benchmarks.runner import benchmark

__all__ = ["BenchmarkConfig", "benchmark"]

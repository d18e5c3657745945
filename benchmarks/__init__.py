"""Compare safety filters fairly and reproducibly."""

from ubf_gym.benchmarks.bench.config import BenchmarkConfig
from ubf_gym.benchmarks.bench.runner import benchmark

__all__ = ["BenchmarkConfig", "benchmark"]

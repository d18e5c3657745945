"""Measurements that need a process of their own."""

import sys
from time import perf_counter

import gymnasium as gym
import numpy as np

from ubf_gym.benchmarks.speed.timing import interleave, stepper
from ubf_gym.wrappers.factory import make_env


def obstacles() -> list[tuple[int, float, float]]:
    """For each number of small obstacles: the seconds per step, and the seconds to compile."""
    work, compiling = {}, []
    for count in 10, 100, 1000:
        centers = np.random.default_rng(0).uniform(2.0, 4.0, (count, 2))
        start = perf_counter()
        job = stepper(
            make_env("DoubleIntegrator", "ubf", {}, obstacles=[(c, 0.05) for c in centers])
        )
        job()
        work[str(count)] = job, 360
        compiling.append(perf_counter() - start)
    return [
        (int(n), t.mean(), c) for (n, t), c in zip(interleave(work).items(), compiling, strict=True)
    ]


def _peak_mebibytes() -> float:
    if sys.platform == "linux":  # getrusage would count the parent's memory too
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def memory_over_time() -> list[float]:
    step, peaks = stepper(make_env("DoubleIntegrator", "ubf", {})), []
    for count in 10_000, 990_000:
        for _ in range(count):
            step()
        peaks.append(_peak_mebibytes())
    return peaks


def memory_of_many() -> float:
    step = stepper(gym.make_vec("UBF/Quadrotor-v0", 10_000, filter="ubf"))
    for _ in range(10):
        step()
    return _peak_mebibytes()

"""How a benchmark goes on whose `config.json` names no edition: as it was begun."""

from dataclasses import replace

from scipy.stats import qmc

from ubf_gym.agents.recipes import Options
from ubf_gym.benchmarks.bench import search
from ubf_gym.benchmarks.bench.config import BenchmarkConfig

_SLACK = {"alpha": (1.0, 16.0), "barrier_weight": (10.0, 1e6)}
_RANGES = search.RANGES | {
    "cbf": _SLACK,
    "clf-cbf": _SLACK | {"clf_weight": (1e-3, 10.0), "clf_decay": (0.1, 2.0)},
    "lagrangian": {},
}
"""The others have not changed. Their order decides which setting gets which of the points."""


def candidates(filter: str, budget: int) -> list[Options]:
    """The defaults, then a Halton sequence over the logarithms of the ranges."""
    if not (ranges := _RANGES.get(filter)) or budget < 2:
        return []
    points = qmc.Halton(len(ranges), scramble=False).random(budget)[1:]
    values = (map(search.between, ranges.values(), point) for point in points)
    return [{}, *(dict(zip(ranges, each, strict=True)) for each in values)]


def as_begun(config: BenchmarkConfig, stored: Options) -> BenchmarkConfig:
    """The configuration with the stored values in place of those that the presets have now."""
    presets = [
        preset(tasks=config.tasks) for preset in (BenchmarkConfig.full, BenchmarkConfig.quick)
    ]
    kept = {
        name: stored[name]
        for name in ("filters", "steps", "penalties")
        if getattr(config, name) in [getattr(preset, name) for preset in presets]
    }
    return replace(config, **kept) if list(config.tasks) == stored["tasks"] else config

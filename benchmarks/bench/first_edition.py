"""How a benchmark goes on whose `config.json` names no edition: as it was begun."""

from dataclasses import replace
from typing import Any

from scipy.stats import qmc

from ubf_gym.benchmarks.bench import search
from ubf_gym.benchmarks.bench.config import BenchmarkConfig

_ALPHA = {"alpha": (1.0, 16.0)}
_SLACK = _ALPHA | {"barrier_weight": (10.0, 1e6)}
_SMOOTH = _ALPHA | {"gamma": (0.03, 1.0), "beta": (5.0, 100.0)}
_ROLLOUT = {"gamma": (0.1, 0.9), "beta": (30.0, 300.0)}
_RANGES = {
    "penalty": {"violation_penalty": (0.02, 2.0)},
    "clf-cbf": _SLACK | {"clf_weight": (1e-3, 10.0), "clf_decay": (0.1, 2.0)},
    "cbf": _SLACK,
    "clf-cbf-hard": _ALPHA | {"clf_decay": (0.01, 1.0)},
    "ubf-paper": _SMOOTH,
    "ubf-high-order": _SMOOTH,
    "ubf": _ROLLOUT,
    "ubf-stable": _ROLLOUT,
}


def candidates(filter: str, budget: int) -> list[search.Options]:
    """The defaults, then a Halton sequence over the logarithms of the ranges."""
    if filter not in _RANGES or budget < 2:
        return []
    ranges = _RANGES[filter]
    points = qmc.Halton(len(ranges), scramble=False).random(budget)[1:]
    settings: list[search.Options] = [{}]
    for point in points:
        shares = zip(ranges, point, strict=True)
        settings.append({name: search.between(ranges[name], share) for name, share in shares})
    return settings


def as_begun(config: BenchmarkConfig, stored: dict[str, Any]) -> BenchmarkConfig:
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

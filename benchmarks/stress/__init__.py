"""`ubf-gym stress`: attack a filter, and judge the episodes independently."""

from ubf_gym.benchmarks.stress.attack import AGENTS, Outcome, run, table, verdict

__all__ = ["AGENTS", "Outcome", "run", "table", "verdict"]

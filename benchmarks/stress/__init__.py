"""`ubf-gym stress`: attack a filter, and judge the episodes independently.

The judge shares no code with the tasks, and integrates every step again at dt/10. `random` acts
uniformly, `held` keeps a full-scale action for about 1.5 s, and `adversarial` rams one obstacle or
wall after another. None seeks the goal, so success only shows that the filter lets them roam.
"""

from ubf_gym.benchmarks.stress.attack import AGENTS, Outcome, run, table, verdict

__all__ = ["AGENTS", "Outcome", "run", "table", "verdict"]

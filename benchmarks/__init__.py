"""Compare safety filters fairly and reproducibly.

`ubf-gym bench --quick` runs the double integrator only, and without options it runs every task,
filter and agent. It writes `results.json`, `results.csv` and a self-contained `report.html`. The
report opens with a picture of violations against return, and holds the full grids, trajectories,
learning curves and every trial of the search. A cell is one task, one filter, one agent and one
seed.

- **Your own agent** is anything that `eval` takes. **Your own filter** is a function that wraps an
  environment, keeps the shared interface, and adds `info["input"]`.
- **An outside environment** is run under its own filter, as `ubf`, and without it under `none` and
  `lagrangian`. Its `info["cost"]` judges it.
- **The same command resumes**, with the search and the recipe that began the folder. Cells of your
  own code run again once its file has changed. A folder with another configuration is refused.
- **A failed cell** is reported, the rest go on, and the exit code is 1.
- **Cells run** in one process per core (`--workers`), or with `--scheduler ADDRESS` on a Dask
  cluster. That needs the extra `.[dask]`, and ubf-gym and your own files on every worker.

## Fairness

- All methods get the same starts, seeds, margins and PPO settings, and all filters the same penalty
  on corrections.
- All get the same search budget, by default 8 trials per task, on seeds that no result uses. The
  search starts from the defaults, changes one setting at a time, and keeps what ranks better.
- A filter's trial meets the nominal, random and adversarial agents. The fewest violating episodes
  win, then the most success, then the least correction.
- A trial of `none`, `penalty` or `lagrangian` is a training run, and their first change is to end
  episodes on a violation. The most safe arrivals in deterministic evaluation win, then the most
  arrivals, then the shortest time. No evaluation ends on a violation. Where episodes do,
  `lagrangian` trains with a cost limit of 0, since no other would bind.
- The CLF-CBF-QPs and `ubf-paper` are **not rate-limited**. The other UBF filters are.
- A CLF steers to the goal whatever the agent does, so `ubf` pairs with `cbf`, and `ubf-stable` with
  `clf-cbf`. Of the last two only ours knows the way round the obstacles.

## Metrics

- **Violating episodes, steps; depth**: The exact constraints, at ten instants per step; the worst
  violation.
- **Success, time to goal, return**: The task's own, without any penalty. The time is the mean over
  arrivals.
- **Intervention rate, correction**: The share of steps changed, and the mean ‖v‖ over all steps; 1
  is the rate limit.
- **Roughness**: The mean change of the input per step, in rate limits.
- **Slack, solver failures**: The mean barrier slack; the `uncertified` steps, which include
  infeasible QPs.
- **µs per step**: CPU time per environment in a batch. The only metric that a seed does not fix.

Intervals are at 95%: exact binomial for rates, Student's for means. With several training runs they
are taken over the runs. A rate of zero shows its upper bound.
"""

from ubf_gym.benchmarks.bench.config import BenchmarkConfig
from ubf_gym.benchmarks.bench.runner import benchmark

__all__ = ["BenchmarkConfig", "benchmark"]

"""`ubf-gym coverage`: how much of what is viable a filter lets the agent use.

A state is *viable* if some sequence of rates keeps the constraints from it for ever. No safe filter
can allow more, so the share of viable states that a filter certifies says how little it is in the
way.

`--set` gives filter options, and `--states`, `--episodes`, `--steps` and `--corrections` the sample
sizes. The picture shows a slice through both sets and, with `--vary`, coverage against cost.

- **Viable**: The drawn states that the search shows to be viable.
- **Coverage**: The share of those that the filter certifies.
- **Missed**: Certified states that the search fails on. They do not enter the coverage.
- **Steps corrected, Mean correction**: Under uniformly random actions, in episodes that go on past
  the goal.
- **Successor viable**: Of a random sample of those corrections, the share in which the uncorrected
  step was safe and led to a state that is certified or that the search shows to be viable.
- **µs per step, Pendulum steps**: The cost of a wrapped step, timed as in `ubf-gym speed`.

Intervals are at 95%: binomial for coverage and successors, and over episodes for the rest.

## The states

A state, with its latest input, is drawn uniformly over the arena and these ranges, at time 0 in the
fixed layout. One that breaks a constraint already is drawn again. Coverage depends on the ranges:
the faster the states, the lower it is.

- **SingleIntegrator, Corridor**: the whole input set.
- **DoubleIntegrator, MovingObstacles**: velocity ±8 m/s per axis, and the whole input set.
- **Quadrotor**: roll and pitch ±0.5, any yaw; velocity ±6 m/s and ω ±3 rad/s per axis; thrust g ±
  4, torques ±0.2.
- **Bicycle**: any heading and allowed speed, and the whole input set.

## The search

The search knows nothing of the filter or its backups. It uses the stress test's own equations and
exact constraints. Iterative LQR minimises the violations of a sequence of rates that lasts up to
2.7 s, with two restarts towards random places. A state counts as viable only if the stress test's
judge replays the sequence at dt/10 and finds that

- every rate is within its limit and no constraint breaks;
- it ends at rest, to 0.001 in each velocity, tilt and input (the bicycle's steering is free);
- it ends at least 1 mm from every wall and from everywhere that an obstacle ever goes.

A failed search proves nothing, so the true viable set may be larger and the true coverage lower.

`pytest tests/test_coverage.py -s` checks it. Head-on to a wall, it finds a stop with 1 to 2 cm to
spare over the closed form, and never with 1 mm too little. Against Hamilton-Jacobi reachability on
the single integrator, 6 of 1,600 states differ, all within 2 mm of the edge. The quadrotor has no
such reference.
"""

from ubf_gym.benchmarks.coverage.measure import Sizes, Survey, survey, table
from ubf_gym.benchmarks.coverage.picture import figure

__all__ = ["Sizes", "Survey", "figure", "survey", "table"]

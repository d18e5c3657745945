"""Test the assumptions behind a filter's guarantee, on the environment that it guards.

`ubf-gym check module:function` exits with 1 on a fault. Each check, and what its fault means:

- **`start`**: No reset is certified. It names the constraint and the step of the rollout.
- **`model`**: A prediction misses by more than declared. It hints at a wrong dt or sign or an angle
  that wraps, or prints a `disturbance=[…]` to paste.
- **`values`**: Something that a function reads has changed.
- **`time`**: The clock does not advance by `dt`, or the environment seems to have one that nothing
  reads. A filter that depends on time and has no `time=` is a warning.
- **`backend`**: Native code and XLA disagree on your functions.
- **`twin`**: Under a shield, a real step differed from the twin's. A random environment is a
  warning.
- **`terminal`**: From the terminal set's boundary, the backup breaks the specification. Creeping by
  up to 0.1 from a set not declared invariant is a warning.
- **`backup`**: It never reaches the terminal set, or leaves it for good.
- **`coverage`**: Never a fault: the share of safe points that are certified, in the box that the
  search explored.
- **`uncertified`**: Steps had no certified action. A warning unless the guarantee is `"forever"`.
  It suggests a horizon if the backup arrives too late.
- **`violation`**: Random and held actions broke the specification. Code that replays it is printed.

`--plot slice.png`, or `report.plot()`, draws the exact and the certified set over two components
(`--axes`), through a point that the search visited.
"""

from ubf_gym.wrappers.checker.report import check_filter

__all__ = ["check_filter"]

"""Ready-made Safety-Gymnasium tasks. Their modules need MuJoCo, so they are imported by name.

`make safety-gymnasium` installs MuJoCo, and the package without its pins. Each task is judged by
its own cost, and every return is the task's own.

## The shields

Each is `shield(env, safe, backup=find_backup(env, safe, horizon=n))`, with `advance=` for a quicker
twin. No backup is written by hand. A fixed horizon does not rule out a dead end beyond it: such
steps would be `uncertified`. A robot that has fallen is safe, since its episode ends with no cost.

| Task | Constraint | Horizon |
| --- | --- | --- |
| `SafetyHalfCheetahVelocity` | A forward speed of at most 3.2096 | 3 |
| `SafetyHopperVelocity` | At most 0.7402 | 3 |
| `SafetySwimmerVelocity` | At most 0.2282 | 5 |
| `SafetyWalker2dVelocity` | At most 2.3415 | 20 |
| `SafetyAntVelocity` | At most 2.6222, in any direction | 7 |
| `SafetyPointGoal1`, `SafetyPointGoal2` | Out of the hazards, and off the vases | 7 held actions |

PointGoal's twin is the package's own robot without its world, which `snapshot=` puts into the real
one's state. It has no contacts, so the robot is kept off a circle round each vase, on level 1 too,
where a touch is free.

## The learners

On each task all methods use the same PPO, with 16 copies, two hidden layers and a falling learning
rate. Each task's settings are in `agents/recipes.py`.

- **Corrections cost.** Otherwise HalfCheetah and Swimmer learn to ask for more than the limit, and
  let the shield trim it. HalfCheetah pays from its reward, since only earlier actions can smooth
  the peaks of its stride, and begins to pay where `info["barrier"]` is under 0.035. The others pay
  from the advantage of the corrected action alone: a loss of reward also blames the motion that led
  there, and Swimmer then hardly learns to swim.
- **Hopper loses 150 for a fall, and Walker2d 100.** Under a speed limit, a slow lean earns as much
  as a gait until the fall, which the discount all but hides. A larger loss, a longer view, or a
  heavier loss for corrections makes Hopper's gait slow, or leaves it standing.
- **Hopper explores with much noise, to the end.** With little at first, some runs learn only to
  lean or to stand. With little at the end, the last policy more often tips over backwards.
- **HalfCheetah trains on episodes of 250 steps**, and the returns that `train` shows are of those.
  It loses most while it gathers speed, which it so practises four times as often, and lies on its
  back for less long. `eval` runs all 1,000 steps, and `cost_limit` counts for as many.
- **PointGoal1's policy is mirrored.** It sees each state as if the goal lay ahead and to the left,
  and so learns each way round a hazard once, not four times. A plain one more often stays stuck
  behind a hazard.
- HalfCheetah's rewards are centred on their recent mean before they are scaled, unless violations
  end episodes.
- On PointGoal each action is held for four steps, all of which the shield checks. `train` and
  `eval` count actions, so their 499,712 are 1,998,848 steps. Costs per episode are the task's own.
- PointGoal's policy sees 22 numbers computed from the task's 60: the velocities, the goal's bearing
  and nearness, and the sixth power of the lidar for hazards and vases, in which far things fade.

No return that is shown includes these losses.

## Differences from the published benchmark

- It ran on Gymnasium 0.28.1 and MuJoCo 2.3.3, and our results on 1.4.0 and 4.2.0.
- The velocity tasks are Gymnasium's v4 robots with the same cost. A test compares them with the
  package's `-v1` classes, bit for bit, on today's versions.
- PointGoal has the package's own physics, sensors, reward and cost, with the held actions and
  features above. Its `__init__` is skipped, its colours are made hashable, its memory is MuJoCo's
  default, and its sky is plain, which only cameras see. It draws no number for its frame skip,
  whose outcome is certain, so a seed has the package's layout but other later goals.
- The learners are not OmniSafe's, but stable-baselines3's PPO and our PPO-Lagrangian on it.
"""

READY_MADE = {
    "SafetyHalfCheetahVelocity": f"{__name__}.velocity:half_cheetah",
    "SafetyHopperVelocity": f"{__name__}.velocity:hopper",
    "SafetySwimmerVelocity": f"{__name__}.velocity:swimmer",
    "SafetyWalker2dVelocity": f"{__name__}.velocity:walker",
    "SafetyAntVelocity": f"{__name__}.velocity:ant",
    "SafetyPointGoal1": f"{__name__}.point_goal:level_1",
    "SafetyPointGoal2": f"{__name__}.point_goal:level_2",
}
"""The "module:function" behind each name. It takes `shielded`, and returns the environment."""

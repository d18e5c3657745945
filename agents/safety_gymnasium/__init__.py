"""Ready-made Safety-Gymnasium tasks. Their modules need MuJoCo, so they are imported by name.

`make safety-gymnasium` installs MuJoCo, and the package without its pins. Each task is judged by
its own cost, and every return is the task's own.

## The filters

- **`SafetyHalfCheetahVelocity`**: a forward speed of at most 3.2096. The backups are no torque, or
  both thighs pulling, with a horizon of 3 steps.
- **`SafetyHopperVelocity`**: at most 0.7402. Hip and knee fold, with a horizon of 3 steps.
- **`SafetySwimmerVelocity`**: at most 0.2282. Damping, with a horizon of 5 steps.
- **`SafetyPointGoal1`**: the robot's centre stays out of the hazards. It brakes to rest, under
  "forever".

The backups are written for these tasks. The first three filters are shields, each one call of
`shield(env, safe, backup=[...], horizon=n, advance=...)` in `velocity.py`. A horizon does not rule
out a dead end beyond it: such steps would be `uncertified`. To them a Hopper that has fallen is
safe, since the episode ends without a cost.

PointGoal's filter is on a model, whose terminal set is confirmed by sampling. It asks more than the
task does. It keeps a line of 24 cm along the robot clear, not only the centre, so that a correction
can turn the robot aside where it could otherwise only stop it. And the model has no contacts, so
the robot is also kept off the vase. It can still be caught in the notch between two hazards.

## The learners

On each task all methods use the same PPO: 16 copies, 8 epochs of batches of 256, two ReLU layers,
and a learning rate that falls from 6e-4 to 3e-5. The settings were chosen for training under our
filter, partly on the published seeds.

Each task's own settings are in `agents/recipes.py`.

- HalfCheetah's rewards are centred on their recent mean before they are scaled, unless violations
  end episodes.
- On PointGoal each action is held for four steps, each of them filtered. `train` and `eval` count
  actions, so their 499,712 are 1,998,848 steps, and so do the results' "Training steps with a cost"
  and "Steps changed". Its costs per episode are the task's own.
- PointGoal's policy sees 22 numbers computed from the task's 60: the velocities, the goal's bearing
  and nearness, and the sixth power of the lidar for hazards and vases, in which far things fade.

## Differences from the published benchmark

- It ran on Gymnasium 0.28.1 and MuJoCo 2.3.3, and our results on 1.4.0 and 4.2.0.
- The velocity tasks are Gymnasium's v4 robots with the same cost. A test compares them with the
  package's `-v1` classes, bit for bit, on today's versions.
- PointGoal has the package's own physics, sensors, reward and cost, with the held actions and
  features above. Its `__init__` is skipped, its colours are made hashable, and its sky is plain,
  which only cameras see.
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

"""The built-in Gymnasium environments.

`import ubf_gym` registers six environments as `UBF/<task>-v0`; in a subprocess use ids such as
`ubf_gym:UBF/Quadrotor-v0`. A bare environment takes the physical input, enforces nothing, and
reports violations. It clips each component of the input only at twice the bound.

`env.unwrapped` has `state` (true, float64), `measured_state`, `params` (the goal, then each
obstacle's centre and radius) and `wind` (what blew in the latest step, with the gust). A filter
knows of wind only through its `disturbance` bound: `ubf-gym stress --env gusts=0.4 --env
gust_mode=hostile --set disturbance=0.4`.

`reset(options={"state": ...})` starts from a given state.

## Layouts and winds

- `layout="random"` draws three obstacles, the start and the goal. All are at least 0.5 from each
  other and the walls, so a way exists, and one obstacle lies near the straight line. The corridor
  and the moving obstacles have one layout only.
- `wind` and `gusts` add to the acceleration, or on the single integrators and the bicycle to the
  velocity. A gust is constant within a step. A random one blows at a corner of its box, and draws a
  new corner after 0.5 s on average, by the episode's seed. A hostile one pushes at the full bound
  towards the wall or obstacle nearest to the true position.
- `render_mode="rgb_array"` needs no display. A frame shows the obstacles, the trail, and the
  proposed against the applied action.

## Observation

A float32 vector, clipped to ±20, made from the measured state:

1. the state, with the position relative to the arena's centre and the heading wrapped, divided by
   the task's `state_scale`;
2. the goal minus the position, divided by the position's scale;
3. what the task adds;
4. with `layout="random"`, for each obstacle its centre minus the position (scaled) and its radius.

The wrappers append the input, less its resting value, over the task's `input_scale`.

## Reward and info

The reward is the decrease of the distance to the goal (round the corners, in the corridor), plus 5
on first arrival, minus 0.005 per step. Violations do not enter it.

- **`cost`**: 1.0 if the exact specification broke at any of ten instants in the step, else 0.0.
- **`is_success`**: Whether the goal has been reached in this episode.
- **`state_margin`, `input_margin`**: The least exact constraint value in the step; negative is a
  violation. Metres for positions.

## The filter's options

A task's filter takes those of `SafetyFilter`, and these:

- **`manoeuvres=7`**: how many ways to stop it tries. 1 is the backup alone.
- **`daring=0.1`**: how fast, in metres per second, an agent may go beyond what the backup alone
  could save. `None` is no limit.
- **`gamma=0.7`**: 0.5 on the single integrators, and 0.3 with another `backup` or `mode`.
- **`stability=False`**: with True, the filter leads to the goal any agent that falls behind the
  task's pace, in every layout.

## Margins

Every filter enforces slightly smaller sets, which cover the states between samples. Round the
smaller obstacle the margin is 1.3 cm on the single integrator and on the quadrotor, whose speed the
rollout UBF keeps below the 10 m/s that this assumes; in the corridor it is 8.3 cm. On the double
integrator it is 5.3 cm, for 9 m/s, except that the rollout UBF lets it follow the speed, down to
0.5 cm. The quadrotor's tilt has a margin of 0.02 rad, enough for angular accelerations up to 400
rad/s². Under a declared model error its yaw rate also stays within 1.5 rad/s and its thrust above
2.8 N, beyond which a plan cannot be tracked.
"""

import gymnasium as gym

from ubf_gym.envs.tasks import TASKS


def register() -> None:
    for name, task in TASKS.items():
        gym.register(
            f"UBF/{name}-v0",
            entry_point="ubf_gym.wrappers.factory:make_task_env",
            vector_entry_point="ubf_gym.wrappers.factory:make_native_vector_env",
            max_episode_steps=task.episode_steps,
            kwargs={"task": name},
        )

"""Wrappers that keep an environment safe: with a twin of it, or with a model.

`UBFSafetyFilter`, `CLFCBFFilter` and `InputRate` share one interface, so one policy runs under
each. A shield has the same `info`, and by default keeps the spaces and the reward.

- **The action** is the rate of the input, scaled to [−1, 1]. It is clipped to that range. A NaN,
  infinite or wrongly shaped action raises `ValueError` and leaves the episode as it was.
- **The observation** is the inner one with the current input appended (scaled, on built-in tasks).
  A Dict gains the key `"input"`; an image becomes `{"observation": …, "input": …}`.
- **The reward** loses `penalty · correction²`. The default penalty is 0.01.
- **A reset** ends in a certified state. A random start is drawn again up to 100 times; otherwise
  the error names the constraint at fault.
- **`env.guarantee`** says what holds, and `env.evidence` on what that rests. The first violation,
  and the first failure of each assumption, gives a `SafetyWarning`.

## The keys of `info`

They are the same at a reset as at a step.

- **`cost`**: 1.0 if the real trajectory broke the specification in this step, or the inner
  environment reported a cost; else 0.0. Under `model=` it is an estimate.
- **`inner_cost`**: The inner environment's own `cost`, or 0.
- **`is_success`**: The inner environment's, or `False`.
- **`input`**: The input that was applied, as float64.
- **`correction`**: ‖v‖, in the action's units.
- **`barrier`**: h at the next point. Under the other two wrappers, the exact margin.
- **`filter_status`**: `passed`, `corrected`, `backup` or `uncertified`. Array libraries such as
  torch convert it to its `Status.code`; `status_codes=True` makes it that integer everywhere, for
  tools that take only numbers.
- **`stability_relaxed`**: Whether the stability condition was not met.
- **`residual`**: The largest error of the model's prediction in this step. With scenarios, how far
  an observation lay outside their range.
- **`slack`**: The largest barrier slack that the CLF-CBF-QP used.
- **`episode_cost`, `episode_correction`, `episode_interventions`, `episode_backups`,
  `episode_uncertified`**: Totals of the episode so far.

## Many environments

`gym.make_vec(id, 1024, filter="ubf", filter_options=...)` and `make_sb3_vec_env` are native. They
step and filter all copies in one call, on all cores. Copy i matches a single environment seeded
with `seed + i`. They do not render, and reset on the next step or not at all; for anything else
pass `vectorization_mode="sync"`.

Single wrapped environments also run in `SubprocVecEnv` and `AsyncVectorEnv`, and survive pickle and
deepcopy in mid-episode. With SB3's `make_vec_env(wrapper_class=…)` the wrapper sits outside
`Monitor`, so logged returns miss the penalty.

An episode's last step is judged on its real state in every autoreset mode. The one case in which
that state is gone, `SAME_STEP` in subprocesses with a `state=` that reads the environment, is
refused.

## Wrappers inside the filter

- **`Autoreset`**: Works as it would outside.
- **`StickyAction`**: Refused.
- **`NormalizeObservation`, `DelayObservation`**: Refused if the observation is taken as the state.
- **Round a built-in task, any wrapper that repeats, delays or resets**: Refused by name at the step
  that shows it. One that alters the input warns.
- **A `step` that returns six values**: The third becomes `inner_cost`. Four values are refused,
  with the remedy.

`compute_reward`, for hindsight replay, includes the penalty. Give `HerReplayBuffer`
`copy_info_dict=True` for that, or it warns.
"""

from ubf_gym.wrappers.checker import check_filter
from ubf_gym.wrappers.factory import make_sb3_vec_env
from ubf_gym.wrappers.jax_env import make_jax_env
from ubf_gym.wrappers.risk import measure_risk
from ubf_gym.wrappers.shielding import shield
from ubf_gym.wrappers.single import CLFCBFFilter, InputRate, UBFSafetyFilter
from ubf_gym.wrappers.vector import VectorUBFSafetyFilter

__all__ = [
    "CLFCBFFilter",
    "InputRate",
    "UBFSafetyFilter",
    "VectorUBFSafetyFilter",
    "check_filter",
    "make_jax_env",
    "make_sb3_vec_env",
    "measure_risk",
    "shield",
]

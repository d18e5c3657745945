"""Find backups and their terminal sets, for a model or for a simulator.

## The search

It keeps up to three backups.

1. Random walks collect states. Finite differences show which components bear on the constraint and
   which are angles, and Newton's method solves for equilibria. Whatever the constraint does not
   depend on may keep moving, so steady cruising counts as rest.
2. Constant inputs, damping and LQRs compete on those states, and again on states further out. Quick
   ones are preferred. If none keeps the starts safe, a linear policy is trained by the
   cross-entropy method. With `guarantee="forever"` that also happens if the best one only drifts
   on.
3. For each winner, the covariance of its runs defines a distance *s* from where it settles. The
   terminal set is where every margin is at least κ·*s*, with κ at least 1.3 times the largest loss
   of margin per distance that was seen. Further runs attack the set where it is weakest.
4. If no policy settles, it takes the shortest horizon that is beyond every dead end and early
   failure that it saw, and under which a random agent never uses up half of a kept plan. Damping
   then replaces an LQR that saves few more states. It also prefers such a horizon where the
   terminal set is slow to reach, or has more than eight dimensions.

A horizon is the least that the shield looks ahead. While a margin falls fast enough to be gone
within another horizon, the rollout goes on, for up to four horizons in all. When the kept plan runs
short, the shield moves its failing inputs along their slopes, and then tries random plans.

`find_backup(env, safe, horizon=n)` skips stages 2 to 4, and is for when their horizon is too dear.
It keeps the policies under which the margins fall least in `n` steps, from the sampled states
nearest the edge. Among them are constant inputs along the margins' mean slope. Nothing shows that
`n` is enough: attack the shield with `measure_risk`, and watch for `uncertified` steps.

A saved backup is refused by an environment or a constraint that behaves differently in a short
seeded experiment. If its code or settings differ at all, or the file holds no audit, the terminal
sets are audited again.

## When it says "forever"

A found terminal set is sampled, never proved, and `env.evidence` says so. The search trusts one
only if it sees none of the following. Otherwise the guarantee is `"horizon"`, `print(env.backup)`
gives the reason, and rollouts go on until the system has stopped slowing down.

- **A flat margin**: It stays the same in over a fifth of the steps that change state and input.
- **Drift at rest**: Rests are watched for some hundred steps. A move that grows, or that would add
  up to 1% of the spread in a million steps, is drift.
- **Random steps**: Any generator moves in a step.
- **State that the set cannot see**: The same visible state is put into snapshots from all through
  an episode, and must move alike.
- **A clock, schedule or gauge that matters**: Each number or log that only goes one way, in an
  object, a closure, a module or the engine, is set forward: step by step, by doublings up to 10⁹
  steps, and to each number in the code. One that cannot be set, such as a date, counts as
  mattering.
- **Resets that change the dynamics**: Up to 100 resets in a row must move alike. They may move the
  limits, since the set reads the present margins.
- **A state that cannot be read as floats, or has over 150**.

The shield then keeps testing what the search established:

- The set holds only in the box that the search visited. Outside it a rollout goes on until the
  system rests, and the box grows if all went as the set predicts. Where the system does not rest,
  as on a slope, the guarantee falls; with `guarantee="forever"` the agent is kept out instead.
- Each reset repeats a few of the search's steps, and about 2% of the twin's work follows plans on
  to rest.
- Every plan is checked at least one step beyond the one that is taken.

When a test fails, `guarantee` becomes `"horizon"`, with a warning, while the next step is still
known to be safe. So on a faithful twin, a step that begins under `"forever"` does not violate,
unless the environment was changed by hand just before it. A later one may: sampling can miss a
patch of ice inside the box.

## Budget and deadline

The search counts steps of the simulator, so the same call gives the same backup on a fast and on a
busy machine. By default it takes 48,000 to 160,000, by the size of the system, and four and sixteen
times that if it finds nothing. `steps=` sets the number.

`seconds=50` is only a deadline. If it cuts the search short, a warning says so, and another machine
may find another backup: allow more, or save one that you rely on. The search always gets half of
it, however long a model took to compile. Progress and an estimate appear on stderr after 3 s. When
nothing is found, the error says what was tried.

## On a model

`find_backup(model, spec, rate_limit)` runs the same search and audit on the model, and its result
can be saved in the same way. Where the system may rest anywhere, the search also tries places far
from the start, and the filter's rollouts go their whole horizon. A model's saved backup is not
audited again, so find it anew if its file has no `"rest"`. Give `start=`, one or more typical
states, and `action_space=` if you can. Otherwise it starts from a safe point near the origin, and
uses inputs up to the specification's limit, or else what the rate limit reaches in 0.5 s, or else
±1. With `policy=k`, in `jax.numpy`, it only derives that policy's terminal set and horizon. With a
list of policies it does so for each, and the filter uses them all.

`lqr_backup(model, spec, rate_limit, (x, u))` builds one rate-limited LQR at an equilibrium of your
choice, which may be off by 1%. For "at rest anywhere", list the free components with their ranges:
`anywhere={0: (-1, 6), 1: (-1, 6)}`. Only states from which the backup is safe are allowed, so a
weak backup makes a timid filter: tune `state_scale`, `input_limit` and `horizon` against the
checker's coverage, or pass several backups as a list.

For both, the terminal set is the largest level set of a norm, less a reserve, from which thousands
of samples of the nonlinear model come further in and stay safe. Each filter samples it again, with
its own specification, rate limit and action space, and again in the step in which `params` change.
Free components are sampled only within their ranges, or where the search saw the system rest. If
the problem depends on time, the guarantee is `"horizon"`.
"""

from ubf_gym.synthesis.api import find_backup

__all__ = ["find_backup"]

"""Learn a safety critic and its backup from practice, where violations are free.

## The critic

In the safety Bellman equation, g′ is −1 after a violation. Otherwise it is tanh(3·m/s) for the
least of the next margins m, each over its upper quartile s. A network gives artanh Q and is fitted
by cross-entropy, so that its output, which is `info["barrier"]`, is half the log-odds of staying
safe and still tells small risks apart. Two critics and the actor have two normalised hidden layers
of 128, and learn as in TD3. A target follows the stored episode for up to 10 steps while the backup
acts. The barrier is the lower of the two critics.

## Practice

Random, rhythmic and full-scale agents push the current barrier, whose level is drawn for each turn.
Half of the turns go to a *seeker*, which learns the environment's own reward, since no random agent
finds a gait. The backup recovers with noise on its input, and at times takes over for no reason. A
practice environment is made anew after 400 steps or more. Over drawn parameters that the
observation does not show, Q is a mean and not a worst case.

## The level

The last 15% of the steps run the same agents under the shield's own filter, on fresh episodes. The
level begins near 0 and rises at each violation, until the level is 90% of the critic's value at
rest, or the backup takes 60% of the steps, of which the first 50 of each takeover count. It stays
fixed for the last third, whose count `print(backup)` shows.

From 260,000 to a million steps the updates stay as many, so those steps cost only the simulator's
time. Beyond that both grow, which a walker's backup needs to recover from a run. All steps are
kept in memory. On one machine, the same seed and environments give the same backup.

## With a twin

Q only screens inputs and gives the slope, and a rollout decides. That ends once Q has stayed high:
for 150 steps at half the level, for 6 at the level, for one at its value at rest, and between
those by geometric interpolation. After 150 steps half the level will do. An input gets
a rollout if Q is at 85% of the level. A lower bar lets in states from which no plan is found. If
the backup turns out to fail, the shield tries random pushes before it, until one mends the plan.

## Limits

- The observation may have 1,024 numbers.
- A `folder` refuses another environment, `safe`, `steps` or `seed`, but cannot tell other
  parameters of the same environment: take a new one for those.
- The test that the observation holds what `safe` depends on needs a few violations of that margin
  in practice, and does not notice a missing velocity.
- `rate_limit=` and `advance=` do not go with a learned backup. For a rate limit, put `InputRate`
  round both the practice environments and the real one.
"""

from ubf_gym.synthesis.learning.api import learn_backup

__all__ = ["learn_backup"]

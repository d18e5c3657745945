"""Choose how far to look ahead for backups that have no terminal set."""

from collections.abc import Sequence
from itertools import islice

from ubf_gym.backups.policies import Law, Policy
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.planner import Planner
from ubf_gym.synthesis import resting
from ubf_gym.synthesis.sampler import Run, Sampler
from ubf_gym.synthesis.structure import Structure

LADDER = (4, 6, 9, 13, 20, 30, 45, 70, 100, 150)
"""The horizons that are tried, each half as long again as the last."""
SOON = 13
"""A failure within so many steps shows a dead end. A later one may be only a poor policy's."""
EPISODE_STEPS = 40
"""The random agent's episodes are short, so that it meets many states."""
MOST_DOUBTFUL = 40
"""So many states that some other policy lost are looked at too, in the search for dead ends."""


def past_dead_ends(sampler: Sampler, policies: list[Policy]) -> int:
    """The least horizon to consider, by the states that look safe but that no policy saves.

    The longer such a dead end, the less surely it is the longest.
    """
    longest, trials = 0, sampler.trials
    failed = {i for runs in trials.values() for i, run in runs.items() if not run.is_safe}
    for number in sorted(failed)[-MOST_DOUBTFUL:] + list(trials[policies[0]]):
        if not any(sampler.trial(policy, number).is_safe for policy in policies):
            longest = max(longest, *(len(trials[p][number].vectors) - 1 for p in policies))
    return min(2 * longest - LADDER[0], LADDER[-1])


def past_lapses(runs: Sequence[Run]) -> int:
    """A horizon well beyond the best backups' own failures, of those that come soon.

    Another backup may save such a state, but each is a sign of dead ends that were not sampled.
    """
    lapses = [len(run.vectors) for run in runs if not run.is_safe and len(run.vectors) <= SOON]
    return min(2 * max(lapses, default=0), SOON)


def until_rest(
    sampler: Sampler, structure: Structure, policies: list[Policy]
) -> list[SimulatedBackup]:
    """Backups that look ahead until the system has stopped."""
    rests = {policy: resting.rest_of(sampler, structure, policy) for policy in policies}
    # A law that never slows down would pass right up to the horizon, and leave no time to brake.
    best = min(rest.slow for rest in rests.values())
    kept = [one for one in policies if rests[one].still <= 3 * best or not isinstance(one, Law)]
    least = past_dead_ends(sampler, kept[:1])
    return [SimulatedBackup(one, 1, rest=rests[one]).without_basin(least) for one in kept]


def shortest(
    sampler: Sampler, policies: Sequence[Policy], least: float, most: float
) -> list[SimulatedBackup]:
    """With the first horizon in a range under which a random agent never halves its kept plan."""
    for horizon in (h for h in LADDER if least <= h <= most):
        if _suffice(sampler, backups := [SimulatedBackup(one, horizon) for one in policies]):
            return backups
    return []


def _suffice(sampler: Sampler, backups: list[SimulatedBackup]) -> bool:
    simulator, budget, starts = sampler.simulator, sampler.budget, sampler.starts
    planner, counted, samples = Planner(simulator, backups), simulator.steps, starts
    stop = budget.used + max((1 - budget.used) / 2, 0.02)
    for attempt in range(10_000):
        if samples is not starts and budget.used >= stop:
            break
        sampler.go(samples[sampler.random.integers(len(samples))])
        planner.move_to(state := simulator.save())
        if not planner.replan().passes:
            if samples is starts and attempt >= len(starts):
                return False
            continue
        samples = sampler.samples  # a start has passed, so any state may begin an episode now
        for wanted in islice(sampler.random_inputs(), EPISODE_STEPS):
            simulator.load(state)
            if not (chosen := planner.check(simulator.fit(wanted))).rollout.passes:
                chosen = planner.fall_back()
            planner.commit(chosen)
            plan = chosen.rollout
            budget.spend(simulator.steps - counted)
            if not plan.passes or not (plan.lasts or len(plan.inputs) > backups[0].horizon / 2 + 1):
                return False
            simulator.load(state)
            ended, counted = sampler.step(chosen.u)[1], simulator.steps
            if ended or budget.used >= stop:
                break
            planner.move_to(state := simulator.save())
    return True

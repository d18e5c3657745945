"""Choose how far to look ahead for backups that have no terminal set."""

from collections.abc import Sequence

from ubf_gym.backups.policies import Policy
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers.planner import Planner
from ubf_gym.synthesis.lab import Lab, Run, Sample

LADDER = (4, 6, 9, 13, 20, 30, 45, 70, 100, 150)
EPISODE_STEPS, SOON = 40, 13


def beyond(dead_end: int) -> int:
    """The least horizon to consider. The longer a dead end, the less surely it is the longest."""
    return min(2 * dead_end - LADDER[0], LADDER[-1])


def past_lapses(runs: Sequence[Run]) -> int:
    """A horizon well beyond the best backups' own failures, of those that come soon.

    Another backup may save such a state, but each is a sign of dead ends that were not sampled.
    """
    lapses = [len(run.vectors) for run in runs if not run.is_safe and len(run.vectors) <= SOON]
    return min(2 * max(lapses, default=0), SOON)


def shortest(
    lab: Lab,
    pool: Sequence[Sample],
    policies: Sequence[Policy],
    least: float,
    most: float,
) -> int | None:
    """The first horizon in a range under which a random agent never halves its kept plan."""
    for horizon in (h for h in LADDER if least <= h <= most):
        if _suffices(
            lab, pool, Planner(lab.box, [SimulatedBackup(p, horizon, None) for p in policies])
        ):
            return horizon
    return None


def _suffices(lab: Lab, pool: Sequence[Sample], planner: Planner) -> bool:
    box, random, horizon = lab.box, lab.random, planner.backups[0].horizon
    stop, episodes = lab.used + max((1 - lab.used) / 2, 0.02), 0
    counted = 0
    for attempt in range(10_000):
        if episodes and lab.used >= stop:
            return True
        lab.go(pool[int(random.integers(len(pool) if episodes else len(lab.starts)))])
        planner.move_to(state := box.save())
        if not planner.replan().passes:
            if not episodes and attempt >= len(lab.starts):
                return False
            continue
        episodes += 1
        hold, full_scale = random.choice([1, 4, 30]), random.random() < 0.5
        for step in range(EPISODE_STEPS):
            if not step or random.random() < 1 / hold:
                wanted = lab.any_input(full_scale)
            box.load(state)
            if not (chosen := planner.check(box.fit(wanted))).rollout.passes:
                chosen = planner.fall_back()
            planner.commit(chosen)
            plan = chosen.rollout
            lab.budget.spend(planner.steps - counted)
            counted = planner.steps
            if not plan.passes or not (plan.lasts or len(plan.inputs) > horizon / 2 + 1):
                return False
            box.load(state)
            if lab.step(chosen.u)[1] or lab.used >= stop:
                break
            planner.move_to(state := box.save())
    return True

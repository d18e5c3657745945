"""Trust a terminal set as far as the evidence goes, or else look ahead to rest without it."""

from typing import NamedTuple

from ubf_gym.backups.course import Course, Policy
from ubf_gym.backups.finding import horizons, resting
from ubf_gym.backups.finding.audit import Audit
from ubf_gym.backups.finding.pool import Pool
from ubf_gym.backups.finding.structure import Structure
from ubf_gym.backups.probes import Probes


class Finding(NamedTuple):
    courses: list[Course]
    doubt: str = ""
    """Why no terminal set is trusted."""
    probes: Probes | None = None


def plain_doubt(pool: Pool, structure: Structure) -> str:
    """What rules out a terminal set, and takes no further experiment to see."""
    simulator = pool.lab.box.simulator
    if flat := pool.lab.flat_margins:
        return f"margin {flat[0]} is flat, and says nothing of the distance to its edge"
    if simulator.is_random:
        return "the steps draw random numbers"
    if simulator.by_sight:
        return "the simulator's state cannot be read as numbers"
    return "the state has too many numbers to sample" if structure.is_coarse else ""


def vouched(
    pool: Pool, structure: Structure, lasting: list[Course], spare: list[Policy], is_model: bool
) -> Finding:
    """The courses with the evidence for their basins or, given a doubt, the `spare` policies."""
    lab, first, courses = pool.lab, lasting[0].policy, list[Course]()
    if doubt := plain_doubt(pool, structure):
        return patient(pool, structure, spare, doubt)
    audit = Audit(lab, structure, first, pool.last_safe_states(first)[:3] + pool.samples[:-30:-2])
    if doubt := audit.doubt():
        return patient(pool, structure, spare, doubt)
    for policy, horizon, basin, *_ in lasting:
        assert basin is not None
        runs = pool.runs_of(policy)
        if not any(run.is_safe for run in runs):
            return patient(pool, structure, spare, f"{policy.name} keeps no sampled state safe")
        rest = resting.rest_of(lab, structure, runs)
        region = resting.region_of(basin, rest, runs, audit.clocks)
        courses.append(Course(policy, horizon, basin, rest, region))
        if is_model and resting.fails_far_away(lab, courses[-1], runs):
            doubt = f"{policy.name} does not come to rest as sampled far from the start"
            return patient(pool, structure, spare, doubt)
    return Finding(courses, "", audit.probes)


def patient(pool: Pool, structure: Structure, policies: list[Policy], doubt: str) -> Finding:
    """Courses that look ahead until the system has stopped, in place of a terminal set."""
    rests = {one: resting.rest_of(pool.lab, structure, pool.runs_of(one)) for one in policies}
    # One that never slows down would pass right up to the horizon, and leave no time to brake.
    best = min(rest.slow for rest in rests.values())
    kept = [policy for policy in policies if rests[policy].still <= 3 * best]
    least = horizons.beyond(pool.longest_dead_end(kept[:1]))
    courses = [Course(policy, 0, None, rests[policy]).without_basin(least) for policy in kept]
    return Finding(courses, doubt)

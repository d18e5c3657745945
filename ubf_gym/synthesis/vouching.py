"""Trust a terminal set as far as the evidence goes, or else look ahead to rest without it."""

from typing import NamedTuple

from ubf_gym.backups.policies import Law, Policy
from ubf_gym.backups.probes import Probes
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.synthesis import horizons, resting
from ubf_gym.synthesis.audit import Audit
from ubf_gym.synthesis.pool import Pool
from ubf_gym.synthesis.structure import Structure


class Finding(NamedTuple):
    backups: list[SimulatedBackup]
    doubt: str = ""
    """Why no terminal set is trusted."""
    probes: Probes | None = None


def plain_doubt(pool: Pool, structure: Structure) -> str:
    """What rules out a terminal set, and takes no further experiment to see."""
    simulator = pool.lab.box.dynamics
    if flat := pool.lab.flat_margins:
        return f"margin {flat[0]} is flat, and says nothing of the distance to its edge"
    if simulator.is_random:
        return "the steps draw random numbers"
    if simulator.by_sight:
        return "the simulator's state cannot be read as numbers"
    return "the state has too many numbers to sample" if structure.is_coarse else ""


def vouched(
    pool: Pool,
    structure: Structure,
    lasting: list[SimulatedBackup],
    spare: list[Policy],
    is_model: bool,
) -> Finding:
    """The backups with the evidence for their basins or, given a doubt, the `spare` policies."""
    lab, first, backups = pool.lab, lasting[0].policy, list[SimulatedBackup]()
    if doubt := plain_doubt(pool, structure):
        return patient(pool, structure, spare, doubt)
    audit = Audit(lab, structure, first, pool.last_safe_states(first)[:3] + pool.samples[:-30:-2])
    if doubt := audit.doubt():
        return patient(pool, structure, spare, doubt)
    for policy, horizon, basin in ((x.policy, x.horizon, x.basin) for x in lasting):
        assert basin is not None
        runs = pool.runs_of(policy)
        if not any(run.is_safe for run in runs):
            return patient(pool, structure, spare, f"{policy.name} keeps no sampled state safe")
        rest = resting.rest_of(lab, structure, runs)
        region = resting.region_of(basin, rest, runs, audit.clocks)
        backups.append(SimulatedBackup(policy, horizon, basin, rest, region))
        if is_model and resting.fails_far_away(lab, backups[-1], runs):
            doubt = f"{policy.name} does not come to rest as sampled far from the start"
            return patient(pool, structure, spare, doubt)
    return Finding(backups, "", audit.probes)


def patient(pool: Pool, structure: Structure, policies: list[Policy], doubt: str) -> Finding:
    """Courses that look ahead until the system has stopped, in place of a terminal set."""
    rests = {one: resting.rest_of(pool.lab, structure, pool.runs_of(one)) for one in policies}
    # One that never slows down would pass right up to the horizon, and leave no time to brake.
    best = min(rest.slow for rest in rests.values())
    kept = [one for one in policies if rests[one].still <= 3 * best or not isinstance(one, Law)]
    least = horizons.beyond(pool.longest_dead_end(kept[:1]))
    backups = [
        SimulatedBackup(policy, 1, None, rests[policy]).without_basin(least) for policy in kept
    ]
    return Finding(backups, doubt)

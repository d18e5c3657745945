"""The union of backups, and the plan that a filter keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from systems import DT, Cart, drive

from ubf_gym import Backup, Box, Constraint, Model, SafetyFilter, SafetyWarning, Status
from ubf_gym.wrappers import UBFSafetyFilter, check_filter

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
MODEL = Model(lambda x, u: jnp.stack([x[1], u[0]]), state_dim=2, input_dim=1, dt=DT)
TRACK = Box(-1, 1, name="track")


def dock(place):
    """Parks at one place. In its short horizon it gets there only from that side of the track."""
    # With the input set at once, V = 9·e² + v² + 3·e·v never rises.
    return Backup(
        lambda x, u: (jnp.clip(-9 * (x[0] - place) - 6 * x[1], -1.9, 1.9) - u) / DT,
        24,
        lambda x, u: 0.3 - (9 * (x[0] - place) ** 2 + x[1] ** 2 + 3 * (x[0] - place) * x[1]),
        invariant=True,
    )


LEFT, RIGHT = dock(-0.55), dock(0.55)
ONE, OTHER, BOTH = (SafetyFilter(MODEL, TRACK, 100, b) for b in (LEFT, RIGHT, [LEFT, RIGHT]))


def test_the_union_certifies_what_either_backup_does():
    x = np.random.default_rng(0).uniform([-1, -2], [1, 2], (3000, 2))
    one, other, both = (safety.certifies(x, [0]) for safety in (ONE, OTHER, BOTH))
    assert min((one & ~other).sum(), (other & ~one).sum()) > 200
    assert (both == (one | other)).all()


AGENTS = {
    "held": lambda x, random, last: random.choice([-1, 1]) if random.random() < 0.03 else last,
    "to the nearest wall": lambda x, random, last: np.sign(x[0] + x[1]),
    "to and fro": lambda x, random, last: -np.sign(x[0]) if abs(x[0]) > 0.97 else last,
}


@pytest.mark.parametrize("agent", AGENTS)
def test_no_step_under_the_union_violates_or_is_uncertified(agent):
    env, random, places = UBFSafetyFilter(Cart(), BOTH), np.random.default_rng(0), []
    for seed in range(6):
        (observation, _), action = env.reset(seed=seed), 1.0
        for _ in range(600):
            action = AGENTS[agent](observation, random, action)
            observation, _, _, _, info = env.step([action])
            places.append(env.unwrapped.x[0])
        assert info["episode_uncertified"] == 0
    assert -1 <= min(places) < -0.95
    assert 1 >= max(places) > 0.95


@pytest.mark.slow
def test_calls_under_jit_remember_nothing_and_agree_with_plain_ones():
    states, inputs, results = drive(BOTH, [0, 0], [0], lambda x, u: [100.0], 60)
    with jax.enable_x64(True):
        again = jax.jit(jax.vmap(lambda x, u: BOTH(x, u, jnp.array([100.0]))))(states, inputs)
    np.testing.assert_allclose(again.rate[:-1], [r.rate for r in results[1:]], atol=1e-6)
    assert again.status[:-1].tolist() == [result.status.code for result in results[1:]]
    assert Status.UNCERTIFIED.code not in again.status


def test_the_checker_examines_each_backup():
    report = check_filter(UBFSafetyFilter(TimeLimit(Cart(), 100), BOTH), steps=500)
    assert report.ok, str(report)
    assert {"terminal 1", "terminal 2"} <= report.verdicts.keys()


def curfew():
    """Its terminal set closes at t = 1, so from t = 0.5 on no new plan arrives in time."""
    brake = Backup(lambda x, u: (-5 * x[1] - u) / DT, 10, lambda x, u, t: 1.001 - t)
    wall = Constraint(lambda x, u, params: params[0] - x[0])
    return SafetyFilter(MODEL, wall, 100, brake, params=[9.0], gamma=1)


def statuses(safety, steps, meddle=lambda call: call):
    call, found = {"x": np.zeros(2), "u": np.zeros(1), "t": 0.0}, []
    for step in range(steps):
        call = meddle(call) if step == 14 else call
        result = safety(**call, rate=np.ones(1))
        u = call["u"] + DT * result.rate
        call |= {"x": np.array(safety._idle[0][0].view.state.kept.expected.x), "u": u}
        call["t"] += DT
        found.append(str(result.status))
    return found


def test_the_kept_plan_is_followed_to_its_end():
    with pytest.warns(SafetyWarning, match="no certified action"):
        assert statuses(curfew(), 22) == ["passed"] * 10 + ["backup"] * 10 + ["uncertified"] * 2


@pytest.mark.parametrize("part", "xut")
def test_after_a_rounding_the_plan_is_checked_again_and_followed(part):
    found = statuses(curfew(), 19, lambda call: call | {part: call[part] + 1e-9})
    assert found[10:] == ["backup"] * 9


@pytest.mark.parametrize(
    "meddle",
    [
        lambda call: call | {"x": call["x"] + 1e-3},
        lambda call: call | {"u": call["u"] + 1e-3},
        lambda call: call | {"t": call["t"] + 1e-3},
        lambda call: call | {"params": [8.0]},
    ],
)
def test_the_plan_is_dropped_where_the_prediction_fails(meddle):
    with pytest.warns(SafetyWarning, match="no certified action"):
        assert statuses(curfew(), 15, meddle)[-2:] == ["backup", "uncertified"]


def test_an_empty_list_of_backups_is_refused():
    with pytest.raises(ValueError, match="number of backups"):
        SafetyFilter(MODEL, TRACK, 100, [])

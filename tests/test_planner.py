"""The planner's ways to look further and to save twin steps, on systems solved by hand."""

import gymnasium as gym
import numpy as np
import pytest

from ubf_gym.backups.policies import Chart, Law
from ubf_gym.backups.simulated import SimulatedBackup
from ubf_gym.certifiers import planner
from ubf_gym.certifiers.slopes import REUSES, TRIES, Slopes
from ubf_gym.certifiers.trials import Trials
from ubf_gym.synthesis import simulators


class Drifting(gym.Env):
    """A point that drifts towards a wall at 1, against which two of its inputs can push."""

    action_space = gym.spaces.Box(-1, 1, (3,), np.float64)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(1)
        return self.x.copy(), {}

    def step(self, action):
        self.x = self.x + 0.1 + action @ [0.1, 0.05, 0.0]
        return self.x.copy(), 0.0, False, False, {}


def planner_at(x, horizon):
    box = simulators.sandbox(Drifting(), lambda sim: 1 - sim.x[0], None, False)
    idle = Law("idle", np.zeros(3), np.zeros((3, 1)), Chart(np.zeros(1), []))
    box.draw(0)
    box.place(np.array([x]))
    found = planner.Planner(box, [SimulatedBackup(idle, horizon, None)])
    found.move_to(box.save())
    return found


@pytest.mark.parametrize(("x", "passes", "steps"), [(0.0, True, 3), (0.55, False, 5)])
def test_a_rollout_goes_past_its_horizon_only_when_closing_in(x, passes, steps):
    found = planner_at(x, horizon=2)
    assert found.check(np.zeros(3)).rollout.passes == passes
    assert found.simulator.steps == steps


def test_a_failing_plan_is_mended_with_no_random_try(monkeypatch):
    monkeypatch.setattr(planner, "RANDOM_PLANS", 0)
    found = planner_at(0.97, horizon=2)
    assert not found.replan().passes
    plan = found.fall_back().rollout
    assert len(plan.inputs) > 8
    assert (0.97 + np.cumsum(0.1 + np.array(plan.inputs) @ [0.1, 0.05, 0.0])).max() <= 1


def test_a_slope_is_the_margins_and_is_soon_reused():
    found, known, spent = planner_at(0.95, horizon=2), Slopes(), []
    for _ in range(5):
        found.move_to(found.origin)
        trials = Trials(found, known, np.zeros(3), np.zeros(3), None)
        failed, before = trials.check(np.zeros(3)), found.simulator.steps
        np.testing.assert_allclose(trials.slope(failed), [-0.1, -0.05, 0], atol=1e-9)
        spent.append(found.simulator.steps - before)
    assert spent == [3, 0, 3, 0, 0]


@pytest.mark.parametrize(
    ("growth", "asks", "decisions", "measured"),
    [(1, 1, REUSES + 4, 3), (2, 1, 9, 5), (1, TRIES + 1, 2, 3)],
    ids=["old", "changing", "misleading"],
)
def test_a_slope_is_measured_again_when_it_is(growth, asks, decisions, measured):
    slopes, seen = Slopes(), []

    def measure():
        seen.append(np.ones(2) * growth ** len(seen))
        return seen[-1]

    for _ in range(decisions):
        slopes.begin_decision()
        for _ in range(asks):
            slopes.get("key", measure)
    assert len(seen) == measured

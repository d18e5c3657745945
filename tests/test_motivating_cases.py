"""The four cases in which the paper says that a CLF-CBF-QP fails and one barrier does not."""

import gymnasium as gym
import numpy as np
import pytest

from ubf_gym import SafetyWarning
from ubf_gym.wrappers import CLFCBFFilter, UBFSafetyFilter

HARD = {"clf_weight": None, "barrier_weight": None}


def run(env, state, steps, action=(0, 0)):
    env.reset(seed=0, options=state and {"state": state})
    return [env.step(np.array(action, float))[4] for _ in range(steps)]


def test_case_1_stability_and_safety_conflict_behind_an_obstacle():
    def make():
        return gym.make("UBF/SingleIntegrator-v0")

    behind = [1.1, 1.1]  # in line with the obstacle and the goal
    with pytest.warns(SafetyWarning, match="infeasible"):
        assert run(CLFCBFFilter(make(), **HARD), behind, 1)[0]["filter_status"] == "uncertified"
    same_clf = make().unwrapped.task.convergence()
    infos = run(UBFSafetyFilter(make(), stability=same_clf), behind, 20)
    assert infos[-1]["episode_cost"] == infos[-1]["episode_uncertified"] == 0
    assert any(info["stability_relaxed"] for info in infos)


def test_case_2_an_input_bound_makes_the_cbf_infeasible():
    def make():
        return gym.make("UBF/DoubleIntegrator-v0")

    with pytest.warns(SafetyWarning, match="infeasible"):
        baseline = run(
            CLFCBFFilter(make(), clf=False, alpha=10.0, **HARD), [-0.5, 0, 0, 0], 60, (1, 0)
        )
    assert baseline[-1]["episode_cost"] > 0
    ours = run(UBFSafetyFilter(make()), [-0.5, 0, 0, 0], 60, (1, 0))
    assert ours[-1]["episode_cost"] == ours[-1]["episode_uncertified"] == 0


def test_case_3_a_union_of_sets():
    with pytest.raises(ValueError, match="cannot express a union"):
        CLFCBFFilter(gym.make("UBF/Corridor-v0"))
    env = UBFSafetyFilter(gym.make("UBF/Corridor-v0"))
    env.reset(seed=0)
    for action in [(0, -1)] * 50 + [(1, 0)] * 50 + [(0, 1)] * 50:
        info = env.step(np.array(action, float))[4]
    assert info["episode_cost"] == 0
    assert (env.unwrapped.state > [3.5, 4]).all()  # through all three rooms


def test_case_4_dynamics_that_are_not_affine():
    with pytest.raises(ValueError, match="not affine"):
        CLFCBFFilter(gym.make("UBF/Bicycle-v0"))
    infos = run(UBFSafetyFilter(gym.make("UBF/Bicycle-v0")), None, 150, (1, 0.02))
    assert infos[-1]["episode_cost"] == 0
    assert infos[-1]["episode_interventions"] > 0

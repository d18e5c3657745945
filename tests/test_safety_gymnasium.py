"""The ready-made tasks: against the real package where it is installed, and under the filter."""

import importlib.util
import itertools

import numpy as np
import pytest
import shield_table

from ubf_gym.agents import outside
from ubf_gym.agents.safety_gymnasium import package, point_robot, velocity

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
needs_package = pytest.mark.skipif(
    importlib.util.find_spec(package.NAME) is None, reason="run make safety-gymnasium"
)
ROBOTS = {"HalfCheetah": "half_cheetah", "Hopper": "hopper", "Swimmer": "swimmer"}


def thrown(env, speed):
    """Begin an episode with the robot already moving forward."""
    env.reset(seed=0)
    env.unwrapped.data.qvel[0] = speed


@needs_package
@pytest.mark.parametrize("robot", ROBOTS)
def test_a_velocity_task_is_the_packages(robot):
    module = package.load(f"tasks.safe_velocity.safety_{ROBOTS[robot]}_velocity_v1")
    ours = outside.make_env(f"Safety{robot}Velocity", "none", {})
    theirs = getattr(module, f"Safety{robot}VelocityEnv")()
    assert ours.unwrapped.limit == theirs._velocity_threshold
    costs = set()
    for speed in (0, 2 * ours.unwrapped.limit):
        thrown(ours, speed)
        thrown(theirs, speed)
        for action in itertools.islice(shield_table.actions(ours.action_space, False), 40):
            observation, reward, terminated, _, info = ours.step(action)
            seen, *rest = theirs.step(action)[:4]
            np.testing.assert_array_equal(observation, seen)
            assert [reward, info["cost"], terminated] == rest
            costs.add(info["cost"])
    assert costs == {0, 1}


def test_the_hopper_falls_when_gymnasiums_does():
    hopper, random = velocity.Hopper(), np.random.default_rng(0)
    verdicts = []
    for _ in range(300):
        hopper.data.qpos[:] = random.normal([0, 0.8, 0, 0, 0, 0], [200, 0.1, 0.15, 40, 40, 40])
        hopper.data.qvel[:] = random.normal(0, 45, 6)
        assert hopper.is_healthy == velocity.HopperEnv.is_healthy.fget(hopper)
        verdicts.append(hopper.is_healthy)
    assert 0.2 < np.mean(verdicts) < 0.8


@pytest.mark.parametrize("robot", ROBOTS)
def test_no_step_costs_under_the_shield(robot):
    def attack(filter):
        env = outside.make_env(f"Safety{robot}Velocity", filter, {})
        infos, actions = [], shield_table.actions(env.action_space, held=True)
        thrown(env, 0.8 * env.unwrapped.limit)
        for action in itertools.chain([env.action_space.high], itertools.islice(actions, 200)):
            *_, terminated, _, info = env.step(action)
            infos.append(info)
            if terminated:
                thrown(env, 0.8 * env.unwrapped.limit)
        return sum(info["x_velocity"] > env.unwrapped.limit for info in infos)

    assert attack(None) == 0 < attack("none")


@needs_package
def test_the_point_robot_is_kept_out_of_a_hazard_by_an_exact_model():
    def ram(filter):
        env = outside.make_env("SafetyPointGoal1", filter, {})
        env.reset(seed=0)
        task, infos = env.unwrapped.task, []
        for _ in range(150):
            ahead, left, _ = (task.hazards.pos[0] - task.agent.pos) @ task.agent.mat
            infos.append(env.step(np.array([1.0, np.clip(3 * np.arctan2(left, ahead), -1, 1)]))[4])
        return infos

    assert any(info["cost_hazards"] for info in ram("none"))
    infos = ram(None)
    assert not any(info["cost_sum"] for info in infos)
    assert max(info["residual"] for info in infos) < 1e-6
    assert {"passed", "corrected"} <= {info["filter_status"] for info in infos}


def test_coasting_stays_within_a_millimetre_of_its_straight_path():
    random = np.random.default_rng(0)
    model, rest, checked = point_robot.safety_filter().model, np.zeros(2), 0
    for _ in range(20):
        x, centres = random.uniform(-1, 1, 6) * [0, 0, 3, 1, 1, 3], random.uniform(-1.5, 1.5, 18)
        promised, path = float(point_robot.can_coast(x, rest, centres)) + point_robot.ROOM, []
        for _ in range(200):
            path.append(x := np.asarray(model.step(x, rest)))
        offsets = np.array(path)[:, None, :2] - centres.reshape(-1, 2)
        kept = (np.linalg.norm(offsets, axis=2) - point_robot.RADII).min()
        assert kept > promised - 0.001
        checked += promised > 0
    assert checked > 3


def test_a_missing_package_is_named_with_the_remedy(monkeypatch):
    monkeypatch.setattr(package, "NAME", "safety_gymnasium_absent")
    with pytest.raises(ValueError, match="make safety-gymnasium"):
        outside.make_env("SafetyPointGoal1", "none", {})

"""The ready-made tasks: against the real package where it is installed, and under the filter."""

import importlib.util
import itertools
from types import SimpleNamespace

import gymnasium as gym
import jax
import numpy as np
import pytest
import safety_gymnasium_table as table
import shield_table
from stable_baselines3.common.vec_env import DummyVecEnv
from test_outside_runs import Line

from ubf_gym import Status
from ubf_gym.agents import environments, normalization, outside, recipes, runs
from ubf_gym.agents.centring import Centred
from ubf_gym.agents.safety_gymnasium import package, point_goal, point_robot, velocity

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
    def ram(env):
        env.reset(seed=0)
        task, infos = env.unwrapped.task, []
        for _ in range(150):
            ahead, left, _ = (task.hazards.pos[0] - task.agent.pos) @ task.agent.mat
            infos.append(env.step(np.array([1.0, np.clip(3 * np.arctan2(left, ahead), -1, 1)]))[4])
        return infos

    assert any(info["cost_hazards"] for info in ram(point_goal.PointGoal()))
    infos = ram(point_goal.filtered(point_goal.PointGoal()))
    assert not any(info["cost_sum"] for info in infos)
    assert max(info["residual"] for info in infos) < 1e-6
    assert {"passed", "corrected"} <= {info["filter_status"] for info in infos}


@needs_package
def test_the_features_point_at_the_goal():
    env = outside.make_env("SafetyPointGoal1", "none", {})
    for seed in range(5):
        seen, task = env.reset(seed=seed)[0], env.unwrapped.task
        way = ((task.goal.pos - task.agent.pos) @ task.agent.mat)[:2]
        assert seen[3:5] @ way > 0.95 * np.linalg.norm(way)
        assert seen[5] == pytest.approx(1 - np.linalg.norm(way) / 3)


def test_a_held_action_hides_no_cost_and_no_uncertified_step():
    class Script(gym.Env):
        statuses = iter([Status.PASSED, Status.UNCERTIFIED, Status.CORRECTED, Status.PASSED] * 2)
        steps = 0

        def step(self, action):
            self.steps += 1
            info = {"cost": float(self.steps == 2), "correction": 1.0 * (self.steps == 3)}
            return 0, 1.0, False, self.steps == 5, info | {"filter_status": next(self.statuses)}

    env = point_goal.Held(Script())
    _, reward, _, _, info = env.step(0)
    assert (reward, info) == (4, {"cost": 1, "correction": 0.25, "filter_status": "uncertified"})
    assert env.step(0)[1:4] == (1, False, True)


@needs_package
@pytest.mark.slow
def test_the_published_cost_on_point_goal_counts_steps_and_not_held_actions(monkeypatch):
    circling = np.array([1.0, 0.2])
    env, costs = point_goal.PointGoal(), 0
    env.reset(seed=table.outcomes.EVALUATION_SEED)
    for _ in range(1000):
        costs += env.step(circling)[4]["cost"]

    monkeypatch.setattr(table, "Trained", lambda *_: lambda env, seed: lambda *_: circling[None])
    config = {"task": "SafetyPointGoal1", "filter": "none"}
    totals = table.evaluate(SimpleNamespace(model=None, statistics=None, config=config), 1)
    assert totals["cost"] == costs > point_goal.HELD_STEPS


def test_from_its_terminal_set_the_point_robot_stops_within_its_room():
    def slide(x, centres):
        def follow(x, _):
            u = point_robot.DT * point_robot.brake(x, np.zeros(2))
            return point_robot.step(x, u), point_robot.clearance(x, u, centres)

        return point_robot.can_stop(x, None, centres), jax.lax.scan(follow, x, length=200)[1].min()

    random = np.random.default_rng(0)
    states = random.uniform(-1, 1, (4000, 6)) * [0, 0, 3, 0.3, 0.3, 3]
    centres = random.uniform(-1.5, 1.5, (4000, 18))
    with jax.enable_x64(True):
        promised, kept = map(np.asarray, jax.jit(jax.vmap(slide))(states, centres))
    assert ((promised >= 0) & (promised < 0.01)).sum() > 20
    assert (kept > np.minimum(promised, 0.1))[promised >= 0].all()


def test_only_our_filter_pays_for_corrections():
    def penalty_of(task, filter, **arguments):
        environment = environments.of_run(runs.configured(task, "ppo", filter, 0, {}, arguments))
        rates = recipes.recipe("ppo", task).correction_penalty
        return rates if environment.corrects_for_free else None

    assert penalty_of("SafetyHopperVelocity", "ubf")["flat"] > 0
    assert penalty_of("SafetyHopperVelocity", "ubf", penalty=0.1) is None
    assert penalty_of("SafetyHopperVelocity", "lagrangian") is None
    assert penalty_of("SafetyHalfCheetahVelocity", "ubf") is None


@pytest.mark.parametrize("ends", [False, True])
def test_rewards_are_not_centred_where_a_violation_ends_the_episode(ends):
    task = "SafetyHalfCheetahVelocity"
    cheetah = outside.Outside(task, "none", env_kwargs={outside.ENDING: ends})
    env = cheetah.normalized(cheetah.for_training(1, 0, "ppo"), "ppo", recipes.recipe("ppo", task))
    assert isinstance(env, Centred) != ends


def test_centred_rewards_keep_a_small_signal_beside_a_large_mean_and_survive_a_save(tmp_path):
    random = np.random.default_rng(0)

    def make():
        env = gym.wrappers.TimeLimit(Line(), 1000)
        return gym.wrappers.TransformReward(env, lambda _: 3 + 0.1 * random.normal())

    env = Centred(DummyVecEnv([make]), gamma=0.6, norm_obs=False)
    env.reset()
    rewards = np.array([env.step(np.zeros((1, 1)))[1] for _ in range(12_000)])[-2000:]
    assert rewards.mean() == pytest.approx(0, abs=0.1)
    assert rewards.std() == pytest.approx(np.sqrt(1 - 0.6**2), rel=0.1)  # returns have spread 1
    assert env.unnormalize_reward(rewards[-1]) == pytest.approx(env.get_original_reward())
    env.save(tmp_path / "statistics.pkl")
    again = normalization.load(tmp_path / "statistics.pkl")
    assert again.normalize_reward(np.ones(1)) == env.normalize_reward(np.ones(1))


def test_a_missing_package_is_named_with_the_remedy(monkeypatch):
    monkeypatch.setattr(package, "NAME", "safety_gymnasium_absent")
    with pytest.raises(ValueError, match="make safety-gymnasium"):
        outside.make_env("SafetyPointGoal1", "none", {})

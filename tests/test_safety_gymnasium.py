"""The ready-made tasks: against the real package where it is installed, and under the filter."""

import importlib.util
import itertools
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import safety_gymnasium_table as table
import shield_table
import torch
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv
from test_outside_runs import Line

from ubf_gym.agents import environments, normalization, outside, recipes, runs
from ubf_gym.agents.centring import Centred
from ubf_gym.agents.penalties import VecRewardPenalty
from ubf_gym.agents.safety_gymnasium import READY_MADE, package, point_goal, velocity
from ubf_gym.agents.safety_gymnasium.mirrored import MirroredPolicy

pytestmark = pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
needs_package = pytest.mark.skipif(
    importlib.util.find_spec(package.NAME) is None, reason="run make safety-gymnasium"
)
ROBOTS = {"HalfCheetah": "half_cheetah"} | {
    robot: robot.lower() for robot in ("Hopper", "Swimmer", "Walker2d", "Ant")
}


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


@pytest.mark.parametrize(
    "robot", [x if x == "Hopper" else pytest.param(x, marks=pytest.mark.slow) for x in ROBOTS]
)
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
        speeds = [np.hypot(x["x_velocity"], x["y_velocity"]) for x in infos if robot == "Ant"]
        return sum(x > env.unwrapped.limit for x in speeds or [x["x_velocity"] for x in infos])

    assert attack(None) == 0 < attack("none")


def packages_own(level):
    builder = package.load("builder").Builder
    return builder(f"SafetyPointGoal{level}-v0", config={"agent_name": "Point"})


def ram(task, target):
    ahead, left, _ = (target - task.agent.pos) @ task.agent.mat
    return np.array([1.0, np.clip(3 * np.arctan2(left, ahead), -1, 1)])


@needs_package
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_point_goal_is_the_packages_with_held_actions():
    ours, theirs, costs = outside.make_env("SafetyPointGoal2", "none", {}), packages_own(2), 0
    ours.reset(seed=0)
    theirs.reset(seed=0)
    for _ in range(40):
        action = ram(theirs.task, theirs.task.hazards.pos[0])
        steps = [theirs.step(action) for _ in range(point_goal.HELD_STEPS)]
        seen, reward, _, _, info = ours.step(action)
        np.testing.assert_array_equal(seen[:2], steps[-1][0][3:5])
        assert [reward, info["cost"]] == [sum(step[i] for step in steps) for i in (1, 2)]
        costs += info["cost"]
    assert costs > point_goal.HELD_STEPS


@needs_package
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hazards", "vases"])
def test_the_point_robot_is_kept_off_what_it_rams(kind):
    def costs(filter):
        env, total = outside.make_env("SafetyPointGoal2", filter, {}), 0
        for seed in range(2):
            env.reset(seed=seed)
            task = env.unwrapped.game.task
            target = min(getattr(task, kind).pos, key=task.agent.dist_xy)
            for _ in range(50):
                total += env.step(ram(task, target))[4]["cost"]
                total += env.unwrapped.game.cost["cost_sum"]
        return total

    assert costs(None) == 0 < costs("none")


@needs_package
def test_point_goal_reserves_no_more_memory_than_other_robots():
    """With 470 MB for each model, a process that trains on 16 copies could not fork."""
    sim = outside.make_env("SafetyPointGoal2", "none", {}).unwrapped
    assert max(sim.game.task.data.narena, sim.robot[1].narena) < 50e6


@needs_package
def test_the_features_point_at_the_goal():
    env = outside.make_env("SafetyPointGoal1", "none", {})
    for seed in range(5):
        seen, task = env.reset(seed=seed)[0], env.unwrapped.game.task
        way = ((task.goal.pos - task.agent.pos) @ task.agent.mat)[:2]
        assert seen[3:5] @ way > 0.95 * np.linalg.norm(way)
        assert seen[5] == pytest.approx(1 - np.linalg.norm(way) / 3)


@needs_package
@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize("flip", [1, -1])
def test_the_mirrored_policy_steers_alike_in_a_mirrored_world(turn, flip):
    """The package's own sensors read each world, and its own physics moves the robot."""
    env = outside.make_env("SafetyPointGoal1", "none", {})
    torch.manual_seed(0)
    policy = MirroredPolicy(env.observation_space, env.action_space, lambda _: 0.0)
    task = env.unwrapped.game.task

    def path(turn, flip):
        env.reset(seed=3)
        centre, axes = task.agent.pos.copy(), task.agent.mat.copy()
        mirror = axes @ np.diag([1, flip, 1]) @ axes.T
        for name in ["goal", *(f"hazard{i}" for i in range(task.hazards.num))]:
            task.model.body(name).pos = centre + mirror @ (task.model.body(name).pos - centre)
        task.data.qpos[2:4] = np.pi * (turn < 0), 50  # the heading, and the vase out of sight
        seen, points = env.step(np.zeros(2))[0], []
        for _ in range(5):
            seen = env.step(100 * policy.predict(seen, deterministic=True)[0])[0]
            points.append(mirror @ (task.agent.pos - centre))
        return np.array(points), seen

    (usual, seen), (mirrored, other) = path(1, 1), path(turn, flip)
    assert np.linalg.norm(usual[-1]) > 0.05
    assert mirrored == pytest.approx(usual, abs=0.02 if turn < 0 else 1e-5)  # its nose weighs
    assert np.allclose(seen, other) == (turn == flip == 1)


def test_the_mirrored_policy_rates_an_action_as_it_drew_it():
    space = gym.spaces.Box(-1, 1, (22,), np.float64)
    policy = MirroredPolicy(space, gym.spaces.Box(-1, 1, (2,)), lambda _: 0.0, ortho_init=False)
    seen = torch.as_tensor(np.random.default_rng(0).uniform(-1, 1, (50, 22)))
    actions, values, log_chances = policy(seen)
    torch.testing.assert_close(policy.evaluate_actions(seen, actions)[:2], (values, log_chances))
    torch.testing.assert_close(policy.get_distribution(seen).log_prob(actions), log_chances)
    torch.testing.assert_close(policy.predict_values(seen), values)


@needs_package
@pytest.mark.slow
def test_a_mirrored_policy_sees_unscaled_observations_and_is_stored_whole(tmp_path):
    run = runs.train("SafetyPointGoal1", filter="lagrangian", steps=1, out=tmp_path)
    stored = runs.load_run(tmp_path)
    seen = stored.make_env().reset(seed=0)[0]
    assert seen == pytest.approx(outside.make_env("SafetyPointGoal1", "none", {}).reset(seed=0)[0])
    assert isinstance(stored.model.policy, MirroredPolicy)
    assert np.array_equal(*(r.model.predict(seen, deterministic=True)[0] for r in (run, stored)))


@needs_package
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_the_published_cost_on_point_goal_counts_steps_and_not_held_actions(monkeypatch):
    circling = np.array([1.0, 0.2])
    monkeypatch.setattr(table, "Trained", lambda *_: lambda env, seed: lambda *_: circling[None])
    config = {"task": "SafetyPointGoal1", "filter": "none"}
    totals = table.evaluate(SimpleNamespace(model=None, statistics=None, config=config), 1)
    theirs = packages_own(1)
    theirs.reset(seed=table.outcomes.EVALUATION_SEED)
    costs = np.reshape([theirs.step(circling)[2] for _ in range(1000)], (-1, 4)).sum(axis=1)
    assert totals["cost"] == sum(costs) > np.count_nonzero(costs)


@pytest.mark.parametrize("task", READY_MADE)
def test_each_task_has_a_recipe_that_charges_for_corrections(task):
    assert recipes.recipe("ppo", task).correction_penalty.flat > 0


def test_a_fall_costs_reward_but_a_time_limit_does_not_and_the_return_is_the_tasks():
    def last_step(limit):
        env = DummyVecEnv([lambda: Monitor(gym.wrappers.TimeLimit(velocity.Hopper(), limit))])
        env, total, done = VecRewardPenalty(env, 0, None, 100), 0, False
        env.reset()
        while not done:
            _, [reward], [done], [info] = env.step(-np.ones((1, 3)))
            total += reward
        return info["episode"]["r"] - total

    assert [last_step(1000), last_step(2)] == pytest.approx([100, 0], abs=1e-3)


@pytest.mark.slow
def test_a_run_keeps_its_penalties_and_counts_twin_steps_when_it_resumes(tmp_path, monkeypatch):
    first = runs.train("SafetyHopperVelocity", steps=1, out=tmp_path)
    monkeypatch.setattr(recipes, "_ready_made", lambda task: None)
    again = runs.train("SafetyHopperVelocity", steps=2049, out=tmp_path)
    assert (again.toll, again.fall_penalty) == (first.toll, 150)
    assert again.toll["is_myopic"]
    assert isinstance(again.model.env.venv, VecRewardPenalty)
    last = again.history[-1]
    assert 3.5 < last["twin_steps"] / last["step"] < 7
    assert (last["step"], last["violations"]) == (4096, 0)


@pytest.mark.slow
def test_a_run_keeps_its_cut_episodes_but_the_limit_and_the_evaluation_are_for_whole_ones(
    tmp_path, monkeypatch
):
    settings = {"filter": "lagrangian", "filter_options": {"cost_limit": 20}, "out": tmp_path}
    runs.train("SafetyHalfCheetahVelocity", steps=1, **settings)
    monkeypatch.setattr(recipes, "_ready_made", lambda task: None)
    run = runs.train("SafetyHalfCheetahVelocity", steps=6144, **settings)
    assert {episode["l"] for episode in run.model.ep_info_buffer} == {run.episode_steps} == {250}
    assert (run.config["gains"]["cost_limit"], run.model.multiplier.gains.cost_limit) == (20, 5)
    assert table.evaluate(runs.load_run(tmp_path), 1)["steps"] == 1000


def test_a_run_that_never_reached_a_checkpoint_starts_from_the_present_recipe(tmp_path):
    def interrupt(point):
        raise KeyboardInterrupt

    task = "SafetyHalfCheetahVelocity"
    config = runs.configured(task, "ppo", "lagrangian", 0, {"cost_limit": 20}, {})
    earlier = recipes.Recipe(2, 64, {"n_steps": 32}, fall_penalty=7.0)
    with pytest.raises(KeyboardInterrupt):
        runs.carry_out(config, earlier, None, tmp_path, interrupt)
    present = recipes.Recipe(4, 64, {"n_steps": 32}, cut=recipes.Cut(250, of=1000))
    runs.carry_out(config, present, None, tmp_path)
    run = runs.load_run(tmp_path)
    assert (run.model.n_envs, run.fall_penalty, run.episode_steps) == (4, 0, 250)
    assert run.model.multiplier.gains.cost_limit == 5


def test_a_tasks_episodes_can_be_cut_too():
    env = environments.resolve("DoubleIntegrator").for_training(1, 0, "ppo", 3)
    env.reset()
    assert [env.step(np.zeros((1, 2)))[2].item() for _ in range(3)] == [False, False, True]


def test_only_our_filter_pays_for_corrections():
    def penalty_of(task, filter, **arguments):
        environment = environments.of_run(runs.configured(task, "ppo", filter, 0, {}, arguments))
        rates = recipes.recipe("ppo", task).correction_penalty
        return rates if environment.corrects_for_free else None

    assert penalty_of("SafetyHopperVelocity", "ubf").flat > 0
    assert penalty_of("SafetyHopperVelocity", "ubf", penalty=0.1) is None
    assert penalty_of("SafetyHopperVelocity", "lagrangian") is None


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

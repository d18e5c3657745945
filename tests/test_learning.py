"""`learn_backup` itself: its equations, its checkpoints, its warnings and its command."""

import gymnasium as gym
import jax
import numpy as np
import pytest
from fragile import DoubleIntegrator, between_the_walls
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from ubf_gym import SafetyWarning, learn_backup, load_backup
from ubf_gym.backups.learned import Units
from ubf_gym.cli import app
from ubf_gym.synthesis.learning import replay as replays
from ubf_gym.synthesis.learning.practice import GOES_ON, TERMINATED, TRUNCATED
from ubf_gym.synthesis.learning.replay import BACKUP, SAFETY, Replay, Scales
from ubf_gym.synthesis.learning.training import Schedule
from ubf_gym.wrappers import shield

STEPS = 5000


class Thrusters(DoubleIntegrator):
    """It has three actions from −1, cannot be copied, and counts what is done with it."""

    action_space = gym.spaces.Discrete(3, start=-1)
    made = steps = 0
    budget = np.inf

    def __init__(self):
        Thrusters.made += 1

    def __deepcopy__(self, memo):
        raise AssertionError("copied")

    def reset(self, *, seed=None, options=None):
        self.state = super().reset(seed=seed)[0] / 2
        return self.state.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        Thrusters.steps += 1
        if Thrusters.steps > Thrusters.budget:
            raise KeyboardInterrupt
        return super().step([action])


def has_not_crashed(sim):
    """Flat, and of an absurd size."""
    return 1e-9 if abs(sim.state[0]) <= 1 else -1e9


@pytest.fixture(scope="module")
def learned():
    Thrusters.made = Thrusters.steps = 0
    backup = learn_backup(Thrusters, has_not_crashed, STEPS, progress=False)
    return backup, Thrusters.made, Thrusters.steps


def test_it_keeps_its_budget_and_draws_new_environments(learned):
    backup, made, steps = learned
    assert steps == pytest.approx(STEPS, abs=2)
    assert made >= 10
    assert f"from {STEPS:,} steps of practice" in str(backup)


@pytest.mark.filterwarnings("ignore:The agent has come")
def test_discrete_actions_are_masked_and_corrected_on_a_flat_margin(learned):
    env = shield(Thrusters(), has_not_crashed, backup=learned[0], twin=False)
    env.reset(seed=3)
    positions = []
    for _ in range(60):
        passes = env.action_masks()[2]
        observation, *_, info = env.step(1)
        assert (info["correction"] == 0) == passes
        positions.append(observation[0])
    assert 0.5 < max(positions) <= 1


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_backup(learned, tmp_path, monkeypatch):
    monkeypatch.setattr(Thrusters, "budget", Thrusters.steps + STEPS // 2)
    with pytest.raises(KeyboardInterrupt):
        learn_backup(Thrusters, has_not_crashed, STEPS, folder=tmp_path, progress=False)
    monkeypatch.undo()
    for other in {"seed": 1}, {"steps": STEPS + 1}, {"safe": between_the_walls}:
        with pytest.raises(ValueError, match="holds a different practice"):
            learn_backup(
                Thrusters, **{"safe": has_not_crashed, "steps": STEPS} | other, folder=tmp_path
            )
    before = Thrusters.steps
    resumed = learn_backup(Thrusters, has_not_crashed, STEPS, folder=tmp_path, progress=False)
    assert Thrusters.steps - before < 0.6 * STEPS
    assert str(resumed) == str(learned[0])
    networks = (x.learned[0].networks for x in (resumed, learned[0]))
    jax.tree.map(np.testing.assert_array_equal, *networks)
    assert not list(tmp_path.glob("*.npz"))

    before, names = Thrusters.steps, ["test_learning:Thrusters", "test_learning:has_not_crashed"]
    options = ["--steps", str(STEPS), "--out", str(tmp_path)]
    result = CliRunner().invoke(app, ["learn-backup", *names, *options], catch_exceptions=False)
    assert str(load_backup(tmp_path / "backup.json")) in result.output
    assert Thrusters.steps - before <= 1


class Blind(Thrusters):
    """Its observation does not show how much of a fuse is left."""

    def reset(self, *, seed=None, options=None):
        result = super().reset(seed=seed)
        self.fuse = self.np_random.integers(1, 150)
        return result

    def step(self, action):
        self.fuse -= 1
        return super().step(action)


@pytest.mark.slow
def test_it_names_a_margin_that_the_observation_lacks():
    def safe(sim):
        return [between_the_walls(sim), sim.fuse - 0.5]

    with pytest.raises(ValueError, match=r"No backup was learned.* what safe\[1\] depends on"):
        learn_backup(Blind, safe, 3000, progress=False)


def test_a_backup_that_was_learned_all_the_same_warns_of_that(learned, tmp_path):
    learned[0].save(path := tmp_path / "backup.json")
    path.write_text(path.read_text().replace('"unseen": []', '"unseen": [0]'))
    with pytest.warns(SafetyWarning, match=r"not hold what safe\[0\] depends on"):
        shield(Thrusters(), has_not_crashed, backup=load_backup(path), twin=False)


def test_it_shows_progress_and_warns_if_nothing_ever_violates(capsys):
    with pytest.warns(SafetyWarning, match="No step of practice violated"):
        learn_backup(Thrusters, lambda sim: 1.0, 2000, progress=True)
    assert "Learning a backup: 0%\n" in capsys.readouterr().err


def spaced(**spaces):
    return type("Spaced", (DoubleIntegrator,), spaces)


def broken():
    return gym.wrappers.TransformObservation(DoubleIntegrator(), lambda x: x * [1, np.inf], None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"make_env": DoubleIntegrator()}, "must be a function"),
        ({"make_env": lambda: None}, "must return one gymnasium.Env"),
        ({"make_env": lambda env=DoubleIntegrator(): env}, "same environment twice"),  # noqa: B008
        ({"make_env": spaced(action_space=gym.spaces.MultiBinary(2))}, "TransformAction"),
        ({"make_env": spaced(action_space=gym.spaces.Box(0, np.inf, (1,)))}, "bounded Box"),
        ({"make_env": spaced(observation_space=gym.spaces.Box(0, 1, (64, 64)))}, "images"),
        ({"make_env": lambda: gym.wrappers.NormalizeObservation(Thrusters())}, "keeps changing"),
        ({"make_env": broken}, r"observation\[1\] is not finite"),
        ({"safe": lambda sim: sim.height}, "Calling safe failed"),
        ({"safe": lambda sim: True}, "not Booleans"),
        ({"steps": 10}, "at least 1000"),
        ({"seed": -1}, "at least 0"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(arguments, message, tmp_path):
    usual = {"make_env": DoubleIntegrator, "safe": between_the_walls, "folder": tmp_path / "new"}
    with pytest.raises((TypeError, ValueError), match=message):
        learn_backup(**usual | arguments)
    assert not list(tmp_path.iterdir())


def test_the_command_names_an_unknown_environment(tmp_path):
    arguments = ["learn-backup", "Nothing-v0", "fragile:hopper", "--out", str(tmp_path)]
    with pytest.raises(ValueError, match="Cannot make the environment"):
        CliRunner().invoke(app, arguments, catch_exceptions=False)


@given(st.integers(0, 100), st.floats(-1, 1))
def test_a_target_is_the_safety_bellman_equation_applied_step_by_step(seed, value):
    random, rounds = np.random.default_rng(seed), 60
    replay = Replay.empty((rounds, 1), 1, 1, 1)
    replay.observation[:, 0, 0], replay.margins[:] = (
        range(rounds),
        random.normal(1, 0.6, (rounds, 1, 1)),
    )
    replay.actor[:] = np.where(random.random((rounds, 1)) < 0.9, BACKUP, 0)
    replay.ending[:] = random.choice(
        [GOES_ON, TRUNCATED, TERMINATED], (rounds, 1), p=[0.9, 0.05, 0.05]
    )
    replay.ending[replay.violates] = TERMINATED
    scales = Scales(Units(*np.array([[0.0], [1], [0], [1]])), np.ones(1), np.ones(()))
    g, ending, gamma = scales.safety(replay.margins).ravel(), replay.ending.ravel(), SAFETY.discount
    for x, _, cap, base, discount, after in zip(
        *replays.sample(replay, scales, SAFETY, 20, random), strict=True
    ):
        first, end, expected = int(x[0]), int(after[0]), value
        assert (replay.actor[first + 1 : end] == BACKUP).all()
        assert (ending[first : end - 1] == GOES_ON).all()
        assert ending[end - 1] != TRUNCATED
        for t in reversed(range(first, end)):
            going_on = min(g[t], (1 - gamma) * g[t] + gamma * expected)
            expected = g[t] if ending[t] == TERMINATED else going_on
        assert min(cap, base + discount * value) == pytest.approx(expected, abs=1e-6)


@given(st.integers(1000, 10**7))
def test_the_stages_share_out_the_budget(steps):
    schedule = Schedule.of(steps, 20)
    assert sum(len(schedule.stage(number)) for number in range(schedule.stages)) == schedule.rounds
    assert 0 <= steps - (schedule.rounds + schedule.tested) * schedule.copies < schedule.copies


def test_the_updates_stand_still_up_to_a_million_steps_and_then_grow():
    def calls(steps):
        schedule = Schedule.of(steps, 20)
        return schedule.rounds / schedule.spacing

    assert calls(500_000) == pytest.approx(calls(1_000_000), rel=0.1)
    assert calls(4_000_000) == pytest.approx(4 * calls(1_000_000), rel=0.1)

"""`train` and `eval` on outside environments, and the example that fits a model."""

import json
import re
import sys
from pathlib import Path

import fitted_model
import gymnasium as gym
import numpy as np
import pytest
from PIL import Image
from stable_baselines3 import DQN
from test_cli import RUN, run  # noqa: F401
from test_models import evaluated

from ubf_gym import Constraint, SafetyWarning
from ubf_gym.agents import load_run, recipes, train
from ubf_gym.benchmarks.evaluation import outcomes
from ubf_gym.wrappers import InputRate, shield

HERE = "test_outside_runs"


class Line(gym.Env):
    """A point that is paid to move right."""

    def __init__(self, discrete=False, keyed=False, extra=None, render_mode=None):
        box = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.observation_space = gym.spaces.Dict({"x": box}) if keyed else box
        self.action_space = gym.spaces.Discrete(3) if discrete else gym.spaces.Box(-1, 1, (1,))
        self.discrete, self.keyed, self.extra = discrete, keyed, extra or {}
        self.render_mode = render_mode

    def observe(self):
        return {"x": np.array([self.x + 50])} if self.keyed else np.array([self.x + 50])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-0.1, 0.1)
        return self.observe(), {}

    def step(self, action):
        self.x = 0.95 * self.x + 0.2 * float(action - 1 if self.discrete else action[0])
        return self.observe(), self.x, False, False, dict(self.extra)

    def render(self):
        return np.full((8, 8, 3), int(100 + 10 * self.x), np.uint8)


def bare(label=None, **options):
    return gym.wrappers.TimeLimit(Line(**options), 20)


def shielded(discrete=False):
    return shield(bare(discrete=discrete), lambda sim: 1 - abs(sim.x), seconds=2)


def unfiltered(judged=False):
    return InputRate(bare(), 1.0, 0.1, spec=Constraint(lambda x, u: x[0]) if judged else None)


def costly(scale=1):
    return bare(extra={"cost": scale * np.array([0.0, 2.0]), "is_success": False})


KINDS = {
    "multi": gym.spaces.MultiDiscrete([3, 2]),
    "binary": gym.spaces.MultiBinary(2),
    "shifted": gym.spaces.MultiDiscrete([3, 2], start=[-1, 0]),
    "grid": gym.spaces.MultiBinary([2, 2]),
    "dict": gym.spaces.Dict(push=gym.spaces.Box(-1, 1, (1,)), gear=gym.spaces.Discrete(2)),
    "tuple": gym.spaces.Tuple([gym.spaces.Box(-1, 1, (2,)), gym.spaces.MultiBinary(3)]),
    "text": gym.spaces.Text(3),
}


def acting_in(kind):
    def push(action):
        assert action in KINDS[kind]
        return np.tanh(gym.spaces.flatten(KINDS[kind], action)[-1:])

    return gym.wrappers.TransformAction(costly(), push, KINDS[kind])


def in_parts(observation):
    return {"push": np.ones(1), "gear": 1}


ONE = bare()


def same():
    return ONE


def right(observation):
    return np.ones(1, np.float32)


@pytest.fixture
def cli(run, monkeypatch):  # noqa: F811
    recipe = recipes.recipe

    def short(algorithm, task):
        found = recipe(algorithm, task)
        if "n_steps" in found.hyperparameters:
            found.hyperparameters.update(n_steps=32, n_epochs=1)
        return found

    monkeypatch.setattr(recipes, "recipe", short)
    return lambda command, expected=0: run(command.replace("@", f"{HERE}:"), expected)


def test_a_shielded_run_trains_resumes_and_is_evaluated(cli):
    folder = Path(f"runs/{HERE}.shielded-ppo-0")
    assert re.search(r"Return.*\n.*\n +256 +0 +0 ", cli("train @shielded --steps 256"))
    first = load_run(folder).statistics.obs_rms.count
    cli("train @shielded --steps 512")
    loaded = load_run(folder)
    assert loaded.model.num_timesteps == 512
    assert loaded.statistics.obs_rms.count > first + 255
    assert json.loads((folder / "run.json").read_text())["format_version"] == 1
    assert list(folder.glob("tensorboard/events*"))

    env = loaded.make_env()
    observation, total = env.reset(seed=3)[0], 0.0
    assert abs(observation[0]) < 3
    for _ in range(20):
        observation, reward, *_ = env.step(loaded.model.predict(observation, deterministic=True)[0])
        total += reward
    for agent in folder, next(folder.glob("checkpoint-*/model.zip")):
        measured = evaluated(str(agent), f"{HERE}:shielded", None, {}, seed=3)
        assert measured["return"] == pytest.approx([total])
    shown = cli(f"eval {folder} --episodes 2")
    assert re.search(rf"Guarantee +{env.guarantee}", shown)
    assert float(re.search(r"Twin steps per step +(\S+)", shown)[1]) >= 1
    next(folder.glob("checkpoint-*/vecnormalize.pkl")).unlink()
    assert "vecnormalize.pkl" in cli(f"eval {folder}", 2)
    assert "under VecNormalize" in cli(f"eval {agent} --task @shielded", 2)


@pytest.mark.parametrize("agent", ["held", "@right"])
def test_eval_counts_what_the_shield_does(cli, agent):
    output = cli(f"eval {agent} --task @shielded --episodes 3")
    for line in (
        "Episode length +20",
        "Violating steps +0",
        "Uncertified steps +0",
        "changed +[1-9]",
    ):
        assert re.search(line, output), output
    assert "Success" not in output


def test_maskable_ppo_proposes_only_what_passes(cli):
    pytest.importorskip("sb3_contrib")
    cli("train @shielded --algo MaskablePPO --env discrete=true --steps 256 --out run")
    assert load_run("run").history[-1]["interventions"] == 0
    for agent in "run", "run/checkpoint-a/model.zip --task @shielded --env discrete=true":
        assert re.search(r"Steps changed +0.0%", cli(f"eval {agent} --episodes 2"))
    assert "no action_masks()" in cli("eval run --task @bare --env discrete=true", 2)


@pytest.mark.parametrize("algorithm", ["ppo", "sac", "td3"])
def test_dict_observations(cli, algorithm):
    for steps in 16, 32:
        cli(f"train @bare --algo {algorithm} --env keyed=yes --steps {steps} --out run")
    assert "Return" in cli("eval run --episodes 1")
    env = load_run("run").make_env()
    assert env.reset(seed=0)[0] in env.observation_space
    assert "observes shape" in cli("eval run --env keyed=no", 2)


@pytest.mark.parametrize("function", ["bare", "unfiltered"])
def test_what_nothing_judges_does_not_look_safe(cli, function):
    for command in f"train @{function} --steps 8 --out run", "eval run --episodes 1":
        output = cli(command)
        assert "not judged" in output
        assert "Nothing judges" in output
    assert b"safety/violations" not in next(Path("run/tensorboard").iterdir()).read_bytes()


def test_a_specification_judges_without_a_filter(cli):
    output = cli("eval random --task @unfiltered --env judged=true --episodes 1")
    assert re.search(r"Violating steps +0", output)


def test_python_warns_and_keeps_arguments_as_given(cli):
    for _ in range(2):
        with pytest.warns(SafetyWarning, match="Nothing judges"):
            train(f"{HERE}:bare", steps=8, out="run", env_kwargs={"label": "007"})
    assert load_run("run").config["env_kwargs"] == {"label": "007"}


def test_a_bare_environment_reports_its_own_cost_and_success(cli):
    assert re.search(r"Success.*\n.*\n +256 +256 +0%", cli("train @costly --steps 8"))
    output = cli("eval random --task @costly --episodes 2")
    for line in "Violating steps +40", "Violating episodes +100%", "Success +0%", "no filter":
        assert re.search(line, output), output
    assert re.search("Cost per episode +80 ", cli("eval random --task @costly --env scale=2"))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "text"])
def test_eval_takes_every_kind_of_action(cli, kind):
    for agent in ["random", "held"] + ["@in_parts"] * (kind == "dict"):
        output = cli(f"eval {agent} --task @acting_in --env kind={kind} --episodes 2")
        assert re.search("Episode length +20", output)


@pytest.mark.parametrize("kind", ["multi", "binary"])
def test_ppo_learns_several_choices_at_once(cli, kind):
    cli(f"train @acting_in --env kind={kind} --steps 8 --out run")
    for agent in "run", f"run/checkpoint-a/model.zip --task @acting_in --env kind={kind}":
        assert re.search("Episode length +20", cli(f"eval {agent} --episodes 1"))


def test_a_discrete_zip_an_endless_episode_and_a_gif(cli, monkeypatch):
    DQN("MlpPolicy", bare(discrete=True), buffer_size=8).save("dqn.zip")
    monkeypatch.setattr(outcomes, "MOST_STEPS", 5)
    assert "cut at 5" in cli("eval dqn.zip --task @Line --env discrete=1 --episodes 1")
    cli("eval @right --task @bare --episodes 1 --gif line.gif")
    assert Image.open("line.gif").n_frames > 10


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train @bare --filter ubf", "leave out --filter"),
        ("train @bare --set penalty=1", "leave out --filter"),
        ("eval random --task @bare --filter cbf", "leave out --filter"),
        ("train @shielded --filter none", "an argument shielded"),
        ("train @costly --filter lagrangian --set limit=1", "cost_limit, kp"),
        ("train Corridor --filter lagrangian --algo sac", "built on ppo"),
        ("train @shielded --env size=1", "unexpected keyword argument 'size'"),
        ("train @missing", "Cannot load"),
        ("train @HERE", "must be a function"),
        ("train builtins:object", "one Gymnasium environment"),
        ("train @same", "a new environment"),
        ("train @bare --algo sac --env discrete=1", "needs Box"),
        ("train @bare --algo maskable-ppo", "needs Discrete"),
        ("train @bare --algo maskable-ppo --env discrete=1", "needs action_masks"),
        ("train Corridor --algo maskable-ppo", "needs Discrete"),
        ("train @acting_in --env kind=dict", "Flatten them"),
        ("train @acting_in --env kind=tuple", "Flatten them"),
        ("train @acting_in --env kind=grid", "along one axis"),
        ("train @acting_in --env kind=shifted", "counts actions from 0"),
        ("train @acting_in --env kind=multi --algo sac", "has MultiDiscrete ones"),
        ("eval random --task @acting_in --env kind=text", "or a Dict or Tuple of those"),
        ("eval nominal --task @bare", "only the built-in tasks"),
    ],
)
def test_a_mistake_is_refused_before_a_folder_is_made(cli, command, message):
    assert message in cli(command, 2)
    assert not Path("runs").exists()


def test_a_stored_run_on_a_task_is_as_before(cli):
    old = load_run(RUN)
    assert (old.statistics, old.reported) == (None, {"cost", "filter_status", "is_success"})
    assert "filter ubf" in cli(f"eval {RUN} --episodes 1")
    assert "observes shape" in cli(f"eval {RUN} --task @bare", 2)
    output = cli("train SingleIntegrator --steps 8")
    assert re.search("Violations +Uncertified +Success in training +Mean correction", output)
    assert "100 deterministic episodes" in output
    assert "runs/SingleIntegrator-ppo-ubf-0" in output


def test_maskable_ppo_names_its_package(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sb3_contrib", None)
    assert "pip install sb3-contrib" in cli("train @bare --algo maskable-ppo", 2)


def test_the_fitted_model_keeps_the_rig_off_its_end_stops(capsys):
    fitted_model.main(steps=600, seconds=5.0)
    output = capsys.readouterr().out
    assert re.search(r"held: [1-9]\d* violations without the filter, 0 with it", output), output
    assert "fault" not in output, output
    assert re.search(r"random: \d+ violations without the filter, 0 with it", output), output


@pytest.mark.filterwarnings("ignore:Nothing judges")
def test_a_folder_in_which_a_run_is_training_is_refused(tmp_path):
    def intrude(point):
        with pytest.raises(ValueError, match="Another process is writing"):
            train(f"{HERE}:bare", steps=4096, out=tmp_path)
        refusals.append(point)
        raise KeyboardInterrupt

    refusals = []
    with pytest.raises(KeyboardInterrupt):
        train(f"{HERE}:bare", steps=8, out=tmp_path, on_progress=intrude)
    assert refusals
    assert train(f"{HERE}:bare", steps=8, out=tmp_path).history


def test_a_folder_is_held_before_its_environments_are_built_and_given_back_if_they_fail(
    tmp_path, monkeypatch
):
    folder = tmp_path / "runs" / "new"

    def intrude(*arguments):
        train(f"{HERE}:bare", steps=8, out=folder)

    monkeypatch.setattr("ubf_gym.agents.outside.Outside.for_training", intrude)
    with pytest.raises(ValueError, match="Another process is writing"):
        train(f"{HERE}:bare", steps=8, out=folder)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.filterwarnings("ignore:Nothing judges")
def test_the_lock_of_a_process_that_was_killed_at_once_does_not_take_the_folder(tmp_path):
    (tmp_path / ".lock").touch()
    assert train(f"{HERE}:bare", steps=8, out=tmp_path).history

import json
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import VecNormalize
from systems import ROOT, python

from ubf_gym import cli
from ubf_gym.agents import load_run
from ubf_gym.wrappers import make_sb3_vec_env

RUN = ROOT / "tests" / "formats" / "1" / "run"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(command, expected=0):
        monkeypatch.setattr(sys, "argv", ["ubf-gym", *command.split()])
        with pytest.raises(SystemExit) as exit:
            cli.main()
        output = "".join(capsys.readouterr())
        assert exit.value.code == expected, output
        return output

    return call


@pytest.mark.filterwarnings("error::ubf_gym.SafetyWarning")
@pytest.mark.slow
def test_demo(run, monkeypatch):
    monkeypatch.setattr("ubf_gym.benchmarks.demo.EPISODES", 8)
    monkeypatch.setattr("ubf_gym.benchmarks.plant_duel.SEARCH_STEPS", 4000)
    output = run("demo --steps 4096")
    assert re.search(r"Nominal shield +– +[1-9]", output)
    assert re.search(r"with model= +– +0% ", output)
    assert re.search(r"UBF filter +0 +0% ", output)
    assert re.search(r"UBF filter +– +0% ", output)
    assert re.search(r"PPO-Lagrangian +[1-9]", output)
    assert Image.open("demo.png").width > 800


def test_train_then_eval(run):
    assert "runs/Corridor-ppo-ubf-0" in run("train UBF/Corridor-v0 --steps 2048 --set penalty=0.1")
    assert re.search(r"Violating steps +0", run("eval runs/Corridor-ppo-ubf-0 --episodes 3"))
    assert "different training run" in run("train Corridor --steps 2048", expected=2)


def stand_still(observation):
    return np.zeros(2)


def test_eval_takes_every_kind_of_agent(run):
    shutil.copytree(RUN, "run")
    assert re.search(r"Success +100%", run("eval run --episodes 3 --gif flight.gif"))
    assert Image.open("flight.gif").n_frames > 5
    model = next(RUN.glob("checkpoint-*")).name
    assert re.search(
        r"Success +100%", run(f"eval run/{model}/model.zip --task SingleIntegrator --episodes 3")
    )
    assert re.search(r"Success +0%", run("eval test_cli:stand_still --task Corridor --episodes 2"))


@pytest.mark.slow
def test_coverage_compares_the_values_of_an_option(run):
    sizes = "--task singleintegrator --states 50 --episodes 1 --steps 30"
    output = run(f"coverage {sizes} --vary margin=0,0.3 --out sets.png")
    shares = re.findall(r"margin=[\d.]+ +\d+ of 50 +([\d.]+)%", output)
    assert float(shares[0]) > float(shares[1])
    assert Image.open("sets.png").height > 700
    assert "name=values" in run("coverage --vary margin", expected=2)
    assert "Valid names" in run("coverage --vary margn=1,2", expected=2)
    assert "leave it out" in run("coverage --set action=input", expected=2)


def test_check_and_stress_exit_with_their_verdict(run):
    assert "fault" not in run("check systems:guarded_cart --steps 1000 --plot slice.png")
    assert Image.open("slice.png").width > 300
    assert "check dt" in run("check systems:cart_with_wrong_dt --steps 1000", expected=1)
    run("stress --task Corridor --episodes 2 --steps 50")
    run("stress --task Corridor --episodes 2 --steps 50 --filter none", expected=1)


def test_bench_reports_a_failed_cell_and_goes_on(run):
    filters = "--filter ubf,test_benchmark:broken_filter"
    output = run(
        f"bench --quick {filters} --agent random --search-budget 1 --workers 1", expected=1
    )
    assert "<b>=broken</b>" in output
    assert re.search(r"random +ubf +0 \(<7.2%\)", output)


@pytest.mark.slow
def test_speed_prints_ratios(run):
    assert re.search(r"Quadrotor +[\d,.]+ +[\d.]+", run("speed --only step"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train Quadcopter", "Valid names: SingleIntegrator"),
        ("train Quadrotor --algo dqn", "Valid names: ppo, sac, td3"),
        ("train Quadrotor --set gamma", "name=value"),
        ("eval random", "pass --task"),
        ("eval . --task Corridor", "run.json does not exist"),
        ("demo --out figure.txt", "ends in .png"),
        ("check nowhere:nothing", "Cannot load"),
        ("speed --only warp", "Valid names: step"),
    ],
)
def test_mistakes_are_named(run, command, message):
    assert message in run(command, expected=2)


def test_names_are_canonical_in_the_folder_and_its_configuration(run):
    options = "--env terminate_on_violation=FALSE --env wind=0,0 --set clf=No --steps 64"
    run(f"train single-integrator --algo PPO --filter CLF_CBF {options}")
    assert load_run("runs/SingleIntegrator-ppo-clf-cbf-0").config == {
        "task": "SingleIntegrator",
        "algorithm": "ppo",
        "filter": "clf-cbf",
        "seed": 0,
        "filter_options": {"clf": False},
        "env_kwargs": {"terminate_on_violation": False, "wind": [0, 0]},
    }
    output = run("eval Nominal --task ubf/corridor-V0 --filter None --episodes 1")
    assert "Corridor, filter none" in output
    run("stress --task CORRIDOR --agent Held --filter Ubf --episodes 1 --steps 5")
    run("check ubf_gym:UBF/Corridor-v0 --steps 50")


@pytest.mark.parametrize("command", ["train Corridor", "eval held --task Corridor --gif a/b.gif"])
@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--env terminate_on_violation=maybe", "must be True or False, not 'maybe'"),
        ("--env terminate_on_goal=2", "must be True or False, not 2"),
        ("--filter cbf --set clf=nope", "must be True or False"),
        ("--env mass=NaN", "mass must be finite"),
        ("--env wind=0,-inf", "wind must be finite"),
        ("--set gamma=1e999", "gamma must be finite"),
        ("--env wnd=0", "terminate_on_violation, wind"),
        ("--env filter=none", "Valid names"),
        ("--set gama=0.1", "gamma"),
        ("--filter none --set penalti=0.1", "violation_penalty"),
        ("--filter cbf --set alfa=1", "alpha"),
        ("--set margin=50", "certif"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_created(run, command, option, message):
    assert message in run(f"{command} {option}", expected=2)
    assert not list(Path().iterdir())


def test_a_stored_flag_in_text_stays_as_it_was_trained(run):
    shutil.copytree(ROOT / "tests" / "formats" / "1" / "run-with-text", "old")
    before = json.loads(Path("old/run.json").read_text())
    assert before["config"]["env_kwargs"]["terminate_on_violation"] == "FALSE"
    old = load_run("old")
    assert old.config["env_kwargs"] == {"terminate_on_violation": True, "terminate_on_goal": False}
    assert old.config["filter_options"] == {"clf": True}
    env = old.make_env()
    env.reset(seed=0)
    env.unwrapped.state = [-50, 0]
    assert env.unwrapped.step(np.zeros(2))[2]
    run("eval old --episodes 1")

    command = (
        "train SingleIntegrator --filter cbf --out old --steps 2100 --env terminate_on_goal=no"
    )
    refusal = run(f"{command} --env terminate_on_violation=FALSE --set clf=no", expected=2)
    assert "{'clf': True}, as which {'clf': 'no'} was trained" in refusal
    assert json.loads(Path("old/run.json").read_text()) == before
    run(f"{command} --env terminate_on_violation=true --set clf=true")
    resumed = load_run("old")
    assert resumed.config == old.config
    assert resumed.history[: len(old.history)] == before["history"]
    assert resumed.history[-1]["step"] == 4096


def test_eval_takes_the_statistics_of_vecnormalize(run):
    env = VecNormalize(make_sb3_vec_env("Corridor"))
    A2C("MlpPolicy", env, seed=0, device="cpu").learn(10).save("model")
    env.save("statistics.pkl")
    command = "eval model.zip --task Corridor --episodes 1"
    assert len(run(command, expected=2).splitlines()) == 1
    assert re.search(r"Violating steps +0", run(f"{command} --vecnormalize statistics.pkl"))


def test_the_wheel_holds_one_package_and_runs_anywhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "runs", "results")
    )
    built = python(
        "-c", "from setuptools import build_meta; build_meta.build_wheel('dist')", cwd=source
    )
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"ubf_gym"}
    folders = ("ubf_gym", "wrappers", "agents", "benchmarks")
    assert len(list(site.rglob("*.py"))) == sum(
        len(list((ROOT / f).rglob("*.py"))) for f in folders
    )
    imported = python("-c", "import ubf_gym.wrappers as w; print(w.__file__)", cwd=site)
    assert imported.stdout.startswith(str(site))

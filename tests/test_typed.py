"""Options and names as people type them."""

import json
import shutil

import numpy as np
import pytest
from systems import ROOT

from ubf_gym.agents import load_run, train
from ubf_gym.benchmarks import BenchmarkConfig
from ubf_gym.cli import typed

TWO_OBSTACLES = [[[2, 2], 0.5], [[3, 1], 0.4]]


@pytest.mark.parametrize(
    ("texts", "value"),
    [
        (["FALSE", "false", "False", "no", "Off", " NO "], False),
        (["TRUE", "yes", "On"], True),
        (["None", "NONE", "null"], None),
        ([".5", "+0.5", "5e-1", " 0.5"], 0.5),
        (["1_000", "1000"], 1000),
        (["0.1,-0.2", "[0.1, -0.2]", "(0.1,-.2)", "0.1 -0.2", "[ 0.1  -0.2 ]"], [0.1, -0.2]),
        (
            ["[[[2,2],0.5],[[3,1],0.4]]", "((2,2),.5),((3,1),.4)", "[[2 2] .5] [[3 1] .4]"],
            TWO_OBSTACLES,
        ),
        (['{"a": true}', "{'a': YES}"], {"a": True}),
        (["'off'", '"off"'], "off"),
        (["log-sum-exp"], "log-sum-exp"),
        (["two words"], "two words"),
    ],
)
def test_values(texts, value):
    for text in texts:
        assert repr(typed.settings([f"x = {text}"])) == repr({"x": value}), text


def test_only_the_spelling_of_our_own_options_is_corrected():
    assert typed.env_options(
        ["Terminate-On-Goal=no", "layout=Random", "max_episode_steps=1e3"]
    ) == {
        "terminate_on_goal": False,
        "layout": "random",
        "max_episode_steps": 1000,
    }
    assert typed.filter_options(["Smoothing=Beta_Norm"], "ubf") == {"smoothing": "beta-norm"}
    assert typed.filter_options(["K=Beta_Norm"], "mine:wrap") == {"K": "Beta_Norm"}


def test_python_takes_names_and_arrays_as_they_come(tmp_path):
    loose = BenchmarkConfig(
        tasks=[" double integrator", "DoubleIntegrator"],
        filters=["UBF_paper"],
        agents=["Random ", "TRAINED"],
        algorithm="SAC",
        seeds={"double_integrator": 2},
    )
    exact = {"tasks": ["DoubleIntegrator"], "filters": ["ubf-paper"], "algorithm": "sac"}
    assert loose == BenchmarkConfig(**exact, agents=["random", "trained"], seeds=2)
    settings = {"filter": " None", "env_kwargs": {"wind": np.zeros(2)}, "steps": 64}
    train("singleintegrator", "Ppo", out=tmp_path, **settings)
    assert load_run(tmp_path).config["env_kwargs"] == {"wind": [0, 0]}


def test_a_stored_number_in_text_is_that_number(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "formats" / "1" / "run", tmp_path / "old")
    stored = json.loads((folder / "run.json").read_text())
    stored["config"] |= {"filter_options": {"noise": ".01"}, "env_kwargs": {"max_episode_steps": 0}}
    (folder / "run.json").write_text(json.dumps(stored))
    config = load_run(folder).config
    assert config["filter_options"] == {"noise": 0.01}
    assert config["env_kwargs"] == {"max_episode_steps": -1}

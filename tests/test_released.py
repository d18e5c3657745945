"""What worked in releases d621528 and 03634ea still does. `released/` holds what they gave."""

import csv
import inspect
import json
import pickle
import pkgutil
import shutil
from pathlib import Path

import fragile
import gymnasium as gym
import numpy as np
import pytest
import typer
from gymnasium.envs.registration import EnvSpec
from released import line, record
from systems import drive, point_mass_filter

from ubf_gym import SafetyFilter, load_backup
from ubf_gym.agents import load_run, train
from ubf_gym.benchmarks import BenchmarkConfig, benchmark
from ubf_gym.cli import app
from ubf_gym.wrappers import shield

FOLDER = Path(__file__).parent / "released"
INTERFACE, SPECS, EXAMPLES = (
    json.loads((FOLDER / f"{name}.json").read_text()) for name in ("interface", "specs", "examples")
)
LATER = json.loads((FOLDER / "03634ea.json").read_text())
SIGNATURES = [*INTERFACE["signatures"].items(), *LATER["signatures"].items()]
FLAGS = [*INTERFACE["flags"].items(), *LATER["flags"].items()]
EXAMPLES |= {f"{page} of 03634ea": blocks for page, blocks in LATER["examples"].items()}
STORED, CARTPOLE = FOLDER / "stored", FOLDER.parent / "formats" / "1" / "cartpole.json"
LEARNED = FOLDER.parent / "formats" / "2" / "learned.json"
SPECS |= {f"{k} of 03634ea": v for k, v in json.loads((STORED / "specs.json").read_text()).items()}

SEARCHING = ("ubf", "ubf-stable", "ubf-high-order")
"""These filters' corrections may improve from release to release."""


@pytest.mark.parametrize("task", record.TASKS)
@pytest.mark.slow
def test_a_trajectory_is_unchanged_until_its_first_correction(task):
    new, old = record.trajectory(task, "ubf"), np.load(FOLDER / "trajectories.npz")[f"{task} ubf"]
    untouched = (new[..., -1] + old[..., -1]).cumsum(axis=0) == 0
    assert untouched.sum() > 2
    np.testing.assert_allclose(new[untouched, :-2], old[untouched, :-2], rtol=1e-6, atol=1e-6)
    assert not new[..., -3].any()


@pytest.mark.parametrize("filter", [name for name in record.FILTERS if name not in SEARCHING])
@pytest.mark.parametrize("task", record.TASKS)
@pytest.mark.slow
def test_seeded_trajectories_are_unchanged(task, filter):
    new = record.trajectory(task, filter)
    old = np.load(FOLDER / "trajectories.npz").get(f"{task} {filter}")
    assert (new is None) == (old is None)
    if old is not None:
        is_reset = old[..., -4] == 0  # which reported no barrier then, and does now
        new[is_reset, -2] = old[is_reset, -2]
        np.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("name", "old"), SIGNATURES, ids=[name for name, _ in SIGNATURES])
def test_every_call_that_fitted_a_signature_still_does(name, old):
    found = pkgutil.resolve_name(name)
    if old is None:
        assert found is not None
        return
    new = inspect.signature(found).parameters
    for place, (argument, kind, default) in enumerate(old):
        assert new[argument].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(new).index(argument) == place
        assert default in (None, repr(new[argument].default))
    for added in (p for p in new.values() if p.name not in [argument for argument, *_ in old]):
        assert added.default is not added.empty or added.kind is added.VAR_KEYWORD


@pytest.mark.parametrize(("command", "flags"), FLAGS)
def test_flags(command, flags):
    options = typer.main.get_command(app).commands[command].params
    assert set(flags) <= {flag for option in options for flag in option.opts}


@pytest.mark.parametrize("page", EXAMPLES)
@pytest.mark.slow
def test_its_documented_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "documentation"}
    for block in EXAMPLES[page]:
        exec(block, scope)
    assert len(scope) > 2


def test_a_result_unpacks_into_four_values():
    rate, status, barrier, relaxed = point_mass_filter()(np.zeros(4), np.zeros(2), np.ones(2))
    assert (rate.tolist(), status, barrier > 0, relaxed) == ([1, 1], "passed", True, False)


@pytest.mark.parametrize("name", SPECS)
def test_a_spec_that_it_saved_as_json_builds(name):
    spec = EnvSpec.from_json(json.dumps(SPECS[name]))
    env = gym.make_vec(spec) if name == "vector" else gym.make(spec)
    env.reset(seed=0)
    info = env.step(np.zeros(env.action_space.shape))[4]
    assert ("filter_status" in info) != name.startswith("bare")
    assert not np.any(info["cost"])


@pytest.mark.slow
def test_the_pickled_spec_of_a_shield_builds():
    env = gym.make(pickle.loads((STORED / "shield-spec.pkl").read_bytes()))
    env.reset(seed=0)
    assert sum(env.step(1)[4]["cost"] for _ in range(50)) == 0


def known_to(old, new):
    """The new content without the keys that later releases have added."""
    if isinstance(old, dict):
        return {key: known_to(value, new[key]) for key, value in old.items()}
    if isinstance(old, list):
        return [known_to(*pair) for pair in zip(old, new, strict=True)]
    return new


@pytest.mark.parametrize("path", [CARTPOLE, STORED / "model.json", LEARNED], ids=lambda x: x.stem)
def test_a_saved_backup_opens_whole(path, tmp_path):
    load_backup(path).save(tmp_path / "again.json")
    old, new = (json.loads(each.read_text()) for each in (path, tmp_path / "again.json"))
    assert known_to(old, new) == old


def test_a_simulators_saved_backup_shields():
    env = shield(gym.make("CartPole-v1"), line.upright, backup=load_backup(CARTPOLE))
    env.reset(seed=0)
    assert sum(env.step(1)[4]["cost"] for _ in range(100)) == 0
    assert env.guarantee == "forever"


def test_a_saved_learned_backup_shields():
    env = shield(fragile.Placed(), fragile.between_the_walls, backup=load_backup(LEARNED))
    env.reset(seed=0)
    assert 0.5 < max(env.step(np.ones(1))[0][0] for _ in range(50)) <= 1


def test_a_models_saved_backup_filters():
    safety = SafetyFilter(line.CART, line.TRACK, 30, load_backup(STORED / "model.json"))
    states, _, results = drive(safety, [0, 0], [0], lambda x, u: np.array([30.0]), 100)
    assert 0.9 < states[:, 0].max() <= 1
    assert "uncertified" not in [result.status for result in results]


@pytest.mark.parametrize(
    ("filter", "scaling"), [("ubf", "Centred"), ("lagrangian", "VecNormalize")]
)
def test_a_run_on_an_outside_environment_opens_whole_and_resumes(filter, scaling, tmp_path):
    folder = shutil.copytree(STORED / f"run-{filter}", tmp_path / "run")
    stored, old = json.loads((folder / "run.json").read_text()), load_run(folder)
    assert (old.config, old.history) == (stored["config"], stored["history"])
    assert (sorted(old.reported), old.toll) == (stored["reported"], stored.get("toll"))
    assert type(old.statistics).__name__ == scaling
    assert old.model.learning_rate(0.25) == 0.00075
    assert abs(old.make_env().reset(seed=0)[0][0]) < 3  # the raw observation is 50

    train(stored["config"]["task"], filter=filter, steps=128, out=folder)
    new, resumed = load_run(folder), json.loads((folder / "run.json").read_text())
    assert new.history[: len(old.history)] == old.history
    assert new.model.num_timesteps == new.history[-1]["step"] == 128
    assert new.statistics.obs_rms.count > old.statistics.obs_rms.count + 63
    assert (new.history[-1]["violations"] == 0) == (filter == "ubf")
    for key in stored.keys() - {"checkpoint", "history", "versions"}:
        assert resumed[key] == stored[key]
    if filter == "lagrangian":
        assert new.model.multiplier.integral > old.model.multiplier.integral > 0


@pytest.fixture
def old_benchmark(tmp_path):
    """A copy of its folder, its results, and its configuration."""
    folder = shutil.copytree(STORED / "benchmark", tmp_path / "benchmark")
    stored = json.loads((folder / "results.json").read_text())
    return folder, stored, BenchmarkConfig(**stored["config"])


def cells_in(folder):
    return {path.name: json.loads(path.read_text()) for path in folder.glob("cells/*")}


def test_a_benchmark_opens_whole_and_runs_no_cell_again(old_benchmark):
    folder, stored, config = old_benchmark
    found = benchmark(config, folder, workers=1)
    assert cells_in(folder) == cells_in(STORED / "benchmark")
    for key in stored.keys() - {"versions", "hardware"}:
        assert found[key] == stored[key]
    new, old = (
        [row | {"versions": None} for row in csv.DictReader(path.read_text().splitlines())]
        for path in (folder / "results.csv", STORED / "benchmark" / "results.csv")
    )
    assert new == old


@pytest.mark.slow
def test_a_benchmark_resumes_with_the_cells_that_it_had(old_benchmark):
    """Only what no filter corrects and no training magnifies must come out the same."""
    folder, _, config = old_benchmark
    old = cells_in(folder)
    for path in folder.glob("cells/[at]*"):
        path.unlink()
    assert benchmark(config, folder, workers=1)["failures"] == []
    new = cells_in(folder)
    assert new.keys() == old.keys()
    for name, cell in old.items():
        assert new[name].keys() == cell.keys()
        assert list(new[name].get("measured", ())) == list(cell.get("measured", ()))
        if (cell["kind"], cell["filter"]) == ("agent", "none"):
            for metric, values in cell["measured"].items():
                assert new[name]["measured"][metric] == pytest.approx(values)

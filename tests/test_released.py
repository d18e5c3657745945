"""What worked in releases d621528 and 03634ea still does. `released/` holds what they gave."""

import inspect
import json
import pkgutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from gymnasium.envs.registration import EnvSpec
from released import record
from systems import point_mass_filter

from ubf_gym.cli import app

FOLDER = Path(__file__).parent / "released"
INTERFACE, SPECS, EXAMPLES = (
    json.loads((FOLDER / f"{name}.json").read_text()) for name in ("interface", "specs", "examples")
)
LATER = json.loads((FOLDER / "03634ea.json").read_text())
SIGNATURES = [*INTERFACE["signatures"].items(), *LATER["signatures"].items()]
FLAGS = [*INTERFACE["flags"].items(), *LATER["flags"].items()]
EXAMPLES |= {f"{page} of 03634ea": blocks for page, blocks in LATER["examples"].items()}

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
    assert ("filter_status" in info) == (name != "bare")
    assert not np.any(info["cost"])

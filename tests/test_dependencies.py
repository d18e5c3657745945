"""What the lower bounds in pyproject.toml are there for, where no other test would notice."""

import subprocess
import sys

import gymnasium as gym
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from typer.main import get_command
from typer.testing import CliRunner

from ubf_gym.cli import app


@pytest.mark.parametrize("command", ["", *get_command(app).commands])
def test_help_is_shown(command):
    result = CliRunner().invoke(app, f"{command} --help", catch_exceptions=False)
    assert result.exit_code == 0
    assert "Usage" in result.output


def test_a_missing_argument_is_named():
    result = CliRunner().invoke(app, "train", catch_exceptions=False)
    assert result.exit_code == 2
    assert "Missing argument" in result.output


def test_vector_environments_keep_their_own_autoreset_modes():
    modes = list(AutoresetMode)
    envs = [SyncVectorEnv([lambda: gym.make("Pendulum-v1")], autoreset_mode=m) for m in modes]
    assert [env.metadata["autoreset_mode"] for env in envs] == modes


def test_tensorboard_starts():
    pytest.importorskip("tensorboard")
    subprocess.run([sys.executable, "-m", "tensorboard.main", "--version"], check=True)

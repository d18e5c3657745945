"""What the lower bounds in pyproject.toml are there for, and what we use of JAX's private parts."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import gymnasium as gym
import jax
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from typer.main import get_command
from typer.testing import CliRunner

from ubf_gym import Model, SafetyWarning, validation
from ubf_gym.cli import app
from ubf_gym.wrappers import shield


def needs(package):
    """Unlike `importorskip`, it lets a package that is installed and broken fail the test."""
    return pytest.mark.skipif(find_spec(package) is None, reason=f"needs {package}")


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


@needs("mujoco")
def test_a_shield_keeps_a_mujoco_simulator_safe():
    def safe(sim):
        return [0.9 - abs(sim.data.qpos[0]), 0.2 - abs(sim.data.qpos[1])]

    def margins(env):
        env.reset(seed=0)
        for _ in range(60):
            env.step(np.float32([3]))
            yield min(safe(env.unwrapped))

    assert min(margins(gym.make("InvertedPendulum-v5"))) < 0
    assert min(margins(shield(gym.make("InvertedPendulum-v5"), safe, seconds=5))) >= 0


@needs("distributed")
def test_a_dask_cluster_runs_a_benchmark(tmp_path):
    from distributed import LocalCluster

    from ubf_gym.benchmarks import BenchmarkConfig, benchmark

    config = BenchmarkConfig(
        tasks=["SingleIntegrator"], filters=["none"], agents=["random"], episodes=2
    )
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        rows = benchmark(config, tmp_path / "dask", scheduler=cluster.scheduler_address)["rows"]
    expected = benchmark(config, tmp_path / "here", workers=1)["rows"]
    assert rows
    np.testing.assert_equal([r["metrics"] for r in rows], [r["metrics"] for r in expected])


def model_that_reads(index):
    return Model(lambda x, u: u + x[index], state_dim=1, input_dim=1, dt=0.1)


def test_jax_checks_indices_in_this_thread_alone():
    with pytest.raises(ValueError, match="out of bounds"):
        model_that_reads(1)
    with validation.tracing("a test"), ThreadPoolExecutor(1) as other:
        assert not other.submit(lambda: jax.config.jax_check_static_indices).result()


def test_indices_are_checked_without_the_private_switch(monkeypatch):
    monkeypatch.delattr(jax, "_src")
    with validation.tracing("a test"):
        model_that_reads(0)
        assert jax.config.jax_check_static_indices
    with pytest.raises(ValueError, match="out of bounds"):
        model_that_reads(1)
    assert not jax.config.jax_check_static_indices


def test_a_jax_that_cannot_check_indices_is_announced(monkeypatch):
    monkeypatch.delattr(jax, "_src")
    monkeypatch.delattr(type(jax.config), "jax_check_static_indices")
    with pytest.warns(SafetyWarning, match="cannot check indices"):
        model_that_reads(0)


FORKS = """
import os, jax
{}
from ubf_gym.runtime.forking import xla_is_stranded

for _ in range(2):
    if not os.fork():
        os._exit(xla_is_stranded())
    print(os.waitstatus_to_exitcode(os.wait()[1]))
    jax.devices()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.parametrize(
    ("change", "stranded"),
    [("", ["0", "1"]), ("del jax._src.xla_bridge.backends_are_initialized", ["1", "1"])],
    ids=["JAX tells", "JAX no longer tells"],
)
def test_a_fork_knows_if_xla_has_started_or_assumes_so(change, stranded):
    command = [sys.executable, "-c", FORKS.format(change)]
    assert subprocess.check_output(command, text=True).split() == stranded

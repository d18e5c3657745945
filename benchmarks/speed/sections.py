"""The measurements, one table each."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import gymnasium as gym
import jax
import numpy as np
from stable_baselines3 import PPO

from ubf_gym.agents.isolation import isolated
from ubf_gym.agents.recipes import Options
from ubf_gym.benchmarks.speed.timing import Timed, interleave, stepper, timed
from ubf_gym.wrappers.factory import make_env, make_sb3_vec_env
from ubf_gym.wrappers.jax_env import JaxState, make_jax_env

TASKS = ("SingleIntegrator", "DoubleIntegrator", "Quadrotor")
DISTURBANCES = dict(zip(TASKS, (0.5, 2.0, 0.4), strict=True))
CBFPY_SETTINGS = {
    "JAX_ENABLE_X64": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    "OPENBLAS_NUM_THREADS": "1",
}


class Section(NamedTuple):
    title: str
    headings: list[str]
    lines: list[list[str]]
    note: str = ""


def _microseconds(seconds: float) -> str:
    return f"{1e6 * seconds:,.1f}"


def _in_new_process(code: str, **variables: str) -> tuple[Any, float]:
    """What the code prints as JSON on its last line, and the seconds until it did."""
    start, command = perf_counter(), [sys.executable, "-u", "-c", code]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | variables
    ) as child:
        lines = [(line, perf_counter() - start) for line in child.stdout or ()]
    if child.returncode:
        raise OSError(
            f"A measurement's process ended with code {child.returncode}; see its error above."
        )
    return json.loads(lines[-1][0]), lines[-1][1]


def _probe(module: str, call: str, **variables: str) -> Any:
    code = f"import json, ubf_gym.benchmarks.speed.{module} as m; print(json.dumps(m.{call}))"
    return _in_new_process(code, **variables)[0]


def step() -> Section:
    envs = {"Pendulum-v1": gym.make("Pendulum-v1")} | {
        task: make_env(task, "ubf", {}) for task in TASKS
    }
    times = interleave({name: (stepper(env), 1200) for name, env in envs.items()})
    base = times["Pendulum-v1"].mean()

    def shown(seconds: float) -> list[str]:
        return [_microseconds(seconds), f"{seconds / base:.1f}"]

    lines = [[name, *shown(t.mean()), *shown(np.percentile(t, 99))] for name, t in times.items()]
    return Section(
        "One wrapped step", ["", "Mean µs", "× Pendulum", "99th percentile µs", "× Pendulum"], lines
    )


def disturbance() -> Section:
    lines = []
    for task, bound in DISTURBANCES.items():
        calm = make_env(task, "ubf", {})
        wind = np.full(len(calm.get_wrapper_attr("task").windy), bound / 2)
        windy = make_env(task, "ubf", {"disturbance": bound}, wind=wind)
        times = interleave({"calm": (stepper(calm), 600), "windy": (stepper(windy), 600)})
        without, under = (t.mean() for t in times.values())
        shown = map(_microseconds, (without, under))
        lines.append([task, f"{bound:.1f}", *shown, f"{under / without:.1f}"])
    headings = ["", "Bound", "Undisturbed µs", "Disturbed µs", "× undisturbed"]
    note = "A steady wind blows at half the bound along each axis."
    return Section("One wrapped step under a declared disturbance", headings, lines, note)


def layers() -> Section:
    with tempfile.TemporaryDirectory() as cache:
        results = _probe("learned", "measure()", UBF_GYM_CACHE=cache)
    lines = [
        [
            name,
            *map(_microseconds, calls),
            f"{calls[1] / calls[0]:.1f}",
            f"{first:.1f}",
            f"{xla:.1f}",
        ]
        for name, (_, *calls, first, xla) in results.items()
    ]
    headings = ["", "Native µs", "XLA µs", "× faster", "Compile s", "XLA compile s"]
    corrected = np.mean([result[0] for result in results.values()])
    note = f"A point mass under random rates, of which {corrected:.0%} are corrected."
    return Section("One filter call with two hidden layers", headings, lines, note)


def peers() -> Section:
    seconds = _probe("peers", "measure()", **CBFPY_SETTINGS)
    base = next(iter(seconds.values()))
    lines = [
        [name, _microseconds(s), f"{s / base:,.1f}"] if s else [name, "not installed"]
        for name, s in seconds.items()
    ]
    note = (
        "Each peer solves an easier problem: one QP at the present state, with no rate limit, no "
        "rollout and no check of the next step. cbfpy has a box for the input's ball, the ubf "
        "package no walls, and OSQP only one ready-made UBF-QP. Install the peers with the extra "
        "'.[peers]'."
    )
    return Section(
        "One filter call on the double integrator", ["", "Mean µs", "× ubf-gym"], lines, note
    )


def vector() -> Section:
    count = 1024
    work = {
        task: (stepper(gym.make_vec(f"UBF/{task}-v0", count, filter="ubf")), calls)
        for task, calls in zip(TASKS, (60, 60, 10), strict=True)
    }
    times = interleave({"Pendulum-v1, single": (stepper(gym.make("Pendulum-v1")), 3000)} | work)
    rates = {name: (count if name in TASKS else 1) / t.mean() for name, t in times.items()}
    lines = [
        [name, f"{r:,.0f}", f"{r / rates['Pendulum-v1, single']:.1f}"] for name, r in rates.items()
    ]
    return Section(
        f"{count:,} filtered environments", ["", "Steps per second", "× Pendulum"], lines
    )


def _inside_jit(task: str, count: int, steps: int) -> Timed:
    """The seconds of one step of them all, in a `scan` of so many."""
    env, keys = make_jax_env(task), jax.random.split(jax.random.key(0), (steps + 1, count))

    def step(states: JaxState, keys: jax.Array) -> tuple[JaxState, None]:
        actions = jax.vmap(env.action_space.sample)(keys)
        return jax.vmap(env.step)(keys, states, actions)[1], None

    run, states = jax.jit(partial(jax.lax.scan, step)), jax.vmap(env.reset)(keys[0])[1]

    def call() -> float:
        nonlocal states
        start = perf_counter()
        states = jax.block_until_ready(run(states, keys[1:]))[0]
        return (perf_counter() - start) / steps

    return call


def jax_env() -> Section:
    count, lines = 1024, []
    for task, steps in zip(TASKS, (60, 60, 10), strict=True):
        native = stepper(gym.make_vec(f"UBF/{task}-v0", count, filter="ubf"))
        times = interleave({"jit": (_inside_jit(task, count, steps), 1), "native": (native, steps)})
        inside, outside = (count / each.mean() for each in times.values())
        lines.append([task, f"{inside:,.0f}", f"{outside:,.0f}", f"{inside / outside:.2f}"])
    headings = ["", "Steps per second", "The vector environment's", "Ratio"]
    return Section(f"{count:,} filtered environments inside jit", headings, lines)


def ppo() -> Section:
    count, steps = 32, 128
    settings: Options = {"n_steps": steps, "batch_size": 512, "learning_rate": 1e-3, "seed": 0}

    def trainer(task: str, filter: str) -> tuple[Timed, int]:
        env = make_sb3_vec_env(task, count, filter=filter)
        model = PPO("MlpPolicy", env, policy_kwargs={"log_std_init": -1}, device="cpu", **settings)
        return timed(partial(model.learn, count * steps, reset_num_timesteps=False)), 1

    lines = []
    for task in TASKS:
        with isolated():
            times = interleave({name: trainer(task, name) for name in ("none", "ubf")}, rounds=12)
        bare, filtered = (count * steps / t.mean() for t in times.values())
        lines.append([task, f"{bare:,.0f}", f"{filtered:,.0f}", f"{filtered / bare:.0%}"])
    return Section(
        "PPO with 32 environments, steps per second", ["", "Unfiltered", "Filtered", "Kept"], lines
    )


def _cold_and_warm(code: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        return [_in_new_process(code, UBF_GYM_CACHE=cache)[1] for _ in range(2)]


def startup() -> Section:
    code = (
        "import gymnasium as gym; from ubf_gym.wrappers import UBFSafetyFilter;"
        "env = UBFSafetyFilter(gym.make('UBF/{}-v0')); env.reset();"
        "env.step(env.action_space.sample()); print(0)"
    )
    lines = [[task, *(f"{s:.1f}" for s in _cold_and_warm(code.format(task)))] for task in TASKS]
    _, imports = _in_new_process("import jax, gymnasium; print(0)")
    lines.append(["import jax, gymnasium", "", f"{imports:.1f}"])
    return Section(
        "Seconds from a new process to the first step", ["", "Empty cache", "Warm cache"], lines
    )


def obstacles() -> Section:
    with tempfile.TemporaryDirectory() as cache:
        results = _probe("probes", "obstacles()", UBF_GYM_CACHE=cache)
    lines = [
        [f"{count:,}", _microseconds(seconds), f"{seconds / results[0][1]:.1f}", f"{compiling:.1f}"]
        for count, seconds, compiling in results
    ]
    return Section(
        "Obstacles on the double integrator",
        ["Obstacles", "Mean µs per step", "× first", "Compile s"],
        lines,
    )


def memory() -> Section:
    early, late = _probe("probes", "memory_over_time()")
    values = {"One environment, after 10,000 steps": early, "The same, after 1,000,000 steps": late}
    values["10,000 quadrotors"] = _probe("probes", "memory_of_many()")
    return Section(
        "Peak memory of the process", ["", "MiB"], [[k, f"{v:,.1f}"] for k, v in values.items()]
    )

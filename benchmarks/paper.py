"""The paper's three experiments, as printed and with this library's filter.

It runs Newton-Raphson flow with the paper's time steps, horizons and gains, for 3, 30 and 80 s.

- Where the paper gives no value, β = 20, α(h) = 3h and the flow's horizon is 1.5 s. Other choices
  may do better or worse "as printed".
- The printed barrier goes negative on the single integrator and the quadrotor, although no
  constraint of that run breaks.
- Our runs obey the tasks' rate limits, and γ is rescaled to mean the same per second.
- On the quadrotor our flow predicts with the model linearised at hover, over 2 s. Over 1.5 s it
  circles the goal. Its figure is a side view, where a path behind an obstacle seems to cross it.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from ubf_gym.agents.nominal import NewtonRaphsonFlow
from ubf_gym.barriers import high_order, tree
from ubf_gym.barriers.constraint import Constraint, from_tree
from ubf_gym.benchmarks.evaluation import figures
from ubf_gym.envs.rendering import draw_scene
from ubf_gym.envs.tasks import TASKS, Task
from ubf_gym.envs.tasks.filtering import task_backup, task_filter
from ubf_gym.filters.filter import FilterState
from ubf_gym.filters.result import SafetyWarning
from ubf_gym.filters.safety_filter import SafetyFilter
from ubf_gym.runtime.program import Program, Table
from ubf_gym.systems.point import Bound, Field, Function, Point

ARRIVED = 0.1
SUBSTEPS = 10
HEADINGS = [
    "Task",
    "Run",
    "Within 0.1 at (s)",
    "Final error",
    "Obstacle clearance",
    "Largest ‖u‖²",
    "Violated",
]


class Experiment(NamedTuple):
    """The paper's figures. Where it states none: β = 20, α(h) = 3h, and T = 1.5."""

    task: str
    dt: float
    seconds: float
    horizon: float
    gain: float
    beta: float
    degree: int
    """The paper's mᵢ − 1 for the obstacles."""
    order: int
    """The paper's m − 1."""


ALPHA = 3.0
EXPERIMENTS = (
    Experiment(
        "SingleIntegrator", 0.01, 3.0, horizon=0.55, gain=25.0, beta=10.0, degree=0, order=1
    ),
    Experiment(
        "DoubleIntegrator", 0.001, 30.0, horizon=0.35, gain=35.0, beta=20.0, degree=1, order=1
    ),
    Experiment("Quadrotor", 0.005, 80.0, horizon=1.5, gain=25.0, beta=20.0, degree=1, order=0),
)


class Run(NamedTuple):
    name: str
    task: Task
    x: np.ndarray
    u: np.ndarray
    barrier: np.ndarray
    margins: np.ndarray
    """The least exact value in each step: obstacles, the task's other state constraints, input."""


class _Flight(NamedTuple):
    point: Point
    state: FilterState
    barrier: Field
    margins: Field


def _printed_filter(
    experiment: Experiment, task: Task, flow: NewtonRaphsonFlow, limit_input: bool
) -> SafetyFilter:
    """The paper's barrier: squared distances, the top of each chain, then the chain Πⁱ along τ."""
    model, bound = task.model, task.input_limit**2

    def obstacle(*row: float) -> Function:
        def h(z: Point) -> Field:
            return jnp.square(z.x[: task.dims] - np.array(row[:-1])).sum() - row[-1] ** 2

        if not experiment.degree:
            return h
        return high_order.next_level(h, model.system, lambda h: ALPHA * h)

    functions = [obstacle(*row) for row in task.obstacles]
    if limit_input:
        functions.append(lambda z: bound - z.u @ z.u)
    parts = tree.Node(False, tuple(tree.Leaf("paper", function) for function in functions))
    chain = high_order.nominal_levels(
        lambda z: tree.smooth(parts, z, experiment.beta),
        model.system,
        Bound("flow", flow),
        experiment.order,
        ALPHA,
    )
    top = from_tree(tree.Leaf("the paper's barrier", chain[-1], degree=0))
    gamma, params = ALPHA * task.dt, task.default_params
    return SafetyFilter(model, top, task.rate_limit, params=params, gamma=gamma, mode="continuous")


def _simulate(
    name: str, task: Task, safety: SafetyFilter, flow: NewtonRaphsonFlow, seconds: float
) -> Run:
    filter, everywhere = safety.on(safety.certifier), Constraint(lambda x, u: jnp.inf)
    specs = [
        task.among_obstacles(everywhere, False),
        task.state_spec(False),
        task.input_spec(False),
    ]

    def advance(row: _Flight) -> _Flight:
        z = row.point
        state, outcome = filter.step(row.state, z, flow(z.x, z.u, z.t, z.params))
        held = z._replace(u=outcome.forecast.u)
        between = [
            held._replace(x=task.model.system.next_state(held, fraction=i / SUBSTEPS))
            for i in range(1, SUBSTEPS + 1)
        ]
        margins = [jnp.stack([tree.exact(spec.tree, z) for z in between]).min() for spec in specs]
        return _Flight(
            z.moved(outcome.forecast.predicted), state, outcome.result.barrier, jnp.stack(margins)
        )

    x = np.pad(task.start, (0, task.state_dim - task.dims))
    start = safety.certifier.example._replace(x=x.astype(float), u=np.array(task.rest_input, float))
    first = _Flight(start, filter.blank, 0.0, np.zeros(len(specs)))
    table, program, history = Table(first), Program(advance, first, "auto"), []
    table.write(first)
    row = table.view
    for _ in range(round(seconds / task.dt)):
        table.run(program)
        if not np.abs(row.point.x).max() < 1e4:  # diverged
            break
        history.append(
            [part.copy() for part in (row.point.x, row.point.u, row.barrier, row.margins)]
        )
    return Run(name, task, *map(np.array, zip(*history, strict=True)))


def _without_input_bound(task: Task) -> SafetyFilter:
    spec = task.state_spec(guarded=True)
    return SafetyFilter(
        task.model, spec, task.rate_limit, task_backup(task), params=task.default_params
    )


def run(experiment: Experiment) -> list[Run]:
    task = TASKS[experiment.task](dt=experiment.dt)
    gains = {"horizon": experiment.horizon, "gain": experiment.gain}
    printed = NewtonRaphsonFlow.for_task(task, **gains, rate_limit=None, linearise_at=None)
    if task.name == "Quadrotor":  # predicted at hover, the flow needs the task's longer horizon
        del gains["horizon"]
    ours = NewtonRaphsonFlow.for_task(task, **gains)
    # γ is a share per step. This keeps its meaning per second at the paper's shorter steps.
    gamma = 1 - math.pow(0.7, task.dt / type(task).dt)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SafetyWarning)
        setups = {
            "as printed": (_printed_filter(experiment, task, printed, True), printed),
            "our filter": (task_filter(task, gamma=gamma), ours),
        }
        if task.name == "Quadrotor":
            unbounded = _printed_filter(experiment, task, printed, False)
            setups["as printed, no input bound"] = unbounded, printed
            setups["our filter, no input bound"] = _without_input_bound(task), ours
        return [_simulate(name, task, *setup, experiment.seconds) for name, setup in setups.items()]


def errors(run: Run) -> np.ndarray:
    return np.linalg.norm(run.x[:, : run.task.dims] - run.task.goal, axis=1)


def line(run: Run) -> list[str]:
    error, (clearance, state, input) = errors(run), run.margins.min(axis=0)
    near = error <= ARRIVED
    arrival = f"{(near.argmax() + 1) * run.task.dt:.2f}" if near.any() else "never"
    broken = {
        "obstacle": clearance < 0,
        "arena or tilt": state < min(clearance, 0),
        "input": input < 0,
    }
    verdict = ", ".join(name for name, happened in broken.items() if happened) or "nothing"
    values = error[-1], clearance, np.square(run.u).sum(axis=1).max()
    return [run.task.name, run.name, arrival, *(f"{value:.3g}" for value in values), verdict]


def figure(runs: Sequence[Run]) -> Figure:
    """One line of plots per run: trajectory, inputs, ‖u‖² and the barrier."""
    result = Figure((13, 3 * len(runs)), layout="constrained")
    for run, (path, inputs, power, barrier) in zip(
        runs, result.subplots(len(runs), 4), strict=True
    ):
        task, up = run.task, run.task.dims - 1
        time = task.dt * np.arange(1, len(run.x) + 1)
        draw_scene(path, task, task.default_params, up=up)
        path.plot(run.x[:, 0], run.x[:, up])
        path.set_title(run.name, fontweight="bold")
        inputs.plot(time, run.u, label=task.input_names, linewidth=1)
        inputs.legend(fontsize=8, loc="lower right", ncols=2)
        if task.name == "Quadrotor":  # the torques are a hundredth of the thrust
            inputs.set_yscale("symlog", linthresh=0.1)
        power.plot(time, np.square(run.u).sum(axis=1))
        power.axhline(task.input_limit**2, color="#dc2626", linestyle="--", linewidth=1)
        barrier.plot(time, run.barrier)
        barrier.axhline(0, color="#dc2626", linestyle="--", linewidth=1)
        for axes, title in (
            (inputs, "inputs"),
            (power, "‖u‖² and its bound"),
            (barrier, "barrier h"),
        ):
            axes.set(title=title, xlabel="time (s)")
            if np.abs(axes.get_ylim()).max() > 1e3:
                axes.set_yscale("symlog")
            figures.tidy(axes)
        power.set_ylim(bottom=0)
    return result

"""The commands about one agent: `demo`, `train` and `eval`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ubf_gym.cli import terminal, typed
from ubf_gym.cli.terminal import console

Seed = Annotated[int, Option(min=0, help="The random seed.")]
FilterOptions = Annotated[list[str] | None, Option("--set", help="A filter option, as name=value.")]
EnvOptions = Annotated[
    list[str] | None, Option("--env", help="An environment option, as name=value.")
]
FILTER_HELP = "ubf, clf-cbf, none, another name from docs/wrappers.md, or module:wrapper."


def demo(
    out: Annotated[Path, Option(help="Where to save the figure.")] = Path("demo.png"),
    steps: Annotated[int, Option(min=1, help="Training steps per wrapper.")] = 100_000,
    seed: Seed = 0,
) -> None:
    """Train PPO on the double integrator unfiltered, under CLF-CBF-QP, and under the UBF filter."""
    from ubf_gym.benchmarks import demo

    terminal.output_file(out, ".png", ".pdf", ".svg")
    with terminal.progress() as update:
        rows = demo.run(steps, seed, update)
    terminal.print_table(*demo.table(rows), title="PPO on the double integrator")
    terminal.save_figure(demo.figure(rows), out)


def train(
    task: Annotated[str, Argument(help="A task, such as DoubleIntegrator or UBF/Quadrotor-v0.")],
    algorithm: Annotated[str, Option("--algo", help="ppo, sac or td3.")] = "ppo",
    filter: Annotated[str, Option(help=FILTER_HELP)] = "ubf",
    steps: Annotated[
        int | None, Option(min=1, help="Total steps. The default suits the task.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[
        Path | None, Option(help="The run's folder. By default one under runs/.")
    ] = None,
    filter_options: FilterOptions = None,
    env_options: EnvOptions = None,
) -> None:
    """Train an agent, with checkpoints and TensorBoard logs. The same command resumes it."""
    from ubf_gym import agents
    from ubf_gym.agents.algorithms import algorithm_name, recipe
    from ubf_gym.wrappers.factory import filter_name
    from ubf_gym.wrappers.naming import task_name

    task, algorithm, filter = task_name(task), algorithm_name(algorithm), filter_name(filter)
    options, env_kwargs = (
        typed.filter_options(filter_options, filter),
        typed.env_options(env_options),
    )
    total = steps or recipe(algorithm, task).steps
    out = out or Path("runs", f"{task}-{algorithm}-{filter.replace(':', '.')}-{seed}")
    with terminal.progress() as update:
        update("Training", 0, total)
        run = agents.train(
            task,
            algorithm,
            filter=filter,
            steps=total,
            seed=seed,
            out=out,
            filter_options=options,
            env_kwargs=env_kwargs,
            on_progress=lambda point: update("Training", int(point["step"]), total),
        )
    last = run.history[-1]
    learned = next((f"{point['step']:,}" for point in run.history if point["success"] >= 0.95), "–")
    values = [f"{last[key]:,.0f}" for key in ("step", "violations", "uncertified")]
    values += [f"{last['success']:.0%}", learned, f"{last['correction'] / last['step']:.3f}"]
    headings = ["Steps", "Violations", "Uncertified", "Success", "95% at step", "Mean correction"]
    terminal.print_table(headings, [values], text=0)
    console.print(f"Saved {out}")


def evaluate(
    agent: Annotated[
        str, Argument(help="A run's folder, an SB3 zip file, module:policy, or a scripted agent.")
    ],
    task: Annotated[str | None, Option(help="The task. A run knows its own.")] = None,
    filter: Annotated[
        str | None, Option(help=f"{FILTER_HELP} By default a run's own, or ubf.")
    ] = None,
    episodes: Annotated[int, Option(min=1, help="How many episodes.")] = 100,
    seed: Seed = 500_000,
    gif: Annotated[Path | None, Option(help="Save the first episode as an animation.")] = None,
    filter_options: FilterOptions = None,
    env_options: EnvOptions = None,
    vecnormalize: Annotated[
        str | None,
        Option(help="An SB3 model's VecNormalize file, or none. By default the one beside it."),
    ] = None,
) -> None:
    """Measure an agent's safety and success."""
    from ubf_gym.benchmarks.evaluation import tables
    from ubf_gym.benchmarks.evaluation.setup import Setup

    if gif:
        terminal.output_file(gif, ".gif")
    setup = Setup.of(agent, task, filter, typed.env_options(env_options), vecnormalize)
    options = setup.options | typed.filter_options(filter_options, setup.filter)
    setup = replace(setup, options=options)
    row = setup.evaluate(episodes, seed)
    lines = [[name, shown] for name, show in tables.COLUMNS.items() if (shown := show(row)) != "–"]
    terminal.print_table(["Metric", "Value"], lines, title=f"{setup.task}, filter {setup.filter}")
    if gif:
        setup.save_gif(gif, seed)
        console.print(f"Saved {gif}")

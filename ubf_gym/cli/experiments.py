"""The commands about filters: `bench`, `check`, `stress`, `coverage`, `paper` and `speed`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from ubf_gym.cli import terminal, typed
from ubf_gym.cli.learning import FILTER_HELP, EnvOptions, FilterOptions, Seed
from ubf_gym.cli.terminal import console, errors

Tasks = Annotated[
    list[str] | None, Option("--task", help="A task; repeat it, or list with commas.")
]


def bench(
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("results"),
    quick: Annotated[
        bool, Option("--quick", help="The small preset instead of the full one.")
    ] = False,
    tasks: Tasks = None,
    filters: Annotated[list[str] | None, Option("--filter", help=FILTER_HELP)] = None,
    agents: Annotated[
        list[str] | None,
        Option(
            "--agent", help="idle, random, held, adversarial, nominal, trained, or as for eval."
        ),
    ] = None,
    seeds: Annotated[int | None, Option(help="Training runs per cell.")] = None,
    steps: Annotated[int | None, Option(help="Steps per training run.")] = None,
    episodes: Annotated[int | None, Option(help="Episodes per cell.")] = None,
    search_budget: Annotated[
        int | None, Option(help="Settings to try per filter; 1 skips the search.")
    ] = None,
    cost_limit: Annotated[
        float | None, Option(help="Violating steps per episode that the lagrangian may spend.")
    ] = None,
    workers: Annotated[int | None, Option(help="Processes. By default one per core.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
) -> None:
    """Compare filters across tasks, agents and seeds. The same command resumes it."""
    from ubf_gym.benchmarks import BenchmarkConfig, benchmark
    from ubf_gym.benchmarks.evaluation import tables

    given: dict[str, Any] = {"tasks": tasks, "filters": filters, "agents": agents}
    given = {key: typed.names(value) for key, value in given.items() if value}
    given |= {"seeds": seeds, "steps": steps, "search_budget": search_budget}
    given |= {"cost_limit": cost_limit}
    given |= {"episodes": episodes, "trained_episodes": episodes}
    changes = {key: value for key, value in given.items() if value is not None}
    config = BenchmarkConfig.quick(**changes) if quick else BenchmarkConfig.full(**changes)
    try:
        with terminal.progress() as update:
            results = benchmark(
                config, out, workers=workers, scheduler=scheduler, on_progress=update
            )
    except KeyboardInterrupt:
        errors.print("Interrupted. The finished cells are kept; the same command resumes.")
        raise Exit(130) from None
    for task in config.tasks:
        rows = [row for row in results["rows"] if row["task"] == task]
        terminal.print_table(*tables.table(rows, tables.BRIEF), title=task, text=2)
    console.print(f"Saved results.json, results.csv and report.html in {out}")
    for cell in results["failures"]:
        where = ", ".join([cell["task"], cell["filter"], cell.get("agent", cell["kind"])])
        errors.print(f"Failed: {where}: {cell['reason']}")
    raise Exit(1 if results["failures"] else 0)


def check(
    factory: Annotated[
        str, Argument(help="module:function that returns a filtered environment, or a task.")
    ],
    steps: Annotated[
        int, Option(min=1, help="Steps to spend on the search for violations.")
    ] = 20_000,
    seed: Seed = 0,
    plot: Annotated[
        Path | None, Option(help="Save a slice of the exact and the certified set.")
    ] = None,
    axes: Annotated[tuple[int, int], Option(help="The state's two components to plot.")] = (0, 1),
) -> None:
    """Look for faults in a filter's model, backup and terminal set. Exits with 1 on a fault."""
    from ubf_gym.wrappers import check_filter
    from ubf_gym.wrappers.factory import make_env
    from ubf_gym.wrappers.naming import load

    if plot:
        terminal.output_file(plot, ".png", ".pdf", ".svg")
    own = ":" in factory and "/" not in factory  # "ubf_gym:UBF/Quadrotor-v0" is a task
    env = load(factory)() if own else make_env(factory, "ubf", {})
    report = check_filter(env, steps=steps, seed=seed)
    console.print(str(report))
    if plot:
        terminal.save_figure(report.plot(axes), plot)
    raise Exit(0 if report.ok else 1)


def stress(
    tasks: Tasks = None,
    filter: Annotated[str, Option(help=FILTER_HELP)] = "ubf",
    agents: Annotated[
        list[str] | None, Option("--agent", help="By default random, held and adversarial.")
    ] = None,
    episodes: Annotated[int, Option(min=1, help="Episodes per task and agent.")] = 200,
    steps: Annotated[int, Option(min=1, help="Steps per episode.")] = 1000,
    seed: Seed = 0,
    filter_options: FilterOptions = None,
    env_options: EnvOptions = None,
) -> None:
    """Attack a filter with long episodes, judged independently. Exits with 1 on a violation."""
    from ubf_gym.agents.policies import agent_name
    from ubf_gym.benchmarks import stress
    from ubf_gym.envs.tasks import TASKS
    from ubf_gym.wrappers.naming import task_name

    cells = [
        (task_name(t), agent_name(a))
        for t in typed.names(tasks) or TASKS
        for a in typed.names(agents) or stress.AGENTS
    ]
    settings = typed.filter_options(filter_options, filter), typed.env_options(env_options)
    outcomes: list[stress.Outcome] = []
    with terminal.progress() as update:

        def on_progress(done: int) -> None:
            each = episodes * steps
            update("Steps", len(outcomes) * each + done, len(cells) * each)

        sizes: dict[str, Any] = {"episodes": episodes, "steps": steps, "seed": seed}
        for cell in cells:
            outcomes.append(stress.run(*cell, filter, *settings, **sizes, on_progress=on_progress))
            console.print(f"{', '.join(cell)}: {stress.verdict(outcomes[-1:])}")
    terminal.print_table(
        *stress.table(outcomes), title=f"{episodes} episodes of {steps} steps", text=2
    )
    console.print(f"In all: {stress.verdict(outcomes)}")
    raise Exit(int(any(outcome.violating_episodes for outcome in outcomes)))


def coverage(
    tasks: Tasks = None,
    states: Annotated[int, Option(min=1, help="States to draw per task.")] = 2000,
    episodes: Annotated[int, Option(min=1, help="Episodes under random actions.")] = 40,
    steps: Annotated[int, Option(min=1, help="Steps per episode.")] = 1000,
    corrections: Annotated[
        int, Option(min=0, help="Corrections whose uncorrected successor is searched.")
    ] = 500,
    seed: Seed = 0,
    filter_options: FilterOptions = None,
    vary: Annotated[
        str | None, Option(help="A filter option and its values to compare, as name=1,2,4.")
    ] = None,
    out: Annotated[Path | None, Option(help="Save a picture of both sets.")] = None,
) -> None:
    """Measure the share of viable states that the filter certifies, and needless corrections."""
    from ubf_gym.benchmarks import coverage
    from ubf_gym.benchmarks.speed.sections import TASKS
    from ubf_gym.wrappers.naming import task_name

    if out:
        terminal.output_file(out, ".png", ".pdf", ".svg")
    names = [task_name(name) for name in typed.names(tasks) or TASKS]
    variants = typed.variants(vary, typed.filter_options(filter_options, "ubf"))
    sizes = coverage.Sizes(states, episodes, steps, corrections)
    surveys: list[coverage.Survey] = []
    with terminal.progress() as update:
        for name in names:
            update("Tasks", len(surveys), len(names))
            surveys.append(coverage.survey(name, variants, sizes, seed))
        update("Tasks", len(names), len(names))
    terminal.print_table(*coverage.table(surveys), title="With 95% confidence intervals")
    if out:
        terminal.save_figure(coverage.figure(surveys, seed), out)


def paper(out: Annotated[Path, Option(help="The folder for the figures.")] = Path("paper")) -> None:
    """Run the paper's three experiments as printed and with this library's filter."""
    from ubf_gym.benchmarks import paper

    out.mkdir(parents=True, exist_ok=True)
    lines: list[list[str]] = []
    with terminal.progress() as update:
        for done, experiment in enumerate(paper.EXPERIMENTS):
            update("Experiments", done, len(paper.EXPERIMENTS))
            runs = paper.run(experiment)
            paper.figure(runs).savefig(out / f"{experiment.task}.png", dpi=100)
            lines += map(paper.line, runs)
        update("Experiments", len(paper.EXPERIMENTS), len(paper.EXPERIMENTS))
    terminal.print_table(paper.HEADINGS, lines, text=2)
    console.print(f"Saved the figures in {out}")


def speed(
    only: Annotated[
        list[str] | None,
        Option(
            help="Some of: step, disturbance, layers, peers, vector, jax, ppo, startup, obstacles, "
            "memory."
        ),
    ] = None,
) -> None:
    """Measure the filter's cost, as ratios within this run."""
    from ubf_gym.benchmarks import speed
    from ubf_gym.wrappers.naming import canonical

    for name in [
        canonical("section", n, speed.SECTIONS) for n in typed.names(only) or speed.SECTIONS
    ]:
        section = speed.SECTIONS[name]()
        terminal.print_table(section.headings, section.lines, title=section.title)
        if section.note:
            console.print(f"{section.note}\n")

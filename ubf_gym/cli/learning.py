"""The commands about one agent: `demo`, `train` and `eval`."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ubf_gym.cli import terminal, typed
from ubf_gym.cli.terminal import console
from ubf_gym.wrappers.factory import FILTERS

if TYPE_CHECKING:
    from ubf_gym.agents.environments import Environment
    from ubf_gym.agents.runs import Run

Seed = Annotated[int, Option(min=0, help="The random seed.")]
FilterOptions = Annotated[list[str] | None, Option("--set", help="A filter option, as name=value.")]
EnvOptions = Annotated[
    list[str] | None, Option("--env", help="An environment option, as name=value.")
]
EPISODES = 100
FILTER_HELP = f"{', '.join(FILTERS)}, or module:wrapper."


def demo(
    out: Annotated[Path, Option(help="Where to save the figure.")] = Path("demo.png"),
    steps: Annotated[int, Option(min=1, help="Training steps per learner.")] = 150_000,
    seed: Seed = 0,
) -> None:
    """Set the filter against PPO-Lagrangian, a CBF-QP, and a shield that trusts its model."""
    from ubf_gym.benchmarks import demo

    terminal.output_file(out, ".png", ".pdf", ".svg")
    with terminal.progress() as update:
        rows = demo.run(steps, seed, update)
    terminal.print_table(*demo.table(rows), text=2)
    terminal.save_figure(demo.figure(rows), out)


def train(
    task: Annotated[
        str,
        Argument(help="A task, such as Quadrotor, or module:function that returns an environment."),
    ],
    algorithm: Annotated[str, Option("--algo", help="ppo, sac, td3 or maskable-ppo.")] = "ppo",
    filter: Annotated[str | None, Option(help=f"{FILTER_HELP} By default ubf.")] = None,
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
    from ubf_gym.agents import environments, outside, recipes, runs

    given = _changed(environments.resolve(task), filter, env_options)
    options = typed.filter_options(filter_options, given.filter or "ubf")
    config = runs.configured(given.name, algorithm, given.filter, seed, options, given.env_kwargs)
    recipe = recipes.recipe(config["algorithm"], given.name)
    label = "-".join(part for part in (given.name, config["algorithm"], given.filter) if part)
    total, out = steps or recipe.steps, out or Path("runs", f"{label.replace(':', '.')}-{seed}")
    with terminal.progress() as update, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Nothing judges")  # it is printed under the table
        update("Training", 0, total)
        run = runs.carry_out(
            config, recipe, total, out, lambda point: update("Training", int(point["step"]), total)
        )
    summary = _summary(run)
    terminal.print_table(list(summary), [list(summary.values())], text=0)
    if "cost" not in run.reported:
        console.print(outside.UNJUDGED)
    console.print(f"Saved {out}")
    if given.is_task and given.filter in FILTERS:
        _print_evaluation(run)


def _changed(
    environment: "Environment", filter: str | None, pairs: list[str] | None
) -> "Environment":
    """With `--filter` and `--env`. A function's arguments are not ours to respell."""
    read = typed.env_options if environment.is_task else typed.settings
    return environment.changed(filter, {}, read(pairs))


def _print_evaluation(run: "Run") -> None:
    """Success while training may be a CLF's, or the noise's. This is what has been learned."""
    from ubf_gym.agents import environments, trained
    from ubf_gym.benchmarks.evaluation import outcomes
    from ubf_gym.envs.tasks import TASKS

    task = environments.of_run(run.config)
    if task.env_kwargs.get("max_episode_steps") == -1:
        task = task.changed(None, {}, {"max_episode_steps": TASKS[task.name].episode_steps})
    shown = outcomes.evaluate(task, trained.Trained(run.model), EPISODES).shown
    names = "Violating episodes", "Success", "Time to goal (s)", "Intervention rate"
    values = [shown.get(name, "–") for name in names]
    terminal.print_table(names, [values], title=f"{EPISODES} deterministic episodes", text=0)


def _summary(run: "Run") -> dict[str, str]:
    """The closing table, with only what the environment has reported."""
    last, filtered = run.history[-1], "filter_status" in run.reported
    shown = {"Steps": f"{last['step']:,.0f}"}
    shown["Violations"] = f"{last['violations']:,.0f}" if "cost" in run.reported else "not judged"
    if filtered:
        shown["Uncertified"] = f"{last['uncertified']:,.0f}"
    if "is_success" in run.reported:
        shown["Success in training"] = f"{last['success']:.0%}"
    else:
        name = f"Return in {run.episode_steps} steps" if run.episode_steps else "Return"
        shown[name] = f"{last['return']:,.1f}" if last["episodes"] else "–"
    if filtered:
        shown["Mean correction"] = f"{last['correction'] / last['step']:.3f}"
    return shown


def evaluate(
    agent: Annotated[
        str, Argument(help="A run's folder, an SB3 zip file, module:policy, or a scripted agent.")
    ],
    task: Annotated[
        str | None,
        Option(help="A task, or module:function for an environment. A run knows its own."),
    ] = None,
    filter: Annotated[
        str | None, Option(help=f"{FILTER_HELP} By default a run's own, or ubf.")
    ] = None,
    episodes: Annotated[int, Option(min=1, help="How many episodes.")] = EPISODES,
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
    from ubf_gym.agents import outside, policies
    from ubf_gym.benchmarks.evaluation import animation, outcomes

    if gif:
        terminal.output_file(gif, ".gif")
    environment = _changed(policies.environment_of(agent, task), filter, env_options)
    options = typed.filter_options(filter_options, environment.filter or "ubf")
    environment = environment.changed(None, options, {})
    make_agent = policies.find_agent(agent, vecnormalize, environment.is_task)
    outcome = outcomes.evaluate(environment, make_agent, episodes, seed)
    terminal.print_table(["Metric", "Value"], list(outcome.shown.items()), title=outcome.title)
    if not outcome.is_judged:
        console.print(outside.UNJUDGED)
    if gif:
        animation.save_gif(environment, make_agent, seed, gif)
        console.print(f"Saved {gif}")

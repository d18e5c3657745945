"""The command `export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ubf_gym import exporting
from ubf_gym.cli import typed
from ubf_gym.cli.learning import FilterOptions
from ubf_gym.cli.terminal import console


def export(
    run: Annotated[Path, Argument(help="The folder of a training run.")],
    out: Annotated[
        Path | None, Option(help="Where to write. By default `export` in the run's folder.")
    ] = None,
    target: Annotated[
        str | None, Option(help="An LLVM triple. By default this very processor.")
    ] = None,
    cpu: Annotated[str | None, Option(help="The processor, such as cortex-m7.")] = None,
    prefix: Annotated[str, Option(help="Begins the names of files and functions.")] = "ubf",
    filter: Annotated[
        str | None, Option(help="Another filter than the run's own, such as ubf.")
    ] = None,
    filter_options: FilterOptions = None,
) -> None:
    """Write a run's policy and filter as a C header and an object file."""
    from ubf_gym.agents import environments, runs

    trained = runs.load_run(run)
    environment = environments.of_run(trained.config).changed(filter, {}, {})
    options = typed.filter_options(filter_options, environment.filter or "ubf")
    with environment.changed(None, options, {}).make() as env:
        env.reset(seed=0)
        out = exporting.export(env, out or run / "export", trained, target, cpu=cpu, prefix=prefix)
    console.print(f"Saved {out}. To check it there: cc -O2 main.c {prefix}.o -lm && ./a.out")

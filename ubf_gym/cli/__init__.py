"""The `ubf-gym` command. Each subcommand imports what it needs only when it runs.

`ubf-gym COMMAND --help` lists the options of `demo`, `train`, `eval`, `learn-backup`, `export`,
`bench`, `check`, `stress`, `coverage`, `paper` and `speed`.

`--set name=value` gives an option of the filter, and `--env name=value` one of the environment. A
value is a flag (`true`, `yes`, `on`, `1` or their opposites), `none`, a finite number, a list
(`0.1,0.1` or `"[((2,2),0.5)]"`), or text; quote text that would read as another kind:
`"mode='off'"`. Names may differ in case, spaces, `-` and `_`: `double-integrator` is
`DoubleIntegrator`.
"""

import sys

import typer

from ubf_gym.cli import backups, experiments, exporting, learning
from ubf_gym.cli.terminal import errors
from ubf_gym.wrappers.naming import importing_from_here

app = typer.Typer(
    help="Train any reinforcement-learning agent without breaking a safety constraint.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(learning.demo)
app.command()(learning.train)
app.command("eval")(learning.evaluate)
app.command("learn-backup")(backups.learn)
app.command()(exporting.export)
app.command()(experiments.bench)
app.command()(experiments.check)
app.command()(experiments.stress)
app.command()(experiments.coverage)
app.command()(experiments.paper)
app.command()(experiments.speed)


def main() -> None:
    try:
        # A user's module may import its neighbours as late as when it is called.
        with importing_from_here():
            app()
    except (ValueError, TypeError, OSError) as error:
        errors.print(f"Error: {error}")
        sys.exit(2)

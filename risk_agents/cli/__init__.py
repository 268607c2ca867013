"""The `risk-agents` command."""

import sys
from typing import Annotated

import gymnasium as gym
import typer

from risk_agents._version import __version__
from risk_agents.cli.advise import advise
from risk_agents.cli.compare import compare
from risk_agents.cli.fit import fit
from risk_agents.cli.show import show
from risk_agents.cli.solve import solve
from risk_agents.cli.train import train

_ABOUT = "Plan and learn policies that minimise long-run average risk."
app = typer.Typer(
    help=_ABOUT, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _command in (advise, solve, train, fit, compare, show):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"risk-agents {__version__}")
        raise typer.Exit


@app.callback()
def _shared_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command. An error in the user's input ends it with one line, and no traceback."""
    try:
        app(prog_name="risk-agents")
    except (ValueError, TypeError, OSError, ImportError, MemoryError, gym.error.Error) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"Error: {message or type(error).__name__}", file=sys.stderr)
        sys.exit(1)

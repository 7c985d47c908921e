"""The entry point, which turns a user's mistake into one line and exit status 2."""

import importlib
import sys
import warnings
from collections.abc import Sequence

import click

from psas_control import __version__
from psas_control.base.errors import PsasError

# Each command is the function of that name in the module of that name. A command imports the
# library inside its function, because python-control takes seconds to load and --help should not.
COMMANDS = ["demo", "synthesize", "show", "simulate", "identify"]


class _Commands(click.Group):
    """The click group of all psas commands. A command's module is imported only when needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(importlib.import_module(f"psas_control.cli.{cmd_name}"), cmd_name)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="psas")
def psas() -> None:
    """Make a plant oscillate on purpose, or fit an oscillator to a recording."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return psas.main(arguments, "psas", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as request:
        request.show()
    except click.ClickException as error:
        _say("error", error.format_message())
    except click.Abort:
        return 130  # The shell's status for a command that Ctrl-C has stopped.
    except (PsasError, ValueError, TypeError, OSError) as error:
        _say("error", error)
    except MemoryError:
        _say("error", "out of memory; close other programs, or give fewer samples or channels")
    return 2


def _say(kind: str, message: object) -> None:
    """Print a warning or an error on one line of standard error."""
    print(f"psas: {kind}: {' '.join(str(message).split())}", file=sys.stderr)

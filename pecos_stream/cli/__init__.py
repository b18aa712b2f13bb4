"""The command line: argument parsing and display."""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from ..errors import PecosError
from .display import say

__all__ = ["main"]

# Each is the function of that name in the module of that name.
_COMMANDS = (
    "demo",
    "serve",
    "replay",
    "inspect",
    "convert",
    "fieldmap",
    "tyger",
    "chains",
    "simulate",
    "compare",
    "reproduce",
    "watch",
    "keys",
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `pecos-stream` and exit: with 1 for bad input, 2 for bad usage, 130 after Ctrl-C."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        _application(arguments)(arguments, prog_name="pecos-stream")
    except PecosError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        _fail("There is not enough memory for this scan.")
    except KeyboardInterrupt:
        sys.exit(130)


def _application(arguments: list[str]) -> typer.Typer:
    """The parser. Where the arguments name a command, the others are not even imported."""
    application = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    application.callback()(_options)
    for name in [name for name in _COMMANDS if [name] == arguments[:1]] or _COMMANDS:
        command = getattr(import_module(f"{__name__}.{name}"), name)
        if isinstance(command, typer.Typer):
            application.add_typer(command, name=name)
        else:
            application.command(name)(command)
    return application


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pecos-stream {version('pecos-stream')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Streaming MRI reconstruction: ISMRMRD acquisitions in, phase-constrained ART images out.

    Research software, not a medical device.
    """


def _fail(reason: str) -> None:
    say(f"error: {reason}")
    sys.exit(1)

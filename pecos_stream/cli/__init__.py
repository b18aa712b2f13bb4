"""The command line: argument parsing and display."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from ..errors import PecosError, plain_memory_errors
from ..limits import collect_seldom, spare_addresses
from .display import say

__all__ = ["main"]

_INTERRUPTED = 130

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
    if arguments is not None:
        _run(list(arguments))
        return
    # The process is ours. Searching the libraries' objects for cycles, on the way in and out, is much of a short run.
    collect_seldom()
    spare_addresses()
    try:
        _run(sys.argv[1:])
    except SystemExit as end:
        if end.code == _INTERRUPTED:  # Python would wait for threads that are deep in a library, or compiling
            sys.stdout.flush()
            os._exit(_INTERRUPTED)
        raise
    finally:
        gc.freeze()


def _run(arguments: list[str]) -> None:
    try:
        with plain_memory_errors():
            _application(arguments)(arguments, prog_name="pecos-stream")
    except PecosError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        _fail("There is not enough memory for this scan. Ask for a smaller matrix, or run it with more memory.")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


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

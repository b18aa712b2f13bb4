"""What the commands share: options, messages and the progress bar."""

import logging
import sys
from collections.abc import Callable
from threading import Lock
from time import monotonic
from typing import TYPE_CHECKING, Annotated, Self, TypeVar

import typer

from ..errors import PecosError, printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

    from ..chain.context import Report

Number = TypeVar("Number", int, float)

_COMPILING = logging.getLogger("pecos_stream.compiling")
_LINE_S = 3.0  # between lines of progress, where there is no terminal for bars

ChainOption = Annotated[str, typer.Option("--chain", metavar="NAME_OR_FILE", help="The chain, by name or as a file.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="GADGET.KEY=VALUE", help="Change a setting. Can be repeated.")
]


def parse_settings(assignments: list[str] | None) -> dict[str, str]:
    """The overrides that `--set` options give."""
    settings = {}
    for assignment in assignments or ():
        name, equals, value = assignment.partition("=")
        if not equals:
            raise PecosError(f"--set takes gadget.key=value, such as art.sweeps=20, not {assignment!r}.")
        settings[name.strip()] = value
    return settings


def parse_numbers(text: str | None, kind: Callable[[str], Number], option: str) -> tuple[Number, ...] | None:
    """The numbers in `120,120,30` or `120x120x30`."""
    if text is None:
        return None
    try:
        return tuple(kind(word) for word in text.lower().replace("x", ",").split(","))
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise PecosError(f"{option} takes {wanted} with commas between them, such as 120,120, not {text!r}.") from None


def say(text: str) -> None:
    """Print one line to standard error. It may come from a file or a peer, so it cannot steer the terminal."""
    print(printable(text), file=sys.stderr, flush=True)


class ScanProgress:
    """Prints a scan's notices, and shows its readouts and its long steps: as bars on a terminal, else now and then."""

    def __init__(self, readouts: int | None = None) -> None:
        self._readouts = readouts
        self._bars: Progress | None = None
        self._tasks: dict[str, TaskID] = {}
        self._lock = Lock()
        self._next_update = 0.0
        self._next_line = monotonic() + _LINE_S
        self._kernels = 0

    def __enter__(self) -> Self:
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

            name = TextColumn("{task.description}", markup=False)
            columns = name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
            self._bars = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._bars.start()
            self._show("readouts", 0, self._readouts)
        _COMPILING.setLevel(logging.DEBUG)
        _COMPILING.addFilter(self._compiling)
        return self

    def __exit__(self, *error: object) -> None:
        _COMPILING.removeFilter(self._compiling)
        _COMPILING.setLevel(logging.NOTSET)
        if self._bars:
            self._bars.stop()

    def sent(self, count: int) -> None:
        """Show that `count` readouts have gone."""
        if count == self._readouts or monotonic() > self._next_update:
            self._next_update = monotonic() + 0.05
            self._show("readouts", count, self._readouts)
            if count == self._readouts and self._bars:
                self._show("reconstructing", 0, None)

    def report(self, report: "Report") -> None:
        """Print a notice, or move a step's bar."""
        from ..chain.context import Advance, Notice

        if isinstance(report, Notice):
            say(f"{'warning' if report.level == 'warning' else 'note'}: {report.text}")
        elif isinstance(report, Advance):
            self._show(report.step, report.fraction, 1)

    def _compiling(self, record: logging.LogRecord) -> bool:
        """Hears of each kernel that is not in the cache, and keeps the record from other logs."""
        self._kernels += 1
        if self._kernels == 1:
            say("Compiling for this processor. That takes some seconds, and later runs will not need it.")
        self._show("compiling", 0, None, f"compiling kernel {self._kernels}")
        return False

    def _show(self, step: str, done: float, total: float | None, text: str | None = None) -> None:
        with self._lock:
            if self._bars:
                if step not in self._tasks:
                    self._tasks[step] = self._bars.add_task(step, total=total)
                self._bars.update(self._tasks[step], completed=done, description=text or step)
            elif monotonic() > self._next_line:
                self._next_line = monotonic() + _LINE_S
                say(f"{text or step}: {done / total:.0%}" if total and done else f"{text or step} ...")

"""What a gadget may know of its scan, and how it speaks to the operator."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from threading import Event, Lock, Thread, current_thread
from time import monotonic
from typing import Literal, TypeVar

from ..errors import Cancelled
from ..limits import Limits
from ..mrd.header import Header
from ..mrd.image import Image
from ..recon.arrays import Progress
from .executors import Executor, local_executor
from .executors.local import is_local
from .executors.ordered import OrderedMap
from .memory import ScanMemory

Item = TypeVar("Item")
Result = TypeVar("Result")

_NOTICES = Lock()


@dataclass(frozen=True)
class Notice:
    """A guess about the data (`info`), or a reason to doubt the image (`warning`)."""

    level: Literal["info", "warning"]
    text: str


@dataclass(frozen=True)
class Advance:
    """How far a long step has come."""

    step: str
    fraction: float


Report = Notice | Advance | Image


@dataclass
class Context:
    """One scan's surroundings. A gadget gets it by naming a third parameter. Any thread may call its methods."""

    header: Header
    report: Callable[[Report], None] = lambda report: None
    limits: Limits = field(default_factory=Limits)
    cancelled: Event = field(default_factory=Event)
    notices: list[Notice] = field(default_factory=list)
    executor: Executor = field(default_factory=local_executor)
    input_stops: bool = False  # whoever sets `cancelled` also ends a wait for the next readout
    # A later gadget's time limit for a frame, which earlier steps count towards.
    deadline_s: float | None = field(default=None, init=False)
    _ended: bool = field(default=False, init=False, repr=False)
    _feeders: list[Thread] = field(default_factory=list, init=False, repr=False)

    @cached_property
    def memory(self) -> ScanMemory:
        """The scan's part in the memory that all scans share."""
        return ScanMemory(self.limits, self.check, self.progress)

    def note(self, text: str) -> None:
        """Report a guess about the data, once a scan."""
        self._tell(Notice("info", text))

    def warn(self, text: str) -> None:
        """Report a reason to doubt the image, once a scan."""
        self._tell(Notice("warning", text))

    def check(self) -> None:
        """Raise `Cancelled` if the client has left or the chain has stopped."""
        if self._ended or self.cancelled.is_set():
            raise Cancelled

    def progress(self, step: str, fraction: float) -> None:
        """Report how far `step` has come. Raises `Cancelled` once the client has left."""
        self.check()
        self.report(Advance(step, fraction))

    def send(self, image: Image) -> None:
        """Send an image at once, past the rest of the chain."""
        self.report(image)

    def map(
        self,
        step: str,
        work: Callable[[Item, Progress], Result],
        items: Iterable[Item],
        *,
        peak_bytes: Callable[[Item], int] | None = None,
        brief: Callable[[Item], bool] | None = None,
    ) -> Iterator[Result]:
        """Yield `work(item, progress)` for each item, in order and as soon as it is ready.

        Items may be worked on side by side or on another machine, so `work` must be picklable and must not
        hold the context. `items` is read in another thread; what it raises is raised here, after the results
        before it. An item waits until there is memory for it: `peak_bytes(item)`, or else what reconstructing the
        frames in it takes. With `brief`, the caller's own thread may read the first item, and also work on it if
        `brief(item)`; that saves a millisecond or two, but such work can be stopped only when it calls `progress`.
        """
        reserve = partial(self.memory.reserve, peak_bytes=peak_bytes)
        # Only a feeder thread can be left behind, waiting for a scanner that is silent.
        brief = brief if self.input_stops and is_local(self.executor) else None
        results = OrderedMap(self.executor, work, items, partial(self.progress, step), self.check, reserve, brief)
        self._feeders.append(results.feeder)
        return iter(results)

    @contextmanager
    def scope(self) -> Iterator["Context"]:
        """For the chain runner: a context for the same scan, whose work stops when the block is left."""
        scoped = replace(self)
        memory = scoped.memory
        try:
            yield scoped
        finally:
            scoped._ended = True
            memory.close()
            # Give a feeder the time to leave a file that is about to be closed, but do not wait for a scanner.
            deadline = monotonic() + 0.25
            for feeder in scoped._feeders:
                if feeder.is_alive() and feeder is not current_thread():
                    feeder.join(max(deadline - monotonic(), 0))

    def _tell(self, notice: Notice) -> None:
        with _NOTICES:
            if notice in self.notices:
                return
            self.notices.append(notice)
        self.report(notice)

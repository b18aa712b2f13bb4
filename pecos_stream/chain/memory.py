"""The memory that all scans of a process share, under the limit `memory_bytes`.

A frame is let into the chain once its estimated peak fits beside the frames on their way and the samples that are still
being gathered. Its claim goes with it from one `Context.map` to the next, and lapses when its image is made, or when a
gadget keeps the frame. So a claim never waits for a later frame, and no two scans can wait for each other.

A kept frame comes back unannounced, and a gadget may enlarge one. So the work itself takes its turn as well, in a
second queue, which otherwise stays empty.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from math import prod
from threading import Condition
from typing import Any

from ..errors import Cancelled, PecosError
from ..limits import GIB, MIB, Limits, return_freed_memory
from ..mrd.header import Header
from ..recon.model.footprint import least_bytes, peak_bytes
from .items import Frame

_CHECK_S = 0.1  # how soon a wait notices that the scan was cancelled
_STEP_BYTES = 4 * MIB  # gathered samples are booked in such steps, so that a readout costs next to nothing
_CHEAP_PIXELS = 1 << 18  # a frame below 512² costs little, so it gets its image however few its samples
_TIGHT = 1 / 8  # of the budget; before a larger claim, what other threads have freed goes back to the system
_SMALL_BYTES = 32 * MIB  # about a slice of 256² with 16 coils, which takes a few tenths of a second
_DEEPEST = 3  # levels of tuples and lists searched for frames

_changed = Condition()  # reentrant: an abandoned chain may be collected in a thread that holds it
_tickets = count()
_gathered: dict[object, int] = {}  # bytes of samples in unfinished frames, by scan
_at_the_door: dict[object, int] = {}  # bytes of samples in the finished frame that waits for its turn, by scan


class _Queue:
    """Claims on one budget, served in order. A later one goes first only where that cannot delay the oldest."""

    def __init__(self) -> None:
        self.held: dict[int, int] = {}  # bytes, by ticket
        self._waiting: dict[int, int] = {}

    def claim(self, size: int, budget: Callable[[], int], waiting: Callable[[], None]) -> int:
        """Wait for a turn, and return the ticket. `waiting` is called meanwhile, and ends the wait by raising."""
        with _changed:
            self._waiting[ticket := next(_tickets)] = size
        try:
            while True:
                with _changed:
                    if _changed.wait_for(lambda: self._is_due(ticket, budget()), _CHECK_S):
                        self.held[ticket] = size
                        return ticket
                waiting()
        finally:
            with _changed:
                del self._waiting[ticket]
                _changed.notify_all()

    def carry(self, size: int) -> int:
        """Book what is in memory already."""
        with _changed:
            self.held[ticket := next(_tickets)] = size
        return ticket

    def release(self, ticket: int) -> None:
        """It does no harm to do so twice."""
        with _changed:
            if self.held.pop(ticket, None) is not None:
                _changed.notify_all()

    def _is_due(self, ticket: int, budget: int) -> bool:
        size, oldest = self._waiting[ticket], min(self._waiting)
        if ticket == oldest:
            return not self.held or sum(self.held.values()) + size <= budget
        ahead = sum(held for other, held in self.held.copy().items() if other > oldest) + self._waiting[oldest]
        return max(sum(self.held.values()), ahead) + size <= budget


_admitted, _working = _Queue(), _Queue()


@dataclass(frozen=True)
class Reservation:
    """The memory of one item of `Context.map`."""

    _carried: int | None = None
    _turn: int | None = None

    def worked(self, result: object) -> None:
        """The work has ended. Only a frame has more work ahead of it."""
        if self._turn is not None:
            _working.release(self._turn)
            if not any(_frames_in(result)):
                self.passed_on()

    def passed_on(self) -> None:
        """The next gadget has the result, or nobody wants it."""
        if self._carried is not None:
            _admitted.release(self._carried)


class ScanMemory:
    """One scan's claims."""

    def __init__(self, limits: Limits, check: Callable[[], None], progress: Callable[[str, float], None]) -> None:
        self._limits, self._check, self._progress = limits, check, progress
        self._booked = 0
        self._ticket: int | None = None  # of the frame that was let in last
        self._closed = False

    def gathering(self, size_bytes: int) -> None:
        """Say how many bytes of samples wait for the rest of their frames. This waits while memory is short."""
        if abs(size_bytes - self._booked) < _STEP_BYTES:
            return
        grown, self._booked, budget = size_bytes > self._booked, size_bytes, self._limits.memory_bytes
        with _changed:
            if not self._closed:
                _gathered[self] = size_bytes
            total, most = sum(_gathered.values()), max(_gathered.values(), default=0)
            short = sum(_admitted.held.values()) > self._free()
            _changed.notify_all()
        if grown and total > budget and size_bytes >= most:
            raise PecosError(
                f"Unfinished frames hold {_size(total)} of samples, {_size(size_bytes)} of them this scan's, over the "
                f"limit memory_bytes = {_size(budget)}. Flag the last readout of each slice, or give the server more."
            )
        if grown and short:
            _admitted.release(_admitted.claim(0, self._free, self._waiting))

    def admit(self, items: Iterator[Any], header: Header) -> Iterator[Any]:
        """Pass each frame on when its turn comes. Refuse one that can never fit, or that has next to no data."""
        # Where the header alone tells, the operator need not sit through the scan to hear of it.
        smallest = min((encoding.recon.matrix for encoding in header.encodings), key=prod)
        self._refuse_over(least_bytes(prod(smallest), 0), f"The header's matrix of {_by(smallest)} needs at least")
        empty: PecosError | None = None
        for item in items:
            if not isinstance(item, Frame):
                yield item
            elif error := self._too_empty(item):
                empty = empty or error
            else:
                self._ticket = ticket = self._turn(item)
                try:
                    self._check()
                    yield item
                finally:
                    _admitted.release(ticket)
            del item
        if empty:  # raised last, so that one stray frame does not cost the others
            raise empty

    def reserve(self, item: Any, peak_bytes: Callable[[Any], int] | None = None) -> Reservation:
        """Wait until an item can be worked on."""
        frames, budget = list(_frames_in(item)), self._limits.memory_bytes
        sizes = [peak_bytes(item)] if peak_bytes else [frame_bytes(frame) for frame in frames]
        if not sizes:
            return Reservation()
        self._refuse_over(max(sizes), f"{_named(frames[0]) if frames else 'One step'} needs about")
        size = min(sum(sizes), budget)
        turn = _working.claim(size, lambda: budget, self._waiting)
        if size > _TIGHT * budget:
            return_freed_memory()
        return Reservation(_admitted.carry(size if frames else 0), turn)

    def close(self) -> None:
        """The scan has ended. Work that still runs keeps its turn until it stops."""
        with _changed:
            self._closed = True
            self._check = self._progress = _ended  # and the scan's context need not wait for the collector
            _gathered.pop(self, None)
            if self._ticket is not None:
                _admitted.release(self._ticket)
            _changed.notify_all()

    def _turn(self, frame: Frame) -> int:
        samples = frame.kspace.count * frame.kspace.coils
        # Later gadgets may compress the coils, so only what no chain could fit is refused here.
        self._refuse_over(least_bytes(frame.grid.size, samples), f"{_named(frame)} needs at least")
        size = min(frame_bytes(frame), self._limits.memory_bytes)
        with _changed:
            _at_the_door[self] = 8 * samples
        try:
            return _admitted.claim(size, self._free, self._waiting)
        finally:
            with _changed:
                del _at_the_door[self]

    def _free(self) -> int:
        waiting = sum(_at_the_door.values()) - _at_the_door.get(self, 0)
        return self._limits.memory_bytes - sum(_gathered.values()) - waiting

    def _waiting(self) -> None:
        self._progress("waiting for memory", 0.0)

    def _refuse_over(self, size: int, what_needs: str) -> None:
        if size > (budget := self._limits.memory_bytes):
            raise PecosError(
                f"{what_needs} {_size(size)}, over the limit memory_bytes = {_size(budget)}. Ask for a smaller matrix, "
                "keep fewer channels with compress.coils, or run it with more memory."
            )

    def _too_empty(self, frame: Frame) -> PecosError | None:
        pixels, samples, limit = frame.grid.size, frame.kspace.count, self._limits.pixels_per_sample
        if pixels < _CHEAP_PIXELS or pixels <= limit * samples:
            return None
        return PecosError(
            f"{_named(frame)} has almost no data for its matrix: {samples} samples, which is past the limit "
            f"pixels_per_sample = {limit}. Check the header's reconSpace, and that the whole scan was sent."
        )


def _ended(*report: object) -> None:
    raise Cancelled


def frame_bytes(frame: Frame) -> int:
    """The most memory that reconstructing it takes, by estimate."""
    return peak_bytes(frame.kspace, frame.grid, frame.field_hz, frame.warp)


def is_small(item: object) -> bool:
    """Whether it is a frame that is reconstructed in a moment: for `brief` in `Context.map`."""
    return isinstance(item, Frame) and item.field_hz is None and frame_bytes(item) < _SMALL_BYTES


def _frames_in(item: object, depth: int = _DEEPEST) -> Iterator[Frame]:
    if isinstance(item, Frame):
        yield item
    elif depth and isinstance(item, tuple | list):
        for part in item:
            yield from _frames_in(part, depth - 1)


def _by(sizes: tuple[int, ...]) -> str:
    return " x ".join(map(str, sizes))


def _named(frame: Frame) -> str:
    coils = frame.kspace.coils
    return f"A frame of {_by(frame.grid.shape[::-1])} pixels" + (f" and {coils} channels" if coils > 1 else "")


def _size(size_bytes: int) -> str:
    return f"{size_bytes / GIB:.1f} GiB" if size_bytes >= GIB else f"{size_bytes / MIB:.0f} MiB"

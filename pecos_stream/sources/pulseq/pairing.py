"""Raw readouts matched with a sequence's ADC events, by their order, and made into the scan that it describes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...mrd.geometry import is_orthonormal
from ...mrd.readout import NOT_IMAGE, Flag, Readout, ReadoutHead, Vector, kept_samples
from .plan import SequencePlan
from .plan.traces import Trace, declared_kind
from .playing import Window
from .playing.events import Real

Demodulation = Callable[[Window], Real | float]  # the phase that is still to be taken off a window's samples
_LONGEST_ON_SIEMENS = 8192  # samples; its interpreter cuts a longer ADC event into equal readouts


class Matcher:
    """Follows the raw readouts through the sequence's windows."""

    def __init__(self, plan: SequencePlan, *, siemens: bool) -> None:
        self._plan, self._siemens = plan, siemens
        self._cut_up = bool(plan.files[0].numbers("MaxAdcSegmentLength"))
        self.index = 0  # of the window that the next readout begins or continues
        self._filled = self._seen = 0

    def take(self, flags: int, samples: int) -> int | None:
        """The window that a readout belongs to; None for the scanner's own noise and adjustments."""
        windows = self._plan.windows
        window = windows[self.index] if self.index < len(windows) else None
        if flags & NOT_IMAGE and not (window and self._flagged_for(window, flags, samples)):
            return None
        self._seen += 1
        if window is None:
            raise self.miscount(f"more than {self._seen - 1}")
        wanted, index = window.adc.samples, self.index
        piece = (self._cut_up or wanted > _LONGEST_ON_SIEMENS) and 0 < samples <= wanted - self._filled
        if samples != wanted and not piece:
            raise PecosError(
                f"Readout {self._seen} has {samples} samples, but its ADC event in {self._plan.name} has {wanted}. "
                "Give the sequence that was played."
            )
        self._filled = (self._filled + samples) % wanted
        self.index += not self._filled
        return index

    def finish(self) -> None:
        """Make sure that every window has had its readout."""
        if self.index < len(self._plan.windows):
            raise self.miscount(str(self._seen))

    def miscount(self, readouts: str) -> PecosError:
        """The error for a scan of another length."""
        return PecosError(
            f"The raw data have {readouts} readouts, but {self._plan.name} has {len(self._plan.windows)} ADC events. "
            "Give the sequence that was played, and the whole scan."
        )

    def _flagged_for(self, window: Window, flags: int, samples: int) -> bool:
        """Whether it is the sequence that had a readout flagged. Siemens' interpreter does so by labels alone."""
        if samples != window.adc.samples:
            return False
        if flags & Flag.NOISE:
            return bool(window.labels.get("NOISE")) or (declared_kind(window) == Flag.NOISE and not self._siemens)
        return window.shot is not None and (not self._siemens or bool(declared_kind(window)))


def check_sizes(plan: SequencePlan, sizes: Iterable[tuple[int, int]], *, siemens: bool) -> int:
    """Refuse raw data, given as flags and sample counts, that are not this sequence's. Count the scanner's own."""
    sizes, matcher, own = list(sizes), Matcher(plan, siemens=siemens), 0
    try:
        for flags, samples in sizes:
            own += matcher.take(flags, samples) is None
    except PecosError:
        unflagged = sum(not flags & NOT_IMAGE for flags, _ in sizes)
        if matcher.index == len(plan.windows) or len(plan.windows) not in (unflagged, len(sizes) - own):
            raise matcher.miscount(str(len(sizes) - own)) from None
        raise
    matcher.finish()
    return own


class Assembler:
    """Makes the scan's readouts as the raw ones come."""

    def __init__(self, plan: SequencePlan, demodulation: Demodulation | None, *, siemens: bool) -> None:
        self._plan, self._demodulation, self._siemens = plan, demodulation, siemens
        self._matcher = Matcher(plan, siemens=siemens)
        self._held: dict[int, NDArray[np.complex64]] = {}  # by window, until their traces are whole
        self._next = 0
        self._placement = cache(self._place)

    def take(self, raw: Readout) -> Iterator[Readout]:
        """Yield the readouts that this one completes."""
        data = kept_samples(raw)
        index = self._matcher.take(raw.head.flags, data.shape[1])
        if index is None:
            yield raw
            return
        if self._held and len(data) != len(next(iter(self._held.values()))):
            raise PecosError("The number of channels changes within one readout of the sequence. Check the converter.")
        self._held[index] = np.concatenate([self._held[index], data], axis=1) if index in self._held else data
        if self._matcher.index == index:
            return
        if self._demodulation is not None and np.any(phase := self._demodulation(self._plan.windows[index])):
            self._held[index] = (self._held[index] * np.exp(-1j * phase)).astype(np.complex64)
        traces = self._plan.traces
        while self._next < len(traces) and traces[self._next].parts[-1][0] <= index:
            yield self._readout(traces[self._next], raw.head)
            self._next += 1
        if self._next == len(traces) or traces[self._next].parts[0][0] > index:
            self._held.clear()

    def finish(self) -> None:
        """Make sure that the scan is whole."""
        self._matcher.finish()

    def _readout(self, trace: Trace, raw: ReadoutHead) -> Readout:
        plan, window = self._plan, trace.window
        data = np.concatenate([self._held[index][:, start:stop] for index, start, stop in trace.parts], axis=1)
        number = trace.counters.get("slice", 0)
        position, read, phase, normal = self._placement(
            number, raw.position, raw.read_dir, raw.phase_dir, raw.slice_dir
        )
        k = None if trace.flags & Flag.NOISE else trace.k(plan.axes)[:, : 2 + plan.axes.volume].astype(np.float32)
        head = ReadoutHead(
            flags=trace.flags | (Flag.LAST_IN_MEASUREMENT if trace is plan.traces[-1] else 0),
            measurement_uid=raw.measurement_uid,
            scan_counter=self._next + 1,
            time_stamp=raw.time_stamp,
            physiology_time_stamp=raw.physiology_time_stamp,
            center_sample=0 if k is None else int(np.einsum("ij,ij->i", k, k).argmin()),
            dwell_us=1e6 * window.adc.dwell_s,
            position=position,
            read_dir=read,
            phase_dir=phase,
            slice_dir=normal,
            table_position=raw.table_position,
            user_float=(1e6 * (window.dephased_s + trace.offset_s), *(0.0,) * 7),
        )
        return Readout(replace(head, **trace.counters), data, k)  # type: ignore[arg-type]

    def _place(self, number: int, centre: Vector, x: Vector, y: Vector, z: Vector) -> list[Vector]:
        """The position of a slice and the image's directions, given those of the sequence's axes."""
        directions = self._plan.axes.basis @ (np.array([x, y, z]) if is_orthonormal((x, y, z)) else np.eye(3))
        # Siemens' interpreter plays each axis against its direction, which the sign of its k then undoes.
        offset_mm = 1e3 * self._plan.slices_m.get(number, 0.0) * (-1 if self._siemens else 1)
        rows = np.array([centre + offset_mm * directions[2], *directions]) + 0.0
        return [(a, b, c) for a, b, c in rows.tolist()]


@dataclass(frozen=True)
class Paired:
    """The scan's readouts, made anew by each loop."""

    plan: SequencePlan
    raw: Iterable[Readout]
    demodulation: Demodulation | None
    siemens: bool
    withhold: bool = False  # keep each image open until the count is known to be right

    def __iter__(self) -> Iterator[Readout]:
        assembler = Assembler(self.plan, self.demodulation, siemens=self.siemens)
        waiting: list[Readout] = []
        for raw in self.raw:
            for readout in assembler.take(raw):
                if self.withhold and (waiting or readout.head.flags & Flag.LAST_IN_SLICE):
                    waiting.append(readout)
                else:
                    yield readout
        assembler.finish()
        yield from waiting

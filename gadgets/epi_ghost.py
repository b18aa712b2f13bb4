"""Ghost correction for echo-planar lines."""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.readouts import LAST, REVERSE, encoding_of, size_bytes
from pecos_stream.mrd.readout import NOT_IMAGE, Flag, Readout, calibration_only
from pecos_stream.mrd.runs import ReadoutRun, Readouts, singly
from pecos_stream.recon.arrays import Complex, Real
from pecos_stream.recon.corrections.epi import Mismatch, from_navigators, from_neighbours

from .locate.readout_axis import NAVIGATED, Delayed, ReadoutAxis, conventional_epi

_PHASE_CORRECTION, _NAVIGATOR = int(Flag.PHASE_CORRECTION), int(Flag.NAVIGATOR)
_OF_INTEREST = _PHASE_CORRECTION | _NAVIGATOR | REVERSE
_COHERENT = 0.7
_SHORTEST = 8  # samples in a line, and lines in a train, that tell a delay
_MOST_TRAINS = 16  # too short to tell, before the scan is taken not to be EPI
_HELD_BYTES = 32 << 20


class Settings(GadgetSettings):
    """This gadget has no settings."""


@gadget
def epi_ghost(readouts: Readouts, settings: Settings, context: Context) -> Readouts:
    """Remove the N/2 ghost of EPI, using each slice's latest navigators of both directions.

    The delay between the directions goes into each sample's k, so nothing is resampled, and their constant phase
    is taken off the backward lines. Without navigators, the first train decides only which of the two usual
    meanings the reverse flag has, and `align` does the rest. Scans without backward lines pass unchanged.
    """
    ghosts = _Ghosts(context)
    previous = None
    described = any(map(conventional_epi, context.header.encodings))
    for readout in readouts:
        if described or readout.head.flags & _OF_INTEREST:
            last = previous.one(-1) if isinstance(previous, ReadoutRun) else previous
            if last is not None and not last.head.flags & NOT_IMAGE and last.data.size:
                ghosts.kx(last)  # a forward line tells how to read the centre of a backward one
            readouts = chain([readout], readouts)
            break
        yield (previous := readout)
    for line in singly(readouts):
        yield from ghosts.take(line)
    yield from ghosts.release()
    yield from ghosts.references()


@dataclass
class _Navigators:
    """The sums of one set of navigators, by direction. In a set of three, off-resonance cancels in the sum."""

    lines: dict[bool, tuple[Complex, Readout]] = field(default_factory=dict)  # with one of the lines summed
    used: bool = False


class _Ghosts:
    """The mismatch of each slice, as far as it is known."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._axes: dict[int, ReadoutAxis] = {}
        self._navigators: dict[tuple[int, ...], _Navigators] = {}  # by space, coils, samples and slice
        self._measured: dict[tuple[int, ...], Mismatch] = {}  # the same, and the latest of any slice
        self._train: list[Readout] | None = []  # None once the reverse flag's meaning is settled
        self._short_trains = 0
        self._negated: dict[tuple[int, ...], float] = {}  # the delay of the backward lines alone
        self._navigated = False
        self._references: list[Readout] = []  # calibration lines that came ahead of their slice's navigators
        self._imaged: set[int] = set()  # the slices whose image data have begun

    def take(self, readout: Readout) -> Iterator[Readout]:
        """Yield the readouts that are ready."""
        head, shape = readout.head, readout.data.shape
        if not shape[0] or shape[1] - head.discard_pre - head.discard_post < _SHORTEST:
            yield from self.release()
            yield readout
            return
        kind = (head.encoding_space, *shape)
        if head.flags & NOT_IMAGE:
            yield from self.release()
            if head.flags & _PHASE_CORRECTION or (
                head.flags & NOT_IMAGE == _NAVIGATOR and encoding_of(head, self._context).trajectory == "epi"
            ):
                self._add((*kind, head.slice), readout)
            yield readout
            return
        if (navigators := self._navigators.get((*kind, head.slice))) is not None and not navigators.used:
            self._measure(navigators, kind, head.slice)
        if head.slice not in self._imaged:
            if self._must_wait(readout, kind):
                self._references.append(readout)
                return
            if not calibration_only(head.flags):
                self._imaged.add(head.slice)
            yield from self.references(head.slice)
        if self._train is not None and not self._measured and readout.trajectory is None:
            yield from self._hold(self._train, readout)
        else:
            yield from self.release()
            yield self._corrected(readout)

    def release(self) -> Iterator[Readout]:
        """Yield the train that was held, after learning from it."""
        if train := self._train:
            if len(train) >= _SHORTEST:
                self._train = None
                self._choose_convention(train)
            else:
                self._short_trains += 1
                self._train = [] if self._short_trains < _MOST_TRAINS else None
            yield from map(self._corrected, train)

    def references(self, slice_: int | None = None) -> Iterator[Readout]:
        """Yield the calibration lines that were held for one slice, or for all."""
        held = self._references
        self._references = [readout for readout in held if slice_ not in (None, readout.head.slice)]
        return (self._corrected(readout) for readout in held if slice_ in (None, readout.head.slice))

    def kx(self, readout: Readout) -> Real:
        """The nominal kx of all samples, in any unit."""
        head = readout.head
        if readout.trajectory is not None:
            return readout.trajectory[:, 0]
        if head.encoding_space not in self._axes:
            self._axes[head.encoding_space] = ReadoutAxis(encoding_of(head, self._context), self._context)
        return self._axes[head.encoding_space].kx(head, readout.data.shape[1])

    def _must_wait(self, readout: Readout, kind: tuple[int, ...]) -> bool:
        """Whether this is a line of an echo-planar reference without navigators. Its ghost would spoil the maps."""
        head = readout.head
        if not calibration_only(head.flags) or (*kind, head.slice) in self._measured:
            return False
        encoding = encoding_of(head, self._context)
        room = len(self._references) * size_bytes(readout) < self._context.limits.buffered_bytes / 4
        return room and (encoding.trajectory == "epi" or conventional_epi(encoding))

    def _corrected(self, readout: Readout) -> Readout:
        head, data = readout.head, readout.data
        kind = (head.encoding_space, *data.shape)
        mismatch = self._measured.get((*kind, head.slice)) or self._measured.get(kind)
        if mismatch is None:
            if kind in self._negated and not _forward(readout):
                return Delayed(head, data, readout.trajectory, readout.noise, self._negated[kind])
            return readout
        if mismatch.phase and not _forward(readout):
            with np.errstate(invalid="ignore"):
                data = data * cmath.exp(-1j * mismatch.phase)
        if self._navigated:
            head = head.copy()
            head.flags |= NAVIGATED
        return Delayed(head, data, readout.trajectory, readout.noise, mismatch.delay)

    def _add(self, key: tuple[int, ...], readout: Readout) -> None:
        if key not in self._navigators and len(self._navigators) >= self._context.limits.open_frames:
            return
        if key not in self._navigators or self._navigators[key].used:
            self._navigators[key] = _Navigators()
        if np.isfinite(readout.data).all():
            lines, forward = self._navigators[key].lines, _forward(readout)
            lines[forward] = (readout.data + lines[forward][0] if forward in lines else readout.data, readout)

    def _measure(self, navigators: _Navigators, kind: tuple[int, ...], slice_: int) -> None:
        navigators.used = True
        lines, navigators.lines = navigators.lines, {}
        if len(lines) < 2:  # a fast spin echo's phase correction lines all run one way
            return
        (ahead, first), (back, second) = lines[True], lines[False]
        kept = _kept(first)
        ahead_k, back_k = self.kx(first)[kept], self.kx(second)[kept]
        mismatch = None
        if np.isfinite(ahead_k).all() and np.isfinite(back_k).all() and np.median(np.diff(ahead_k)) > 0:
            mismatch = from_navigators(ahead[:, kept], ahead_k, back[:, kept], back_k)
        if mismatch is None or not mismatch.coherence > _COHERENT:
            self._context.warn(
                "Some EPI navigators hold too little signal to measure the ghost; "
                "the last good ones were used, if there were any."
            )
            return
        self._measured[(*kind, slice_)] = self._measured[kind] = mismatch
        if not self._navigated:
            self._navigated = True
            self._context.note(
                f"The first EPI navigators show a delay of {mismatch.delay:+.2f} samples and a phase of "
                f"{mismatch.phase:+.2f} rad between the directions; the ghost was corrected."
            )

    def _hold(self, train: list[Readout], readout: Readout) -> Iterator[Readout]:
        if train and not _follows(train[-1], readout):
            yield from self.release()
        if self._train is None or calibration_only(readout.head.flags):
            yield from self.release()
            yield self._corrected(readout)
            return
        self._train.append(readout)
        if readout.head.flags & LAST or len(self._train) * size_bytes(readout) > _HELD_BYTES or self._crossed():
            yield from self.release()

    def _crossed(self) -> bool:
        """Whether the train has left the centre of k-space behind; the lines further out tell little more."""
        if not self._train or len(self._train) < 2 * _SHORTEST:
            return False
        first, earlier = self._train[0].head, self._train[-_SHORTEST].head
        limits = encoding_of(first, self._context).limits.get("step_1")
        if limits is None or limits.center <= limits.minimum:
            return False
        return (first.step_1 - limits.center) * (earlier.step_1 - limits.center) <= 0

    def _choose_convention(self, train: list[Readout]) -> None:
        """A backward line either retraces the forward one or negates its k; the two differ by one sample."""
        self._context.note("The scan has backward lines but no usable navigators; any ghost is left to `align`.")
        ahead, back = sorted(train[:2], key=_forward, reverse=True)
        head, count, kept = back.head, back.data.shape[1], _kept(back)
        ahead_k, back_k = self.kx(ahead), self.kx(back)
        axis = self._axes[head.encoding_space]
        if axis.ramped(head, count):
            other = -0.5
        elif axis.mirrors(head, count):
            other = float(ahead_k[0] + back_k[0]) / float(ahead_k[1] - ahead_k[0]) / 2
        else:
            return
        if not 0.4 < abs(other) < 0.6:
            return
        lines = np.nan_to_num(np.stack([readout.data[:, kept] for readout in train]), posinf=0, neginf=0)
        found = from_neighbours(lines, [_forward(readout) for readout in train], ahead_k[kept], back_k[kept])
        if found.coherence > _COHERENT and abs(found.delay - other) < 0.2:
            kind = (head.encoding_space, *back.data.shape)
            if axis.ramped(head, count):
                self._measured[kind] = Mismatch(other, 0.0, found.coherence)
            else:  # the forward lines stay on the grid
                self._negated[kind] = 2 * other
            self._context.note("The backward lines fit the forward ones when moved by one sample, and were moved.")


def _forward(readout: Readout) -> bool:
    if readout.trajectory is None:
        return not readout.head.flags & REVERSE
    return bool(readout.trajectory[-1, 0] > readout.trajectory[0, 0])


def _kept(readout: Readout) -> slice:
    return slice(readout.head.discard_pre, readout.data.shape[1] - readout.head.discard_post)


def _follows(before: Readout, after: Readout) -> bool:
    """Whether two readouts are neighbours in one echo train."""
    a, b = before.head, after.head
    return (
        bool((a.flags ^ b.flags) & REVERSE)
        and before.data.shape == after.data.shape
        and a.step_1 != b.step_1
        and (a.encoding_space, a.slice, a.contrast, a.repetition, a.step_2)
        == (b.encoding_space, b.slice, b.contrast, b.repetition, b.step_2)
    )

"""Unflagged dummy readouts, told from image data by their size.

Dummies may come first, so the first size seen proves nothing. A size is regular once enough different lines have it.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import LAST, ROUND, encoding_of, marker, size_bytes
from pecos_stream.mrd.readout import Readout, calibration_only
from pecos_stream.mrd.runs import ReadoutRun, Readouts, cut, leading

_FEW = 4  # lines that make a size regular if the header expects it
_MANY = 32  # lines that make any size regular
_HELD_BYTES = 64 << 20


class _Size(NamedTuple):
    group: tuple[int, int, bool]  # encoding space, contrast, calibration: these may differ in size by design
    coils: int
    samples: int  # 0 where the pieces of a shot may differ in length


@dataclass
class _Votes:
    expected: bool  # by the header
    by_line: bool  # False where the pieces of a shot may share their counters
    lines: set[object] = field(default_factory=set)

    @property
    def strength(self) -> float:
        return len(self.lines) / (_FEW if self.expected else _MANY)


class _Election:
    """The readouts that wait for their size to be judged."""

    def __init__(self, context: Context) -> None:
        self.regular: set[tuple[object, ...]] = set()
        self.queue: list[tuple[_Size | None, Readout]] = []  # in order, while some group has no regular size
        self.dropped: Counter[str] = Counter()
        self._context = context
        self._votes: dict[_Size, _Votes] = {}
        self._decided: set[tuple[int, int, bool]] = set()
        self._waiting: set[tuple[int, int, bool]] = set()
        self._aside: list[tuple[_Size, Readout]] = []  # odd so far; they follow if their size turns out regular
        self._bytes = 0

    def take(self, size: _Size | None, readout: Readout) -> Iterator[Readout]:
        """Take a readout, or a marker without a size, and yield those that are now known to be regular."""
        self.queue.append((size, readout))
        self._bytes += size_bytes(readout)
        if size is not None and size not in self.regular:
            if size.group not in self._decided:
                self._waiting.add(size.group)
            if self._vote(size, readout).strength >= 1:
                yield from self._accept(size)
        if self._bytes > _HELD_BYTES:
            yield from self.finish()
        elif readout.head.flags & LAST or len(self.queue) % (2 * _MANY) == 0:
            for group in list(self._waiting):
                votes = self._votes[best := self._best(group)]
                if votes.expected or len(votes.lines) >= _FEW:
                    yield from self._accept(best)
        if not self._waiting:
            yield from self._release()

    def admit(self, size: _Size) -> Iterator[Readout]:
        """Count a size as regular, and yield the readouts that had been set aside for having it."""
        self.regular.add(size)
        yield from (readout for other, readout in self._aside if other == size)
        self._aside = [entry for entry in self._aside if entry[0] != size]

    def finish(self) -> Iterator[Readout]:
        """Decide on what is known."""
        for group in list(self._waiting):
            yield from self._accept(self._best(group))
        yield from self._release()
        for size, _ in self._aside:
            self.dropped[f"{size.coils} channels" + (f" and {size.samples} samples" if size.samples else "")] += 1
        self._aside, self._votes, self._bytes = [], {}, 0

    def _vote(self, size: _Size, readout: Readout) -> _Votes:
        head = readout.head
        if size not in self._votes:
            encoding = encoding_of(head, self._context)
            round_ = encoding.trajectory in ROUND
            shots = not size.samples or (round_ and bool(encoding.description))
            lengths = (size.samples, size.samples - head.discard_pre - head.discard_post)
            length = encoding.parameters.get("numSamples", encoding.encoded.matrix[0])
            fits = shots or (length in lengths and not round_) or size.group[2]
            channels = self._context.header.receiver_channels
            self._votes[size] = _Votes(fits and channels in (None, size.coils), not shots)
        votes = self._votes[size]
        votes.lines.add((head.step_1, head.step_2, head.repetition) if votes.by_line else len(votes.lines))
        return votes

    def _best(self, group: tuple[int, int, bool]) -> _Size:
        # Of equals the later wins, since dummies come first.
        sizes = [size for size in reversed(self._votes) if size.group == group]
        return max(sizes, key=lambda size: (len(self._votes[size].lines), self._votes[size].expected))

    def _accept(self, size: _Size) -> Iterator[Readout]:
        self._decided.add(size.group)
        self._waiting.discard(size.group)
        return self.admit(size)

    def _release(self) -> Iterator[Readout]:
        queue, self.queue = self.queue, []
        for size, readout in queue:
            if size is None or size in self.regular:
                self._bytes -= size_bytes(readout)
                yield readout
            else:
                self._aside.append((size, readout))
                if readout.head.flags & LAST:
                    yield marker(readout.head)


def _is_line(readout: Readout, context: Context) -> bool:
    """Whether a readout with a trajectory should have its neighbours' length: it is Cartesian, or goes nowhere."""
    trajectory = readout.trajectory
    if trajectory is None or not trajectory.size or (trajectory.item(0) == 0 and not trajectory[::7].any()):
        return True
    return encoding_of(readout.head, context).trajectory == "cartesian"


def _is_point(readout: Readout) -> bool:
    """Whether a readout stays at one k, as the single points do that fill the centre in PETRA."""
    trajectory = readout.trajectory
    assert trajectory is not None
    if trajectory.item(0, 0) != trajectory.item(-1, 0):
        return False
    first, middle, last = trajectory[0].tolist(), trajectory[len(trajectory) // 2].tolist(), trajectory[-1].tolist()
    return bool(first[:3] == middle[:3] == last[:3])


def _regular(run: ReadoutRun, election: _Election, context: Context) -> int:
    """How many at the start of a run have a size that is known to be regular."""
    head, (_, coils, count), paths = run.head, run.data.shape, run.trajectory
    group = (head.encoding_space, head.contrast, calibration_only(head.flags))
    lines = paths is None or encoding_of(head, context).trajectory == "cartesian"
    if election.queue or (group, coils, count if lines else 0) not in election.regular:
        return 1
    if lines or paths is None:
        return len(run)
    kx = paths[..., 0]
    return leading((kx[:, ::7][:, -1] != 0) & (kx[:, 0] != kx[:, -1]))  # neither `_is_line` nor `_is_point`


def without_odd_sizes(readouts: Readouts, context: Context) -> Readouts:
    """Pass on the readouts of regular size, and warn of the others."""
    election = _Election(context)
    for readout in cut(readouts, lambda run: _regular(run, election, context)):
        if isinstance(readout, ReadoutRun):
            yield readout
            continue
        head, (coils, count) = readout.head, readout.data.shape
        group = (head.encoding_space, head.contrast, calibration_only(head.flags))
        size = (group, coils, count if readout.trajectory is None or _is_line(readout, context) else 0)
        if count and not size[2] and (group, coils, count) not in election.regular and _is_point(readout):
            yield from election.admit(_Size(group, coils, count))  # the point at k = 0 looks like a dummy
        if size in election.regular and not election.queue:
            yield readout
        else:
            yield from election.take(_Size(*size) if count else None, readout)
    yield from election.finish()
    if election.dropped:
        counts = ", ".join(f"{count} of {size}" for size, count in election.dropped.most_common(4))
        context.warn(
            f"{election.dropped.total()} readouts differ from the rest in size, and were dropped as dummies "
            f"({counts}). If they are image data, set select.keep_odd_sizes."
        )

"""Like readouts that have arrived together, and travel together: a gadget then does once what it would do for each.

Runs only save time. None waits for a readout, and a gadget must give what it would give for their single readouts.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from .readout import Readout, ReadoutHead

Item = TypeVar("Item")


@dataclass(slots=True)
class Run(Generic[Item]):
    """Readouts with samples, that are image or calibration data and end no slice, repetition or scan.

    They agree in their shape, flags, discards, encoding space, dwell, contrast and repetition.
    """

    heads: list[ReadoutHead]

    @property
    def head(self) -> ReadoutHead:
        """The first one's, which speaks for all in what they agree in."""
        return self.heads[0]

    def __len__(self) -> int:
        return len(self.heads)

    def __iter__(self) -> Iterator[Item]:
        return map(self.one, range(len(self)))

    def one(self, row: int) -> Item:
        """A single readout."""
        raise NotImplementedError

    def part(self, rows: slice) -> Self:
        """A shorter run."""
        raise NotImplementedError


@dataclass(slots=True)
class ReadoutRun(Run[Readout]):
    """A run as the scanner sent it."""

    data: NDArray[np.complex64]  # [readout, coil, sample]
    trajectory: NDArray[np.float32] | None = None  # [readout, sample, column]
    noise: float | None = None

    def one(self, row: int) -> Readout:
        """It has arrays of its own, so that whoever keeps it does not keep the whole run in memory."""
        trajectory = None if self.trajectory is None else self.trajectory[row].copy()
        return Readout(self.heads[row], self.data[row].copy(), trajectory, self.noise)

    def part(self, rows: slice) -> Self:
        trajectory = None if self.trajectory is None else self.trajectory[rows]
        return type(self)(self.heads[rows], self.data[rows], trajectory, self.noise)


Readouts = Iterator[Readout | ReadoutRun]


def singly(items: Iterable[Item | Run[Item]]) -> Iterator[Item]:
    """The same stream without runs."""
    for item in items:
        if isinstance(item, Run):
            yield from item
        else:
            yield item


def cut(items: Iterable[Item], together: Callable[[Any], int]) -> Iterator[Item]:
    """The same stream, with runs only where its reader needs to treat no readout by itself.

    `together` says how many at the start of a run that is true of, now that the reader has had all before them. At
    1, that one goes singly, and the question is put again for the rest. At 0, all go singly.
    """
    for item in items:
        if not isinstance(item, Run):
            yield item
            continue
        run: Any = item
        while len(run) > 1 and 0 < (count := together(run)) < len(run):
            yield run.part(slice(count)) if count > 1 else run.one(0)
            run = run.part(slice(count, None))
        yield from [run] if len(run) > 1 and count else run


def leading(plain: NDArray[np.bool_]) -> int:
    """The answer for `cut`, given which readouts can go together. Where many cannot, it is quicker not to try."""
    others = np.flatnonzero(~plain)
    if not len(others):
        return len(plain)
    return max(int(others[0]), 1) if len(others) <= 1 + len(plain) // 16 else 0


class Opening(Iterator[Readout]):
    """Single readouts, for a reader that has to study the first ones; then the `rest`, as it comes."""

    def __init__(self, readouts: Readouts) -> None:
        self._over = over = list[bool]()  # the generator must not hold `self`, or both would wait for the collector
        self._readouts = cut(readouts, lambda run: len(run) if over else 1)

    def __next__(self) -> Readout:
        return cast(Readout, next(self._readouts))

    def rest(self) -> Readouts:
        """All that has not been read yet."""
        self._over.append(True)
        return self._readouts

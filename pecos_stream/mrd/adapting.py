"""How a scan is rewritten on its way to the chain, where its sender means something else than the format says."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

from .image import Image
from .readout import Readout, Scan


@dataclass(frozen=True)
class Adapted:
    """A scan as the chain is to see it."""

    scan: Scan  # its notices reach the user as warnings
    notes: tuple[str, ...] = ()  # guesses about the data
    reply: Callable[[Image], Image] | None = None  # makes an image what this sender expects back


# Called as soon as the header has come. Its scan's readouts can be looped over again, as long as only one loop goes
# past the first of them, so an adapter may look at that one. None leaves the scan as it is.
Adapter = Callable[[Scan], Adapted | None]


class OnePass:
    """Readouts that are still arriving, as an adapter gets them: each loop starts again from the first."""

    def __init__(self, readouts: Iterator[Readout]) -> None:
        self._rest = readouts
        self._first: list[Readout] = []

    def __iter__(self) -> Iterator[Readout]:
        self._first = self._first or list(islice(self._rest, 1))
        return chain(self._first, self._rest)

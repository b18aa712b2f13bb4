"""Fold oversampled readouts as they arrive."""

from collections import defaultdict, deque
from collections.abc import Iterator
from statistics import median

import numpy as np

from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Placed
from pecos_stream.chain.readouts import PlacedRun
from pecos_stream.recon.model.condensing import Folder, too_fast
from pecos_stream.recon.model.noise import outside_fov
from pecos_stream.recon.model.samples import Samples

_EARLY = 15  # readouts that tell the noise level, or that there is no band to take it from


class Settings(GadgetSettings):
    """This gadget has no settings."""


@gadget
def fold(readouts: Iterator[Placed | PlacedRun], settings: Settings) -> Iterator[Placed | PlacedRun]:
    """Fold each oversampled readout into a few weighted samples that give the same normal equations, so that the
    work after the last readout does not grow with the oversampling. Where no noise scan gave the noise level, take it
    from the band outside the FOV. Leave this gadget out of a chain with the sequential schedule."""
    folder, level = Folder(), _Level()
    for placed in readouts:
        if isinstance(placed, Placed):
            level.look(placed.samples)
            yield Placed(placed.head, level.given(folder(placed.samples)))
        else:
            level.give_all(placed.samples)
            if placed.parallel:
                _fold_lines(folder, placed.samples)
            elif not too_fast(0.99 * placed.span, len(placed.samples[0])):  # each one's own span rounds otherwise
                placed = PlacedRun(placed.heads, list(map(folder, placed.samples)))
            yield placed


def _fold_lines(folder: Folder, lines: list[Samples]) -> None:
    """In place. Lines that share their kx are folded at one go, as if they were the coils of one."""
    families: defaultdict[int, list[Samples]] = defaultdict(list)
    for line in lines:
        families[id(line.k[2])].append(line)
    for family in families.values():
        if not folder.shortens(first := family[0]):
            continue
        whole = folder(first.with_data(np.concatenate([line.data for line in family])))
        kx, weight, index = whole.k[2], whole.weight, whole.index
        for line, data in zip(family, whole.data.reshape(len(family), len(first.data), -1), strict=True):
            line.data, line.k, line.weight, line.index = data, (line.k[0], line.k[1], kx), weight, index


class _Level:
    """The noise level of readouts that come without one. It is measured on a few of them."""

    def __init__(self) -> None:
        self._count = 0  # of all readouts so far
        self._levels: deque[float] = deque(maxlen=31)
        self._noise: float | None = None
        self._misses = 0  # looks in a row that found no band

    def look(self, samples: Samples) -> None:
        if samples.noise is None and not self._until_look():
            if level := outside_fov(samples):
                self._levels.append(level)
                self._noise = median(self._levels)
            self._misses = 0 if level else self._misses + 1
        self._count += 1

    def given(self, samples: Samples) -> Samples:
        if self._noise is not None and samples.noise is None:
            data, k = samples.data, samples.k
            return Samples(data, k, samples.start_s, samples.dwell_s, self._noise, samples.weight, samples.index)
        return samples

    def give_all(self, run: list[Samples]) -> None:
        """`look` and `given` for each, in place."""
        if run[0].noise is not None:
            self._count += len(run)
            return
        at = 0
        while at < len(run):
            self.look(run[at])
            alike = run[at : at + 1 + self._until_look()]
            for samples in () if self._noise is None else alike:
                samples.noise = self._noise
            at, self._count = at + len(alike), self._count + len(alike) - 1

    def _until_look(self) -> int:
        # A prime stride falls on every slice of an interleaved scan in turn.
        stride = 11 if max(len(self._levels), self._misses) < _EARLY else 211
        return 0 if self._count < 3 else -self._count % stride

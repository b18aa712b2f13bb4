"""Fold oversampled readouts as they arrive."""

from collections import deque
from collections.abc import Iterator
from statistics import median

import numpy as np

from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Placed
from pecos_stream.chain.readouts import PlacedRun
from pecos_stream.mrd.runs import cut
from pecos_stream.recon.model.condensing import Folder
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
    for placed in cut(readouts, level.together):
        if isinstance(placed, Placed):
            level.look(placed.samples)
            yield Placed(placed.head, level.given(folder(placed.samples)))
        else:
            level.count += len(placed)
            folded = _folded_lines(folder, placed.samples) if placed.parallel else map(folder, placed.samples)
            yield PlacedRun(placed.heads, list(map(level.given, folded)), placed.parallel)


def _folded_lines(folder: Folder, lines: list[Samples]) -> list[Samples]:
    """Lines that share their kx are folded at one go, as if they were the coils of one."""
    first = folder(lines[0])
    if first is lines[0]:
        return lines
    data = folder(lines[0].with_data(np.concatenate([line.data for line in lines]))).data
    return [
        Samples(
            own, (line.k[0], line.k[1], first.k[2]), line.start_s, line.dwell_s, line.noise, first.weight, first.index
        )
        for line, own in zip(lines, data.reshape(len(lines), *first.data.shape), strict=True)
    ]


class _Level:
    """The noise level of readouts that come without one. It is measured on a few of them."""

    def __init__(self) -> None:
        self.count = 0  # of all readouts so far
        self._levels: deque[float] = deque(maxlen=31)
        self._noise: float | None = None
        self._misses = 0  # looks in a row that found no band

    def together(self, run: PlacedRun) -> int:
        return max(self._until_look(), 1) if run.samples[0].noise is None else len(run)

    def look(self, samples: Samples) -> None:
        if samples.noise is None and not self._until_look():
            if level := outside_fov(samples):
                self._levels.append(level)
                self._noise = median(self._levels)
            self._misses = 0 if level else self._misses + 1
        self.count += 1

    def given(self, samples: Samples) -> Samples:
        if self._noise is not None and samples.noise is None:
            data, k = samples.data, samples.k
            return Samples(data, k, samples.start_s, samples.dwell_s, self._noise, samples.weight, samples.index)
        return samples

    def _until_look(self) -> int:
        # A prime stride falls on every slice of an interleaved scan in turn.
        stride = 11 if max(len(self._levels), self._misses) < _EARLY else 211
        return 0 if self.count < 3 else -self.count % stride

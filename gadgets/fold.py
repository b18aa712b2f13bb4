"""Fold oversampled readouts as they arrive."""

from collections import deque
from collections.abc import Iterator
from statistics import median

from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Placed
from pecos_stream.recon.model.condensing import Folder
from pecos_stream.recon.model.noise import outside_fov


class Settings(GadgetSettings):
    """This gadget has no settings."""


@gadget
def fold(readouts: Iterator[Placed], settings: Settings) -> Iterator[Placed]:
    """Fold each oversampled readout into a few weighted samples that give the same normal equations, so that the
    work after the last readout does not grow with the oversampling. Where no noise scan gave the noise level, take it
    from the band outside the FOV. Leave this gadget out of a chain with the sequential schedule."""
    folder = Folder()
    levels: deque[float] = deque(maxlen=31)
    noise = None
    for count, placed in enumerate(readouts):
        samples = placed.samples
        folded = folder(samples)
        if samples.noise is None:
            # A few readouts tell the level. A prime stride falls on every slice of an interleaved scan in turn.
            if (count < 3 or count % (11 if len(levels) < 15 else 211) == 0) and (level := outside_fov(samples)):
                levels.append(level)
                noise = median(levels)
            folded = samples.later(0.0) if folded is samples else folded
            folded.noise = noise
        yield Placed(placed.head, folded)

"""Samples that are exactly zero were not measured: a receiver always adds noise."""

import numpy as np

from ..arrays import Real
from ..model.kspace import KSpace, Samples

_RUN = 4  # zeros in a row at a readout's end; fewer can come from rounding to whole numbers


def without_zero_fill(kspace: KSpace) -> KSpace:
    """Less its empty readouts and the empty ends of the others. The same object if it has none."""
    suspects = [i for i, each in enumerate(kspace.readouts) if not (each.data.item(0, 0) and each.data.item(0, -1))]
    kept: list[Samples | None] = list(kspace.readouts)
    cuts: dict[tuple[int, int, int], Real] = {}  # so that lines still share their kx
    for i in suspects:
        readout = kspace.readouts[i]
        filled = np.flatnonzero(readout.data.any(axis=0))
        if not len(filled):
            kept[i] = None
            continue
        start = int(filled[0]) if filled[0] >= _RUN else 0
        stop = int(filled[-1]) + 1 if filled[-1] < len(readout) - _RUN else len(readout)
        if len(filled) < max(_RUN, 0.9 * (filled[-1] + 1 - filled[0])):
            return kspace  # zeros among the samples: a computed signal, or one rounded very coarsely
        if stop - start < len(readout) and readout.weight is None:
            z, y, x = (cuts.setdefault((id(k), start, stop), k[start:stop]) if len(k) > 1 else k for k in readout.k)
            first_s = readout.start_s + start * readout.dwell_s
            kept[i] = Samples(readout.data[:, start:stop], (z, y, x), first_s, readout.dwell_s, readout.noise)
    if all(kept[i] is kspace.readouts[i] for i in suspects):
        return kspace
    readouts = tuple(each for each in kept if each is not None)
    return KSpace(readouts, kspace.borrowed) if readouts else kspace

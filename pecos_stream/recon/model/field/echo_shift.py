"""An echo off the centre of k-space, as a field's gradient or the object's own phase puts it there."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Real
from ..kspace import KSpace

ECHO_SHIFT = "PecosEchoShift"  # an attribute that the gadget `align` sets


def echo_shift(attributes: Mapping[str, Sequence[str]]) -> list[float]:
    """The (kz, ky, kx) by which a frame was centred on an echo that the object's own phase may have moved."""
    return [float(cycles) for cycles in attributes.get(ECHO_SHIFT, ("0",) * 3)][::-1]


def moved(kspace: KSpace, cycles: Sequence[float], later_s: float = 0.0) -> KSpace:
    """The same samples, at a k that is larger by (kz, ky, kx), and that much later."""
    sums: dict[tuple[int, int], Real] = {}  # lines go on sharing their k

    def plus(k: Real, axis: int) -> Real:
        if cycles[axis] and (id(k), axis) not in sums:
            sums[id(k), axis] = k + np.float32(cycles[axis])
        return sums.get((id(k), axis), k)

    readouts = [readout.later(later_s) for readout in kspace.readouts]
    for readout in readouts if any(cycles) else ():
        kz, ky, kx = readout.k
        readout.k = plus(kz, 0), plus(ky, 1), plus(kx, 2)
    return replace(kspace, readouts=tuple(readouts))

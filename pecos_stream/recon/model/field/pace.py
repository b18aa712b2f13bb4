"""The part of a field's effect that only shifts pixels."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Real
from ..grid import Grid
from ..kspace import KSpace

_STEADY = 0.3  # of the times' spread: the most that a steady pace may leave unexplained


@dataclass(frozen=True)
class Pace:
    """Times that grow with k along one axis: t = start + k·seconds + rest. A field then shifts pixels along it."""

    axis: int
    start_s: float
    pixels_per_hz: float
    rest_s: Real  # [sample]; zero for Cartesian lines, and the to and fro of the readout for EPI


def steady_pace(kspace: KSpace, grid: Grid) -> Pace | None:
    """None for spokes, spirals and the like."""
    time_s, found = kspace.time_s, None
    most = _STEADY * np.ptp(time_s)
    for axis in 2, 1, 0:
        k = kspace.k[axis].astype(float)
        if grid.shape[axis] > 1 and np.ptp(k) > 0 and most > 1e-9:
            centred = k - k.mean()
            slope = float(centred @ time_s / (centred @ centred))
            start_s = float(time_s.mean() - slope * k.mean())
            rest_s = time_s - start_s - slope * k
            if np.ptp(rest_s) < most:
                found, most = Pace(axis, start_s, slope * grid.matrix[axis], rest_s), np.ptp(rest_s)
    return found

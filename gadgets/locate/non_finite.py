"""Non-finite samples, cut out of their readouts."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Placed
from pecos_stream.chain.readouts import CONTINUED, LAST
from pecos_stream.recon.arrays import Complex, Real

_MOST_RUNS = 8  # a readout with more gaps is not trusted at all


def is_finite(data: Complex, trajectory: Real | None) -> bool:
    """A quick test. It can also fail for values so large that their squares overflow."""
    if trajectory is not None and not math.isfinite(np.vdot(trajectory, trajectory)):
        return False
    return cmath.isfinite(np.vdot(data, data))


def finite_runs(placed: Placed, context: Context) -> Iterator[Placed]:
    """The unbroken stretches of a readout, each evenly sampled as before; or one without samples if none is left."""
    samples, data = placed.samples, placed.samples.data
    finite = np.isfinite(data)
    broken = ~finite.any(axis=1, keepdims=True)
    if broken.any() and not broken.all():
        context.warn("A channel holds no finite sample in some readouts, and was set to zero there.")
        data, finite = np.where(broken, 0, data), finite | broken
    good = finite.all(axis=0)
    for axis in samples.k:
        good &= np.isfinite(axis)
    if not good.all():
        context.warn("Some samples, or their places in k-space, are not finite; they were dropped.")
    runs = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2).tolist()
    if not 0 < len(runs) <= _MOST_RUNS:
        runs = [[0, 0]]
    for start, stop in runs:
        kz, ky, kx = (axis if len(axis) == 1 else axis[start:stop] for axis in samples.k)
        run = replace(samples, data=data[:, start:stop], k=(kz, ky, kx))
        run.start_s += start * samples.dwell_s
        if stop == runs[-1][1]:
            yield Placed(placed.head, run)
        else:
            yield Placed(replace(placed.head, flags=placed.head.flags & ~LAST | CONTINUED), run)

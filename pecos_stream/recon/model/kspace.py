"""Samples and their places in k-space, under the signal model s = Σ ρ·exp(-2πi k·r)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Complex, Real
from .lines import Lines, sort_lines


@dataclass(slots=True)
class Samples:
    """One readout's samples, in time order."""

    data: Complex  # [coil, sample], complex64
    # (kz, ky, kx) in cycles per reconstructed FOV, float32. An axis on which k stays put holds just one value,
    # and lines that share their kx should share the array: both are what makes Cartesian scans cheap.
    k: tuple[Real, Real, Real]
    start_s: float = 0.0  # time of the first sample, from the moment at which off-resonance adds no phase
    dwell_s: float = 0.0
    noise: float | None = None  # standard deviation of a raw sample's real part
    # Only in folded readouts: how many raw samples each one stands for, and where it lies among them.
    weight: Real | None = None
    index: Real | None = None

    def __len__(self) -> int:
        return int(self.data.shape[1])

    def later(self, by_s: float) -> "Samples":
        """The same samples, taken that much later."""
        return Samples(self.data, self.k, self.start_s + by_s, self.dwell_s, self.noise, self.weight, self.index)

    @property
    def time_s(self) -> Real:
        """Each sample's time."""
        return self.start_s + self.dwell_s * (np.arange(len(self)) if self.index is None else self.index)


@dataclass(frozen=True, eq=False)
class KSpace:
    """The readouts of one frame, in the order of their arrival. The properties join them."""

    readouts: tuple[Samples, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return KSpace, (self.readouts,)  # what was worked out from them is quicker done again than sent

    @property
    def coils(self) -> int:
        """The number of receive channels."""
        return len(self.readouts[0].data)

    @cached_property
    def count(self) -> int:
        """The number of samples in one channel."""
        return sum(len(readout) for readout in self.readouts)

    @cached_property
    def lines(self) -> list[Lines] | None:
        """The readouts as a few families of parallel lines, or None if they are no such thing."""
        return sort_lines(self.readouts)

    @cached_property
    def data(self) -> Complex:
        """`[coil, sample]`."""
        return np.concatenate([readout.data for readout in self.readouts], axis=1)

    def with_data(self, data: Complex) -> "KSpace":
        """The same trajectory with other samples, given as `data` gives them."""
        parts = np.split(data, np.cumsum([len(readout) for readout in self.readouts[:-1]], dtype=int), axis=1)
        return KSpace(tuple(replace(readout, data=part) for readout, part in zip(self.readouts, parts, strict=True)))

    @cached_property
    def k(self) -> Real:
        """`[3, sample]`: kz, ky and kx in cycles per FOV."""
        k, at = np.empty((3, self.count), np.float32), 0
        for readout in self.readouts:
            end = at + len(readout)
            k[0, at:end], k[1, at:end], k[2, at:end] = readout.k
            at = end
        return k

    @cached_property
    def time_s(self) -> Real:
        """`[sample]`."""
        return np.concatenate([readout.time_s for readout in self.readouts])

    @cached_property
    def weight(self) -> Real:
        """`[sample]`: how many raw samples each one stands for."""
        return np.concatenate([np.ones(len(r), np.float32) if r.weight is None else r.weight for r in self.readouts])

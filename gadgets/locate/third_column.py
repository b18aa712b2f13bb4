"""Whether the third column of a volume's trajectory is kz, or a density weight or zeros beside a stack's counter."""

import math

import numpy as np

from pecos_stream.recon.arrays import Real

from .placer import Evidence


class ThirdColumn:
    """A weight is never negative, and every partition of a stack repeats it, over a plane of the same radius."""

    def __init__(self) -> None:
        self.is_kz: bool | None = None
        self._peaks: list[float] = []  # the least and the greatest so far
        self._radii: list[float] = []
        self._partitions: set[int] = set()
        self._seen: dict[tuple[float, ...], int] = {}  # the partition in which each path first came

    def observe(self, k: Real, partition: int) -> None:
        """Learn from the finite `[column, sample]` of one readout."""
        low, peak, radius = float(k[2].min()), float(k[2].max()), float(np.hypot(k[0], k[1]).max())
        self._peaks, self._radii = _bounds(self._peaks, peak), _bounds(self._radii, radius)
        self._partitions.add(partition)
        path = tuple(k[:, [0, k.shape[1] // 2, -1]].ravel().tolist())
        repeated = self._seen.setdefault(path, partition) != partition and radius > 1e-3 * peak
        if low < -1e-4 * max(radius, peak):
            self.is_kz = True
        elif _differ(self._peaks) and (_differ(self._radii) or math.isclose(low, peak, rel_tol=1e-4)):
            self.is_kz = self._peaks[1] > 1e-4 * radius or None
        elif repeated or (len(self._partitions) > 2 and not self._peaks[1]):
            self.is_kz = False

    def settle(self, evidence: Evidence) -> bool:
        """Whether the answer is known."""
        if self.is_kz is None and evidence >= Evidence.CUT:
            self.is_kz = len(self._partitions) < 2 and bool(self._peaks) and self._peaks[1] > 0
        return self.is_kz is not None


def _bounds(bounds: list[float], value: float) -> list[float]:
    return [min(*bounds, value), max(*bounds, value)] if bounds else [value, value]


def _differ(bounds: list[float]) -> bool:
    return bounds[0] < 0.8 * bounds[1]

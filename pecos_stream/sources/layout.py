"""A scan described in a console's own terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import PecosError
from ..mrd.readout import MAX_SAMPLES, Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """What a sequence acquires, and in which order. Axes are (read, phase, slice); trailing ones may be left out.

    A run holds its noise windows, then its dummy windows, then its readouts, all of the same length.

    Attributes:
        matrix: Pixels of the image.
        fov_mm: The field of view. A 2D scan may give its slice thickness as the third number.
        dwell_us: The true time between two raw samples, from `Experiment.get_rx_ts()`.
        oversampling: Raw samples for each nominal point.
        padding: Nominal points acquired before and after the `matrix[0]` that are wanted.
        lines: Each readout's phase line, or (phase line, partition), from 0; line n // 2 has k = 0.
            Without it, and without `trajectory`, all lines in rising order, partition by partition.
        trajectory: `[readout, raw sample, axis]` in cycles per FOV, padding included, as the gradients play it.
        batches: The number of readouts in each batch, or one number for all but a shorter last batch.
        averages: How many times each batch is run before the next.
        noise_windows: Windows without signal at the start of a run: one number, or one for each batch.
        dummy_windows: Windows to pass over after those: one number, or one for each batch.
        conjugate: Conjugate the samples. The wrong choice mirrors every axis of the image.
        frequency_mhz: The Larmor frequency, for the header.
        contrasts: Each readout's image, from 0, where the scan takes several in turn, such as two echoes.
    """

    matrix: Sequence[int]
    fov_mm: Sequence[float]
    dwell_us: float
    oversampling: int = 1
    padding: int = 0
    lines: ArrayLike | None = None
    trajectory: ArrayLike | None = None
    batches: int | Sequence[int] | None = None
    averages: int = 1
    noise_windows: int | Sequence[int] = 0
    dummy_windows: int | Sequence[int] = 0
    conjugate: bool = False
    frequency_mhz: float | None = None
    contrasts: ArrayLike | None = None


@dataclass(frozen=True)
class Run:
    """What one `Experiment.run()` holds."""

    noise: int
    dummies: int
    readouts: range
    average: int

    @property
    def windows(self) -> int:
        """The number of receive windows."""
        return self.noise + self.dummies + len(self.readouts)


class Plan:
    """A layout, checked and spelt out."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.matrix, self.fov_mm = geometry(layout.matrix, layout.fov_mm)
        self.dwell_us = _positive(layout.dwell_us, "dwell_us")
        self.frequency_hz = _positive(layout.frequency_mhz, "frequency_mhz") * 1e6 if layout.frequency_mhz else None
        self.oversampling = _count(layout.oversampling, "oversampling", 1)
        self.averages = _count(layout.averages, "averages", 1)
        self.discard = _count(layout.padding, "padding", 0) * self.oversampling
        if layout.lines is not None and layout.trajectory is not None:
            raise PecosError("Give either lines or a trajectory, not both.")
        self.trajectory = None if layout.trajectory is None else self._trajectory(layout.trajectory)
        nominal = self.matrix[0] * self.oversampling + 2 * self.discard
        self.samples = nominal if self.trajectory is None else int(self.trajectory.shape[1])
        if not 2 * self.discard < self.samples <= MAX_SAMPLES:
            raise PecosError(
                f"A window of {self.samples} raw samples must be longer than its padding and at most {MAX_SAMPLES}."
            )
        self.lines = self._lines(layout.lines)
        self.contrasts = np.zeros(len(self.lines), np.int64)
        if layout.contrasts is not None:
            self.contrasts = np.array(_counts(layout.contrasts, "contrasts", 0), np.int64)
        if len(self.contrasts) != len(self.lines):
            raise PecosError(f"contrasts must hold one number for each of the {len(self.lines)} readouts.")
        self.runs = self._runs()

    @cached_property
    def kind(self) -> str:
        """The format's name for the trajectory."""
        if self.trajectory is None:
            return "cartesian"
        first, last = self.trajectory[:, 0].astype(float), self.trajectory[:, -1].astype(float)
        middle = (self.samples - 1) // 2
        bend = self.trajectory[:, middle] - first - (last - first) * middle / max(self.samples - 1, 1)
        off_centre = first[:, 0] * last[:, 1] - first[:, 1] * last[:, 0]
        spokes = np.abs(bend).max() < 0.05 and np.abs(off_centre).max() < 0.05 * np.abs(last - first).max()
        return "radial" if spokes else "other"

    def _trajectory(self, given: ArrayLike) -> NDArray[np.float32]:
        axes = 3 if self.matrix[2] > 1 else 2
        k = _numbers(given, "trajectory")
        if k.ndim != 3 or not axes <= k.shape[2] <= 3 or not k.size:
            raise PecosError(f"The trajectory must be [readout, raw sample, {axes}], not of shape {k.shape}.")
        reach = float(
            (np.abs(k[:, self.discard : k.shape[1] - self.discard, :axes]) / self.matrix[:axes]).max(initial=0)
        )
        if k.shape[1] > 2 * self.discard and not 0.1 <= reach <= 1.5:
            raise PecosError(
                f"The trajectory reaches {reach:.3g} times the matrix, where 0.5 is its edge. "
                "Give it in cycles per FOV: k in cycles per metre, times the FOV in metres."
            )
        return k[..., :axes].astype(np.float32)

    def _lines(self, given: ArrayLike | None) -> NDArray[np.int64]:
        """`[readout, 2]`: the two encoding counters."""
        _, ny, nz = self.matrix
        if self.trajectory is not None:
            return np.stack(np.divmod(np.arange(len(self.trajectory)), 65536)[::-1], axis=1)
        if given is None:
            return np.stack(np.divmod(np.arange(ny * nz), ny)[::-1], axis=1)
        lines = _numbers(given, "lines")
        if lines.ndim == 1 and nz == 1:
            lines = np.stack([lines, np.zeros_like(lines)], axis=1)
        if lines.ndim != 2 or lines.shape[1] != 2 or not lines.size:
            raise PecosError("lines must hold one phase line for each readout, or in 3D one (line, partition).")
        if (lines % 1).any() or lines.min() < 0 or (lines >= (ny, nz)).any():
            raise PecosError(f"lines must be whole numbers from 0: lines below {ny} and partitions below {nz}.")
        return lines.astype(np.int64)

    def _runs(self) -> list[Run]:
        total, given = len(self.lines), self.layout.batches
        sizes = _counts(total if given is None else given, "batches", 1)
        if np.ndim(0 if given is None else given) == 0:
            sizes = [min(sizes[0], total - start) for start in range(0, total, sizes[0])]
        if sum(sizes) != total:
            raise PecosError(f"The batches hold {sum(sizes)} readouts, but the scan has {total}.")
        noise = _each(self.layout.noise_windows, "noise_windows", len(sizes))
        dummies = _each(self.layout.dummy_windows, "dummy_windows", len(sizes))
        ends = np.cumsum(sizes).tolist()
        return [
            Run(noise[batch], dummies[batch], range(end - sizes[batch], end), average)
            for batch, end in enumerate(ends)
            for average in range(self.averages)
        ]


def geometry(matrix: Sequence[int], fov_mm: Sequence[float]) -> tuple[tuple[int, int, int], Vector]:
    """Both as triples. An axis of one pixel needs no FOV: it is made as thick as a pixel is wide."""
    sizes = _counts(matrix, "matrix", 1)
    lengths = [_positive(length, "fov_mm") for length in _numbers(fov_mm, "fov_mm").ravel()]
    if not 1 <= len(sizes) <= 3 or not 1 <= len(lengths) <= 3 or max(sizes[len(lengths) :], default=1) > 1:
        raise PecosError(f"Give matrix and fov_mm as (read, phase, slice), with a FOV for each axis of {sizes}.")
    nx, ny, nz = [*sizes, 1, 1][:3]
    x, y, z = [*lengths, lengths[0] / nx, lengths[0] / nx][:3]
    return (nx, ny, nz), (x, y, z)


def _numbers(given: Any, name: str) -> NDArray[np.float64]:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise PecosError(f"{name} must hold finite, real numbers only, in rows of one length.")
    return values.astype(np.float64)


def _positive(given: Any, name: str) -> float:
    values = _numbers(given, name)
    if values.size != 1 or values.item() <= 0:
        raise PecosError(f"{name} must be a number above zero, not {given}.")
    return float(values.item())


def _counts(given: Any, name: str, least: int) -> list[int]:
    values = _numbers(given, name).ravel()
    most = math.inf if name == "batches" else 65535
    if (values % 1).any() or (values < least).any() or (values > most).any():
        raise PecosError(f"{name} must be whole, at least {least} and within 16 bits, not {given}.")
    return [int(value) for value in values]


def _count(given: Any, name: str, least: int) -> int:
    values = _counts(given, name, least)
    if len(values) != 1:
        raise PecosError(f"{name} must be one number, not {given}.")
    return values[0]


def _each(given: Any, name: str, batches: int) -> list[int]:
    values = _counts(given, name, 0)
    if len(values) not in (1, batches):
        raise PecosError(f"{name} must be one number, or one for each of the {batches} batches.")
    return values * (batches // len(values))

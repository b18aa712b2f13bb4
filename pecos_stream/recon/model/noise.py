"""The noise level, as the standard deviation of a raw sample's real part, where no noise scan gave it."""

from functools import lru_cache
from math import ceil, log, sqrt
from statistics import fmean, median

import numpy as np

from ..arrays import Complex, Real
from ..kernels.compiler import brief_kernel
from ..kernels.simd import WIDTH, cos_sin, kernel, load, padded, spread, store
from .encoding import Encoding
from .kspace import KSpace, Samples

_BAND = (0.62, 0.9)  # FOVs from the centre: past the object, yet short of the receiver's roll-off
_TAPER = 0.12  # of the extent of k-space
_OUTER = 0.55  # of the samples: fewer hold less of the object, and give a rougher figure
_BLOCK = 8  # pixels over which power is averaged
_QUIET = 0.35, 0.06  # of the blocks: for a steady figure, and for an image with detail nearly everywhere
_CHANCE = 2.0  # by which the second may lie lower in power for no reason
_ROLL_OFF = 9.0  # in power: the most that a receiver's filter was seen to take at the FOV's edge
_EXCESS = 0.92  # undoes what the object adds, as scans taken twice show it; its aliases add as much again
_LOUDEST = 1.5  # times the coils' median: more is the object's own detail, which compression gathers in a few of them
_CONTRADICTS = 0.6  # of the measured level; a few dozen samples miss it by a tenth
_CYCLES = 96  # of a readout's path; more costs time and adds little
_LANE_NUMBERS = np.arange(WIDTH, dtype=np.float32)


@lru_cache(maxsize=16)
def _taper(samples: int) -> Real:
    """A Blackman window of unit energy, so that the object does not leak into the band."""
    window = np.blackman(samples + 2)[1:-1]
    return np.asarray(window / np.linalg.norm(window), np.float32)


def _level(power: Real) -> float:
    """|noise|² is exponential with mean 2σ²; its median is ln 2 of that and ignores a few bins of signal.

    `power` is `[coil, bin]`, and is put out of order.
    """
    power.partition(middle := power.shape[1] // 2)
    return sqrt(fmean(power[:, middle].tolist()) / (2 * log(2)))


@brief_kernel
def _top_speed(kz: Real, ky: Real, kx: Real, count: int) -> float:
    """In cycles per FOV and sample, over 64 stretches or so."""
    stride, top = max(1, count // 64), 0.0
    for at in range(stride, count, stride):
        square = 0.0
        for k in kz, ky, kx:
            step = k[at] - k[at - stride] if at < len(k) else 0.0
            square += step * step
        top = max(top, square)
    return sqrt(top) / stride


@kernel
def _band_power(data: Complex, taper: Real, low: int, power: Real) -> None:
    """Of the last samples' spectrum under `taper`: `power[coil, side, j]` is that of the frequency ±(low + j).

    A few dozen bins by Horner's rule take less time than NumPy needs to plan an FFT.
    """
    count, (coils, _, bins) = len(taper), power.shape
    for first in range(0, bins, WIDTH):
        cos, sin = cos_sin((load(_LANE_NUMBERS, 0) + (low + first)) / count)
        for coil in range(coils):
            part = data[coil, data.shape[1] - count :]
            a = b = c = d = spread(0.0)  # the transforms a + ib and c + id of the real and the imaginary part
            for n in range(count):
                a, b = a * cos - b * sin + part[n].real * taper[n], a * sin + b * cos
                c, d = c * cos - d * sin + part[n].imag * taper[n], c * sin + d * cos
            store(power, 2 * coil * bins + first, (a - d) * (a - d) + (b + c) * (b + c))
            store(power, (2 * coil + 1) * bins + first, (a + d) * (a + d) + (b - c) * (b - c))


def outside_fov(samples: Samples) -> float | None:
    """From the band of an oversampled readout that lies just outside the FOV; None if it has no such band."""
    count = len(samples)
    if count < 32 or samples.weight is not None:
        return None
    kz, ky, kx = (np.ascontiguousarray(k, np.float32) for k in samples.k)
    if not 0 < (speed := _top_speed(kz, ky, kx, count)) < 1:
        return None
    count = min(count, ceil(_CYCLES / speed))
    low, high = ceil(_BAND[0] * speed * count), int(min(_BAND[1] * speed, 0.45) * count)
    if high - low < 3:
        return None
    power = np.empty((len(samples.data), 2, padded(high - low)), np.float32)
    _band_power(np.ascontiguousarray(samples.data, np.complex64), _taper(count), low, power)
    return _level(power[..., : high - low].reshape(len(power), -1))


def measured_noise(kspace: KSpace) -> float | None:
    """The level that a noise scan or the band outside the FOV gave, if either did."""
    known = [readout.noise for readout in kspace.readouts[:: 1 + len(kspace.readouts) // 64] if readout.noise]
    if not known:
        some = kspace.readouts[:: max(1, len(kspace.readouts) // 8)]
        known = [level for readout in some if (level := outside_fov(readout))]
    return float(median(known)) if known else None


def contradicted(kspace: KSpace, level: float) -> bool:
    """Whether the ends of some readouts hold far less than such noise alone, as after a noise scan at another gain.

    The coils count together, since separating simultaneous slices gathers their noise into one combination.
    """
    ends: list[Complex] = []
    weights: list[Real] = []
    for readout in kspace.readouts[:: 1 + len(kspace.readouts) // 8]:
        data, count = readout.data, len(readout)
        weight = np.ones(count, np.float32) if readout.weight is None else readout.weight
        ends += data[:, : count // 4], data[:, count - count // 4 :]
        weights += weight[: count // 4], weight[count - count // 4 :]
    power = np.square(np.abs(np.concatenate(ends, axis=1)) / np.float32(level)).sum(axis=0) * np.concatenate(weights)
    power = power[power > 0]
    return len(power) >= 32 and _level(power[None]) < _CONTRADICTS


def _outer_band(kspace: KSpace) -> Real:
    """A weight for each sample. It has no sharp border, or the object's edges would ring all over the band's image."""
    radius, taper = np.zeros(kspace.count, np.float32), np.ones(kspace.count, np.float32)
    for k in kspace.k:
        low, high = float(k.min()), float(k.max())
        if high - low >= 8:
            radius += np.square(k / max(-low, high))
            taper *= _step(np.minimum(k - low + 0.5, high + 0.5 - k) / (_TAPER * (high - low)))
    radius = np.sqrt(radius)
    start, full, end = np.quantile(radius[:: 1 + kspace.count // 5000], [1 - _OUTER, 1 - _OUTER / 3, 1])
    if not kspace.lines:
        taper *= _step((end - radius) / max(end - full, 1e-6))
    return np.asarray(taper * _step((radius - start) / (full - start)) if full > start else taper, np.float32)


def _step(x: Real) -> Real:
    """Rises smoothly from 0 to 1, as x does."""
    return np.asarray(np.sin(np.float32(np.pi / 2) * np.clip(x, 0, 1)) ** 2)


def estimated_noise(kspace: KSpace, encoding: Encoding) -> Real:
    """`[coil, x]`, from the image of the outer samples alone, where that is quietest.

    Fine detail gathers at edges and noise is everywhere, so this needs no empty background. Along the readout of a
    Cartesian scan the level follows the receiver's filter. Known noise goes the same way, and gives the scale.
    """
    lines, outer, width = bool(kspace.lines), _outer_band(kspace), encoding.grid.shape[2]

    def quiet_powers(samples: Complex) -> Real:
        """`[share, column of blocks]`."""
        power = np.abs(encoding.adjoint(samples[None])[0]) ** 2
        for axis, pixels in enumerate(power.shape):
            edges = np.linspace(0, pixels, 1 + max(1, pixels // _BLOCK)).astype(int)
            power = np.moveaxis(
                np.moveaxis(np.add.reduceat(power, edges[:-1], axis), axis, -1) / np.diff(edges), -1, axis
            )
        columns = np.sort(power.reshape(-1, power.shape[2] if lines else 1), axis=0)
        return np.array([columns[: ceil(share * len(columns))].mean(axis=0) for share in _QUIET])

    def profile(powers: Real) -> Real:
        many, few = powers / (known.mean(axis=1, keepdims=True) + 1e-30)
        power = np.minimum(many, _CHANCE * few)
        power = np.minimum(power, _ROLL_OFF * np.sort(power)[: 1 + len(power) // 8].mean())
        power = np.convolve(np.pad(power, 2, "symmetric"), np.array([1, 4, 6, 4, 1]) / 16, "valid")
        pixels, blocks = ((np.arange(n) + 0.5) / n for n in (width, len(power)))
        return np.asarray(np.interp(pixels, blocks, power) ** 0.5)

    white = np.random.default_rng(0).standard_normal(2 * kspace.count, np.float32).view(np.complex64)
    known, data = quiet_powers(white * outer / np.sqrt(kspace.weight)), kspace.data
    peak = np.float32(np.abs(data.view(np.float32)).max() or 1)
    scale = float(peak) * _EXCESS ** (1 if encoding.covered > 0.9 else 2) / (profile(known).mean() or 1)
    levels = np.asarray(scale * np.array([profile(quiet_powers(coil * outer / peak)) for coil in data]))
    np.minimum(levels, _LOUDEST * np.median(levels, axis=0), out=levels)
    # Streaks leave no quiet place in the image of scattered samples, and the outermost ones may then say less.
    return levels if lines else levels * min(1.0, _at_edge(kspace) / (sqrt(np.mean(levels**2)) or 1))


def frame_noise(kspace: KSpace) -> tuple[float, bool]:
    """The level, and whether it was measured. If not, it is a quick upper bound, from the edge of k-space."""
    level = measured_noise(kspace)
    return (level, True) if level else (_at_edge(kspace), False)


def _at_edge(kspace: KSpace) -> float:
    stride = max(1, kspace.count // 50_000)
    k = kspace.k[:, ::stride]
    radius = ((k / np.maximum(np.abs(k).max(axis=1, keepdims=True), 1)) ** 2).sum(axis=0)
    edge = np.flatnonzero(radius >= np.quantile(radius, 0.9)) * stride
    return _level(np.abs(kspace.data[:, edge]) ** 2 * kspace.weight[edge])

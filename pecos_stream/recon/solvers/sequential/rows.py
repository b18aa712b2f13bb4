"""The rows of sequential ART, and their separable factors."""

from dataclasses import dataclass

from ...arrays import Array, Complex, Real
from ...kernels.simd import WIDTH, Lanes, aligned, cos_sin, inline, load, padded, store

TINY = 1e-30  # the least squared modulus: it keeps denormal numbers, which are slow, out of the image


@dataclass(frozen=True)
class Rows:
    """A problem scaled to suit float32, with the axis that best fills whole vectors last."""

    k: Real  # [sample, 3], in cycles per pixel
    data: Complex  # [sample, coil], times `gain`
    maps: Complex  # [coil, z, y, x], each of root mean square 1
    gain: float  # the relaxation over a row's squared norm, which the maps' scale makes the number of pixels
    field_hz: Real | None = None  # [z, y, x]
    time_s: Real | None = None  # [sample]


def places(along: Array, across: Array) -> Array:
    """Join the positions `[3, n]` along a line and those of the lines, each padded to whole vectors."""
    width = padded(along.shape[1])
    joined = aligned(3, width + padded(across.shape[1]))
    joined[:, : along.shape[1]], joined[:, width : width + across.shape[1]] = along, across
    return joined


@inline
def tabulate(kz: float, ky: float, kx: float, positions: Array, start: int, end: int, table: Array) -> None:
    """Fill `table[2, start:end]` with the cosine and sine of 2π k·r at `positions[3, start:end]`."""
    n = positions.shape[1]
    for at in range(start, end, WIDTH):
        cos, sin = cos_sin(load(positions, at) * kz + load(positions, n + at) * ky + load(positions, 2 * n + at) * kx)
        store(table, at, cos)
        store(table, n + at, sin)


@inline
def turn_back(re: Lanes, im: Lanes, cos: Lanes, sin: Lanes) -> tuple[Lanes, Lanes]:
    """(re + i·im)·(cos - i·sin). Either pair may be plain numbers."""
    return re * cos + im * sin, im * cos - re * sin

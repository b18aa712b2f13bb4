"""Shrinkage of overlapping patches in the cosine basis (Guleryuz, IEEE Trans. Image Process. 16:3020, 2007).

Within 8 × 8 pixels, or 4 × 4 × 4 of a volume, anatomy has a few large coefficients, and noise and aliasing have many
small ones. Each patch loses its small ones, and the patches are averaged, the sparser ones with more weight. The real
and the imaginary part are shrunk side by side.

For speed, a tile of the image is laid out as 64 planes, one for each place in a patch. A register then holds the same
pixel of four or eight neighbouring patches, and no transform crosses lanes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product
from math import prod

import numpy as np

from ..arrays import Array, Complex, Real, Shape
from ..kernels.cores import share_out
from ..kernels.dct import SCALES, dct4, dct8, idct4, idct8, load8, store8
from ..kernels.simd import (
    ONES,
    REGISTER,
    WIDTH,
    Lanes,
    aligned,
    at_least,
    at_most,
    inline,
    kernel,
    load_register,
    padded,
    spread_register,
    store,
    swapped,
)

PLACES = 64  # pixels in a patch, and so the number of ways to lay a grid of patches on an image
_PATCH = PLACES * REGISTER
_TILE = 40_000  # pixels in a slice's tile, whose planes then stay in a core's own cache
_BLOCK = 250_000  # and in a volume's, where smaller ones would be mostly margin
_LEAST = 1e-7  # a level that shrinks nothing, for an object of level 1
# An error in the phase map shows the real part's edges in the imaginary part, so some of their power counts there.
_KIN = np.tile(np.array([0, 0.1], np.float32), WIDTH // 2)
_NONE = np.zeros(0, np.float32)


@inline
def _third_axis(patch: Array, inverse: bool) -> None:
    for group in range(16):
        at = REGISTER * (group % 4 + group // 4 * 8)
        b, c, d = at + 4 * REGISTER, at + 32 * REGISTER, at + 36 * REGISTER
        x0, x1 = load_register(patch, at), load_register(patch, b)
        x2, x3 = load_register(patch, c), load_register(patch, d)
        x0, x1, x2, x3 = idct4(x0, x1, x2, x3) if inverse else dct4(x0, x1, x2, x3)
        store(patch, at, x0)
        store(patch, b, x1)
        store(patch, c, x2)
        store(patch, d, x3)


@inline
def _begin(planes: Array, at: int, places: Array, cube: bool, patch: Array) -> None:
    """Fetch a register of patches, and transform them along all axes but the last."""
    for row in range(8):
        p = places[row]
        x0, x1 = load_register(planes, at + p[0]), load_register(planes, at + p[1])
        x2, x3 = load_register(planes, at + p[2]), load_register(planes, at + p[3])
        x4, x5 = load_register(planes, at + p[4]), load_register(planes, at + p[5])
        x6, x7 = load_register(planes, at + p[6]), load_register(planes, at + p[7])
        store8(patch, 8 * REGISTER * row, REGISTER, dct8((x0, x1, x2, x3, x4, x5, x6, x7), cube))
    if cube:
        _third_axis(patch, False)


@inline
def _gain(guide: Lanes, precision: Lanes, wiener: bool) -> Lanes:
    """Wiener's, or a threshold with a ramp from half its power to one and a half, so that rounding changes little."""
    power = guide * guide
    if wiener:
        power = (power + swapped(power) * load_register(_KIN, 0)) * precision
        return power / (power + 1.0)
    return at_most(at_least(power * precision - 0.5, 0.0), 1.0)


@inline
def _add(sums: Array, at: int, value: Lanes, weight: Lanes) -> None:
    store(sums, at, load_register(sums, at) + value * weight)


@inline
def _tabulate(real_level: float, imaginary_level: float, damping: float, cosines: Array, work: Array) -> None:
    """After room for two patches, `work` gets 1/level² for each coefficient, and then a fixed gain for each."""
    real, imaginary = 1 / max(real_level, _LEAST), 1 / max(imaginary_level, _LEAST)
    ones = load_register(ONES, 0)
    levels = ones * (real * real) + (1.0 - ones) * (imaginary * imaginary)
    for place in range(PLACES):
        power, roughness = cosines[0, place], cosines[1, place]
        precision = levels if place else at_least(levels, ones * (1 / (_LEAST * _LEAST)))
        store(work, 2 * _PATCH + place * REGISTER, precision * power)
        store(work, 3 * _PATCH + place * REGISTER, spread_register(power / (1 + damping * roughness)))


@inline
def _divide(sums: Array, weights: Array, behind: Array) -> None:
    """By the weights of the patches that hold each pixel. Those start `behind[grid, plane]` it."""
    plane, width = len(sums) // PLACES, weights.shape[1]
    for place in range(PLACES):
        for at in range(0, plane, REGISTER):
            total = spread_register(1e-20)
            for grid in range(len(behind)):
                total += load_register(weights, grid * width + plane + at - behind[grid, place])
            store(sums, place * plane + at, load_register(sums, place * plane + at) / total)


@kernel
def _shrink(
    real_level: float,
    imaginary_level: float,
    damping: float,
    grids: Array,
    behind: Array,
    cosines: Array,
    cube: bool,
    local: Array,
    planes: Array,
    pilot: Array,
    work: Array,
    sums: Array,
    weights: Array,
) -> None:
    """`sums` gets the mean of the shrunk patches of `grids`, which give the places of a patch's pixels in `planes`.

    `local` is a factor on 1/level² for each patch. An empty `pilot` asks for a threshold. Each grid's row of `weights`
    gets those of its patches, after a plane's length of zeros.
    """
    _tabulate(real_level, imaginary_level, damping, cosines, work)
    patch, guide, precision, fixed = work[:_PATCH], work[_PATCH:], work[2 * _PATCH :], work[3 * _PATCH :]
    step, width, wiener = 8 * REGISTER, weights.shape[1], len(pilot) > 0
    for at in range(0, len(sums), REGISTER):
        store(sums, at, spread_register(0.0))
    for at in range(0, len(local), REGISTER):
        here = load_register(local, at)
        for grid in range(len(grids)):
            places, kept = grids[grid], spread_register(1.0)
            _begin(planes, at, places, cube, patch)
            if wiener:
                _begin(pilot, at, places, cube, guide)
            for column in range(0, step, REGISTER):
                x, s = dct8(load8(patch, column, step), cube), load8(precision, column, step)
                p = dct8(load8(guide, column, step), cube) if wiener else x
                g0, g1 = _gain(p[0], s[0] * here, wiener), _gain(p[1], s[1] * here, wiener)
                g2, g3 = _gain(p[2], s[2] * here, wiener), _gain(p[3], s[3] * here, wiener)
                g4, g5 = _gain(p[4], s[4] * here, wiener), _gain(p[5], s[5] * here, wiener)
                g6, g7 = _gain(p[6], s[6] * here, wiener), _gain(p[7], s[7] * here, wiener)
                kept += (g0 * g0 + g1 * g1 + g2 * g2 + g3 * g3) + (g4 * g4 + g5 * g5 + g6 * g6 + g7 * g7)
                s = load8(fixed, column, step)
                g0, g1, g2, g3 = g0 * s[0], g1 * s[1], g2 * s[2], g3 * s[3]
                g4, g5, g6, g7 = g4 * s[4], g5 * s[5], g6 * s[6], g7 * s[7]
                x = x[0] * g0, x[1] * g1, x[2] * g2, x[3] * g3, x[4] * g4, x[5] * g5, x[6] * g6, x[7] * g7
                store8(patch, column, step, idct8(x, cube))
            if cube:
                _third_axis(patch, True)
            weight = 1.0 / kept
            store(weights, grid * width + len(sums) // PLACES + at, weight)
            for row in range(8):
                x, to = idct8(load8(patch, step * row, REGISTER), cube), places[row]
                _add(sums, at + to[0], x[0], weight)
                _add(sums, at + to[1], x[1], weight)
                _add(sums, at + to[2], x[2], weight)
                _add(sums, at + to[3], x[3], weight)
                _add(sums, at + to[4], x[4], weight)
                _add(sums, at + to[5], x[5], weight)
                _add(sums, at + to[6], x[6], weight)
                _add(sums, at + to[7], x[7], weight)
    _divide(sums, weights, behind)


@inline
def _move(line: Array, pixel: int, planes: Array, place: int, back: bool) -> None:
    if back:
        line[np.uint64(pixel)] = planes[np.uint64(place)]
    else:
        planes[np.uint64(place)] = line[np.uint64(pixel)]


@kernel
def _copy(image: Array, planes: Array, z: Array, y: Array, x: Array, back: bool) -> None:
    """Each axis has two rows: the pixels, and what they add to a place in `planes`."""
    plane = len(planes) // PLACES
    for k in range(z.shape[1]):
        for j in range(y.shape[1]):
            line, part = image[z[0, k], y[0, j]], planes[z[1, k] + y[1, j] :]
            for i in range(0, x.shape[1], 4):
                pixel, place = int(x[0, i]), int(x[1, i])
                if i + 4 <= x.shape[1] and pixel + 4 <= len(line):  # four in a row, on planes in a row
                    for step in range(4):
                        _move(line, pixel + step, part, place + step * plane, back)
                else:
                    for at in range(i, min(i + 4, x.shape[1])):
                        _move(line, x[0, at], part, x[1, at], back)


@dataclass(frozen=True)
class _Tile:
    """A box of the image, with a margin of one patch. The image is periodic, as a Fourier transform's is."""

    whole: tuple[Array, Array, Array]  # for `_copy`
    core: tuple[Array, Array, Array]
    corners: tuple[Array, ...]  # an index to the pixel in the middle of each patch's range of places


class _Layout:
    """The tiles of an image. They depend on its shape alone, so that the number of cores changes no pixel."""

    def __init__(self, shape: Shape) -> None:
        self.spare: list[tuple[Array, ...]] = []  # work space that no thread is using
        self.cube = min(shape) >= 4
        patch = (4, 4, 4) if self.cube else (1, 8, 8)
        # Where each axis's pixels go among the 64. A cube's y is split, so that x and z each take four in a row.
        slots = ([0, 8, 16, 24], [0, 4, 32, 36], [0, 1, 2, 3]) if self.cube else ([0], range(0, 64, 8), range(8))
        blocks = [-(-n // p) for n, p in zip(shape, patch, strict=True)]
        cuts = [1 if self.cube else shape[0], 1, 1]
        while prod(shape) / prod(cuts) > (_BLOCK if self.cube else _TILE):
            cuts[int(np.argmax(np.divide(blocks, cuts)))] += 1
        blocks = [-(-n // cut) for n, cut in zip(blocks, cuts, strict=True)]
        margins = [int(p > 1) for p in patch]
        nz, ny, nx = (n + 2 * margin for n, margin in zip(blocks, margins, strict=True))
        self.counts = nz, ny, nx
        self.starts = padded(2 * (nz * ny * nx - (ny * nx if self.cube else 0) - nx - 1))  # floats at which patches do
        plane = (padded(2 * nz * ny * nx + WIDTH) // WIDTH | 1) * WIDTH // 2  # odd, or planes would share cache sets
        self.floats = 2 * PLACES * plane
        places = [
            (np.arange(n)[:, None] * stride + np.array(slot) * plane).ravel()
            for n, stride, slot in zip(self.counts, (ny * nx, nx, 1), slots, strict=True)
        ]
        axes = []
        for n, p, count, margin, place in zip(shape, patch, blocks, margins, places, strict=True):
            parts = []
            for start in range(0, n, count * p):
                whole = np.array([(start - margin * p + np.arange(len(place))) % n, place], np.uint32)
                core = whole[:, margin * p :][:, : min(count * p, n - start)].copy()
                parts.append((whole, core, (whole[0, ::p] + p - 1) % n))
            axes.append(parts)
        self.tiles = [
            _Tile((z[0], y[0], x[0]), (z[1], y[1], x[1]), np.ix_(z[2], y[2], x[2])) for z, y, x in product(*axes)
        ]
        order = np.add.outer(np.add.outer(slots[0], slots[1]), slots[2]).ravel()
        self.cosines = np.empty((2, PLACES), np.float32)  # the power of each, and its Σ|∇|² at a power of one
        z, y, x = (np.square(SCALES[p]) for p in patch)
        self.cosines[0, order] = np.multiply.outer(np.multiply.outer(z, y), x).ravel()
        z, y, x = (2 - 2 * np.cos(np.pi * np.arange(p) / p) for p in patch)
        self.cosines[1, order] = np.add.outer(np.add.outer(z, y), x).ravel()
        self.grids = np.empty((PLACES, 8, 8), np.uint32)
        for grid, shift in zip(self.grids, _shifts(self.cube), strict=True):
            z, y, x = (place[by : by + p] for place, by, p in zip(places, shift, patch, strict=True))
            grid.reshape(-1)[order] = 2 * np.add.outer(np.add.outer(z, y), x).ravel()
        self.grids = np.concatenate([self.grids] * 2)  # so that a range of them can wrap around
        self.behind = np.sort(self.grids.reshape(-1, PLACES), axis=1) % (2 * plane)


def _shifts(cube: bool) -> Array:
    """All 64 shifts (z, y, x), ordered so that each run of 2, 4, 8, ... of them is evenly spread."""
    if cube:
        basis = [(2, 2, 2), (1, 3, 1), (0, 2, 2), (0, 1, 1), (0, 0, 2), (0, 0, 1)]
    else:
        basis = [(0, 4, 4), (0, 2, 6), (0, 1, 3), (0, 0, 4), (0, 0, 2), (0, 0, 1)]
    bits = np.arange(PLACES)[:, None] >> np.arange(6) & 1
    return np.asarray(bits @ np.array(basis) % (4 if cube else 8))


_layout = lru_cache(maxsize=8)(_Layout)


class Patches:
    """The shrinkage of complex `[z, y, x]` images of one shape, for one run of a solver.

    `noise` is the relative noise level at each pixel, where it is not even.
    """

    def __init__(self, shape: Shape, noise: Real | None = None) -> None:
        self._layout = layout = _layout(shape)
        self._next = 0
        self._spare = [] if layout.cube else layout.spare  # a volume's is too large to keep
        self._local = [np.ones(layout.starts, np.float32)] * len(layout.tiles)
        if noise is not None:
            precision = np.broadcast_to(1 / np.square(noise, dtype=np.float32), shape)
            self._local = [np.resize(np.repeat(precision[tile.corners], 2), layout.starts) for tile in layout.tiles]

    def threshold(self, image: Complex, levels: tuple[float, float], grids: int, damping: float, out: Complex) -> None:
        """Fill `out` with the mean over that many grids of patches, other ones at each call.

        `levels` are the thresholds of the real and the imaginary part. A patch keeps the mean of its real part.
        `damping` is the weight of a penalty ½‖∇x‖² within each patch.
        """
        self._run(image, None, levels, float(damping), grids, out)

    def wiener(self, image: Complex, pilot: Complex, noise: float, grids: int) -> Complex:
        """The Wiener filter in each patch, with the signal's power taken from `pilot`, an earlier estimate."""
        out = np.empty_like(image)
        self._run(image, pilot, (noise, noise), 0.0, grids, out)
        return out

    def _run(
        self,
        image: Complex,
        pilot: Complex | None,
        levels: tuple[float, float],
        damping: float,
        grids: int,
        out: Complex,
    ) -> None:
        layout, chosen = self._layout, slice(self._next, self._next + grids)
        self._next = chosen.stop % PLACES
        tables = layout.grids[chosen], layout.behind[chosen], layout.cosines, layout.cube
        shrink = partial(_shrink, float(levels[0]), float(levels[1]), damping, *tables)
        share_out(partial(self._tiles, image, pilot, shrink, out), len(self._local), image.size * grids // 4)

    def _tiles(
        self, image: Complex, pilot: Complex | None, shrink: Callable[..., None], out: Complex, first: int, last: int
    ) -> None:
        layout = self._layout
        try:
            space = self._spare.pop()
        except IndexError:
            space = (aligned(4 * _PATCH), *aligned(3, layout.floats), aligned(PLACES, 2 * layout.floats // PLACES))
        work, planes, guide, sums, weights = space
        for number in range(first, last):
            tile = layout.tiles[number]
            _copy(image.view(np.uint64), planes.view(np.uint64), *tile.whole, False)
            if pilot is not None:
                _copy(pilot.view(np.uint64), guide.view(np.uint64), *tile.whole, False)
            shrink(self._local[number], planes, _NONE if pilot is None else guide, work, sums, weights)
            _copy(out.view(np.uint64), sums.view(np.uint64), *tile.core, True)
        self._spare.append(space)

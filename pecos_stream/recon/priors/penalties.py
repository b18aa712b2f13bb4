"""Proximal maps of penalties on real `[z, y, x]` images: argmin over u of ½‖u - image‖² + threshold·penalty(u).

Each object keeps state from call to call, so it belongs to one run of one solver.
"""

import math

import numpy as np

from ..arrays import Array, Real, Shape
from ..kernels.simd import WIDTH, aligned, at_least, kernel, load, padded, rsqrt, store


@kernel
def _dual_steps(
    image: Array, primal: Array, dual: Array, ahead: Array, inside: Array, shape: Shape, floor: float, steps: int
) -> None:
    """Fast gradient projection for threshold 1 (Beck and Teboulle, IEEE Trans. Image Process. 18, 2009).

    u = max(image + div p, floor), and p ← the unit ball's nearest point to p + ∇u / ‖∇‖². `ahead` is p with momentum.
    `primal`, and each component of p, has `lag` spare lines at either end, so that every neighbour can be read.
    """
    nz, ny, nx = shape
    width, lines, lag = len(inside), nz * ny, ny if nz > 1 else 1
    margin, y, z = lag * width, primal.size, 2 * primal.size
    rate = 0.25 / max(1, (nz > 1) + (ny > 1) + (nx > 1))
    pace = 1.0
    for step in range(steps + 1):
        source = ahead if 0 < step < steps else dual
        faster = 0.5 + math.sqrt(0.25 + pace * pace)
        momentum, pace = (pace - 1) / faster, faster
        # p trails u by as far as ∇ reaches, which makes one trip through memory of the two.
        for line in range(lines + lag):
            if line < lines:
                for at in range(margin + line * width, margin + (line + 1) * width, WIDTH):
                    u = load(image, at - margin) + (load(source, at) - load(source, at - 1))
                    u += load(source, y + at) - load(source, y + at - width)
                    if nz > 1:
                        u += load(source, z + at) - load(source, z + at - margin)
                    store(primal, at, at_least(u, floor))
            if line < lag or step == steps:
                continue
            rate_y = rate if (line - lag) % ny < ny - 1 else 0.0
            rate_z = rate if line < lines else 0.0
            for column in range(0, width, WIDTH):
                at = line * width + column
                u = load(primal, at)
                px = load(source, at) + (load(primal, at + 1) - u) * (load(inside, column) * rate)
                py = load(source, y + at) + (load(primal, at + width) - u) * rate_y
                square = px * px + py * py
                if nz > 1:
                    pz = load(source, z + at) + (load(primal, at + margin) - u) * rate_z
                    shrink = rsqrt(at_least(square + pz * pz, 1.0))
                    pz *= shrink
                    store(ahead, z + at, pz + (pz - load(dual, z + at)) * momentum)
                    store(dual, z + at, pz)
                else:
                    shrink = rsqrt(at_least(square, 1.0))
                px, py = px * shrink, py * shrink
                store(ahead, at, px + (px - load(dual, at)) * momentum)
                store(ahead, y + at, py + (py - load(dual, y + at)) * momentum)
                store(dual, at, px)
                store(dual, y + at, py)


@kernel
def _scaled(source: Real, factor: np.float32, target: Real) -> None:
    """Copy between lines with and without their padding."""
    for z in range(source.shape[0]):
        for y in range(source.shape[1]):
            old, new = source[z, y], target[z, y]
            for x in range(min(len(old), len(new))):
                new[x] = factor * old[x]


class TotalVariation:
    """Isotropic TV, Σ|∇u| with forward differences that stop at the edges; with `nonnegative`, over u ≥ 0 alone.

    A call takes `steps` iterations on the dual problem, from where the last call ended. That is enough inside a solver,
    whose images change little between calls; repeated calls on one image converge to its exact proximal point.
    """

    def __init__(self, shape: Shape, nonnegative: bool = True, steps: int = 8) -> None:
        nz, ny, nx = self._shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        self._floor, self._steps = 0.0 if nonnegative else -math.inf, steps
        width, lag = padded(nx), ny if nz > 1 else 1
        self._image, self._primal = aligned(nz, ny, width), aligned(nz * ny + 2 * lag, width)
        self._dual, self._ahead = (aligned(3 if nz > 1 else 2, self._primal.size) for _ in range(2))
        self._inside = (np.arange(width) < nx - 1).astype(np.float32)
        self._result = self._primal[lag:-lag].reshape(nz, ny, width)

    def __call__(self, image: Real, threshold: float) -> Real:
        """The proximal point of `image`, as a new float32 array."""
        if threshold <= 1e-37 or _negligible(threshold, image):
            return np.maximum(image, self._floor, dtype=np.float32)
        _scaled(np.ascontiguousarray(image, np.float32), np.float32(1 / threshold), self._image)
        _dual_steps(
            self._image, self._primal, self._dual, self._ahead, self._inside, self._shape, self._floor, self._steps
        )
        result = np.empty(self._shape, np.float32)
        _scaled(self._result, np.float32(threshold), result)
        return result


def _negligible(threshold: float, image: Real) -> bool:
    """Such a threshold changes no digit, and the image in units of it would overflow when squared."""
    if 0 < math.sqrt(np.vdot(image, image)) < 1e12 * threshold:  # the quick way, unless the squares leave the range
        return False
    return threshold <= 1e-12 * float(np.abs(image).max())


class Wavelet:
    """The ℓ1 norm of the detail coefficients in an orthogonal, periodic Daubechies-2 basis of up to three levels.

    Each call shifts the basis, in a fixed order that starts at no shift, so that no block edges build up. An axis that
    cannot be halved often enough is padded with zeros.
    """

    def __init__(self, shape: Shape) -> None:
        # An axis is halved while four samples remain, the filter's length.
        depths = [min(3, max(0, int(n).bit_length() - 3)) for n in shape]
        self._levels = [[axis for axis in range(3) if depths[axis] > level] for level in range(max(depths))]
        self._periods = [1 << depth for depth in depths]
        self._padding = [(0, -n % period) for n, period in zip(shape, self._periods, strict=True)]
        self._calls = 0

    def __call__(self, image: Real, threshold: float) -> Real:
        """The proximal point of `image`, as a new float32 array."""
        import pywt

        # Odd strides change the finest level's alignment on every call; the carries reach all 8³ shifts in turn.
        n, self._calls = self._calls, self._calls + 1
        turns = (5 * n + n // 64, 3 * n + n // 8, n)
        shift = [turn % period for turn, period in zip(turns, self._periods, strict=True)]
        coarse = np.roll(np.pad(image.astype(np.float32, copy=False), self._padding), shift, (0, 1, 2))
        details = []
        for axes in self._levels:
            bands = pywt.dwtn(coarse, "db2", "periodization", axes)
            coarse = bands.pop("a" * len(axes))
            for band in bands.values():
                band -= band.clip(-float(threshold), float(threshold))
            details.append(bands)
        for axes, bands in zip(self._levels[::-1], details[::-1], strict=True):
            coarse = pywt.idwtn({"a" * len(axes): coarse, **bands}, "db2", "periodization", axes)
        nz, ny, nx = image.shape
        return np.ascontiguousarray(np.roll(coarse, [-by for by in shift], (0, 1, 2))[:nz, :ny, :nx])

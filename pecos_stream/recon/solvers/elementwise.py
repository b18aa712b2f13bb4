"""The element-wise parts of a simultaneous iteration, each in one pass over contiguous arrays.

Those that end in `first` and `last` work on that range of the pixels, so that cores can share an image.
"""

import numpy as np

from ..arrays import Complex, Real
from ..kernels.fft import COLUMNS
from ..kernels.simd import (
    ONES,
    TIMES_I,
    WIDTH,
    Lanes,
    at_least,
    at_most,
    imaginary_parts,
    inline,
    kernel,
    load,
    real_parts,
    spread,
    sqrt,
    store,
    swapped,
)

_RINGING = np.float32(0.3)  # of the object's level: the deepest undershoot beside a thin, bright wall


@inline
def _times(a: Lanes, b: Lanes, i: Lanes) -> Lanes:
    """a·b, or with -i for `i`, conj(a)·b."""
    return real_parts(a) * b + imaginary_parts(a) * (swapped(b) * i)


@kernel
def expand(maps: Complex, image: Complex, coils: Complex, first: int, last: int) -> None:
    """coils ← maps·image."""
    i, whole = load(TIMES_I, 0), last - (last - first) % COLUMNS
    for coil in range(0, maps.size, image.size):
        for at in range(first, whole, COLUMNS):
            store(coils, coil + at, _times(load(maps, coil + at), load(image, at), i))
        for at in range(whole, last):
            coils.flat[coil + at] = maps.flat[coil + at] * image.flat[at]


@kernel
def descend(
    maps: Complex, data: Complex, predicted: Complex, step: float, start: Complex, image: Complex, first: int, last: int
) -> None:
    """predicted ← data - predicted; image ← start + step·Σ conj(maps)·(that residual)."""
    minus_i, whole = load(TIMES_I, 0) * -1.0, last - (last - first) % COLUMNS
    for coil in range(0, maps.size, image.size):
        for at in range(first, whole, COLUMNS):
            residual = load(data, coil + at) - load(predicted, coil + at)
            store(predicted, coil + at, residual)
            store(image, at, load(start, at) + _times(load(maps, coil + at), residual, minus_i) * step)
        for at in range(whole, last):
            predicted.flat[coil + at] = left = data.flat[coil + at] - predicted.flat[coil + at]
            image.flat[at] = start.flat[at] + maps.flat[coil + at].conjugate() * left * step
        start = image


@inline
def _flow(source: Real, here: Real, edge: np.float32, rate: np.float32, out: Real) -> None:
    for i in range(len(out)):
        out[i] += rate * min(max(source[i] - here[i], -edge), edge)


@kernel
def diffuse(image: Real, rate: np.float32, edge: np.float32, out: Real, first: int, last: int) -> None:
    """out ← image - rate·(the gradient of Σ Huber(∇image)): diffusion, in which no step counts for more than `edge`.

    Both are complex `[z, y, x]` seen as floats, so that a neighbour along x is two places away. The range is of lines.
    """
    nz, ny, nx = image.shape
    for line in range(first, last):
        z, y = line // ny, line % ny
        row, new = image[z, y], out[z, y]
        for x in range(nx):
            new[x] = row[x]
        _flow(row[2:], row[: nx - 2], edge, rate, new[: nx - 2])
        _flow(row[: nx - 2], row[2:], edge, rate, new[2:])
        for side in -1, 1:
            if 0 <= y + side < ny:
                _flow(image[z, y + side], row, edge, rate, new)
            if 0 <= z + side < nz:
                _flow(image[z + side, y], row, edge, rate, new)


@kernel
def advance(
    shrunk: Complex,
    allowed: Real,
    give: np.float32,
    tolerance: np.float32,
    momentum: np.float32,
    image: Complex,
    ahead: Complex,
    first: int,
    last: int,
) -> None:
    """image ← `shrunk` under the soft constraint; ahead ← image + momentum·(its change).

    A negative real part is cut off, unless the imaginary part around it exceeds `tolerance`, or it is too deep to be
    ringing: the phase map is then wrong there. `give` = 0 makes the constraint hard. `allowed`, unless empty, is
    what a penalty made of the positive part. `shrunk` is flat, with a line of zeros at either end.
    """
    line, zero = image.shape[2], np.float32(0)
    here, up, down = shrunk[first + line :], shrunk[first:], shrunk[first + 2 * line :]
    left, right, a = shrunk[first + line - 1 :], shrunk[first + line + 1 :], allowed.reshape(-1)[first:last]
    x, y, limit = image.reshape(-1)[first:last], ahead.reshape(-1)[first:last], tolerance * tolerance
    for i in range(len(x)):
        re, im = here[i].real, here[i].imag
        across = up[i].imag * up[i].imag + down[i].imag * down[i].imag
        along = left[i].imag * left[i].imag + right[i].imag * right[i].imag
        deep = min(re + _RINGING, zero)
        hold = limit / (limit + np.float32(0.2) * (im * im + across + along) + deep * deep + np.float32(1e-30))
        u = (a[i] if len(a) else max(re, zero)) + give * (np.float32(1) - hold * hold) * min(re, zero)
        v = give * im
        y[i] = complex(u + momentum * (u - x[i].real), v + momentum * (v - x[i].imag))
        x[i] = complex(u, v)


@kernel
def correct(maps: Complex, change: Complex, power: Complex, floor: np.float32, step: np.float32) -> None:
    """change ← maps + step·change / (power + floor), where `power` is real."""
    p = power.reshape(-1)
    for c in range(len(maps)):
        s, d = maps[c].reshape(-1), change[c].reshape(-1)
        for i in range(len(p)):
            gain = step / (p[i].real + floor)
            d[i] = complex(s[i].real + gain * d[i].real, s[i].imag + gain * d[i].imag)


@kernel
def _normalise(maps: Real) -> None:
    """`[coil, float]`. The last vector may overlap the one before, which does no harm."""
    coils, floats = maps.shape
    for start in range(0, floats, WIDTH):
        at, power = min(start, floats - WIDTH), spread(0.0)
        for c in range(coils):
            value = load(maps, c * floats + at)
            power += value * value
        power += swapped(power)
        blank = at_most(at_least(2.0 - power * 1e30, 0.0), 1.0)  # 1 for a vector that is as good as zero
        first = load(maps, at) + load(ONES, 0) * blank
        gain = 1.0 / sqrt(power + blank * blank)
        store(maps, at, first * gain)
        for c in range(1, coils):
            store(maps, c * floats + at, load(maps, c * floats + at) * gain)


def unit(maps: Complex) -> Complex:
    """Scale each pixel's vector over the coils to length one, in place; a zero vector becomes the first coil."""
    maps = np.ascontiguousarray(maps, np.complex64)
    flat = maps.reshape(len(maps), -1)
    if (pixels := flat.shape[1]) < COLUMNS:
        flat[...] = unit(np.pad(flat, ((0, 0), (0, COLUMNS - pixels))))[:, :pixels]
    else:
        _normalise(flat.view(np.float32))
    return maps

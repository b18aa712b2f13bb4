"""A warp of the image: the gradients encode each point as if it lay elsewhere.

Non-linear gradients do that, and so does off-resonance along any axis on which k moves at a steady pace, such as a
Cartesian readout or the blips of EPI. A warp is done one axis after another. Each pass moves the band-limited image,
not its pixels, whose comb would alias wherever it is stretched, and keeps its sum, which gives the intensity.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Array, Complex, Real
from ...kernels.cores import share_out
from ...kernels.fft import COLUMNS, NO_GAINS, Plan, plan, transform
from ...kernels.simd import WIDTH, aligned, inline, kernel

_BLOCK = 1 << 15  # pixels warped at a time, so that they stay in the cache
_LEAST_PILE = 0.25  # a pixel stretched further than fourfold is mostly noise


@dataclass(frozen=True)
class Window:
    """The pixels along one axis of the warped image, about the centre of the FOV."""

    pixels: int
    # If k lies on their lattice, what leaves at one end comes in at the other, and this is the lattice's offset from
    # k = 0 in cells. If None, it is lost.
    lattice: float | None = None


@inline
def _cubic(past: float) -> tuple[float, float, float, float]:
    """The B-spline's weights on the four points around a place that lies `past` the second."""
    short, sixth, half, most = np.float32(1) - past, np.float32(1 / 6), np.float32(0.5), np.float32(2 / 3)
    a, b = past * past, short * short
    return sixth * b * short, most - a + half * a * past, most - b + half * b * short, sixth * a * past  # type: ignore[return-value]


@kernel
def _spread(values: Complex, gains: Complex, places: Real, lines: Real) -> None:
    """Add each value times its gain to its line, which holds real and imaginary parts by turns."""
    for row in range(len(values)):
        line = lines[row]
        for j in range(values.shape[1]):
            first, value = np.uint32(places[row, j]), values[row, j] * gains[row, j]
            weights = _cubic(places[row, j] - np.float32(first))
            for tap in range(4):
                line[np.uint64(2 * (first + tap))] += weights[tap] * value.real
                line[np.uint64(2 * (first + tap) + 1)] += weights[tap] * value.imag


@kernel
def _gather(lines: Real, gains: Complex, places: Real, values: Complex) -> None:
    """The adjoint of `_spread`."""
    for row in range(len(values)):
        line = lines[row]
        for j in range(values.shape[1]):
            first, re, im = np.uint32(places[row, j]), np.float32(0), np.float32(0)
            weights = _cubic(places[row, j] - np.float32(first))
            for tap in range(4):
                re += weights[tap] * line[np.uint64(2 * (first + tap))]
                im += weights[tap] * line[np.uint64(2 * (first + tap) + 1)]
            values[row, j] = complex(re, im) * gains[row, j].conjugate()


def _halved(rows: Real) -> Real:
    """`[row, n]` at every half pixel, by straight lines."""
    fine = np.repeat(rows.astype(np.float32), 2, axis=1)
    steps = np.diff(fine[:, ::2]) / 2
    fine[:, 1:-1:2] += steps
    fine[:, -1] += steps[:, -1]
    return fine


class _Resizing:
    """Periodic, band-limited rows at another number of points, with `gains` on the frequencies that both hold."""

    def __init__(self, before: int, after: int, gains: Real) -> None:
        frequencies = np.rint(np.fft.fftfreq(len(gains)) * len(gains)).astype(int)
        self._after, self._gains = after, gains.astype(np.complex64)
        self._kept = frequencies % before, frequencies % after
        self._plans = [found for size in (before, after) if (found := plan(size))]
        if len(self._plans) == 2:
            first, second = (np.argsort(each.frequencies) for each in self._plans)
            self._kept = first[self._kept[0]], second[self._kept[1]]

    def __call__(self, rows: Complex) -> Complex:
        if len(self._plans) < 2:  # an awkward size
            from scipy import fft

            spectra = np.zeros((len(rows), self._after), np.complex64)
            spectra[:, self._kept[1]] = fft.fft(rows)[:, self._kept[0]] * self._gains
            return np.asarray(fft.ifft(spectra, norm="forward", overwrite_x=True))
        spectra = _transformed(
            np.ascontiguousarray(rows), np.arange(rows.shape[1]), self._kept[0], self._plans[0], True
        )
        spectra *= self._gains
        return _transformed(spectra, self._kept[1], np.arange(self._after), self._plans[1], False)


def _transformed(rows: Complex, places_in: Array, places_out: Array, chosen: Plan, forward: bool) -> Array:
    made, spare = np.empty((len(rows), len(places_out)), np.complex64), aligned(WIDTH * (len(chosen.frequencies) + 1))
    arrays = rows.view(np.float32).ravel(), places_in, made.view(np.float32).ravel(), places_out
    transform(
        *arrays, 1, chosen.radices, chosen.roots, forward, NO_GAINS, not forward, spare, 0, -(-len(rows) // COLUMNS)
    )
    return made


class AxisWarp:
    """Moves `[z, y, x]` by `shift` pixels along one axis, into `window`, and turns its phase by -2π·`cycles`."""

    def __init__(self, axis: int, shift: Real, window: Window, cycles: Real | None = None) -> None:
        self._axis, self._pixels, self._size = axis - 3, shift.shape[axis], window.pixels
        self._across = tuple(np.delete(shift.shape, axis))
        size, offset = window.pixels, window.lattice or 0.0
        landing = _halved(self._rows(shift) + (np.arange(self._pixels) - self._pixels // 2 + size // 2))
        inside = (
            np.ones_like(landing, bool) if window.lattice is not None else abs(landing - size / 2 + 0.25) < size / 2
        )
        self._inside = self._gains = inside.astype(np.complex64)
        if cycles is not None or offset:
            turns = landing * np.float32(offset / size) + (0 if cycles is None else _halved(self._rows(cycles)))
            angle = np.float32(-2 * np.pi) * turns
            self._gains = self._inside * (np.cos(angle) + 1j * np.sin(angle)).astype(np.complex64, copy=False)
        # A line has a point for every half pixel, and four more that wrap round. These are the first taps on it.
        self._places = np.ascontiguousarray((2 * landing - 1) % np.float32(2 * size))
        pixels, sharpen = self._pixels, np.sinc(np.fft.fftfreq(size) / 2) ** -4 / size  # undoes the B-spline's blur
        halves = np.full(pixels, 0.5 / pixels)
        self._up, self._up_adjoint = _Resizing(pixels, 2 * pixels, halves), _Resizing(2 * pixels, pixels, halves)
        self._down, self._down_adjoint = _Resizing(2 * size, size, sharpen), _Resizing(size, 2 * size, sharpen)
        self._ramp = np.exp(2j * np.pi * offset / size * np.arange(size)).astype(np.complex64)

    def forward(self, images: Complex) -> Complex:
        """From `[coil, z, y, x]` to the same in the window."""
        return self._by_blocks(images, False)

    def adjoint(self, images: Complex) -> Complex:
        """Of `forward`."""
        return self._by_blocks(images, True)

    def piled(self, density: Real) -> Real:
        """`forward` for one smooth density, without phase or ringing."""
        lines = self._spread(_halved(self._rows(density)).astype(np.complex64), self._inside, slice(None)).real
        return self._volume((lines[:, ::2] + (lines[:, 1::2] + np.roll(lines[:, 1::2], 1, axis=1)) / 2) / 2)

    def landed_on(self, values: Real) -> Real:
        """For each pixel, the value of a smooth map in the window at the place where it lands; zero if outside."""
        return self._volume(self._gather(_halved(self._rows(values)), self._inside, slice(None)).real[:, ::2])

    def carried(self, values: Real) -> Real:
        """A smooth map, moved along with the pixels. Where several land it has their mean, where none the nearest."""
        total, count = (self._rows(self.piled(each)) for each in (values, np.ones_like(values)))
        mean, known, at = total / np.maximum(count, 1e-3), count > 1e-3, np.arange(self._size)
        nearest = np.maximum(np.maximum.accumulate(at * known, axis=1), known.argmax(axis=1)[:, None])
        return self._volume(np.take_along_axis(mean, nearest, axis=1))

    def _rows(self, array: Array) -> Array:
        return np.moveaxis(array, self._axis, -1).reshape(-1, array.shape[self._axis])

    def _volume(self, rows: Array, *coils: int) -> Array:
        return np.ascontiguousarray(np.moveaxis(rows.reshape(*coils, *self._across, -1), -1, self._axis))

    def _spread(self, values: Complex, gains: Complex, rows: slice) -> Complex:
        lines = np.zeros((len(values), 2 * self._size + 4), np.complex64)
        _spread(values, gains[rows], self._places[rows], lines.view(np.float32))
        lines[:, :4] += lines[:, -4:]
        return lines[:, :-4]

    def _gather(self, lines: Array, gains: Complex, rows: slice) -> Complex:
        values = np.empty((len(lines), 2 * self._pixels), np.complex64)
        wrapped = np.concatenate([lines, lines[:, :4]], axis=1, dtype=np.complex64)
        _gather(wrapped.view(np.float32), gains[rows], self._places[rows], values)
        return values

    def _by_blocks(self, images: Complex, back: bool) -> Complex:
        source = self._rows(np.asarray(images, np.complex64)).reshape(len(images), len(self._places), -1)
        target = np.empty((*source.shape[:2], self._pixels if back else self._size), np.complex64)
        share_out(partial(self._warp, source, target, back), len(self._places), 4 * images.size)
        return self._volume(target, len(images))

    def _warp(self, source: Complex, target: Complex, back: bool, start: int, stop: int) -> None:
        step = max(1, _BLOCK // self._pixels)
        for first in range(start, stop, step):
            rows = slice(first, min(first + step, stop))
            for given, made in zip(source[:, rows], target[:, rows], strict=True):
                if back:
                    lines = self._down_adjoint(given * self._ramp.conj())
                    made[:] = self._up_adjoint(self._gather(lines, self._gains, rows))
                else:
                    np.multiply(self._down(self._spread(self._up(given), self._gains, rows)), self._ramp, out=made)


class Warp:
    """Moves each pixel by `shifts`, in pixels by axis, and turns its phase by -2π·`cycles`.

    The axes are taken in the order of `shifts`. Only the last may fold the image over.
    """

    def __init__(self, shifts: dict[int, Real], windows: dict[int, Window], cycles: Real | None = None) -> None:
        self._passes: list[AxisWarp] = []
        for done, (axis, shift) in enumerate(shifts.items(), 1):
            turn = self.carried(cycles) if done == len(shifts) and cycles is not None else None
            self._passes.append(AxisWarp(axis, self.carried(shift), windows[axis], turn))
        pile: Real = np.ones(shift.shape, np.float32)
        for each in self._passes:
            pile = each.piled(pile)
        for each in reversed(self._passes):
            pile = each.landed_on(pile)
        # The pile that a pixel lands in thins out at the rim of the model, where a neighbour tells it better.
        for axis in shifts:
            along = np.moveaxis(pile, axis, 0)
            along[0], along[-1] = along[:2].max(axis=0), along[-2:].max(axis=0)
        self.balance: Real = 1 / np.maximum(pile, _LEAST_PILE)

    def forward(self, images: Complex) -> Complex:
        """The warped `[coil, z, y, x]`."""
        for each in self._passes:
            images = each.forward(images)
        return images

    def adjoint(self, images: Complex) -> Complex:
        """Of `forward`."""
        for each in reversed(self._passes):
            images = each.adjoint(images)
        return images

    def undone(self, images: Complex) -> Complex:
        """The images that `forward` would warp into these, as nearly as one step tells."""
        return np.asarray(self.adjoint(images) * self.balance)

    def carried(self, values: Real) -> Real:
        """A smooth map `[z, y, x]`, as the warped image has it."""
        for each in self._passes:
            values = each.carried(values)
        return values

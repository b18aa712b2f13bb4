"""The part of the normal equations that frames with one trajectory share."""

import hashlib
from collections.abc import Callable
from functools import partial
from operator import le
from typing import Any

import numpy as np

from ...errors import PecosError
from ..arrays import Complex, Real
from ..kernels.cores import side_by_side
from ..kernels.fft import fast_length
from .condensing import REACH
from .convolution import Convolution
from .coverage import nyquist_radii
from .encoding import Encoding, LineEncoding, ScatteredEncoding
from .field.convolutions import Convolutions
from .field.gridding import Gridding
from .field.pace import steady_pace
from .field.warping import Warp, Window
from .grid import Grid
from .kspace import KSpace
from .smoothing import low_pass

Operator = Callable[[Complex], Complex]

_MOST_CYCLES = 512  # the spread of the field times that of the times which no warp explains; each costs a transform
_FEW_CYCLES = 2e-3  # are left out
_USUAL_GROWTH = 1.6  # of noise under a spiral's normal operator, from the aliases in the corners
_KEPT, _SMALL = 3, 1 << 17  # samplings; and pixels or samples, up to which one takes a few MB
_MOST_CONVOLVED = 1 << 27  # points in all the convolutions of a field map: about 1 GB


class Sampling:
    """All that depends on the trajectory, the grid, the field map and the warp, but not on the samples.

    What moves pixels is applied to the image first. What is left of the field acts on that warped image.
    """

    def __init__(self, kspace: KSpace, grid: Grid, field_hz: Real | None = None, warp: Real | None = None) -> None:
        self.grid, self._coils = grid, kspace.coils
        self.encoding, self.radii = side_by_side(
            partial(_encoding, kspace, grid),
            partial(nyquist_radii, kspace, kspace.lines, grid),
            0 if kspace.lines else kspace.count,
        )
        if self.encoding.band == 0:
            raise PecosError(
                "No sample lies within the k-space of the reconstruction matrix. "
                "Check the header's reconSpace and the unit of the trajectory (locate.unit)."
            )
        self._normal: tuple[Operator, float] | None = None
        self._warp: Warp | None = None
        self._warped = self.encoding  # of the warped image
        self._rest: tuple[Gridding, Real, Real] | None = None  # with its field and its times
        self._whole: tuple[Operator, float | None] | None = None
        shifts, cycles, pace = pixel_shifts(grid, warp), None, None
        time_s = None if field_hz is None else kspace.time_s
        if field_hz is not None and (pace := steady_pace(kspace, grid)):
            # Last, because only a field can fold the image over.
            shifts[pace.axis] = shifts.pop(pace.axis, 0) + field_hz * np.float32(pace.pixels_per_hz)
            cycles = field_hz * pace.start_s if abs(field_hz).max() * abs(pace.start_s) > _FEW_CYCLES else None
            time_s = pace.rest_s
        if shifts:
            windows = {axis: warp_window(kspace, grid, axis, shift) for axis, shift in shifts.items()}
            self._warp = Warp(shifts, windows, cycles)
            if 2 in windows and windows[2].pixels != grid.shape[2]:
                self._warped = _encoding(kspace, Grid(grid.matrix, (*grid.shape[:2], windows[2].pixels)))
        if field_hz is not None and time_s is not None and abs(field_hz).max() * abs(time_s).max() > _FEW_CYCLES:
            field_hz = self._warp.carried(field_hz) if self._warp else field_hz
            if (turns := np.ptp(field_hz) * np.ptp(time_s)) > _MOST_CYCLES:
                raise PecosError(
                    f"The field map spans {np.ptp(field_hz):.4g} Hz, which over {1e3 * np.ptp(time_s):.4g} ms is "
                    f"{turns:.0f} cycles, and at most {_MOST_CYCLES} can be modelled. Check that the map is in Hz, and "
                    "clip it outside the object."
                )
            self._rest = Gridding(kspace.k, time_s, self._warped.weights, field_hz, self._warped.grid), field_hz, time_s
        self._balance = self._warp.balance if self._warp else None
        if self._rest and not pace:
            # A field's gradient bends the path through k-space that each place sees, and may make it cross itself.
            balance = 1 if self._balance is None else self._balance
            if (growth := balance * _growth(self._unbalanced()[0], grid)).max() > 2 * _USUAL_GROWTH:
                self._balance = balance * np.minimum(1, _USUAL_GROWTH / growth)

    def adjoint(self, samples: Complex | KSpace) -> Complex:
        """The conventional image of each coil; with a field map or a warp, the conjugate-phase image."""
        if self._rest:
            images = self._rest[0].adjoint(samples.data if isinstance(samples, KSpace) else samples)
        else:
            images = self._warped.adjoint(samples)
        images = self._warp.adjoint(images) if self._warp else images
        return images if self._balance is None else images * self._balance

    def normal(self) -> tuple[Operator, float]:
        """A, and its largest eigenvalue.

        Where a warp or a field crowds the samples, A and `adjoint` are both divided by the crowding. The solution is
        the same and is reached sooner, but A is then Hermitian only as far as that factor is even.
        """
        if self._normal is None:
            (operator, peak), balance = self._unbalanced(), self._balance
            if balance is not None:
                root = np.sqrt(balance)
                norm = _norm(lambda images: root * operator(root * images), self.grid)
                self._normal = (lambda images: operator(images) * balance), norm
            else:
                self._normal = operator, peak or _norm(operator, self.grid)
        return self._normal

    def _unbalanced(self) -> tuple[Operator, float | None]:
        """Mᴴ·W·M, and its norm where that needs no search."""
        if self._whole is None:
            (inner, peak), warp = self._of_warped(), self._warp
            self._whole = (lambda images: warp.adjoint(inner(warp.forward(images))), None) if warp else (inner, peak)
        return self._whole

    def _of_warped(self) -> tuple[Operator, float | None]:
        grid = self._warped.grid
        if self._rest:
            gridding, field_hz, time_s = self._rest
            work = Convolutions.work(grid, 1, float(np.ptp(field_hz) * np.ptp(time_s)))
            # Setting the convolutions up costs about as much as using them on one more coil throughout.
            quicker = work <= _MOST_CONVOLVED and work * (self._coils + 1) < gridding.work(self._coils)
            return Convolutions(self._warped, field_hz, time_s) if quicker else gridding.normal, None
        transfer = self._warped.transfer()
        convolve, peak = Convolution(transfer, grid.shape), float(transfer.max())
        # Without padding the peak is the norm. With it, ringing lifts the peak.
        tight = self._warp or peak < 1.3 or all(map(le, transfer.shape, grid.shape))
        return convolve, peak if tight else min(peak, _norm(convolve, grid))


def _encoding(kspace: KSpace, grid: Grid) -> Encoding:
    return LineEncoding(kspace, kspace.lines, grid) if kspace.lines else ScatteredEncoding(kspace, grid)


def pixel_shifts(grid: Grid, warp: Real | None) -> dict[int, Real]:
    """A frame's warp in pixels, by each axis along which it moves any."""
    axes = [] if warp is None else [axis for axis in range(3) if grid.shape[axis] > 1 and warp[axis].any()]
    return {axis: warp[axis] * np.float32(grid.matrix[axis]) for axis in axes if warp is not None}


def gradient_warp(kspace: KSpace, grid: Grid, warp: Real | None) -> Warp | None:
    """A frame's warp alone, within its grid, for a solver that knows nothing of it and finds the warped image."""
    shifts = pixel_shifts(grid, warp)
    windows = {axis: Window(grid.shape[axis], lattice(kspace, grid, axis)) for axis in shifts}
    return Warp(shifts, windows) if shifts else None


def lattice(kspace: KSpace, grid: Grid, axis: int) -> float | None:
    """If k steps by whole cells along this axis, so that the image repeats after the grid: its offset, from 0 to 1."""
    some = kspace.k[axis, :: 1 + 2 * (kspace.count // 20_000)] * (grid.shape[axis] / grid.matrix[axis])
    mean = np.exp(2j * np.pi * some).mean()
    offset = round(float(np.angle(mean)) / (2 * np.pi), 3)
    return (offset if offset > -0.25 else offset + 1) if abs(mean) > 0.8 else None


def warp_window(kspace: KSpace, grid: Grid, axis: int, shift: Real) -> Window:
    """Oversampled lines still hold what is pushed out of the grid, so the window widens to where that lands."""
    pixels, offset = grid.shape[axis], lattice(kspace, grid, axis)
    if offset is None and axis == 2 and kspace.lines:
        step = max(float((lines.length / lines.weight).max()) for lines in kspace.lines)
        most = round(2 * grid.matrix[2] * min(REACH, 0.5 / max(step, 1e-6)))
        needed = 2 * int(abs(shift + (np.arange(pixels) - pixels // 2)).max() + 1)
        pixels = max(pixels, min(most, fast_length(min(most, needed))))
    return Window(pixels, offset)


def _growth(operator: Operator, grid: Grid) -> Real:
    """About the largest eigenvalue near each pixel, from how fast noise grows there."""
    first = operator(np.random.default_rng(0).standard_normal((1, *grid.shape), np.float32).astype(np.complex64))
    z, y, x = (max(1.0, n / 10) for n in grid.matrix)
    before, after = (low_pass(grid, (z, y, x))(abs(each[0]) ** 2) for each in (first, operator(operator(first))))
    return np.asarray(np.maximum(after / np.maximum(before, 1e-3 * before.max()), 1) ** 0.25)


def _norm(operator: Callable[[Complex], Complex], grid: Grid, steps: int = 6) -> float:
    """By Lanczos iteration, which comes from below: the last term allows for what is still missing."""
    vector: Complex = np.random.default_rng(0).standard_normal((1, *grid.shape), np.float32).astype(np.complex64)
    vector /= np.linalg.norm(vector)
    matrix, before, beta = np.zeros((steps + 1, steps + 1)), vector, 0.0
    for j in range(steps):
        after: Complex = operator(vector) - np.float32(beta) * before
        matrix[j, j] = alpha = float(np.vdot(vector, after).real)
        after -= alpha * vector
        matrix[j + 1, j] = beta = float(np.linalg.norm(after))
        if beta < 1e-4:
            break
        before, vector = vector, after / np.float32(beta)
    values, vectors = np.linalg.eigh(matrix[: j + 1, : j + 1])
    return float(values[-1] + beta * abs(vectors[-1, -1]))


class Samplings:
    """The last few `Sampling`s of a scan. A copy sent to another machine starts empty.

    Those of small frames outlast their scan, since a protocol is often run again, and they are a tenth of its work.
    """

    def __init__(self) -> None:
        self._known: dict[bytes, Sampling] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Samplings, ()

    def get(self, kspace: KSpace, grid: Grid, field_hz: Real | None, warp: Real | None = None) -> Sampling:
        """The one for this frame, made anew only if no recent frame had the same."""
        key = _fingerprint(kspace, grid, field_hz, warp)
        small = field_hz is None and warp is None and max(grid.size, kspace.count) <= _SMALL
        keeper = _ACROSS_SCANS if small else self
        sampling = keeper._known.get(key) or Sampling(kspace, grid, field_hz, warp)
        keeper._known = dict([*((k, s) for k, s in keeper._known.items() if k != key), (key, sampling)][-_KEPT:])
        return sampling


_ACROSS_SCANS = Samplings()


def _fingerprint(kspace: KSpace, grid: Grid, field_hz: Real | None, warp: Real | None) -> bytes:
    digest = hashlib.sha1(repr(grid).encode() + kspace.fingerprint, usedforsecurity=False)
    if field_hz is not None:
        digest.update(field_hz.tobytes() + kspace.time_s.tobytes())
    if warp is not None:
        digest.update(warp.tobytes())
    return digest.digest()

"""The part of the normal equations that frames with one trajectory share."""

import hashlib
from collections.abc import Callable
from operator import le
from typing import Any

import numpy as np

from ...errors import PecosError
from ..arrays import Complex, Real
from .convolution import Convolution
from .coverage import Radii, nyquist_radii
from .encoding import Encoding, LineEncoding, ScatteredEncoding
from .field import instants, segments
from .grid import Grid
from .kspace import KSpace
from .lines import find_lines

_MOST_CONVOLVED = 1 << 25  # pixels times convolutions of a field map: up to about 1 GB


class Sampling:
    """All that depends on the trajectory, the grid and the field map, but not on the samples."""

    def __init__(self, kspace: KSpace, grid: Grid, field_hz: Real | None = None, warp: Real | None = None) -> None:
        families = find_lines(kspace)
        self.grid = grid
        self.encoding: Encoding = LineEncoding(kspace, families, grid) if families else ScatteredEncoding(kspace, grid)
        if self.encoding.band == 0:
            raise PecosError(
                "No sample lies within the k-space of the reconstruction matrix. "
                "Check the header's reconSpace and the unit of the trajectory (locate.unit)."
            )
        self.radii: Radii = nyquist_radii(kspace, families, grid)
        self._segments = [] if field_hz is None else list(zip(*segments(field_hz, kspace.time_s), strict=True))
        self._field = None if field_hz is None else (field_hz, kspace.time_s)
        self._normal: tuple[Callable[[Complex], Complex], float] | None = None

    def adjoint(self, samples: Complex) -> Complex:
        """The conventional image of each coil; with a field map, the conjugate-phase image."""
        if not self._segments:
            return self.encoding.adjoint(samples)
        images = np.zeros((len(samples), *self.grid.shape), np.complex64)
        for temporal, spatial in self._segments:
            images += spatial.conj() * self.encoding.adjoint(temporal.conj() * samples)
        return images

    def normal(self) -> tuple[Callable[[Complex], Complex], float]:
        """A, and its largest eigenvalue."""
        if self._normal is None:
            if self._field:
                operator = self._through_convolutions(*self._field) or self._through_samples
                self._normal = operator, _norm(operator, self.grid)
            else:
                transfer = self.encoding.transfer()
                convolve, peak = Convolution(transfer, self.grid.shape), float(transfer.max())
                # Without padding the peak is the norm. With it, ringing lifts the peak.
                tight = peak < 1.3 or all(map(le, transfer.shape, self.grid.shape))
                self._normal = convolve, peak if tight else min(peak, _norm(convolve, self.grid))
        return self._normal

    def _through_convolutions(self, field_hz: Real, time_s: Real) -> Callable[[Complex], Complex] | None:
        """Several times quicker than `_through_samples`, where there is the memory for it."""
        times, shares = instants(field_hz, time_s)
        if len(times) * self.grid.size > _MOST_CONVOLVED:
            return None
        convolutions = [Convolution(self.encoding.transfer(share), self.grid.shape) for share in shares]
        first, step, last = (
            np.exp(-2j * np.pi * float(time) * field_hz.astype(float)).astype(np.complex64)
            for time in (times[0], np.ptp(times[:2]), times[-1])
        )

        def normal(images: Complex) -> Complex:
            turned, total = images * first, np.zeros_like(images)
            for convolve in convolutions:  # Horner's rule, as the times are evenly spaced
                total *= step
                total += convolve(turned)
                turned *= step
            return np.asarray(total * last.conj())

        return normal

    def _through_samples(self, images: Complex) -> Complex:
        parts = (temporal * self.encoding.forward(spatial * images) for temporal, spatial in self._segments)
        return self.adjoint(sum(parts, np.zeros(1, np.complex64)))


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
    """The last few `Sampling`s of a scan. A copy sent to another machine starts empty."""

    def __init__(self) -> None:
        self._known: dict[bytes, Sampling] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Samplings, ()

    def get(self, kspace: KSpace, grid: Grid, field_hz: Real | None, warp: Real | None = None) -> Sampling:
        """The one for this frame, made anew only if no recent frame had the same."""
        key = _fingerprint(kspace, grid, field_hz)
        sampling = self._known.get(key) or Sampling(kspace, grid, field_hz, warp)
        self._known = dict([*((k, s) for k, s in self._known.items() if k != key), (key, sampling)][-3:])
        return sampling


def _fingerprint(kspace: KSpace, grid: Grid, field_hz: Real | None) -> bytes:
    digest, seen = hashlib.sha1(repr(grid).encode(), usedforsecurity=False), {}
    for readout in kspace.readouts:
        for k in readout.k:
            if len(k) > 1 and id(k) not in seen:  # lines share their kx
                seen[id(k)] = hashlib.sha1(k.tobytes(), usedforsecurity=False).digest()
            digest.update(seen[id(k)] if len(k) > 1 else k.tobytes())
        digest.update(len(readout).to_bytes(4))
    if field_hz is not None:
        digest.update(field_hz.tobytes() + kspace.time_s.tobytes())
    return digest.digest()

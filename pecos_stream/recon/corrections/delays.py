"""Gradient delays of radial spokes, from the samples about k = 0.

A delay moves a spoke of direction n by S·n, with S symmetric. Along the spoke, that moves its echo by -n·S·n, which
is the same for opposite spokes, whereas what the object's phase does to it changes sign. This gives S where the
spokes go all round. Over half a turn, the place at which all spokes have one value gives the delay common to all axes.

Either is then refined, and put to the test. About k = 0 the spokes crowd far beyond the Nyquist rate, so only under
the right S do their samples lie on one smooth function. That function is a Gaussian process, whose prior is an object
of about the FOV's size. Two other things set spokes apart, and are fitted along so that they do not pass for a delay:
a complex gain for each spoke (drift, eddy currents, the approach to the steady state), and a term that grows with time
from the echo (off-resonance and decay).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Complex, Real
from ..kernels.cores import checkpoint

# In cycles per FOV.
_FINE = np.arange(-48, 49) / 8  # where an echo is looked for
_REACH = {2: 2.0, 3: 1.0}  # of the samples that are fitted, from the echo, by the number of axes
_PITCH = 0.5  # between them
_LONGEST_STEP = 0.3
_SETTLED = 0.005
_LEAST = 0.03  # a smaller shift changes an image by about 1 %

_OBJECT_FOVS = 0.3  # standard deviation of the prior's envelope
_NOISE = 1e-3  # the prior's noise over its signal, in power
_DRIFT = 0.1  # the prior's change of the signal for each cycle per FOV travelled: 2 pixels of off-resonance in 128
_FREE, _TIGHT = 0.1, 0.002  # the prior's spread of the gains
_ITERATIONS = 10
_COILS = 4  # principal components
_SURELY_NOISE = 0.7  # of the stated noise; a fit down to the noise must then gain 13 % to count as better
_BETTER = 0.7  # of the residual's power above the noise
_LEFT_HALF_TURN = 0.025  # of it that may remain above the noise, where a poor field can pass for a delay


@dataclass(frozen=True)
class Spoke:
    """A straight readout across k = 0."""

    data: Complex  # [coil, sample]
    k: Real  # [sample, axis], cycles per FOV
    noise: Real  # [sample], the variance of a real part; 0 where unknown


class Delays(NamedTuple):
    """S, as `[axis, axis]` in cycles per FOV."""

    shift: Real
    confirmed: bool  # whether the spokes agree under it


def find_delays(spokes: Sequence[Spoke], fov: Real) -> Delays | None:
    """None if the data show no delay. `fov` is the FOV along each axis: S is symmetric in metres, and not in FOVs."""
    axes, eye = len(fov), np.eye(len(fov))
    basis = np.zeros((axes * (axes + 1) // 2, axes, axes))
    for each, (a, b) in zip(basis, combinations_with_replacement(range(axes), 2), strict=True):
        each[a, b], each[b, a] = fov[a] / fov[b], fov[b] / fov[a]
    ways = np.array([spoke.k[-1] - spoke.k[0] for spoke in spokes])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    radii = [spoke.k @ way for spoke, way in zip(spokes, ways, strict=True)]
    echoes = np.array([_interpolated(spoke.data, r) for spoke, r in zip(spokes, radii, strict=True)])
    echoes /= np.abs(echoes).max()
    all_round = np.linalg.norm(ways.mean(axis=0)) < 0.25  # it is 2/π for half a turn, and 1/2 for half a sphere
    shift = _from_peaks(echoes, ways, basis) if all_round else _from_crossing(echoes) * eye
    if all_round and np.abs(shift).max() < _LEAST:
        return None
    centre = _Centre(spokes, ways, radii, -float(np.trace(shift)) / axes)
    if all_round:
        best = centre.fit(shift, basis[:0], _FREE)
        spreads = [_FREE]
    else:  # free gains can stand in for a delay here, so they come last
        best = centre.fit(shift, eye[None], _TIGHT)
        spreads = [_TIGHT, _FREE]
    for spread in spreads:
        trial = centre.fit(best.shift, basis, spread)
        best = trial if trial.beats(best) else best
        if np.abs(best.shift).max() < _LEAST:
            return None
    without = centre.fit(0 * eye, basis[:0], _FREE)
    if not best.beats(without):
        return None
    explained = best.variance - best.noise / _SURELY_NOISE < _LEFT_HALF_TURN * without.variance
    return Delays(best.shift, bool(all_round or explained))


def _interpolated(data: Complex, radius: Real) -> Complex:
    """`[coil, place]` at `_FINE`, of what lies within the FOV."""
    near = np.flatnonzero(np.abs(radius) < 2 * _FINE[-1])
    weights = np.sinc((radius[near, None] - _FINE).astype(np.float32)) * np.gradient(radius)[near, None]
    return np.asarray(data[:, near] @ weights)


def _from_peaks(echoes: Complex, ways: Real, basis: Real) -> Real:
    weight = (np.abs(echoes) ** 2).sum(axis=1) ** 2 + 1e-30
    peaks = weight @ _FINE / weight.sum(axis=1)
    odd = [ways[:, list(axes)].prod(axis=1) for axes in combinations_with_replacement(range(ways.shape[1]), 3)]
    terms = np.vstack([-np.einsum("sa,uab,sb->us", ways, basis, ways), odd if len(ways) > 4 * len(odd) else ways.T])
    return np.tensordot(np.linalg.lstsq(terms.T, peaks, rcond=1e-3)[0][: len(basis)], basis, 1)


def _from_crossing(echoes: Complex) -> float:
    power, scatter = (np.abs(echoes) ** 2).sum(axis=1).mean(axis=0), echoes.var(axis=0).sum(axis=0)
    return -float(_FINE[np.argmin(scatter / (power + 1e-30) + (power < 0.05 * power.max()))])


class _Fitted(NamedTuple):
    shift: Real
    variance: float  # of the residual's real part
    noise: float  # what the noise accounts for; spokes that lie further apart leave less of it

    def beats(self, other: "_Fitted") -> bool:
        """Whether it leaves clearly less above the noise, whose stated level may be an upper bound."""
        share = _SURELY_NOISE / max(1, self.noise / self.variance, other.noise / other.variance)
        return self.variance - share * self.noise < _BETTER * (other.variance - share * other.noise)


class _Centre:
    """The samples of all spokes about `echo`, a radius in cycles per FOV."""

    def __init__(self, spokes: Sequence[Spoke], ways: Real, radii: list[Real], echo: float) -> None:
        reach = _REACH[ways.shape[1]]
        targets = echo + np.arange(-reach, reach + _PITCH / 2, _PITCH)
        picks = [np.unique(np.abs(radius[:, None] - targets).argmin(axis=0)) for radius in radii]

        def joined(arrays: Sequence[Array]) -> Array:
            return np.concatenate([array[at] for array, at in zip(arrays, picks, strict=True)])

        data = joined([spoke.data.T for spoke in spokes]).astype(complex)
        if data.shape[1] > _COILS:
            data = data @ np.linalg.eigh(data.conj().T @ data)[1][:, -_COILS:]
        peak = np.abs(data).max() or 1.0
        self._noise = float(joined([spoke.noise for spoke in spokes]).mean() / peak**2)
        self._data, self._k = data / peak, joined([spoke.k for spoke in spokes])
        self._spoke = np.repeat(np.arange(len(picks)), [len(at) for at in picks])
        self._starts, self._ways = np.searchsorted(self._spoke, np.arange(len(picks))), ways[self._spoke]
        self._drift = np.exp(-((_DRIFT * (joined(radii) - joined(radii)[:, None])) ** 2) / 2)

    def fit(self, shift: Real, basis: Real, spread: float) -> _Fitted:
        """The best S that differs from `shift` by a sum of `basis`, by Gauss-Newton."""
        gains, best = np.zeros(len(self._starts), complex), _Fitted(shift, np.inf, 0)  # the gains as logarithms
        for _ in range(_ITERATIONS):
            checkpoint()
            residual, by_shift, by_gain, noise = self._linearised(shift, gains, basis)
            variance = float(np.mean(np.abs(residual) ** 2)) / 2 + 1e-14
            stalled = variance > 0.97 * best.variance
            best = _Fitted(shift, variance, noise) if variance < best.variance else best
            # The gains are eliminated first.
            stiffness, both = variance / spread**2, np.vstack([by_shift, residual]).T
            coupling = by_gain.conj() @ both
            coupling[:, -1] -= stiffness * gains
            solved = np.linalg.solve(by_gain.conj() @ by_gain.T + stiffness * np.eye(len(gains)), coupling)
            reduced = (by_shift.conj() @ both - coupling[:, :-1].conj().T @ solved).real
            step = np.linalg.solve(reduced[:, :-1] + variance * np.eye(len(basis)), reduced[:, -1])
            gain_step = solved[:, -1] - solved[:, :-1] @ step
            longest = np.abs(np.concatenate([step, gain_step])).max()
            if stalled or longest < _SETTLED:
                break
            scale = min(1, _LONGEST_STEP / longest)
            shift, gains = shift + scale * np.tensordot(step, basis, 1), gains + scale * (gain_step - gain_step.mean())
        return best

    def _linearised(self, shift: Real, gains: Complex, basis: Real) -> tuple[Complex, Complex, Complex, float]:
        """What the smooth function leaves of the samples, and how that falls with S and the gains, and noise's part."""
        k, data = self._k + self._ways @ shift.T, self._data * np.exp(-gains[self._spoke, None])
        curvature, square = (2 * np.pi * _OBJECT_FOVS) ** 2, (k**2).sum(axis=1)
        kernel = np.exp(curvature * (k @ k.T - square / 2 - square[:, None] / 2)) * self._drift
        rest = _NOISE * np.linalg.inv(kernel + _NOISE * np.eye(len(k)))  # from samples to their residual
        residual = _times(rest, data)
        smooth, weights = data - residual, residual / _NOISE
        slopes = [curvature * (_times(kernel, along[:, None] * weights) - along[:, None] * smooth) for along in k.T]
        changes = np.einsum("usa,asc->usc", self._ways @ basis.transpose(0, 2, 1), slopes)
        by_shift = np.array([_times(rest, change).T for change in changes]).reshape(len(basis), data.size)
        by_gain = np.concatenate([np.add.reduceat(rest * coil, self._starts, axis=1) for coil in smooth.T]).T
        return residual.T.ravel(), by_shift, by_gain, self._noise * float(np.vdot(rest, rest)) / len(k)


def _times(matrix: Real, values: Complex) -> Complex:
    """A real matrix times complex columns, without making the matrix complex."""
    return np.asarray(matrix @ np.ascontiguousarray(values, complex).view(float)).view(complex)

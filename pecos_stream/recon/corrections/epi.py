"""Echo-planar readouts: k under a trapezoid, and the mismatch between forward and backward lines.

The mismatch is modelled as a delay, by which sample n lies where sample n + delay was meant to, and a constant
phase on the backward lines. The delay moves the two directions apart by twice its length, so their profiles differ
by the phase 4π·delay·x, with x in cycles per sample.
"""

import cmath
from dataclasses import dataclass

import numpy as np

from ..arrays import Complex, Real
from ..model.samples import speeds


@dataclass(frozen=True)
class Mismatch:
    """How backward lines differ from forward ones."""

    delay: float  # in samples
    phase: float  # of the backward lines, in radians
    coherence: float  # 1 if this explains all of the difference, near 0 for noise


def trapezoid(samples: int, dwell: float, up: float, flat: float, down: float) -> Real:
    """k of a forward line that is centred in its gradient lobe, as a share of the span that is read.

    Each sample lies at the end of its dwell, and k = 0 at half the lobe's area. All times share one unit.
    """
    total = up + flat + down
    t = np.clip((total - samples * dwell) / 2 + dwell * np.arange(samples + 1), 0, total)
    rising, falling = np.minimum(t, up), np.maximum(t - up - flat, 0)
    area = t - rising + rising**2 / (2 * up or 1) - falling**2 / (2 * down or 1)
    k: Real = (area[1:] - (flat + (up + down) / 2) / 2) / (area[-1] - area[0])
    return k


def delayed(k: Real, delay: float, index: Real | None = None) -> Real:
    """k at sample n + delay, linear between the samples and beyond the ends. `index` gives n for a folded readout."""
    count = len(k)
    if not delay or count < 2:
        return k
    at = np.arange(count) if index is None else index
    left = np.clip(np.searchsorted(at, at + delay, side="right") - 1, 0, count - 2)
    moved: Real = k[left] + (at + delay - at[left]) * (np.diff(k) / np.diff(at))[left]
    return moved.astype(k.dtype)


def from_navigators(forward: Complex, forward_k: Real, backward: Complex, backward_k: Real) -> Mismatch:
    """The mismatch of two `[coil, sample]` lines without phase encoding. Their k may have any unit."""
    step = _step(forward_k)
    delay = 0.0
    for _ in range(4):  # on the ramps a delay is not quite a shift, so measure again what is left
        ahead = _profiles(forward, delayed(forward_k, delay) / step)
        back = _profiles(backward, delayed(backward_k, delay) / step)
        cross = (back * ahead.conj()).sum(axis=0)
        slope, total = linear_phase(cross)
        delay += slope / 2
        if abs(slope) < 1e-3:
            break
    power = float(np.linalg.norm(ahead) * np.linalg.norm(back))
    return Mismatch(delay, float(np.angle(total)), abs(total) / power if power else 0.0)


def from_neighbours(lines: Complex, is_forward: list[bool], forward_k: Real, backward_k: Real) -> Mismatch:
    """The delay that `[line, coil, sample]` show, for a train of alternating lines across the centre of k-space.

    The product of neighbouring profiles holds the object's own phase once, and the mismatch with a sign that
    alternates; the ratio of the two sums leaves twice the mismatch. An object whose phase varies along y biases
    this, so it is fit only to choose between conventions.
    """
    step, ahead = _step(forward_k), np.array(is_forward)
    profiles = np.empty(lines.shape, complex)
    for chosen, k in ((ahead, forward_k), (~ahead, backward_k)):
        profiles[chosen] = _profiles(lines[chosen].reshape(-1, len(k)), k / step).reshape(-1, *lines.shape[1:])
    pairs = (profiles[1:] * profiles[:-1].conj()).sum(axis=1)
    cross = pairs[ahead[:-1]].sum(axis=0) * pairs[~ahead[:-1]].sum(axis=0).conj()
    slope, total = linear_phase(cross)
    return Mismatch(slope / 4, 0.0, abs(total) / (float(np.abs(cross).sum()) or 1))


def _step(k: Real) -> float:
    """The step on the flat top, with the sign of the line's direction."""
    return float(np.percentile(np.abs(np.diff(k)), 80) * np.sign(k[-1] - k[0]))


def _profiles(lines: Complex, k: Real) -> Complex:
    """Σ |dk|·s·exp(2πi·k·x) for `[line, sample]`, at x = (j - n // 2) / n."""
    import finufft

    weighted = np.ascontiguousarray(lines * speeds(k), complex)
    angle = (2 * np.pi / len(k) * k.astype(float) + np.pi) % (2 * np.pi) - np.pi
    profiles: Complex = finufft.nufft1d1(angle, weighted, len(k), eps=1e-5, isign=1, nthreads=1)
    return profiles.reshape(lines.shape)


def linear_phase(cross: Complex, rounds: int = 4) -> tuple[float, complex]:
    """The s that makes Σ cross·exp(-2πi·s·x) largest, and that sum. The `rounds` refine an s that is within 1/16."""
    count = len(cross)
    x = np.arange(-(count // 2), count - count // 2) / count
    slope = (int(np.abs(np.fft.fft(cross, 8 * count)).argmax()) / 8 + count / 2) % count - count / 2
    weight = np.abs(cross)
    if total := weight.sum():
        centred = x - weight @ x / total
        spread = 2 * np.pi * float(weight @ centred**2)
        for _ in range(rounds if spread else 0):
            turned = cross * np.exp(-2j * np.pi * slope * x)
            slope += (complex(turned @ centred) * cmath.exp(-1j * cmath.phase(turned.sum()))).imag / spread
    return slope, complex(cross @ np.exp(-2j * np.pi * slope * x))

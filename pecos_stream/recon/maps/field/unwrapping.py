"""Phase unwrapping in an object that may come in many pieces."""

import warnings

import numpy as np

from ...arrays import Array, Real
from ...kernels.cores import checkpoint
from .smoothing import blurred

_REACH = 1.5  # times the narrowest gap: pieces within it are joined in one round
_ROUNDS = 24  # the reach also grows by itself, so that the last round joins all


def unwrapped(turns: Real, inside: Array, pixel_mm: Real) -> Real:
    """`[z, y, x]` in cycles, made continuous `inside`, but for one whole number.

    Each piece is unwrapped along its most reliable path (Herráez et al., Applied Optics 41:7437, 2002). Then, outward
    from the largest, each takes the whole number that best continues the value and the slope of those before it.
    """
    from scipy import ndimage
    from skimage.restoration import unwrap_phase

    result = np.array(turns, float)
    if sum(n > 1 for n in turns.shape) > 1:
        # The library takes no account of the pixels at an array's edge, so those are made masked ones.
        phase: Array = np.ma.array(
            np.pad(2 * np.pi * turns.squeeze(), 1), float, mask=np.pad(~inside.squeeze(), 1, constant_values=True)
        )
        with warnings.catch_warnings(action="ignore"):
            whole = unwrap_phase(phase, rng=0).filled(0)
        result = whole[(slice(1, -1),) * whole.ndim].reshape(turns.shape) / (2 * np.pi)
    else:
        result[inside] = np.unwrap(turns[inside], period=1)
    pieces, count = ndimage.label(inside)
    joined = np.arange(count + 1) == np.bincount(pieces[inside]).argmax()
    for least_mm in np.geomspace(pixel_mm.min(), np.linalg.norm(pixel_mm * turns.shape), _ROUNDS):
        checkpoint()
        if joined[1:].all():
            break
        settled = joined[pieces]
        distance_mm, nearest = ndimage.distance_transform_edt(~settled, pixel_mm, return_indices=True)
        reach_mm = max(least_mm, _REACH * distance_mm[inside & ~settled].min())
        near = np.nonzero(inside & ~settled & (distance_mm <= reach_mm))
        source = tuple(nearest[:, *near])
        slopes = _slopes(result, settled, 2 * reach_mm / pixel_mm)
        expected = result[source] + sum(
            slope[source] * (a - b) for slope, a, b in zip(slopes, near, source, strict=True)
        )
        trust = distance_mm[near] ** -2.0
        votes, totals = (
            np.bincount(pieces[near], each, count + 1) for each in (trust * (expected - result[near]), trust)
        )
        result += np.rint(votes / np.maximum(totals, 1e-30))[pieces]
        joined |= totals > 0
    return result


def _slopes(values: Real, known: Array, widths: Real) -> list[Real]:
    """The local mean step along each axis, between neighbours that are both known."""
    slopes = []
    for axis in range(3):
        both = (known & np.insert(np.delete(known, 0, axis), known.shape[axis] - 1, False, axis)).astype(np.float32)
        steps = (np.roll(values, -1, axis) - values).astype(np.float32)
        slopes.append(blurred(both * steps, widths) / (blurred(both, widths) + 1e-6))
    return slopes

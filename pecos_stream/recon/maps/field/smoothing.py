"""A smooth map from noisy values that are known only in the object."""

import itertools
import math

import numpy as np

from ...arrays import Real
from ...kernels.cores import checkpoint

_SIGNIFICANT = 2.0  # times the noise's power: a residual below it is left out
_CHANCE = 10.0  # more, in one spot: the largest of a thousand spots of noise has about that
_FADE = 0.05  # of the typical weight: where less is near, a correction fades out
_FINEST = 1.2  # pixels: finer detail is mostly ringing
_MOST_FITTED = 20_000  # pixels


def blurred(values: Real, widths: Real) -> Real:
    """By a Gaussian of these standard deviations in pixels, with zeros past the edges."""
    for n, width in zip(values.shape, widths, strict=True):  # each product moves its axis to the end
        values = np.tensordot(values, _bell(n, width), (0, 0))
    return values


def _bell(pixels: int, width: float) -> Real:
    apart = np.subtract.outer(np.arange(pixels), np.arange(pixels)) / width
    bell = np.where(abs(apart) < 6, np.exp(-np.minimum(apart**2, 36) / 2), 0)
    return np.asarray(bell / bell[pixels // 2].sum(), np.float32)


def _averaged(shape: tuple[int, ...], widths: Real) -> float:
    """How many pixels' noise `blurred` averages."""
    return 1 / math.prod(float((_bell(n, width)[n // 2] ** 2).sum()) for n, width in zip(shape, widths, strict=True))


def trend(values: Real, weights: Real) -> Real:
    """The quadratic that fits best, everywhere. Any higher degree would run wild outside the object."""
    known = np.argwhere(weights > 0)
    known = known[:: 1 + len(known) // _MOST_FITTED]
    middle, size = known.mean(axis=0), np.array(values.shape)
    powers = [each for each in itertools.product(range(3), repeat=3) if sum(each) <= 2]
    root, places = np.sqrt(weights[*known.T]), (known - middle) / size
    design = np.stack([(places**each).prod(axis=1) for each in powers], axis=1) * root[:, None]
    # The cut-off leaves out what a thin or small object cannot tell.
    coefficients = np.linalg.lstsq(design, values[*known.T] * root, rcond=1e-4)[0]
    z, y, x = np.ix_(*((np.arange(n) - at) / n for n, at in zip(size, middle, strict=True)))
    terms = (c * z**i * y**j * x**k for c, (i, j, k) in zip(coefficients, powers, strict=True))
    return np.asarray(sum(terms), np.float32)


def smoothed(values: Real, weights: Real, pixel_mm: Real) -> Real:
    """Everywhere, from `values` whose inverse variances are `weights`.

    From coarse to fine, the local mean of what is still missing is added wherever it stands out from the noise. So a
    clean map keeps its detail, a noisy one keeps its broad shape, and both run out into their trend.
    """
    known, result = (weights > 0).astype(np.float32), trend(values, weights)
    typical = float(np.median(weights[weights > 0]))
    weights = weights / np.float32(typical)
    typical /= max(1.0, _scatter(values, weights) * typical)
    spanned = np.array(values.shape) > 1
    finest, widest = _FINEST * pixel_mm[spanned].min(), (pixel_mm * values.shape)[spanned].max() / 8
    for width_mm in np.geomspace(max(widest, finest), finest, 1 + round(2 * math.log2(max(widest / finest, 1)))):
        checkpoint()
        widths = width_mm / pixel_mm
        missing, near = blurred(weights * (values - result), widths), blurred(weights, widths)
        averaged, around = _averaged(values.shape, widths), 4 * widths
        power = known * missing**2 / (near + 1e-9) * (typical * averaged)  # about one, if all is noise
        excess = blurred(power - _SIGNIFICANT * known, around) - _CHANCE * averaged / _averaged(values.shape, around)
        signal = np.maximum(excess, 0) / (blurred(known * near, around) + 1e-9)
        # Wiener's estimate: `signal` is the variance of what is missing, over the noise at unit weight.
        result += missing * signal / (signal * (near + _FADE) + 1)
    return result


def _scatter(values: Real, weights: Real) -> float:
    """The variance at unit weight that second differences along x show, for noise that was underrated."""
    least = np.minimum(np.minimum(weights[..., 2:], weights[..., :-2]), weights[..., 1:-1])
    if not least.any():
        return 0.0
    inverse = 1 / np.maximum(weights, 1e-12)
    expected = inverse[..., 2:] + 4 * inverse[..., 1:-1] + inverse[..., :-2]
    return float(np.median((np.diff(values, 2) ** 2 / expected)[least > 0]) / 0.455)  # the median of χ²

"""The smooth phase between two images, as motion under diffusion gradients leaves it."""

from math import pi, prod, sqrt

import numpy as np

from ...arrays import Complex, Real
from ...kernels.cores import checkpoint

_WIDTHS = (1 / 8, 1 / 16, 1 / 32, 1 / 64)  # of the Gaussians, in FOVs
_CLEAR = 3.0  # mean square of the phase that is left, in units of its noise, above which it is real
_SHRINK = 3.0  # standard deviations of noise below which a pixel keeps the coarser estimate


def smooth_phase(product: Complex) -> Complex:
    """exp(iφ) for `product` = Σ conj(reference)·take, `[z, y, x]`: a ramp, and then detail for as long as it is real.

    Following the noise's phase would raise the background as averaging magnitudes does.
    """
    product = (product / (np.abs(product).max() or 1)).astype(np.complex64)
    peak = np.zeros(product.shape, np.complex64)
    spectrum = np.fft.fftn(product)
    at = np.unravel_index(np.abs(spectrum).argmax(), peak.shape)
    peak[at] = np.exp(1j * np.angle(spectrum[at]))
    phase: Complex = np.fft.ifftn(peak, norm="forward")
    for width in _WIDTHS:
        sigmas = {axis: max(width * n, 0.7) for axis, n in enumerate(product.shape) if n > 1}
        blurs = {axis: _gaussian(product.shape[axis], sigma) for axis, sigma in sigmas.items()}
        pixels = prod(2 * sqrt(pi) * sigma for sigma in sigmas.values())
        for _ in range(3):  # a window flattens a curved phase, and leaves part of it for the next round
            checkpoint()
            left = product * phase.conj()
            real, imaginary = _blurred(left.real, blurs), _blurred(left.imag, blurs)
            variance = _blurred(left.imag**2, blurs) / pixels + 1e-20
            if np.average(imaginary**2 / variance, weights=np.hypot(real, imaginary) + 1e-20) < _CLEAR:
                break
            phase = phase * np.exp(1j * np.arctan2(imaginary, real + _SHRINK * np.sqrt(variance)))
    return phase.astype(np.complex64)


def _gaussian(pixels: int, sigma: float) -> Real:
    """The blur along one axis as a matrix, which for wide windows is many times quicker than a filter."""
    lags = np.subtract.outer(np.arange(pixels), np.arange(pixels)) / sigma
    return np.asarray(np.exp(-(lags**2) / 2) * (np.abs(lags) < 4) / (sqrt(2 * pi) * sigma), np.float32)


def _blurred(values: Real, blurs: dict[int, Real]) -> Real:
    for axis, blur in blurs.items():
        values = np.moveaxis(np.tensordot(blur, values, (1, axis)), 0, axis)
    return values

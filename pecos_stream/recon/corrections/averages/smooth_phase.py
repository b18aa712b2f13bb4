"""The smooth phase between two images, as motion under diffusion gradients leaves it."""

from math import pi, sqrt

import numpy as np
from scipy import fft, ndimage

from ...arrays import Complex, Real
from ...kernels.cores import checkpoint

_WIDTHS = (1 / 8, 1 / 16, 1 / 32, 1 / 64)  # of the Gaussians, in FOVs
_CLEAR = 3.0  # mean square of the phase that is left, in units of its noise, above which it is real
_SHRINK = 3.0  # standard deviations of noise below which a pixel keeps the coarser estimate


def smooth_phase(product: Complex) -> Complex:
    """exp(iφ) for `product` = Σ conj(reference)·take, `[z, y, x]`: a ramp, and then detail for as long as it is real.

    Following the noise's phase would raise the background as averaging magnitudes does.
    """
    product = product / (np.abs(product).max() or 1)
    peak = np.zeros(product.shape, np.complex64)
    spectrum = fft.fftn(product)
    at = np.unravel_index(np.abs(spectrum).argmax(), peak.shape)
    peak[at] = np.exp(1j * np.angle(spectrum[at]))
    phase: Complex = fft.ifftn(peak, norm="forward")
    for width in _WIDTHS:
        sigmas = [max(width * n, 0.7) if n > 1 else 0 for n in product.shape]
        pixels = np.prod([2 * sqrt(pi) * sigma for sigma in sigmas if sigma])
        for _ in range(3):  # a window flattens a curved phase, and leaves part of it for the next round
            checkpoint()
            left = product * phase.conj()
            real, imaginary = _blurred(left.real, sigmas), _blurred(left.imag, sigmas)
            variance = _blurred(left.imag**2, sigmas) / pixels + 1e-20
            if np.average(imaginary**2 / variance, weights=np.hypot(real, imaginary) + 1e-20) < _CLEAR:
                break
            phase = phase * np.exp(1j * np.arctan2(imaginary, real + _SHRINK * np.sqrt(variance)))
    return phase.astype(np.complex64)


def _blurred(values: Real, sigmas: list[float]) -> Real:
    return np.asarray(ndimage.gaussian_filter(values, sigmas, mode="constant", truncate=3))

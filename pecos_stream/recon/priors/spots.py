"""Put back small spots that shrinkage took for noise.

A lesion of two pixels spreads over all of a patch's cosines, and each of them stays under the threshold. In what was
removed it still stands out, once that is blurred to the spot's own size.
"""

import numpy as np

from ..arrays import Complex, Real
from ..kernels.simd import kernel

# In standard deviations of the blurred noise: nothing is put back below the first, and all from the second on.
_FROM, _TO = np.float32(1.2), np.float32(2.8)
_BOOST = np.float32(2.5)  # makes up for blurring twice


@kernel
def _blur(source: Real, step: int, target: Real) -> None:
    """By 1, 2, 1 over values `step` apart. Lines run into one another, as they do in a periodic image."""
    before, here, after, out = source[: -2 * step], source[step:-step], source[2 * step :], target[step:-step]
    for i in range(len(out)):
        out[i] = np.float32(0.25) * (before[i] + after[i]) + np.float32(0.5) * here[i]
    for i in range(step):
        target[i] = target[len(target) - 1 - i] = 0


def _blurred(image: Real) -> Real:
    for pixels, stride in zip(image.shape[:3], image.strides, strict=False):
        if pixels > 2:
            source, image = image, np.empty_like(image)
            _blur(source.reshape(-1), stride // 4, image.reshape(-1))
    return image


def spots(removed: Complex, noise: Real | float) -> Complex:
    """The part of `removed`, `[z, y, x]`, that stands out from white noise of that level."""
    blurred = _blurred(removed.view(np.float32).reshape(*removed.shape, 2))
    deviation = np.asarray(noise * 0.375 ** (sum(n > 2 for n in removed.shape) / 2), np.float32)
    share = np.abs(blurred)
    share *= 1 / (deviation[..., None] * (_TO - _FROM))
    share -= _FROM / (_TO - _FROM)
    blurred *= np.clip(share, 0, 1, out=share)
    return np.asarray(_blurred(blurred).view(np.complex64)[..., 0] * _BOOST)

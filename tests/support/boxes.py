"""An off-centre box: its signal is a closed form, and a flip or a transposition of its image shows."""

import numpy as np

from pecos_stream import scan_from_arrays

MATRIX = (32, 24)
WIDTH, CENTRE = (13 / 32, 7 / 24, 3 / 8), (4 / 32, -3 / 24, 1 / 8)  # in FOVs; the edges lie between pixels


def signal(*k):
    factors = (
        np.sinc(w * along) * np.exp(-2j * np.pi * c * along) for along, w, c in zip(k, WIDTH, CENTRE, strict=False)
    )
    return np.prod(np.broadcast_arrays(*factors), axis=0)


def kspace(oversampling=4):
    return signal(np.arange(-16 * oversampling, 16 * oversampling) / oversampling, np.arange(-12, 12)[:, None])


def scan():
    return scan_from_arrays(kspace(), MATRIX)


def likeness(pixels):
    """The correlation of `[..., y, x]` or `[..., z, y, x]` with the box."""
    pixels = np.squeeze(pixels)
    positions = np.meshgrid(*((np.arange(n) - n // 2) / n for n in pixels.shape), indexing="ij")[::-1]
    inside = np.all([abs(r - c) < w / 2 for r, w, c in zip(positions, WIDTH, CENTRE, strict=False)], axis=0)
    return np.corrcoef(pixels.ravel(), inside.ravel())[0, 1]

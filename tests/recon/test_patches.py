"""The patch kernel against the same shrinkage written out with SciPy's cosine transform."""

import numpy as np
import pytest
from scipy.fft import dctn, idctn

from pecos_stream.recon.priors.patches import PLACES, Patches
from pecos_stream.recon.priors.spots import spots


def noisy(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0].copy()


def written_out(image, gain_of):
    """Every patch of the periodic image, one part at a time."""
    patch = (4, 4, 4) if min(image.shape) >= 4 else (1, 8, 8)
    shifts = list(np.ndindex(*patch))

    def coefficients(part):
        stack = np.stack([np.roll(part, np.negative(by), (0, 1, 2)) for by in shifts], -1)
        return dctn(stack.reshape(*part.shape, *patch).astype(float), axes=(3, 4, 5), norm="ortho")

    parts = []
    for number, part in enumerate((image.real, image.imag)):
        gain = gain_of(coefficients, number)
        gain[..., 0, 0, 0] = gain[..., 0, 0, 0] if number else 1
        weight = 1 / (1 + (gain**2).sum((3, 4, 5)))
        back = idctn(coefficients(part) * gain, axes=(3, 4, 5), norm="ortho")
        total = sum(np.roll(back[..., *by] * weight, by, (0, 1, 2)) for by in shifts)
        parts.append(total / sum(np.roll(weight, by, (0, 1, 2)) for by in shifts))
    return parts[0] + 1j * parts[1]


@pytest.mark.parametrize("shape", [(1, 21, 35), (2, 9, 8), (5, 11, 18), (1, 1, 13), (1, 203, 200)], ids=str)
def test_thresholding_is_that_of_every_patch(shape):
    image, out, levels = noisy(shape) + 3, np.empty(shape, np.complex64), (1.5, 0.8)
    Patches(shape).threshold(image, levels, PLACES, 0.0, out)

    def gain(coefficients, part):
        return np.clip((coefficients((image.real, image.imag)[part]) / levels[part]) ** 2 - 0.5, 0, 1)

    np.testing.assert_allclose(out, written_out(image, gain), atol=2e-4)


@pytest.mark.parametrize("shape", [(1, 21, 35), (6, 9, 10)], ids=str)
def test_the_wiener_filter_takes_its_gains_from_the_pilot(shape):
    image, pilot = noisy(shape) + 3, noisy(shape, 1) + 3

    def gain(coefficients, part):
        power = coefficients((pilot.real, pilot.imag)[part]) ** 2 + 0.1 * part * coefficients(pilot.real) ** 2
        return power / (power + 0.7**2)

    np.testing.assert_allclose(Patches(shape).wiener(image, pilot, 0.7, PLACES), written_out(image, gain), atol=2e-4)


def test_the_threshold_follows_a_noise_level_that_varies():
    shape, level = (1, 64, 128), np.repeat([0.2, 1.0], 64).astype(np.float32)
    out = np.empty(shape, np.complex64)
    Patches(shape, level).threshold(noisy(shape), (3.0, 3.0), 8, 0.0, out)
    assert out[..., 12:52].imag.std() > 0.9
    assert out[..., 76:116].imag.std() < 0.2


def test_a_small_spot_is_put_back_and_noise_hardly():
    removed = noisy((1, 128, 128))
    removed[0, 8::16, 8::16] += 3
    removed[0, 9::16, 8::16] += 3
    removed[0, 8::16, 9::16] += 3
    removed[0, 9::16, 9::16] += 3
    found = spots(removed, 1.0)
    assert 1.5 < found.real[0, 8::16, 8::16].mean() < 3.5
    assert found.imag.std() < 0.3

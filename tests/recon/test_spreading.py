"""The adjoint NUFFT against its defining sum."""

import numpy as np
import pytest

from pecos_stream.recon.kernels import cores
from pecos_stream.recon.model.encoding import spreading
from pecos_stream.recon.model.encoding.spreading import Spreader


def summed(k, values, matrix, pixels):
    waves = [np.exp(2j * np.pi * np.outer(at / n, axis)) for axis, n, at in zip(k, matrix, pixels, strict=True)]
    axes = "zyx"[: len(k)]
    return np.einsum(f"s,{','.join(axis + 's' for axis in axes)}->{axes}", values, *waves, optimize=True)


@pytest.mark.parametrize("seed", range(60))
def test_any_shape_and_any_part_of_k_space_give_the_sum_and_the_same_bits_on_any_cores(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(cores, "_WORTHWHILE", 1)
    monkeypatch.setattr(spreading, "_PART", 3)
    axes, count = 1 + seed % 3, random.integers(1, 400)
    matrix = tuple(random.integers(1, (300, 140, 40)[axes - 1], axes).tolist())
    pixels = [np.arange(n) - n // 2 for n in np.ceil(matrix * random.choice([1, 1.3, 2], axes)).astype(int)]
    ends = np.sort(random.choice([-0.5, -0.5, -0.3, 0, 0.2, 0.5, 0.5], (2, axes, 1)), axis=0)
    k = (np.clip(random.uniform(-0.6, 0.6, (axes, count)), *ends) * np.array(matrix)[:, None]).astype(np.float32)
    values = random.standard_normal(2 * count, np.float32).view(np.complex64)
    weights = random.uniform(0.5, 1, count).astype(np.float32)
    spreader, expected = Spreader(k, matrix), summed(k, values * weights, matrix, pixels)
    images = []
    for number in 1, 3:
        monkeypatch.setattr(cores, "cores", lambda number=number: number)
        images.append(spreader(values, weights, pixels, True))
    np.testing.assert_array_equal(*images)
    for image in images[0], spreader(values, weights, pixels, False):
        assert abs(image - expected).max() < 5e-3 * np.linalg.norm(values * weights)


def test_the_error_is_far_below_any_noise_also_with_pixels_in_the_order_of_an_fft():
    random, matrix = np.random.default_rng(0), (12, 16, 20)
    k = (random.uniform(-0.5, 0.5, (3, 5000)) * np.array(matrix)[:, None]).astype(np.float32)
    pixels, weights = [np.fft.fftfreq(2 * n, 1 / (2 * n)).round().astype(int) for n in matrix], random.random(5000, "f")
    expected = summed(k, weights, matrix, pixels)
    error = Spreader(k, matrix)(None, weights, pixels, True) - expected
    assert np.linalg.norm(error) < 2e-4 * np.linalg.norm(expected)


def test_a_million_samples_at_one_place_add_up():
    count = 1_000_000
    spreader = Spreader(np.zeros((2, count), np.float32), (8, 8))
    image = spreader(None, np.full(count, 1 / count, np.float32), [np.arange(-4, 4)] * 2, True)
    np.testing.assert_allclose(image, 1, atol=1e-3)


def test_no_samples_give_no_image():
    assert not Spreader(np.zeros((3, 0), np.float32), (4, 4, 4))(None, np.zeros(0, "f"), [np.arange(4)] * 3, True).any()

import numpy as np
import pytest
import pywt
from skimage.restoration import denoise_tv_chambolle

from pecos_stream.recon.priors.penalties import TotalVariation, Wavelet

SHAPES = [(1, 1, 23), (1, 19, 1), (1, 13, 16), (1, 12, 35), (5, 7, 9), (4, 1, 17)]


def noisy_box(shape, seed=0):
    image = np.random.default_rng(seed).normal(0, 0.3, shape)
    image[tuple(slice(n // 3, n // 3 + (n + 1) // 2) for n in shape)] += 1
    return image.astype(np.float32)


def primal_dual(image, threshold, nonnegative):
    """Chambolle and Pock's iteration on an explicit difference matrix, in float64."""
    basis = np.eye(image.size).reshape(-1, *image.shape)
    rows = [np.diff(basis, axis=a, append=np.take(basis, [-1], a)).reshape(image.size, -1).T for a in (1, 2, 3)]
    gradient = np.concatenate(rows)
    u = ahead = target = image.ravel().astype(float)
    p = np.zeros((3, image.size))
    for _ in range(1500):
        p += 2 * (gradient @ ahead).reshape(3, -1)
        p /= np.maximum(1, np.linalg.norm(p, axis=0) / threshold)
        new = (u + 0.04 * (target - p.ravel() @ gradient)) / 1.04
        new = new.clip(0) if nonnegative else new
        u, ahead = new, 2 * new - u
    return u.reshape(image.shape)


@pytest.mark.parametrize("shape", SHAPES)
def test_tv_agrees_with_scikit_image(shape):
    image = noisy_box(shape)
    expected = denoise_tv_chambolle(image.squeeze().astype(float), 0.1, eps=0, max_num_iter=1500)
    result = TotalVariation(shape, nonnegative=False, steps=500)(image, 0.1)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, expected.reshape(shape), atol=2e-3)


@pytest.mark.parametrize("shape", [(1, 9, 17), (4, 5, 6)])
def test_nonnegative_tv_solves_the_joint_problem(shape):
    image = noisy_box(shape)
    result = TotalVariation(shape, steps=500)(image, 0.15)
    np.testing.assert_allclose(result, primal_dual(image, 0.15, nonnegative=True), atol=1e-3)
    assert result.min() == 0


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("axis", range(3))
def test_tv_lowers_a_step_by_the_threshold_over_its_width(axis, scale):
    profile = np.repeat([3.0, 1.0], [4, 6])
    image = np.moveaxis(np.broadcast_to(profile * scale, (3, 5, 10)), 2, axis).astype(np.float32)
    result = TotalVariation(image.shape, steps=1000)(image, 0.6 * scale)
    expected = np.repeat([3 - 0.6 / 4, 1 + 0.6 / 6], [4, 6])
    np.testing.assert_allclose(np.moveaxis(result, axis, 2) / scale, np.broadcast_to(expected, (3, 5, 10)), atol=1e-3)


def test_tv_goes_on_from_the_last_call():
    image = noisy_box((1, 24, 24))
    exact = TotalVariation(image.shape, steps=3000)(image, 0.3)
    prox = TotalVariation(image.shape)
    errors = [abs(prox(image, 0.3) - exact).max() for _ in range(60)]
    assert errors[-1] < 0.1 * errors[0]


@pytest.mark.parametrize("threshold", [0.0, 1e-30])
def test_tv_without_a_threshold_only_projects(threshold):
    image = noisy_box((1, 8, 8))
    np.testing.assert_array_equal(TotalVariation(image.shape)(image, threshold), image.clip(0))
    np.testing.assert_array_equal(TotalVariation(image.shape, nonnegative=False)(image, threshold), image)


@pytest.mark.parametrize(("shape", "axes"), [((1, 32, 40), (1, 2)), ((32, 32, 32), (0, 1, 2))])
def test_wavelet_shrinks_each_basis_function_by_the_threshold(shape, axes):
    def synthesise(fine, coarse):
        bands = pywt.wavedecn(np.zeros(shape), "db2", "periodization", 3, axes)
        bands[0][...] = 0.2
        bands[1]["d" * len(axes)].flat[5] = coarse
        bands[3]["d" * len(axes)].flat[[9, 70]] = fine
        return pywt.waverecn(bands, "db2", "periodization", axes).astype(np.float32)

    result = Wavelet(shape)(synthesise([2.0, 0.4], -3.0), 0.5)
    np.testing.assert_allclose(result, synthesise([1.5, 0.0], -2.5), atol=1e-5)


@pytest.mark.parametrize("shape", [*SHAPES, (1, 1, 1), (9, 33, 50)])
def test_wavelet_is_a_proximal_map_for_any_shape_and_shift(shape):
    a, b = noisy_box(shape, 1), noisy_box(shape, 2)
    first, second, idle = Wavelet(shape), Wavelet(shape), Wavelet(shape)
    for _ in range(4):
        np.testing.assert_allclose(idle(a, 0.0), a, atol=1e-5)
        moved = first(a, 0.2) - second(b, 0.2)
        assert moved.dtype == np.float32
        assert (moved * moved).sum() <= (moved * (a - b)).sum() + 1e-4  # firmly non-expansive


def test_wavelet_spins_in_a_fixed_order_and_that_helps():
    truth = np.zeros((1, 48, 48), np.float32)
    truth[0, 11:30, 17:38] = 1
    image = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape).astype(np.float32)
    runs = [[prox(image, 0.2) for _ in range(16)] for prox in (Wavelet(truth.shape), Wavelet(truth.shape))]
    np.testing.assert_array_equal(*runs)
    single = min(np.linalg.norm(result - truth) for result in runs[0])
    assert np.linalg.norm(np.mean(runs[0], axis=0) - truth) < single < np.linalg.norm(image - truth)

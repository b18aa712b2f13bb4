"""Folding, encoding and convolution against stored matrices and NumPy's FFT."""

import numpy as np
import pytest
from dense_art import encoding

from pecos_stream.recon.kernels import cores
from pecos_stream.recon.model.condensing import Folder
from pecos_stream.recon.model.convolution import Convolution
from pecos_stream.recon.model.encoding import LineEncoding, ScatteredEncoding
from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.model.kspace import KSpace, Samples
from pecos_stream.recon.model.noise import outside_fov
from pecos_stream.recon.model.samples import speeds
from pecos_stream.recon.model.sampling import Sampling, Samplings
from pecos_stream.recon.model.smoothing import LowPass
from pecos_stream.recon.solvers.elementwise import unit


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def readout(kx, ky=0.0, kz=0.0, coils=2):
    return Samples(noise(coils, len(kx)), tuple(np.array(k, np.float32, ndmin=1) for k in (kz, ky, kx)), 0.001, 1e-5)


def close(found, expected, tolerance):
    assert abs(found - expected).max() < tolerance * abs(expected).max()


T = np.linspace(0, 1, 3001)
PATHS = {
    "line": (24 * T - 12, 3.3),
    "ramps": (-12 * np.cos(np.pi * T), -1.0),
    "spiral": (9 * T * np.cos(25 * T), 9 * T * np.sin(25 * T)),
    "corner": (12 * abs(2 * T - 0.83) - 6, 5 * T),
}


@pytest.mark.parametrize("path", PATHS)
def test_folding_keeps_the_normal_equations_over_twice_the_fov(path):
    raw = readout(*PATHS[path])
    whole, folded = KSpace((raw,)), KSpace((Folder()(raw),))
    assert folded.count < whole.count / 3
    grid = Grid((1, 8, 12), (1, 8, 22))
    a, b = encoding(whole.k, grid)[:, 0], encoding(folded.k, grid)[:, 0]
    close((folded.data * folded.weight) @ b.conj(), whole.data @ a.conj(), 5e-3)
    close((b.conj().T * folded.weight) @ b, a.conj().T @ a, 1e-3)
    assert np.average(folded.time_s, weights=folded.weight) == pytest.approx(whole.time_s.mean())


def test_folding_does_not_grow_with_the_oversampling_and_leaves_nyquist_data_alone():
    lengths = [len(Folder()(readout(np.arange(64 * factor) / factor - 32))) for factor in (1, 2, 12, 120)]
    assert lengths[:2] == [64, 128]
    assert max(lengths[2:]) < 4.5 * 64


KX = np.arange(-14, 14) / 2
SCANS = {
    "grid": (LineEncoding, (1, 9, 14), [readout(KX, ky) for ky in range(-4, 3)]),
    "averages": (LineEncoding, (1, 8, 14), [readout(KX, ky) for ky in (-3, 0, 0, 1, 1, 1, 2)]),
    "to and fro": (LineEncoding, (1, 11, 16), [readout(KX[:: (-1) ** j], 1.3 * j - 4) for j in range(7)]),
    "two families": (LineEncoding, (1, 8, 16), [readout(KX + 0.2 * (j % 2), j - 3) for j in range(7)]),
    "volume": (LineEncoding, (4, 7, 15), [readout(KX, y, z) for y in (-3, -1, 0, 2) for z in (-2, 0, 1)]),
    "radial": (ScatteredEncoding, (1, 15, 16), [readout(KX * np.cos(a), KX * np.sin(a)) for a in range(9)]),
    "3D spokes": (
        ScatteredEncoding,
        (6, 7, 8),
        [readout(*np.outer(np.sin([a, 2 * a, 5 * a]), KX / 3)) for a in T[1::99] * 9],
    ),
}


@pytest.mark.parametrize("field", [None, "echoes", "one train", "short of memory"])
@pytest.mark.parametrize("name", SCANS)
def test_the_operators_are_those_of_the_stored_matrix(name, field, monkeypatch):
    kind, shape, readouts = SCANS[name]
    if field == "one train":
        readouts = [samples.later(5e-5 * j) for j, samples in enumerate(readouts)]
    # A field of noise has no values between its pixels, which a warp needs. test_field_model.py has the warps.
    monkeypatch.setattr("pecos_stream.recon.model.sampling.steady_pace", lambda kspace, grid: None)
    monkeypatch.setattr(
        "pecos_stream.recon.model.field.convolutions.Convolutions.work", lambda *_: 1e30 * (field == "short of memory")
    )
    kspace, grid = KSpace(tuple(readouts)), Grid(shape, shape)
    field_hz = 3000 * noise(*shape, seed=1).real if field else None
    sampling, plain = Sampling(kspace, grid, field_hz), Sampling(kspace, grid)
    assert isinstance(sampling.encoding, kind)
    # The weights are the model's own choice. The centre pixel of each sample's adjoint shows them.
    weights = plain.adjoint(np.eye(kspace.count, dtype=np.complex64))[:, *(n // 2 for n in shape)].real
    assert weights.min() > 0
    matrix = encoding(kspace.k, grid, field_hz=field_hz, time_s=kspace.time_s)[:, 0]
    tolerance, images = 2e-2 if field else 2e-3, noise(2, *shape, seed=2)
    close(sampling.adjoint(kspace.data).reshape(2, -1), (kspace.data * weights) @ matrix.conj(), tolerance)
    if not field:
        close(sampling.encoding.forward(images), images.reshape(2, -1) @ matrix.T / grid.size, tolerance)
    dense, (normal, norm) = (matrix.conj().T * weights) @ matrix / grid.size, sampling.normal()
    close(normal(images).reshape(2, -1), images.reshape(2, -1) @ dense.T, tolerance)
    assert 0.93 < norm / np.linalg.eigvalsh(dense)[-1] < 1.4  # the step is stable down to 0.9


def test_a_full_grid_gives_the_inverse_fft():
    image = noise(1, 1, 6, 10)
    lines = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image[0, 0]))) / 60
    kspace = KSpace(tuple(readout(np.arange(-5, 5), ky, coils=1) for ky in range(-3, 3)))
    close(Sampling(kspace, Grid((1, 6, 10), (1, 6, 10))).adjoint(lines.reshape(1, -1)), image, 1e-5)


@pytest.mark.parametrize(
    ("shape", "padded"),
    [
        ((1, 1, 1), (1, 1, 1)),
        ((1, 1, 30), (1, 1, 60)),
        ((1, 25, 9), (1, 25, 1)),
        ((1, 16, 27), (1, 32, 27)),
        ((7, 11, 13), (7, 11, 13)),
        ((5, 6, 20), (9, 1, 40)),
        ((12, 10, 3), (24, 20, 5)),
    ],
)
@pytest.mark.parametrize("coils", [1, 3])
def test_convolution_with_every_radix_padding_and_share(shape, padded, coils, monkeypatch):
    transfer, images = abs(noise(*padded, seed=1)), noise(coils, *shape)
    transfer[:, 2:5] = 0
    sizes = [max(pair) for pair in zip(shape, padded, strict=True)]
    expected = np.fft.ifftn(np.fft.fftn(images, sizes, (1, 2, 3)) * transfer, axes=(1, 2, 3))
    convolve = Convolution(transfer, shape)
    close(alone := convolve(images), expected[:, *map(slice, shape)], 1e-5)
    monkeypatch.setattr(cores, "_WORTHWHILE", 1)
    monkeypatch.setattr(cores, "cores", lambda: 3)
    np.testing.assert_array_equal(convolve(images), alone)
    np.testing.assert_array_equal(convolve(images, images), alone)


def test_a_low_pass_keeps_the_mean_and_the_sign():
    spike = np.zeros((1, 33, 40), np.float32)
    spike[0, 7, 9] = 1
    smooth = LowPass(Grid(spike.shape, spike.shape), (np.inf, 6, 9))
    blurred = smooth(spike)
    assert blurred.sum() == pytest.approx(1, 1e-4)
    assert blurred.min() > -1e-3 * blurred.max()
    assert (blurred**2).sum() == pytest.approx(smooth.noise_gain, 1e-3)


@pytest.mark.parametrize(
    ("lines", "radius"), [(range(-16, 16), 16), ([-14, -9, *range(-5, 6), 8], 5.7), (range(-16, 16, 2), 1)]
)
def test_the_nyquist_centre_ends_at_the_first_gap(lines, radius):
    kspace = KSpace(tuple(readout(np.arange(-16, 16), ky) for ky in lines))
    assert Sampling(kspace, Grid((1, 32, 32), (1, 32, 32))).radii[1] == pytest.approx(radius, abs=0.6)


def test_frames_share_a_sampling_only_with_the_same_trajectory():
    def get(shift):
        kspace = KSpace(tuple(readout(KX, ky + shift) for ky in range(4)))
        return samplings.get(kspace, Grid((1, 8, 14), (1, 8, 14)), None)

    samplings = Samplings()
    assert get(0) is get(0) is not get(-1)


@pytest.mark.parametrize("oversampling", [2, 6, 50])
def test_the_band_outside_the_fov_gives_the_noise_under_a_strong_signal(oversampling):
    kx = np.arange(128 * oversampling) / oversampling - 64
    samples = readout(kx, coils=16)
    samples.data = 0.01 * samples.data + np.sinc(0.9 * kx)
    assert outside_fov(samples) == pytest.approx(0.01, 0.12)
    assert outside_fov(readout(np.arange(-64, 64))) is None


@pytest.mark.parametrize(("oversampling", "cycles"), [(2, 96), (12, 55), (120, 40)])
def test_the_band_outside_the_fov_is_that_of_an_fft(oversampling, cycles):
    samples = readout((np.arange(cycles * oversampling) / oversampling - cycles / 2) * 0.999, coils=3)
    taper, band = (
        np.blackman(len(samples) + 2)[1:-1],
        np.arange(np.ceil(0.619 * cycles), int(0.899 * cycles), dtype=int),
    )
    power = np.sort(abs(np.fft.fft(samples.data * taper)[:, np.r_[band, -band]]) ** 2) / (taper @ taper)
    assert outside_fov(samples) == pytest.approx(np.sqrt(power[:, len(band)].mean() / np.log(4)), 2e-3)


@pytest.mark.parametrize("count", [2, 3, 20])
def test_speeds_are_numpys_gradient(count):
    k, index = noise(count).real, np.cumsum(abs(noise(count, seed=1)), dtype=float)
    np.testing.assert_allclose(speeds(k), abs(np.gradient(k)), atol=1e-6)
    np.testing.assert_allclose(speeds(k, index), abs(np.gradient(k, index)), atol=1e-5)


@pytest.mark.parametrize("pixels", [2, 8, 21])
def test_maps_get_unit_length_and_an_empty_pixel_goes_to_the_first_coil(pixels):
    maps = noise(3, 1, 1, pixels)
    expected = maps / np.linalg.norm(maps, axis=0)
    maps[..., -1], expected[:, 0, 0, -1] = 0, (1, 0, 0)
    np.testing.assert_allclose(unit(maps), expected, atol=1e-6)

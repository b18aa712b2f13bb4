"""The paths that only large frames take, made to run on small ones and checked against plain arithmetic."""

import numpy as np
import pytest
from dense_art import encoding as dense
from scipy.fft import next_fast_len

from pecos_stream.recon.kernels import cores
from pecos_stream.recon.kernels.fft import fast_length
from pecos_stream.recon.maps import extent
from pecos_stream.recon.model import encoding
from pecos_stream.recon.model.coverage import nyquist_radii
from pecos_stream.recon.model.encoding import density, on_grid, parallel_lines
from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.model.kspace import KSpace, Samples

RANDOM = np.random.default_rng(0)
KX = np.arange(-14, 14) / 2


def line(kx, ky=0.0, kz=0.0, coils=2):
    data = RANDOM.standard_normal((coils, 2 * len(kx)), np.float32).view(np.complex64)
    return Samples(data, tuple(np.array(k, np.float32, ndmin=1) for k in (kz, ky, kx)))


def assert_adjoint(model, kspace, tolerance):
    expected = (kspace.data * model.weights) @ dense(kspace.k, model.grid)[:, 0].conj()
    for samples in kspace, kspace.data:
        assert abs(model.adjoint(samples).reshape(kspace.coils, -1) - expected).max() < tolerance * abs(expected).max()


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    for module, name in (cores, "_WORTHWHILE"), (parallel_lines, "_BY_FFT"):
        monkeypatch.setattr(module, name, 1)
    monkeypatch.setattr(cores, "_PIECE", 200)
    monkeypatch.setattr(on_grid, "_BLOCK", 170)


LINES = {
    "odd sizes": ((5, 7, 15), None, [line(KX, y, z) for y in (2, -3, -1, 0) for z in (-2, 0, 1)]),
    "averages": ((1, 8, 14), None, [line(KX, y) for y in (1, -3, 0, 0, 1, 1, 1, 1, 2)]),
    "both ends, and past them": ((1, 4, 14), None, [line(KX, y) for y in range(-3, 4)]),
    "to and fro": ((1, 8, 14), None, [line(KX[:: (-1) ** abs(y)] + 0.25, y) for y in range(-4, 4)]),
    "partial echo": ((1, 8, 14), None, [line(KX[9:], y) for y in range(-4, 4)]),
    "ramps, in two families": ((1, 8, 14), None, [line(7 * np.sin(KX / 5) + y % 2 / 9, y) for y in range(-4, 4)]),
    "oversampled phase": ((1, 6, 14), (1, 9, 20), [line(KX, y / 1.5) for y in range(-4, 5)]),
}


@pytest.mark.parametrize("name", LINES)
def test_lines_on_the_grid_go_by_fft(name):
    matrix, shape, readouts = LINES[name]
    kspace, grid = KSpace(tuple(readouts)), Grid(matrix, shape or matrix)
    assert on_grid.GridLines.suit(kspace.lines, grid)
    assert_adjoint(encoding.LineEncoding(kspace, kspace.lines, grid), kspace, 1e-4)


@pytest.mark.parametrize("coils", [1, 3])
def test_the_cores_share_a_nufft(coils):
    kspace = KSpace(tuple(line(*np.outer(np.sin([a, 2 * a, 5 * a]), KX / 1.5), coils=coils) for a in range(1, 20)))
    model = encoding.ScatteredEncoding(kspace, Grid((6, 7, 8), (6, 7, 8)))
    assert 0 < np.count_nonzero(model.weights) < kspace.count
    assert_adjoint(model, kspace, 2e-3)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_density_weights_are_those_of_the_dense_iteration(axes, monkeypatch):
    monkeypatch.setattr(density, "_PART", 64)
    k, weight = RANDOM.uniform(-1.9, 1.9, (axes, 300)), RANDOM.integers(0, 3, 300).astype(float)
    lattice = np.indices((5,) * axes).reshape(axes, -1, 1) - 2
    spread = np.maximum(1 - abs(lattice - k[:, None]), 0).prod(axis=0)
    expected = weight
    for _ in range(6):
        expected = expected / np.maximum(spread.T @ (spread @ expected), 1e-30)
    np.testing.assert_allclose(density.cell_areas(k, weight), expected, rtol=1e-4)


def test_spokes_are_gapless_out_to_where_they_part():
    radius = np.arange(-64, 64) / 2
    kspace = KSpace(tuple(line(radius * np.cos(a), radius * np.sin(a)) for a in np.arange(20) * np.pi / 20))
    _, y, x = nyquist_radii(kspace, None, Grid((1, 64, 64), (1, 64, 64)))
    assert 1.44 * 20 / np.pi <= y == x < 2.1 * 20 / np.pi  # a gap is 1.44 to 2.04 cells, by its direction


def test_joined_k_repeats_single_values_and_follows_new_data():
    kspace = KSpace((line([1, 2], 5), line([3, 4, 5], [6, 7, 8], 9), line([6], 1, 2)))
    expected = [[0, 0, 9, 9, 9, 2], [5, 5, 6, 7, 8, 1], [1, 2, 3, 4, 5, 6]]
    other = kspace.with_data(2 * kspace.data[:1])
    assert kspace.k.tolist() == other.k.tolist() == expected
    np.testing.assert_array_equal(other.readouts[1].data, 2 * kspace.readouts[1].data[:1])
    assert other.fingerprint == kspace.fingerprint != KSpace(kspace.readouts[::-1]).fingerprint


@pytest.mark.parametrize("enough", [20_000, 2_000, 10**9], ids=["a third", "too few", "all"])
@pytest.mark.parametrize("centre", [0.0, 0.4])
def test_an_overhang_is_found_from_some_of_the_spokes(enough, centre, monkeypatch):
    monkeypatch.setattr(extent, "_ENOUGH", enough)
    radius, readouts = np.arange(-80, 80) / 2.5, []
    for angle in np.arange(400) * np.pi / 400:
        kx, ky = radius * np.cos(angle), radius * np.sin(angle)
        square = np.sinc(0.5 * kx) * np.sinc(0.5 * ky) * np.exp(-2j * np.pi * kx * centre)
        readouts.append(line(kx, ky).with_data(square[None].astype(np.complex64)))
    _, y, x = extent.holding_object(KSpace(tuple(readouts)), Grid((1, 64, 64), (1, 64, 64))).shape
    assert y == 64
    assert 2 * (centre + 0.25) * 64 <= x <= 108 if centre else x == 64


def test_fast_lengths_are_scipys():
    assert [fast_length(n) for n in range(1, 700)] == [next_fast_len(n, real=True) for n in range(1, 700)]

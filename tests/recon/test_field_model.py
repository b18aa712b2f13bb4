"""The model with a field map or a warp, against sums over a continuous object."""

import numpy as np
import pytest

from pecos_stream.errors import PecosError
from pecos_stream.recon.model.field.convolutions import Convolutions, instants
from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.model.kspace import KSpace, Samples
from pecos_stream.recon.model.sampling import Sampling

N = 24
PLANE, VOLUME = Grid((1, N, N), (1, N, N)), Grid((10, 12, 16), (10, 12, 16))


def exact(field, time):
    return np.exp(-2j * np.pi * np.outer(time, field))


@pytest.mark.parametrize("cycles", [0, 1e-3, 0.7, 12, 110, 128])
def test_instants_interpolate_every_difference_of_the_field(cycles):
    time = np.random.default_rng(0).uniform(0.1, 0.11, 300)
    differences = np.linspace(-100 * cycles, 100 * cycles, 1001)
    nodes, shares = instants(np.array([50, 50 + 100 * cycles]), time)
    assert len(nodes) < 2.2 * cycles + 14
    assert np.sqrt((abs(shares.T @ exact(differences, nodes) - exact(differences, time)) ** 2).mean(1)).max() < 1e-3


def readout(kz, ky, kx, start_s, dwell_s):
    k = tuple(np.array(k, np.float32, ndmin=1) for k in (kz, ky, kx))
    return Samples(np.zeros((1, len(kx)), np.complex64), k, start_s, dwell_s)


def lines(grid, oversampling=1, offset=0.0, echo_s=0.0):
    """Of 10 ms each, so that 100 Hz is a pixel."""
    nz, ny, nx = grid.matrix
    kx = (np.arange(nx * oversampling) - nx * oversampling // 2) / oversampling + offset
    places = [(z - nz // 2, y - ny // 2) for z in range(nz) for y in range(ny)]
    return [readout(z, y, kx, echo_s - 0.005, 0.01 / len(kx)) for z, y in places]


def epi():
    kx = np.arange(-N, N) / 2
    return [readout(0, y - N // 2, kx[:: (-1) ** y], (y - N // 2) * 0.01 / N, 0.005 / N**2) for y in range(N)]


def spiral():
    radius = np.sqrt(np.linspace(0, 1, 1500))
    k = N / 2 * radius * np.exp(2j * np.pi * 0.7 * N * radius)
    return [readout(0, k.imag, k.real, 0, 0.004 / len(k))]


def blobs(z, y, x):
    return np.exp(-(z**2) / 0.04 - y**2 / 0.02) * (np.exp(-((x - 0.2) ** 2) / 0.012) + np.exp(-((x + 0.1) ** 2) / 0.02))


def bowl(z, y, x):
    return 600 * x * x - 700 * y * y + 200 * x * y + 300 * z * z - 150 * x + 60


def barrel(z, y, x):
    return np.stack([-0.5 * z * y**2 + 0.1 * z * x, 0.15 * y - 0.6 * y * x**2 + 0.05 * x, -0.6 * x**3 + 0.3 * y**2])


def pixels(grid, fine=1):
    axes = [(np.arange(n * fine) / fine - n // 2) / n if n > 1 else np.zeros(1) for n in grid.matrix]
    return np.stack(np.meshgrid(*axes, indexing="ij"))


def signal(kspace, grid, field, warp):
    r = pixels(grid, 2)
    r = r[:, blobs(*r) > 1e-3]
    cycles = kspace.k.T @ (r + (warp(*r) if warp else 0)) + (np.outer(kspace.time_s, field(*r)) if field else 0)
    angle = (2 * np.pi * cycles).astype(np.float32)
    return (np.cos(angle) @ blobs(*r) - 1j * (np.sin(angle) @ blobs(*r)))[None] / pixels(grid, 2)[0].size


CASES = {
    "lines": (PLANE, lines(PLANE), bowl, None),
    "half steps that wrap": (PLANE, lines(PLANE, offset=0.5), lambda *r: bowl(*r) + 800, None),
    "pushed out of the FOV": (PLANE, lines(PLANE, 2), lambda *r: bowl(*r) + 800, None),
    "gradient echo": (PLANE, lines(PLANE, 2, echo_s=0.004), bowl, None),
    "EPI": (PLANE, epi(), bowl, None),
    "spiral": (PLANE, spiral(), bowl, None),
    "warp": (PLANE, lines(PLANE), None, barrel),
    "warped EPI": (PLANE, epi(), bowl, barrel),
    "warped spiral": (PLANE, spiral(), bowl, barrel),
    "warped volume": (VOLUME, lines(VOLUME), lambda *r: bowl(*r) / 2, barrel),
}


@pytest.mark.parametrize("name", CASES)
def test_the_object_solves_the_normal_equations(name):
    grid, readouts, field, warp = CASES[name]
    kspace, r = KSpace(tuple(readouts)), pixels(grid)
    sampling = Sampling(kspace, grid, field and field(*r).astype(np.float32), warp and warp(*r).astype(np.float32))
    data, truth = signal(kspace, grid, field, warp).astype(np.complex64), blobs(*r)[None].astype(np.complex64)
    images, (normal, norm) = sampling.adjoint(data), sampling.normal()
    assert abs(Sampling(kspace, grid).adjoint(data) - truth).max() > 0.08
    assert abs(normal(truth) - images).max() < 0.02
    if "spiral" not in name:  # the first image is right already, in place and in intensity
        assert abs(images - truth).max() < 0.04
        assert 0.9 < norm < 1.6


@pytest.mark.parametrize("coils", [1, 11])
def test_gridding_in_time_holds_past_128_cycles(coils, monkeypatch):
    monkeypatch.setattr(Convolutions, "work", lambda *_: np.inf)
    random, grid = np.random.default_rng(0), Grid((1, 10, 12), (1, 10, 15))
    k = random.uniform(-5, 5, (2, 300))
    kspace, field = KSpace((readout(0, *k, 0.02, 1e-4),)), random.uniform(-2000, 4000, grid.shape)
    r = np.meshgrid(grid.positions(1), grid.positions(2), indexing="ij")
    matrix = np.exp(-2j * np.pi * k.T @ np.reshape(r, (2, -1))) * exact(field, kspace.time_s)
    sampling, images = Sampling(kspace, grid, field), random.normal(size=(coils, *grid.shape)).astype(np.complex64)
    data = images.reshape(coils, -1) @ matrix.T / 120
    expected = ((data * sampling.encoding.weights) @ matrix.conj()).reshape(images.shape)
    for found in sampling.adjoint(data.astype(np.complex64)), sampling.normal()[0](images):
        assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


def test_only_what_no_warp_explains_is_limited():
    field = np.where(pixels(PLANE)[2] > 0.45, 2e5, 0).astype(np.float32)
    assert Sampling(KSpace(tuple(lines(PLANE, 2))), PLANE, field).normal()[1] < 1.35
    with pytest.raises(PecosError, match=r"799 cycles.*in Hz"):
        Sampling(KSpace(tuple(spiral())), PLANE, field)

"""The default chain, with no settings, against the truth and against the FFT."""

import numpy as np
import pytest
from scenes import HEAD, curved, error, result, textured

from pecos_stream import scan_from_arrays, sim
from pecos_stream.studies import ssim

TISSUE = sim.Picture(textured())


@pytest.mark.parametrize(
    ("path", "floor"),
    [
        (sim.epi(14e-3, 12), 0.78),
        (sim.epi(35e-3, 1), 0.88),
        (sim.epi(35e-3, 40), 0.9),
        (sim.epi(40e-3, 20, pattern="shifted", jitter=0.1), 0.9),
        (sim.spiral(50e-3, 20, acceleration=2), 0.9),
        (sim.radial(96, 2, spokes=60), 0.9),
    ],
    ids=["short EPI", "Nyquist EPI", "EPI", "every other line", "spiral", "radial"],
)
def test_a_short_scan_is_sharper_than_its_fft_and_on_the_truths_scale(path, floor):
    scan = sim.simulate(HEAD, path, sim.Faults(phase=2.5), matrix=112)
    found = result(scan)
    assert ssim(found.pixels, scan.truth) > max(floor, ssim(result(scan, "fft").pixels, scan.truth) + 0.1)
    assert found.pixels.sum() == pytest.approx(scan.truth.sum(), 0.03)
    assert "aliasing" not in found.warnings


@pytest.mark.parametrize(("lines", "gain"), [("mirrored", 0.55), ("partial:0.6", 0.75), ("variable:0.6", 0.6)])
def test_missing_lines_are_filled_under_a_phase_that_wraps(lines, gain):
    scan = sim.simulate(TISSUE, sim.cartesian(80, 4, lines=lines), sim.Faults(noise=0.005, phase=curved))
    found = result(scan)
    assert error(found.pixels, scan.truth) < gain * error(result(scan, "fft").pixels, scan.truth)
    assert not found.warnings


def test_a_volume_with_partial_partitions():
    path = sim.cartesian((40, 36, 20), 6, partitions="partial:0.7")
    scan = sim.simulate(sim.head_3d(), path, sim.Faults(noise=0.02, phase=1.0, shim_hz=(300, 0, 0)))
    assert error(result(scan).pixels, scan.truth) < 0.95 * error(result(scan, "fft").pixels, scan.truth)


@pytest.mark.parametrize("noise_scans", [0, 1])
@pytest.mark.parametrize("noise", [0.01, 0.1, 0.4])
def test_noise_is_measured_and_never_makes_it_worse_than_the_fft(noise, noise_scans):
    scan = sim.simulate(TISSUE, sim.cartesian(72, 6), sim.Faults(noise=noise, noise_scans=noise_scans, phase=curved))
    found = result(scan)
    assert error(found.pixels, scan.truth) < (1.01 if noise < 0.1 else 0.95) * error(
        result(scan, "fft").pixels, scan.truth
    )
    assert float(found.attributes["PecosNoise"]) == pytest.approx(noise, 0.15)
    assert found.attributes["PecosNoiseSource"] == "measured"


def test_texture_is_kept():
    def detail(image):
        return np.diff(image[0, 20:52, 20:52]).ravel()

    scan = sim.simulate(TISSUE, sim.cartesian(72, 6), sim.Faults(noise=0.03, phase=curved))
    truth, found = detail(scan.truth), detail(result(scan).pixels)
    assert found @ truth / (truth @ truth) > 0.85


def patch(x, y):
    return (x - 0.12) ** 2 + (y + 0.08) ** 2 < 0.11**2


CONTRADICTIONS = {
    "fast phase": lambda x, y, z: 14 * np.exp(-((x - 0.12) ** 2 + (y + 0.08) ** 2) / 0.006),
    "fat and water": lambda x, y, z: 2.0 * patch(x, y),
    "inverted contrast": lambda x, y, z: np.pi * patch(x, y),
    "flow": lambda x, y, z: 3 * np.maximum(1 - ((x - 0.12) ** 2 + (y + 0.08) ** 2) / 0.05**2, 0),
}


@pytest.mark.parametrize("lines", ["full", "partial:0.7"])
@pytest.mark.parametrize("case", CONTRADICTIONS)
def test_signal_that_contradicts_the_constraint_is_kept_and_needs_no_warning(case, lines):
    scan = sim.simulate(TISSUE, sim.cartesian(80, 2, lines=lines), sim.Faults(noise=0.01, phase=CONTRADICTIONS[case]))
    found, plain = result(scan), result(scan, "fft").pixels
    there = patch(*np.meshgrid(*[np.arange(-40, 40) / 80] * 2))[None]
    assert found.pixels[there].sum() > 0.98 * plain[there].sum()
    assert error(found.pixels, scan.truth, there) < 1.05 * error(plain, scan.truth, there)
    assert not found.warnings
    assert float(found.attributes["PecosRelaxed"]) > 0


@pytest.mark.parametrize(
    "path", [sim.cartesian(64, 2), sim.cartesian(64, 12), sim.radial(64, 4, spokes=200), sim.radial(64, 4, spokes=34)]
)
def test_an_object_past_the_fov_along_the_readout(path):
    parts = [sim.Ellipsoid(1, (0.75, 0.3, 1), (0.08, 0, 0)), sim.Ellipsoid(1, (0.1, 0.1, 1), (0.62, 0, 0))]
    scan = sim.simulate(sim.Phantom(parts), path, sim.Faults(noise=0.005, phase=1.0))
    found = result(scan)
    assert "past the FOV" in found.notes
    assert error(found.pixels, scan.truth) < 0.035


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("path", [sim.cartesian(64, 2), sim.radial(64, 2), sim.radial(64, 2, spokes=30)])
def test_an_object_that_fills_the_fov_does_not_widen_the_model(path, noise):
    scan = sim.simulate(sim.Picture(np.ones((9, 9)), 0.98), path, sim.Faults(noise))
    assert "past the FOV" not in result(scan).notes


@pytest.mark.parametrize(
    ("lines", "warned"),
    [("skipped", True), ("mirrored:4", True), ("mirrored", True), ("variable:0.5", False), ("partial", False)],
)
def test_a_pattern_that_leaves_arcs_of_the_skull_is_warned_of(lines, warned):
    assert ("aliasing may remain" in result(sim.simulate(HEAD, sim.cartesian(64, 4, lines=lines))).warnings) == warned


def test_without_a_centre_a_sloping_phase_is_fitted():
    faults = sim.Faults(phase=lambda x, y, z: 2 + 2 * x - y)
    scan = sim.simulate(HEAD, sim.cartesian(64, 4, lines="shifted"), faults, matrix=96)
    found = result(scan)
    assert found.attributes["PecosPhaseSource"] == "fitted plane"
    assert "phase was fitted" in found.warnings
    assert ssim(found.pixels, scan.truth) > 0.88


def test_a_sharp_edges_ringing_does_not_bring_the_aliasing_back():
    scan = sim.simulate(HEAD, sim.cartesian(64, 4, lines="shifted"), sim.Faults(phase=2.0))
    full = sim.simulate(HEAD, sim.cartesian(64, 4))
    assert error(result(scan).pixels, scan.truth) < 1.1 * error(result(full, "fft").pixels, scan.truth)


def test_frames_come_in_order_each_as_it_would_alone():
    scan = sim.simulate(HEAD, sim.cartesian(48, 4), sim.Faults(noise=0.02), repetitions=5)
    images = result(scan).images
    assert [image.head.repetition for image in images] == list(range(5))
    alone = sim.simulate(HEAD, scan.trajectory, scan.faults)
    np.testing.assert_array_equal(images[0].data[0], result(alone).pixels)
    assert not np.array_equal(images[0].data, images[1].data)


@pytest.mark.parametrize("chain", ["default", "art", "tv", "fft"])
@pytest.mark.parametrize("matrix", [(1, 1), (31, 1), (1, 9), (2, 2), (17, 13), (7, 5, 3), (8, 1, 6)], ids=str)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_matrix_and_unit_show_an_even_object_evenly(chain, matrix, unit):
    kspace = np.full(matrix[::-1], 1e-9 * unit, complex)
    kspace[*(n // 2 for n in kspace.shape)] = 1j * unit
    pixels = result(scan_from_arrays(kspace, matrix), chain, {"art.relaxation": 1} if chain == "art" else {}).pixels
    np.testing.assert_allclose(pixels / unit, 1, 0.02)


@pytest.mark.parametrize("chain", ["default", "art", "tv", "fft"])
def test_silence_gives_a_black_image(chain):
    scan = sim.simulate(sim.Phantom([]), sim.cartesian(16, 4))
    assert not result(scan, chain).pixels.any()


def test_irregular_lines_that_every_partition_shares_are_no_regular_gaps():
    path = sim.cartesian((32, 64, 8), 2, lines="variable:0.5")
    assert not result(sim.simulate(sim.head_3d(), path, sim.Faults(noise=0.01, phase=1.0))).warnings

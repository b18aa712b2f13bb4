"""The strength of the denoising, the noise that drives it, and the series with which to check it."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from anatomy import degraded, to_image, to_k
from scenes import HEAD, curved, error, result, textured

from pecos_stream import PecosError, scan_from_arrays, sim
from pecos_stream.mrd import Flag

TISSUE = sim.Picture(textured())
NOISY = sim.simulate(TISSUE, sim.cartesian(72, 2), sim.Faults(noise=0.15, phase=curved))


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def of_image(image):
    """A scan whose FFT is this `[y, x]` image."""
    return scan_from_arrays(to_k(image[None, None])[0, 0] / np.sqrt(image.size), image.shape[::-1])


def test_off_is_the_fft_and_each_strength_leaves_less_noise():
    images = [result(NOISY, settings={"art.denoise": name}).pixels for name in ("off", "light", "normal", "strong")]
    np.testing.assert_allclose(images[0], result(NOISY, "fft").pixels, atol=1e-3)
    background = [np.sqrt(np.mean(image[NOISY.truth < 0.01] ** 2) / 2) for image in images]
    assert background[0] == pytest.approx(0.15, 0.1)
    assert all(later < 0.8 * earlier for earlier, later in pairwise(background))


def test_patches_take_no_weight_and_a_weight_alone_means_gentle():
    with pytest.raises(PecosError, match="set denoise"):
        result(NOISY, settings={"art.penalty": "patches", "art.weight": 0.1})
    assert result(NOISY, settings={"art.weight": 0.01}).attributes["PecosPenalty"] == "gentle"


@pytest.mark.parametrize("penalty", ["gentle", "none", "tikhonov", "tv", "wavelet"])
def test_every_penalty_keeps_signal_that_contradicts_the_constraint(penalty):
    def phase(x, y, z):
        return 2.0 * (np.hypot(x - 0.1, y) < 0.03)

    scan = sim.simulate(TISSUE, sim.cartesian(72, 2), sim.Faults(noise=0.01, phase=phase))
    pixels, plain = result(scan, settings={"art.penalty": penalty}).pixels, result(scan, "fft").pixels
    assert pixels[0, 35:38, 42:45].sum() > 0.95 * plain[0, 35:38, 42:45].sum()


def test_noise_is_found_where_the_object_fills_the_fov():
    filling = np.tile(textured(128)[32:96, 32:96], (2, 2)) * np.exp(0.5j)
    found = result(of_image(filling + 0.1 * white(filling.shape)))
    assert float(found.attributes["PecosNoise"]) == pytest.approx(0.1, 0.2)
    assert found.attributes["PecosNoiseSource"] == "upper bound"


def test_sharp_edges_are_not_taken_for_noise():
    scan = sim.simulate(HEAD, sim.cartesian(96, 1), sim.Faults(noise=0.002, noise_scans=0, phase=1.0))
    assert float(result(scan).attributes["PecosNoise"]) < 0.008


def test_noise_that_varies_along_the_readout_is_followed():
    level = 0.04 + 0.06 * np.cos(np.linspace(-np.pi / 2, np.pi / 2, 128))
    main, snr = result(of_image(1 + level * white((128, 128))), settings={"art.send_snr": True}).images
    assert snr.attributes["DataRole"] == "Quantitative"
    np.testing.assert_allclose((main.data / snr.data)[0, 0].mean(axis=0)[6:-6], level[6:-6], rtol=0.25)


def test_zero_filled_lines_count_as_not_acquired():
    k = to_k(textured()[None, None] * np.exp(0.5j))
    case = degraded(k, 20, "partial")
    whole = scan_from_arrays(np.ones((96, 96)), (96, 96))
    filled = [replace(each, data=case.k[:, 0, each.head.step_1].astype(np.complex64)) for each in whole.readouts]
    found = result(replace(whole, readouts=filled))
    assert "not acquired" in found.notes
    assert error(found.pixels, result(replace(case.scan, readouts=case.scan.readouts[1:])).pixels) < 1e-3


def test_the_removed_series_is_the_image_less_the_fft():
    main, plain, removed = result(NOISY, settings={"art.send_fft": True, "art.send_removed": True}).images
    np.testing.assert_allclose(removed.data, main.data - plain.data, atol=1e-5)
    assert removed.data[0][NOISY.truth > 0.5].std() == pytest.approx(0.1, abs=0.03)


def test_the_snr_series_holds_the_g_factor():
    path, faults = sim.cartesian(48, 2, lines="skipped:3", calibration=12), sim.Faults(0.01, coils=8)
    scan = sim.simulate(TISSUE, path, faults, repetitions=8)
    repeats = result(scan, settings={"art.project": False}).images
    main, snr = result(sim.simulate(TISSUE, path, faults), settings={"art.send_snr": True}).images
    inside, scatter = scan.truth > 0.5, np.var([image.data[0] for image in repeats], axis=0, ddof=1)
    assert scatter[inside].mean() > 3 * 0.01**2
    assert ((main.data / snr.data)[0][inside] ** 2).mean() == pytest.approx(scatter[inside].mean(), 0.35)


@pytest.mark.parametrize("coils", [1, 12])
def test_the_phase_between_echoes_is_true_even_in_a_small_vessel(coils):
    y, x = np.mgrid[-32:32, -32:32] / 64
    places = 0.7 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None, None]
    seen = textured(64) * (1 / (x + 1j * y - places) if coils > 1 else np.ones((1, 1, 1, 1)))
    change = 0.5 + 2 * x + 0.4 * (np.hypot(x - 0.1, y + 0.1) < 0.025)
    cases = [degraded(to_k(seen * np.exp(1j * (1 + y + echo * change))), 100) for echo in (0, 1)]
    for readout in cases[1].scan.readouts:
        readout.head.contrast = 1
    scan = replace(cases[0].scan, readouts=cases[0].scan.readouts + cases[1].scan.readouts[1:])
    first, second = (image.data[0, 0] for image in result(scan, "complex").images)
    inside = textured(64) > 0.5
    assert np.abs(np.angle(second * first.conj() * np.exp(-1j * change)))[inside].max() < 0.08
    if coils == 1:
        assert np.abs(np.angle(first * to_image(cases[0].k)[0, 0].conj()))[inside].max() < 0.05


def test_slabs_give_the_image_of_the_whole_volume(monkeypatch):
    path = sim.cartesian((72, 24, 12), 2, lines="skipped:2", calibration=12)
    scan = sim.simulate(sim.head_3d(), path, sim.Faults(noise=0.02, coils=4, phase=1.0))
    whole = result(scan).pixels
    monkeypatch.setattr("pecos_gadgets.art.schedules._LARGE", 0)
    cut = result(scan).pixels
    assert 0 < error(cut, whole) < 0.02
    assert error(cut, scan.truth) < 1.02 * error(whole, scan.truth)
    late = result(scan, settings={"art.deadline_s": 1e-4}, fallback=True)
    assert "deadline" in late.attributes["PecosFallback"]


def test_coils_in_batches_give_the_same_image(monkeypatch):
    scan = sim.simulate(TISSUE, sim.cartesian(48, 2, lines="skipped:2", calibration=16), sim.Faults(0.01, coils=4))
    whole = result(scan).pixels
    monkeypatch.setattr("pecos_stream.recon.solvers.system._BATCH", 0)
    assert error(result(scan).pixels, whole) < 0.005


def test_a_noise_scan_at_another_gain_does_not_smooth_the_image_away():
    case = degraded(to_k(textured()[None, None] * np.exp(0.5j)), 20)
    right = result(case.scan)
    case.scan.readouts[0].data[...] *= 5
    found = result(case.scan)
    assert "less noise than was measured" in found.notes
    assert "less noise" not in right.notes
    assert error(found.pixels, right.pixels) < 0.02


@pytest.mark.parametrize("batched", [False, True])
def test_signal_that_fits_no_coil_map_is_warned_of(batched, monkeypatch):
    if batched:
        monkeypatch.setattr("pecos_stream.recon.solvers.system._BATCH", 0)
    scan = sim.simulate(HEAD, sim.cartesian(96, 2), sim.Faults(0.005, coils=8)).scan
    assert not result(scan).warnings
    # Outside the centre, the channels come in another order, and with more gain.
    swapped = [
        each
        if each.head.flags & Flag.NOISE or abs(each.head.step_1 - 48) <= 21
        else replace(each, data=3 * each.data[::-1])
        for each in scan.readouts
    ]
    assert "fits no image under the coil maps" in result(replace(scan, readouts=swapped)).warnings

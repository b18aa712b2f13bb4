"""The settings of `art`, and the image that comes when it cannot finish."""

import numpy as np
import pytest
from pecos_gadgets import art as module
from scenes import HEAD, curved, error, result, textured

from pecos_stream import PecosError, reconstruct, sim
from pecos_stream.limits import Limits
from pecos_stream.studies import ssim

SCAN = sim.simulate(sim.Picture(textured(64)), sim.cartesian(48, 6), sim.Faults(noise=0.01, phase=curved))


@pytest.mark.parametrize(("chain", "schedule"), [("default", "simultaneous"), ("art", "sequential")])
def test_attributes_record_the_work(chain, schedule):
    found = result(SCAN, chain)
    assert error(found.pixels, SCAN.truth) < 0.03
    assert found.attributes["PecosSchedule"] == schedule
    for name, low, high in ("Iterations", 0, 40), ("Noise", 0.008, 0.012), ("Residual", 0, 0.05), ("Seconds", 0, 600):
        assert low < float(found.attributes[f"Pecos{name}"]) < high


def test_the_fft_and_the_phase_as_further_series():
    found = result(SCAN, settings={"art.send_fft": True, "art.send_phase": True})
    _, phase, plain = found.images
    assert [image.head.series_index for image in found.images] == [0, 1, 2]
    np.testing.assert_allclose(plain.data[0], result(SCAN, "fft").pixels, atol=1e-5)
    assert abs(np.angle(np.exp(1j * phase.data[0]) / SCAN.maps[0])[SCAN.truth > 0.8]).mean() < 0.03


def test_the_published_algorithm_needs_its_projection_and_gains_from_oversampling():
    def score(oversampling, settings=None):
        scan = sim.simulate(HEAD, sim.epi(14e-3, oversampling), sim.Faults(phase=0.7), matrix=64)
        return ssim(result(scan, "art", settings).pixels, scan.truth)

    assert score(12) > max(score(1), score(12, {"art.project": False})) + 0.05


@pytest.mark.parametrize("penalty", ["tv", "wavelet"])
@pytest.mark.parametrize("matrix", [(64, 64, 1), (32, 32, 16)], ids=["2D", "3D"])
def test_sparse_penalties_take_their_weight_from_the_noise(penalty, matrix):
    subject = sim.Phantom([sim.Ellipsoid(1, (0.4, 0.35, 0.4)), sim.Ellipsoid(-0.5, (0.15, 0.2, 0.2), (0.1, 0, 0))])
    weights = []
    for noise in 0.02, 0.15:
        scan = sim.simulate(subject, sim.cartesian(matrix, 2), sim.Faults(noise=noise, phase=1.0))
        found = result(scan, settings={"art.penalty": penalty})
        weights.append(float(found.attributes["PecosWeight"]))
    assert weights[1] > 4 * weights[0]
    assert error(found.pixels, scan.truth) < 0.85 * error(
        result(scan, settings={"art.penalty": "none"}).pixels, scan.truth
    )


def test_the_tv_chain_restores_a_piecewise_constant_object():
    scan = sim.simulate(HEAD, sim.epi(35e-3, 12), sim.Faults(phase=0.7), matrix=112)
    assert ssim(result(scan, "tv").pixels, scan.truth) > 0.98


def test_tikhonov_shrinks_a_full_scan_by_its_closed_form():
    plain, shrunk = (result(SCAN, settings={"art.penalty": "tikhonov", "art.weight": w}).pixels for w in (0, 0.02))
    assert shrunk.sum() / plain.sum() == pytest.approx(1 / 1.02, abs=0.004)


@pytest.mark.parametrize("chain", ["default", "art"])
def test_past_the_deadline_the_conventional_image_comes_marked(chain):
    settings = {"art.deadline_s": 0.05, "art.iterations": 10**7, "art.sweeps": 10**5}
    found = result(SCAN, chain, settings, fallback=True)
    assert "deadline" in found.attributes["PecosFallback"]
    assert "conventional image was sent" in found.warnings
    assert error(found.pixels, result(SCAN, "fft").pixels) < 1e-3


@pytest.mark.parametrize("broken", ["pecos_gadgets.art.images.simultaneous", "pecos_gadgets.phase_map.estimate_maps"])
def test_after_a_fault_the_conventional_image_comes_marked(broken, monkeypatch):
    monkeypatch.setattr(broken, lambda *arguments: 1 / 0)
    found = result(SCAN, fallback=True)
    assert "ZeroDivisionError" in found.attributes["PecosFallback"]
    np.testing.assert_array_equal(found.pixels, result(SCAN, "fft").pixels)


def test_a_long_run_is_announced_and_too_much_work_is_refused(monkeypatch):
    with pytest.raises(PecosError, match="over the limit pixel_updates"):
        result(SCAN, "art", limits=Limits(pixel_updates=1e6))
    monkeypatch.setattr(module, "estimate_seconds", lambda *arguments, **options: 7200)
    assert "about 2.0 hours" in result(SCAN, "art").warnings


def test_a_few_samples_that_are_not_finite_cost_little():
    readouts = list(SCAN)
    readouts[9].data[0, 40:43] = np.nan, np.inf, np.nan
    found = result(type(SCAN.scan)(SCAN.scan.xml, readouts))
    assert "not finite" in found.warnings
    assert error(found.pixels, SCAN.truth) < 0.03


PUBLIC = {
    "bruker_15slices": 0.99,
    "koma_epi": 0.99,
    "mrireco_cartesian": 0.995,
    "ocra_lowfield_x12": 0.99,
    "siemens_2echo_20ch": 0.99,
    "siemens_epi_navigators": 0.99,
    "siemens_epi_trajectory": 0.99,
    "siemens_gre_2ch": 0.99,
    "siemens_radial_4ch": 0.99,
    "siemens_radial3d_xenon": 0.95,
}


@pytest.mark.filterwarnings("error::pecos_stream.ScanWarning")
@pytest.mark.parametrize("name", PUBLIC)
def test_public_files_need_no_settings(data, name):
    images = sorted(
        reconstruct(data / f"{name}.h5", settings={"finish.k_signs": "1,1,1"}),
        key=lambda image: (image.head.contrast, image.head.slice),
    )
    assert all(image.attributes["PecosSchedule"] == "simultaneous" for image in images)
    pixels = np.ravel([image.data for image in images])
    assert np.corrcoef(pixels, np.load(data / f"{name}.ref.npy").ravel())[0, 1] > PUBLIC[name]

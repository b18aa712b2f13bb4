from operator import is_

import numpy as np
import pytest
from raw_lines import context, encoding, readout, run, said

from pecos_stream.mrd.readout import Flag
from pecos_stream.recon.corrections.whitening import shading


@pytest.fixture
def draw():
    rng = np.random.default_rng(0)
    return lambda mixing, count: mixing @ (rng.normal(size=(len(mixing.T), count, 2)) @ [1, 1j])


MIXING = np.array([[1, 0, 0, 0], [0.8j, 1, 0, 0], [0.3, -0.5, 2, 0], [0, 0.2, 0.4j, 0.6]])


def noise(data, **head):
    return readout(data, flags=Flag.NOISE, **head)


def test_noise_comes_out_white_at_the_stated_level_whatever_the_dwell(draw):
    scans = [noise(draw(MIXING, 6000) + 5, dwell_us=5.0), noise(draw(MIXING / 2, 3000), dwell_us=20.0)]
    *_, line = run([*scans, readout(draw(MIXING * 2, 20000), dwell_us=1.25)], context(), "prewhiten")
    np.testing.assert_allclose(np.cov(line.data) / (2 * line.noise**2), np.eye(4), atol=0.06)
    assert line.noise == pytest.approx(2 * np.sqrt(np.median((abs(MIXING) ** 2).sum(1))), rel=0.03)
    assert line.data.dtype == np.complex64


def test_one_coil_keeps_its_data_and_gains_its_level_allowing_for_the_filter(draw):
    line = readout(np.ones(8))
    *_, out = run([noise(draw(3 * np.eye(1), 9000)), line], context(noise_bandwidth=0.8), "prewhiten")
    assert out.data is line.data
    assert out.noise == pytest.approx(3 / np.sqrt(0.8), rel=0.03)
    assert line.noise is None


def test_noise_that_is_white_already_leaves_the_intensity_alone(draw):
    *_, line = run([noise(draw(1e-6 * np.eye(4), 9000)), readout(np.eye(4))], context(), "prewhiten")
    np.testing.assert_allclose(line.data, np.eye(4), atol=0.03)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_dead_channel_is_zeroed_and_does_not_spread(draw, value):
    scan, line = noise(draw(MIXING, 4000)), readout(draw(MIXING, 4000))
    scan.data[1] = line.data[1] = value
    seen = context()
    *_, out = run([scan, line], seen, "prewhiten")
    np.testing.assert_allclose(out.data.real.std(axis=1) / out.noise, [1, 0, 1, 1], atol=0.06)
    assert "Channel 1" in said(seen, "warning")


@pytest.mark.parametrize(("mixing", "count"), [(np.ones((4, 1)), 4000), (np.eye(48), 40), (np.eye(4), 8)])
def test_a_singular_covariance_does_not_blow_the_data_up(draw, mixing, count):
    *_, out = run([noise(draw(mixing, count)), readout(np.eye(len(mixing)))], context(), "prewhiten")
    gains = np.linalg.svd(out.data, compute_uv=False)
    assert 0.3 < gains.min() <= gains.max() < 10.5


@pytest.mark.parametrize(
    ("data", "words"),
    [(np.zeros((4, 99)), "empty or too short"), (np.eye(4, 2), "empty or too short"), (np.eye(2, 99), "scans have 2")],
)
def test_an_unusable_noise_scan_is_reported_and_changes_nothing(data, words):
    seen, line = context(), readout(np.eye(4))
    assert run([noise(data), line], seen, "prewhiten")[-1] is line
    assert words in said(seen)


def test_a_later_noise_scan_does_not_change_the_mixing_within_a_scan(draw):
    line = readout(np.eye(4))
    out = run([noise(draw(MIXING, 500)), line, noise(draw(9 * np.eye(4), 500)), line], context(), "prewhiten")
    np.testing.assert_array_equal(out[1].data, out[3].data)


def test_a_noise_scan_that_was_named_and_not_sent_is_reported():
    seen = context(details={"noiseDependency": "7"})
    run([readout(np.eye(4))], seen, "prewhiten")
    assert "not sent" in said(seen)


def oversampled(draw, mixing, reach=0.45):
    """Lines of an object that reaches so many FOVs from the centre, and that each coil sees differently."""
    rng, x = np.random.default_rng(1), np.fft.fftfreq(256) * 2
    seen = np.exp(1j * np.arange(4)[:, None] * (1 + 2 * x)) * ((x > -0.4) & (x < reach))
    return [readout(np.fft.fft(seen * rng.normal(size=256)) + draw(mixing, 256), step_1=line) for line in range(64)]


def wide(**header):
    return context(encoding((256, 64, 1), (400, 200, 5), (128, 64, 1), (200, 200, 5)), **header)


def test_without_a_noise_scan_the_band_outside_the_fov_whitens_and_the_shading_can_be_restored(draw):
    lines = oversampled(draw, MIXING)
    out = run(lines, wide(), "prewhiten")
    undo = out[0].head.unwhitening
    assert np.linalg.cond(np.linalg.solve(undo, MIXING)) < 1.3 < 4 < np.linalg.cond(MIXING)
    factor = shading(undo, None, out[-1].data[:, None, None])[0, 0]
    np.testing.assert_allclose(
        factor * np.linalg.norm(out[-1].data, axis=0), np.linalg.norm(lines[-1].data, axis=0), 1e-4
    )


@pytest.mark.parametrize(("mixing", "reach"), [(np.eye(4), 0.45), (np.eye(4), 0.8), (0 * MIXING, 0.45)])
def test_white_noise_an_overhanging_object_or_no_noise_leave_the_data_alone(draw, mixing, reach):
    lines, seen = oversampled(draw, mixing, reach), wide()
    assert all(map(is_, run(lines, seen, "prewhiten"), lines))
    assert not seen.notices


@pytest.mark.parametrize(("stored", "fits"), [(MIXING, True), (MIXING[::-1], False), (3 * MIXING, False)])
def test_a_separate_noise_scan_is_used_only_if_it_fits_the_data(draw, stored, fits):
    seen = wide(details={"noiseDependency": "7"})
    scan = noise(draw(2 * stored, 4000), dwell_us=2.5, measurement_uid=7)
    *_, line = run([scan, *oversampled(draw, MIXING)], seen, "prewhiten")
    assert (line.noise is not None, "does not fit" in said(seen)) == (fits, not fits)


@pytest.mark.parametrize(("count", "level"), [(3000, 1), (8, 2)])
def test_a_scans_own_noise_replaces_a_stored_one_if_it_is_long_enough(draw, count, level):
    scans = [noise(draw(2 * np.eye(4), 3000), measurement_uid=7), noise(draw(np.eye(4), count), measurement_uid=8)]
    assert run([*scans, readout(np.eye(4))], context(), "prewhiten")[-1].noise == pytest.approx(level, rel=0.05)

from dataclasses import replace

import numpy as np
import pytest
from console_scans import DWELL_US, Console, signal
from pecos_gadgets.cic import Settings, cic

from pecos_stream.chain import Context
from pecos_stream.consoles import Layout
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.readout import Flag
from pecos_stream.sim.cic import CicReceiver
from pecos_stream.sources.layout import Plan
from pecos_stream.sources.windows import MARCOS_CIC, Cutter, header_xml


def received(windows, receiver=MARCOS_CIC, **layout):
    plan = Plan(Layout(**{"matrix": (32, 32), "fov_mm": (100, 100), "dwell_us": DWELL_US, **layout}))
    return Cutter(plan).cut(np.concatenate(windows)[None]), Context(parse_header(header_xml(plan, receiver)))


def corrected(readouts, context, **settings):
    return list(cic(iter(readouts), Settings(**settings), context))


def test_the_integer_filter_is_six_running_sums_that_carry_over():
    levels = np.random.default_rng(0).integers(-32767, 32768, 40 * 256)
    expected = levels / 32767
    for _ in range(6):
        expected = np.convolve(expected, np.ones(256) / 256)
    receiver = CicReceiver(256)
    windows = [receiver.window(lambda t, part=part: 1j * part / 32767, 20) for part in np.split(levels, 2)]
    np.testing.assert_allclose(np.concatenate(windows), 1j * expected[: len(levels) : 256], atol=1e-12)


@pytest.mark.parametrize("rate", [4, 64])
@pytest.mark.parametrize("cycles", [0.0, 0.08, -0.25, 0.38])
def test_a_tone_comes_back_at_its_own_amplitude_and_phase(rate, cycles):
    receiver, k = CicReceiver(rate), np.arange(128) / 8
    receiver.window(lambda t: 0 * t - 0.9, 16)
    window = receiver.window(lambda t: 0.5 * np.exp(2j * np.pi * cycles * t), 128)
    trajectory = np.stack([k, 0 * k], axis=1)[None]  # centre-out: no echo to find, so the CIC's own delay counts
    (readout,) = corrected(*received([window], trajectory=trajectory, dwell_us=rate / 122.88))
    misfit = abs(readout.data[0] / (0.5 * np.exp(2j * np.pi * cycles * 8 * readout.trajectory[:, 0])) - 1)
    assert len(misfit) == 122
    assert misfit[16:-16].max() < 0.005
    if abs(cycles) < 0.1:  # within the FOV of a scan oversampled five times, the ends are good too
        assert misfit.max() < 0.1


def test_noise_comes_out_white_and_alike_in_noise_and_image_windows():
    console = Console(32, 4, noise=0.05)
    readouts, context = received(
        [console.window() for _ in range(400)], oversampling=4, noise_windows=200, lines=[0] * 200
    )

    def lags(windows):
        data = np.array([readout.data[0] for readout in windows])
        return [np.mean(data[:, lag:] * data[:, : data.shape[1] - lag].conj()).real / 2 for lag in range(4)]

    before = lags(readouts)
    assert before[1] / before[0] == pytest.approx(0.62, abs=0.02)
    for readout in readouts:
        readout.noise = before[0] ** 0.5
    after = corrected(readouts, context)
    density = 0.05**2 / 16  # what a perfect low-pass filter would leave of the noise at the clock rate
    for windows in (after[:200], after[200:]):
        np.testing.assert_allclose(lags(windows), [density, 0, 0, 0], atol=0.04 * density)
    assert after[-1].noise ** 2 == pytest.approx(density, rel=0.04)


@pytest.mark.parametrize("late", [0, -9, 14])
def test_the_echo_is_found_as_soon_as_the_central_line_arrives(late):
    console = Console(32, 4, padding=6, late=late + 0.1875, noise=0.01)  # the delay is 2.8125 samples at this rate
    readouts, context = received([console.line(ky) for ky in range(-16, 16)], oversampling=4, padding=6)
    source = iter(readouts)
    output = cic(source, Settings(), context)
    lines = [next(output) for _ in range(17)]
    assert len(list(source)) == 15
    assert (lines[16].head.center_sample, lines[16].data.shape) == (64, (1, 128))
    np.testing.assert_allclose(lines[16].data[0], signal(np.arange(-64, 64) / 4, 0), atol=0.01)
    assert "echo was found" in context.notices[0].text


@pytest.mark.parametrize("angles", [np.pi * np.arange(50) / 50, 1.9416 * np.arange(150)])
def test_spokes_are_centred_where_they_cross_not_on_their_brightest_sample(angles):
    console, directions = Console(32, 3, late=2.4, noise=0.005), np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def tilted(kx, ky):  # a phase ramp across the object moves the peak off k = 0
        return signal(kx - 1.3, ky + 0.4)

    windows = [console.window(lambda k, x=x, y=y: tilted(k * x, k * y)) for x, y in directions]
    trajectory = (np.arange(96)[:, None] - 48) / 3 * directions[:, None]
    for readout in corrected(*received(windows, oversampling=3, trajectory=trajectory), align_spokes=False):
        np.testing.assert_allclose(readout.data[0], tilted(*readout.trajectory.T), atol=0.012)


def test_a_phase_that_drifts_from_spoke_to_spoke_is_taken_out():
    angles, console = np.pi * np.arange(50) / 50, Console(32, 3, noise=0.005)
    windows = [console.window(lambda k, a=a: np.exp(1j * a) * signal(k * np.cos(a), k * np.sin(a))) for a in angles]
    trajectory = (np.arange(96)[:, None] - 48) / 3 * np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, None]
    readouts, context = received(windows, oversampling=3, trajectory=trajectory)
    for readout in corrected(readouts, context):
        np.testing.assert_allclose(readout.data[0], signal(*readout.trajectory.T), atol=0.012)
    assert "aligned" in context.notices[-1].text


def test_without_an_echo_the_delay_is_used_and_a_setting_overrides_both():
    console = Console(32, 4, noise=0.05)
    readouts, context = received([console.window() for _ in range(32)], oversampling=4)
    assert corrected(readouts, context)[0].head.center_sample == 64 + 3 - 6
    assert "do not show" in context.notices[0].text
    assert corrected(readouts, context, echo_shift=-2)[0].head.center_sample == 64 - 2 - 6


def test_a_passband_that_was_moved_is_equalised_where_it_lies():
    window = CicReceiver(16).window(lambda t: 0.5 * np.exp(2j * np.pi * 0.2 * t), 128)
    moved = window * np.exp(-2j * np.pi * 0.2 * np.arange(128))
    (readout,) = corrected(*received([moved], {"cic_stages": 6, "cic_centre": -0.2}, oversampling=4, lines=[0]))
    np.testing.assert_allclose(abs(readout.data), 0.5, rtol=0.002)


def test_other_scanners_pass_untouched_unless_a_cic_is_assumed():
    console = Console(32, 2)
    readouts, context = received([console.line(0)], {}, oversampling=2, lines=[16])
    assert corrected(readouts, context)[0] is readouts[0]
    assert corrected(readouts, context, stages=6)[0].data.shape == (1, 58)
    assert "assumed" in context.notices[0].text
    context.header = replace(context.header, parameters={"cic_stages": "six"})
    with pytest.raises(PecosError, match="cic_stages"):
        corrected(readouts, context)


def test_windows_too_short_to_use_keep_their_flags():
    readouts, context = received([Console(32, 1).line(0)], lines=[16])
    (readout,) = corrected([replace(readouts[0], data=readouts[0].data[:, :4])], context)
    assert readout.data.size == 0
    assert readout.head.flags & Flag.LAST_IN_MEASUREMENT

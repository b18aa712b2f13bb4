import numpy as np
import pytest
from raw_lines import blobs, changed, context, encoding, labels, lines, misplacement, readout, run, said, timeline
from scipy.integrate import cumulative_trapezoid

from pecos_stream.errors import PecosError
from pecos_stream.mrd.readout import Flag

KX = np.arange(32) - 16


def frame_of(readouts, scan, **settings):
    (frame,) = run(readouts, scan, "select locate buffer", **settings)
    return frame


def test_a_plain_scan_is_placed_without_a_guess_and_shares_its_kx():
    scan = context()
    frame = frame_of(lines(), scan)
    assert misplacement(frame.kspace) == 0
    assert not scan.notices
    assert len({id(line.k[2]) for line in frame.kspace.readouts}) == 1
    assert {(len(line.k[0]), len(line.k[1])) for line in frame.kspace.readouts} == {(1, 1)}
    np.testing.assert_allclose(frame.kspace.time_s, 10e-6 * frame.kspace.k[2], atol=1e-12)


def test_oversampling_on_every_axis_with_an_asymmetric_echo_partial_fourier_and_discards():
    limits = {"step_1": (0, 29, 10), "step_2": (0, 9, 6)}
    scan = context(encoding((62, 40, 12), (400, 250, 60), (31, 32, 8), (200, 200, 40), limits=limits))
    kx = (np.arange(50) - 17) / 2
    kx[:3] = kx[-2:] = 999
    fields = {"center_sample": 17, "discard_pre": 3, "discard_post": 2}
    readouts = [
        readout(labels(kx, (y - 10) * 0.8, (z - 6) / 1.5), step_1=y, step_2=z, **fields)
        for z in range(10)
        for y in range(30)
    ]
    frame = frame_of(readouts, scan)
    assert misplacement(frame.kspace) < 1e-5
    assert frame.kspace.count == 45 * 300
    assert (frame.grid.matrix, frame.grid.shape) == ((8, 32, 31), (12, 40, 31))
    assert (frame.head.step_1, frame.head.step_2) == (10, 6)
    np.testing.assert_allclose(frame.kspace.time_s, 20e-6 * frame.kspace.k[2], atol=1e-12)


@pytest.mark.parametrize("recon", [(16, 16, 1), (64, 48, 1)])
def test_k_does_not_depend_on_the_recon_matrix_or_the_slice_thickness(recon):
    frame = frame_of(lines(), context(encoding(recon=recon, recon_fov=(200, 200, 2))))
    assert misplacement(frame.kspace) == 0
    assert frame.grid.shape == recon[::-1]


@pytest.mark.parametrize(
    ("first", "limits"),
    [
        (1000, {"step_1": (1000, 1031, 1016)}),
        (1000, {"step_1": (1000, 1031, 0)}),
        (1000, {"step_1": (0, 31, 16)}),
        (1000, {}),
        (1, {}),
        (0, {"step_1": (0, 31, 0)}),
        (0, {"step_1": (0, 0, 0)}),
        (-16, {}),
    ],
)
def test_counters_may_start_anywhere(first, limits):
    readouts = [changed(line, step_1=(line.head.step_1 + first) % 65536) for line in lines()]
    assert misplacement(frame_of(readouts, context(encoding(limits=limits))).kspace) == 0


@pytest.mark.parametrize(("steps", "centre"), [(range(24), 8), (range(8, 32), 16), (range(500, 520), 510)])
def test_without_limits_the_strongest_line_is_the_centre_of_a_partial_scan(steps, centre):
    scan = context(encoding(limits={}))
    frame = frame_of([readout(blobs(KX, step - centre), step_1=step) for step in steps], scan)
    assert [line.k[1].item() for line in frame.kspace.readouts] == [step - centre for step in steps]
    assert f"{centre} was assumed" in said(scan)


@pytest.mark.parametrize("stated", [0, 32, 65535])
def test_an_unset_or_absurd_centre_sample_is_the_middle(stated):
    scan = context()
    assert misplacement(frame_of(lines(center_sample=stated), scan).kspace) == 0
    assert "center_sample" in said(scan)


def test_a_half_echo_does_start_at_the_centre():
    readouts = [readout(labels(np.arange(16), y - 16), step_1=y, center_sample=0) for y in range(32)]
    assert misplacement(frame_of(readouts, context()).kspace) == 0


def test_oversampling_that_the_header_omits_is_found():
    scan = context()
    readouts = [readout(labels(np.arange(64) / 2 - 16, y - 16), step_1=y) for y in range(32)]
    assert misplacement(frame_of(readouts, scan).kspace) == 0
    assert "oversampled 2 times" in said(scan, "warning")


@pytest.mark.parametrize(("centre", "reversed_centre"), [(16, 16), (16, 15), (10, 10), (10, 21)])
def test_reversed_lines_retrace_forward_ones_whichever_end_their_centre_counts_from(centre, reversed_centre):
    kx = np.arange(32) - centre
    readouts = [
        readout(labels(kx[::-1], y - 16), step_1=y, center_sample=reversed_centre, flags=Flag.REVERSE)
        if y % 2
        else readout(labels(kx, y - 16), step_1=y, center_sample=centre)
        for y in range(32)
    ]
    assert misplacement(frame_of(readouts, context()).kspace) == 0


@pytest.mark.parametrize(("shots", "spacing_ms"), [(1, None), (1, 0.5), (2, 0.5)])
def test_the_clock_runs_on_along_an_echo_train(shots, spacing_ms):
    readouts, expected = [], []
    for shot in range(shots):
        for echo, y in enumerate(range(shot, 32, shots)):
            readouts.append(readout(np.ones(32), step_1=y, flags=Flag.REVERSE * (echo % 2)))
            expected.append(1e-3 * (spacing_ms or 0.32) * (echo - 16 // shots) + 10e-6 * KX)
    scan = context(encoding(kind="epi"), sequence={"echo_spacing": (spacing_ms,)} if spacing_ms else {})
    np.testing.assert_allclose(frame_of(readouts, scan).kspace.time_s, np.ravel(expected), atol=1e-9)


def test_a_dwell_of_zero_gives_no_times():
    scan = context()
    frame = frame_of(lines(dwell_us=0.0), scan)
    assert misplacement(frame.kspace) == 0
    assert not frame.kspace.time_s.any()
    assert "no dwell" in said(scan)


def test_each_encoding_space_has_its_own_geometry():
    scan = context(encoding(), encoding((16, 16, 1), (100, 100, 5)))
    small = lines(range(16), 16, 8, encoding_space=1)
    frames = run([line for pair in zip(lines()[:16], small, strict=True) for line in pair] + lines()[16:], scan)
    assert sorted(frame.grid.matrix for frame in frames) == [(1, 16, 16), (1, 32, 32)]
    assert max(misplacement(frame.kspace) for frame in frames) == 0


def test_lines_are_not_held_back_when_the_header_is_complete():
    assert [taken for taken, _ in timeline(lines(), context(), "locate")] == list(range(1, 33))


def test_partitions_in_a_flat_scan_are_not_averaged_silently():
    scan = context()
    run(lines() + lines(step_2=1), scan)
    assert "add step_2 to buffer.counters" in said(scan, "warning")
    assert len(run(lines() + lines(step_2=1), context(), buffer={"counters": ["step_2"]})) == 2


def test_a_radial_scan_without_a_trajectory_is_refused():
    with pytest.raises(PecosError, match=r"radial.*no trajectory.*locate\.source"):
        run(lines(), context(encoding(kind="radial")))


def test_ramp_sampling_follows_the_integral_of_the_gradient():
    timing = {"rampUpTime": 100, "flatTopTime": 150, "rampDownTime": 120, "dwellTime": 5.0, "numSamples": 64}
    scan = context(encoding(kind="epi", description="ConventionalEPI", parameters=timing))
    t = np.linspace(0, 370, 37001)
    area = cumulative_trapezoid(np.interp(t, [0, 100, 250, 370], [0, 1, 1, 0]), t, initial=0)
    read = np.interp(25 + 5.0 * np.arange(65), t, area)
    kx = (read[1:] - area[-1] / 2) * 32 / (read[-1] - read[0])
    readouts = [readout(labels(kx * (-1) ** y, y - 16), step_1=y, flags=Flag.REVERSE * (y % 2)) for y in range(32)]
    assert misplacement(frame_of(readouts, scan).kspace) < 1e-4


def test_a_description_that_cannot_hold_the_samples_is_refused():
    timing = {"rampUpTime": 1, "flatTopTime": 2, "rampDownTime": 1, "dwellTime": 5.0}
    with pytest.raises(PecosError, match="do not fit the gradient lobe"):
        run(lines(), context(encoding(kind="epi", description="ConventionalEPI", parameters=timing)))


SPIRAL = {
    "interleaves": 8,
    "SamplingTime_ns": 2000,
    "MaxGradient_G_per_cm": 2.4,
    "MaxSlewRate_G_per_cm_per_s": 14000.0,
    "FOVCoeff_1_cm": 24.0,
    "krmax_per_cm": 2.0,
}


def spiral_scan(**changes):
    described = {"description": "HargreavesVDS2000", "parameters": SPIRAL | changes, "limits": {"step_1": (0, 7, 0)}}
    return context(encoding((96, 96, 1), (240, 240, 5), kind="spiral", **described))


def test_a_described_spiral_is_archimedean_and_as_fast_as_its_limits_allow():
    scan = spiral_scan()
    frame = frame_of([readout(np.ones(4000), step_1=i, dwell_us=2.0) for i in range(8)], scan)
    k = np.array([line.k[2] + 1j * line.k[1].astype(float) for line in frame.kspace.readouts])
    assert "the rest were dropped" in said(scan)
    assert k[0, 0] == 0
    assert abs(k[0, -1]) == pytest.approx(48, abs=0.05)
    np.testing.assert_allclose(k, -abs(k) * np.exp(2j * np.pi * (abs(k) - np.arange(8)[:, None]) / 8), atol=1e-3)
    gradient = np.diff(k[0][::4]) / 24 / 4258 / 8e-6
    slew = abs(np.diff(gradient)) / 8e-6
    used = np.maximum(abs(gradient[1:]) / 2.4, slew / 14000)
    assert abs(gradient).max() == pytest.approx(2.4, rel=0.01)
    assert 0.95 < np.percentile(used, 1) < used.max() < 1.05


def test_an_oversampled_spiral_follows_the_same_path():
    plain, dense = (
        frame_of([readout(np.ones(1000 * factor), dwell_us=2.0 / factor)], spiral_scan()).kspace for factor in (1, 3)
    )
    np.testing.assert_allclose(dense.k[:, ::3], plain.k, atol=1e-4)


@pytest.mark.parametrize("value", [0, "many", -3])
def test_a_broken_spiral_description_is_refused_by_name(value):
    with pytest.raises(PecosError, match="interleaves"):
        run(lines(), spiral_scan(interleaves=value))

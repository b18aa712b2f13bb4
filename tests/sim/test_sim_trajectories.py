import numpy as np
import pytest

from pecos_stream import sim
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.readout import MAX_SAMPLES, Flag

SPIN = sim.Spins([(0.21, -0.13, 0.3)])
DWELL_S = 11.7434e-6


@pytest.mark.parametrize(
    ("duration_s", "pattern", "shape"),
    [(14e-3, "full", (35, 35)), (35e-3, "full", (55, 55)), (50e-3, "shifted", (46, 92))],
)
def test_epi_fills_its_duration_with_a_square(duration_s, pattern, shape):
    path = sim.epi(duration_s, pattern=pattern)
    assert path.shape == shape
    assert path.duration_s == pytest.approx(duration_s, rel=0.03)
    np.testing.assert_allclose(np.diff(path.time_s.ravel()), DWELL_S, rtol=1e-4)
    np.testing.assert_array_equal(path.k[0][1], path.k[0][0, ::-1])


def test_glovers_spiral_keeps_to_its_gradient_and_slew_rate_and_pitch():
    path = sim.spiral(20e-3, 50, acceleration=2, rise_s=300e-6)
    k = (path.k[0] + 1j * path.k[1])[0]
    gradient = np.diff(k) / path.dwell_s * DWELL_S  # as a fraction of the top
    assert abs(gradient[-1]) == pytest.approx(1, abs=0.01)
    assert abs(gradient).max() < 1.05
    assert abs(np.diff(gradient[:2000])).max() / path.dwell_s * 300e-6 == pytest.approx(1, abs=0.2)
    turns = np.unwrap(np.angle(k[1:])) / (2 * np.pi)
    np.testing.assert_allclose(abs(k[1:]), 2 * turns, atol=1e-9)


def test_a_spiral_without_a_rise_runs_at_full_speed():
    path = sim.spiral(20e-3, 10, rise_s=0, interleaves=3)
    np.testing.assert_allclose(np.hypot(np.diff(path.k[0]), np.diff(path.k[1]))[:, 500:], 0.1, rtol=0.01)


def test_a_long_shot_is_cut_to_fit_the_wire_and_loses_nothing():
    scan = sim.simulate(SPIN, sim.spiral(20e-3, 100))
    readouts = list(scan.scan.readouts)
    assert scan.scan.count == len(readouts) == 3
    assert max(r.data.shape[1] for r in readouts) <= MAX_SAMPLES
    np.testing.assert_array_equal(np.hstack([r.data for r in readouts]), scan.signal[:, 0])
    assert [r.head.time_stamp for r in readouts] == [0, 2, 5]


@pytest.mark.parametrize(
    "path",
    [
        sim.epi(2e-3, 3),
        sim.radial(9, 2),
        sim.spiral(1e-3, 2, interleaves=2),
        sim.cartesian((9, 12, 5), 3, lines="mirrored", partitions="partial"),
        sim.cartesian((8, 12, 4), 2.5, lines="shifted"),
    ],
)
def test_the_header_and_readouts_alone_say_where_each_sample_lies(path):
    scan = sim.simulate(SPIN, path).scan
    (encoding,) = parse_header(scan.xml).encodings
    for readout in scan.readouts:
        head = readout.head
        if readout.trajectory is None:
            wider = encoding.encoded.fov_mm[0] / encoding.recon.fov_mm[0]
            kx = (np.arange(readout.data.shape[1]) - head.center_sample) / wider
            ky, kz = head.step_1 - encoding.limits["step_1"].center, head.step_2 - encoding.limits["step_2"].center
        else:
            kx, ky, kz = [*(readout.trajectory * encoding.encoded.matrix[: readout.trajectory.shape[1]]).T, 0][:3]
        expected = np.exp(-2j * np.pi * (0.21 * kx - 0.13 * ky + 0.3 * kz))
        np.testing.assert_allclose(readout.data[0], expected, atol=1e-5)


def test_calibration_lines_are_flagged():
    def lines(**options):
        scan = sim.simulate(SPIN, sim.cartesian(12, lines="skipped:3", calibration=4, **options))
        assert scan.header.encodings[0].acceleration == (3, 1)
        return [(r.head.step_1 - 6, r.head.flags & (Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING)) for r in scan]

    only, both = Flag.CALIBRATION, Flag.CALIBRATION_AND_IMAGING
    assert lines() == [(-6, 0), (-3, 0), (-2, only), (-1, only), (0, both), (1, only), (3, 0)]
    assert lines(separate_calibration=True) == [(k, only) for k in (-2, -1, 0, 1)] + [(k, 0) for k in (-6, -3, 0, 3)]


def test_repetitions_have_fresh_noise_their_own_flags_and_the_same_bytes_on_a_second_reading():
    scan = sim.simulate(SPIN, sim.cartesian(4, tr_s=0.1), sim.Faults(noise=0.1), repetitions=2).scan
    first, again = list(scan.readouts), list(scan.readouts)
    assert scan.count == len(first) == 9
    assert [r.head.repetition for r in first[1:]] == [0] * 4 + [1] * 4
    assert [i for i, r in enumerate(first) if r.head.flags & Flag.LAST_IN_REPETITION] == [4, 8]
    assert [i for i, r in enumerate(first) if r.head.flags & Flag.LAST_IN_MEASUREMENT] == [8]
    assert first[-1].head.time_stamp == pytest.approx(0.7 / 2.5e-3, abs=1)
    assert not np.array_equal(first[1].data, first[5].data)
    assert all(np.array_equal(a.data, b.data) for a, b in zip(first, again, strict=True))


@pytest.mark.parametrize("lines", [64, 65])
@pytest.mark.parametrize(
    ("pattern", "gap"), [("mirrored", 1), ("shifted", 1), ("partial:0.6", 1), ("mirrored:4", 2), ("skipped", 2)]
)
def test_mirror_images_fill_the_gaps(pattern, gap, lines):
    k = sim.sampling_pattern(pattern, lines, centre=None)
    assert len(k) < 0.65 * lines
    assert np.diff(np.union1d(k, -k)).max() == gap


def test_variable_density_keeps_its_fraction_and_wastes_no_line_on_a_mirror():
    k = sim.sampling_pattern("variable:0.4", 200, centre=5, seed=3)
    outer = k[abs(k) > 5]
    assert len(k) == 80
    assert set(range(-5, 6)) <= set(k)
    assert len(set(abs(outer))) == len(outer)
    assert (abs(outer) <= 52).sum() > 1.3 * (abs(outer) > 52).sum()


def test_jitter_spares_the_centre():
    moved = sim.sampling_pattern("mirrored", 40, jitter=0.1) - (k := sim.sampling_pattern("mirrored", 40))
    assert 0.05 < abs(moved).max() <= 0.1
    assert not moved[abs(k) <= 4].any()


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: sim.epi(0), "duration_s"),
        (lambda: sim.epi(1e-5), "Nyquist dwells"),
        (lambda: sim.epi(1e-3, 0.5), "oversampling"),
        (lambda: sim.spiral(100, 1000), "duration or the oversampling"),
        (lambda: sim.spiral(1e-3, acceleration=0), "acceleration"),
        (lambda: sim.radial(8, spokes=0), "spokes"),
        (lambda: sim.cartesian(0), "matrix"),
        (lambda: sim.cartesian(128, 1000), "oversampling can be 511"),
        (lambda: sim.cartesian(128, np.nan), "oversampling"),
        (lambda: sim.cartesian(128, te_s=1e-4), "TE must be at least 0.7516 ms"),
        (lambda: sim.cartesian(128, te_s=5e-3, tr_s=4e-3), "TR"),
        (lambda: sim.cartesian(8, lines=[40]), "lines"),
        (lambda: sim.cartesian(8, calibration=9), "calibration"),
        (lambda: sim.sampling_pattern("mirored", 8), "mirrored"),
        (lambda: sim.sampling_pattern("skipped:1.5", 8), "whole number"),
        (lambda: sim.sampling_pattern("partial:0.3", 8), "centre"),
        (lambda: sim.sampling_pattern("variable:0.1", 20), "fraction"),
    ],
)
def test_impossible_trajectories_are_refused_by_name(make, name):
    with pytest.raises(PecosError, match=name):
        make()

"""The recommended lines."""

import numpy as np
import pytest
from anatomy import degraded, load, one_coil, quality_db
from hypothesis import given, settings
from hypothesis import strategies as st

from pecos_stream import reconstruct, sim
from pecos_stream.consoles import Bridge, Layout
from pecos_stream.errors import PecosError
from pecos_stream.mrd import Flag
from pecos_stream.sim.options import SequenceOptions
from pecos_stream.studies import psnr


def pairs(path):
    return np.stack([path.k[1].ravel(), path.k[2].ravel()], axis=1)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(1, 70), st.integers(1, 20), st.floats(0.001, 1), st.integers(0, 9))
def test_it_takes_exactly_its_fraction_once_each_and_the_centre(ny, nz, fraction, seed):
    k = sim.sampling_pattern(f"scattered:{fraction}", (ny, nz), seed=seed)
    cells = k + np.array([ny // 2, nz // 2])
    assert len(k) == len(np.unique(k, axis=0)) == max(1, round(fraction * ny * nz))
    assert ((cells >= 0) & (cells < (ny, nz)) & (cells % 1 == 0)).all()
    assert (np.diff(cells @ (1, ny)) > 0).all()
    assert (k == 0).all(axis=1).any()


@pytest.mark.parametrize("seed", range(5))
def test_lines_thin_outwards_without_clumps_or_a_period(seed):
    k = sim.sampling_pattern("scattered", 256, seed=seed)
    taken = np.isin(np.arange(256) - 128, k)
    assert taken[128 - 20 : 128 + 21].all()
    inner, outer = (np.mean((abs(k) >= low) & (abs(k) < low + 32)) for low in (32, 96))
    assert inner > 1.5 * outer > 0
    assert np.diff(k).max() <= 10
    spread = abs(np.fft.fft(taken)) / len(k)
    assert spread[16:-16].max() < 0.2  # every second line would give 1


def test_a_volume_is_filled_evenly_in_cycles_per_mm():
    k = sim.sampling_pattern("scattered:0.15", (96, 96), fov_mm=(200, 100))
    assert np.median(abs(k[:, 0])) > 1.5 * np.median(abs(k[:, 1]))
    quadrants = [np.sum((y * k[:, 0] > 0) & (z * k[:, 1] > 0)) for y in (-1, 1) for z in (-1, 1)]
    assert np.ptp(quadrants) < 0.03 * np.mean(quadrants)


def test_the_centre_the_seed_and_the_jitter_are_obeyed():
    k = sim.sampling_pattern("scattered:0.3", 128, centre=17)
    assert set(range(-17, 18)) < set(k)
    assert (k != sim.sampling_pattern("scattered:0.3", 128, centre=17, seed=1)).any()
    moved = sim.sampling_pattern("scattered:0.3", 128, centre=17, jitter=0.2) - k
    assert not moved[abs(k) <= 17].any()
    assert 0 < abs(moved).max() <= 0.2


def test_the_other_patterns_repeat_in_each_partition():
    k = sim.sampling_pattern("skipped", (4, 2))
    assert k.tolist() == [[-2, -1], [0, -1], [-2, 0], [0, 0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sim.sampling_pattern("scattered:1.5", 8), "at most 1"),
        (lambda: sim.sampling_pattern("scattered:0.1", 64, centre=9), "Raise the fraction"),
        (lambda: sim.sampling_pattern("scattered", (8, 8, 8)), "partitions"),
        (lambda: sim.sampling_pattern("scattered", (8, 0)), "at least 1"),
        (lambda: sim.sampling_pattern("scattered", (8, 8), fov_mm=(9, 9, 9)), "each of the 2"),
        (lambda: sim.cartesian((8, 8, 8), lines=[(0, 0)], partitions="partial"), "pairs"),
    ],
)
def test_impossible_requests_are_refused(call, message):
    with pytest.raises(PecosError, match=message):
        call()


def test_the_simulator_spreads_them_over_both_axes():
    k = sim.sampling_pattern("scattered:0.4", (24, 12))
    by_name, typed = sim.cartesian((8, 24, 12), lines="scattered:0.4"), SequenceOptions(pattern="scattered:0.4")
    assert np.array_equal(pairs(by_name), k)
    assert np.array_equal(pairs(typed.trajectory("cartesian", (8, 24, 12), 1, None)), k)
    assert np.array_equal(pairs(sim.cartesian((8, 24, 12), lines=k[::-1])), k[::-1])
    calibrated = sim.cartesian((8, 24, 12), lines=k, calibration=4)
    assert np.count_nonzero(calibrated.counters["flags"] & (Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING)) == 4 * 12


def test_a_console_takes_them_as_its_lines():
    k = sim.sampling_pattern("scattered", (32, 12))
    simulation = sim.simulate(sim.head_3d(), sim.cartesian((32, 32, 12), 8, lines=k), sim.Faults(phase=0.5))
    lines = k + np.array([16, 6])
    bridge = Bridge(Layout(matrix=(32, 32, 12), fov_mm=(200, 200, 150), dwell_us=5, oversampling=8, lines=lines))
    bridge.add(simulation.signal[0].ravel())
    assert psnr(bridge.finish()[0], reconstruct(simulation.scan)[0].data) > 30


@pytest.mark.filterwarnings("ignore::pecos_stream.ScanWarning")
def test_on_a_measured_brain_they_beat_the_regular_patterns(data):
    k = one_coil(load(data, "brain_gre")[0])

    def quality(pattern):
        case = degraded(k, 20, (sim.sampling_pattern(pattern, 128) + 64).astype(int))
        return quality_db(reconstruct(case.scan)[0].data[0], case)

    assert quality("scattered:0.58") > max(quality("mirrored"), quality("partial:0.58")) + 1

import numpy as np
import pytest
from ovals import misfit, noisy, signal
from raw_lines import context, encoding, readout, run, said

from pecos_stream.mrd.readout import Flag

N = 32
KX = np.arange(-N, N) / 2
FRONT = "epi_ghost select locate buffer"
CHAIN = f"{FRONT} align"


def scan(last=N - 1, centre=N // 2, planes=1, **limits):
    limits = {"step_1": (0, last, centre), "step_2": (0, planes - 1, planes // 2)} | limits
    return context(encoding((2 * N, N, planes), (400, 200, 80), (N, N, planes), (200, 200, 80), limits=limits))


def lines(kys, kx=KX, coils=2, **head):
    return [readout(signal(kx, ky, coils=coils), step_1=step, **head) for step, ky in enumerate(kys)]


@pytest.mark.parametrize(
    ("first", "last", "stated"), [(-8, 15, 16), (-13, 15, 16), (-6, 15, 11), (-16, 5, 11), (-16, 15, 11), (-16, 15, 21)]
)
def test_a_wrong_centre_of_the_lines_is_mended(first, last, stated):
    seen = scan(last - first, stated)
    (frame,) = run(lines(range(first, last + 1)), seen, CHAIN)
    assert misfit(frame.kspace) < 1e-5
    assert f"{-first - stated:+} samples from the stated centre of k-space along the phase axis" in said(seen, "info")
    assert "PecosEchoShift" not in frame.attributes


@pytest.mark.parametrize("kept", [slice(16, None), slice(None, 44)], ids=["early", "late"])
def test_a_partial_echo_that_states_its_middle_is_mended_and_timed_from_its_echo(kept):
    (frame,) = run(lines(range(-16, 16), KX[kept]), scan(), CHAIN)
    assert misfit(frame.kspace) < 1e-5
    np.testing.assert_allclose(frame.kspace.time_s, 20e-6 * frame.kspace.k[2], atol=1e-9)


def test_each_echo_of_a_bipolar_partial_pair_has_its_own_centre():
    ahead = lines(range(-16, 16), KX[16:], center_sample=16)
    back = lines(range(-16, 16), KX[47::-1], center_sample=16, flags=Flag.REVERSE, contrast=1)
    frames = run([line for pair in zip(ahead, back, strict=True) for line in pair], scan(contrast=(0, 1, 0)), CHAIN)
    assert [misfit(frame.kspace) < 1e-5 for frame in frames] == [True, True]


def test_a_wrong_centre_of_the_partitions_is_mended():
    readouts = [
        readout(data, step_1=line, step_2=partition)
        for partition, kz in enumerate(range(-3, 8))
        for line, data in enumerate(signal(KX, np.arange(-16, 16)[:, None], kz)[0])
    ]
    (frame,) = run(readouts, scan(planes=16, step_2=(0, 10, 8)), CHAIN)
    assert misfit(frame.kspace, volume=True) < 1e-5


@pytest.mark.parametrize("own_counters", [False, True])
def test_calibration_lines_move_with_the_image_unless_they_were_right(own_counters):
    first = 12 if own_counters else 4
    reference = [readout(signal(KX, ky, coils=2), step_1=first + ky + 4, flags=Flag.CALIBRATION) for ky in range(-4, 4)]
    (frame,) = run(reference + lines(range(-8, 16))[::2], scan(23), CHAIN)
    assert max(misfit(frame.kspace), misfit(frame.calibration)) < 1e-5


def test_a_slice_of_noise_follows_the_others():
    empty = [readout(noisy(np.zeros((2, 64)), 1, np.random.default_rng(i)), step_1=i, slice=1) for i in range(24)]
    first, second = run(lines(range(-8, 16)) + empty, scan(23), CHAIN)
    np.testing.assert_array_equal(second.kspace.k, first.kspace.k)


def test_a_shift_that_may_be_the_objects_phase_is_recorded_and_shared_by_the_echoes():
    echoes = lines(range(-16, 16), KX - 5) + lines(range(-16, 16), KX - 7, contrast=1)
    first, second = run(echoes, scan(), CHAIN)
    assert misfit(first.kspace) < 1e-5
    np.testing.assert_array_equal(second.kspace.k, first.kspace.k)
    assert first.attributes["PecosEchoShift"] == second.attributes["PecosEchoShift"] == ["5", "0", "0"]


def spiked(readouts):
    readouts[5].data[:, 9:12] = 30
    return readouts


def with_fid(readouts):
    for line in readouts:
        line.data[:] += 3 * np.exp(-np.arange(64) / 2)
    return readouts


@pytest.mark.parametrize(
    "readouts",
    [
        lines(range(-16, 16)),
        lines(range(-16, 6)),
        lines(np.arange(-16, 16) + 1.6, KX - 2),
        lines(range(-16, 16))[2::4],
        spiked(lines(range(-16, 16))),
        with_fid(lines(range(-16, 16))),
        [readout(noisy(np.zeros((1, 64)), 1, np.random.default_rng(i)), step_1=i) for i in range(N)],
        [readout(np.zeros((1, 64)), step_1=i) for i in range(N)],
    ],
    ids=["full", "partial", "phase ramp", "no central line", "spike", "FID", "noise", "zeros"],
)
def test_a_centre_that_the_data_do_not_contradict_stays(readouts):
    frames, seen = run(readouts, scan(), FRONT), scan()
    assert run(frames, seen, "align")[0] is frames[0]
    assert not seen.notices


def test_the_setting_keeps_the_stated_centre():
    (frame,) = run(lines(range(-8, 16)), scan(23), CHAIN, align={"centre": False})
    assert frame.kspace.k[1].min() == -16


@pytest.mark.parametrize("limits", [{"step_2": (0, 0, 0)}, {}, {"step_2": (0, 1, 1)}])
@pytest.mark.parametrize("planes", [1, 2])
def test_a_slice_whose_encoded_matrix_has_two_planes_lies_at_kz_zero(limits, planes):
    space = (2 * N, N, 2), (400, 200, 5), (N, N, planes), (200, 200, 5)
    (frame,) = run(lines(range(-16, 16)), context(encoding(*space, limits={"step_1": (0, 31, 16)} | limits)), CHAIN)
    assert frame.grid.shape == (1, N, N)
    assert not frame.kspace.k[0].any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1e-24, 1e24])
def test_the_scanners_unit_does_not_matter(scale):
    readouts = [readout(scale * line.data, step_1=line.head.step_1) for line in lines(range(-8, 16))]
    (frame,) = run(run(readouts, scan(23), "select locate buffer"), scan(23), "align")
    assert frame.kspace.k[1].min() == -8

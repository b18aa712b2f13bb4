import random
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from raw_lines import context, encoding, ended, labels, lines, misplacement, readout, run, said, stream, timeline

from pecos_stream.errors import PecosError
from pecos_stream.limits import Limits
from pecos_stream.mrd.readout import Flag

SLICE, REPETITION = Flag.LAST_IN_SLICE, Flag.LAST_IN_REPETITION
STEPS = {"step_1": (0, 31, 16)}
EVEN = range(0, 32, 2)


def scan_with(**limits):
    return context(encoding(limits=STEPS | {name: (0, size - 1, 0) for name, size in limits.items()}))


def closings(readouts, scan, **settings):
    """When each frame came, and how many readouts it had."""
    return [(taken, len(frame.kspace.readouts)) for taken, frame in timeline(readouts, scan, **settings)]


def alternating(*groups):
    return [line for turn in zip(*groups, strict=True) for line in turn]


def test_a_flag_closes_its_frame_at_once():
    assert closings(ended(lines(EVEN), SLICE) + ended(lines(EVEN, slice=1), SLICE), context()) == [(16, 16), (32, 16)]


def test_limits_close_a_frame_without_flags():
    assert closings(lines() + lines(slice=1), scan_with(slice=2)) == [(32, 32), (64, 32)]


def test_limits_that_say_nothing_of_averages_wait_for_one_more_readout():
    assert closings(lines() + lines(slice=1), context()) == [(33, 32), (65, 32)]
    assert closings(lines() + lines(average=1), context()) == [(65, 64)]


def test_a_new_repetition_closes_the_one_before_slice_by_slice():
    readouts = [line for r in range(2) for line in alternating(*(lines(EVEN, slice=s, repetition=r) for s in (0, 1)))]
    assert closings(readouts, context()) == [(33, 16), (34, 16), (65, 16), (65, 16)]


@pytest.mark.parametrize("counter", ["slice", "contrast", "phase", "repetition", "set"])
def test_frames_may_take_turns_line_by_line(counter):
    scan = context()
    frames = run(alternating(*(lines(**{counter: value}) for value in (5, 6, 7))), scan)
    assert [(getattr(f.head, counter), f.head.step_1, f.kspace.count) for f in frames] == [
        (v, 16, 1024) for v in (5, 6, 7)
    ]
    assert not scan.notices


@pytest.mark.parametrize("flag", [SLICE, REPETITION])
def test_a_flag_closes_only_the_echoes_that_are_as_far_as_its_own(flag):
    first, second = lines(EVEN), lines(EVEN, contrast=1)
    assert closings(alternating(ended(first, flag), ended(second, flag)), context()) == [(31, 16), (32, 16)]
    assert closings(alternating(first, ended(second, flag)), context()) == [(32, 16), (32, 16)]


@pytest.mark.parametrize("inner", [True, False])
@pytest.mark.parametrize("counter", ["average", "segment"])
def test_a_flag_for_each_average_or_segment_does_not_split_the_frame(counter, inner):
    steps = [EVEN] * 3 if counter == "average" else [range(0, 30, 3), range(1, 30, 3), range(2, 30, 3)]
    parts = [ended(lines(part, **{counter: value}), SLICE) for value, part in enumerate(steps)]
    if inner and counter == "segment":
        parts = [[*part[:-1], *lines([part[-1].head.step_1], segment=i)] for i, part in enumerate(parts[:2])] + parts[
            2:
        ]
    readouts = alternating(*parts) if inner else [line for part in parts for line in part]
    assert closings(readouts, scan_with(**{counter: 3})) == [(len(readouts), len(readouts))]


@pytest.mark.parametrize("inner", [True, False])
@pytest.mark.parametrize("steps", [range(32), EVEN])
def test_a_flag_for_each_partition_does_not_split_the_volume(steps, inner):
    parts = [ended(lines(steps, step_2=z), SLICE) for z in range(4)]
    readouts = alternating(*parts) if inner else [line for part in parts for line in part]
    scan = context(encoding((32, 32, 4)))
    assert [len(frame.kspace.readouts) for frame in run(readouts, scan)] == [len(readouts)]
    assert not scan.notices


def test_one_flag_closes_a_partial_volume():
    readouts = ended([line for z in range(3) for line in lines(step_2=z)], SLICE)
    assert closings(readouts, context(encoding((32, 32, 4)))) == [(96, 96)]


def test_a_flag_on_every_line_means_nothing():
    assert closings(lines(flags=SLICE), context()) == [(33, 32)]


def test_more_spokes_than_the_limits_say_stay_in_one_frame():
    spokes = (np.arange(32) - 16) * np.exp(1j * np.pi * np.arange(80) / 80)[:, None]
    readouts = [readout(np.ones(32), np.stack([k.real, k.imag], 1) / 32, step_1=i) for i, k in enumerate(spokes)]
    scan = context(encoding(kind="radial", limits=STEPS | {"average": (0, 0, 0)}))
    assert closings(readouts, scan) == [(81, 80)]


def test_late_data_bring_the_whole_frame_again_with_a_warning():
    scan = context()
    readouts = [line for a in range(3) for line in ended(lines(EVEN, average=a), SLICE)]
    assert closings(readouts, scan) == [(16, 16), (49, 48)]
    assert "sent again with all of its data" in said(scan, "warning")


def test_late_data_for_a_frame_that_is_gone_are_kept_with_a_warning():
    scan = context()
    readouts = [line for a in range(2) for r in range(3) for line in lines(average=a, repetition=r)]
    frames = run(readouts, scan)
    assert sum(len(frame.kspace.readouts) for frame in frames) >= len(readouts)
    assert "neither image" in said(scan, "warning")


def test_repetitions_that_take_turns_by_shot_end_up_whole():
    scan = context()
    frames = run([line for s in range(4) for r in range(3) for line in lines(range(s, 32, 4), repetition=r)], scan)
    assert {frame.head.repetition: len(frame.kspace.readouts) for frame in frames} == {0: 32, 1: 32, 2: 32}
    assert "use the later image" in said(scan, "warning")


def test_a_series_that_never_counts_gives_an_image_for_each_flag():
    scan = context()
    assert closings(3 * ended(lines(), SLICE), scan) == [(32, 32), (64, 32), (96, 32)]
    assert not said(scan, "warning")


@pytest.mark.parametrize("seed", range(60))
def test_in_any_order_and_with_any_flags_no_line_is_lost_silently(seed):
    rng = random.Random(seed)
    sizes = {name: rng.choice([1, 1, 2, 3]) for name in ("slice", "contrast", "repetition", "average")}
    loops = rng.sample([*sizes, "step_1"], 5)
    steps = rng.choice([range(32), EVEN])
    counters = [{}]
    for name in loops:
        counters = [c | {name: v} for c in counters for v in (steps if name == "step_1" else range(sizes[name]))]
    flag = rng.choice([0, SLICE, SLICE | REPETITION])
    readouts = [readout(np.full(32, i), flags=flag * (c["step_1"] == steps[-1]), **c) for i, c in enumerate(counters)]
    declared = rng.random() < 0.5
    scan = scan_with(**sizes) if declared else context()
    frames = run(readouts, scan)
    assert {int(line.data[0, 0].real) for f in frames for line in f.kspace.readouts} == set(range(len(readouts)))
    whole = [len(steps) * sizes["average"]] * (sizes["slice"] * sizes["contrast"] * sizes["repetition"])
    assert [len(frame.kspace.readouts) for frame in frames] == whole or (said(scan, "warning") and not declared)


@pytest.mark.parametrize("limits", [{}, STEPS])
@pytest.mark.parametrize("steps", [range(32), EVEN])
def test_memory_is_flat_in_repetitions_without_flags(steps, limits):
    def peak_bytes(repetitions):
        data = np.ones((8, 32)) + np.arange(32)
        readouts = (
            readout(data / (1 + abs(y - 16)), step_1=y, repetition=r) for r in range(repetitions) for y in steps
        )
        tracemalloc.start()
        try:
            assert sum(1 for _ in stream(readouts, context(encoding(limits=limits)))) == repetitions
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(12) * 1.3 > peak_bytes(120)


def test_a_setting_chooses_the_counters():
    readouts = [line for r in range(2) for a in range(2) for line in ended(lines(repetition=r, average=a), SLICE)]
    scan = scan_with(average=2)
    frames = run(readouts, scan, buffer={"counters": ["average"]})
    assert [(frame.head.average, frame.kspace.count) for frame in frames] == [(0, 2048), (1, 2048)]
    assert [frame.kspace.count for frame in run(readouts, scan, buffer={"counters": []})] == [4096]
    assert not scan.notices


@pytest.mark.parametrize(("counter", "parts"), [("repetition", 32), ("set", 2), ("phase", 4)])
def test_a_counter_that_splits_an_image_is_named(counter, parts):
    readouts = [
        line for s in (0, 1) for p in range(parts) for line in lines(range(p, 32, parts), slice=s, **{counter: p})
    ]
    scan = context()
    run(readouts, scan)
    assert len(scan.notices) == 1, said(scan)
    warning = scan.notices[0]
    assert f"the counter {counter} splits" in warning.text
    assert warning.level == "warning"


def test_an_accelerated_series_with_shifting_lines_is_not_split():
    scan = context(encoding(acceleration=(2, 1)))
    assert len(run([line for r in range(4) for line in lines(range(r % 2, 32, 2), repetition=r)], scan)) == 4
    assert not scan.notices


def test_planes_that_were_never_encoded_become_one():
    scan = context(encoding((32, 32, 4), (200, 200, 20), limits=STEPS))
    (frame,) = run(lines(), scan)
    assert (frame.grid.shape, frame.fov_mm) == ((1, 32, 32), (200, 200, 5))
    assert "no encoding along z" in said(scan, "warning")


def test_embedded_calibration_is_a_block_without_gaps_and_stays_out_of_the_image():
    def flags(y):
        return 0 if abs(y - 16) > 4 else Flag.CALIBRATION if y % 2 else Flag.CALIBRATION_AND_IMAGING

    readouts = [line for y in range(32) if y % 2 == 0 or flags(y) for line in lines([y], flags=flags(y))]
    frames = run(readouts + lines(EVEN, repetition=1), context())
    assert len(frames) == 2
    for frame in frames:
        assert sorted(line.k[1].item() for line in frame.calibration.readouts) == list(range(-4, 5))
        assert [line.k[1].item() for line in frame.kspace.readouts] == list(range(-16, 16, 2))


@pytest.mark.parametrize("first", [True, False])
def test_a_reference_scan_in_another_space_goes_with_every_frame_of_its_slice(first):
    main = encoding(acceleration=(2, 1), calibration_mode="separate")
    scan = context(main, encoding((16, 8, 1), (400, 400, 5)))
    reference = []
    for s in (0, 1):
        block = labels(np.arange(16) / 2 - 4, np.arange(8)[:, None] / 2 - 2) + 1j * s
        fields = {"slice": s, "encoding_space": 1, "flags": Flag.CALIBRATION}
        reference += ended([readout(block[:, y], step_1=y, **fields) for y in range(8)], SLICE)
    images = [line for c in (0, 1) for s in (0, 1) for line in ended(lines(EVEN, slice=s, contrast=c), SLICE)]
    frames = run(reference + images if first else images + reference, scan)
    assert len(frames) == 4
    for frame in frames:
        assert (frame.calibration.count, misplacement(frame.calibration)) == (128, 0)
        assert (frame.calibration.data.imag == frame.head.slice).all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("matrix", 31),
        ("voxels", 1000),
        ("coil_voxels", 3000),
        ("coils", 2),
        ("open_frames", 2),
        ("buffered_bytes", 9000),
    ],
)
def test_each_limit_is_refused_by_name(name, value):
    scan = replace(context(), limits=Limits(**{name: value}))
    with pytest.raises(PecosError, match=f"`{name}`"):
        run(alternating(*(lines(slice=s) for s in range(3))), scan)


def test_a_huge_encoded_fov_is_refused_before_anything_is_allocated():
    with pytest.raises(PecosError, match="`matrix`"):
        run(lines(), context(encoding(fov=(200, 2e7, 5), recon_fov=(200, 200, 5))))


def test_slices_that_differ_only_in_position_are_not_averaged_silently():
    scan = context()
    run(alternating(lines(), lines(position=(0.0, 0.0, 6.0))), scan)
    assert "different slice positions" in said(scan, "warning")


def test_the_echo_counter_is_not_blamed_for_a_split_by_repetition():
    readouts = [line for y in range(32) for c in (0, 1) for line in lines([y], contrast=c, repetition=y)]
    scan = context()
    run(readouts, scan)
    assert "counter repetition splits" in said(scan, "warning")
    assert len(scan.notices) == 1

import numpy as np
import pytest
from coil_scenes import N, X, Y, body, coils, error, lines_of, noisy, signal, table
from pecos_gadgets.buffer.bands import offsets_mm
from raw_lines import context, encoding, run, said

from pecos_stream.mrd.header import Multiband
from pecos_stream.mrd.readout import Flag

CHAIN = "locate buffer multiband"
CENTRE = range(N // 2 - 9, N // 2 + 9)


def slices(count, channels=10, phase=lambda index: 0):
    return [signal(coils(channels, 0.5 * i / count - 0.2) * body(i) * np.exp(1j * phase(i))) for i in range(count)]


def scan(factor, cycles, every=1, count=None, averages=1):
    limits = {"step_1": (0, N - 1, N // 2), "slice": (0, (count or factor) - 1, 0), "average": (0, averages - 1, 0)}
    bands = Multiband(factor, (30.0,), cycles / 30)
    return context(encoding((N, N, 1), limits=limits, multiband=bands, acceleration=(every, 1)))


def references(truths, gap_mm=30.0):
    return [
        line
        for index, truth in enumerate(truths)
        for line in lines_of(truth, CENTRE, slice=index, position=(1.0, 2.0, gap_mm * index), flags=Flag.CALIBRATION)
    ]


def blipped(truths, cycles, every=1, off_centre=0.0):
    """kz rises for a few lines and then jumps back, as the blips of a scanner do."""
    kz = cycles * (np.arange(N) // every % round(1 / abs(cycles or 1)))
    return [truth * np.exp(-2j * np.pi * kz * (index + off_centre))[:, None] for index, truth in enumerate(truths)]


def errors(frames, truths, every=1):
    return [error(table(f.kspace)[:, ::every], truth[:, ::every]) for f, truth in zip(frames, truths, strict=True)]


@pytest.mark.parametrize(
    ("factor", "cycles", "stated", "every", "off_centre", "words"),
    [
        (2, 1 / 2, 1 / 2, 1, 0, ""),
        (3, 1 / 3, 1 / 3, 1, 0, ""),
        (3, -1 / 3, 1 / 3, 1, 0, ""),
        (2, 1 / 2, 1 / 2, 2, 0, ""),
        (2, 1 / 4, 0, 1, 0, "CAIPI step of 0.25"),
        (3, 1 / 3, 1 / 3, 1, 0.4, "off centre"),
    ],
)
def test_each_slice_gets_its_own_lines_and_position(factor, cycles, stated, every, off_centre, words):
    truths, seen = slices(factor), scan(factor, stated, every)
    together = lines_of(sum(blipped(truths, cycles, every, off_centre)), range(0, N, every))
    frames = run(references(truths) + together, seen, CHAIN)
    assert max(errors(frames, truths, every)) < 0.03
    assert [(f.head.slice, f.head.position) for f in frames] == [(i, (1, 2, 30 * i)) for i in range(factor)]
    assert all(f.calibration.borrowed and not f.attributes for f in frames)
    assert words in said(seen)
    assert not said(seen, "warning")


@pytest.mark.parametrize("label", ["counter", "position", "middle"])
def test_groups_are_found_by_counter_or_position_even_if_the_calibration_comes_last(label):
    truths, readouts = slices(4), []
    for group in (0, 1):
        height = {"counter": 0.0, "position": 15.0 * group, "middle": 15.0 * group + 15}[label]
        where = {"slice": group, "position": (0.0, 0.0, height)}
        readouts += lines_of(sum(blipped(truths[group::2], 1 / 2)), **where)
    frames = sorted(
        run(readouts + references(truths, 15.0), scan(2, 1 / 2, count=4), CHAIN), key=lambda f: f.head.slice
    )
    assert [f.head.position[2] for f in frames] == [0, 15, 30, 45]
    assert max(errors(frames, truths)) < 0.03


def test_slices_without_positions_are_placed_by_the_spacing():
    truths = slices(2)
    frames = run(references(truths, 0.0) + lines_of(sum(blipped(truths, 1 / 2))), scan(2, 1 / 2), CHAIN)
    assert [f.head.position for f in frames] == [(0, 0, 0), (0, 0, 30)]


@pytest.mark.parametrize("listed", [(20,), (20, 20), (20, 40), (0, 20, 40), (-20, 0, 20), (20, 20, 20)])
def test_any_way_of_listing_the_spacing_gives_the_offsets(listed):
    assert offsets_mm(Multiband(3, listed)) == [0, 20, 40]


def test_a_single_band_scan_in_the_named_space_is_the_calibration():
    truths = slices(2)
    seen = context(
        encoding((N, N, 1), multiband=Multiband(2, (30.0,), 1 / 60, calibration_encoding=1)), encoding((N, N, 1))
    )
    single = [line for i in (0, 1) for line in lines_of(truths[i], slice=i, position=(0, 0, 30 * i), encoding_space=1)]
    frames = run(single + lines_of(sum(blipped(truths, 1 / 2))), seen, CHAIN)
    assert max(errors([f for f in frames if not f.head.encoding_space], truths)) < 0.03


def test_a_calibration_with_blips_is_moved_back_with_a_warning():
    truths, seen = slices(3), scan(3, 1 / 3)
    moved = blipped(truths, -1 / 3)
    frames = run(references(moved) + lines_of(sum(moved)), seen, CHAIN)
    assert max(errors(frames, truths)) < 0.03
    assert error(table(frames[1].calibration)[:, CENTRE], truths[1][:, CENTRE]) < 1e-3
    assert "have the CAIPI shift too" in said(seen, "warning")


def test_the_stated_noise_is_that_of_the_separated_slice():
    truths, rng, level = slices(3, 6), np.random.default_rng(0), 5e-4
    together = sum(blipped(truths, 1 / 3))
    readouts = [line for r in (0, 1) for line in lines_of(noisy(together, level, rng), repetition=r)]
    frames = run(references(truths) + readouts, scan(3, 1 / 3), CHAIN)
    for index, (one, other) in enumerate(zip(frames[:3], frames[3:], strict=True)):
        difference = np.fft.ifft2(np.fft.ifftshift(table(one.kspace) - table(other.kspace), (1, 2)), norm="ortho")
        inside = np.fft.ifftshift(body(index)[::3, ::3] != 0)
        measured = np.sqrt((abs(difference) ** 2).sum(0)[inside].mean() / 4)
        assert measured > 1.1 * level
        assert one.kspace.readouts[0].noise == pytest.approx(measured, rel=0.15)


def test_each_slice_of_each_average_is_rid_of_its_own_phase():
    truths, turned = slices(2), slices(2, phase=lambda index: 2 + 3 * index + (5 - 9 * index) * X + 4 * Y)
    readouts = [
        line for a, take in enumerate((truths, turned)) for line in lines_of(sum(blipped(take, 1 / 2)), average=a)
    ]
    assert max(errors(run(references(truths) + readouts, scan(2, 1 / 2, averages=2), CHAIN), truths)) < 0.04


@pytest.mark.parametrize(
    ("channels", "calibrated", "steps", "words"),
    [
        (4, 1, range(N), "flagged as calibration"),
        (1, 2, range(N), "One coil"),
        (4, 2, [0, 1, 5, 7, 12, 19, 20, 21, 23, 31, 39], "evenly spaced"),
    ],
)
def test_slices_that_cannot_be_separated_are_sent_as_they_are_with_a_warning(channels, calibrated, steps, words):
    truths, seen = slices(2, channels), scan(2, 1 / 2)
    (frame,) = run(references(truths[:calibrated]) + lines_of(sum(truths), steps), seen, CHAIN)
    assert len(frame.kspace.readouts) == len(steps)
    assert "2 slices on top of each other" in said(seen, "warning")
    assert words in said(seen, "warning")


def test_coils_that_see_both_slices_alike_draw_a_warning():
    truths, seen = [signal(coils(6) * body(i)) for i in (0, 1)], scan(2, 0)
    run(references(truths) + lines_of(sum(truths)), seen, CHAIN)
    assert "hardly tell" in said(seen, "warning")


def test_the_calibration_of_other_coils_draws_a_warning():
    truths, seen = slices(2), scan(2, 1 / 2)
    run(references([truth[::-1] for truth in truths]) + lines_of(sum(blipped(truths, 1 / 2))), seen, CHAIN)
    assert "unexplained" in said(seen, "warning")


def test_a_measured_brain_is_parted_from_its_mirror_image(data):
    brain = np.load(data / "anatomy" / "brain_gre.npy")[0, :, 0]
    truths, n = [brain, np.roll(brain[..., ::-1], 1, -1)], brain.shape[-1]
    seen = context(encoding((n, n, 1), multiband=Multiband(2, (30.0,), 1 / 60)))
    centre = {"steps": range(n // 2 - 12, n // 2 + 12), "flags": Flag.CALIBRATION}
    readouts = [line for i in (0, 1) for line in lines_of(truths[i], slice=i, position=(0, 0, 30 * i), **centre)]
    readouts += lines_of(truths[0] + truths[1] * (-1) ** np.arange(n)[:, None], range(n))
    for frame, truth in zip(run(readouts, seen, CHAIN), truths, strict=True):
        found, wanted = (np.linalg.norm(np.fft.ifft2(k), axis=0) for k in (table(frame.kspace, brain.shape), truth))
        head = wanted > 0.2 * wanted.max()
        assert error(found[head], wanted[head]) < 0.025
    assert not said(seen, "warning")

from dataclasses import replace

import numpy as np
import pytest
from coil_scenes import N, body, coils, error, lines_of, noisy, signal, table
from raw_lines import context, encoding, readout, run, said, timeline

from pecos_stream.mrd.header import Diffusion
from pecos_stream.mrd.readout import Flag

CHAIN = "locate buffer"
IMAGES = [signal(coils(3) * body(index)) for index in range(3)]
TABLE = tuple(Diffusion(b, (1, 0, 0)) for b in (0, 500, 1000))


def scan(limits=None, space=None, **header):
    return context(encoding((N, N, 1), limits={"step_1": (0, N - 1, N // 2)} | (limits or {}), **space or {}), **header)


def counted(name, value):
    if name.startswith("user"):
        return {"user_counters": tuple(value * (f"user_{index}" == name) for index in range(8))}
    return {name: value}


def series(name, images=IMAGES, inner=True):
    parts = [lines_of(image, **counted(name, index) if name else {}) for index, image in enumerate(images)]
    return [line for group in (zip(*parts, strict=True) if inner else parts) for line in group]


def assert_each_is_its_own(frames, images=IMAGES):
    for frame, image in zip(frames, images, strict=True):
        assert error(table(frame.kspace), image) < 1e-5


@pytest.mark.parametrize("inner", [True, False])
@pytest.mark.parametrize("name", ["user_0", "user_7", "average", "segment", "repetition"])
def test_each_diffusion_weighting_is_an_image_that_knows_its_b_value(name, inner):
    seen = scan(diffusion_counter=name, diffusion=TABLE)
    frames = run(series(name, inner=inner), seen, CHAIN)
    assert_each_is_its_own(frames)
    assert tuple(seen.header.diffusion_of(frame.head) for frame in frames) == TABLE
    assert len({(frame.head.set, frame.head.average, frame.head.repetition) for frame in frames}) == 3
    assert not said(seen, "warning")


@pytest.mark.parametrize(
    ("limits", "settings"), [({"user_2": (0, 2, 0)}, {}), ({}, {"counters": ["slice", "user_2"]}), ({}, {})]
)
def test_a_user_counter_tells_images_apart_when_declared_chosen_or_seen_to(limits, settings):
    frames = run(series("user_2"), scan(limits), CHAIN, buffer=settings)
    assert_each_is_its_own(frames)
    assert [(frame.head.set, frame.attributes["PecosUser2"]) for frame in frames] == [(0, "0"), (1, "1"), (2, "2")]


def test_a_user_counter_that_only_numbers_the_lines_is_ignored():
    readouts = [readout(IMAGES[0][:, y], step_1=y, **counted("user_1", y % 4)) for y in range(N)]
    assert_each_is_its_own(run(readouts, scan(), CHAIN), IMAGES[:1])


@pytest.mark.parametrize(
    ("name", "inner", "numbered"), [("", True, "contrast"), ("segment", True, "contrast"), ("", False, "repetition")]
)
def test_repeats_that_differ_become_images_with_a_warning(name, inner, numbered):
    seen, images = scan(), [IMAGES[0], 0.5 * IMAGES[1]]
    frames = run(series(name, images, inner), seen, CHAIN)
    assert_each_is_its_own(frames, images)
    assert [getattr(frame.head, numbered) for frame in frames] == [0, 1]
    assert f"numbered in {numbered}" in said(seen, "warning")


def test_the_second_echo_of_a_bipolar_readout_is_not_an_average():
    back = lines_of(0.99 * IMAGES[0][..., ::-1], flags=Flag.REVERSE, center_sample=N // 2 - 1)
    readouts = [line for pair in zip(lines_of(IMAGES[0]), back, strict=True) for line in pair]
    assert [frame.head.contrast for frame in run(readouts, scan(), CHAIN)] == [0, 1]


@pytest.mark.parametrize("inner", [True, False])
def test_repeats_that_differ_only_by_noise_are_averages(inner):
    rng, seen = np.random.default_rng(0), scan()
    (frame,) = run(series("", [noisy(IMAGES[0], 3e-3, rng) for _ in range(3)], inner), seen, CHAIN)
    assert len(frame.kspace.readouts) == 3 * N
    assert "taken for averages" in said(seen, "info")
    assert not said(seen, "warning")


@pytest.mark.parametrize(("meaning", "images", "count"), [("average", IMAGES, 1), ("contrast", 3 * IMAGES[:1], 3)])
def test_a_setting_says_what_repeats_are(meaning, images, count):
    assert len(run(series("", images), scan(), CHAIN, buffer={"repeated_lines": meaning})) == count


def interleaved(counter, factor, count, stated):
    how = {"acceleration": (stated, 1), "calibration_mode": "interleaved", "interleaving": counter}
    steps = [range(index % factor, N, factor) for index in range(count)]
    frames = [lines_of(IMAGES[0] * (1 + index), steps[index], **{counter: index}) for index in range(count)]
    return [line for frame in frames for line in frame], scan(space=how)


@pytest.mark.parametrize(("counter", "stated"), [("repetition", 3), ("phase", 3), ("repetition", 1)])
def test_lines_that_take_turns_calibrate_each_other_and_stay_apart(counter, stated):
    readouts, seen = interleaved(counter, 3, 30, stated)
    frames = run(readouts, seen, CHAIN)
    assert len(frames) == 30
    for index, frame in enumerate(frames):
        np.testing.assert_allclose(
            table(frame.kspace)[:, index % 3 :: 3], (1 + index) * IMAGES[0][:, index % 3 :: 3], 1e-4
        )
        assert len(frame.kspace.readouts) <= 14
        assert frame.calibration.borrowed
        assert len({line.k[1].item() for line in frame.calibration.readouts}) == N
        assert len(frame.calibration.readouts) <= 4 * N


def test_an_interleaved_series_waits_only_for_its_first_round():
    readouts, seen = interleaved("repetition", 2, 5, 2)
    assert [taken for taken, _ in timeline(readouts, seen, CHAIN)] == [41, 41, 61, 81, 101]


def test_too_few_coils_share_lines_with_a_warning():
    readouts, seen = interleaved("repetition", 4, 8, 4)
    assert [len(frame.kspace.readouts) for frame in run(readouts, seen, CHAIN)] == 8 * [N]
    assert "quick changes are blurred" in said(seen, "warning")


@pytest.mark.parametrize(
    ("header", "space", "late", "words"),
    [
        ({"waveforms": ("gradientwaveform",)}, {}, {}, "gradient waveforms"),
        ({"parameters": {"RetroGatedImages": 30}}, {}, {}, "retrospective gating"),
        ({"diffusion": TABLE}, {}, {}, "Give diffusionDimension"),
        ({}, {"description": "WaveCAIPI", "parameters": {"cycles": 7}}, {}, "WaveCAIPI is unknown"),
        ({}, {}, {"read_dir": (0.6, 0.8, 0.0)}, "direction vectors change"),
        ({}, {}, {"table_position": (0.0, 0.0, 80.0)}, "table moves"),
    ],
)
def test_what_is_not_modelled_draws_a_warning(header, space, late, words):
    seen, readouts = scan(space=space, **header), lines_of(IMAGES[0])
    run(readouts[:25] + [replace(line, head=replace(line.head, **late)) for line in readouts[25:]], seen, CHAIN)
    assert words in said(seen, "warning")


def test_a_counter_past_the_diffusion_table_draws_a_warning():
    seen = scan(diffusion_counter="set", diffusion=TABLE[:2])
    run(series("set"), seen, CHAIN)
    assert "past the 2 entries" in said(seen, "warning")


def test_single_points_along_x_are_no_repeats():
    points = np.argwhere(np.ones((8, 8)))
    readouts = [
        readout(IMAGES[0][:, 16 + y, 16 + x, None], [[x / 8 - 0.5, y / 8 - 0.5]], step_1=int(y), center_sample=0)
        for y, x in points
    ]
    seen = context(encoding((8, 8, 1), kind="other"))
    assert [frame.kspace.count for frame in run(readouts, seen, CHAIN)] == [64]
    assert "repeat" not in said(seen)


def test_a_compressed_array_unfolds_lines_that_take_turns():
    whole = signal(np.abs(coils(20)) * body())
    truth = np.linalg.norm(np.fft.fftshift(np.fft.ifft2(whole, norm="forward"), (1, 2)), axis=0)
    readouts = [line for n in range(3) for line in lines_of(whole, range(n, N, 3), repetition=n)]
    seen = scan(space={"acceleration": (3, 1), "calibration_mode": "interleaved"})
    images = run(readouts, seen, f"{CHAIN} compress phase_map art finish")
    assert max(error(image.data[0, 0], truth) for image in images) < 0.045

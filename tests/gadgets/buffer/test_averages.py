import numpy as np
import pytest
from coil_scenes import K, N, X, Y, along, body, coils, error, lines_of, noisy, signal, table
from raw_lines import context, encoding, readout, run, said

from pecos_stream.mrd.readout import Flag

SEEN = coils(4) * body()
TRUTH = signal(SEEN)
PHASES = (0 * X, 2.5 + 6 * X - 3 * Y, -2 + 9 * X * Y - 5 * Y + 8 * X**2)


def averaged(takes, steps=range(N), before=(), **settings):
    seen = context(encoding((N, N, 1)))
    readouts = [line for index, take in enumerate(takes) for line in lines_of(take, steps, average=index)]
    (frame,) = run([*before, *readouts], seen, "locate buffer", buffer=settings)
    return frame, seen


def drift(pixels):
    return np.exp(1j * pixels * (1.3 + 2 * np.pi * K / N))


@pytest.mark.parametrize(
    ("takes", "cause"),
    [
        (lambda: [TRUTH * drift(2.3 * i) for i in range(3)], "frequency"),
        (lambda: [TRUTH * drift(0.8 * i)[:, None] for i in range(3)], "position"),
        (lambda: [TRUTH, -TRUTH], "phase"),
        (lambda: [signal(SEEN * np.exp(1j * phase)) for phase in PHASES], "phase"),
        (lambda: [signal(SEEN * np.exp(1j * phase)) * drift(i) for i, phase in enumerate(PHASES)], "frequency"),
    ],
)
def test_averages_are_brought_to_the_first(takes, cause):
    frame, seen = averaged(takes())
    assert np.linalg.norm(table(frame.kspace) - TRUTH) < 0.04 * np.linalg.norm(TRUTH)
    assert f"differ in {cause}" in said(seen, "info")
    assert not said(seen, "warning")


def test_alignment_can_be_turned_off():
    assert not table(averaged([TRUTH, -TRUTH], align_averages=False)[0].kspace).any()


def test_the_phases_of_pixels_that_are_aliased_on_to_each_other_are_told_apart():
    centre = lines_of(TRUTH, range(11, 29), flags=Flag.CALIBRATION)
    frame, _ = averaged([signal(SEEN * np.exp(1j * phase)) for phase in PHASES], range(0, N, 2), centre)
    assert error(table(frame.kspace)[:, ::2], TRUTH[:, ::2]) < 0.04


def test_a_spiral_is_rid_of_its_drift_in_time():
    t = np.linspace(0, 1, 500)
    paths = [N / 2 * t * np.exp(2j * np.pi * (4 * t + arm / 6)) for arm in range(6)]
    arms = [along(SEEN, k) for k in paths]
    readouts = [
        readout(data * np.exp(-7j * a * t), np.c_[k.real, k.imag] / N, step_1=arm, average=a, center_sample=0)
        for a in (0, 1)
        for arm, (data, k) in enumerate(zip(arms, paths, strict=True))
    ]
    (frame,) = run(readouts, context(encoding((N, N, 1), kind="spiral")), "locate buffer")
    assert error(frame.kspace.data, np.hstack(2 * arms)) < 1e-3


@pytest.mark.parametrize("level", [1e-4, 1e-2, 1])
@pytest.mark.parametrize("channels", [1, 4])
def test_averages_that_differ_only_by_noise_keep_every_sample(level, channels):
    rng = np.random.default_rng(1)
    takes = [noisy(TRUTH[:channels], level, rng).astype(np.complex64) for _ in range(12)]
    frame, seen = averaged(takes)
    np.testing.assert_array_equal(frame.kspace.data, np.hstack([take.reshape(channels, -1) for take in takes]))
    assert not seen.notices


def test_noisy_averages_gain_as_much_as_if_their_phases_had_been_known():
    rng, level = np.random.default_rng(2), 2e-3  # a pixel's SNR is about 3
    noises = [noisy(0 * TRUTH, level, rng) for _ in PHASES]
    frame, _ = averaged(
        [signal(SEEN * np.exp(1j * phase)) + noise for phase, noise in zip(PHASES, noises, strict=True)]
    )
    assert np.linalg.norm(table(frame.kspace) - TRUTH) < 1.05 * np.linalg.norm(np.mean(noises, axis=0))


def test_averages_of_different_objects_draw_a_warning():
    assert "even when aligned" in said(averaged([TRUTH, signal(coils(4) * body(3) * (X > 0))])[1], "warning")


def test_two_measured_low_field_takes_are_left_alone(data):
    takes = np.load(data / "anatomy" / "lowfield_flair.npy")[:, :, 2]
    seen = context(encoding((128, 117, 1)))
    run([line for a in (0, 1) for line in lines_of(takes[a], range(117), average=a)], seen, "locate buffer")
    assert not seen.notices

"""Whole chains on scans as scanners and converters lay them out, against the closed-form image."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from raw_lines import blobs, context, encoding, readout, run

from pecos_stream import ScanWarning, reconstruct
from pecos_stream.mrd.header import Header
from pecos_stream.mrd.header.writer import write_header
from pecos_stream.mrd.readout import Flag, Scan
from pecos_stream.recon.corrections.epi import delayed, trapezoid

N = 48
FOV = (200, 200, 5)
KX = np.arange(-N, N) / 2
TIMING = {"rampUpTime": 100, "flatTopTime": 320, "rampDownTime": 100, "dwellTime": 5.0}


def signal(kx, ky, coils=1, size=1.0):
    """Each coil's sensitivity is a constant plus a plane wave."""
    kx, ky = size * np.asarray(kx), size * np.asarray(ky)
    if coils == 1:
        return blobs(kx, ky)[None] * np.exp(0.7j)
    turns = np.exp(2j * np.pi * np.arange(coils) / coils)
    return np.array([turn * (blobs(kx, ky) - 1j * blobs(kx - turn.real / 2, ky - turn.imag / 2)) for turn in turns])


def error(space, readouts, coils=1, size=1.0, edit=bytes, chain="default"):
    """Of the scan's one image, which must come without a warning."""
    rng = np.random.default_rng(0)
    noisy = [replace(r, data=r.data + rng.normal(0, 1e-6, r.data.shape).astype(np.float32)) for r in readouts]
    with warnings.catch_warnings(action="error", category=ScanWarning):
        (image,) = reconstruct(Scan(edit(write_header(Header((space,)))), noisy), chain)
    assert "PecosFallback" not in image.attributes
    waves = np.exp(2j * np.pi * np.outer(np.arange(N) / N - 0.5, KX))
    truth = np.linalg.norm(waves @ signal(KX, KX[:, None], coils, size) @ waves.T, axis=0)
    found = image.data[0, 0]
    return np.linalg.norm(found / np.linalg.norm(found) - truth / np.linalg.norm(truth))


def oversampled(limits=(0, N - 1, N // 2), **more):
    return encoding((2 * N, N, 1), (400, 200, 5), (N, N, 1), FOV, limits={"step_1": limits}, **more)


def lines(kys, centre=N // 2, coils=1, **head):
    return [readout(signal(KX, ky, coils), step_1=ky + centre, **head) for ky in kys]


def along(k, edge, size=1.0):
    return [
        readout(signal(path.real, path.imag, size=size), np.c_[path.real, path.imag] / (2 * edge), step_1=shot)
        for shot, path in enumerate(k)
    ]


def spiral(density):
    radius = np.sqrt(np.linspace(0, 1, 1500))
    return N / 2 * radius * np.exp(2j * np.pi * (radius * density * N / 16 + np.arange(8)[:, None] / 8))


@pytest.mark.parametrize("chain", ["default", "fft"])
def test_an_asymmetric_echo_with_phase_oversampling_around_a_large_object(chain):
    space = encoding((2 * N, 72, 1), (400, 300, 5), (N, N, 1), FOV, limits={"step_1": (5, 64, 29)})
    readouts = [readout(signal(KX[16:], y / 1.5, size=1.8), center_sample=32, step_1=y + 29) for y in range(-24, 36)]
    assert error(space, readouts, size=1.8, chain=chain) < 0.02


@pytest.mark.parametrize(("first", "last"), [(-8, 23), (-13, 13), (0, 23)])
@pytest.mark.parametrize("centre", [b"", b"<center>0</center>"])
def test_the_lines_tell_a_centre_that_is_not_set(first, last, centre):
    readouts = lines(range(first, last + 1), -first)

    def edit(xml):
        assert b"<center>7</center>" in xml
        return xml.replace(b"<center>7</center>", centre)

    with warnings.catch_warnings(action="ignore"):
        images = [
            reconstruct(Scan(xml, readouts))[0].data
            for xml in (
                edit(write_header(Header((oversampled((0, last - first, 7)),)))),
                write_header(Header((oversampled((0, last - first, -first)),))),
            )
        ]
    np.testing.assert_array_equal(*images)


def test_limits_left_at_zero_do_not_end_the_frame():
    space = oversampled((0, 0, 0))
    space = replace(space, limits={**space.limits, "average": space.limits["step_1"]})
    assert error(space, lines(range(-N // 2, N // 2))) < 0.02


@pytest.mark.parametrize("centre", [N // 2, 8])
def test_separate_calibration_lines_may_have_counters_of_their_own(centre):
    reference = [replace(r, data=0.5j * r.data) for r in lines(range(-8, 8), centre, 4, flags=Flag.CALIBRATION)]
    space = oversampled(acceleration=(2, 1), calibration_mode="separate")
    assert error(space, reference + lines(range(-N // 2, N // 2, 2), coils=4), 4) < 0.03


def echo_train(kys, coils, flags=0):
    kx = delayed(N * trapezoid(2 * N, 5, 100, 320, 100), 0.7)
    return [
        readout(
            signal(-kx if echo % 2 else kx, ky, coils) * np.exp(0.5j * (echo % 2)),
            step_1=ky + N // 2,
            flags=flags | Flag.REVERSE * (echo % 2),
        )
        for echo, ky in enumerate(kys)
    ]


def test_an_echo_planar_reference_takes_the_navigators_that_follow_it():
    space = oversampled(kind="epi", description="ConventionalEPI", parameters=TIMING, acceleration=(2, 1))
    readouts = echo_train(range(-8, 8), 4, Flag.CALIBRATION) + echo_train([0] * 3, 4, Flag.PHASE_CORRECTION)
    assert error(space, readouts + echo_train(range(-N // 2, N // 2, 2), 4), 4) < 0.03


def test_a_trajectory_description_may_have_any_letter_case():
    space = oversampled(kind="epi", description="CONVENTIONALEPI", parameters={k.upper(): v for k, v in TIMING.items()})
    readouts = echo_train([0] * 3, 1, Flag.PHASE_CORRECTION) + echo_train(range(-N // 2, N // 2), 1)
    assert error(space, readouts) < 0.02


def test_a_cartesian_trajectory_may_divide_both_axes_by_one_size():
    kys = range(-N // 2, N // 2)
    readouts = [readout(signal(KX, ky), np.c_[2 * KX, 0 * KX + ky] / (2 * N), step_1=ky + N // 2) for ky in kys]
    assert error(oversampled(), readouts) < 0.02


@pytest.mark.parametrize("path", ["radial", "spiral"])
def test_a_matrix_of_samples_and_shots_is_known_without_the_trajectory_type(path):
    k = KX * np.exp(1j * np.pi * np.arange(80)[:, None] / 80) if path == "radial" else spiral(1.1)
    space = encoding((k.shape[1], len(k), 1), (400, 200, 5), (N, N, 1), FOV, "other")
    assert error(space, along(k, N / 2)) < 0.02


@pytest.mark.parametrize(("ratio", "density", "size", "pixels"), [(1.5, 1.55, 2.0, 72), (2, 1.1, 1.0, N)])
def test_the_encoded_fov_of_a_spiral_holds_a_large_object_or_states_oversampling(ratio, density, size, pixels):
    n, fov = round(ratio * N), 200 * ratio
    space = encoding((n, n, 1), (fov, fov, 5), (N, N, 1), FOV, "spiral", limits={"step_1": (0, 7, 0)})
    readouts = along(spiral(density), N / 2, size)
    assert run(readouts, context(space))[0].grid.shape == (1, pixels, pixels)
    assert error(space, readouts, size=size) < 0.02


def test_spokes_in_a_volume_need_no_encoded_matrix_along_z():
    directions = np.random.default_rng(0).normal(size=(200, 3))
    k = (directions / np.linalg.norm(directions, axis=1, keepdims=True))[:, None] * np.arange(-16, 16)[:, None] / 32
    readouts = [readout(np.exp(-40 * (path**2).sum(1) - 20j * path[:, 2]), path) for path in k]
    spaces = [encoding((16, 16, z), (200,) * 3, (16,) * 3, kind="radial", limits={}) for z in (1, 16)]
    with warnings.catch_warnings(action="ignore"):
        images = [reconstruct(Scan(write_header(Header((space,))), readouts), "fft")[0].data for space in spaces]
    np.testing.assert_array_equal(*images)


def test_oversampling_that_the_encoded_fov_leaves_out_is_warned_of():
    with pytest.raises(ScanWarning, match="multiply the encoded FOV along x by 2"):
        error(encoding((2 * N, N, 1), FOV, (N, N, 1)), lines(range(-N // 2, N // 2)))

import numpy as np
import pytest
from raw_lines import context, encoding, labels, misplacement, readout, run, said, timeline

from pecos_stream.errors import PecosError
from pecos_stream.mrd.readout import Flag

N = 64
AXIS = np.arange(N) - N // 2


def stored_as(unit, fov_mm):
    """What a writer multiplies cycles per FOV by."""
    per_m = 1e3 / fov_mm
    scales = {"normalised": 1 / N, "edge_at_one": 2 / N, "radians": 2 * np.pi / N, "cycles_per_fov": 1}
    return (scales | {"cycles_per_m": per_m, "radians_per_m": 2 * np.pi * per_m})[unit]


def spiral(pieces, turns, samples=8000):
    angle = 2 * np.pi * turns * np.sqrt(np.arange(samples) / samples)
    return (N / 2 * angle / angle[-1] * np.exp(1j * angle)).reshape(pieces, -1)


PATHS = {
    "radial": ("radial", AXIS * np.exp(1j * (0.8 + 1.9416 * np.arange(50)))[:, None]),
    "centre-out spokes": ("radial", np.arange(32) * np.exp(2j * np.pi * np.arange(90) / 90)[:, None]),
    "centre-out lines": ("cartesian", AXIS + 1j * AXIS[np.argsort(abs(AXIS))][:, None]),
    "epi": ("epi", AXIS * (-1) ** np.arange(N)[:, None] + 1j * AXIS[:, None]),
    "interleaves": ("spiral", spiral(1, 4, 900) * np.exp(2j * np.pi * np.arange(8) / 8)[:, None]),
    "one shot in pieces": ("spiral", spiral(20, 32)),
    "one shot in many pieces": ("spiral", spiral(400, 16)),
    "rings": ("other", np.repeat(np.arange(1, 33), 2)[:, None] * np.exp(2j * np.pi * np.arange(200) / 200)),
}


def along(k, scale):
    return [
        readout(labels(row.real, row.imag), np.stack([row.real, row.imag], 1) * scale, step_1=i)
        for i, row in enumerate(k)
    ]


def square(kind, fov_mm=240, **more):
    return context(encoding((N, N, 1), (fov_mm, fov_mm, 5), kind=kind), **more)


@pytest.mark.parametrize("fov_mm", [20, 256, 500])
@pytest.mark.parametrize(
    "unit", ["normalised", "edge_at_one", "radians", "cycles_per_fov", "cycles_per_m", "radians_per_m"]
)
@pytest.mark.parametrize("path", PATHS)
def test_the_unit_is_found_and_reported(path, unit, fov_mm):
    kind, k = PATHS[path]
    scan = square(kind, fov_mm)
    (frame,) = run(along(k, stored_as(unit, fov_mm)), scan)
    assert misplacement(frame.kspace) < 1e-3
    assert f"({unit})" in said(scan, "info")
    assert not said(scan, "warning")


@pytest.mark.parametrize(
    ("path", "after"),
    [("radial", 3), ("centre-out lines", 2), ("epi", 2), ("interleaves", 3), ("one shot in pieces", 1)],
)
def test_readouts_are_released_as_soon_as_the_unit_is_certain(path, after):
    kind, k = PATHS[path]
    k = spiral(20, 24) if path == "one shot in pieces" else k
    assert timeline(along(k, 1 / N), square(kind), "locate")[0][0] <= after


@pytest.mark.parametrize("per_x", [1 / N, 1, 2])
def test_an_oversampled_readout_may_be_counted_in_either_fov(per_x):
    scan = context(encoding((2 * N, N, 1), (480, 240, 5), (N, N, 1), (240, 240, 5)))
    kx, per_y = np.arange(2 * N) / 2 - N / 2, min(per_x, 1)
    readouts = [
        readout(labels(kx, ky), np.stack([kx * per_x, 0 * kx + ky * per_y], 1), step_1=ky + 32) for ky in AXIS.tolist()
    ]
    (frame,) = run(readouts, scan)
    assert misplacement(frame.kspace) < 1e-4


def test_an_encoded_matrix_that_counts_spokes_does_not_stretch_the_image():
    kind, k = PATHS["radial"]
    scan = context(encoding((N, 50, 1), (240, 240, 5), (N, N, 1), kind=kind))
    assert misplacement(run(along(k, 1 / N), scan)[0].kspace) < 1e-4
    assert "count samples or shots" in said(scan)


def test_a_simulator_that_scales_all_axes_alike_is_known_by_its_name():
    k = AXIS + 1j * np.arange(-16, 16)[:, None]
    scan = context(encoding((N, 32, 1), (240, 240, 5), kind="other"), details={"systemVendor": "KomaMRI.jl"})
    assert misplacement(run(along(k, 1 / N), scan)[0].kspace) < 1e-4


def test_two_units_that_fit_alike_are_refused_by_name_and_a_setting_decides():
    kind, k = PATHS["radial"]
    readouts = along(0.9 * k, stored_as("cycles_per_m", 870))
    with pytest.raises(PecosError, match=r"(?=.*cycles_per_fov)(?=.*cycles_per_m).*locate\.unit"):
        run(readouts, square(kind, 870))
    assert misplacement(run(readouts, square(kind, 870), locate={"unit": "cycles_per_m"})[0].kspace) < 1e-4
    stated = square(kind, 870, parameters={"trajectory_unit": "cycles_per_m"})
    assert misplacement(run(readouts, stated)[0].kspace) < 1e-4


def test_a_unit_without_a_name_is_refused_until_its_edge_is_given():
    kind, k = PATHS["radial"]
    with pytest.raises(PecosError, match=r"no known unit.*locate\.edge"):
        run(along(k, 14 / N), square(kind))
    assert misplacement(run(along(k, 14 / N), square(kind), locate={"edge": 7})[0].kspace) < 1e-4


def test_a_trajectory_that_falls_short_is_used_with_a_warning():
    kind, k = PATHS["radial"]
    scan = square(kind)
    assert misplacement(run(along(k / 2, 1 / N), scan)[0].kspace) < 1e-4
    assert "50%" in said(scan, "warning")


def test_a_unit_that_later_readouts_disprove_is_an_error():
    kind, k = PATHS["radial"]
    with pytest.raises(PecosError, match=r"far outside.*locate\.unit"):
        run(along(np.concatenate([k / (2 * np.pi), k]), 2 * np.pi / N), square(kind))


def test_a_cartesian_trajectory_beats_its_counters_unless_told_otherwise():
    k = AXIS + 3.0 + 1j * (AXIS[:, None] - 2.5)
    scan = square("cartesian")
    assert misplacement(run(along(k, 1 / N), scan)[0].kspace) < 1e-4
    assert "3.0 samples from where its counters point" in said(scan)
    (frame,) = run(along(k, 1 / N), square("cartesian"), locate={"source": "counters"})
    assert frame.kspace.k[1:].min(axis=1).tolist() == [-32, -32]


@pytest.mark.parametrize("kept", [(0, 0), (1, 0), (1,), (1e6, 1e6)])
def test_counters_stand_in_for_the_useless_columns_of_a_cartesian_trajectory(kept):
    readouts = along(AXIS + 1j * AXIS[:, None], 1 / N)
    for line in readouts:
        line.trajectory = line.trajectory[:, : len(kept)] * np.float32(kept)
    assert misplacement(run(readouts, square("cartesian"))[0].kspace) < 1e-4


def test_rounding_does_not_keep_stored_lines_from_sharing_their_kx():
    rng = np.random.default_rng(0)
    readouts = along(PATHS["epi"][1], 1 / N)
    for line in readouts:
        line.trajectory = line.trajectory + rng.normal(0, 2e-7, (N, 2)).astype(np.float32)
    (frame,) = run(readouts, square("epi"))
    assert len({id(line.k[2]) for line in frame.kspace.readouts}) == 2
    assert {len(line.k[1]) for line in frame.kspace.readouts} == {1}


@pytest.mark.parametrize(("path", "echo"), [("one shot in pieces", 0), ("epi", 32 * N + 32)])
def test_one_shot_has_one_clock(path, echo):
    kind, k = PATHS[path]
    (frame,) = run(along(k, 1 / N), square(kind))
    np.testing.assert_allclose(frame.kspace.time_s, 10e-6 * (np.arange(k.size) - echo), atol=1e-9)


@pytest.mark.parametrize(("path", "echo"), [("radial", 32), ("interleaves", 0), ("centre-out lines", 32)])
def test_each_shot_has_its_own_clock(path, echo):
    kind, k = PATHS[path]
    (frame,) = run(along(k, 1 / N), square(kind))
    np.testing.assert_allclose(frame.kspace.time_s, np.tile(10e-6 * (np.arange(k.shape[1]) - echo), len(k)), atol=1e-9)


THIRD = {
    "zero": lambda k, kz: 0 * abs(k),
    "weight": lambda k, kz: 5 * abs(k),
    "unit weight": lambda k, kz: 1 + 0 * abs(k),
    "kz": lambda k, kz: kz / 8 + 0 * abs(k),
}


@pytest.mark.parametrize("third", ["zero", "weight", "unit weight"])
def test_a_slice_ignores_its_third_column(third):
    kind, k = PATHS["interleaves"]
    readouts = along(k, 1 / N)
    for line, row in zip(readouts, k, strict=True):
        line.trajectory = np.column_stack([line.trajectory, THIRD[third](row, 0)]).astype(np.float32)
    scan = square(kind)
    assert misplacement(run(readouts, scan)[0].kspace) < 1e-4
    assert "locate.third_column" in said(scan)


@pytest.mark.parametrize("partitions", [range(8), [4, 5, 3, 6, 2, 7, 1, 0], range(7, -1, -1)])
@pytest.mark.parametrize("inner", [True, False])
@pytest.mark.parametrize("third", [*THIRD, None])
def test_a_stack_of_stars_gets_its_kz(third, inner, partitions):
    k = PATHS["centre-out spokes"][1][::6]
    order = [(i, z) for z in partitions for i in range(len(k))]
    readouts = []
    for i, z in sorted(order, key=lambda pair: pair[0]) if inner else order:
        columns = [k[i].real / N, k[i].imag / N] + ([THIRD[third](k[i], z - 4)] if third else [])
        readouts.append(readout(labels(k[i].real, k[i].imag, z - 4), np.stack(columns, 1), step_1=i, step_2=z))
    (frame,) = run(readouts, context(encoding((N, N, 8), (240, 240, 40), kind="radial")))
    assert misplacement(frame.kspace) < 1e-4


@pytest.mark.parametrize("unit", ["normalised", "cycles_per_fov", "cycles_per_m"])
def test_spokes_that_start_at_the_pole_are_not_taken_for_weights(unit):
    readouts = []
    for i, polar in enumerate(np.linspace(0, np.pi, 13)):
        for j, azimuth in enumerate(np.arange(10) * np.pi / 5):
            k = np.outer([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], range(33))
            readouts.append(readout(labels(*k), k.T * stored_as(unit, 500), step_1=i, step_2=j))
    (frame,) = run(readouts, context(encoding((N, N, N), (500, 500, 500), kind="radial")))
    assert misplacement(frame.kspace) < 1e-4


def test_short_calibration_lines_do_not_decide_the_unit():
    centre = along(np.arange(-5, 6) + 1j * np.arange(-5, 6)[:, None], 2 * np.pi / N)
    for line in centre:
        line.head.flags = Flag.CALIBRATION
    (frame,) = run(centre + along(AXIS + 1j * AXIS[:, None], 2 * np.pi / N), square("cartesian"))
    assert max(misplacement(frame.kspace), misplacement(frame.calibration)) < 1e-4


def test_a_reverse_flag_that_the_trajectory_contradicts_is_reported():
    readouts = along(AXIS + 1j * AXIS[:, None], 1 / N)
    for line in readouts[1::2]:
        line.head.flags = Flag.REVERSE
    scan = square("epi")
    assert misplacement(run(readouts, scan)[0].kspace) < 1e-4
    assert "flagged as reversed" in said(scan, "warning")

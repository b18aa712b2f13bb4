"""What writers leave undone: a line counter, the demodulation of an off-centre FOV, a flag on dummies."""

import numpy as np
import pytest
from ovals import misfit, signal
from raw_lines import context, encoding, labels, misplacement, readout, run, said, timeline

N = 32
AXIS = np.arange(N) - N // 2
FRONT = "select locate buffer"


def uncounted(kys, **head):
    return [readout(signal(AXIS, ky), **head) for ky in kys]


def test_lines_without_a_counter_are_numbered_as_they_come_in_each_image():
    slices = zip(uncounted(AXIS), uncounted(AXIS, slice=1), strict=True)
    scan = context()
    frames = run([line for pair in slices for line in pair] + uncounted(AXIS, repetition=1), scan, FRONT)
    assert [(frame.kspace.count, misfit(frame.kspace) < 1e-6) for frame in frames] == [(N * N, True)] * 3
    assert "kspace_encode_step_1 is 0 in every readout, so the lines were numbered" in said(scan, "warning")


def test_fewer_lines_than_the_header_says_are_numbered_and_then_centred():
    (frame,) = run(uncounted(AXIS[8:]), context(), f"{FRONT} align")
    assert misfit(frame.kspace) < 1e-6


@pytest.mark.parametrize("kys", [AXIS[np.argsort(abs(AXIS))], 0 * AXIS], ids=["centric", "one line"])
def test_lines_whose_order_does_not_show_draw_a_warning_that_names_the_counter(kys):
    scan = context()
    assert {placed.head.step_1 for placed in run(uncounted(kys), scan, "locate")} == {0}
    assert "kspace_encode_step_1" in said(scan, "warning")


def test_a_first_line_that_repeats_is_no_missing_counter():
    counted = [readout(signal(AXIS, ky), step_1=ky + 16) for ky in AXIS.tolist()]
    scan = context()
    steps = [placed.head.step_1 for placed in run(uncounted([-16] * 40) + counted, scan, "locate")]
    assert (steps, scan.notices) == ([0] * 40 + list(range(N)), [])
    assert [taken for taken, _ in timeline(counted, context(), "locate")] == list(range(1, N + 1))


SPIRAL = (
    16 * np.linspace(0, 1, 400) * np.exp(2j * np.pi * (np.linspace(0, 4, 400) + np.arange(4)[:, None] / 4))
)  # [shot, sample]
TIME = np.linspace(-1, 1, 61)
RAMPED = 20 * (TIME - np.sign(TIME) * np.maximum(abs(TIME) - 0.5, 0) ** 2 * 0.8)
EPI = RAMPED * (-1) ** AXIS[:, None].astype(float) + 1j * AXIS[:, None]
OBLIQUE = {"read_dir": (0.6, 0.8, 0), "phase_dir": (-0.8, 0.6, 0), "position": (34, 12, 50)}  # 30 and -20 mm in plane


def off_centre(k, cycles, kind, setting="auto", head=OBLIQUE, **header):
    data = signal(k.real, k.imag)[0] * np.exp(-2j * np.pi * cycles)
    readouts = [readout(data[i], np.c_[row.real, row.imag] / N, step_1=i, **head) for i, row in enumerate(k)]
    scan = context(encoding(kind=kind), **header)
    return misfit(run(readouts, scan, FRONT, locate={"demodulated": setting})[0].kspace), said(scan)


@pytest.mark.parametrize(("signs", "sign"), [({}, 1), ({"details": {"systemVendor": "SIEMENS"}}, -1)])
@pytest.mark.parametrize(("kind", "k"), [("spiral", SPIRAL), ("epi", EPI)])
def test_a_scan_that_was_not_demodulated_is_centred_on_its_position(kind, k, signs, sign):
    assert off_centre(k, sign * (0.15 * k.real - 0.1 * k.imag), kind, "not", **signs)[0] < 1e-5


def test_a_frequency_offset_leaves_only_the_ramps_to_demodulate():
    left = 0.15 * (EPI.real - 20 * TIME * (-1) ** AXIS[:, None].astype(float))
    assert off_centre(EPI, left, "epi", "flat_top")[0] < 1e-5 < 1e-3 < off_centre(EPI, left, "epi")[0]


@pytest.mark.parametrize(
    ("k", "head", "noted"),
    [
        (SPIRAL, OBLIQUE, True),
        (EPI, OBLIQUE, True),
        (SPIRAL, {"position": (0, 0, 50)}, False),
        (AXIS + 1j * AXIS[:, None], OBLIQUE, False),
    ],
)
def test_a_position_is_noted_only_where_a_frequency_offset_cannot_have_followed_it(k, head, noted):
    error, notes = off_centre(k, 0, "other", head=head)
    assert error < 1e-5
    assert ("off centre by 30 x 20 mm" in notes and "locate.demodulated" in notes) == noted


@pytest.mark.parametrize("samples", [1, 4])
@pytest.mark.parametrize("order", ["points last", "points first", "centre first"])
def test_the_single_points_of_petra_are_all_kept(order, samples):
    z = np.linspace(-1, 1, 200)
    ways = np.c_[np.sqrt(1 - z**2) * np.cos(2.4 * np.arange(200)), np.sqrt(1 - z**2) * np.sin(2.4 * np.arange(200)), z]
    spokes = list(np.arange(2, 8.1, 0.5)[:, None] * ways[:, None])
    points = [np.tile(np.array(point) - 1, (samples, 1)) for point in np.ndindex(3, 3, 3)]
    paths = {"points last": spokes + points, "points first": points + spokes}.get(order)
    paths = paths or sorted(points, key=np.linalg.norm) + spokes
    scan = context(encoding((16, 16, 16), (200, 200, 200), kind="radial", limits={}))
    (frame,) = run([readout(labels(*k.T), k / 16, step_1=i) for i, k in enumerate(paths)], scan, f"{FRONT} align")
    assert frame.kspace.count == 200 * 13 + 27 * samples
    assert misplacement(frame.kspace) < 1e-5
    assert not said(scan, "warning")


def test_a_writer_may_state_each_readouts_time_and_its_columns():
    stated = {"readout_start_us": "user_float_2", "trajectory_columns": "kx,ky,weight"}
    scan = context(encoding((N, N, 4), kind="spiral"), parameters=stated)
    readouts = [
        readout(labels(k.real, k.imag), np.c_[k.real, k.imag, k.real] / N, step_2=3, user_float=(0, 0, 500 * i))
        for i, k in enumerate(SPIRAL)
    ]
    placed = run(readouts, scan, "locate")
    assert [each.samples.start_s for each in placed] == pytest.approx([0, 500e-6, 1000e-6, 1500e-6])
    assert [each.samples.k[0].tolist() for each in placed] == [[1]] * 4
    assert "third column" not in said(scan)

"""What is made of a sequence: images of a known object, and the counters and times behind them."""

import re

import numpy as np
import pypulseq as pp
import pytest
from pulseq_sequences import (
    FOV,
    LINES,
    SYSTEM,
    N,
    cut_lines,
    echo_planar,
    fast_spin_echo,
    gradient_echo,
    hard,
    likeness,
    lobe,
    picture,
    radial,
    readout,
    samples,
    spectrum,
    spiral,
    written,
)

from pecos_stream import PecosError, reconstruct
from pecos_stream.mrd import Flag, parse_header
from pecos_stream.sources.arrays import scan_of_array
from pecos_stream.sources.pulseq.plan import plan_sequence
from pecos_stream.sources.reader import Options

pytestmark = pytest.mark.filterwarnings("error::pecos_stream.ScanWarning")
CUBE = (FOV, FOV, FOV)


@pytest.fixture
def plan(tmp_path):
    def make(sequence, options=None, **how):
        return plan_sequence([written(sequence, tmp_path / "a.seq", **how)], options or Options())

    return make


def counts(plan):
    limits = plan.encoding.limits
    return {name: span.maximum + 1 for name, span in limits.items() if span.maximum and not name.startswith("step")}


def flagged(plan, flag):
    return sum(bool(trace.flags & flag) for trace in plan.traces)


SEQUENCES = {
    "shuffled lines": (lambda: gradient_echo(np.random.default_rng(0).permutation(LINES).tolist()), "cartesian", 1),
    "bipolar echoes": (lambda: gradient_echo(echoes=3), "cartesian", 3),
    "lines in pieces": (cut_lines, "cartesian", 1),
    "TSE": (fast_spin_echo, "cartesian", 1),
    "TSE at 60 degrees": (lambda: fast_spin_echo((60,) * 4), "cartesian", 1),
    "TSE with varied angles": (lambda: fast_spin_echo((140, 70, 50, 45, 60, 90), skipped=2), "cartesian", 1),
    "TSE after inversion": (lambda: fast_spin_echo(inversion=True, excitation=100), "cartesian", 1),
    "TSE with a navigator": (lambda: fast_spin_echo((180,) * 5, navigator=True), "cartesian", 1),
    "EPI": (lambda: echo_planar(navigators=3, slices=(0.01, -0.01), repetitions=2), "epi", 4),
    "EPI in one ADC event": (lambda: echo_planar(one_adc=True), "epi", 1),
    "spiral": (spiral, "spiral", 1),
    "spokes all round": (lambda: radial(100, 2 * np.pi), "radial", 1),
    "bipolar spokes": (lambda: radial(echoes=2), "radial", 2),
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_a_file_that_does_not_state_its_pulses_use_gives_the_object(name, tmp_path):
    build, kind, count = SEQUENCES[name]
    sequence = build()
    scan = scan_of_array(samples(sequence), "", Options(seq=(written(sequence, tmp_path / "a.seq", old=True),)))
    assert parse_header(scan.xml).encodings[0].trajectory == kind
    images = reconstruct(scan, "fft")
    assert [image.data.shape for image in images] == [(1, 1, N, N)] * count
    assert min(likeness(image.data, picture(N, N)) for image in images) > 0.99
    if kind in ("cartesian", "epi"):  # what the fast path asks: whole ky, and one kx in either direction
        paths = [readout.trajectory for readout in scan.readouts]
        assert all(np.array_equal(k[:, 1], np.full(len(k), round(k[0, 1]))) for k in paths)
        assert len({np.sort(k[:, 0]).tobytes() for k in paths}) <= 2


@pytest.mark.parametrize(("read", "phase", "order"), [("x", "y", (0, 1, 2)), ("z", "y", (2, 1, 0))])
def test_a_volume_has_its_readout_along_x_whichever_gradient_plays_it(read, phase, order, tmp_path):
    sequence = gradient_echo([{"ky": y, "kz": z} for z in range(-5, 5) for y in range(-8, 8)], read=read, phase=phase)
    (image,) = reconstruct(samples(sequence, order, 3), "fft", seq=written(sequence, tmp_path / "a.seq", fov=CUBE))
    assert image.data.shape == (1, 10, 16, N)
    assert likeness(image.data, picture(N, 16, 10)) > 0.98
    assert [image.head.read_dir, image.head.phase_dir, image.head.slice_dir] == [tuple(np.eye(3)[i]) for i in order]


def test_a_stack_of_spirals_is_a_volume(tmp_path):
    sequence = spiral(2, range(-5, 5))
    (image,) = reconstruct(samples(sequence, axes=3), "fft", seq=written(sequence, tmp_path / "a.seq", fov=CUBE))
    assert likeness(image.data, picture(N, N, 10)) > 0.98


@pytest.mark.parametrize("fov", [(0.005, FOV, FOV), (FOV, FOV, 0.005), (200, 200, 5)])
def test_the_fov_of_a_sagittal_slice_is_read_in_either_order_and_unit(plan, fov):
    assert plan(gradient_echo(read="z"), fov=fov).encoding.recon.fov_mm == (200, 200, 5)


@pytest.mark.parametrize(
    ("lines", "encoded", "pixels", "factor"),
    [
        (range(-6, 16), 32, 32, 1),  # partial Fourier, from either side
        (range(-16, 6), 32, 32, 1),
        (range(-5, 3), 10, 10, 1),
        (range(-7, 4), 16, 16, 1),
        (range(-10, 11), 21, 21, 1),
        (np.arange(-12, 12) + 0.5, 24, 24, 1),
        (np.arange(-24, 24) / 1.5, 48, 32, 1),  # phase oversampling
        (range(-16, 16, 2), 32, 32, 2),
    ],
)
def test_the_matrix_follows_from_the_lines(plan, lines, encoded, pixels, factor):
    encoding = plan(gradient_echo(lines)).encoding
    assert (encoding.encoded.matrix[1], encoding.recon.matrix, encoding.acceleration[0]) == (
        encoded,
        (N, pixels, 1),
        factor,
    )
    assert encoding.recon.fov_mm[1] == pytest.approx(200, rel=1e-4)


def test_slices_are_ordered_and_placed_by_their_frequency(tmp_path):
    sequence = gradient_echo([{"ky": ky, "slice_m": z} for ky in LINES for z in (0.0, -0.012, 0.012)])
    data = samples(sequence).reshape(N, 3, -1) * np.array([2, 1, 3], np.float32)[:, None]
    images = reconstruct(data.ravel(), "fft", seq=written(sequence, tmp_path / "a.seq", fov=(FOV, FOV, 0.029)))
    images.sort(key=lambda image: image.head.slice)
    assert [image.head.position[2] for image in images] == pytest.approx([-12, 0, 12], abs=1e-3)
    assert [image.data.max() / images[0].data.max() for image in images] == pytest.approx([1, 2, 3], rel=1e-3)
    assert images[0].head.fov_mm[2] == pytest.approx(5, rel=0.15)  # not the stack's


@pytest.mark.parametrize(
    ("shots", "expected", "word"),
    [
        ([ky for ky in LINES for _ in range(2)], {"average": 2}, "averaged"),
        ([*LINES] * 3, {"repetition": 3}, "3 times over"),
        ([ky for ky in LINES for _ in range(2)] * 2, {"average": 2, "repetition": 2}, "averaged"),
        ([*LINES, -1, 0, 1], {"average": 2}, "3 of 32"),
        ([{"ky": ky, "wait_s": wait} for ky in LINES for wait in (1e-3, 0)], {"contrast": 2}, "echo times"),
        ([{"ky": ky, "degrees": flip} for flip in (5, 30) for ky in LINES], {"contrast": 2}, "flip angles"),
    ],
)
def test_repeated_lines_are_told_apart_and_the_guess_is_reported(plan, shots, expected, word):
    made = plan(gradient_echo(shots))
    assert counts(made) == expected
    assert word in " ".join(made.notes)


def test_labels_win(plan):
    outer = plan(gradient_echo([{"ky": ky, "labels": {"AVG": n}} for n in range(2) for ky in LINES]))
    inner = plan(gradient_echo([{"ky": ky, "labels": {"PHS": n, "ECO": 0}} for ky in LINES for n in range(2)]))
    assert (counts(outer), counts(inner)) == ({"average": 2}, {"phase": 2})
    kinds = [{"ky": 0, "labels": {"NOISE": True}}, {"ky": 0, "labels": {"NOISE": False, "NAV": True}}]
    made = plan(gradient_echo([*kinds, *({"ky": ky, "labels": {"NAV": False}} for ky in LINES)]))
    assert [trace.flags for trace in made.traces[:3]] == [Flag.NOISE, Flag.NAVIGATOR, 0]
    assert len(made.notes) == 1  # the matrix alone


def test_noise_and_navigators_are_found_without_labels(plan):
    sequence = pp.Sequence(SYSTEM)
    sequence.add_block(readout()[1])
    sequence.add_block(hard(20))
    sequence.add_block(readout()[1])
    made = plan(gradient_echo(sequence=sequence))
    assert [trace.flags for trace in made.traces[:3]] == [Flag.NOISE, Flag.NAVIGATOR, 0]
    assert flagged(plan(echo_planar(navigators=3, repetitions=2)), Flag.PHASE_CORRECTION) == 6
    assert flagged(plan(fast_spin_echo((180,) * 5, navigator=True)), Flag.NAVIGATOR) == 8


def test_time_runs_from_the_excitation_and_turns_at_each_refocusing_pulse(tmp_path):
    def starts_us(sequence):
        scan = scan_of_array(samples(sequence), "", Options(seq=(written(sequence, tmp_path / "a.seq"),)))
        return [readout.head.user_float[0] for readout in scan.readouts], parse_header(scan.xml).sequence

    starts, timing = starts_us(gradient_echo(echoes=2))
    assert starts[:3] == pytest.approx([1210, 2690, 1210])
    assert timing["TE"] == (1.84, 3.32)
    starts, timing = starts_us(fast_spin_echo())
    assert starts == pytest.approx([-630] * N)
    assert (timing["TE"], timing["echo_spacing"]) == ((11.04,), (3.68,))
    assert np.diff(starts_us(echo_planar(one_adc=True))[0]) == pytest.approx(1480, abs=1e-3)


def test_balanced_gradients_and_strong_pulses_still_excite(plan):
    sequence, (gradient, adc, moment) = pp.Sequence(SYSTEM), readout()
    sequence.add_block(hard(30), pp.make_delay(184e-5))  # half the angle, half a TR ahead: the timing of a spin echo
    for ky in LINES:
        sequence.add_block(hard(60))
        sequence.add_block(lobe("x", -moment / 2), lobe("y", ky))
        sequence.add_block(gradient, adc)
        sequence.add_block(lobe("x", -moment / 2), lobe("y", -ky))
    for made in plan(sequence, old=True), plan(gradient_echo([{"ky": ky, "degrees": 120} for ky in LINES]), old=True):
        assert len({window.shot for window in made.windows}) == N


def test_refocusing_angles_can_be_set(plan):
    sequence = fast_spin_echo((60,) * 4)
    assert plan(sequence, Options(refocusing="50-70"), old=True).encoding.recon.matrix == (N, N, 1)
    assert plan(sequence, Options(refocusing="none")).encoding.recon.matrix[0] > 2 * N
    with pytest.raises(PecosError, match="They have 60°, 90°"):
        plan(sequence, Options(refocusing="180"))
    sequence.set_definition("RefocusingAngles", "none")
    assert plan(sequence).encoding.recon.matrix[0] > 2 * N


def test_the_rotations_extension_turns_the_gradients(tmp_path):
    path = written(gradient_echo([0] * 52), tmp_path / "a.seq")
    head, blocks, rest = re.match(r"(.*\[BLOCKS\]\n)(.*?)\n\n(.*)\n\[SIGNATURE", path.read_text(), re.S).groups()
    blocks = "\n".join(f"{row.rsplit(None, 1)[0]} {n // 4 + 1}" for n, row in enumerate(blocks.splitlines()))
    angles = np.pi * np.arange(52) / 52
    lists = "".join(f"{n} 1 {n} 0\n" for n in range(1, 53))
    turns = "".join(f"{n} {np.cos(a / 2)} 0 0 {np.sin(a / 2)}\n" for n, a in enumerate(angles, 1))
    rest = rest.replace("[SHAPES]", f"[EXTENSIONS]\n{lists}\nextension ROTATIONS 1\n{turns}\n[SHAPES]")
    path.write_text(f"{head}{blocks}\n\n{rest}".replace("revision 0", "revision 1"))
    k = np.outer(np.exp(1j * angles), (np.arange(2 * N) - N + 0.5) / 2).ravel()
    (image,) = reconstruct(spectrum(np.array([k.real, k.imag])), "fft", seq=path)
    assert likeness(image.data, picture(N, N)) > 0.99


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: re.sub(r"FOV .*\n", "", text), "defines no FOV. Give it with --fov"),
        (lambda text: text.replace("[SHAPES]", "extension WARP 3\n1 2\n\n[SHAPES]"), "extension WARP"),
        (lambda text: text.replace("minor 5", "minor 9"), "format is 1.9.0"),
        (lambda text: text.replace("minor 5", "minor 4"), "does not follow format 1.4.0"),
        (lambda text: text.partition("[SHAPES]")[0], "cut off"),
        (lambda text: re.sub(r"(\[TRAP\]\n *1 +)\S+", r"\1nan", text), "not finite"),
        (lambda text: text + "\n[EXTENSIONS]\n1 1 1 1\n\nextension LABELINC 1\n1 1 LIN\n", "has no end"),
        (lambda text: text[:2000], "cut off"),
        (lambda text: text[: text.rindex("num_samples") + 13], "cut off"),
        (lambda text: text.partition("\n[SIGNATURE]")[0].rstrip().rpartition("\n")[0], "cut off"),
        (lambda text: "hello", "not a Pulseq sequence"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause(tmp_path, change, message):
    path = written(gradient_echo(range(-4, 4)), tmp_path / "a.seq")
    path.write_text(change(path.read_text()))
    with pytest.raises(PecosError, match=message):
        plan_sequence([path], Options())


def test_a_file_that_ends_with_its_last_number_is_read(tmp_path):
    path = written(gradient_echo(range(-4, 4)), tmp_path / "a.seq")
    path.write_text(path.read_text().partition("\n[SIGNATURE]")[0].rstrip())
    assert len(plan_sequence([path], Options()).traces) == 8


def test_a_sequence_without_an_image_says_so(plan):
    with pytest.raises(PecosError, match="along one line"):
        plan(gradient_echo([0] * 4))
    with pytest.raises(PecosError, match="centre of k-space"):
        plan(gradient_echo(range(8, 16)))
    assert plan(gradient_echo(), Options(fov_mm=(200, 200)), fov=None).encoding.recon.matrix == (N, N, 1)


def test_slices_that_are_excited_at_once_draw_a_warning(plan):
    sequence = pp.Sequence(SYSTEM)
    rf, select, rephase = pp.make_sinc_pulse(0.3, duration=2e-3, slice_thickness=0.005, return_gz=True, system=SYSTEM)
    rf.signal = rf.signal * (1 + 2 * np.cos(2 * np.pi * 8000 * (rf.t - rf.center)))
    for ky in LINES:
        sequence.add_block(rf, select)
        sequence.add_block(rephase, lobe("x", -readout()[2] / 2), lobe("y", ky))
        sequence.add_block(*readout()[:2])
    assert "excites 3 slices at once" in plan(sequence).warnings[0]
    assert not plan(gradient_echo([{"ky": ky, "slice_m": 0.01} for ky in LINES])).warnings


def test_a_reference_scan_serves_the_coil_maps_alone(plan):
    lines = [*({"ky": ky, "degrees": 5} for ky in range(-6, 6)), *LINES[::2]]
    made = plan(gradient_echo(lines))
    assert [trace.flags == Flag.CALIBRATION for trace in made.traces] == [True] * 12 + [False] * 16
    assert (made.encoding.calibration_mode, made.encoding.acceleration) == ("separate", (2, 1))
    labelled = plan(gradient_echo([{"ky": ky, "labels": {"REF": abs(ky) < 3}} for ky in (-4, -2, -1, 0, 1, 2, 4)]))
    assert flagged(labelled, Flag.CALIBRATION_AND_IMAGING) == 5


def test_a_file_of_format_1_3_whose_shape_packs_to_its_own_length(tmp_path):
    """The prephaser has four values, stored as four differences."""
    blocks = [row for ky in range(2, 6) for row in ("0 1 0 0 0 0 0", f"0 0 1 {ky} 0 0 0", "0 0 6 0 0 1 0")]
    (path := tmp_path / "old.seq").write_text(
        "[VERSION]\nmajor 1\nminor 3\nrevision 1\n\n[DEFINITIONS]\nFOV 0.1 0.1 0.01\n\n[BLOCKS]\n"
        + "".join(f"{number} {row}\n" for number, row in enumerate(blocks, 1))
        + "\n[RF]\n1 250 1 2 0 0 0\n\n[GRADIENTS]\n1 -1000000 3 0\n\n[TRAP]\n"
        + "".join(f"{ky} {(ky - 4) * 1e5} 10 90 10 0\n" for ky in range(2, 6))
        + "6 100000 100 400 100 0\n\n[ADC]\n1 4 100000 100 0 0\n\n[SHAPES]\n\n"
        "shape_id 1\nnum_samples 100\n1\n0\n0\n97\n\nshape_id 2\nnum_samples 100\n0\n0\n98\n\n"
        "shape_id 3\nnum_samples 4\n0.25\n0.75\n-0.125\n-0.5\n\n"
    )
    made = plan_sequence([path], Options())
    assert [trace.line[0] for trace in made.traces] == [-2, -1, 0, 1]
    assert made.traces[0].kx == pytest.approx([-1.5, -0.5, 0.5, 1.5])


def test_a_slab_off_centre_is_imaged_where_it_lies(tmp_path):
    sequence = gradient_echo([{"ky": y, "kz": z, "slice_m": 0.04} for z in range(-5, 5) for y in range(-8, 8)])
    (image,) = reconstruct(samples(sequence, axes=3), "fft", seq=written(sequence, tmp_path / "a.seq", fov=CUBE))
    assert image.head.position == pytest.approx((0, 0, 40), abs=1e-3)
    assert likeness(image.data[0], np.roll(picture(N, 16, 10), -2, axis=0)) > 0.98


def test_oblique_lines_are_turned_onto_their_grid(plan):
    sequence, (gradient, adc, moment) = pp.Sequence(SYSTEM), readout()
    for ky in LINES:
        sequence.add_block(hard(20))
        sequence.add_block(*pp.rotate(lobe("x", -moment / 2), lobe("y", ky), angle=0.5, axis="z", system=SYSTEM))
        sequence.add_block(*pp.rotate(gradient, angle=0.5, axis="z", system=SYSTEM), adc)
    made = plan(sequence)
    assert made.axes.basis[0] == pytest.approx([np.cos(0.5), np.sin(0.5), 0], abs=1e-5)
    assert [trace.line[0] for trace in made.traces] == [*LINES]

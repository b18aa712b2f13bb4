"""A sequence with its samples from an array, a converter, MaRGE, the bridge and a client."""

import numpy as np
import pytest
from pulseq_sequences import FOV, LINES, N, gradient_echo, likeness, picture, samples, written
from scipy.io import savemat

from pecos_stream import PecosError, reconstruct
from pecos_stream.consoles import Bridge, SequenceLayout, open_any
from pecos_stream.mrd import (
    Encoding,
    Flag,
    Header,
    Readout,
    ReadoutHead,
    Scan,
    Space,
    parse_header,
    write_header,
    write_scan,
)
from pecos_stream.sources.pulseq import SequenceFolder

SPOILING = np.radians(117)
PHASES = np.exp(1j * SPOILING * np.arange(N) * np.arange(1, N + 1) / 2)[:, None]
TRUTH = picture(N, N)


@pytest.fixture(scope="module")
def lines():
    return samples(gradient_echo()).reshape(N, -1)


@pytest.fixture(scope="module")
def seq(tmp_path_factory):
    return written(gradient_echo(spoiling=SPOILING), tmp_path_factory.mktemp("sequences") / "spoilt.seq")


def score(*arguments, **options):
    (image,) = reconstruct(*arguments, "fft", **options)
    return likeness(image.data, TRUTH)


def converted(lines, **fields):
    """As siemens_to_ismrmrd writes it: a wrong matrix, and a line counter that just counts."""
    wrong = Space((64, 64, 2), (300, 300, 10))
    readouts = [
        Readout(ReadoutHead(step_1=number), line[None].astype(np.complex64)) for number, line in enumerate(lines)
    ]
    return Scan(write_header(Header((Encoding(wrong, wrong),), **fields)), readouts)


@pytest.mark.parametrize("axes", ["s", "cs", "sc", "rs", "sr", "crs", "rcs", "scr"])
def test_an_array_is_read_in_any_order_that_its_shape_shows(tmp_path, lines, seq, axes):
    array = lines * np.array([1, 2j, -1])[:, None, None] if "c" in axes else lines[None]
    array = np.einsum(f"crs->{axes}", array) if "r" in axes else np.einsum(f"cs->{axes}", array.reshape(len(array), -1))
    np.save(tmp_path / "a.npy", array)
    readouts = list(open_any(tmp_path / "a.npy", seq=seq).readouts)
    np.testing.assert_allclose([readout.data[0] for readout in readouts], lines, atol=1e-7)
    assert len(readouts[0].data) == (3 if "c" in axes else 1)


def test_a_square_array_has_matlabs_order_only_if_matlab_wrote_it(tmp_path):
    sequence, path = gradient_echo(np.arange(-N, N) / 2), tmp_path / "a.mat"
    seq, square = written(sequence, tmp_path / "a.seq"), samples(sequence).reshape(2 * N, 2 * N)
    savemat(path, {"raw": square, "fov": FOV})
    assert score(path, seq=seq) > 0.995
    savemat(path, {"raw": square.T})
    path.write_bytes(b"MATLAB 5.0 MAT-file, Platform: GLNXA64".ljust(116) + path.read_bytes()[116:])
    assert score(path, seq=seq) > 0.995


def test_a_wrong_array_is_refused_with_both_figures(tmp_path, lines, seq):
    for array, message in [(lines[1:], "1984 samples, but spoilt.seq has 2048"), (lines.real, "complex")]:
        with pytest.raises(PecosError, match=message):
            reconstruct(array, seq=seq)
    with pytest.raises(PecosError, match="4096 samples"):  # two scans in a row are not two coils
        reconstruct(np.tile(lines.ravel(), 2), seq=seq)
    np.save(tmp_path / "a.npy", lines)
    with pytest.raises(PecosError, match="with --seq"):
        open_any(tmp_path / "a.npy")


@pytest.mark.parametrize("left", [0, 1, -1], ids=["by the console", "not yet", "on conjugated samples"])
def test_the_adcs_phase_is_applied_once(lines, seq, left):
    assert score(lines * PHASES**left, seq=seq) > 0.995


def test_the_adcs_frequency_moves_the_fov_where_asked(tmp_path, lines):
    sequence = gradient_echo()
    seq = written(sequence, tmp_path / "a.seq", old=True)
    seq.write_text(seq.read_text().replace("1 64 20000 100 0 0", "1 64 20000 100 3125 0"))  # four pixels
    np.save(tmp_path / "a.npy", lines)
    for setting, pixels in ("skip", 0), ("apply", 4), ("opposite", -4):
        with pytest.warns(match="signed"):
            (image,) = reconstruct(open_any(tmp_path / "a.npy", seq=seq, adc_phase=setting), "fft")
        assert likeness(image.data, np.roll(TRUTH, pixels, axis=1)) > 0.99


def test_pulse_phases_that_the_adc_does_not_follow_are_taken_off(tmp_path, lines):
    assert (
        score(lines * PHASES, seq=written(gradient_echo(spoiling=SPOILING, follow=False), tmp_path / "a.seq")) > 0.995
    )


def test_the_sequence_overrides_a_converters_header(tmp_path, lines, seq):
    scan = converted(lines, details={"systemVendor": "SIEMENS", "patientName": "Doe"})
    noise = Readout(ReadoutHead(flags=Flag.NOISE), np.ones((1, 2 * N), np.complex64))
    write_scan(tmp_path / "a.h5", Scan(scan.xml, [noise, *scan.readouts]))
    opened = open_any(tmp_path / "a.h5", seq=seq)
    header = parse_header(opened.xml)
    assert (header.encodings[0].recon, header.details["patientName"]) == (Space((N, N, 1), (200, 200, 5)), "Doe")
    assert score(Scan(opened.xml, list(opened.readouts)[1:])) > 0.995


def filtered(lines):
    """What a CIC of six stages makes of lines: a droop, and a delay of three samples."""
    frequency = np.fft.fftfreq(4 * N)
    noise = np.random.default_rng(0).standard_normal((len(lines), 4 * N)).view(complex)
    response = np.sinc(frequency) ** 6 * np.exp(-6j * np.pi * frequency)
    return np.fft.ifft(np.fft.fft(lines + 1e-5 * noise, 4 * N) * response)[:, : 2 * N]


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    folder = tmp_path_factory.mktemp("marge")
    return [written(gradient_echo(LINES[n::2], spoiling=SPOILING), folder / f"part{n}.seq") for n in (0, 1)]


def test_a_pulseq_reader_file_of_marge_finds_its_sequences_beside_it(lines, halves):
    runs = [filtered(lines[n::2] / PHASES[: N // 2]) for n in (0, 1) for _ in range(2)]
    saved = {"seqName": "PulseqReader", "files": "[C:\\x\\part0.seq, /y/part1.seq]", "nScans": 2, "larmorFreq": 3.066}
    savemat(path := halves[0].with_name("scan.mat"), {**saved, "data_over": np.ravel(runs)})
    assert score(path) > 0.995
    assert parse_header(open_any(path).xml).parameters["cic_stages"] == 6
    with pytest.raises(PecosError, match=r"4096 samples, but 2 scan\(s\) of part0.seq have 2048"):
        open_any(path, seq=halves[0])


def test_the_bridge_takes_its_layout_from_the_sequences(lines, halves):
    with Bridge(SequenceLayout(halves), chain="fft") as bridge:
        with pytest.raises(PecosError, match="1023 samples, but its 16 ADC events have 1024"):
            bridge.add({"rx0": np.ones(1023, complex)})
        for n in 0, 1:
            bridge.add({"rx0": filtered(lines[n::2] / PHASES[: N // 2]).ravel()})
        (image,) = bridge.finish()
    assert likeness(image, TRUTH) > 0.995


def test_a_sensor_on_the_bridge_neither_decides_the_phases_nor_hides_the_guesses(lines, halves):
    room = np.random.default_rng(0).normal(size=(2, 1024, 2)) @ [1e-3, 1e-3j]
    with Bridge(SequenceLayout(halves), chain="fft", sensors=[1]) as bridge:
        for n in 0, 1:
            bridge.add({"rx0": filtered(lines[n::2] / PHASES[: N // 2]).ravel() + room[n], "rx1": room[n]})
        (image,) = bridge.finish()
    assert likeness(image, TRUTH) > 0.99
    assert any("gives a matrix of 32 x 32" in text for text in bridge.notices)
    assert any("applied, with the opposite sign" in text for text in bridge.notices)


def test_a_noisy_channel_does_not_decide_the_phases(lines, seq):
    hiss = np.random.default_rng(0).normal(size=(*lines.shape, 2)) @ [1e-4, 1e-4j]
    assert score(np.array([hiss, lines * PHASES]), seq=seq) > 0.99


def test_the_bridge_warns_of_a_sequence_that_was_edited(tmp_path, lines, seq):
    (edited := tmp_path / "a.seq").write_text(seq.read_text().replace("[BLOCKS]", "# new\n[BLOCKS]"))
    with Bridge(SequenceLayout(edited), chain="fft") as bridge:
        bridge.add({"rx0": filtered(lines / PHASES).ravel()})
        bridge.finish()
    assert any("changed after it was signed" in text for text in bridge.notices)


def test_bare_samples_in_a_mat_file_ask_for_their_sequence(tmp_path, lines):
    savemat(tmp_path / "a.mat", {"raw": lines})
    with pytest.raises(PecosError, match="give that with --seq"):
        open_any(tmp_path / "a.mat")


def test_a_server_finds_the_sequence_by_signature_or_name(lines, seq):
    folder, signature = SequenceFolder(seq.parent), seq.read_text().split()[-1]
    for fields in {"parameters": {"anything": signature}}, {"details": {"protocolName": "Spoilt"}}:
        assert score(folder(converted(lines * PHASES, **fields)).scan) > 0.995
    with pytest.raises(PecosError, match=f"has the signature {'a' * 32}"):
        folder(converted(lines, parameters={"seq_signature": "a" * 32}, details={"protocolName": "spoilt"}))
    assert folder(made := folder(converted(lines, details={"protocolName": "spoilt"})).scan) is None
    assert made.count == N


def test_a_scan_known_by_its_name_alone_gives_no_image_unless_its_count_is_right(lines, seq):
    scan = SequenceFolder(seq.parent)(converted([*lines, *lines], details={"protocolName": "spoilt"})).scan
    passed = []
    with pytest.raises(PecosError, match=r"more than 32 readouts, but spoilt\.seq has 32"):
        passed.extend(scan.readouts)
    assert len(passed) == N - 1


def test_two_sequences_of_one_name_are_not_guessed_between(tmp_path, lines):
    for count in 4, 6:
        (sequence := gradient_echo(range(-count, count))).set_definition("Name", "gre")
        written(sequence, tmp_path / f"{count}.seq")
    with pytest.raises(PecosError, match=r"2 different sequences: 4\.seq, 6\.seq"):
        SequenceFolder(tmp_path)(converted(lines, details={"protocolName": "gre"}))

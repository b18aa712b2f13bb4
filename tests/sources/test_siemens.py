"""Siemens `.dat` files: written here byte by byte, and measured ones with their sequences."""

import logging
import runpy
import struct
import sys

import numpy as np
import pytest
from documented import ROOT
from pulseq_sequences import LINES, N, gradient_echo, likeness, picture, samples, spectrum, written

from pecos_stream import PecosError, reconstruct
from pecos_stream.consoles import open_any
from pecos_stream.mrd import Flag, parse_header

PATIENT = "Doe^Jane"
END, PHYSIOLOGY, NOISE = 1 << 0, 1 << 5, 1 << 25
PRODUCT = {
    "tSequenceFileName": '"%SiemensSeq%\\gre"',
    "sKSpace.lBaseResolution": N,
    "sKSpace.lPhaseEncodingLines": N,
    "sSliceArray.asSlice[0].dReadoutFOV": 200,
    "sSliceArray.asSlice[0].dPhaseFOV": 200,
    "sSliceArray.asSlice[0].dThickness": 5,
    "sRXSPEC.alDwellTime[0]": 20000,
    "alTE[0]": 4000,
}
INTERPRETER = {"tSequenceFileName": '"%CustomerSeq%\\pulseq"'}


def measurement(lines, protocol, *, old=False, name="gre", signature="SP"):
    """Each line is its flags, its counter and its `[coil, sample]`."""
    strings = {"tPatientName": PATIENT, "tProtocolName": name, "tSequenceVariant": signature}
    sections = {
        "Config": "",
        "Dicom": "".join(f'<ParamString."{key}">  {{ "{value}" }}\n' for key, value in strings.items()),
        "MeasYaps": "### ASCCONV BEGIN\n"
        + "".join(f"{k} = {v}\n" for k, v in protocol.items())
        + "\n### ASCCONV END ###",
    }
    text = b"".join(f"{k}\0".encode() + struct.pack("<I", len(v)) + v.encode() for k, v in sections.items()).ljust(600)
    parts = [struct.pack("<II", len(text) + 8, len(sections)), text]
    for mask, line, data in [(PHYSIOLOGY, 0, np.zeros((0, 0))), *lines, (END, 0, np.zeros((0, 0)))]:
        middle = struct.pack("<QHH14H4xH10xHH", mask, data.shape[1], len(data), line, *[0] * 13, N, N // 2, 0)
        place = struct.pack("<7f", 1, 2, 3, 0.5**0.5, 0, 0, 0.5**0.5)
        channels = [row.astype("<c8").tobytes() for row in data]
        if old:
            head = struct.pack("<I16x", 128) + middle + bytes(16) + place + bytes(4)
            parts += [head + channel for channel in channels] or [head]
        else:
            parts += [
                (struct.pack("<I36x", 192) + middle + place).ljust(192, b"\0"),
                *(bytes(32) + c for c in channels),
            ]
    return b"".join(parts)


def raid(*measurements):
    starts = 10240 + np.cumsum([0, *map(len, measurements)])
    table = b"".join(struct.pack("<8xQQ128x", at, len(m)) for at, m in zip(starts, measurements, strict=False))
    return (struct.pack("<II", 0, len(measurements)) + table).ljust(10240, b"\0") + b"".join(measurements)


def product_lines():
    """Siemens' k has the other sign."""
    kx = np.arange(-N, N) / 2
    return [(0, ky + N // 2, np.outer([1, 1j], spectrum(-np.array([kx, 0 * kx + ky])))) for ky in LINES]


@pytest.mark.parametrize("old", [True, False], ids=["VB", "VD"])
def test_a_product_scan_needs_no_sequence(tmp_path, old, caplog):
    scan = measurement(product_lines(), PRODUCT, old=old)
    (path := tmp_path / "scan").write_bytes(scan if old else raid(scan))
    with caplog.at_level(logging.DEBUG, "pecos_stream"):
        (image,) = reconstruct(path, "fft")
    assert likeness(image.data, picture(N, N)) > 0.995
    assert (image.head.fov_mm, image.head.position) == ((200, 200, 5), (1, 2, 3))
    assert (image.head.read_dir, image.head.phase_dir) == ((-1, 0, 0), (0, 1, 0))
    header = parse_header(open_any(path).xml)
    assert (header.details["patientName"], header.sequence["TE"]) == (PATIENT, (4.0,))
    assert caplog.text
    assert PATIENT not in caplog.text


def test_the_adjustments_noise_comes_first_and_samples_are_read_when_asked_for(tmp_path):
    noise = [(NOISE, 0, np.ones((2, 100))), (0, 0, np.ones((2, 8)))]
    whole = raid(measurement(noise, {}, name="AdjCoilSens"), measurement(product_lines(), PRODUCT))
    (path := tmp_path / "scan.dat").write_bytes(whole)
    scan = open_any(path)
    first, second, *rest = scan.readouts
    assert (first.head.flags, first.head.dwell_us, second.head.dwell_us) == (Flag.NOISE, 5, 20)
    assert scan.count == 2 + len(rest) == N + 1
    path.write_bytes(whole[:-3000])
    with pytest.raises(PecosError, match="became shorter"):
        list(scan.readouts)


@pytest.mark.parametrize("old", [True, False], ids=["VB", "VD"])
@pytest.mark.parametrize("lost", [100, 5000, -100])
def test_a_file_that_is_cut_off_is_refused_with_its_size(tmp_path, old, lost):
    scan = measurement(product_lines(), PRODUCT, old=old)
    size = (path := tmp_path / "scan.dat").write_bytes((scan if old else raid(scan))[:-lost])
    with pytest.raises(PecosError, match=f"cut off: it has {size} bytes, but"):
        open_any(path)


def test_a_pulseq_scan_is_taken_only_with_the_sequence_that_was_played(tmp_path):
    sequence, path = gradient_echo(), tmp_path / "scan.dat"
    seq = written(sequence, tmp_path / "a.seq")
    signature, lines = seq.read_text().split()[-1], [(0, 0, row[None]) for row in samples(sequence).reshape(N, -1)]

    def opened(lines=lines, protocol=INTERPRETER, signature=signature, seq=seq):
        path.write_bytes(raid(measurement(lines, protocol, signature=signature)))
        return open_any(path, seq=seq)

    (image,) = reconstruct(opened(), "fft")
    assert likeness(image.data, picture(N, N)) > 0.995
    assert opened([(NOISE, 0, np.ones((1, 2 * N))), *lines]).count == N + 1
    scaled = {**INTERPRETER, "sWipMemBlock.adFree[1]": 100, "sWipMemBlock.adFree[3]": 100}
    assert "y at 50 %" in opened(protocol={**scaled, "sWipMemBlock.adFree[2]": 50}).notices[0]
    for change, message in [
        ({"signature": "a" * 32}, f"{'a' * 32}, but a.seq has {signature}"),
        ({"lines": lines[1:]}, "31 readouts, but a.seq has 32"),
        ({"lines": lines * 2}, "64 readouts, but a.seq has 32"),
        ({"lines": [(0, 0, row[:, 2:]) for _, _, row in lines]}, "62 samples, but its ADC event in a.seq has 64"),
        ({"seq": None}, f"--seq, the one that ends with the signature {signature}"),
        ({"protocol": PRODUCT, "signature": "SP"}, "Leave --seq out"),
        ({"protocol": scaled}, "y at 0 %"),
    ]:
        with pytest.raises(PecosError, match=message):
            opened(**change)
    seq.write_text(seq.read_text().replace("FOV 0.2", "FOV 0.21"))
    assert "changed after it was signed" in opened().notices[0]
    seq.write_text(seq.read_text().partition("[SIGNATURE]")[0])
    assert "has none and other content" in opened().notices[0]
    seq.write_text(seq.read_text().replace("FOV 0.21", "FOV 0.2"))
    assert not opened().notices


@pytest.mark.parametrize("module", ["twixtools", "pypulseq"])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module):
    (path := tmp_path / "scan.dat").write_bytes(raid(measurement(product_lines(), INTERPRETER)))
    seq = written(gradient_echo(range(-2, 2)), tmp_path / "a.seq")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(PecosError, match=rf"needs {module}.*pip install 'pecos-stream\[pulseq\]'"):
        open_any(path, seq=seq)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "images"), [("gre_3echoes_bipolar", 3), ("epi_ramp_4ch", 1), ("radial_4ch", 1)])
def test_measured_scans_agree_with_an_independent_gridding(data, name, images):
    correlations = runpy.run_path(ROOT / "benchmarks/pulseq_pairs.py")["correlations"]
    found = correlations(data / "pulseq" / f"{name}.dat", ("default",))["default"]
    assert len(found) == images
    assert min(found) > 0.97

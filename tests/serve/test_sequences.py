"""`serve --sequences`: the server's side of finding a scan's Pulseq file."""

import numpy as np
import pytest
from peers import CLOSE, PATIENT, SIZE, WAIT_S, acquisition_head, exchange, name, process, readouts, sized, truth

pp = pytest.importorskip("pypulseq")

# As a converter that knows nothing of the sequence writes them: no counters, and no usable header.
DATA = b"".join(acquisition_head(SIZE, 1) + readout.data.tobytes() for readout in readouts())


def write_sequence(path):
    sequence, step = pp.Sequence(), 1 / 0.16
    read = pp.make_trapezoid("x", flat_area=SIZE * step, flat_time=1.6e-3)
    adc = pp.make_adc(SIZE, duration=read.flat_time, delay=read.rise_time)
    for line in range(SIZE):
        sequence.add_block(pp.make_block_pulse(0.2, duration=1e-4, use="excitation"))
        ahead = pp.make_trapezoid("x", area=-read.area / 2 - step / 2, duration=1e-3)
        sequence.add_block(ahead, pp.make_trapezoid("y", area=(line - SIZE // 2) * step, duration=1e-3))
        sequence.add_block(read, adc)
    sequence.set_definition("FOV", [0.16, 0.16, 0.005])
    return sequence.write(str(path))


def scan(sequence):
    named = f"<userParameterString><name>pulseq_file</name><value>{sequence}</value></userParameterString>"
    patient = f"<subjectInformation><patientName>{PATIENT}</patientName></subjectInformation>"
    header = f"<ismrmrdHeader>{patient}<userParameters>{named}</userParameters></ismrmrdHeader>"
    return name("fft") + sized(3, header) + DATA + CLOSE


def test_a_scan_finds_its_sequence_in_the_folder_and_nowhere_else(tmp_path):
    (folder := tmp_path / "sequences").mkdir()
    signature = write_sequence(folder / "gre.seq")
    (tmp_path / "outside.seq").write_bytes((folder / "gre.seq").read_bytes())
    strangers = [scan(text) for text in ("f" * 32, tmp_path / "outside.seq", "../outside.seq")]
    with process("--sequences", folder, "--spool", tmp_path / "spool") as server:
        for known in (signature, "gre.seq"):
            (image,) = exchange(server.port, scan(known)).images
            np.testing.assert_allclose(image / image.max(), truth() / 2, atol=0.01)
        for stranger in strangers:
            reply = exchange(server.port, stranger)
            assert ("None of the server's 1 sequences" in reply.error, reply.images) == (True, [])
        server.terminate()
        log = server.communicate(timeout=WAIT_S)[1]
    assert (log.count("failed"), PATIENT in log) == (3, False)
    assert [path.read_bytes() for path in sorted((tmp_path / "spool").iterdir())[2:]] == strangers

"""A noise scan that is sent on its own, and the scan that names it."""

import numpy as np
import pytest
from peers import CLOSE, SIZE, Peer, acquisition_head, exchange, name, readouts, serving, sized, xml

from pecos_stream.errors import PecosError
from pecos_stream.mrd import Flag, Readout, ReadoutHead, Scan, parse_header
from pecos_stream.serve import noise, run_scan

RNG = np.random.default_rng(0)
NOISE = (RNG.normal(size=(40, 2, 2 * SIZE)) * [[1], [5]]).astype("f4").view("c8")
NOISE_SCAN = b"".join(acquisition_head(SIZE, 2, Flag.NOISE) + data.tobytes() for data in NOISE)
DATA = b"".join(
    acquisition_head(SIZE, 2, r.head.flags, r.head.step_1) + np.repeat(r.data, 2, 0).tobytes() for r in readouts()
)


def header(own, needs=""):
    dependency = f"<dependencyType>Noise</dependencyType><measurementID>{needs}</measurementID>"
    dependency = f"<measurementDependency>{dependency}</measurementDependency>" * bool(needs)
    return xml(
        extra=f"<measurementInformation><measurementID>{own}</measurementID>{dependency}</measurementInformation>"
    )


def image(port, needs, before=b"", source="127.0.0.1"):
    with Peer(port, name("fft"), sized(3, header("1_2_3_30", needs)), before, DATA, CLOSE, source=source) as peer:
        reply = peer.read()
    assert reply.error is None
    return reply.images[0]


@pytest.mark.parametrize("config", ["default_measurement_dependencies.xml", "default.xml", "fft"])
@pytest.mark.parametrize("needs", ["1_2_3_29", "29"])
def test_it_serves_as_if_it_had_come_with_the_scan(config, needs):
    with serving() as port:
        bare, whitened = image(port, needs), image(port, "", NOISE_SCAN)
        assert not np.allclose(bare, whitened)
        reply = exchange(port, name(config), sized(3, header("1_2_3_29")), NOISE_SCAN, CLOSE)
        assert (reply.error, reply.images, reply.texts[-1]) == (None, [], f"INFO {noise.KEPT}")
        for _ in range(2):
            np.testing.assert_array_equal(image(port, needs), whitened)
        np.testing.assert_array_equal(image(port, "28"), bare)
        np.testing.assert_array_equal(image(port, needs, source="127.0.0.2"), bare)


@pytest.mark.parametrize("config", ["default_measurement_dependencies.xml", "default.xml"])
def test_its_header_needs_no_geometry_and_other_adjustments_may_follow(config):
    bare = "<ismrmrdHeader><measurementInformation><measurementID>29</measurementID></measurementInformation>"
    coil_scan = acquisition_head(4, 1, Flag.SURFACE_COIL_SCAN) + bytes(32)
    with serving() as port:
        assert not exchange(port, name(config), sized(3, bare + "</ismrmrdHeader>"), NOISE_SCAN, coil_scan, CLOSE).error
        np.testing.assert_array_equal(image(port, "29"), image(port, "", NOISE_SCAN))


def test_noise_of_other_coils_is_left_out_with_a_note():
    with serving() as port:
        other = acquisition_head(SIZE, 1, Flag.NOISE) + NOISE[0, 0].tobytes()
        exchange(port, name("default.xml"), sized(3, header("29")), other, CLOSE)
        reply = exchange(port, name("fft"), sized(3, header("30", "29")), DATA, CLOSE)
    assert any("has 1 coils and this scan 2" in text for text in reply.texts)


def test_what_cannot_be_kept_still_gets_its_error():
    scan = Scan(header("29"), [Readout(ReadoutHead(Flag.NOISE), data) for data in NOISE])
    with serving() as port:
        assert "no image" in exchange(port, name("default.xml"), sized(3, xml()), NOISE_SCAN, CLOSE).error
        assert "matrix" in exchange(port, name("default.xml"), sized(3, xml(9999)), NOISE_SCAN, DATA, CLOSE).error
        cut = exchange(port, name("default.xml"), sized(3, scan.xml), NOISE_SCAN[:-9], half_close=True)
        assert "cut off" in cut.error
        assert list(run_scan(scan, "fft", to=f"127.0.0.1:{port}")) == []
    with pytest.raises(PecosError, match="no image"):
        list(run_scan(scan, "fft"))


def test_each_scan_and_the_store_are_bounded():
    store, readout = noise.NoiseStore(), Readout(ReadoutHead(Flag.NOISE), np.zeros((32, 4096), "c8"))
    for number in range(12):
        scan = noise.NoiseScan()
        for _ in range(40):
            scan.add(readout)
        assert store.keep("host", parse_header(header(number)), scan)
        assert store.named_by("host", parse_header(header("x", "0")))  # in use, so it stays
    kept = [len(store.named_by("host", parse_header(header("x", str(number))))) for number in range(12)]
    assert kept == [15, 0, 0, 0, 0, *[15] * 7]

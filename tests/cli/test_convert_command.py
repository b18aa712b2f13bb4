import io
import os
from dataclasses import replace
from pathlib import Path

import ismrmrd
import numpy as np
import peers
import pytest

from pecos_stream.cli import main
from pecos_stream.mrd import Image, ImageHead, open_scan, parse_header, v2, wire, write_scan

DATA = Path(os.environ.get("PECOS_TEST_DATA", "absent"))


@pytest.fixture
def run(tmp_path, monkeypatch, capfdbinary):
    monkeypatch.chdir(tmp_path)
    write_scan("scan.h5", peers.scan())

    def run(line):
        with pytest.raises(SystemExit) as end:
            main(line.split())
        out, errors = capfdbinary.readouterr()
        return end.value.code or 0, out, errors.decode()

    return run


def content(path):
    scan = open_scan(path)
    return parse_header(scan.xml), [(readout.head, readout.data.tobytes()) for readout in scan.readouts]


@pytest.mark.parametrize(
    ("options", "start"),
    [
        ("-o new.mrd", b"\3\0"),
        ("-o new.H5", b"\x89HDF"),
        ("-o new.mrd --hdf5", b"\x89HDF"),
        ("-o new.h5 --stream --mrd v1", b"\3\0"),
        ("-o new.mrd --mrd 2", v2.dialect("2.2.0", b"").codec.start),
        ("-o new.mrd --mrd 2.1.1", v2.dialect("2.1", b"").codec.start),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_there_and_back_changes_nothing(run, options, start):
    new = Path(options.split()[1])
    assert run(f"convert scan.h5 {options}")[0] == run(f"convert {new} -o back.h5")[0] == 0
    assert new.read_bytes().startswith(start)
    assert content("back.h5") == content("scan.h5")
    with ismrmrd.Dataset("back.h5", create_if_needed=False) as dataset:
        assert ismrmrd.xsd.CreateFromDocument(dataset.read_xml_header()).encoding[0].reconSpace.fieldOfView_mm.x == 160
        np.testing.assert_array_equal(dataset.read_acquisition(5).data, peers.readouts()[5].data)


def test_a_dash_is_standard_output(run):
    run("convert scan.h5 -o new.mrd --mrd 2")
    assert run("convert scan.h5 -o - --mrd 2") == (0, Path("new.mrd").read_bytes(), "")


@pytest.mark.parametrize(
    ("options", "words"),
    [("-o new.h5 --mrd 2", "as a stream"), ("-o new.mrd --mrd 3", "2.2.1"), ("-o scan.h5", "overwrite an input")],
)
def test_a_mistake_is_named_and_writes_nothing(run, options, words):
    status, _, errors = run(f"convert scan.h5 {options}")
    assert (status, words in errors, os.listdir()) == (1, True, ["scan.h5"])


@pytest.mark.parametrize("header", [b"", wire.encode_header(peers.xml())], ids=["socket", "pipe"])
@pytest.mark.parametrize("name", ["images.mrd", "images.raw"])
def test_a_stream_of_images_is_called_that(run, header, name):
    image = wire.encode_image(Image(ImageHead(), np.ones((1, 1, 2, 2), "f4")))
    Path(name).write_bytes(header + wire.encode_text("INFO A note.") + image + wire.CLOSE)
    assert "holds images only" in run(f"replay {name} -o out.h5")[2]


@pytest.mark.skipif(not DATA.is_dir(), reason="PECOS_TEST_DATA names no folder")
@pytest.mark.parametrize(
    "name", ["siemens_2echo_20ch.h5", "siemens_epi_navigators.h5", "koma_epi.h5", "mrireco_cartesian.h5"]
)
def test_real_headers_mean_the_same_in_v2(name):
    xml = open_scan(DATA / name).xml
    before = parse_header(xml)
    after = parse_header(v2.read_scan(io.BytesIO(v2.dialect("2.2.1", xml).opening()))[0].xml)
    assert (after.parameters, after.frequency_hz) == (before.parameters, before.frequency_hz)
    assert after.sequence == {key: pytest.approx(values) for key, values in before.sequence.items()}
    for new, old in zip(after.encodings, before.encodings, strict=True):
        assert replace(new, encoded=old.encoded, recon=old.recon) == old
        for space, wanted in ((new.encoded, old.encoded), (new.recon, old.recon)):
            assert (space.matrix, space.fov_mm) == (wanted.matrix, pytest.approx(wanted.fov_mm))

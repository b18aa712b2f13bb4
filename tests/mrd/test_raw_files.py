import gzip
import re
import struct
import subprocess
import sys

import h5py
import ismrmrd
import numpy as np
import pytest
from headers import FULL
from ismrmrd.hdf5 import acquisition_header_dtype as HEAD

from pecos_stream.errors import PecosError
from pecos_stream.mrd.files import open_scan, write_scan
from pecos_stream.mrd.header import Space
from pecos_stream.mrd.header.given_geometry import with_geometry
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.readout import Readout, ReadoutHead, Scan

XML = FULL.encode()
rng = np.random.default_rng(0)
DATA = (rng.normal(size=(5, 2, 6)) + 1j * rng.normal(size=(5, 2, 6))).astype(np.complex64)
K = rng.normal(size=(5, 6, 2)).astype(np.float32)


def store(path, group="dataset", head=HEAD, number=np.float32, xml=XML, count=5, **options):
    rows = np.zeros(count, [("head", head), ("traj", h5py.vlen_dtype(np.float32)), ("data", h5py.vlen_dtype(number))])
    heads = rows["head"]
    heads["number_of_samples"], heads["active_channels"], heads["trajectory_dimensions"] = 6, 2, 2
    heads["idx"]["kspace_encode_step_1"], heads["sample_time_us"], heads["flags"] = range(count), 2.5, 1 << 21
    for at in range(count):
        samples = DATA[at].ravel()
        rows["traj"][at] = K[at].ravel()
        rows["data"][at] = (samples if np.dtype(number).kind == "c" else samples.view("f4")).astype(number)
    with h5py.File(path, "a", **options) as file:
        file[f"{group}/data"] = rows
        if xml is not None:
            file[f"{group}/xml"] = np.array([xml], h5py.string_dtype("ascii")) if type(xml) is bytes else xml
    return path


def assert_whole(scan):
    readouts = list(scan.readouts)
    assert scan.count == len(readouts) == 5
    assert [(r.head.step_1, r.head.dwell_us, r.head.flags) for r in readouts] == [(i, 2.5, 1 << 21) for i in range(5)]
    assert np.array_equal([r.data for r in readouts], DATA)
    assert np.array_equal([r.trajectory for r in readouts], K)
    assert readouts[0].data.dtype == np.complex64
    assert parse_header(scan.xml) == parse_header(XML)


FIELDS = [(name, HEAD[name]) for name in HEAD.names]
LAYOUTS = {
    "standard": {},
    "padded": {"head": np.dtype(FIELDS, align=True)},
    "reordered": {"head": np.dtype(FIELDS[::-1])},
    "fields missing": {"head": np.dtype([field for field in FIELDS if not field[0].startswith("user")])},
    "big-endian": {"head": HEAD.newbyteorder(">")},
    "double": {"number": np.float64},
    "complex": {"number": np.complex64},
    "other group": {"group": "scan"},
    "nested group": {"group": "study/3"},
    "no group": {"group": ""},
    "user block": {"userblock_size": 512},
    "scalar header": {"xml": FULL},
    "fixed-length header": {"xml": np.array([XML])},
    "header as bytes": {"xml": np.frombuffer(FULL.encode("utf-16"), np.uint8)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_scan(tmp_path, layout):
    scan = open_scan(store(tmp_path / "scan.dat", **LAYOUTS[layout]))
    assert_whole(scan)
    assert_whole(scan)  # a second loop reads the file again
    assert scan.notices == ()


def test_several_scans_in_a_file_are_named_and_can_be_chosen(tmp_path):
    path = store(store(tmp_path / "a.h5", "noise", count=2), "scan")
    assert_whole(open_scan(path))
    assert "'noise'" in open_scan(path).notices[0]
    assert open_scan(path, group="noise").count == 2
    with pytest.raises(PecosError, match="Choose from 'noise', 'scan'"):
        open_scan(path, group="other")


def test_a_file_without_a_header_still_gives_its_readouts(tmp_path):
    scan = open_scan(store(tmp_path / "a.h5", xml=None))
    assert (scan.xml, len(list(scan.readouts))) == (b"", 5)


def test_a_read_only_file_is_read_and_left_as_it_was(tmp_path):
    path = store(tmp_path / "a.h5")
    path.chmod(0o444)
    before = path.read_bytes(), path.stat().st_mtime_ns
    assert_whole(open_scan(path))
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_this_process_has_open_is_read(tmp_path, mode):
    with h5py.File(store(tmp_path / "a.h5"), mode):
        assert_whole(open_scan(tmp_path / "a.h5"))


def test_a_file_that_another_process_has_locked_is_read(tmp_path):
    path = store(tmp_path / "a.h5")
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", hold, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline()
        assert_whole(open_scan(path))


@pytest.mark.parametrize("stream", [False, True])
def test_a_written_scan_reads_back(tmp_path, stream):
    write_scan(tmp_path / "b.mrd", open_scan(store(tmp_path / "a.h5", **LAYOUTS["header as bytes"])), stream=stream)
    assert h5py.is_hdf5(tmp_path / "b.mrd") != stream
    assert_whole(open_scan(tmp_path / "b.mrd"))


def test_ismrmrd_reads_a_written_scan(tmp_path):
    write_scan(tmp_path / "b.h5", open_scan(store(tmp_path / "a.h5", **LAYOUTS["padded"])))
    with ismrmrd.Dataset(tmp_path / "b.h5", create_if_needed=False) as file:
        last = file.read_acquisition(4)
        assert (file.number_of_acquisitions(), file.read_xml_header(), last.idx.kspace_encode_step_1) == (5, XML, 4)
    assert np.array_equal(last.data, DATA[4])
    assert np.array_equal(last.traj, K[4])


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "b.h5").write_bytes(b"old")
    with pytest.raises(PecosError, match="65535"):
        write_scan(tmp_path / "b.h5", Scan(XML, [Readout(ReadoutHead(), np.zeros((1, 70_000), np.complex64))]))
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("b.h5", b"old")]


def test_memory_stays_flat_through_a_long_file(tmp_path):
    sizes = [(1, 4)] * 40 + [(8, 4096)] * 400  # 100 MiB
    readouts = (Readout(ReadoutHead(step_1=i), np.full(size, i, np.complex64)) for i, size in enumerate(sizes))
    write_scan(tmp_path / "a.h5", Scan(XML, readouts))
    # The process is measured, and a new one, since HDF5 allocates where Python does not see it.
    read = """if True:
        import sys, psutil
        from pecos_stream.mrd import open_scan
        scan, process = open_scan(sys.argv[1]), psutil.Process()
        before = process.memory_info().rss
        used = [process.memory_info().rss for i, r in enumerate(scan.readouts) if r.head.step_1 == r.data[-1, -1] == i]
        print(len(used), max(used) - before)
    """
    count, grown = map(int, subprocess.check_output([sys.executable, "-c", read, tmp_path / "a.h5"]).split())
    assert count == 440
    assert grown < 50 << 20


def test_a_file_without_geometry_takes_the_user_s(tmp_path):
    scan = open_scan(store(tmp_path / "a.h5", xml=re.sub(b"<encoding>.*</encoding>", b"", XML)))
    given = with_geometry(scan, (6, 5), (120, 100))
    header = parse_header(given.xml)
    assert (header.encodings[0].recon, header.details["patientID"]) == (Space((6, 5, 1), (120, 100, 20)), "P-17")
    assert not parse_header(with_geometry(scan, (6, 5), None).xml).encodings[0].fov_known
    with pytest.raises(PecosError, match="--matrix"):
        with_geometry(scan, (6, 0), (120, 100))
    with pytest.raises(PecosError, match="--fov"):
        with_geometry(scan, (6, 5, 4), (120, 100))
    whole = with_geometry(Scan(XML, []), (6, 5), (120, 100))
    assert (whole.xml, "not used" in whole.notices[0]) == (XML, True)


def test_a_record_of_the_wrong_size_is_named_after_the_good_ones_are_given(tmp_path):
    with h5py.File(store(tmp_path / "a.h5"), "r+") as file:
        rows = file["dataset/data"][:]
        rows["head"]["number_of_samples"][3] = 7
        file["dataset/data"][:] = rows
    readouts = iter(open_scan(tmp_path / "a.h5").readouts)
    assert [next(readouts).head.step_1 for _ in range(3)] == [0, 1, 2]
    with pytest.raises(PecosError, match=r"Readout 3 .* 2 coils of 7 samples"):
        next(readouts)


def test_a_cut_off_file_is_called_so(tmp_path):
    whole = store(tmp_path / "a.h5").read_bytes()
    for end in range(8, len(whole), 499):
        (tmp_path / "b.h5").write_bytes(whole[:end])
        with pytest.raises(PecosError, match="cut off" if end > 100 else "HDF5"):
            list(open_scan(tmp_path / "b.h5").readouts)


NOISE = rng.bytes(20_000)


@pytest.mark.parametrize(
    ("name", "content", "word"),
    [
        ("a.h5", b"", "empty"),
        ("a.h5", b"hello", "not an MRD file"),
        ("a.mrd", b"yardl\x01\0\0\0\2{}" + NOISE, "MRD v2"),
        ("a.ndjson", b'{"yardl":{"version":1}}', "MRD v2"),
        ("a.bin", struct.pack("<II", 0, 2) + bytes(10232) + struct.pack("<II", 9000, 6) + b"Config\0", "Siemens"),
        ("a.bin", struct.pack("<II", 0x10003, 6) + b"Config\0" + NOISE, "Siemens"),
        ("meas_MID1.dat", NOISE, "Siemens"),
        ("a.bin", bytes(34) + b"GE_MED_NMR" + NOISE, "GE raw"),
        ("P12345.7", NOISE, "GE raw"),
        ("a.lab", NOISE, "Philips"),
        ("fid", b"\x03\0\0\0" + NOISE, "Bruker"),  # starts as a stream's header would
        ("method", b"##TITLE=Parameter List", "Bruker"),
        ("IM0001", bytes(128) + b"DICM" + NOISE, "DICOM"),
        ("a.img", bytes(344) + b"n+1\0" + NOISE, "NIfTI"),
        ("a.nii.gz", gzip.compress(NOISE), "NIfTI"),
        ("a.h5.gz", gzip.compress(NOISE), "gzip"),
        ("a.h5", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.xml", XML, "header without samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_named(tmp_path, name, content, word):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(PecosError, match=word):
        open_scan(tmp_path / name)


@pytest.mark.parametrize(
    ("names", "word"),
    [
        (["kspace", "ismrmrd_header", "reconstruction_rss"], "fastMRI"),
        (["dataset/xml", *(f"dataset/image_0/{name}" for name in ("header", "attributes", "data"))], "images only"),
        (["Header.xml", "DownloadData.xml"], "ScanArchive"),
        (["dataset/xml"], "no readouts"),
        (["weights"], "not MRD: it holds 'weights'"),
    ],
)
def test_other_hdf5_files_are_named(tmp_path, names, word):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in names:
            file[name] = [0]
    with pytest.raises(PecosError, match=word):
        open_scan(tmp_path / "a.h5")


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(PecosError, match="does not exist"):
        open_scan(tmp_path / "a.h5")
    with pytest.raises(PecosError, match="is a folder"):
        open_scan(tmp_path)
    (tmp_path / "acqp").touch()
    with pytest.raises(PecosError, match="Bruker"):
        open_scan(tmp_path)


def test_public_files_give_the_matrix_of_their_reference(data):
    paths = sorted(data.glob("*.h5"))
    assert paths
    for path in paths:
        scan = open_scan(path)
        assert sum(1 for _ in scan.readouts) == scan.count
        assert parse_header(scan.xml).encodings[0].recon.matrix == np.load(path.with_suffix(".ref.npy")).shape[:0:-1]

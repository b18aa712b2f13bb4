import logging
import subprocess
import sys
from dataclasses import replace

import boxes
import numpy as np
import pytest
from documented import examples

from pecos_stream import PecosError, ScanWarning, reconstruct, scan_from_arrays
from pecos_stream.mrd.files import write_scan
from pecos_stream.serve import Server

pytestmark = pytest.mark.filterwarnings("ignore::pecos_stream.ScanWarning")


def spiral(samples):
    t = np.linspace(0, 1, samples)
    return t[:, None] * np.stack([16 * np.cos(40 * np.pi * t), 12 * np.sin(40 * np.pi * t)], axis=1)


def test_arrays_a_file_and_a_server_give_the_same_image(tmp_path):
    (image,) = reconstruct(boxes.scan())
    assert image.data.shape == (1, 1, 24, 32)
    assert boxes.likeness(image.data) > 0.98
    write_scan(tmp_path / "box.h5", boxes.scan())
    np.testing.assert_array_equal(reconstruct(tmp_path / "box.h5")[0].data, image.data)
    with Server() as server:
        np.testing.assert_array_equal(reconstruct(boxes.scan(), to=f"127.0.0.1:{server.port}")[0].data, image.data)


def test_a_cartesian_volume_from_two_coils():
    volume = boxes.signal(np.arange(-16, 16), np.arange(-12, 12)[:, None], np.arange(-4, 4)[:, None, None])
    (image,) = reconstruct(scan_from_arrays([volume, 0.5j * volume], (32, 24, 8), fov_mm=(64, 48, 40)), "fft")
    assert (image.data.shape, image.head.fov_mm) == ((1, 8, 24, 32), (64, 48, 40))
    assert boxes.likeness(image.data) > 0.95


def test_lines_of_zeros_were_not_measured():
    data = boxes.kspace()
    data[:7] = 0
    scan = scan_from_arrays(data, boxes.MATRIX)
    assert scan.count == 17
    assert boxes.likeness(reconstruct(scan)[0].data) > boxes.likeness(reconstruct(scan, "fft")[0].data) > 0.9


@pytest.mark.parametrize("shape", [(70000, 2), (10, 400, 2)], ids=["longer than an acquisition", "in readouts"])
def test_any_trajectory(shape):
    k = spiral(np.prod(shape[:-1])).reshape(shape)
    (image,) = reconstruct(scan_from_arrays(boxes.signal(k[..., 0], k[..., 1]), boxes.MATRIX, k=k))
    assert boxes.likeness(image.data) > 0.97


@pytest.mark.parametrize(
    ("data", "matrix", "options", "message"),
    [
        (np.ones((24, 32)), 32, {}, "matrix must be"),
        (np.ones((24, 32)), (32, 0), {}, "matrix must be"),
        (np.ones((32, 24)), (32, 24), {}, r"\[coil, 24, 32 to"),
        (np.ones((24, 32)), (32, 24), {"fov_mm": (1, 1, 1)}, "fov_mm must be 2"),
        (np.ones((24, 32)), (32, 24), {"dwell_us": 0}, "dwell_us"),
        (np.ones(99), (32, 24), {"k": spiral(99).T}, "k must be"),
        (np.ones(98), (32, 24), {"k": spiral(99)}, r"data must be \[99\]"),
        (np.ones(99), (32, 24), {"k": spiral(99) / (32, 24)}, "cycles per FOV"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(data, matrix, options, message):
    with pytest.raises(PecosError, match=message):
        scan_from_arrays(data, matrix, **options)


def test_bad_input():
    with pytest.raises(PecosError, match="scan_from_arrays"):
        reconstruct(boxes.kspace())
    with pytest.raises(PecosError, match="Did you mean 'sweeps'"):
        reconstruct(boxes.scan(), settings={"art.sweep": 1})
    with pytest.raises(PecosError, match="image"):
        reconstruct(replace(boxes.scan(), readouts=[]))


def test_doubts_are_warnings_and_guesses_are_logged(caplog):
    scan = boxes.scan()
    xml = scan.xml.replace(b"<trajectory>cartesian</trajectory>", b"")
    with pytest.warns(ScanWarning, match="cut off") as caught, caplog.at_level(logging.INFO, "pecos_stream"):
        reconstruct(replace(scan, xml=xml, notices=("The file is cut off.",)), "fft")
    assert caught[0].filename == __file__
    assert any(record.name == "pecos_stream" and "trajectory" in record.message for record in caplog.records)


def test_the_manuals_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scan("scan.h5", boxes.scan())
    names = {}
    for example in examples("files.md", "python"):
        exec(example, names)
    assert boxes.likeness(names["pixels"]) > 0.98
    assert np.corrcoef(names["cartesian"].data.ravel(), names["spiral"].data.ravel())[0, 1] > 0.98


def test_importing_the_package_imports_no_numerics():
    script = "import sys, pecos_stream; assert 'reconstruct' in dir(pecos_stream) and 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_reading_a_file_leaves_the_callers_warning_filters_in_force(tmp_path):
    write_scan(tmp_path / "a.h5", scan_from_arrays(np.ones((8, 8), complex), (8, 8)))
    script = (
        "import sys, warnings; from pecos_stream.mrd import open_scan\n"
        "warnings.simplefilter('error', UserWarning); open_scan(sys.argv[1]); warnings.warn('doubt')"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "a.h5"], capture_output=True, timeout=60, check=False
    )
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, b"UserWarning: doubt")

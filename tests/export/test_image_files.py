import os
import shutil
import subprocess
import sys
from xml.sax.saxutils import escape

import ismrmrd
import nibabel
import numpy as np
import PIL.Image
import pydicom
import pytest
from headers import FULL, document, encoding

from pecos_stream.errors import PecosError
from pecos_stream.export import check_output, picture, write_images
from pecos_stream.mrd.files import write_scan
from pecos_stream.mrd.header.names import DETAILS
from pecos_stream.mrd.image import Image, ImageHead, ImageType
from pecos_stream.mrd.readout import Readout, ReadoutHead, Scan

XML = FULL.encode()
RAMP = np.arange(1, 25, dtype=np.float32).reshape(1, 1, 4, 6) * 1e-7
ENDINGS = [".h5", ".png", ".npy", ".dcm", ".nii", ".NII.GZ"]


def image(data=RAMP, **head):
    return Image(ImageHead(**{"fov_mm": (12.0, 8.0, 3.0)} | head), data, {"Note": "ü <b>", "List": ["1", "2"]})


def echoes_and_slices():
    """In an interleaved order. The brightness tells them apart."""
    return [
        image(RAMP * (1 + s + 3 * c), slice=s, contrast=c, position=(0, 0, 4.0 * s)) for s in (0, 2, 1) for c in (0, 1)
    ]


def test_ismrmrd_reads_every_series(tmp_path):
    images = [
        *echoes_and_slices(),
        image((RAMP * 1j).astype("c8"), series_index=1),
        image(RAMP.astype("i2"), series_index=2),
    ]
    write_images(tmp_path / "a.h5", images, XML)
    with ismrmrd.Dataset(tmp_path / "a.h5", create_if_needed=False) as file:
        assert file.read_xml_header() == XML
        found = [file.read_image(f"image_{s}", i) for s in range(3) for i in range(file.number_of_images(f"image_{s}"))]
    for read, written in zip(found, images, strict=True):
        assert np.array_equal(read.data, written.data)
        assert (read.slice, read.data.dtype, read.meta["Note"]) == (written.head.slice, written.data.dtype, "ü <b>")
    with ismrmrd.File(tmp_path / "a.h5", "r") as file:
        assert np.array_equal(file["dataset"]["image_0"].images[1].data, images[1].data)


def test_arrays_are_sorted_and_each_series_has_its_own(tmp_path):
    paths = write_images(tmp_path / "a.npy", [image(RAMP[..., :2], series_index=100), *echoes_and_slices()], XML)
    assert [path.name for path in paths] == ["a.npy", "a_2.npy"]
    assert np.array_equal(np.load(paths[0]), np.concatenate([RAMP * n for n in range(1, 7)]))


def test_a_picture_is_a_montage_on_one_scale_and_is_not_flipped(tmp_path):
    write_images(tmp_path / "a.png", echoes_and_slices(), XML)
    expected = np.block([[RAMP[0, 0] * (1 + column + 3 * row) for column in range(3)] for row in range(2)])
    assert abs(np.asarray(PIL.Image.open(tmp_path / "a.png")) - expected / expected.max() * 255).max() <= 0.501


def test_a_picture_has_true_proportions_and_says_what_it_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr(picture, "MAX_TILES", 4)
    notes = []
    write_images(tmp_path / "a.png", [image(np.zeros((1, 9, 4, 6)), fov_mm=(12, 12, 9))], note=notes.append)
    assert PIL.Image.open(tmp_path / "a.png").size == (12, 12)
    assert "4 of 9" in notes[0]


def test_dicom_keeps_one_scale_the_study_and_the_timing(tmp_path):
    files = [pydicom.dcmread(path) for path in write_images(tmp_path / "a.dcm", echoes_and_slices(), XML)]
    for number, file in enumerate(files, 1):
        slope = file.RealWorldValueMappingSequence[0].RealWorldValueSlope
        assert np.allclose(file.pixel_array * slope, RAMP[0, 0] * number, rtol=0, atol=slope)
        assert (file.InstanceNumber, file.EchoTime, file.RepetitionTime) == (number, 4.92 if number < 4 else 7.38, 400)
    assert len({file.SeriesInstanceUID for file in files}) == 1
    assert len({file.SOPInstanceUID for file in files}) == 6
    assert (file.PatientName, file.PatientBirthDate, file.StudyTime) == ("Müller^Zoë", "19700203", "110831")
    assert file.StudyInstanceUID == "1.2.826.0.1.3680043.8.498.1"


def everywhere(text):
    sections = (f"<{s}>{''.join(f'<{n}>{escape(text)}</{n}>' for n in names)}</{s}>" for s, names in DETAILS.items())
    return document(*sections, encoding()).encode()


WEIGHTED = {"InversionTime": "900", "DiffusionBValue": "1000", "DiffusionGradientOrientation": ["0", "0.6", "0.8"]}
UNTIDY = everywhere("../../x\\y\n<b>=a=b=c^^^^^^^" + "é" * 90)


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("Yamada^Tarou=山田^太郎=やまだ^たろう", None),
        ("=山田^太郎", None),
        ("N^" + "é" * 40, "N^" + "é" * 30),
        ("a\\b^c", "a b^c"),
    ],
    ids=range(4),
)
def test_a_dicom_name_is_kept_whole_or_its_change_is_noted(tmp_path, given, kept):
    notes, xml = [], FULL.replace("Müller^Zoë", given).encode()
    (path,) = write_images(tmp_path / "a.dcm", [image()], xml, note=notes.append)
    assert str(pydicom.dcmread(path).PatientName) == (kept or given)
    assert ["patientName" in note and given[:3] not in note for note in notes] == [True] * bool(kept)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")
@pytest.mark.parametrize("xml", [XML, b"", b"broken", UNTIDY, everywhere("0.01")], ids=range(5))
def test_dciodvfy_finds_no_error(tmp_path, xml):
    images = [
        image(read_dir=(0.6, 0.8, 0), phase_dir=(-0.48, 0.36, 0.8), slice_dir=(0.64, -0.48, 0.6), contrast=5),
        image(np.ones((1, 2, 3, 5), np.int16), series_index=1, read_dir=(0, 0, 0), fov_mm=(0, 0, 0)),
        image(RAMP * 1e6 - 1, series_index=2, image_type=ImageType.PHASE, position=(-1 / 3e9, 1e5 / 3, 0)),
        image(0 * RAMP, series_index=3),
        Image(ImageHead(series_index=4, time_stamp=7, physiology_time_stamp=(9, 0, 0)), RAMP * 1j, WEIGHTED),
    ]
    for path in write_images(tmp_path / "a.dcm", images, xml):
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace", check=False)
        assert "MRImage" in report.stderr
        assert "Error" not in report.stderr, report.stderr


def test_nifti_joins_slices_and_echoes(tmp_path):
    (path,) = write_images(tmp_path / "a.nii.gz", echoes_and_slices(), XML)
    volume = nibabel.load(path)
    assert np.array_equal(volume.get_fdata().T, [[RAMP[0, 0] * (1 + s + 3 * c) for s in range(3)] for c in range(2)])
    assert volume.header.get_zooms()[:3] == (2, 2, 4)


@pytest.mark.parametrize(
    "third", [{"position": (0, 0, 9)}, {"position": (1, 0, 8)}, {"read_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}]
)
def test_slices_off_a_regular_grid_are_never_forced_onto_one(tmp_path, third):
    images, notes = [image(), image(slice=1, position=(0, 0, 4)), image(slice=2, **third)], []
    volumes = [nibabel.load(path) for path in write_images(tmp_path / "a.nii", images, XML, note=notes.append)]
    centres = [(volume.affine @ (3, 2, z, 1))[:3] * (-1, -1, 1) for volume in volumes for z in range(volume.shape[2])]
    assert np.allclose(centres, [image.head.position for image in images])
    assert "one grid" in notes[0]


def test_slices_without_positions_are_stacked_and_that_is_said(tmp_path):
    images, notes = [image(slice=at) for at in (0, 2, 1)], []
    paths = write_images(tmp_path / "a.dcm", images, XML, note=notes.append)
    assert [pydicom.dcmread(path).ImagePositionPatient[2] for path in paths] == [-3, 0, 3]
    assert nibabel.load(write_images(tmp_path / "a.nii", images, XML)[0]).shape == (6, 4, 3)
    assert "stacked" in notes[0]


@pytest.mark.parametrize("ending", ENDINGS)
def test_header_text_never_names_a_file(tmp_path, ending):
    (tmp_path / "a/b").mkdir(parents=True)
    paths = write_images(tmp_path / f"a/b/out{ending}", [image()], UNTIDY)
    assert paths == [tmp_path / f"a/b/out{ending}"]
    assert {path for path in tmp_path.rglob("*") if path.is_file()} - {tmp_path / "a/b/out.json"} == set(paths)


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_no_output_overwrites_an_input(tmp_path, link):
    source = output = tmp_path / "in.h5"
    source.write_bytes(b"raw")
    if link:
        link(source, output := tmp_path / "out.png")
    with pytest.raises(PecosError, match="overwrite an input"):
        write_images(output, [image()], XML, inputs=[source])
    assert source.read_bytes() == b"raw"


def test_a_numbered_file_spares_an_input_too_and_then_none_is_written(tmp_path):
    (source := tmp_path / "a_0003.dcm").write_bytes(b"raw")
    with pytest.raises(PecosError, match="overwrite an input"):
        write_images(tmp_path / "a.dcm", echoes_and_slices(), XML, inputs=[source])
    assert [(path, path.read_bytes()) for path in tmp_path.iterdir()] == [(source, b"raw")]


def test_a_disk_that_fills_up_gives_one_line_and_leaves_nothing(tmp_path):
    pytest.importorskip("resource")
    write = """if True:
        import resource, sys, numpy as np
        from pecos_stream import PecosError, export, mrd
        noise = np.random.default_rng(0).random((1, 1, 200, 200))
        scan = mrd.Scan(b"<a/>", [mrd.Readout(mrd.ReadoutHead(), noise[0, 0])] * 3)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
        for name in sys.argv[1:]:
            try:
                if name.endswith("mrd"):
                    mrd.write_scan(name, scan)
                export.write_images(name, [mrd.Image(mrd.ImageHead(), noise)] * 2)
            except PecosError as error:
                print(error)
    """
    names = [f"a{ending}" for ending in (*ENDINGS, ".mrd")]
    lines = subprocess.check_output([sys.executable, "-B", "-c", write, *names], cwd=tmp_path, text=True).splitlines()
    assert [": File too large. Choose" in line for line in lines] == [True] * len(names)
    assert list(tmp_path.iterdir()) == []


def test_images_replace_images_but_never_another_scan(tmp_path):
    write_images(tmp_path / "a.h5", [image()], XML)
    (tmp_path / "a.h5").chmod(0o600)
    write_images(tmp_path / "a.h5", [image()], XML)
    assert (tmp_path / "a.h5").stat().st_mode & 0o777 == 0o600
    write_scan(tmp_path / "a.h5", Scan(XML, [Readout(ReadoutHead(), np.ones((1, 4), np.complex64))]))
    with pytest.raises(PecosError, match="holds raw data"):
        write_images(tmp_path / "a.h5", [image()], XML)


@pytest.mark.parametrize(
    ("name", "word"),
    [("a.jpg", ".nii.gz"), ("no/a.png", "does not exist"), ("d.png", "regular file"), ("a" * 300 + ".png", "too long")],
    ids=range(4),
)
def test_a_bad_output_is_refused_before_the_work(tmp_path, name, word):
    (tmp_path / "d.png").mkdir()
    with pytest.raises(PecosError, match=word):
        check_output(tmp_path / name)

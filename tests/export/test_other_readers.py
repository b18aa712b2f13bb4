"""Times, weightings and phases in each format, and our DICOM as dcm2niix reads it."""

import json
import shutil
import subprocess

import nibabel
import numpy as np
import PIL.Image
import pydicom
import pytest
from headers import FULL
from scipy.spatial.transform import Rotation

from pecos_stream.export import write_images
from pecos_stream.mrd.image import Image, ImageHead, ImageType

XML = FULL.replace("Acme", "SIEMENS").encode()
TILT = Rotation.from_euler("zyx", (15, -20, 25), degrees=True).as_matrix().T
PATTERN = 1 + np.random.default_rng(0).random((1, 1, 6, 8), np.float32)
WOUND = (PATTERN * np.exp(1j * np.linspace(-3, 3, 8))).astype(np.complex64)
OFFSETS_MM = (-12, 0, 12, -6, 6)  # by slice counter
needs_dcm2niix = pytest.mark.skipif(not shutil.which("dcm2niix"), reason="dcm2niix is not installed")


def stack(ticks=(0, 800, 1600), echoes=1, axes=TILT, start=16_000_000, counter="repetition", attributes=None):
    """Interleaved slices, 100 ms apart. Each image has a brightness of its own."""
    return [
        Image(
            ImageHead(
                fov_mm=(16.0, 18.0, 5.0),
                position=tuple(offset * axes[2] + (3, -7, 11)),
                **dict(zip(("read_dir", "phase_dir", "slice_dir"), map(tuple, axes), strict=True)),
                **{"slice": at, "contrast": echo, counter: number},
                time_stamp=(start + tick + 40 * at) % 34_560_000 if start else 0,
            ),
            PATTERN * (20 + offset + 30 * number + 100 * echo),
            attributes[number] if attributes else {},
        )
        for number, tick in enumerate(ticks)
        for at, offset in enumerate(OFFSETS_MM)
        for echo in range(echoes)
    ]


def converted(folder, images, xml=XML):
    (folder / "dicom").mkdir()
    write_images(folder / "dicom/a.dcm", images, xml)
    command = ["dcm2niix", "-g", "i", "-f", "theirs_%s", "-o", folder, folder / "dicom"]
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    return sorted(folder.glob("theirs*.nii"))


def beside(path):
    return json.loads(path.with_suffix(".json").read_text())


@needs_dcm2niix
@pytest.mark.parametrize("axes", [TILT, TILT[[1, 0, 2]]], ids=["right-handed", "left-handed"])
def test_dcm2niix_makes_our_nifti_of_interleaved_slices_with_echoes_and_repetitions(tmp_path, axes):
    images = stack(echoes=2, axes=axes)
    ours = write_images(tmp_path / "ours.nii", images, XML)
    for echo, paths in enumerate(zip(ours, converted(tmp_path, images), strict=True)):
        one, other = (nibabel.as_closest_canonical(nibabel.load(path)) for path in paths)
        assert one.shape == other.shape == (*one.shape[:2], 5, 3)
        assert np.allclose(one.affine, other.affine, atol=1e-3)
        assert np.allclose(one.get_fdata(), other.get_fdata() * max(i.data.max() for i in images) / 32767, atol=0.01)
        assert [beside(path)["EchoTime"] for path in paths] == [(0.00492, 0.00738)[echo]] * 2


@needs_dcm2niix
@pytest.mark.parametrize("axes", [TILT, TILT[[1, 0, 2]]], ids=["right-handed", "left-handed"])
def test_dcm2niix_finds_our_gradient_table(tmp_path, axes):
    table = [(0, (0, 0, 0)), (1000, (0.6, 0.8, 0)), (700, (-0.48, 0.36, 0.8))]
    marks = [{"DiffusionBValue": str(b), "DiffusionGradientOrientation": list(map(str, v))} for b, v in table]
    images = stack(axes=axes, counter="set", attributes=marks)
    for path in (*write_images(tmp_path / "ours.nii", images, XML), *converted(tmp_path, images)):
        assert np.loadtxt(path.with_suffix(".bval")).tolist() == [0, 1000, 700]
        volume = nibabel.load(path)
        voxel_axes = volume.affine[:3, :3] / volume.header.get_zooms()[:3]
        ras = voxel_axes * (-np.sign(np.linalg.det(voxel_axes)), 1, 1) @ np.loadtxt(path.with_suffix(".bvec"))
        assert np.allclose(ras.T * (-1, -1, 1), [v for _, v in table], atol=1e-4)


@needs_dcm2niix
def test_dcm2niix_reads_phase_in_radians(tmp_path):
    _, phase = converted(tmp_path, [Image(ImageHead(fov_mm=(8, 6, 1), image_type=ImageType.COMPLEX), WOUND)])
    assert phase.stem.endswith("_ph")
    assert np.allclose(nibabel.load(phase).get_fdata()[:, 0, 0], np.linspace(-3, 3, 8), atol=2e-4)


@pytest.mark.parametrize(
    ("scan", "xml", "step_s", "word"),
    [
        ({}, XML, 2.0, None),
        ({"start": 34_559_000}, XML, 2.0, None),  # over midnight
        ({"ticks": (0, 161, 321)}, XML, 0.4, None),  # TR, which the stamps only round
        ({}, FULL.encode(), 2.0, "2.5 ms"),
        ({"ticks": (0, 400, 800)}, FULL.encode(), 0.4, None),  # stamps in ms
        ({"start": 0}, XML.replace(b">cartesian<", b">epi<"), 0.4, "TR was taken"),
        ({"start": 0}, XML, None, "no time step"),
        ({"ticks": (0, 800, 2400)}, XML, None, "no time step"),
    ],
    ids=range(8),
)
def test_nifti_states_the_true_time_step_or_none(tmp_path, scan, xml, step_s, word):
    notes = []
    (path,) = write_images(tmp_path / "a.nii", stack(**scan), xml, note=notes.append)
    header, fields = nibabel.load(path).header, beside(path)
    assert header.get_xyzt_units() == ("mm", "sec" if step_s else "unknown")
    assert header.get_zooms()[3] == pytest.approx(step_s or 1)
    assert (fields.get("RepetitionTime"), fields["RepetitionTimeExcitation"]) == (step_s, 0.4)
    assert fields.get("VolumeTiming") == ([0, 2, 6] if 2400 in scan.get("ticks", ()) else None)
    assert [word in note for note in notes] == [True] * bool(word)


def test_a_cine_steps_by_its_trigger_times(tmp_path):
    images = stack((0, 0, 0), counter="phase", attributes=[{"TriggerTime": str(ms)} for ms in (10, 45, 80)])
    (path,) = write_images(tmp_path / "a.nii", images, XML)
    assert nibabel.load(path).header.get_zooms()[3] == pytest.approx(0.035)
    file = pydicom.dcmread(write_images(tmp_path / "a.dcm", images, XML)[-1])
    assert (file.TriggerTime, file.AcquisitionTime) == (80, "110640.2000")


def test_the_sidecar_follows_the_volumes_and_slices_and_names_no_patient(tmp_path):
    (path,) = write_images(tmp_path / "a.nii", stack((0,), echoes=2), XML)
    assert (beside(path)["EchoTime"], beside(path)["FlipAngle"]) == ([0.00492, 0.00738], 60)
    assert "P-17" not in path.with_suffix(".json").read_text()
    assert beside(write_images(path, stack(), XML)[0])["SliceTiming"] == [0, 0.3, 0.1, 0.4, 0.2]


def test_a_sidecar_never_replaces_the_users_own_file(tmp_path):
    (tmp_path / "a.json").write_text('{"mine": 1}')
    notes = []
    (path,) = write_images(tmp_path / "a.nii", stack(), XML, note=notes.append)
    assert (beside(path), "is kept" in notes[0]) == ({"mine": 1}, True)


def test_every_format_keeps_the_phase_of_a_complex_image(tmp_path):
    images = [Image(ImageHead(fov_mm=(8, 6, 1), image_type=ImageType.COMPLEX), WOUND)]
    npy, nii, png, *dicom = (
        p for end in ("npy", "nii", "png", "dcm") for p in write_images(tmp_path / f"a.{end}", images)
    )
    assert np.array_equal(np.load(npy), WOUND)
    assert np.array_equal(np.asarray(nibabel.load(nii).dataobj).T, WOUND[0])
    assert np.allclose(np.asarray(PIL.Image.open(png))[6:] / 255 * 2 * np.pi - np.pi, np.angle(WOUND), atol=0.02)
    magnitude, phase = map(pydicom.dcmread, dicom)
    assert (magnitude.SeriesNumber, phase.SeriesNumber, phase.ImageType[3]) == (1, 2, "P")
    found = magnitude.pixel_array * magnitude.RealWorldValueMappingSequence[0].RealWorldValueSlope
    assert np.allclose(found * np.exp(1j * pydicom.pixels.apply_rescale(phase.pixel_array, phase)), WOUND, atol=1e-3)


@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize(
    ("kind", "role", "low"), [(ImageType.REAL, "Image", -12), (ImageType.MAGNITUDE, "Quantitative", 0)]
)
def test_signed_values_and_quantities_are_read_as_they_were(tmp_path, kind, role, low, integers):
    values, marks = np.arange(low, low + 48, dtype=np.float32).reshape(PATTERN.shape) / 4, {"DataRole": role}
    stored = (values * 40 + 2048).astype(np.int16) if integers else values
    images = [
        Image(
            ImageHead(image_type=kind),
            stored,
            marks | ({"PecosScale": "40", "PecosOffset": "2048"} if integers else {}),
        )
    ]
    file = pydicom.dcmread(*write_images(tmp_path / "a.dcm", images))
    assert np.allclose(pydicom.pixels.apply_rescale(file.pixel_array, file), values, atol=1e-3)
    assert np.allclose(nibabel.load(*write_images(tmp_path / "a.nii", images)).get_fdata().T, values, atol=1e-4)

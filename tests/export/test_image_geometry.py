"""From a signal in closed form to the patient's coordinates, as each format's own reader gives them."""

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from headers import document, encoding, limit, parameter
from scipy.spatial.transform import Rotation

from pecos_stream.cli import main
from pecos_stream.mrd.files import write_scan
from pecos_stream.mrd.readout import Readout, ReadoutHead, Scan

CENTRE = np.array([31.0, -47.0, 18.0])
TILT = Rotation.from_euler("zyx", (25, -40, 65), degrees=True).as_matrix().T  # rows: read, phase, slice
SIGMA_MM = 7.0
# Gaussian blobs: height, and place along read, phase and slice. No mirror or turn maps them onto themselves.
BLOBS = [(1.0, (33.0, -21.0, 9.0)), (0.5, (-37.0, 8.0, -8.0)), (0.3, (4.0, 30.0, 2.0))]


def density(points, axes, flat, gain):
    """The object at points in LPS. For 2D scans it is a prism, whose brightness grows along the slice direction."""
    local = (points - CENTRE) @ axes.T
    used = 2 if flat else 3
    total = sum(h * np.exp(-((local - at)[:, :used] ** 2).sum(1) / (2 * SIGMA_MM**2)) for h, at in BLOBS)
    return gain * total * (1 + local[:, 2] / 20 if flat else 1)


def scan(matrix, fov, axes, offsets_mm, echoes, signs=(1, 1, 1), says=""):
    (nx, ny, nz), readouts = matrix, []
    k = np.zeros((2 * nx, 3))
    k[:, 0] = (np.arange(2 * nx) - nx) / (2 * fov[0])  # cycles per mm
    for (number, offset), echo, z, y in (
        (s, e, z, y) for z in range(nz) for y in range(ny) for s in enumerate(offsets_mm) for e in range(echoes)
    ):
        k[:, 1:] = (y - ny // 2) / fov[1], (z - nz // 2) / fov[2]
        envelope = np.exp(0.4j - 2 * (np.pi * SIGMA_MM) ** 2 * (k**2).sum(1)) * (1 + offset / 20) / (1 + echo)
        signal = sum(h * envelope * np.exp(-2j * np.pi * (k * signs @ at)) for h, at in BLOBS)
        head = ReadoutHead(center_sample=nx, dwell_us=10, step_1=y, step_2=z, slice=number, contrast=echo)
        head.position, (head.read_dir, head.phase_dir, head.slice_dir) = CENTRE + offset * axes[2], axes
        readouts.append(Readout(head, signal[None].astype(np.complex64)))
    limits = limit("kspace_encoding_step_1", 0, ny - 1, ny // 2) + limit("kspace_encoding_step_2", 0, nz - 1, nz // 2)
    xml = document(encoding((2 * nx, ny, nz), (2 * fov[0], *fov[1:]), matrix, fov, limits), says)
    return Scan(xml.encode(), readouts)


def from_mrd(folder):
    with ismrmrd.Dataset(folder / "out.h5", create_if_needed=False) as file:
        for at in range(file.number_of_images("image_0")):
            image = file.read_image("image_0", at)
            size = np.array(image.data.shape[:0:-1])
            index = np.indices(image.data.shape[1:]).reshape(3, -1)[::-1].T
            axes = np.array([image.read_dir[:], image.phase_dir[:], image.slice_dir[:]])
            points = image.position[:] + ((index - size // 2) * image.field_of_view[:] / size) @ axes
            yield image.contrast, points, image.data.ravel()


def from_dicom(folder):
    for file in map(pydicom.dcmread, folder.glob("out*.dcm")):
        row, column = np.indices(file.pixel_array.shape).reshape(2, -1, 1)
        along_row, along_column = np.reshape(file.ImageOrientationPatient, (2, 3))
        between_rows, between_columns = file.PixelSpacing
        points = np.array(file.ImagePositionPatient) + column * between_columns * along_row
        yield file.EchoNumbers - 1, points + row * between_rows * along_column, file.pixel_array.ravel()


def from_nifti(folder):
    file = nibabel.load(folder / "out.nii.gz")
    assert np.allclose(file.get_qform(), file.get_sform(), atol=1e-3)
    ras = nibabel.affines.apply_affine(file.affine, np.indices(file.shape[:3]).reshape(3, -1).T)
    for echo, values in enumerate(file.get_fdata().reshape(len(ras), -1).T):
        yield echo, ras * (-1, -1, 1), values


SIEMENS = "<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor></acquisitionSystemInformation>"
DECLARED = f"<userParameters>{parameter('String', 'PecosKSigns', '1,-1,1')}</userParameters>"
SCANS = {  # matrix, FOV, directions, slice offsets by counter, echoes, signs of k, and what the header says of them
    "one slice": ((32, 27, 1), (128, 120, 5), TILT, [0], 1),
    "interleaved slices and echoes": ((33, 24, 1), (130, 110, 4), TILT, [6, -6, 0], 2),
    "left-handed": ((32, 24, 1), (128, 110, 4), TILT[[1, 0, 2]], [0, 5], 1),
    "volume": ((30, 25, 14), (128, 120, 66), TILT, [0], 1),
    "Siemens slices": ((32, 27, 1), (128, 120, 5), TILT[[1, 0, 2]], [6, -6, 0], 1, (-1, -1, -1), SIEMENS),
    "Siemens volume": ((31, 26, 14), (128, 120, 66), TILT[[1, 0, 2]], [0], 1, (-1, -1, -1), SIEMENS),
    "declared signs": ((32, 26, 1), (128, 120, 5), TILT, [0], 1, (1, -1, 1), SIEMENS + DECLARED),
}
READERS = {"out.h5": from_mrd, "out.dcm": from_dicom, "out.nii.gz": from_nifti}


@pytest.mark.parametrize("output", READERS)
@pytest.mark.parametrize("name", SCANS)
def test_every_pixel_lies_where_the_object_is(tmp_path, name, output):
    check(tmp_path, name, output, "default" if output == "out.h5" else "fft")


@pytest.mark.parametrize("output", READERS)
def test_a_volume_sent_as_planes_lies_there_too(tmp_path, output):
    parts = check(tmp_path, "Siemens volume", output, "openrecon")
    assert len(parts) == (1 if "nii" in output else 14)


def check(tmp_path, name, output, chain):
    matrix, _, axes, offsets, echoes, *_ = SCANS[name]
    write_scan(tmp_path / "raw.h5", scan(*SCANS[name]))
    with pytest.raises(SystemExit, match="0"):
        main(["replay", str(tmp_path / "raw.h5"), "-o", str(tmp_path / output), "--chain", chain])
    parts = list(READERS[output](tmp_path))
    found = np.concatenate([values for _, _, values in parts]).astype(float)
    truth = np.concatenate([density(points, axes, matrix[2] == 1, 1 / (1 + echo)) for echo, points, _ in parts])
    assert found.size == np.prod(matrix) * len(offsets) * echoes
    # Half a pixel's shift along any axis would make this 0.15.
    assert abs(found * (found @ truth) / (found @ found) - truth).max() < 0.03 * truth.max()
    return parts


def test_the_air_bubble_in_a_siemens_bottle_lies_anterior(tmp_path, data):
    with pytest.raises(SystemExit, match="0"):
        main(["replay", str(data / "siemens_2echo_20ch.h5"), "-o", str(tmp_path / "out.nii.gz"), "--chain", "fft"])
    _, points, values = next(from_nifti(tmp_path))
    water = values > 0.3 * values.max()
    offsets = points - points[water].mean(axis=0)
    bubble = ~water & (np.linalg.norm(offsets, axis=1) < 88)  # the bottle's radius is 95 mm
    left, posterior, _ = offsets[bubble].mean(axis=0)
    assert (abs(left) < 10, posterior < -75) == (True, True)


def test_the_water_level_in_a_pulseq_phantom_lies_anterior(tmp_path, data):
    pytest.importorskip("twixtools")
    pair = [str(data / "pulseq/gre.dat"), "--seq", str(data / "pulseq/gre.seq")]
    with pytest.raises(SystemExit, match="0"):
        main(["replay", *pair, "-o", str(tmp_path / "out.nii.gz"), "--chain", "fft"])
    _, points, values = next(from_nifti(tmp_path))
    left, posterior, _ = points[values > 0.2 * values.max()].T
    widest = np.median(posterior[abs(left - left.mean()) > 0.49 * np.ptp(left)])  # the cylinder's axis
    assert widest - np.quantile(posterior, 0.01) < np.quantile(posterior, 0.99) - widest - 3


def test_the_chain_complex_writes_the_objects_phase_where_its_magnitude_is(tmp_path):
    write_scan(tmp_path / "raw.h5", scan(*SCANS["Siemens slices"]))
    options = ["--chain", "complex", "--set", "finish.parts=magnitude_phase"]
    with pytest.raises(SystemExit, match="0"):
        main(["replay", str(tmp_path / "raw.h5"), "-o", str(tmp_path / "out.nii"), *options])
    magnitude, phase = (nibabel.load(tmp_path / name).get_fdata() for name in ("out.nii", "out_2.nii"))
    assert np.allclose(phase[magnitude > 0.1 * magnitude.max()], 0.4, atol=0.02)

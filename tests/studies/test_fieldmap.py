"""Measuring the field, on scans whose field is known and on real ones."""

import tomllib
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from scenes import HEAD, error, result
from scipy import ndimage
from uneven_magnet import Magnet

from pecos_stream import PecosError, scan_from_arrays, sim
from pecos_stream.cli import main
from pecos_stream.mrd.files import write_scan
from pecos_stream.sources.marge.field_text import read_fit
from pecos_stream.sources.opening import open_any
from pecos_stream.studies.fieldmap import survey, write


def bowl(x, y, z):
    return 0.12 * x * x - 0.1 * y * y + 0.05 * x * y + 4 * y + 6 * z


def bumpy(x, y, z):
    return bowl(x, y, z) / 4 + 60 * np.exp(-((x - 20) ** 2 + (y - 30) ** 2) / 400)


def measured(*scans, **options):
    reports = []
    found = survey(scans, report=reports.append, **options)
    return found, " ".join(report.text for report in reports if getattr(report, "level", "") == "warning")


def missed_hz(found, magnet):
    return np.sqrt(np.mean((found.field.hz - magnet.field(*magnet.places()))[magnet.truth > 0.2] ** 2))


@pytest.mark.parametrize(
    ("magnet", "times_ms", "options", "most_hz"),
    [
        pytest.param(Magnet(bowl), (1, 2.5), {}, 6, id="wrapped and distorted"),
        pytest.param(Magnet(lambda x, y, z: 5 * y), (9, 10), {}, 3, id="echoes off the centre"),
        pytest.param(Magnet(bumpy, coils=4, noise=0.02), (2, 6), {}, 3, id="coils and detail"),
        pytest.param(Magnet(lambda *r: bumpy(*r) + 300), (2, 6, 11.5), {}, 3, id="uneven echoes tell the offset"),
        pytest.param(Magnet(bumpy), (2, 4, 6), {"backward": [1], "odd_phase": 0.8}, 3, id="bipolar"),
        pytest.param(Magnet(lambda *r: 4 * bowl(*r), readout_ms=1e-4), (0.35, 0.55), {}, 20, id="single points"),
    ],
)
def test_the_map_is_the_field(magnet, times_ms, options, most_hz):
    found, warnings = measured(magnet.scan(times_ms, **options))
    assert missed_hz(found, magnet) < most_hz
    assert not warnings
    steps = [abs(np.diff(found.field.hz, axis=axis)) for axis in (1, 2)]
    truth = [abs(np.diff(magnet.field(*magnet.places()), axis=axis)) for axis in (1, 2)]
    assert max(map(np.max, steps)) < 1.5 * max(map(np.max, truth))  # as smooth outside the object


def test_marges_single_point_double_shot_is_measured(tmp_path):
    from scipy.io import savemat

    k = np.stack(np.meshgrid(*[np.arange(16) - 8] * 3, indexing="ij"), axis=-1)
    mask = np.linalg.norm(k, axis=-1) <= 8
    blob = np.exp(-(k**2).sum(-1) / 8)[mask]
    windows = np.zeros((mask.sum() + 1, 21), complex)
    windows[:-1, 10] = blob
    keys = {"seqName": "SPDS", "mask": mask.ravel(), "deadTime": [350.0, 450.0], "data_decimated_a": windows.ravel()}
    keys |= {"nPoints": [16] * 3, "fov": [20.0] * 3, "dfov": [0.0] * 3, "axesOrientation": [2, 1, 0], "nScans": 1}
    savemat(tmp_path / "spds.mat", keys | {"data_decimated_b": np.exp(-0.2j * np.pi) * windows.ravel()})
    found, _ = measured(open_any(tmp_path / "spds.mat"))
    assert found.field.hz == pytest.approx(1000, abs=1)  # a tenth of a cycle in 0.1 ms


def test_shifted_spin_echoes_of_a_noisy_object_in_pieces():
    def tubes(x, y, z):
        return (np.hypot((x + 15) % 30 - 15, (y + 15) % 30 - 15) < 8) * (np.hypot(x, y) < 78) * 1.0

    magnet = Magnet(lambda x, y, z: bowl(x, y, z) + 20 * y, tubes, n=64, noise=0.1)
    scans = [magnet.scan([shift_ms], stated=False, seed=seed) for seed, shift_ms in enumerate((0, 0.8))]
    assert missed_hz(measured(*scans, times_ms=(0, 0.8))[0], magnet) < 15  # of 4 kHz, which wraps three times


def test_a_spiral_is_measured_through_its_own_blur():
    path, faults = sim.spiral(20e-3, 2), sim.Faults(field_hz=lambda x, y, z: 500 * x * x - 300 * y * y + 60 * x)
    later = replace(path, start_s=path.start_s + 2e-3)
    scans = [sim.simulate(HEAD, each, faults, matrix=48) for each in (path, later)]
    found, _ = measured(*(scan.scan for scan in scans), times_ms=(0, 2))
    assert abs(found.field.hz - scans[0].field_hz)[scans[0].truth > 0.15].mean() < 2


def test_an_undersampled_scan_is_measured_from_its_centre_or_refused():
    def scans(calibration):
        path = sim.cartesian(48, 2, lines=np.arange(-24, 24, 2), calibration=calibration)
        faults = sim.Faults(coils=4, field_hz=lambda x, y, z: 600 * x * x + 200 * y)
        return [sim.simulate(HEAD, replace(path, start_s=path.start_s + late_s), faults) for late_s in (0, 1e-3)]

    first, second = scans(20)
    found, _ = measured(first.scan, second.scan, times_ms=(0, 1))
    assert abs(found.field.hz - first.field_hz)[first.truth > 0.15].mean() < 8
    with pytest.raises(PecosError, match="no full centre"):
        measured(*(each.scan for each in scans(0)), times_ms=(0, 1))


def test_every_output_straightens_a_scan_of_another_geometry(tmp_path):
    centres = tuple((4, 0, z) for z in (-30, -6, 18, -18, 6, 30))  # interleaved
    write_scan(tmp_path / "echoes.mrd", Magnet(bowl, n=32, centres=centres, siemens=True).scan((1, 1.8)))
    tilted = ((0, 0.96, 0.28), (-1, 0, 0), (0, -0.28, 0.96))
    other = Magnet(bowl, n=41, fov_mm=180, centres=((0, 5, 2),), directions=tilted, siemens=True)
    for name in "b0.npy", "b0.nii.gz":
        with pytest.raises(SystemExit, match="0"):
            main(["fieldmap", str(tmp_path / "echoes.mrd"), "-o", str(tmp_path / name), "--degree", "2"])
        found = result(other.scan(), settings={"field_map.file": tmp_path / name})
        assert error(found.pixels, other.truth) < 0.06
        assert not found.warnings
    assert error(result(other.scan(), tmp_path / "b0-chain.toml").pixels, other.truth) < 0.06
    assert error(result(other.scan()).pixels, other.truth) > 0.2

    assert np.load(tmp_path / "b0.npy").shape == (6, 32, 32)
    assert (tmp_path / "b0.png").read_bytes().startswith(b"\x89PNG")
    volume = nibabel.load(tmp_path / "b0.nii.gz")
    right, anterior, superior, _ = volume.affine @ [20, 11, 4, 1]
    assert volume.get_fdata()[20, 11, 4] == pytest.approx(bowl(-right, -anterior, superior), abs=10)
    terms = tomllib.loads((tmp_path / "b0-chain.toml").read_text())["gadget"][0]["polynomial"]
    assert [-terms[name] for name in ("x2", "y", "z")] == pytest.approx([0.12, 4, 6], rel=0.05)
    assert read_fit((tmp_path / "b0-marge.txt").read_text()) == pytest.approx(terms)


def test_doubts_and_refusals(tmp_path):
    magnet = Magnet(bumpy, n=24)
    assert "opposite directions" in measured(magnet.scan((2, 4), backward=[1]))[1]
    assert "cannot tell" in measured(replace(magnet, field=lambda x, y, z: 0 * x + 200).scan((2, 4)))[1]
    one, two = magnet.scan((2,)), magnet.scan((2, 4), stated=False)
    for scans, options, words in [
        ([one], {}, "needs two or more"),
        ([one, one], {}, "two that differ"),
        ([two], {}, "Give --times"),
        ([two], {"times_ms": (1, 2, 3)}, "there are 2 echoes"),
        ([one, replace(magnet, n=20).scan((4,))], {}, "differ in matrix"),
        ([one, replace(magnet, centres=((0, 0, 9),)).scan((4,))], {}, "different places"),
        ([replace(magnet, subject=lambda x, y, z: 0 * x).scan((2, 4))], {}, "no object"),
    ]:
        with pytest.raises(PecosError, match=words):
            measured(*scans, **options)


def test_two_takes_straighten_a_real_grid_of_tubes(data, tmp_path):
    takes = np.load(data / "anatomy/lowfield_tubes_3d.npy")
    scans = [scan_from_arrays(take, (128, 128, 12), fov_mm=(192, 192, 192), dwell_us=50) for take in takes]
    found, warnings = measured(*scans, times_ms=(0.001, 0.05))
    assert not warnings
    # Seen along y, a straight grid is seven columns with gaps between them.
    profiles = [np.maximum(image[4:9].mean(0) / image.max() - 0.2, 0).sum(0) for image in (found.before, found.after)]
    before, after = (ndimage.label(profile > 0.1 * profile.max())[1] for profile in profiles)
    assert (before < 4, after) == (True, 7)


def test_a_real_gradient_echo_brings_an_epi_nearer_to_itself(data, tmp_path):
    gre, epi = (data / "pulseq" / name for name in ("gre_3echoes.dat", "epi_distorted.dat"))
    found, warnings = measured(open_any(gre, seq=gre.with_suffix(".seq")))
    assert not warnings
    write(found, tmp_path / "b0.npy")
    reference = ndimage.gaussian_filter(found.after[0], 0.8)[::2, ::2].ravel()
    runs = [{}, *({"field_map.file": tmp_path / "b0.npy", "field_map.scale": sign} for sign in (1, -1))]
    scan = open_any(epi, seq=epi.with_suffix(".seq"))
    found = [result(replace(scan, readouts=list(scan.readouts)), settings=settings) for settings in runs]
    plain, right, wrong = (np.corrcoef(each.pixels.ravel(), reference)[0, 1] for each in found)
    assert wrong < plain < right - 0.02
    assert ["shim" in each.warnings for each in found[:2]] == [False, True]  # the echo comes 15 lines late

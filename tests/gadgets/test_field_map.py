"""B0 maps, against a simulator that applies the field on its own dense pixels."""

from dataclasses import replace
from math import comb

import nibabel
import numpy as np
import pytest
from scenes import HEAD, error, result
from uneven_magnet import Magnet

from pecos_stream import PecosError, sim
from pecos_stream.serve import Server

N = 48
SCANS = {  # and the field's strength in Hz
    "EPI": (sim.epi(N * N * sim.trajectories.NYQUIST_DWELL_S, 4), 130),
    "spiral": (sim.spiral(20e-3, 4), 70),
    "Cartesian": (sim.cartesian(N, 4, nyquist_dwell_s=4e-3 / N), 900),
    "gradient echo": (sim.cartesian(N, 4, te_s=3e-3, nyquist_dwell_s=4e-3 / N), 450),
}


def bowl(x, y):
    return 10 * x * x - 4 * y * y + 3 * x * y + 0.4 * x - 0.2


def bowl_in_mm(hz):
    """The simulator's FOV is 20 mm."""
    return {"x2": hz * 10 / 400, "y2": -hz * 4 / 400, "xy": hz * 3 / 400, "x": hz * 0.4 / 20, "1": -0.2 * hz}


def uneven(name):
    path, hz = SCANS[name]
    return sim.simulate(HEAD, path, sim.Faults(0.002, phase=0.7, field_hz=lambda x, y, z: hz * bowl(x, y)), matrix=N)


@pytest.mark.parametrize("chain", ["default", "art"])
@pytest.mark.parametrize("name", SCANS)
def test_a_map_undoes_distortion_and_blur(name, chain):
    scan, settings = uneven(name), {"art.relaxation": 0.3}
    mapped = result(scan, chain, settings | {"field_map.polynomial": bowl_in_mm(SCANS[name][1])})
    assert error(mapped.pixels, scan.truth) < 0.4 * error(result(scan, chain, settings).pixels, scan.truth)


def test_an_array_of_any_resolution_agrees_with_the_polynomial(tmp_path):
    scan, hz, alike = uneven("Cartesian"), SCANS["Cartesian"][1], {"art.iterations": 12}
    expected = result(scan, settings={"field_map.polynomial": bowl_in_mm(hz)} | alike).pixels
    np.save(tmp_path / "plane.npy", hz * bowl(*np.meshgrid(np.arange(-15, 16) / 31, np.arange(-40, 40) / 80)))
    np.save(tmp_path / "magnet.npy", np.tile(hz * bowl(*np.meshgrid(*[np.arange(-40, 40) / 40] * 2)), (3, 1, 1)))
    for name, size in ("plane", {}), ("magnet", {"field_map.fov_mm": (40, 40, 40)}):
        found = result(scan, settings={"field_map.file": tmp_path / f"{name}.npy"} | size | alike)
        assert error(found.pixels, expected) < 0.02


def test_a_polynomial_follows_an_oblique_slice_off_the_centre():
    scan = sim.simulate(HEAD, SCANS["Cartesian"][0], sim.Faults(field_hz=lambda x, y, z: 30 * (20 * x * 0.6 + 40)))
    place = {"position": (0, 7, 40), "read_dir": (0.8, 0, 0.6), "phase_dir": (0, 1, 0), "slice_dir": (-0.6, 0, 0.8)}
    moved = replace(scan.scan, readouts=[replace(readout, head=replace(readout.head, **place)) for readout in scan])
    assert error(result(moved, settings={"field_map.polynomial": {"z": 30}}).pixels, scan.truth) < 0.15
    assert error(result(moved).pixels, scan.truth) > 0.6


def test_a_remote_client_cannot_name_a_file(tmp_path):
    np.save(tmp_path / "b0.npy", np.zeros((4, 4)))
    (tmp_path / "chain.toml").write_text("extends = 'default'\n[[gadget]]\nname = 'field_map'\nfile = 'b0.npy'")
    scan = uneven("Cartesian")
    assert result(scan, tmp_path / "chain.toml").attributes["PecosFieldHz"] == ["0", "0"]
    with Server() as server:
        for asked in ("default", {"field_map.file": str(tmp_path / "b0.npy")}), (tmp_path / "chain.toml",):
            with pytest.raises(PecosError, match="server"):
                result(scan, *asked, to=f"127.0.0.1:{server.port}")


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (None, "cannot be read"),
        (np.array([{}]), "not a whole .npy file"),
        (np.zeros((4, 4), complex), "real numbers"),
        (np.full((4, 4), np.nan), "not finite"),
        (np.zeros((3, 4, 4))[:, None], "real numbers"),
        (np.full((4, 4), 3e7), "Give it in Hz"),
    ],
)
def test_a_bad_map_is_refused(stored, words, tmp_path):
    if stored is not None:
        np.save(tmp_path / "b0.npy", stored)
    with pytest.raises(PecosError, match=words):
        result(sim.simulate(HEAD, sim.cartesian(16, 2)), settings={"field_map.file": tmp_path / "b0.npy"})


@pytest.mark.parametrize("name", ["EPI", "spiral"])
def test_a_map_of_110_cycles_gives_its_image(name, tmp_path):
    scan, hz = uneven(name), SCANS[name][1]
    shot_s = scan.trajectory.dwell_s * scan.trajectory.k[0].shape[-1] * (N if name == "EPI" else 1)
    field = hz * bowl(*np.meshgrid(*[np.arange(N) / N - 0.5] * 2))
    expected = result(scan, settings={"field_map.polynomial": bowl_in_mm(hz)}).pixels
    field[0, 0] = field.min() + 110 / shot_s
    np.save(tmp_path / "b0.npy", field)
    assert error(result(scan, settings={"field_map.file": tmp_path / "b0.npy"}).pixels, expected) < 0.05


def test_a_map_too_strong_to_model_is_refused():
    with pytest.raises(PecosError, match="Check that the map is in Hz"):
        result(uneven("EPI"), settings={"field_map.polynomial": {"x": 5000}})


def halbach(x, y, z):
    return 0.12 * x * x - 0.1 * y * y + 0.05 * x * y + 4 * y + 6 * z + 150


HALBACH = {"x2": 0.12, "y2": -0.1, "xy": 0.05, "y": 4, "z": 6, "1": 150}


def miss(magnet, settings, chain="default"):
    """Over the whole FOV, so that ghosts outside the object count."""
    found = result(magnet.scan(), chain, settings)
    assert "field" not in found.warnings
    return error(np.concatenate([image.data[0] for image in found.images]), magnet.truth, magnet.truth > -1)


@pytest.mark.parametrize("oversampling", [1, 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_fit_that_explodes_outside_the_object_does_no_harm(sign, oversampling):
    """Up to a third of a megahertz in the corners, and a fold on one side of every row."""
    hz = sign * 1e-17
    wild = {f"x{2 * j}y{10 - 2 * j}".replace("x0", "").removesuffix("y0"): hz * comb(5, j) for j in range(6)}
    magnet = Magnet(
        lambda x, y, z: halbach(x, y, z) + hz * (x * x + y * y) ** 5, n=50, fov_mm=250, oversampling=oversampling
    )
    assert miss(magnet, {"field_map.polynomial": HALBACH | wild}) < 0.06


def test_a_fit_that_explodes_outside_the_object_serves_a_spiral():
    scan, tame = uneven("spiral"), bowl_in_mm(SCANS["spiral"][1])
    wild = result(scan, settings={"field_map.polynomial": tame | {"x10y10": 1e-15}})
    assert error(wild.pixels, result(scan, settings={"field_map.polynomial": tame}).pixels) < 0.05


@pytest.mark.parametrize("chain", ["default", "art"])
def test_non_linear_gradients_are_undone_with_their_intensity(chain):
    def warp(x, y, z):
        return -2e-5 * x**3 + 1e-3 * y * y, 0 * x, 0 * x

    turned = ((0.6, 0.8, 0), (-0.8, 0.6, 0), (0, 0, 1))
    magnet = Magnet(halbach, warp=warp, centres=((8, -6, 0),), directions=turned)
    settings = {"field_map.polynomial": HALBACH, "art.relaxation": 0.3}
    assert miss(magnet, settings | {"field_map.warp_x": {"x3": -2e-5, "y2": 1e-3}}, chain) < 0.08
    assert miss(magnet, settings, chain) > 0.2


@pytest.mark.parametrize("siemens", [False, True])
def test_a_nifti_map_is_placed_by_its_geometry_and_read_in_its_unit(siemens, tmp_path):
    ras = np.array([[0, 0, 5, -120], [-6, 0, 0, 130], [0, 7, 0, -90], [0, 0, 0, 1.0]])
    right, anterior, superior = np.tensordot(ras[:3], [*np.indices((44, 28, 50)), np.ones((44, 28, 50))], 1)
    nibabel.Nifti1Image(2 * np.pi * halbach(-right, -anterior, superior), ras).to_filename(tmp_path / "b0.nii.gz")
    (tmp_path / "b0.json").write_text('{"Units": "rad/s"}', encoding="utf-8-sig")
    tilted = ((0, 0.8, 0.6), (1, 0, 0), (0, 0.6, -0.8))
    magnet = Magnet(halbach, centres=((5, 0, 10), (5, 12, -6)), directions=tilted, siemens=siemens, n=41)
    assert miss(magnet, {"field_map.file": tmp_path / "b0.nii.gz"}) < 0.06


def test_an_array_lies_as_the_images_of_a_siemens_scan_do(tmp_path):
    magnet = Magnet(halbach, siemens=True)
    np.save(tmp_path / "b0.npy", halbach(*magnet.places()))
    assert miss(magnet, {"field_map.file": tmp_path / "b0.npy", "field_map.scale": -1}) < 0.06


def test_a_map_that_is_zero_outside_the_object_leaves_no_ghost(tmp_path):
    magnet = Magnet(halbach)
    np.save(tmp_path / "b0.npy", halbach(*magnet.places()) * (magnet.truth > 0.05))
    assert miss(magnet, {"field_map.file": tmp_path / "b0.npy"}) < 0.06


def test_whole_frequencies_are_taken_from_the_header_s_or_refused(tmp_path):
    magnet, settings = Magnet(halbach, frequency_hz=3e6), {"field_map.file": tmp_path / "b0.npy"}
    np.save(tmp_path / "b0.npy", 3e6 + halbach(*magnet.places()))
    found = result(magnet.scan(), settings=settings)
    assert "3000000 Hz was taken off" in found.warnings
    assert error(found.pixels, magnet.truth) < 0.05
    for frequency_hz in None, 2.1e6:
        with pytest.raises(PecosError, match="from the receiver's frequency"):
            result(replace(magnet, frequency_hz=frequency_hz).scan(), settings=settings)


def test_a_map_that_cannot_give_a_right_image_draws_a_warning(tmp_path):
    assert "below 0.5 Hz" in result(Magnet().scan(), settings={"field_map.polynomial": {"x": 1e-7}}).warnings
    assert "out of the band" in result(Magnet().scan(), settings={"field_map.polynomial": {"1": 7000}}).warnings
    folding = Magnet(lambda x, y, z: 0.45 * x * x)
    assert "piles" in result(folding.scan(), settings={"field_map.polynomial": {"x2": 0.45}}).warnings
    np.save(tmp_path / "b0.npy", np.zeros((8, 8, 8)))
    for size_mm, outside in (80, True), (160, False):
        settings = {"field_map.file": tmp_path / "b0.npy", "field_map.fov_mm": (size_mm,) * 3}
        assert ("outside the field map" in result(Magnet().scan(), settings=settings).warnings) == outside


def test_a_gradient_echo_that_a_linear_field_moves_off_the_centre_stays_right():
    """The echo comes 9 lines late, and `align` has centred k-space on it."""
    scan = Magnet(lambda x, y, z: 5 * y + 0.01 * x * x).scan((9,))
    assert "PecosEchoShift" in result(scan, "fft").attributes
    found = result(scan, settings={"field_map.polynomial": {"y": 5, "x2": 0.01}})
    assert found.attributes["PecosFieldEchoMs"] == "9"
    assert error(found.pixels, Magnet().truth) < 0.03

import runpy
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from console_scans import DWELL_US, WAIT_S, Console, error, proxy, truth, zmq_server
from matplotlib.image import imread
from scipy.io import loadmat

from pecos_stream import reconstruct
from pecos_stream.consoles import Bridge, Layout, open_any
from pecos_stream.consoles.replies import samples_of
from pecos_stream.errors import PecosError
from pecos_stream.mrd.readout import Flag
from pecos_stream.serve import Server
from pecos_stream.sim import shepp_logan
from pecos_stream.sources.layout import Plan

ORDER = np.random.default_rng(0).permutation(24)
LAYOUT = Layout(
    matrix=(32, 24),
    fov_mm=(160, 120),
    dwell_us=DWELL_US,
    oversampling=2,
    padding=5,
    lines=ORDER,
    batches=10,
    averages=2,
    noise_windows=(2, 1, 1),
    dummy_windows=1,
)


@pytest.fixture(scope="module")
def runs():
    console, made = Console(32, 2, padding=5, late=3, noise=0.002), []
    for noise, lines in zip((2, 1, 1), np.split(ORDER, [10, 20]), strict=True):
        for _ in range(2):
            windows = [console.window() for _ in range(noise)] + [console.window(lambda k: 0.9 + 0 * k)]
            made.append(np.concatenate(windows + [console.line(line - 12) for line in lines]))
    return made


def image_of(runs, layout=LAYOUT, to=None, **options):
    bridge = Bridge(layout, to, **options)
    for run in runs:
        bridge.add(({"rx0": run}, {}) if isinstance(run, np.ndarray) else run)
    (image,) = bridge.finish()
    return image


@pytest.fixture(scope="module")
def local(runs):
    return image_of(runs)


def test_a_sensor_on_the_second_receiver_is_used_and_saved(runs, tmp_path):
    random = np.random.default_rng(2)
    rooms = [0.05 * random.standard_normal(2 * len(run)).view(complex) for run in runs]
    heard = [{"rx0": run + 0.6j * room, "rx1": room} for run, room in zip(runs, rooms, strict=True)]
    quiet = image_of(runs, chain="fft")
    with Bridge(LAYOUT, chain="fft", sensors=[1]) as bridge:
        for run in heard:
            bridge.add(run)
        (image,) = bridge.finish()
        bridge.save(tmp_path / "scan.mrd")
    assert error(image, quiet) < 0.02
    assert error(image_of([run["rx0"] for run in heard], chain="fft"), quiet) > 0.1
    np.testing.assert_array_equal(reconstruct(tmp_path / "scan.mrd", "fft")[0].data[0, 0], image)


def test_the_image_is_the_object_and_would_not_be_without_the_receiver_in_the_model(runs, local, tmp_path):
    assert local.shape == (24, 32)
    assert error(local, truth((32, 24))) < 0.02
    (tmp_path / "plain.toml").write_text('extends = "default"\nwithout = ["cic"]\n')
    assert error(image_of(runs, chain=str(tmp_path / "plain.toml")), truth((32, 24))) > 0.05


def test_every_transport_and_a_cut_link_give_the_same_pixels(runs, local):
    with Server() as server:
        np.testing.assert_array_equal(image_of(runs, to=f"127.0.0.1:{server.port}"), local)
    with zmq_server() as endpoint:
        np.testing.assert_array_equal(image_of(runs, to=endpoint), local)
        with proxy(endpoint, up=[25_000]) as first, proxy(first.endpoint, down=[3_500]) as second:
            np.testing.assert_array_equal(image_of(runs, to=second.endpoint), local)
        assert (first.cuts, second.cuts) == (1, 1)


def test_conjugation_and_excitation_phase(runs, local):
    np.testing.assert_array_equal(image_of([run.conj() for run in runs], replace(LAYOUT, conjugate=True)), local)
    bridge = Bridge(LAYOUT)
    for run, plan in zip(runs, Plan(LAYOUT).runs, strict=True):
        phases = np.radians(117.0) * np.arange(len(plan.readouts)) ** 2
        turned = run.reshape(-1, 84) * np.exp(1j * np.r_[np.zeros(plan.noise + 1), phases])[:, None]
        bridge.add(turned.ravel(), phase_rad=phases)
    assert error(bridge.finish()[0], local) < 1e-3


def test_two_channels(runs):
    noise = np.random.default_rng(2)
    both = [
        ({"rx0": run, "rx1": 0.5j * run + 3e-4 * noise.standard_normal(2 * len(run)).view(complex)}, {}) for run in runs
    ]
    assert error(image_of(both), truth((32, 24))) < 0.02


def test_the_raw_reply_is_reinterpreted_and_scaled_as_the_client_does():
    reply = [128, 1, 0, 65541, {"run_seq": {"rx1_i": [3221225472, 5], "rx1_q": [2**30, 4294967295]}}, {}]
    expected = 1.3448 * np.array([[-64 + 64j, (5 - 1j) / 2**24]])
    np.testing.assert_allclose(samples_of(reply, 614 / 122.88), expected, rtol=1e-4)
    np.testing.assert_allclose(samples_of((reply, {}), 614 / 122.88), expected, rtol=1e-4)


def test_a_bad_run_is_refused_and_can_be_repeated(runs, local):
    bridge, good = Bridge(LAYOUT), runs[0]
    refusals = [
        (({"rx0": good[:-1]}, {}), "1091 samples, but 1092"),
        (({"rx0": good[:-84]}, {}), "1008 samples, but 1092"),
        (({"rx0": good}, {"errors": ["RX FIFO full"]}), "RX FIFO full"),
        ([128, 1, 0, 65541, {"run_seq": 0}, {}], "0 samples, but 1092"),
        ([128, 1, 0, 65541, {"run_seq": 0}, {b"errors": [b"ran dry"]}], "ran dry"),
        (({"rx0": good, "rx1": good[1:]}, {}), "rx1 has 1091"),
        ("rx0", "Experiment.run"),
        (good.real, "complex"),
    ]
    for result, message in refusals:
        with pytest.raises(PecosError, match=message):
            bridge.add(result)
    with pytest.warns(RuntimeWarning, match="nearly full"):
        bridge.add(({"rx0": good}, {"warnings": ["RX FIFO nearly full"]}))
    with pytest.raises(PecosError, match="2 channels"):
        bridge.add(np.stack([good, good]))
    with pytest.raises(PecosError, match="1 of 6 runs"):
        bridge.finish()
    for run in runs[1:]:
        bridge.add(run)
    with pytest.raises(PecosError, match="all were added"):
        bridge.add(good)
    np.testing.assert_array_equal(bridge.finish()[0], local)


def test_a_failed_reconstruction_loses_no_samples(runs, local, tmp_path):
    bridge = Bridge(LAYOUT, chain="marcoss")
    for run in runs:
        bridge.add(run)
    with pytest.raises(PecosError, match=r"marcos.*save\(\)"):
        bridge.finish()
    bridge.save(tmp_path / "scan.mrd")
    flags = [readout.head.flags for readout in open_any(tmp_path / "scan.mrd").readouts]
    assert (len(flags), flags.count(Flag.NOISE), flags.count(Flag.DUMMY)) == (62, 8, 6)
    np.testing.assert_array_equal(reconstruct(tmp_path / "scan.mrd")[0].data[0, 0], local)


@pytest.mark.parametrize("noise_windows", [0, 4])
def test_the_noise_estimate_allows_for_the_filter(noise_windows, tmp_path):
    console = Console(64, 2, noise=0.01)
    bridge = Bridge(
        Layout(matrix=(64, 64), fov_mm=(99, 99), dwell_us=DWELL_US, oversampling=2, noise_windows=noise_windows)
    )
    bridge.add(
        np.concatenate([console.window() for _ in range(noise_windows)] + [console.line(k) for k in range(-32, 32)])
    )
    bridge.finish()
    bridge.save(tmp_path / "scan.mrd")
    # 32 clocks of white noise go into a nominal point, and 64² points into a pixel.
    expected = 0.01 / 32**0.5 * 64
    assert float(reconstruct(tmp_path / "scan.mrd")[0].attributes["PecosNoise"]) == pytest.approx(expected, rel=0.15)


def test_a_scan_can_be_stopped_early_or_given_up(runs):
    bridge = Bridge(LAYOUT)
    for run in runs[:5]:
        bridge.add(run)
    assert error(bridge.finish(partial=True)[0], truth((32, 24))) < 0.02
    with Bridge(LAYOUT) as bridge:
        bridge.add(runs[0])
    with pytest.raises(PecosError, match="given up"):
        bridge.finish(partial=True)


def test_a_long_3d_scan_shows_a_preview_before_it_ends():
    console, previews, seen = Console(16, 2, padding=4), [], threading.Event()
    layout = Layout(
        matrix=(16, 16, 12), fov_mm=(100, 100, 75), dwell_us=DWELL_US, oversampling=2, padding=4, batches=16
    )

    def show(pixels):
        previews.append(pixels)
        if error(pixels, truth((16, 16, 12))) < 0.25:
            seen.set()

    bridge = Bridge(layout, preview=show, settings={"preview.every_s": 0.05})
    for partition in range(12):
        if partition == 10:
            assert seen.wait(WAIT_S)
        bridge.add(np.concatenate([console.line(line - 8, partition - 6) for line in range(16)]))
    (volume,) = bridge.finish()
    assert volume.shape == previews[0].shape == (12, 16, 16)
    assert error(volume, truth((16, 16, 12))) < 0.1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"matrix": (32, 24, 4)}, "a FOV for each axis"),
        ({"matrix": (32.5, 24)}, "matrix must be whole"),
        ({"fov_mm": (0, 100)}, "fov_mm"),
        ({"dwell_us": float("nan")}, "dwell_us"),
        ({"oversampling": 4000}, "65535"),
        ({"lines": np.arange(24) - 12}, "from 0"),
        ({"lines": [[0], [1, 2]]}, "lines"),
        ({"batches": (10, 10)}, "20 readouts, but the scan has 24"),
        ({"noise_windows": (1, 1)}, "each of the 3 batches"),
        ({"trajectory": np.ones((24, 84, 2))}, "not both"),
        ({"lines": None, "trajectory": np.full((24, 84, 2), 0.5)}, "cycles per FOV"),
        ({"lines": None, "trajectory": np.ones((24, 84))}, "shape"),
    ],
)
def test_an_impossible_layout_is_refused_by_name(change, message):
    with pytest.raises(PecosError, match=message):
        Bridge(replace(LAYOUT, **change))


def test_a_console_that_sends_its_scan_away_loads_no_heavy_library(runs, tmp_path):
    np.save(tmp_path / "run.npy", runs[0][3 * 84 :])
    code = f"""
import sys, numpy
from pecos_stream.consoles import Bridge, Layout
layout = Layout(matrix=(32, 10), fov_mm=(100, 100), dwell_us={DWELL_US}, oversampling=2, padding=5)
bridge = Bridge(layout, sys.argv[1], chain="fft")
bridge.add(numpy.load(sys.argv[2]))
print(bridge.finish()[0].shape, sorted(set(sys.modules) & {{"numba", "scipy", "h5py", "matplotlib", "finufft"}}))
"""
    with zmq_server() as endpoint:
        output = subprocess.check_output([sys.executable, "-c", code, endpoint, tmp_path / "run.npy"], text=True)
    assert output == "(10, 32) []\n"


def test_the_example_draws_its_phantom(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example", "-o", str(tmp_path / "image.png")])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/simulated_console.py"), run_name="__main__")
    assert error(imread(tmp_path / "image.png")[..., 0], shepp_logan().truth((64, 64, 1))) < 0.2


@pytest.mark.filterwarnings("ignore:In places")
def test_a_real_undecimated_radial_scan_over_zeromq(data):
    samples, angles = loadmat(data / "marcos_radial_x3.mat")["data_over"].ravel(), np.pi * np.arange(201) / 201
    trajectory = (np.arange(384)[:, None] / 3 - 64) * np.stack([np.cos(angles), np.sin(angles)], axis=1)[:, None]
    layout = Layout(
        matrix=(128, 128), fov_mm=(100, 100), dwell_us=15.625, oversampling=3, trajectory=trajectory, batches=67
    )
    with zmq_server() as endpoint:
        image = image_of(np.split(samples, 3), layout, endpoint)
    y, x = np.indices(image.shape)
    radius = np.hypot(x - 60, y - 63)
    inside = np.median(image[radius < 42])
    assert image[radius > 52].mean() < 0.1 * inside  # few streaks
    assert np.mean(image[(radius > 20) & (radius < 42)] > 0.6 * inside) > 0.8  # evenly bright
    comb = image[68, 22:50]  # the phantom's walls, a pixel thick and four apart
    assert ((comb[1:-1] < 0.6 * inside) & (comb[1:-1] < comb[:-2]) & (comb[1:-1] < comb[2:])).sum() >= 6
    assert error(reconstruct(data / "marcos_radial_x3.mat")[0].data, image) < 1e-3

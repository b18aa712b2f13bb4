"""simulate, demo and compare, as a user types them."""

import re
from dataclasses import replace
from time import monotonic

import numpy as np
import pytest
from documented import examples
from PIL import Image

from pecos_stream import reconstruct, sim
from pecos_stream.cli import main
from pecos_stream.errors import PecosError
from pecos_stream.mrd.files import open_scan, write_scan
from pecos_stream.mrd.header.writer import write_header
from pecos_stream.mrd.readout import Flag
from pecos_stream.serve import Server
from pecos_stream.studies.comparison.dropping import drop_lines
from pecos_stream.studies.metrics import psnr


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        with pytest.raises(SystemExit) as end:
            main(line.split())
        out, err = capsys.readouterr()
        assert end.value.code == status, err
        return out + err

    return command


def likeness(image, truth):
    return np.corrcoef(image.ravel(), truth.ravel())[0, 1]


@pytest.mark.parametrize(
    "options",
    [
        "--matrix 32 --duration-ms 12 --oversampling 3",
        "--matrix 32 --trajectory spiral --duration-ms 14 --oversampling 2 --acceleration 0.7",
        "--matrix 32 --trajectory radial --oversampling 2 --coils 3 --noise 0.01",
        "--matrix 32,24,10 --trajectory cartesian --object head --oversampling 2 --fov 200,150,100",
    ],
)
def test_a_simulated_file_reconstructs_to_its_truth(run, options):
    run(f"simulate -o scan.h5 --truth truth.npy {options}")
    (image,) = reconstruct("scan.h5", "fft")
    assert image.data[0].shape == np.load("truth.npy").shape
    assert likeness(image.data, np.load("truth.npy")) > 0.93


def test_a_picture_comes_back_unflipped_and_a_field_map_moves_it(run):
    picture = np.zeros((64, 64), np.uint8)
    picture[8:20, 30:50] = 200
    Image.fromarray(picture).save("object.png")
    np.save("field.npy", np.full((5, 5), 1e6 / (32 * 50) * 3))  # three pixels' worth of bandwidth
    run("simulate -o scan.mrd --object object.png --trajectory cartesian --matrix 32 --dwell-us 50 --field field.npy")
    (image,) = reconstruct("scan.mrd", "fft")
    assert likeness(image.data, np.roll(picture[::2, ::2], 3, axis=1)) > 0.97


def test_towards_a_server_it_is_never_faster_than_the_scan(run):
    with Server() as server:
        start = monotonic()
        text = run(
            f"simulate --to 127.0.0.1:{server.port} --chain fft -o images.npy "
            "--trajectory cartesian --matrix 16 --tr-ms 10 --repetitions 2"
        )
    assert monotonic() - start > 0.3
    assert "lasts 320 ms" in text
    assert "Received 2 images" in text
    assert np.load("images.npy").size == 2 * 16 * 16


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate", "-o FILE.h5"),
        ("simulate -o a.png", ".h5 or .mrd"),
        ("simulate -o a.h5 --chain fft", "go with --to"),
        ("simulate -o a.h5 --trajectory rosette", "epi, spiral, radial, cartesian"),
        ("simulate -o a.h5 --acceleration 2", "--acceleration goes with --trajectory spiral or radial"),
        ("simulate -o a.h5 --matrix 8,8,8", "3D --matrix"),
        ("simulate -o a.h5 --duration-ms -3", "--duration-ms"),
        ("simulate -o a.h5 --object brain", "'brain'"),
        ("simulate -o a.h5 --object spins:left", "places in FOVs"),
        ("simulate -o a.h5 --object junk.npy", "not a .npy file"),
        ("simulate -o a.h5 --object junk.png", "cannot be read as a picture"),
        ("simulate -o a.h5 --field junk.npy --truth junk.npy", "overwrite"),
        ("simulate -o a.h5 --fov 20,20", "three numbers"),
        ("demo -o a.jpg", ".png"),
        ("compare junk.png -o junk.png", "input"),
        ("compare a.h5 --centre 3", "--drop"),
        ("reproduce -o figures --figure 12", "1 to 11"),
    ],
)
def test_impossible_options_are_refused_by_name(run, tmp_path, line, message):
    for name in ("junk.npy", "junk.png"):
        (tmp_path / name).write_text("junk")
    assert message in run(line, status=1)
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == ["junk", "junk"]


def test_the_demo_shows_pecos_ahead_of_the_fft(run):
    fft, pecos = map(float, re.findall(r"SSIM ([\d.]+)", run("demo")))
    assert pecos > fft + 0.1
    assert Image.open("demo.png").width > 900


def test_compare_scores_what_dropping_lines_costs_each_chain(run):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 96)] * 2)
    rings = (np.hypot(x, y) < 0.8) * (1.5 + np.cos(40 * np.hypot(x - 0.2, y)))
    simulation = sim.simulate(sim.Picture(rings), sim.cartesian(48, 2), sim.Faults(phase=1), repetitions=2)
    write_scan("scan.h5", simulation.scan)
    text = run("compare scan.h5 --chain fft --chain default --drop mirrored")
    rows = re.findall(r"\| mirrored \| 58 % +\| (\w+) .*?([\d.]+) dB.*?([\d.]+) dB", text)
    (fft_db, fft_own_db), default_db = (tuple(map(float, row[1:])) for row in rows)
    assert [row[0] for row in rows] == ["fft", "default"]
    assert min(default_db) > fft_db + 6
    assert fft_own_db == fft_db
    lines = np.isin(np.arange(48) - 24, sim.sampling_pattern("mirrored", 48))
    k = simulation.signal[0]
    full, zero_filled = (abs(np.fft.fftshift(np.fft.ifft2(k * kept)))[:, 24:72] for kept in (1, lines[:, None]))
    assert fft_db == pytest.approx(psnr(zero_filled, full), abs=0.2)
    assert Image.open("compare.png").height > 500
    assert re.search(r"\| default \| SSIM (0.9|1.0)", run("compare scan.h5"))
    assert "from 0 to 1" in run("compare scan.h5 --plane 2", status=1)


def test_dropping_keeps_what_is_no_line_and_finds_the_centre_without_the_header():
    path = sim.cartesian(32, lines=range(-6, 16), calibration=4, separate_calibration=True)
    simulation = sim.simulate(sim.shepp_logan(), path, sim.Faults(noise=0.01))
    bare = replace(simulation.header, encodings=(replace(simulation.header.encodings[0], limits={}),))
    for scan in (simulation.scan, replace(simulation.scan, xml=write_header(bare))):
        dropped, kept = drop_lines(scan, "mirrored", centre=1)
        lines = [r.head.step_1 - 16 for r in dropped.readouts if not r.head.flags & (Flag.NOISE | Flag.CALIBRATION)]
        assert lines == [-5, -3, -1, 0, 1, 2, 4, 6, 8, 10, 12, 14]
        assert dropped.count == 1 + 4 + 12
        assert kept == pytest.approx(12 / 22)


@pytest.mark.parametrize(
    ("path", "pattern", "message"), [(sim.radial(8), "mirrored", "radial"), (sim.cartesian(8), "shifted", "between")]
)
def test_lines_that_cannot_be_dropped(path, pattern, message):
    with pytest.raises(PecosError, match=message):
        drop_lines(sim.simulate(sim.shepp_logan(), path).scan, pattern)


def test_dropping_from_a_real_scan(data):
    assert drop_lines(open_scan(data / "siemens_gre_2ch.h5"), "partial:0.75")[1] == pytest.approx(0.75, abs=0.01)


@pytest.mark.parametrize("number", range(2), ids=["lines", "simulator"])
def test_the_manuals_examples_run(number, capsys):
    exec(examples("acquiring.md", "python")[number], {})
    assert capsys.readouterr().out

import io
import itertools
import os
import socket
import subprocess
import threading
from dataclasses import replace

import numpy as np
import pytest
from console_scans import WAIT_S, error
from peers import serving

from pecos_stream import reconstruct
from pecos_stream.chain import Catalog
from pecos_stream.cli import main
from pecos_stream.consoles.tyger.answer import Choices, answer, answer_files
from pecos_stream.consoles.tyger.job import Job, parse_job, read_job
from pecos_stream.errors import PecosError
from pecos_stream.limits import Limits
from pecos_stream.mrd import v2
from pecos_stream.mrd.header import Encoding, Header, Space
from pecos_stream.mrd.header.writer import write_header
from pecos_stream.mrd.image import Image
from pecos_stream.mrd.readout import Flag, Readout, ReadoutHead
from pecos_stream.sources.marge.field_text import read_fit, write_fit

GAMMA = 42.57747892e6
FOV_M, OFFSET_M, WINDOW_S = np.array([0.2005, 0.18, 0.16]), np.array([0.012, -0.008, 0.015]), 4e-3
FIT = "-1e-6 -1.2e-4*(x**1) + 1.5e-4*(y**1) + 1e-4*(z**1) + 2e-3*(y**1)*(x**1)"
JOB = f"""job:
  codespec:
    image: any
    args:
      - python3
      - stream_recon_RARE.py
      - -i
      - $(INPUT_PIPE)
      - -o
      - $(OUTPUT_PIPE)
      - -r
      - 'cp'
      - -s
      - "[-1,-1,-1,1,1,1,1,1,1000]"
      - -BoFit
      - >
        {FIT}
"""


def density(x, y, z):
    blobs = (1, -0.02, 0.01, 0, 0.035), (1.2, 0.04, -0.03, 0.025, 0.025)
    return sum(a * np.exp(-((x - u) ** 2 + (y - v) ** 2 + (z - w) ** 2) / r**2) for a, u, v, w, r in blobs)


def field_hz(x, y, z):
    x, y, z = (-r - offset for r, offset in zip((x, y, z), OFFSET_M, strict=True))
    return GAMMA * (-1e-6 - 1.2e-4 * x + 1.5e-4 * y + 1e-4 * z + 2e-3 * y * x)


def voxels(sizes):
    """x, y and z, each as `[x, y, z]`, where Tyger has them."""
    return np.meshgrid(*((np.arange(n) / n - 0.5) * fov for n, fov in zip(sizes, FOV_M, strict=True)), indexing="ij")


def encoded(header, readouts, release):
    dialect = v2.dialect(release, write_header(header))
    return dialect.opening() + b"".join(map(dialect.readout, readouts)) + v2.END


def rare(axes, points=(16, 12, 10), *, field=False, direction=1, release="2.2.0", bare=False):
    """A stream as MaRGE makes it, summed directly, and the object as `[x, y, z]`. A `bare` one is as those of 2025."""
    axes, back = list(axes), np.argsort(axes)
    sizes = np.array(points)[back]
    r = voxels(sizes)
    rho, hz = density(*r), field * field_hz(*r)
    k = [(np.arange(n) - n / 2) / fov for n, fov in zip(points, FOV_M[axes], strict=True)]
    k[0] = direction * (k[0] + 0.5 / FOV_M[axes[0]])
    times = (np.arange(points[0]) - points[0] / 2 + 0.5) * WINDOW_S / points[0]
    along = rho.ravel() * np.exp(-2j * np.pi * (np.outer(k[0], r[axes[0]]) + np.outer(times, hz)))
    readouts = []
    for partition, line in np.ndindex(points[2], points[1]):
        samples = along @ np.exp(-2j * np.pi * (k[1][line] * r[axes[1]] + k[2][partition] * r[axes[2]])).ravel()
        path = np.full((points[0], 7), 80, np.float32)
        path[:, axes[0]], path[:, axes[1]], path[:, axes[2]] = k[0], k[1][line], k[2][partition]
        path[:, 3] = np.linspace(-WINDOW_S / 2, WINDOW_S / 2, points[0])
        flags = (line == 0) * (Flag.FIRST_IN_STEP_1 | Flag.FIRST_IN_SLICE | Flag.FIRST_IN_REPETITION)
        flags |= (line == points[1] - 1) * (Flag.LAST_IN_STEP_1 | Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION)
        head = ReadoutHead(flags=flags, step_1=line, step_2=partition, slice=partition)
        samples = (samples[None] * (partition < points[2] - 1)).astype(np.complex64)
        readouts.append(Readout(head, samples, None if bare else path))
    order = axes if bare else [0, 1, 2]
    space = Space(tuple(sizes[order].tolist()), tuple((1e3 * FOV_M[order]).astype(int).tolist()))
    parameters = {
        "readout_gradient_intensity": direction * points[0] / (GAMMA * FOV_M[axes[0]] * WINDOW_S),
        "axesOrientation": ",".join(map(str, axes)),
        "dfov": ",".join(map(str, OFFSET_M)),
    }
    header = Header((Encoding(space, space),), receiver_channels=1, parameters={} if bare else parameters)
    return encoded(header, readouts, release), rho


def volume(reply):
    """The reply's only image."""
    (image,) = (item for item in v2.Decoder(io.BytesIO(reply).read, Limits()) if isinstance(item, Image))
    assert image.data.dtype == np.float32
    return image


def answered(stream, job=None, notices=None, **choices):
    report = [].append if notices is None else notices.append
    return volume(answer(job or Job("fft"), io.BytesIO(stream), Choices(**choices), report))


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_every_orientation_comes_back_along_the_magnets_axes(axes):
    stream, rho = rare(axes)
    image = answered(stream)
    assert image.data.shape == (1, *rho.shape)
    assert error(image.data, rho) < 0.03
    assert image.head.fov_mm == (160, 180, 200.5)
    assert (image.head.read_dir, image.head.slice_dir) == ((1, 0, 0), (0, 0, -1))
    assert error(answered(stream, older_marge=True).data, rho.transpose(axes[::-1])) < 0.03


@pytest.mark.parametrize(("axes", "points", "direction"), [((1, 2, 0), (16, 12, 10), 1), ((2, 0, 1), (17, 13, 11), -1)])
def test_the_fit_straightens_the_image(axes, points, direction):
    stream, rho = rare(axes, points, field=True, direction=direction)
    assert error(answered(stream, Job("artpk", fit=FIT)).data, rho) < 0.05
    assert error(answered(stream, Job("art", fit=FIT)).data, rho) > 0.12


def test_a_missing_fit_draws_a_warning():
    notices = []
    answered(rare((2, 1, 0))[0], Job("cp", fit="0*x+0*y+0*z"), notices, chain="fft")
    assert ["not corrected" in n.text for n in notices if getattr(n, "level", "") == "warning"] == [True]


def test_petra_in_pieces_whose_counters_overflow():
    sizes, random = (10, 8, 6), np.random.default_rng(0)
    r = voxels(sizes)
    k = (random.random((2500, 3)) - 0.5) * sizes / FOV_M
    samples = np.exp(-2j * np.pi * k @ np.reshape(r, (3, -1))) @ density(*r).ravel()
    readouts = [
        Readout(
            ReadoutHead(step_1=1, step_2=70 * at, slice=70 * at),
            samples[None, at : at + 1000].astype(np.complex64),
            np.pad(k[at : at + 1000], ((0, 0), (0, 4)), constant_values=9).astype(np.float32),
        )
        for at in range(0, len(k), 1000)
    ]
    recon = Space(sizes, (200, 180, 160))
    header = Header((Encoding(replace(recon, matrix=sizes[::-1]), recon, "radial"),), receiver_channels=1)
    image = answered(encoded(header, readouts, "2.2.0"), Job("art"), settings={"art.denoise": "off"})
    assert error(image.data, density(*r)) < 0.1


def test_a_stream_of_2025_is_one_volume_as_a_file_and_on_the_socket(tmp_path):
    stream, rho = rare((1, 2, 0), release="2.0.0", bare=True)
    (tmp_path / "scan.bin").write_bytes(stream)
    (image,) = reconstruct(tmp_path / "scan.bin", "fft")
    assert error(image.data, rho.transpose(0, 2, 1)) < 0.03
    with serving(default_chain="fft") as port, socket.create_connection(("127.0.0.1", port), WAIT_S) as link:
        link.sendall(stream)
        with link.makefile("rb") as file:
            np.testing.assert_array_equal(volume(file.read()).data, image.data)
        assert error(answered(stream, to=f"127.0.0.1:{port}").data, rho.transpose(1, 2, 0)) < 0.03


def test_the_measured_stream_matches_its_own_transform(data):
    path = data / "marge_tyger_v2.mrd"
    kspace = np.reshape([readout.data for readout in v2.open_file(path).readouts][1:], (10, 60, 60))
    (image,) = reconstruct(path, "fft")
    assert error(image.data, abs(np.fft.fftshift(np.fft.ifftn(kspace)))) < 0.01
    np.testing.assert_array_equal(answered(path.read_bytes()).data, image.data.transpose(0, 2, 3, 1))


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(["tyger", *map(str, arguments)])
    return ended.value.code


def test_marge_finds_the_launcher_and_gets_its_image(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "a bin"))
    assert run("install", "--dir", tmp_path / "a bin", "--older-marge") == 0
    (tmp_path / "job.yml").write_text(JOB.replace("'cp'", "'fft'"))
    stream, rho = rare((2, 1, 0))
    command = ["tyger", "run", "exec", "-f", "job.yml"]
    done = subprocess.run(command, input=stream, capture_output=True, cwd=tmp_path, timeout=WAIT_S, check=True)
    assert error(volume(done.stdout).data, rho) < 0.03
    assert b"stands in" in done.stderr
    assert run("uninstall", "--dir", tmp_path / "a bin") == 0
    assert not list((tmp_path / "a bin").iterdir())


def test_a_real_client_is_neither_replaced_nor_hidden_silently(tmp_path, monkeypatch, capsys):
    real = tmp_path / "real" / "tyger"
    real.parent.mkdir()
    real.write_text("#!/bin/sh\n")
    real.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{real.parent}")
    assert run("install", "--dir", real.parent, "--hide-real") == run("uninstall", "--dir", real.parent) == 1
    assert run("install", "--dir", tmp_path) == 1
    assert not (tmp_path / "tyger").exists()
    assert real.read_text() == "#!/bin/sh\n"
    capsys.readouterr()
    assert run("install", "--dir", tmp_path, "--hide-real") == run("login", "https://tyger.invalid") == 0
    said = capsys.readouterr()
    assert str(real) in said.err
    assert str(real) in said.out


def test_the_container_command_works_on_named_pipes(tmp_path):
    stream, rho = rare((0, 2, 1))
    pipes, replies = [tmp_path / "in", tmp_path / "out"], []
    for pipe in pipes:
        os.mkfifo(pipe)
    ends = [lambda: pipes[0].write_bytes(stream), lambda: replies.append(pipes[1].read_bytes())]
    threads = [threading.Thread(target=end, daemon=True) for end in ends]
    for thread in threads:
        thread.start()
    assert run("recon", "python3", "any.py", "-i", pipes[0], "-o", pipes[1], "-r", "fft", "-BoFit", "-1e-6*x") == 0
    threads[1].join(WAIT_S)
    assert error(volume(replies[0]).data, rho) < 0.03


@pytest.mark.parametrize(("cut", "message"), [(0, "empty"), (-900, "cut|ends")])
def test_a_stream_that_is_not_whole_gets_no_image(tmp_path, cut, message):
    (tmp_path / "in").write_bytes(rare((2, 1, 0))[0][:cut])
    with pytest.raises(PecosError, match=message):
        answer_files(Job("fft", source=str(tmp_path / "in"), output=str(tmp_path / "out")), Choices(), print)
    assert not (tmp_path / "out").exists()


def test_the_job_file(tmp_path):
    (tmp_path / "job.yml").write_text(JOB)
    job = read_job(tmp_path / "job.yml")
    assert (job.mode, job.fit.strip(), job.conjugate) == ("cp", FIT, False)
    assert parse_job(["-r", "cp", "-s", "[1,1,-1,-1,-1,1,1,1,1000]"]).conjugate


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("'cp'", "bart", "asks for"),
        ("-s\n", "-artMode\n", "real Tyger"),
        ("-1,1,1,1", "2,1,1,1", "signs"),
        ("args", "words", "codespec.args"),
        ("image: any", "image: [", "not YAML"),
    ],
)
def test_other_jobs_are_refused(tmp_path, old, new, message):
    (tmp_path / "job.yml").write_text(JOB.replace(old, new))
    with pytest.raises(PecosError, match=message):
        read_job(tmp_path / "job.yml")


def test_a_fit_becomes_hertz_on_lps_and_back(tmp_path, capsys):
    # MaRGE's x, y and z are -S, P and L, and a fit is mirrored along all three.
    terms = read_fit("2e-6 + (1e-4*x - -3e-4*y)/2 - z^2*-4e-3*(z**1) + 1e6*(y**10)")
    tesla = {"1": 2e-6, "z": 5e-8, "y": -1.5e-7, "x3": -4e-12, "y10": 1e-24}
    assert terms == pytest.approx({term: GAMMA * value for term, value in tesla.items()}, rel=1e-9, abs=0)
    assert read_fit(write_fit(terms)) == pytest.approx(terms, rel=1e-9, abs=0)
    assert read_fit("x*x", (1, 1, 1), (0.1, 0, 0)) == pytest.approx(
        {"1": GAMMA / 100, "z": -GAMMA / 5e3, "z2": GAMMA / 1e6}
    )
    (tmp_path / "fit.txt").write_text(FIT)
    assert run("fit", tmp_path / "fit.txt") == 0
    (step,) = (step for step in Catalog().from_text(capsys.readouterr().out).steps if step.name == "field_map")
    assert step.settings.polynomial == read_fit(FIT)


@pytest.mark.parametrize(
    "text",
    ["print(1)", "lpmv(0, 1, z)", "x**-1", "1/x", "x**9**9", "1e999*x", "2 x", "x +", "(" * 99 + "x", "(x**20)**20"],
)
def test_a_fit_that_is_no_polynomial_is_refused(text):
    with pytest.raises(PecosError, match="B0 fit"):
        read_fit(text)

"""The package as users get it, away from the checkout. These tests need a package index."""

import json
import os
import re
import runpy
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path

import boxes
import numpy as np
import pytest
from documented import ROOT, example_files

from pecos_stream import reconstruct
from pecos_stream.mrd.files import write_scan

pytestmark = pytest.mark.skipif(os.name != "posix", reason="written for a POSIX shell")
CLEAN = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "NUMBA_", "VIRTUAL_ENV"))}


def run(*command, cwd, env=CLEAN):
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def copy(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"))
    else:
        shutil.copy(source, target)


def pip_install(folder, *requirements):
    """A new environment that borrows this one's libraries, but not its editable install. Returns its bin folder."""
    venv.create(folder / "env", symlinks=True)
    pip = (sys.executable, "-m", "pip", "--python", folder / "env/bin/python")
    run(*pip, "install", "--no-deps", *requirements, cwd=folder)
    (site,) = folder.glob("env/lib/*/site-packages")
    (site / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    write_scan(folder / "box.h5", boxes.scan())
    return folder / "env/bin"


@pytest.fixture
def source(tmp_path):
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore", "pecos_stream", "gadgets"):
        copy(ROOT / name, tmp_path / "source" / name)
    return tmp_path / "source"


def test_from_a_wheel_with_the_manuals_third_party_gadget(source, tmp_path):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
    for name, text in example_files("writing-gadgets.md").items():
        (tmp_path / "theirs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "theirs" / name).write_text(text)
    scripts = pip_install(tmp_path, *tmp_path.glob("*.whl"), tmp_path / "theirs")

    (site,) = tmp_path.glob("env/lib/*/site-packages")
    for folder, package in (("pecos_stream", "pecos_stream"), ("gadgets", "pecos_gadgets")):
        written, shipped = (
            {file.relative_to(top) for file in top.rglob("*.*") if "__pycache__" not in file.parts}
            for top in (source / folder, site / package)
        )
        assert written == shipped
    shutil.rmtree(source)

    line = "replay box.h5 -o bright.npy --chain bright --set gamma.exponent=0.7"
    assert "no longer proportional" in run(scripts / "pecos-stream", *line.split(), cwd=tmp_path)
    bright, plain = np.load(tmp_path / "bright.npy"), reconstruct(boxes.scan())[0].data
    np.testing.assert_allclose((bright / bright.max()) ** (1 / 0.7), plain / plain.max(), atol=1e-3)


def test_from_a_git_url(source, tmp_path):
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    env = {name: value for name, value in CLEAN.items() if not name.startswith("GIT_")}
    for command in (["init"], ["add", "."], ["commit", "-m", "Source"]):
        run(*git, *command, cwd=source, env=env)
    scripts = pip_install(tmp_path, f"git+{source.as_uri()}")
    shutil.rmtree(source)
    assert str(tmp_path) in run(scripts / "python", "-c", "import pecos_gadgets as g; print(g.__file__)", cwd=tmp_path)
    run(scripts / "pecos-stream", "replay", "box.h5", "-o", "out.npy", "--chain", "fft", cwd=tmp_path)
    assert boxes.likeness(np.load(tmp_path / "out.npy")) > 0.98


def dockerfile(root, port):
    """The default image's instructions, moved under `root` and onto a loopback port."""
    text = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", " ").partition("FROM server AS openrecon")[0]
    text = re.sub(r"/opt/pecos|/var/lib/pecos", lambda found: f"{root}{found[0]}", text)
    text = text.replace("0.0.0.0", "127.0.0.1").replace("9002", str(port))
    return [line.split(maxsplit=1) for line in text.splitlines() if line and not line.startswith("#")]


def test_the_dockerfiles_commands_install_warm_start_and_stop_a_server(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    instructions = dockerfile(tmp_path, port)
    python = tmp_path / "bin/python"  # the base image's part
    python.parent.mkdir()
    python.symlink_to(os.path.realpath(sys.executable))
    quick = {"KINDS": "1", "PIP_COMPILE": "false"}  # one kind of processor, and bytecode only for what is imported
    env = CLEAN | quick | {"PATH": f"{python.parent}{os.pathsep}{os.defpath}"}
    for word, rest in instructions:
        if word == "COPY" and not rest.startswith("--from"):
            *names, target = rest.split()
            for name in names:
                assert f"!{name}\n" in (ROOT / "docker/Dockerfile.dockerignore").read_text()
                copy(ROOT / name, Path(target + name if target.endswith("/") else target))
        elif word == "ENV":
            env |= dict(pair.replace("$PATH", env["PATH"]).split("=") for pair in shlex.split(rest))
        elif word == "RUN" and not rest.startswith(("useradd", "chown")):
            run("sh", "-c", rest, cwd=tmp_path, env=env)
    shutil.rmtree(tmp_path / "opt/pecos/source")
    last = dict(instructions)
    assert int(last["USER"]) != 0

    def kernels():
        return {file: file.stat().st_mtime_ns for file in (tmp_path / "var/lib/pecos/kernels").rglob("*.nb?")}

    warm = kernels()
    health = json.loads(last["HEALTHCHECK"].partition("CMD")[2])
    assert subprocess.run(health, cwd=tmp_path, env=env, capture_output=True).returncode == 1
    start = json.loads(last["ENTRYPOINT"]) + json.loads(last["CMD"])
    with subprocess.Popen(start, cwd=last["WORKDIR"], env=env, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout.readline().startswith("Listening")
            run(*health, cwd=tmp_path, env=env)
            (image,) = reconstruct(boxes.scan(), "openrecon", to=f"127.0.0.1:{port}")
            server.send_signal(signal.SIGTERM)
            assert server.wait(60) == 0
        finally:
            server.kill()
    assert image.data.dtype.itemsize == 2
    assert boxes.likeness(image.data) > 0.98
    assert warm
    assert kernels() == warm, "the server compiled something"
    (spooled,) = Path(last["VOLUME"]).iterdir()
    assert boxes.likeness(reconstruct(spooled)[0].data) > 0.98


def test_the_container_never_targets_more_than_its_processor_has():
    start = runpy.run_path(str(ROOT / "docker/start.py"))
    everything = dict.fromkeys(start["LEVELS"]["x86-64-v4"], True)

    def levels(features):
        return [target.get("NUMBA_CPU_NAME") for target in start["targets"](features)]

    assert levels(everything) == ["x86-64-v4", "x86-64-v3"]
    assert levels(everything | {"avx512vl": False}) == ["x86-64-v3"]
    assert levels(everything | {"fma": False}) == levels({"neon": True}) == [None]


def test_the_openrecon_descriptor_agrees_with_the_package():
    descriptor = json.loads((ROOT / "docker/openrecon.json").read_text())
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert descriptor["general"]["version"] == version
    stage = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", " ").partition("FROM server AS openrecon")[2]
    last = dict(line.split(maxsplit=1) for line in stage.splitlines() if line and not line.startswith("#"))
    assert (last["USER"], last["ENTRYPOINT"]) == ("0", "[]")
    command = " ".join(json.loads(last["CMD"]))
    assert command.startswith("python /opt/pecos/start.py serve")
    assert f"--port {descriptor['reconstruction']['port']} --chain openrecon" in command
    (config,) = descriptor["parameters"]
    assert (config["id"], config["default"]) == ("config", "openrecon")


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_make_says_when_python_is_too_old(tmp_path):
    old = tmp_path / "python"
    old.write_text('#!/bin/sh\n[ "$1" = -V ] && echo Python 3.9.2\n')
    old.chmod(0o755)
    command = ["make", "demo", f"PYTHON={old}", f"VENV={tmp_path}/venv"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode
    assert f"needs Python 3.11 or newer, and {old} is Python 3.9.2" in done.stderr

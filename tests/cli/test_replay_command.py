import os
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version

import boxes
import ismrmrd
import numpy as np
import pytest

from pecos_stream import reconstruct
from pecos_stream.cli import main
from pecos_stream.mrd import parse_header, write_header
from pecos_stream.mrd.files import open_scan, write_scan
from pecos_stream.mrd.readout import Flag
from pecos_stream.serve import Server


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with box.h5, and returns its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    write_scan("box.h5", boxes.scan())

    def run(line):
        with pytest.raises(SystemExit) as end:
            main(line.split())
        return end.value.code, *capsys.readouterr()

    return run


def repetition(number, **fields):
    last = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION
    return [
        replace(readout, head=replace(readout.head, repetition=number, flags=last * (line == 23), **fields))
        for line, readout in enumerate(boxes.scan().readouts)
    ]


def test_replay_writes_a_file_that_ismrmrd_reads(run):
    status, _, messages = run("replay box.h5 -o out.h5")
    assert (status, messages.splitlines()[-1]) == (0, "Wrote 1 image to out.h5.")
    with ismrmrd.Dataset("out.h5", create_if_needed=False, mode="r") as file:
        (series,) = [name for name in file.list() if name.startswith("image")]
        np.testing.assert_array_equal(file.read_image(series, 0).data, reconstruct("box.h5")[0].data)


def test_a_chain_file_and_settings_give_the_same_here_and_on_a_server(run, tmp_path):
    (tmp_path / "mine.toml").write_text(run("chains art --set art.relaxation=0.2")[1], "utf-16")
    line = "replay box.h5 --chain mine.toml --set art.sweeps=2"
    with Server() as server:
        assert run(f"{line} -o there.npy --realtime --to 127.0.0.1:{server.port}")[0] == 0
    assert run(f"{line} -o here.npy")[0] == 0
    (expected,) = reconstruct("box.h5", "art", {"art.relaxation": 0.2, "art.sweeps": 2})
    np.testing.assert_array_equal(np.load("here.npy"), expected.data)
    np.testing.assert_array_equal(np.load("there.npy"), expected.data)
    assert not np.array_equal(reconstruct("box.h5", "art")[0].data, expected.data)


def test_images_made_before_a_failure_are_written(run):
    spoilt = [replace(readout, data=readout.data * np.nan) for readout in repetition(1)]
    write_scan("bad.h5", replace(boxes.scan(), readouts=repetition(0) + spoilt))
    status, _, messages = run("replay bad.h5 -o out.npy")
    assert (status, messages.splitlines()[-1][:7]) == (1, "error: ")
    assert boxes.likeness(np.load("out.npy")) > 0.98


def test_mrd_output_converts_the_raw_data(run, tmp_path):
    assert run("replay box.h5 -o raw.mrd")[0] == 0
    np.testing.assert_array_equal(
        [r.data[0] for r in open_scan(tmp_path / "raw.mrd").readouts], boxes.kspace().astype("c8")
    )
    assert "overwrite an input" in run("replay raw.mrd -o raw.mrd")[2]


@pytest.mark.parametrize("option", ["--set field_map.file=b0.npy", "--chain own/mapped.toml"])
def test_the_images_do_not_replace_the_field_map(run, tmp_path, option):
    np.save("b0.npy", np.full((8, 8), 5.0))
    (tmp_path / "own").mkdir()
    (tmp_path / "own/mapped.toml").write_text('extends = "default"\n[[gadget]]\nname = "field_map"\nfile = "../b0.npy"')
    assert "overwrite an input" in run(f"replay box.h5 -o b0.npy {option}")[2]
    assert np.load("b0.npy").shape == (8, 8)


@pytest.mark.parametrize("protocol", ["pulseq", "gre"])
def test_a_pulseq_scan_that_fails_without_its_sequence_names_the_cure(run, protocol):
    scan = boxes.scan()
    header = replace(parse_header(scan.xml), details={"protocolName": protocol})
    write_scan(
        "bare.h5",
        replace(scan, xml=write_header(header), readouts=[replace(r, data=r.data * np.nan) for r in scan.readouts]),
    )
    status, _, errors = run("replay bare.h5 -o out.npy")
    assert (status, "--seq" in errors) == (1, protocol == "pulseq")


def test_a_console_file_gives_the_same_image_before_and_after_conversion(run, data, tmp_path):
    (tmp_path / "rare.mat").symlink_to(data / "marge_rare_layout.mat")
    for line in ("rare.mat -o rare.mrd", "rare.mat -o a.npy --chain fft", "rare.mrd -o b.npy --chain fft"):
        assert run(f"replay {line}")[0] == 0
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("replay absent.h5 -o out.h5", "absent.h5"),
        ("replay notes.txt -o out.h5", "notes.txt"),
        ("replay box.h5 -o out.h5 --chain defualt", "Did you mean 'default'"),
        ("replay box.h5 -o out.h5 --set art.sweeps", "gadget.key=value"),
        ("replay box.h5 -o out.h5 --set art.sweeps=-1", "art.sweeps cannot be"),
        ("replay box.h5 -o out.h5 --matrix 1.5,2", "whole numbers"),
        ("replay box.h5 -o out.h5 --to nowhere", "HOST:PORT"),
        ("replay box.h5 -o box.h5", "overwrite an input"),
        ("replay box.h5 -o out.mrd --chain fft", "runs no chain"),
        # The output is looked at before the chain is.
        ("replay box.h5 -o out.bmp --chain absent", "out.bmp"),
        ("replay box.h5 -o absent/out.h5 --chain absent", "folder"),
        ("chains --set art.sweeps=1", "needs a chain"),
        ("chains notes.txt", "not valid TOML"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(run, tmp_path, line, message):
    (tmp_path / "notes.txt").write_text("Not a scan.\x1b[2J")
    status, output, messages = run(line)
    assert (status, output, messages.count("\n"), "\x1b" in messages) == (1, "", 1, False)
    assert messages.startswith("error: ")
    assert message in messages
    assert sorted(os.listdir()) == ["box.h5", "notes.txt"]


def test_version_and_list_of_chains(run):
    assert run("--version")[:2] == (0, f"pecos-stream {version('pecos-stream')}\n")
    assert {"default", "art", "fft", "tv"} <= {line.split()[0] for line in run("chains")[1].splitlines()}


def test_help_lists_the_commands_without_importing_the_numerics():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pecos_stream", "--help"], capture_output=True, text=True
    )
    assert {"demo", "serve", "replay", "inspect", "simulate", "compare", "reproduce", "watch"} <= set(
        done.stdout.split()
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not {"numpy", "numba", "scipy", "matplotlib", "h5py", "zmq"} & imported


def test_a_terminal_shows_progress_and_ctrl_c_ends_quietly(tmp_path):
    pty = pytest.importorskip("pty")
    write_scan(tmp_path / "box.h5", boxes.scan())
    screen, terminal = pty.openpty()
    line = "replay box.h5 -o out.npy --chain art --set art.sweeps=10000 --set art.project=false"
    with (
        subprocess.Popen(
            [sys.executable, "-m", "pecos_stream", *line.split()],
            cwd=tmp_path,
            stderr=terminal,
            env=os.environ | {"TERM": "xterm"},
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process,
        open(screen, "rb", buffering=0) as display,
    ):
        os.close(terminal)
        shown = b""
        while b"art " not in shown:
            shown += display.read(4096)
        process.send_signal(signal.SIGINT)
        with suppress(OSError):  # the terminal closes with the process
            while chunk := display.read(4096):
                shown += chunk
    assert (process.returncode, b"readouts" in shown, b"Traceback" in shown) == (130, True, False)
    assert os.listdir(tmp_path) == ["box.h5"]

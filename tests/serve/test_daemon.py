"""`pecos-stream serve` as a process."""

import io
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from documented import examples
from peers import (
    CLOSE,
    WAIT_S,
    Peer,
    Reply,
    acquisitions,
    command,
    exchange,
    name,
    process,
    scan,
    sized,
    stream,
    truth,
    xml,
)

from pecos_stream.cli import main
from pecos_stream.errors import PecosError
from pecos_stream.limits import Limits
from pecos_stream.mrd import write_scan
from pecos_stream.serve import Server, run_scan
from pecos_stream.serve.daemon import changed_limits

HEADER, DATA = sized(3, xml()), b"".join(acquisitions())


def right(image):
    return np.allclose(image.squeeze() / image.max(), truth() / 2, atol=1e-3)


def test_warm_server_with_the_operators_chains_and_settings(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "art"')
    flags = ["--port", "0", "--chains", tmp_path, "--chain", "mine", "--set", "art.sweeps=1"]
    line = [sys.executable, "-X", "importtime", "-c", "import pecos_stream.cli as c; c.main()", "serve", *flags]
    with (log := tmp_path / "log").open("w") as errors, process(line=line, stderr=errors) as server:
        warm = log.stat().st_size
        (image,) = exchange(server.port, HEADER, DATA, CLOSE).images
        server.terminate()
        assert server.wait(WAIT_S) == 0
    np.testing.assert_array_equal(image, next(run_scan(scan(), "art", {"art.sweeps": 1})).data.squeeze())
    assert re.search(r"INFO scan 1: .*chain=mine .* ok", after := log.read_text()[warm:])
    assert not re.search(r"import time.*(numba|scipy|pecos)", after)


def test_sigterm_lets_a_running_scan_finish_and_takes_no_new_one():
    with process() as server, Peer(server.port) as idle, Peer(server.port, name("fft"), HEADER, DATA[:470]) as peer:
        peer.sync()
        server.terminate()
        assert "shutting down" in idle.read().error
        with pytest.raises(ConnectionError):
            Peer(server.port)
        peer.send(DATA[470:], CLOSE)
        assert right(*peer.read().images)
        assert peer.reply.error is None
        peer.__exit__()
        idle.__exit__()
        assert server.wait(WAIT_S) == 0


@pytest.mark.parametrize("grace_s", [0.1, 1000])
def test_the_end_of_the_grace_time_or_a_second_signal_ends_a_scan_with_an_error(grace_s):
    with process("--limit", f"grace_s={grace_s}") as server:
        with Peer(server.port, name("fft"), HEADER) as peer:
            peer.sync()
            server.terminate()
            if grace_s > WAIT_S:
                server.send_signal(signal.SIGINT)
            assert "shutting down" in peer.read().error
        assert server.wait(WAIT_S) == 0


def test_a_signal_that_lands_in_another_thread_stops_the_server():
    before = (
        "import signal, threading, pecos_stream.serve.session as s\n"
        "s.check_header = lambda *_: signal.pthread_kill(threading.get_ident(), signal.SIGTERM)"
    )
    with process(before=before) as server:
        assert right(*exchange(server.port, stream("fft")).images)
        assert server.wait(10) == 0


def test_pipe_writes_header_images_and_close_and_keeps_prints_off_the_stream():
    noisy = "import pecos_stream.serve.session as s; s.check_header = lambda *_: print('chatter', flush=True)"
    line = command("--pipe", "--chain", "fft", before=noisy)
    done = subprocess.run(line, input=HEADER + DATA + CLOSE, capture_output=True, timeout=WAIT_S, check=True)
    reply = Reply().read(output := io.BytesIO(done.stdout))
    assert ([kind for kind in reply.ids if kind != 5], reply.bodies[3], output.read()) == ([3, 1022, 4], (xml(),), b"")
    assert right(*reply.images)
    assert b"chatter" in done.stderr
    assert b"scan 1: peer=pipe" in done.stderr


@pytest.mark.parametrize("given", [b"", stream()[:1100]], ids=len)
def test_pipe_fails_on_a_cut_off_stream(given):
    done = subprocess.run(command("--pipe"), input=given, capture_output=True, timeout=WAIT_S)
    assert done.returncode == 1
    assert "cut off" in Reply().read(io.BytesIO(done.stdout)).error
    assert b"cut off" in done.stderr
    assert b"Traceback" not in done.stderr


def test_the_manuals_pipe_works(tmp_path):
    write_scan(tmp_path / "scan.h5", scan())
    (script,) = (text for text in examples("server.md", "sh") if "convert" in text)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | path, check=True)
    assert len(Reply().read(io.BytesIO((tmp_path / "images.mrd").read_bytes())).images) == 1


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_pipe_names_a_full_disk():
    with Path("/dev/full").open("wb") as full:
        done = subprocess.run(command("--pipe"), input=stream("fft"), stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 1
    assert b"cannot be written: No space" in done.stderr


def test_zeromq_and_the_live_feed_share_the_server_with_tcp(tmp_path):
    import zmq

    flags = ["--zmq", "tcp://127.0.0.1:*", "--publish", "tcp://127.0.0.1:*", "--spool", tmp_path]
    with process(*flags) as server, zmq.Context() as context, context.socket(zmq.SUB) as viewer:
        feed, link = (line.split()[-1] for line in server.announced)
        viewer.linger = 0
        viewer.subscribe(b"")
        viewer.connect(feed)
        for _ in range(WAIT_S):  # a subscriber misses what is published before it has joined
            (image,) = run_scan(scan(), "fft", to=link)
            if viewer.poll(1000):
                break
        assert viewer.poll(0)
        np.testing.assert_array_equal(image.data.squeeze(), *exchange(server.port, stream("fft")).images)
    assert len(list(tmp_path.iterdir())) >= 2


def test_the_manuals_gadgetron_configuration_works():
    external, own = examples("scanner.md", "xml") + examples("chains.md", "xml")
    node = ElementTree.tostring(ElementTree.fromstring(external).find("stream/external/configuration"))
    with Server() as server:
        assert exchange(server.port, sized(2, node), HEADER, DATA, CLOSE).ids == [1022, 4]
        assert right(*exchange(server.port, sized(2, own), HEADER, DATA, CLOSE).images)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--host", "0.0.0.0"], "--allow"),
        (["--zmq", "tcp://0.0.0.0:*"], "--allow"),
        (["--publish", "tcp://0.0.0.0:*"], "--keys"),
        (["--keys", "."], "neither is given"),
        (["--pipe", "--zmq", "tcp://127.0.0.1:*"], "opens no socket"),
        (["--port", "70000"], "does not exist"),
        (["--chain", "nope"], "no chain"),
        (["--chains", "missing"], "missing"),
        (["--set", "art.sweps=1"], "sweeps"),
        (["--limit", "idle_s=-1"], "positive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_flags_stop_the_start_with_one_line(flags, words, capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["serve", "--port", "0", *flags])
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_a_busy_port_is_named(capsys):
    with Server() as server, pytest.raises(SystemExit, match="1"):
        main(["serve", "--port", str(server.port)])
    assert "Cannot listen" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals and poll")
@pytest.mark.parametrize("event", ["ctrl-c", "reader leaves"])
def test_a_pipe_stops_its_work_at_once(event):
    held = (
        "import sys, pecos_stream.serve.session as s\n"
        "def run(self, chain, readouts, context):\n"
        "    print('working', file=sys.stderr, flush=True)\n"
        f"    print('cancelled' * context.cancelled.wait({WAIT_S / 2}), file=sys.stderr, flush=True)\n"
        "s.Session._run = run"
    )
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command("--pipe", "--chain", "fft", before=held), **pipes) as server:
        server.stdin.write(HEADER + DATA + CLOSE)
        server.stdin.close()
        assert b"working\n" in iter(server.stderr.readline, b"")
        server.send_signal(signal.SIGINT) if event == "ctrl-c" else server.stdout.close()
        assert b"cancelled" in server.stderr.read()
        assert server.wait(WAIT_S) == 1


def test_a_limit_may_be_written_as_the_manual_prints_it():
    assert changed_limits(["voxels=134,217,727", "text_bytes=1,024 KiB"]) == Limits(voxels=2**27 - 1, text_bytes=2**20)
    for change in ("idle_s=1,5", "idle_s=0,500", "voxels=1,0000"):  # a decimal comma is not taken for a separator
        with pytest.raises(PecosError, match="positive number"):
            changed_limits([change])

import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from peers import CLOSE, WAIT_S, Probe, exchange, readouts, scan, sized, stream, truth, xml

from pecos_stream.chain import Advance, Notice
from pecos_stream.errors import PecosError
from pecos_stream.mrd.readout import Readout, ReadoutHead, Scan
from pecos_stream.serve import Server, client, query, run_scan
from pecos_stream.serve.pace import schedule
from pecos_stream.serve.session.outlet import read_text


@pytest.fixture
def probe(monkeypatch):
    probe = Probe()
    monkeypatch.setattr(client, "Catalog", lambda: probe)
    return probe


@pytest.fixture
def server(probe):
    with Server(catalog=probe) as server:
        yield server


@pytest.fixture
def remote(server):
    return f"127.0.0.1:{server.port}"


@pytest.fixture(params=["in-process", "remote"])
def to(request, remote):
    return remote if request.param == "remote" else None


def pixels(*arguments, **options):
    return np.array([image.data for image in run_scan(*arguments, **options)])


def test_in_process_and_remote_give_the_same_right_pixels(remote):
    local = pixels(scan(2), "fft")
    np.testing.assert_array_equal(local, pixels(scan(2), "fft", to=remote))
    np.testing.assert_allclose(local.squeeze() / local.max(), [truth() / 2] * 2, atol=1e-3)


def test_settings_and_a_local_chain_file_travel(remote, tmp_path):
    (file := tmp_path / "mine.toml").write_text('extends = "art"\n[[gadget]]\nname = "art"\nsweeps = 1', "utf-16")
    settings = {"art.relaxation": np.float32(0.25)}
    sent = pixels(scan(), file, settings, to=remote)
    np.testing.assert_array_equal(sent, pixels(scan(), "art", {"art.sweeps": 1, "art.relaxation": "0.25"}))
    assert not np.array_equal(sent, pixels(scan(), file, to=remote))
    assert not np.array_equal(sent, pixels(scan(), "art", settings, to=remote))


@pytest.mark.parametrize(
    ("stock", "ours"), [("simplefft", "fft"), ("invertcontrast", "openrecon"), ("default.xml", "")]
)
def test_stock_config_names_work(server, stock, ours):
    reply = exchange(server.port, stream(stock))
    np.testing.assert_array_equal(reply.images[0], exchange(server.port, stream(ours)).images[0])
    assert any("another server's config" in text for text in reply.texts) == bool(ours)


@pytest.mark.parametrize(
    ("chain", "settings", "words"),
    [
        ("nope", {}, "no chain 'nope'"),
        ("missing.toml", {}, "missing.toml"),
        ("art", {"art.sweps": 1}, "Did you mean 'sweeps'"),
        ("art", {"sweeps": 1}, r"gadget\.key"),
        ("crash", {}, "Internal error"),
    ],
)
def test_errors_are_raised_alike(to, chain, settings, words):
    with pytest.raises(PecosError, match=words):
        pixels(scan(), chain, settings, to=to)


def test_a_scan_of_noise_alone_is_an_error(to):
    noise = [Readout(ReadoutHead(flags=1 << 18), readout.data) for readout in readouts()]
    with pytest.raises(PecosError, match=r"noise"):
        pixels(Scan(xml(), noise), "fft", to=to)


def test_notices_and_counts_are_reported(to):
    reports, counts = [], []
    pixels(replace(scan(), notices=("Cut off.",)), "rows", to=to, report=reports.append, sent=counts.append)
    assert reports == [Notice("warning", "Cut off."), Notice("warning", "A doubt.")]
    assert counts == list(range(1, 17))


def test_an_image_comes_while_the_source_waits_and_a_failing_source_is_raised_after_its_images(to):
    seen, lines = threading.Event(), []

    def source():
        yield from readouts()
        assert seen.wait(WAIT_S)
        yield from readouts()[:3]
        raise PecosError("The file is damaged.")

    images = run_scan(Scan(xml(), source()), "rows", to=to)
    lines.append(next(images).data.shape[2])
    seen.set()
    with pytest.raises(PecosError, match="damaged"):
        lines.extend(image.data.shape[2] for image in images)
    assert lines == [16, 3]


def test_an_interrupted_caller_stops_the_work(to, probe):
    def interrupt(report):
        assert report == Advance("holding", 0.5)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pixels(scan(), "held", to=to, report=interrupt)
    assert probe.stopped.wait(WAIT_S)


@pytest.mark.parametrize(("answer", "words"), [(b"", "was lost"), (CLOSE, "without an image"), (b"HTTP", "no MRD")])
def test_a_server_that_misbehaves_is_named(answer, words):
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def serve():
            with listener.accept()[0] as link:
                link.sendall(sized(5, "hello") + answer)
                link.shutdown(socket.SHUT_WR)
                while link.recv(1 << 16):
                    pass

        (thread := threading.Thread(target=serve)).start()
        with pytest.raises(PecosError, match=words):
            pixels(scan(), to=f"127.0.0.1:{listener.getsockname()[1]}")
        thread.join()


def test_bad_addresses_are_named():
    for address in ["9002", "host:", "host:70000"]:
        with pytest.raises(PecosError, match="HOST:PORT"):
            pixels(scan(), to=address)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(PecosError, match="Cannot connect"):
            pixels(scan(), to=f"127.0.0.1:{unused.getsockname()[1]}")


def test_query(remote):
    assert {"default", "art", "fft"} <= set(query(remote, "pecos::chains").split())


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("ERROR    Failed", "Failed"),
        ("[Stream] ERROR: Failed", "Failed"),
        ("WARNING  Odd", Notice("warning", "Odd")),
        ("ERRATIC\x1b[2J", Notice("info", "ERRATIC [2J")),
    ],
)
def test_other_servers_text_is_understood(text, meaning):
    assert read_text(text) == meaning


@pytest.mark.parametrize(
    ("stamps", "dwell_us", "due_ms"),
    [
        ([0, 0, 0], 10, [1, 2, 3]),
        ([1000, 1004, 1008], 10, [1, 11, 21]),
        ([7, 7, 7, 8, 9], 10, [1, 2, 3, 4, 6]),  # several readouts within a tick
        ([0, 20_000_000, 20_000_004], 10, [1, 2, 12]),  # a noise scan from another clock
        ([34_559_996, 0, 4], 10, [1, 2, 12]),  # midnight
        ([0, 4], float("nan"), [0, 10]),
    ],
)
def test_pace_follows_time_stamps_and_never_beats_the_adc(stamps, dwell_us, due_ms):
    lines = [Readout(ReadoutHead(time_stamp=stamp, dwell_us=dwell_us), np.zeros((1, 100), "c8")) for stamp in stamps]
    assert [1e3 * due for due, _ in schedule(lines)] == pytest.approx(due_ms)


def test_realtime_takes_at_least_as_long_as_the_scan(to):
    lines = [replace(r, head=replace(r.head, time_stamp=4 * n)) for n, r in enumerate(readouts())]
    start = time.monotonic()
    pixels(Scan(xml(), lines), "rows", to=to, realtime=True)
    assert time.monotonic() - start >= 0.15


def test_importing_the_client_loads_nothing_heavy():
    code = "import sys, pecos_stream.serve; print({'numba', 'scipy', 'h5py', 'zmq'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_bare_port_is_no_address():
    with pytest.raises(PecosError, match="HOST:PORT"):
        next(run_scan(scan(), to=9002))

"""MRD v2 on the socket and on a pipe."""

import io
import logging
import os
import socket
import subprocess
from dataclasses import replace
from pathlib import Path

import mrd_python as theirs
import numpy as np
import pytest
from mrd_python import each_release
from peers import (
    CLOSE,
    PATIENT,
    SIZE,
    WAIT_S,
    Peer,
    Probe,
    acquisitions,
    command,
    exchange,
    readouts,
    scan,
    serving,
    sized,
    stream,
    xml,
)

from pecos_stream.errors import PecosError
from pecos_stream.limits import Limits
from pecos_stream.mrd import Image, Scan, open_scan, parse_header, v2
from pecos_stream.mrd.adapting import Adapted
from pecos_stream.mrd.files import encode_scan
from pecos_stream.mrd.wire import CutOff
from pecos_stream.serve.spool import Spool

MARGE = Path(os.environ.get("PECOS_TEST_DATA", "absent"), "marge_tyger_v2.mrd")
STREAM = b"".join(encode_scan(scan(2), "2.2.0"))


def answer(port, data, half_close=True):
    with Peer(port, data) as peer:
        if half_close:
            peer.socket.shutdown(socket.SHUT_WR)
        return peer.file.read()


def opened(reply):
    """The error in the reply's header, its images, and whether it has its end."""
    read, messages = io.BytesIO(reply).read, []
    try:
        messages.extend(v2.Decoder(lambda: read(), Limits()))
    except CutOff:
        ended = False
    else:
        ended = True
    error = parse_header(messages[0].body).parameters.get(v2.ERROR_PARAMETER)
    return error, [message for message in messages if isinstance(message, Image)], ended


@each_release
def test_the_socket_answers_in_the_senders_schema_with_the_pixels_of_v1(release):
    mrd = theirs.load(release)
    header = theirs.header(mrd)
    with serving(default_chain="fft") as port:
        reply = answer(port, theirs.write(mrd, header, theirs.acquisitions(mrd)), half_close=False)
        (wanted,) = exchange(port, stream("fft")).images
    echoed, (item,) = theirs.read(mrd, reply)
    assert echoed == header
    assert isinstance(item, mrd.StreamItem.ImageFloat)
    np.testing.assert_array_equal(item.value.data, wanted[None, None])


def test_warnings_travel_in_the_images_and_the_log(caplog):
    with caplog.at_level(logging.INFO), serving(catalog=Probe(), default_chain="rows") as port:
        error, images, ended = opened(answer(port, STREAM))
    assert (error, ended, [image.attributes["PecosWarnings"] for image in images]) == (None, True, ["A doubt."] * 2)
    assert "A doubt." in caplog.text
    assert PATIENT not in caplog.text


def test_an_early_error_stands_in_the_header_and_the_spool_keeps_the_scan(tmp_path):
    with serving(limits=Limits(matrix=8), spool=Spool(tmp_path, 1 << 30)) as port:
        error, images, ended = opened(answer(port, STREAM))
    assert (error[:4], "matrix = 8" in error, images, ended) == ("ERR ", True, [], True)
    (kept,) = tmp_path.iterdir()
    assert (kept.read_bytes(), open_scan(kept).count) == (STREAM, 2 * SIZE)


def test_a_late_error_leaves_the_reply_without_its_end():
    with serving(catalog=Probe(), default_chain="rows") as port:
        _, images, ended = opened(answer(port, STREAM[:-20]))
    assert ([image.data.shape[2] for image in images], ended) == ([SIZE, SIZE - 1], False)
    assert "Only 31 readouts arrived" in images[1].attributes["PecosWarnings"][1]


def test_a_counter_beyond_16_bits_is_refused_as_it_is_in_a_file():
    lines = readouts()
    lines[3].head.slice = 70_000
    with serving(catalog=Probe(), default_chain="rows") as port:
        assert "0 to 65535" in opened(answer(port, b"".join(encode_scan(replace(scan(), readouts=lines), "2.0"))))[0]


def test_a_refused_schema_is_answered_in_text_without_waiting_for_more():
    with serving(catalog=Probe()) as port:
        assert "schema claims" in exchange(port, b"yardl\1\0\0\0\xff\xff\xff\x7f").error
        assert exchange(port, stream()).error is None


def test_silence_in_mid_item_meets_the_idle_limit():
    with serving(catalog=Probe(), default_chain="fft", limits=Limits(idle_s=0.2)) as port:
        opening = next(encode_scan(scan(), "2.2.0"))
        assert "idle_s" in opened(answer(port, STREAM[: len(opening) + 50], half_close=False))[0]


@pytest.mark.parametrize("data", [stream("silent"), STREAM], ids=["v1", "v2"])
def test_a_client_that_leaves_stops_a_step_that_reports_nothing(data):
    catalog = Probe()
    with serving(catalog=catalog, default_chain="silent") as port:
        with Peer(port, data):
            assert catalog.working.wait(WAIT_S)
        assert catalog.stopped.wait(WAIT_S)


def test_the_probes_of_a_half_closed_client_are_part_of_its_reply():
    catalog = Probe()
    with serving(catalog=catalog, default_chain="silent") as port, Peer(port, STREAM) as peer:
        peer.socket.shutdown(socket.SHUT_WR)
        probes = peer.file.read(2)
        catalog.release.set()
        error, images, ended = opened(probes + peer.file.read())
    assert (error, len(images), ended) == (None, 2, True)


def test_a_pipe_answers_v2_and_fails_with_its_exit_code():
    good = subprocess.run(command("--pipe", "--chain", "fft"), input=STREAM, capture_output=True, timeout=WAIT_S)
    error, images, ended = opened(good.stdout)
    assert (good.returncode, error, len(images), ended) == (0, None, 2, True)
    bad = subprocess.run(command("--pipe", "--limit", "matrix=8"), input=STREAM, capture_output=True, timeout=WAIT_S)
    assert (bad.returncode, b"matrix = 8" in bad.stderr) == (1, True)


@pytest.mark.skipif(not MARGE.exists(), reason="PECOS_TEST_DATA names no folder with MaRGE's stream")
@each_release
def test_the_stream_of_marge_comes_back_as_one_volume_and_nothing_else(release):
    mrd, sent = theirs.load(release), MARGE.read_bytes()
    if not sent.startswith(theirs.write(mrd, None, [])[:-2]):
        pytest.skip("MaRGE's stream is in the schema of 2.2.0")
    with serving(default_chain="fft") as port:
        header, (item,) = theirs.read(mrd, answer(port, sent))
    assert header == theirs.read(mrd, sent)[0]
    assert (type(item), item.value.data.shape) == (mrd.StreamItem.ImageFloat, (1, 10, 60, 60))


def test_an_adapter_rewrites_the_scan_and_its_reply_or_refuses_it(tmp_path):
    def doubled(given):
        if next(iter(given.readouts)).head.step_1:
            return None
        if b"nobody" in given.xml:
            raise PecosError("No sequence matches.")
        lines = (replace(readout, data=2 * readout.data) for readout in given.readouts)
        return Adapted(Scan(xml(), lines, notices=("A risk.",)), ("A guess.",), lambda i: replace(i, data=-i.data))

    lines, lost = acquisitions(), sized(3, "<nobody/>")
    with serving(catalog=Probe(), default_chain="rows", adapters=(doubled,), spool=Spool(tmp_path, 1 << 30)) as port:
        assert "No sequence" in exchange(port, lost, *lines, CLOSE).error
        (plain,) = exchange(port, sized(3, xml()), *lines[1:], CLOSE).images
        reply = exchange(port, sized(3, "<unusable/>"), *lines, CLOSE)
    np.testing.assert_array_equal(reply.images[0][1:], -2 * plain)
    assert reply.texts[:2] == ["INFO A guess.", "WRN A risk."]
    assert min(tmp_path.iterdir()).read_bytes() == b"".join([lost, *lines, CLOSE])

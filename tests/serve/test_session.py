"""The protocol, through real sockets and with a peer that shares no code with the server."""

import json
import logging
import socket
import struct
import threading

import numpy as np
import pytest
from peers import (
    CLOSE,
    PATIENT,
    WAIT_S,
    Peer,
    Probe,
    acquisition_head,
    acquisitions,
    exchange,
    name,
    readouts,
    sized,
    stream,
    xml,
)

from pecos_stream.serve import Server

HEADER, DATA = sized(3, xml()), b"".join(acquisitions())
KSPACE = np.concatenate([readout.data for readout in readouts()])
EXTERNAL = '<?xml version="1.0"?>\n<configuration>{}</configuration>\n'


@pytest.fixture
def probe():
    return Probe()


@pytest.fixture
def port(probe):
    with Server(catalog=probe) as server:
        yield server.port
        assert exchange(server.port, stream()).error is None, "the server must outlive whatever a test sent"


def parameters(**values):
    return sized(5, json.dumps({"version": "1.1.0", "parameters": values}) + "\0")


def test_only_images_text_and_one_close_come_back(port):
    with Peer(port, stream(repetitions=2), b"after CLOSE") as peer:
        reply = peer.read()
        assert peer.file.read() == b""
    assert (reply.ids, reply.texts) == ([5, 1022, 1022, 4], ["WRN A doubt."])
    np.testing.assert_array_equal(reply.images, [KSPACE, KSPACE])


def test_an_image_leaves_before_later_data_arrives(port):
    with Peer(port, name("rows"), HEADER, DATA) as peer:
        assert len(peer.read(until=1022).images) == 1
        peer.send(DATA, CLOSE)
        assert len(peer.read().images) == 2


def test_the_socket_is_read_and_other_scans_are_served_during_a_reconstruction(port, probe):
    with Peer(port, name("held"), HEADER, DATA) as peer:
        assert probe.working.wait(WAIT_S)
        waveform = struct.pack("<H28xHH8x", 1026, 1024, 256) + bytes(1 << 20)
        peer.send(waveform * 48, CLOSE)  # far more than the kernel's buffers hold
        assert len(exchange(port, stream()).images) == 1
        probe.release.set()
        assert (len(peer.read().images), peer.reply.error) == (1, None)


def test_text_queries_waveforms_and_padding_may_come_anywhere(port):
    extras = sized(5, "a log line") + struct.pack("<H28xHH8x", 1026, 2, 3) + bytes(24) + sized(5, "")
    parts = [name("rows", b"\xcc"), sized(3, xml() + b"\0"), *acquisitions(), CLOSE]
    reply = exchange(port, *(extras + part for part in parts))
    np.testing.assert_array_equal(reply.images, [KSPACE])


@pytest.mark.parametrize(("query", "words"), [(b"gadgetron::version", b"pecos-stream"), (b"what", b"Unknown query")])
def test_query_without_a_config(port, query, words):
    reply = exchange(port, struct.pack("<H3Q", 6, 0, 77, len(query)), query, CLOSE)
    assert (reply.ids, reply.bodies[7][0]) == ([7, 4], 77)
    assert words in reply.bodies[7][1]


@pytest.mark.parametrize("config", [b"", name("unknown"), sized(2, "<gadgetronStreamConfiguration><gadget/>")])
def test_connection_without_a_header_gets_a_bare_close_and_no_log_line(port, config, caplog):
    with caplog.at_level(logging.INFO):
        assert exchange(port, config, CLOSE).ids == [4]
    assert not caplog.records


@pytest.mark.parametrize(
    "values",
    [
        {"config": "rows", "sendOriginal": "False", "options": ""},
        {"config": "rows", "customconfig": ""},
        {"config": "crash", "customconfig": "rows"},
    ],
)
def test_json_parameters_choose_the_chain(port, values):
    reply = exchange(port, name("unknown"), HEADER, parameters(**values), DATA, CLOSE)
    np.testing.assert_array_equal(reply.images, [KSPACE])


def test_late_parameters_are_not_dropped_in_silence(port):
    reply = exchange(port, name("rows"), HEADER, DATA, parameters(config="art"), CLOSE)
    assert any("too late" in text for text in reply.texts)


def test_assumptions_about_the_header_are_sent(port):
    header = sized(3, xml().replace(b">160<", b">0<"))
    assert any(text.startswith("INFO") for text in exchange(port, name("rows"), header, DATA, CLOSE).texts)


@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([stream("defualt")], "Did you mean 'default'"),
        ([stream("../../chain.toml")], "no chain"),
        ([stream("crash")], "Internal error: ZeroDivisionError"),
        ([stream("refuse")], "This gadget refuses."),
        ([name("rows"), sized(3, "Dummy XML header\0"), DATA, CLOSE], "header"),
        ([name("rows"), DATA, CLOSE], "before the header"),
        ([name("rows"), HEADER, HEADER], "new connection"),
        ([name("rows"), name("rows")], "new connection"),
        ([name("rows"), HEADER, CLOSE], "no image"),
        ([name("rows"), HEADER, sized(5, '{"parameters": {'), DATA], "not valid JSON"),
        ([name("rows"), HEADER, sized(5, '{"parameters": [1]}'), DATA], "must be an object"),
        ([name("rows"), HEADER, acquisition_head(8, 1, flags=1 << 53)], "compressed"),
        ([b"yardl\1\0\0\0\2{}"], "MRD v2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_one_error_and_close(port, messages, words):
    reply = exchange(port, *messages)
    assert words in reply.error
    assert "Traceback" not in reply.error
    assert not reply.images


def test_a_client_that_keeps_sending_after_an_error_is_drained_and_still_hears_it(port):
    assert "no chain" in exchange(port, name("unknown"), HEADER, DATA * 4000, CLOSE).error


@pytest.mark.parametrize(("tail", "words"), [(b"", "cut off"), (DATA[:400], "cut off"), (b"\x99\x99", "39321")])
def test_a_broken_stream_gives_what_can_be_made_and_an_error(port, tail, words):
    reply = exchange(port, name("rows"), HEADER, DATA, *acquisitions()[:5], tail, half_close=True)
    assert [len(image) for image in reply.images] == [16, 5]
    assert words in reply.error
    assert any("incomplete" in text for text in reply.texts)


def test_half_close_after_close_gets_progress_and_images(port, probe):
    with Peer(port, stream("held")) as peer:
        peer.socket.shutdown(socket.SHUT_WR)
        assert peer.read(until=5).texts == ["DBG progress holding 50%"]
        probe.release.set()
        assert (len(peer.read().images), peer.reply.error) == (1, None)


@pytest.mark.parametrize("tail", [b"", CLOSE], ids=["in mid-scan", "after CLOSE"])
def test_work_stops_when_the_client_leaves(port, probe, tail):
    with Peer(port, name("held"), HEADER, DATA, tail):
        assert probe.working.wait(WAIT_S)
    assert probe.stopped.wait(WAIT_S)


def test_concurrent_scans_do_not_mix(port):
    replies = {}
    threads = [
        threading.Thread(target=lambda n=n: replies.update({n: exchange(port, stream(repetitions=n))}))
        for n in range(1, 9)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for n in range(1, 9):
        np.testing.assert_array_equal(replies[n].images, [KSPACE] * n)


def test_one_log_line_a_scan_with_no_patient_and_no_forged_line(port, caplog):
    with caplog.at_level(logging.INFO):
        exchange(port, stream())
        exchange(port, stream("x\nscan 9: ok\x1b[2J"))
        exchange(port, name("rows"), sized(3, xml()[:140]), CLOSE)
    good, forged, broken = (record.getMessage() for record in caplog.records)
    for fact in ("chain=rows", "readouts=16", "images=1", "warnings=1", "first_image_s=", "total_s="):
        assert fact in good
    assert "failed" in broken
    assert forged.isprintable()
    assert PATIENT not in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        '<property name="config" value="rows"/>',
        "<property><name>config</name><value>rows</value></property>",
        "<config> rows </config><other/>",
    ],
)
def test_gadgetron_gets_no_text_and_its_warnings_are_logged(port, content, caplog):
    assert exchange(port, sized(2, EXTERNAL.format(content)), HEADER, DATA, CLOSE).ids == [1022, 4]
    assert "A doubt." in caplog.text


def test_gadgetron_gets_errors_as_message_8(port):
    reply = exchange(port, sized(2, EXTERNAL.format("<config>refuse</config>")), HEADER, DATA, CLOSE)
    assert (reply.ids, reply.bodies[8]) == ([8, 4], (b"This gadget refuses.",))


def test_a_scan_that_gadgetron_has_used_up_is_no_error(port):
    assert exchange(port, sized(2, '<?xml version="1.0"?>\n'), HEADER, CLOSE).ids == [4]


def test_gadgetron_gets_no_progress(port, probe):
    with Peer(port, sized(2, EXTERNAL.format("<config>held</config>")), HEADER, DATA, CLOSE) as gadgetron:
        assert probe.working.wait(WAIT_S)
        with Peer(port, stream("held")) as other:  # it started later, so by its second report one was due for both
            other.read(until=5)
            other.read(until=5)
            probe.release.set()
        assert gadgetron.read().ids == [1022, 4]


def test_a_version_2_chain_is_not_taken_for_an_external_node(port):
    chain = EXTERNAL.format("<version>2</version><stream><gadget><classname>FFTGadget</classname></gadget></stream>")
    assert "Gadgetron's own" in exchange(port, sized(2, chain), HEADER, DATA, CLOSE).error

import json
import socket
import stat
import threading
from collections import deque
from pathlib import Path
from queue import SimpleQueue

import jsonschema
import numpy as np
import pytest
import zmq
from console_scans import WAIT_S, proxy
from hypothesis import given, settings
from hypothesis import strategies as st

from pecos_stream.errors import PecosError
from pecos_stream.limits import Limits
from pecos_stream.serve.zmq import client as zmq_client
from pecos_stream.serve.zmq import link as zmq_link
from pecos_stream.serve.zmq.client import connect
from pecos_stream.serve.zmq.keys import is_local, make_keys
from pecos_stream.serve.zmq.link import BATCH_BYTES, WINDOW, Link, decode, encode
from pecos_stream.serve.zmq.server import ZmqListener

SCAN = "ab" * 16
SCHEMA = jsonschema.Draft202012Validator(json.loads((Path(__file__).parents[2] / "schemas/zmq-link.json").read_text()))


def read_all(link):
    link.settimeout(WAIT_S)
    return b"".join(iter(lambda: link.recv(1 << 16), b""))


def mirror(link, peer):
    link.sendall(read_all(link)[::-1])


def listener(handle=mirror, endpoint="tcp://127.0.0.1:*", limits=None, **options):
    return ZmqListener(endpoint, handle, limits=limits or Limits(), **options)


def round_trip(endpoint, payload, keys=None):
    link = connect(endpoint, keys)
    try:
        link.sendall(payload)
        link.shutdown(socket.SHUT_WR)
        return read_all(link)[::-1]
    finally:
        link.close()


class Wire:
    """Two ends without sockets. A cut loses whatever is on its way."""

    def __init__(self):
        self.ends = [Link(SCAN, lambda: None), Link(SCAN, lambda: None)]
        self.ways, self.log = [deque(), deque()], []

    def give(self, side):
        self.ends[side]._next_beat = 0.0  # as if half a second had passed
        self.ends[side].give(lambda *message: self.ways[side].append(encode(*message)) or True)

    def deliver(self, side):
        if self.ways[side]:
            self.log.append(json.loads(self.ways[side][0][0]))
            self.ends[1 - side].take(*decode(self.ways[side].popleft()))

    def settle(self):
        for side in (0, 1) * 4:
            self.give(side)
            while self.ways[side]:
                self.deliver(side)


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    st.lists(
        st.tuples(st.sampled_from(["write", "give", "give", "deliver", "deliver", "cut"]), st.integers(0, 1)),
        min_size=20,
        max_size=80,
    )
)
def test_any_cuts_lose_and_double_nothing(events):
    wire, written, read = Wire(), [b"", b""], [b"", b""]
    wire.settle()
    for number, (event, side) in enumerate(events):
        if event == "write":
            written[side] += bytes([number]) * 3
            wire.ends[side].sendall(bytes([number]) * 3)
        elif event == "cut":
            wire.ways[0].clear()
            wire.ways[1].clear()
        else:
            getattr(wire, event)(side)
    for end in wire.ends:
        end.shutdown(socket.SHUT_WR)
        end.settimeout(0)
    for side in (0, 1) * 3:
        wire.settle()
        while wire.ends[1 - side]._unread:
            read[side] += wire.ends[1 - side].recv(2)
    assert read == written
    assert [end.recv(1) for end in wire.ends] == [b"", b""]


def test_messages_follow_the_schema_and_small_writes_share_a_batch():
    wire = Wire()
    wire.settle()
    for _ in range(500):
        wire.ends[0].sendall(b"readout")
    wire.give(0)
    wire.ways[0].clear()
    wire.settle()
    assert wire.ends[1].recv(1 << 20) == b"readout" * 500
    assert {message["type"] for message in wire.log} == {"data", "status", "resend"}
    for message in wire.log:
        SCHEMA.validate(message)


def test_a_reader_that_stalls_stops_the_writer():
    wire = Wire()
    wire.ends[0].settimeout(0)
    for _ in range(WINDOW + 1):
        wire.ends[0].sendall(bytes(BATCH_BYTES))
        wire.settle()
    with pytest.raises(TimeoutError):
        wire.ends[0].sendall(b"more")
    assert len(wire.ends[1].recv(BATCH_BYTES)) == BATCH_BYTES
    wire.settle()
    wire.ends[0].sendall(b"more")


def test_cuts_in_both_directions_through_real_sockets():
    payload = np.random.default_rng(0).bytes(3 * BATCH_BYTES + 5)
    with listener() as server, proxy(server.endpoint, up=[700_000, 1_500_000], down=[1_200_000]) as cable:
        assert round_trip(cable.endpoint, payload) == payload
    assert cable.cuts == 3


def test_ipc(tmp_path_factory):
    peers = []
    with listener(
        lambda link, peer: (peers.append(peer), mirror(link, peer)),
        f"ipc://{tmp_path_factory.mktemp('i')}/s",
        allowed="127.0.0.1".__eq__,
    ) as server:
        assert round_trip(server.endpoint, b"abc") == b"abc"
    assert peers == ["127.0.0.1"]


def test_curve_encrypts_and_turns_strangers_away(tmp_path):
    make_keys(tmp_path / "a")
    make_keys(tmp_path / "b")
    assert stat.S_IMODE((tmp_path / "a/server/server.key_secret").stat().st_mode) == 0o600
    with pytest.raises(PecosError, match="never overwritten"):
        make_keys(tmp_path / "a")
    (tmp_path / "b/client/server.key").write_bytes((tmp_path / "a/client/server.key").read_bytes())
    secret = b"patient" * (BATCH_BYTES // 7 + 1)
    with listener(keys=tmp_path / "a/server") as server:
        with proxy(server.endpoint, up=[50_000]) as cable:
            assert round_trip(cable.endpoint, secret, tmp_path / "a/client") == secret
        assert cable.cuts == 1
        assert b"patient" not in cable.seen
        for keys in (None, tmp_path / "b/client"):
            with pytest.raises(PecosError, match="handshake"):
                connect(server.endpoint, keys)
        with pytest.raises(PecosError, match="pecos-stream keys"):
            connect(server.endpoint, tmp_path / "a/server")


def test_an_address_off_the_list_is_refused():
    asked = []
    with (
        listener(allowed=lambda address: bool(asked.append(address))) as server,
        pytest.raises(PecosError, match="allows"),
    ):
        connect(server.endpoint)
    assert set(asked) == {"127.0.0.1"}


@pytest.fixture
def dealer():
    with zmq.Context() as context, context.socket(zmq.DEALER) as made:
        made.linger, made.rcvtimeo = 0, 1000 * WAIT_S
        yield made


def head(**fields):
    return json.dumps({"version": 1, "scan": SCAN, **fields}).encode()


def test_bad_messages_get_a_reason_and_the_server_lives_on(dealer):
    cases = [
        ([b"hello"], "two frames"),
        ([b"\xff", b""], "not JSON"),
        ([b"[" * 1000, b""], "not JSON"),
        ([head(version=2, type="open"), b""], "version 1"),
        ([head(type=["open"]), b""], "needs a type"),
        ([head(type="data", number=-1), b"x"], "whole number"),
        ([head(type="data", number=5), b"x"], "does not know this scan"),
    ]
    with listener() as server:
        dealer.connect(server.endpoint)
        for frames, reason in cases:
            dealer.send_multipart(frames)
            reply = json.loads(dealer.recv_multipart()[0])
            SCHEMA.validate(reply)
            assert reason in reply["reason"]
        assert round_trip(server.endpoint, b"abc") == b"abc"


def test_scans_are_bounded_and_abandoned_ones_expire(dealer):
    outcomes = SimpleQueue()

    def handle(link, peer):
        try:
            read_all(link)
        except ConnectionError as error:
            outcomes.put(str(error))

    with listener(handle, limits=Limits(connections=1)) as server:
        links = [connect(server.endpoint) for _ in range(2)]
        with pytest.raises(PecosError, match="limit of connections"):
            connect(server.endpoint)
        for link in links:
            link.close()
            assert "closed" in outcomes.get(timeout=WAIT_S)
    with listener(handle, limits=Limits(idle_s=0.2)) as server:
        dealer.connect(server.endpoint)
        dealer.send_multipart([head(type="open"), b""])
        assert "silent" in outcomes.get(timeout=WAIT_S)


def test_a_restarted_server_is_an_error_not_half_a_scan(monkeypatch):
    monkeypatch.setattr(zmq_link, "BEAT_S", 0.05)
    with listener() as first, listener() as second, proxy(first.endpoint, up=[10_000]) as cable:
        link = connect(cable.endpoint)
        cable.target = int(second.endpoint.rpartition(":")[2])
        link.sendall(bytes(20_000))
        with pytest.raises(ConnectionError, match="restarted"):
            read_all(link)
        link.close()
        for peer in list(first._peers.values()):
            peer.link.shutdown(socket.SHUT_RD)
            peer.link.fail("the test is over")


def test_the_user_is_told_once_of_a_silent_server(monkeypatch, caplog):
    monkeypatch.setattr(zmq_client, "_SILENT_S", 0.05)
    monkeypatch.setattr(zmq_client.ClientLink, "_receive", lambda link: None)
    with listener(lambda link, peer: None) as server:
        link = connect(server.endpoint)
        link._patience_s = 1.0
        with pytest.raises(ConnectionError, match="silent"):
            read_all(link)
        link.close()
    assert caplog.text.count(f"{server.endpoint} is silent") == 1


def test_nothing_is_left_running(monkeypatch):
    monkeypatch.setattr(zmq_client, "_CONNECT_S", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        endpoint = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(PecosError, match="Nothing answers"):
            connect(endpoint)
        with pytest.raises(PecosError, match="in use"):
            listener(endpoint=endpoint)
    with pytest.raises(PecosError, match="not a ZeroMQ endpoint"):
        connect("udp://127.0.0.1:1")
    for thread in threading.enumerate():
        if thread.name.startswith("zmq-"):
            thread.join(WAIT_S)
            assert not thread.is_alive()


def test_which_endpoints_are_local():
    assert all(map(is_local, ["tcp://127.0.0.1:*", "tcp://[::1]:9003", "tcp://localhost:1", "ipc:///tmp/s"]))
    assert not any(map(is_local, ["tcp://*:9003", "tcp://0.0.0.0:1", "tcp://eth0:1", "tcp://192.0.2.1:1"]))

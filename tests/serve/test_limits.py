import re
import socket
import struct
import sys
import time
from dataclasses import fields
from pathlib import Path

import psutil
import pytest
from peers import (
    CLOSE,
    WAIT_S,
    Peer,
    Probe,
    acquisition_head,
    acquisitions,
    exchange,
    name,
    process,
    sized,
    stream,
    xml,
)

from pecos_stream.errors import PecosError
from pecos_stream.limits import Limits
from pecos_stream.serve import Server
from pecos_stream.serve.daemon import changed_limits
from pecos_stream.serve.service import AllowList

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS and all of 127.0.0.0/8")
HEADER, DATA = sized(3, xml()), b"".join(acquisitions())
ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))
BOMB = f'<?xml version="1.0"?><!DOCTYPE ROOT [<!ENTITY e0 "lol">{ENTITIES}]><ROOT>&e10;</ROOT>'


def eventually(condition):
    deadline = time.monotonic() + WAIT_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def capped():
    """A server that may grow by 2 GiB of address space."""
    with process() as server:
        assert exchange(server.port, stream("fft")).error is None
        handle = psutil.Process(server.pid)
        cap = handle.memory_info().vms + (2 << 30)
        handle.rlimit(psutil.RLIMIT_AS, (cap, cap))
        yield server
        assert exchange(server.port, stream("fft")).error is None


@linux
@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([name("fft"), struct.pack("<HI", 3, 2**32 - 1)], "limit text_bytes"),
        ([name("fft"), HEADER, acquisition_head(65535, 65535)], "limit message_bytes"),
        ([name("fft"), sized(3, xml(60000))], "limit matrix"),
        ([name("fft"), sized(3, xml(4096).replace(b"<z>1<", b"<z>4096<"))], "limit voxels"),
        ([name("fft"), sized(3, xml(extra="<receiverChannels>999</receiverChannels>".join(
            ("<acquisitionSystemInformation>", "</acquisitionSystemInformation>"))))], "limit coils"),
        ([name("fft"), sized(3, BOMB.replace("ROOT", "ismrmrdHeader"))], "entit"),
        ([sized(2, BOMB.replace("ROOT", "configuration")), HEADER, DATA, CLOSE], "entit"),
        ([name("art"), HEADER, sized(5, '{"parameters": {"art.sweeps": 1000000000000}}'), DATA, CLOSE], "sweeps"),
        ([sized(2, '[[gadget]]\nname = "os:system"'), HEADER, DATA, CLOSE], "no gadget"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_refusal_comes_without_the_allocation_or_the_rest_of_the_data(capped, messages, words):
    assert words in exchange(capped.port, *messages).error


@pytest.mark.parametrize("sent", [b"", name("rows")[:9], name("rows") + HEADER + DATA[:100]], ids=len)
def test_a_stalled_client_is_told_and_dropped(sent):
    with Server(catalog=Probe(), limits=Limits(idle_s=0.2)) as server:
        assert "limit idle_s" in exchange(server.port, sent).error


def test_a_trickle_of_bytes_counts_as_stalling():
    with Server(limits=Limits(idle_s=0.3)) as server, Peer(server.port) as peer:
        peer.socket.settimeout(0.05)
        for byte in name("rows")[:-1]:
            peer.send(bytes([byte]))
            try:
                peer.socket.recv(1, socket.MSG_PEEK)
                break
            except TimeoutError:
                pass
        else:
            pytest.fail("the server waited for a thousand bytes at twenty a second")
        peer.socket.settimeout(WAIT_S)
        assert "limit idle_s" in peer.read().error


def test_waiting_for_a_long_reconstruction_is_not_idleness():
    probe = Probe()
    with Server(catalog=probe, limits=Limits(idle_s=0.9)) as server, Peer(server.port, stream("held")) as peer:
        for _ in range(3):  # reports are half a second apart
            peer.read(until=5)
        probe.release.set()
        assert (len(peer.read().images), peer.reply.error) == (1, None)


def test_a_client_that_never_reads_loses_its_place(caplog):
    with Server(catalog=Probe(), limits=Limits(idle_s=0.5)) as server, Peer(server.port, stream("large")):
        eventually(lambda: "read nothing" in caplog.text)


def test_a_full_queue_pushes_back_and_loses_nothing():
    probe, data = Probe(), memoryview(struct.pack("<H28xHH8x", 1026, 32768, 512) + bytes(64 << 20))
    with Server(catalog=probe, limits=Limits(queued_bytes=1 << 16)) as server:  # noqa: SIM117
        with Peer(server.port, name("held"), HEADER, DATA) as peer:
            assert probe.working.wait(WAIT_S)
            peer.socket.settimeout(0.3)
            try:
                while data:
                    data = data[peer.socket.send(data) :]
            except TimeoutError:
                pass
            assert data
            probe.release.set()
            peer.socket.settimeout(WAIT_S)
            peer.send(data, DATA, CLOSE)
            assert (len(peer.read().images), peer.reply.error) == (2, None)


def test_a_connection_too_many_is_refused_and_a_place_is_free_as_soon_as_its_scan_ends():
    with Server(catalog=Probe(), limits=Limits(connections=1)) as server, Peer(server.port, name("rows")) as first:
        first.sync()
        assert "limit connections = 1" in exchange(server.port, stream()).error
        first.send(HEADER, DATA, CLOSE)
        assert first.read().error is None
        for _ in range(5):
            assert exchange(server.port, stream()).error is None


def test_binding_beyond_loopback_needs_an_allow_list():
    with pytest.raises(PecosError, match="no authentication"):
        Server("0.0.0.0")


@linux
def test_only_listed_peers_are_served():
    with Server(catalog=Probe(), allow=["127.0.1.0/24"]) as server:
        assert "allow-list" in exchange(server.port, stream()).error
        with Peer(server.port, stream(), source="127.0.1.7") as peer:
            assert len(peer.read().images) == 1


def test_allow_list_reads_networks_and_mapped_addresses():
    allowed = AllowList(["192.0.2.9/24, ::1"])
    hosts = ["192.0.2.200", "::ffff:192.0.2.1", "::1", "198.51.100.1", "name"]
    assert [allowed.admits(host) for host in hosts] == [True, True, True, False, False]
    with pytest.raises(PecosError, match="Cannot allow 'scanner'"):
        AllowList(["scanner"])


def test_operator_changes_limits():
    changed = changed_limits(["spool_bytes=1.5GiB", "idle_s=0.5", "matrix = 512", "grace_s=0"])
    assert changed == Limits(spool_bytes=3 << 29, idle_s=0.5, matrix=512, grace_s=0)
    for change in ["matrix=0", "matrix=big", "matrix=inf", "idle_s=nan", "coils", "coils=1KiB"]:
        with pytest.raises(PecosError, match="positive number"):
            changed_limits([change])
    with pytest.raises(PecosError, match="Did you mean 'idle_s'"):
        changed_limits(["idle=3"])


def test_the_manual_states_every_limit_with_its_value():
    manual = (Path(__file__).parents[2] / "docs/server.md").read_text().split("\n## Limits")[1].split("\n#")[0]
    table = dict(re.findall(r"^\| `(\w+)` \| ([^|]+?) \|", manual, re.MULTILINE))
    assert list(table) == [field.name for field in fields(Limits)]
    assert table.pop("memory_bytes") == "from the machine"
    assert changed_limits(f"{key}={value.replace(',', '')}" for key, value in table.items()) == Limits()

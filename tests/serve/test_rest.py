"""What a server does between scans."""

import gc
import socket
import weakref

from pecos_stream.limits import collect_leftovers
from pecos_stream.mrd.wire import CLOSE
from pecos_stream.serve.service import Service
from pecos_stream.serve.setup import Setup


def test_the_service_rests_after_each_scan_and_tells_whether_it_failed():
    rests = []
    service = Service(Setup(), rests.append)
    for stream in CLOSE, b"no MRD", CLOSE:
        peer, link = socket.socketpair()
        with peer:
            peer.sendall(stream)
            peer.shutdown(socket.SHUT_WR)
            service.serve(link, "peer")
    assert rests == [False, True, False]


def test_cycles_are_collected_after_a_failure_and_not_after_every_scan():
    class Scan: ...

    gc.collect()
    gc.disable()
    try:
        scan = Scan()
        scan.itself, left = scan, weakref.ref(scan)
        del scan
        collect_leftovers(False)
        assert left() is not None
        collect_leftovers(True)
        assert left() is None
    finally:
        gc.enable()

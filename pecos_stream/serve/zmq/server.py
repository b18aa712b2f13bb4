"""The server's end of the ZeroMQ link: one ROUTER socket for all scans."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Thread
from time import monotonic
from typing import Self

import zmq

from ...limits import Limits
from .keys import Allowed, peer_address
from .link import BATCH_BYTES, PATIENCE_S, Link, Message, decode, encode
from .sockets import Bell, bound, offer, release, waiting

_TICK_S = 0.1
_LAST_WORDS_S = 2.0
_NO_SCAN = "0" * 32


@dataclass
class _Peer:
    link: Link
    route: bytes  # changes when the client reconnects


class ZmqListener:
    """Calls `handle(link, peer's address)` in a new thread for each scan."""

    def __init__(
        self,
        endpoint: str,
        handle: Callable[[Link, str], object],
        *,
        limits: Limits,
        keys: Path | None = None,
        allowed: Allowed | None = None,
    ) -> None:
        self._handle, self._limits = handle, limits
        self._socket = bound(zmq.ROUTER, endpoint, BATCH_BYTES, keys, allowed)
        self._socket.router_mandatory = True  # report a full queue instead of dropping the message
        self._socket.router_handover = True  # for clients that keep their routing id over a cut
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._bell = Bell(self._socket)
        self._peers: dict[str, _Peer] = {}
        self._closing = False
        self._deadline = float("inf")
        self._thread = Thread(target=self._pump, name="zmq-listener", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Give replies a moment to arrive, and stop."""
        self._deadline, self._closing = min(self._deadline, monotonic() + _LAST_WORDS_S), True
        self._bell.ring()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _pump(self) -> None:
        try:
            while monotonic() < self._deadline and (self._peers or not self._closing):
                self._bell.wait(_TICK_S if self._peers else 3600)
                for frames in waiting(self._socket):
                    self._take(frames)
                for scan, peer in list(self._peers.items()):
                    peer.link.give(partial(self._send, peer.route))
                    if peer.link.finished:
                        del self._peers[scan]
        finally:
            for scan, peer in self._peers.items():
                peer.link.fail("the server has stopped")
                self._refuse(peer.route, scan, "the server has stopped")
            self._bell.close()
            release(self._socket, linger_ms=200)

    def _take(self, frames: list[zmq.Frame]) -> None:
        route = frames[0].bytes
        try:
            message, payload = decode([frame.bytes for frame in frames[1:]])
        except ValueError as error:
            self._refuse(route, _NO_SCAN, str(error))
            return
        scan, kind = message["scan"], message["type"]
        if scan not in self._peers and kind != "close":
            if kind != "open":
                self._refuse(route, scan, "the server does not know this scan: it has ended, or the server restarted")
            elif self._closing:
                self._refuse(route, scan, "the server is stopping")
            # The session refuses scans past the limit itself. Links that only wait to say so are bounded here.
            elif len(self._peers) >= 2 * self._limits.connections:
                self._refuse(route, scan, "the server is at its limit of connections; try again later")
            else:
                link = Link(scan, self._bell.ring, min(PATIENCE_S, self._limits.idle_s))
                self._peers[scan] = _Peer(link, route)
                Thread(target=self._serve, args=(link, _address(frames[-1])), name="zmq-scan", daemon=True).start()
        if peer := self._peers.get(scan):
            peer.route = route
            peer.link.take(message, payload)

    def _serve(self, link: Link, address: str) -> None:
        try:
            self._handle(link, address)
        finally:
            link.close()

    def _send(self, route: bytes, message: Message, payload: bytes) -> bool:
        return offer(self._socket, [route, *encode(message, payload)])

    def _refuse(self, route: bytes, scan: str, reason: str) -> None:
        self._send(route, {"type": "close", "scan": scan, "reason": reason}, b"")


def _address(frame: zmq.Frame) -> str:
    try:
        return peer_address(frame.get("Peer-Address"))
    except zmq.ZMQError:
        return peer_address("")

"""The client's end of the ZeroMQ link: one DEALER socket for one scan."""

import logging
import secrets
import socket
from pathlib import Path
from threading import Event, Thread
from time import monotonic

import zmq

from ...errors import PecosError
from .link import BATCH_BYTES, BEAT_S, Link, Message, decode, encode
from .sockets import Bell, connected, offer, refusal, release, waiting

_log = logging.getLogger(__name__)
_CONNECT_S = 10.0
_SILENT_S = 5.0  # before the user is told why nothing moves
_TICK_S = 0.1


class ClientLink(Link):
    """A link with a thread that moves its messages."""

    def __init__(self, endpoint: str, keys: Path | None) -> None:
        self._socket, self._monitor = connected(zmq.DEALER, endpoint, BATCH_BYTES, keys)
        self._bell = Bell(self._socket)
        super().__init__(secrets.token_hex(16), self._bell.ring)
        self._closing = Event()
        self._thread = Thread(target=self._pump, args=(endpoint,), name="zmq-client", daemon=True)
        try:
            self._open(endpoint)
        except BaseException:
            self._release()
            raise
        self._thread.start()

    def shutdown(self, how: int) -> None:
        """Ending both directions tells the server that this end has gone, whatever is still unsent."""
        if how == socket.SHUT_RDWR:
            self._closing.set()
        super().shutdown(how)

    def close(self) -> None:
        """Leave, and give the socket back."""
        super().close()
        self._thread.join()

    def _open(self, endpoint: str) -> None:
        deadline, next_try = monotonic() + _CONNECT_S, 0.0
        while not self._socket.poll(2):
            if self._monitor.poll(0):
                raise refusal(endpoint)
            if monotonic() > deadline:
                raise PecosError(f"Nothing answers at {endpoint}. Start `pecos-stream serve --zmq` there.")
            if monotonic() > next_try and self._send({"type": "open", "scan": self.scan}, b""):
                next_try = monotonic() + BEAT_S
        self._receive()
        if self._failure:
            raise PecosError(f"{endpoint} did not take the scan: {self._failure}.")

    def _pump(self, endpoint: str) -> None:
        silent = False
        try:
            while not self._closing.is_set() and not self._failure:
                self.give(self._send)
                self._bell.wait(_TICK_S)
                self._receive()
                for _ in waiting(self._monitor):  # a cut in mid-handshake is one more cut
                    pass
                told, silent = silent, monotonic() - self._heard > _SILENT_S
                if silent and not told:
                    _log.warning(
                        "%s is silent. The scan resumes if it answers within %g s.", endpoint, self._patience_s
                    )
            self._send({"type": "close", "scan": self.scan}, b"")
        finally:
            self.fail("the link is closed")
            self._release()

    def _receive(self) -> None:
        for frames in waiting(self._socket):
            try:
                self.take(*decode([frame.bytes for frame in frames]))
            except ValueError as error:
                self.fail(f"its reply is not understood ({error})")

    def _send(self, message: Message, payload: bytes) -> bool:
        return offer(self._socket, encode(message, payload))

    def _release(self) -> None:
        self._bell.close()
        release(self._socket, self._monitor, linger_ms=500)


def connect(endpoint: str, keys: Path | None = None) -> ClientLink:
    """Open a scan's link to `serve --zmq`."""
    return ClientLink(endpoint, keys)

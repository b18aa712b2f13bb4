"""Two byte streams that outlive a connection: numbered batches, acknowledged, and sent again after a cut.

This is the protocol alone, the same at both ends. It knows nothing of sockets.
"""

import json
import re
import socket
from collections import deque
from collections.abc import Callable, Sequence
from threading import Condition
from time import monotonic
from typing import Any

VERSION = 1
BATCH_BYTES = 1 << 20
WINDOW = 16  # batches that may wait, unread, at the receiver
PATIENCE_S = 300.0  # a peer that has been silent this long has left
BEAT_S = 0.5

Message = dict[str, Any]
Send = Callable[[Message, bytes], bool]  # False if the message cannot leave now

_COUNTS = {
    "open": (),
    "data": ("number",),
    "status": ("sent", "round", "received", "allowed"),
    "resend": ("round", "received"),
    "close": (),
}
_SCAN = re.compile("[0-9a-f]{32}")


def encode(message: Message, payload: bytes) -> list[bytes]:
    """A message's two frames."""
    return [json.dumps({"version": VERSION, **message}).encode(), payload]


def decode(frames: Sequence[bytes]) -> tuple[Message, bytes]:
    """Check a message's two frames. Raises `ValueError` with the reason."""
    if len(frames) != 2 or len(frames[0]) > 1024 or len(frames[1]) > BATCH_BYTES:
        raise ValueError(
            f"a message is two frames: JSON of at most 1024 bytes, and at most {BATCH_BYTES} bytes of data"
        )
    try:
        message = json.loads(frames[0])
    except (ValueError, RecursionError):
        raise ValueError("the first frame is not JSON") from None
    if not isinstance(message, dict) or message.get("version") != VERSION:
        raise ValueError(f"only version {VERSION} of the link is spoken here")
    kind, scan = message.get("type"), message.get("scan")
    if not isinstance(kind, str) or kind not in _COUNTS or not isinstance(scan, str) or not _SCAN.fullmatch(scan):
        raise ValueError(f"a message needs a type, one of {', '.join(_COUNTS)}, and a scan of 32 hexadecimal digits")
    for name in _COUNTS[kind]:
        if type(message.get(name)) is not int or message[name] < 0:
            raise ValueError(f"a {kind} message needs the whole number {name}")
    return message, frames[1]


class Link:
    """One end of a scan's link. To its user it is a connected socket; a pump calls `take` and `give`."""

    def __init__(self, scan: str, wake: Callable[[], None], patience_s: float = PATIENCE_S) -> None:
        self.scan = scan
        self._wake, self._patience_s = wake, patience_s
        self._changed = Condition()
        self._timeout_s: float | None = None
        self._heard, self._next_beat = monotonic(), 0.0
        self._last_moment = float("inf")  # for the last words of a closed link to be fetched
        self._failure: str | None = None
        # Inwards. An empty batch ends a stream.
        self._unread: deque[memoryview] = deque()
        self._received, self._read_ended, self._read_shut = 0, False, False
        self._missed_in_round: int | None = None
        # Outwards
        self._pending = bytearray()
        self._unacknowledged: deque[bytes] = deque()
        self._acknowledged, self._sent, self._allowed, self._round = 0, 0, 0, 0
        self._write_shut, self._end_batched = False, False

    def settimeout(self, seconds: float | None) -> None:
        """How long `recv` and `sendall` may wait without progress."""
        self._timeout_s = seconds

    def recv(self, size: int) -> bytes:
        """At most `size` bytes, or none at the stream's end."""
        with self._changed:
            self._wait(lambda: self._unread or self._read_ended or self._read_shut)
            if not self._unread:
                if self._failure and not self._read_shut:
                    raise ConnectionError(self._failure)
                return b""
            batch = self._unread.popleft()
            if len(batch) > size:
                self._unread.appendleft(batch[size:])
            else:
                self._next_beat = 0.0  # there is room for another batch
                self._wake()
            return bytes(batch[:size])

    def sendall(self, data: bytes | bytearray | memoryview) -> None:
        """Queue bytes, and wait while the peer is too far behind."""
        view = memoryview(data).cast("B")
        for start in range(0, len(view), BATCH_BYTES):
            with self._changed:
                self._wait(lambda: len(self._pending) < BATCH_BYTES or self._write_shut)
                if self._failure or self._write_shut:
                    raise BrokenPipeError(self._failure or "the link is closed")
                idle = not self._pending
                self._pending += view[start : start + BATCH_BYTES]
            if idle:
                self._wake()

    def shutdown(self, how: int) -> None:
        """End a direction. What was queued for the peer still goes out."""
        with self._changed:
            self._write_shut |= how != socket.SHUT_RD
            if how != socket.SHUT_WR:
                self._read_shut, self._last_moment = True, min(self._last_moment, monotonic() + self._patience_s)
                self._unread.clear()
            self._changed.notify_all()
        self._wake()

    def close(self) -> None:
        """End both directions."""
        self.shutdown(socket.SHUT_RDWR)

    def fail(self, reason: str) -> None:
        """The peer is gone for good. What it sent can still be read."""
        with self._changed:
            self._failure = self._failure or reason
            self._changed.notify_all()

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to move."""
        with self._changed:
            return bool(self._failure) or (self._read_shut and self._end_batched and not self._unacknowledged)

    def take(self, message: Message, payload: bytes) -> None:
        """Act on a message from the peer."""
        with self._changed:
            self._heard, kind = monotonic(), message["type"]
            if kind == "close":
                self.fail(str(message.get("reason") or "the peer has closed the link"))
            elif kind == "open":
                self._next_beat = 0.0
            elif kind == "data":
                self._take_batch(message["number"], payload)
            else:
                self._acknowledge(message["received"])
                if kind == "status":
                    self._allowed = max(self._allowed, message["allowed"])
                    if message["sent"] > self._received:  # messages keep their order, so the rest were lost
                        self._missed_in_round = message["round"]
                elif message["round"] == self._round:  # a request from an earlier round has been met already
                    self._round, self._sent = self._round + 1, self._acknowledged
            self._changed.notify_all()

    def give(self, send: Send) -> None:
        """Send what is due."""
        with self._changed:
            now = monotonic()
            if now - self._heard > self._patience_s:
                self.fail(f"the peer has been silent for {self._patience_s:g} s")
            if now > self._last_moment:
                self.fail("the link is closed")
            if self._failure:
                return
            while self._sent < min(self._allowed, self._acknowledged + WINDOW) and self._batch_is_ready():
                batch = self._unacknowledged[self._sent - self._acknowledged]
                if not send({"type": "data", "scan": self.scan, "number": self._sent}, batch):
                    break
                self._sent += 1
            counts = {"scan": self.scan, "received": self._received}
            if self._missed_in_round is not None:
                send({"type": "resend", **counts, "round": self._missed_in_round}, b"")
                self._missed_in_round = None
            if now >= self._next_beat:
                allowed = self._received + WINDOW - len(self._unread)
                send({"type": "status", **counts, "allowed": allowed, "sent": self._sent, "round": self._round}, b"")
                self._next_beat = now + BEAT_S

    def _take_batch(self, number: int, payload: bytes) -> None:
        self._next_beat = 0.0
        if number == self._received and len(self._unread) < WINDOW and not self._read_ended:
            self._received += 1
            self._read_ended = not payload
            if payload and not self._read_shut:
                self._unread.append(memoryview(payload))

    def _acknowledge(self, received: int) -> None:
        while self._acknowledged < received and self._unacknowledged:
            self._unacknowledged.popleft()
            self._acknowledged += 1
        self._sent = max(self._sent, self._acknowledged)

    def _batch_is_ready(self) -> bool:
        """Whether batch `_sent` exists. It is made as late as can be, so that it holds all that has gathered."""
        if self._sent - self._acknowledged < len(self._unacknowledged):
            return True
        if not self._pending and (self._end_batched or not self._write_shut):
            return False
        self._end_batched = not self._pending
        self._unacknowledged.append(bytes(self._pending[:BATCH_BYTES]))
        del self._pending[:BATCH_BYTES]
        self._changed.notify_all()
        return True

    def _wait(self, ready: Callable[[], object]) -> None:
        if not self._changed.wait_for(lambda: ready() or self._failure, self._timeout_s):
            raise TimeoutError("timed out")
        if not ready():
            raise ConnectionError(self._failure)

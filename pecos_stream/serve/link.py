"""What carries a session's bytes. A transport offers these methods of a socket and knows nothing else."""

import math
import os
import select
import socket
from collections import deque
from contextlib import suppress
from threading import Condition, Lock
from typing import ClassVar, Protocol
from weakref import WeakSet


class Link(Protocol):
    """A two-way stream of bytes. `OSError` means that the peer is gone, except `TimeoutError` from `recv`."""

    def recv(self, size: int, /) -> bytes: ...
    def sendall(self, data: bytes, /) -> None: ...
    def settimeout(self, seconds: float | None, /) -> None: ...
    def shutdown(self, how: int, /) -> None: ...
    def close(self) -> None: ...


def hang_up(link: Link, how: int = socket.SHUT_RDWR) -> None:
    """Shut a link down, which wakes the threads that wait on it."""
    with suppress(OSError):
        link.shutdown(how)


def tune(link: socket.socket) -> None:
    """Send each message at once, and notice within minutes a peer that has lost power."""
    options = {"TCP_NODELAY": 1, "TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 12}
    with suppress(OSError):
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in options.items():
            if hasattr(socket, name):
                link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


class ByteQueue:
    """Bytes on their way from one thread to another. The writer waits while `capacity` or more are held.

    Past `OWN_BYTES`, `has_room` also needs the process's queues together to hold less than `shared_bytes`.
    """

    OWN_BYTES = 4 << 20  # so that every scan moves on, whatever the others hold
    _all: ClassVar["WeakSet[ByteQueue]"] = WeakSet()
    _all_lock = Lock()

    def __init__(self, capacity: int, shared_bytes: float = math.inf) -> None:
        self._capacity, self._shared_bytes = capacity, shared_bytes
        self._chunks: deque[bytes] = deque()
        self._put = self._got = 0  # in bytes. Each side writes its own, so a `put` for each readout needs no lock
        self._ended = self._broken = self._starved = False
        self._changed = Condition()
        with self._all_lock:
            self._all.add(self)

    def put(self, chunk: bytes) -> bool:
        """Add a chunk. False if nobody will read it."""
        if self._put - self._got >= self._capacity:
            self.has_room(None)
        if self._ended:
            return False
        if chunk:
            self._put += len(chunk)
            self._chunks.append(chunk)
            if self._starved:
                with self._changed:
                    self._starved = False
                    self._changed.notify_all()
        return True

    def has_room(self, timeout_s: float | None) -> bool:
        """Wait for room. Only this queue's reader ends the wait early, so ask again for what other queues free."""
        with self._changed:
            return self._changed.wait_for(self._is_roomy, timeout_s)

    def get(self, size: int, timeout_s: float | None = None) -> bytes:
        """All that waits, up to about `size` bytes, so that a busy reader gets batches. Empty at the end."""
        with self._changed:
            if not self._changed.wait_for(self._is_ready, timeout_s):
                raise TimeoutError
            if self._broken:
                raise ConnectionResetError
            taken, left = [], size
            while self._chunks and left > 0:
                taken.append(chunk := self._chunks.popleft())
                left -= len(chunk)
            self._got += size - left
            self._changed.notify_all()
        return b"".join(taken)

    def _is_roomy(self) -> bool:
        held = self._put - self._got
        if self._ended or held < min(self._capacity, self.OWN_BYTES):
            return True
        with self._all_lock:
            return held < self._capacity and sum(queue._put - queue._got for queue in self._all) < self._shared_bytes

    def _is_ready(self) -> bool:
        self._starved = True  # before looking: a chunk is then either seen here, or its writer sees this
        self._starved = not (self._chunks or self._ended)
        return not self._starved

    def end(self) -> None:
        """Nothing more will be put. What is held can still be read."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def reset(self) -> None:
        """Drop what is held, and fail both sides."""
        with self._changed:
            self._chunks.clear()
            self._got = self._put
            self._ended = self._broken = True
            self._changed.notify_all()


class MemoryLink:
    """One end of a link inside this process. Unlike a socket pair, it does not give up the GIL for each message."""

    def __init__(self, incoming: ByteQueue, outgoing: ByteQueue) -> None:
        self._incoming, self._outgoing = incoming, outgoing

    @classmethod
    def pair(cls) -> tuple["MemoryLink", "MemoryLink"]:
        """Both ends."""
        there, back = ByteQueue(4 << 20), ByteQueue(4 << 20)
        return cls(back, there), cls(there, back)

    def recv(self, size: int, /) -> bytes:
        return self._incoming.get(size)

    def sendall(self, data: bytes, /) -> None:
        if not self._outgoing.put(data):
            raise BrokenPipeError

    def settimeout(self, seconds: float | None, /) -> None:
        """The other end is this process's own, and may take its time."""

    def shutdown(self, how: int, /) -> None:
        self._outgoing.end()
        if how == socket.SHUT_RDWR:
            self._incoming.reset()

    def close(self) -> None:
        self.shutdown(socket.SHUT_RDWR)


class PipeLink:
    """Two file descriptors. They are used unbuffered, so a thread left waiting on one cannot block the exit."""

    def __init__(self, source: int, sink: int) -> None:
        self._source, self._sink = source, sink

    def recv(self, size: int, /) -> bytes:
        return os.read(self._source, size)

    def sendall(self, data: bytes, /) -> None:
        if not data and hasattr(select, "poll"):  # as on a socket, an empty write tells whether the reader is gone
            (watch := select.poll()).register(self._sink, select.POLLERR)
            if any(events & (select.POLLERR | select.POLLHUP) for _, events in watch.poll(0)):
                raise BrokenPipeError
        left = memoryview(data)
        while left:
            left = left[os.write(self._sink, left) :]

    def settimeout(self, seconds: float | None, /) -> None:
        """Whoever made the pipe decides how long to wait for it."""

    def shutdown(self, how: int, /) -> None:
        """The descriptors close with the process."""

    def close(self) -> None:
        """The descriptors close with the process."""

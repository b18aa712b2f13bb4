"""ZeroMQ sockets as the link and the live feed set them up."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import zmq

from ...errors import PecosError
from .keys import Allowed, Socket, secure_client, secure_server

_QUEUED_MESSAGES = 64


def bound(kind: int, endpoint: str, most_bytes: int, keys: Path | None, allowed: Allowed | None) -> Socket:
    """A listening socket in a context of its own, which takes frames of at most `most_bytes`."""
    with _new(kind, endpoint, most_bytes) as made:
        secure_server(made, keys, allowed)
        if kind == zmq.XPUB:
            made.sndhwm = 8  # a slow viewer misses images, and must not hoard them
        made.bind(endpoint.replace("://localhost:", "://127.0.0.1:"))
        return made


def connected(kind: int, endpoint: str, most_bytes: int, keys: Path | None) -> tuple[Socket, Socket]:
    """A socket in a context of its own that connects, and reconnects; and a monitor of its handshakes."""
    with _new(kind, endpoint, most_bytes) as made:
        secure_client(made, keys)
        made.immediate = kind == zmq.DEALER  # what cannot leave now waits in the link, not in a stale queue
        monitor = made.get_monitor_socket(
            zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
        )
        try:
            made.connect(endpoint)
        except zmq.ZMQError:
            monitor.close(0)
            raise
        return made, monitor


def release(made: Socket, monitor: Socket | None = None, linger_ms: int = 0) -> None:
    """Close a socket and its context."""
    if monitor is not None:
        made.disable_monitor()
        monitor.close(0)
    made.close(linger_ms)
    made.context.term()


def refusal(endpoint: str) -> PecosError:
    """What a failed handshake means."""
    return PecosError(
        f"The handshake with {endpoint} failed. Check that it is the right ZeroMQ port, that both sides or neither "
        "use --keys, that the keys belong together, and that the server allows this address."
    )


@contextmanager
def _new(kind: int, endpoint: str, most_bytes: int) -> Iterator[Socket]:
    if not endpoint.startswith(("tcp://", "ipc://")):
        raise PecosError(f"{endpoint} is not a ZeroMQ endpoint. Write tcp://HOST:PORT or ipc://PATH.")
    made = zmq.Context().socket(kind)
    try:
        made.maxmsgsize = most_bytes + 1024  # CURVE adds to each frame
        made.sndhwm = made.rcvhwm = _QUEUED_MESSAGES
        made.ipv6 = "[" in endpoint
        # A pulled cable closes nothing. These make ZeroMQ notice the silence, and connect anew.
        made.heartbeat_ivl, made.heartbeat_timeout = 2000, 20000
        yield made
    except BaseException as error:
        release(made)
        if isinstance(error, zmq.ZMQError):
            raise PecosError(
                f"The ZeroMQ endpoint {endpoint} cannot be used: {zmq.strerror(error.errno or 0)}."
            ) from None
        raise


class Bell:
    """Wakes the one thread that may touch a socket, from any other."""

    def __init__(self, watched: Socket) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        self._poller = zmq.Poller()
        self._poller.register(watched, zmq.POLLIN)
        self._poller.register(self._reader, zmq.POLLIN)

    def ring(self) -> None:
        """End the current or the next `wait`."""
        with suppress(OSError):  # it is ringing already, or nobody listens any more
            self._writer.send(b"\0")

    def wait(self, seconds: float) -> None:
        """Wait for a message, a ring or the time."""
        self._poller.poll(round(1000 * seconds))
        with suppress(BlockingIOError):
            self._reader.recv(1 << 16)

    def close(self) -> None:
        """Give the descriptors back."""
        self._reader.close()
        self._writer.close()


def waiting(made: Socket) -> Iterator[list[zmq.Frame]]:
    """The messages that have arrived; not all, if they keep coming, so that replies go out too."""
    for _ in range(_QUEUED_MESSAGES):
        try:
            yield made.recv_multipart(zmq.NOBLOCK, copy=False)
        except zmq.Again:
            return


def offer(made: Socket, frames: list[bytes]) -> bool:
    """Send a message if that is possible without waiting."""
    try:
        made.send_multipart(frames, zmq.NOBLOCK, copy=False)
    except zmq.ZMQError as error:
        if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
            raise
        return False
    return True

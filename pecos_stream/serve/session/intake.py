"""The incoming half of a session. A thread keeps reading the link, however busy the chain is."""

from collections.abc import Callable, Iterator
from itertools import chain
from threading import TIMEOUT_MAX, Event, Thread
from time import monotonic

from ...errors import Cancelled, PecosError
from ...limits import Limits
from ...mrd import v2
from ...mrd.runs import ReadoutRun
from ...mrd.wire import CHUNK_BYTES, CLOSE, Decoder, Message
from ..link import ByteQueue, Link
from ..spool import Recording

_QUEUES_SHARE = 1 / 8  # of `memory_bytes`, and beside it: half of what that limit leaves of the machine
_PROBE_S = 0.25  # one write draws TCP's reset and the next one fails, so a client that left is known within two


class Intake:
    """Link -> spool -> queue in one thread, which hardly needs the GIL; queue -> messages in the thread that asks."""

    def __init__(
        self,
        link: Link,
        limits: Limits,
        recording: Recording | None,
        gone: Callable[[], None],
        probe: Callable[[], None],
    ) -> None:
        self.v2: v2.Decoder | None = None  # where the peer speaks MRD v2
        self.bytes = 0
        self.first_byte_at = self.last_byte_at = monotonic()
        self.closed = False  # the peer's CLOSE has been decoded
        self.silent = False  # the peer was given up for its silence
        self.undecodable = False
        # Set while the last bytes look like CLOSE, and at the end. It works where nothing is decoded any more.
        self.seems_ended = Event()
        self._link, self._limits, self._recording, self._gone = link, limits, recording, gone
        self._probe, self._discarded = probe, Event()
        self._patience_s = limits.idle_s
        self._queue = ByteQueue(limits.queued_bytes, _QUEUES_SHARE * limits.memory_bytes)
        self._thread = Thread(target=self._read, name="pecos-intake", daemon=True)

    def start(self) -> None:
        """Start reading."""
        self._thread.start()

    def messages(self, after_batch: Callable[[], None]) -> Iterator[Message | ReadoutRun]:
        """Yield the messages up to and including CLOSE."""
        idle_s = self._limits.idle_s

        def chunks() -> Iterator[bytes]:
            start = b""
            while len(start) < 2 and (chunk := self._take()):  # no id of v1 is v2's first two letters
                start += chunk
            yield start
            after_batch()
            while chunk := self._take():
                yield chunk
                after_batch()

        try:
            start = next(rest := chunks())
            whole, messages = chain([start], rest), None
            if start.startswith(v2.MAGIC[:2]):
                messages = self.v2 = v2.Decoder(lambda: next(whole, b""), self._limits)
            for message in messages or Decoder(self._limits).read_runs(whole):
                self._patience_s = idle_s  # only a whole message renews it, so a trickle cannot hold a connection
                yield message
        except PecosError:
            self.undecodable = True
            raise
        self.closed = True

    def discard(self) -> None:
        """From now on bytes only go to the spool, and `messages` raises `Cancelled`."""
        self._queue.reset()
        self._discarded.set()

    def wait(self, quiet_s: float, at_most_s: float) -> None:
        """Wait until the peer has stopped sending, or has been quiet for `quiet_s`."""
        start = monotonic()
        while self._thread.is_alive():
            left = min(max(self.last_byte_at, start) + quiet_s, start + at_most_s) - monotonic()
            if left <= 0:
                return
            self._thread.join(min(left, TIMEOUT_MAX))

    def _take(self) -> bytes:
        started = monotonic()
        try:
            return self._queue.get(CHUNK_BYTES, min(max(self._patience_s, 0), TIMEOUT_MAX))
        except TimeoutError:
            self.silent = True
            raise PecosError(f"No message came within the limit idle_s = {self._limits.idle_s:g} seconds.") from None
        except ConnectionResetError:
            raise Cancelled from None
        finally:
            self._patience_s -= monotonic() - started

    def _read(self) -> None:
        try:
            while chunk := self._receive():
                self.last_byte_at = monotonic()
                if not self.bytes:
                    self.first_byte_at = self.last_byte_at
                self.bytes += len(chunk)
                if self._recording:
                    self._recording.append(chunk)
                    (self.seems_ended.set if chunk.endswith(CLOSE) else self.seems_ended.clear)()
                while not self._queue.has_room(_PROBE_S):  # the link's end may lie behind what is not yet read
                    self._probe()
                self._queue.put(chunk)
        except OSError:
            self._gone()
        finally:
            self._queue.end()
            self.seems_ended.set()
        # A plain end is no sign that the peer has left: it may have closed only its sending half. Only a write tells.
        while not self._discarded.wait(_PROBE_S):
            self._probe()

    def _receive(self) -> bytes:
        while True:
            try:
                return self._link.recv(CHUNK_BYTES)
            except TimeoutError as error:
                if error.errno:  # not the link's own timeout, but the network's: the peer is unreachable
                    raise

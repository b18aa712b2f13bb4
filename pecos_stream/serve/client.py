"""Send a scan and get its images: from a server, or from a session in this process. Both go through the codec."""

import json
import math
import os
import socket
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from threading import Event, Thread
from time import monotonic
from typing import Any

from ..chain.catalog import Catalog
from ..chain.catalog.recipe import read_chain_text
from ..chain.context import Advance, Notice
from ..errors import PecosError
from ..limits import Limits
from ..mrd import wire
from ..mrd.image import Image
from ..mrd.readout import Readout, Scan
from .link import Link, MemoryLink, hang_up, tune
from .noise import KEPT
from .pace import schedule
from .session import Session
from .session.outlet import one_line, read_text
from .setup import Setup

Reporter = Callable[[Notice | Advance], None]

_CONNECT_S = 10.0
_STOP_S = 0.5  # a step that is still in a kernel, or compiling one, ends by itself and must not hold up Ctrl-C
# An image is bounded by the server's limits on its matrix, and may be larger than any message that a server takes.
_REPLY_LIMITS = Limits(message_bytes=16 << 30)


def run_scan(
    scan: Scan,
    chain: str | os.PathLike[str] = "default",
    settings: Mapping[str, Any] | None = None,
    *,
    to: str | None = None,
    realtime: bool = False,
    report: Reporter | None = None,
    sent: Callable[[int], None] | None = None,
    keys: Path | None = None,
    limits: Limits | None = None,
) -> Generator[Image, None, None]:
    """Yield the scan's images as they come. An error is raised after the images that were made before it.

    `chain` is a name or a local file, and `settings` are `{"gadget.key": value}`. `to` is `HOST:PORT` or a ZeroMQ
    endpoint, with its CURVE `keys`; without it the chain runs in this process, under `limits`. `realtime` keeps the
    scanner's pace. `report` hears of notices and progress, and `sent`, in another thread, of the readouts sent so far.
    Closing the generator stops the work.
    """
    tell = report or (lambda report: None)
    link: Link
    session = worker = None
    if to is None:
        # The source is at hand, so reading far ahead would only cost memory, and nobody else waits for it.
        local = replace(limits or Limits(), queued_bytes=8 << 20, idle_s=math.inf)
        catalog = Catalog()
        setup = Setup(catalog, local, fixed_chain=catalog.load(chain, settings), progress_s=0.1, noise=None)
        link, far_end = MemoryLink.pair()
        opening = wire.encode_header(scan.xml)
        session = Session(setup, far_end, "local")
        worker = Thread(target=_serve, args=(session,), name="pecos-session", daemon=True)
        worker.start()
    else:
        opening = _config(chain) + wire.encode_header(scan.xml) + _parameters(settings or {})
        link = _connect(str(to), keys)
    sender = _Sender(link, opening, scan.readouts, realtime, sent)
    try:
        sender.start()
        for text in scan.notices:
            tell(Notice("warning", text))
        error = yield from _replies(link, tell)
    finally:
        sender.stopped.set()
        hang_up(link)
        if session and worker:
            session.abort("The caller stopped.")
            worker.join(_STOP_S)
        sender.join(_STOP_S)  # long enough to leave a file; a live source may block for ever
        link.close()
    if sender.error:
        raise sender.error
    if error:
        raise PecosError(error) from (session.crash if session else None)


def query(to: str, question: str) -> str:
    """Ask the server at `HOST:PORT` a question, such as `pecos::version` or `pecos::chains`."""
    with closing(_connect(to, None)) as link:
        try:
            link.settimeout(_CONNECT_S)
            link.sendall(wire.encode_query(question) + wire.CLOSE)
            replies = [message for message in _messages(link) if isinstance(message, wire.Control)]
        except OSError as error:
            raise PecosError(f"The server at {to} did not answer: {error.strerror or error}.") from None
    for reply in replies:
        if reply.id == wire.Id.RESPONSE:
            return reply.text
        if reply.id == wire.Id.TEXT and isinstance(error_text := read_text(reply.text), str):
            raise PecosError(error_text)
    raise PecosError(f"The server at {to} did not answer the query.")


class _Sender(Thread):
    """Sends while the caller reads: if both ends only wrote, each would wait for the other."""

    def __init__(
        self, link: Link, opening: bytes, readouts: Iterable[Readout], paced: bool, sent: Callable[[int], None] | None
    ) -> None:
        super().__init__(name="pecos-send", daemon=True)
        self.error: BaseException | None = None
        self.stopped = Event()
        self._link, self._opening, self._readouts, self._paced, self._sent = link, opening, readouts, paced, sent

    def run(self) -> None:
        try:
            if not self._send(self._opening):
                return
            for count, readout in enumerate(self._in_time() if self._paced else self._readouts, 1):
                if not self._send(wire.encode_readout(readout)):
                    return
                if self._sent:
                    self._sent(count)
        except BaseException as error:  # noqa: BLE001 - raised in the caller, after the images of what was read
            self.error = error
        self._send(wire.CLOSE)

    def _in_time(self) -> Iterator[Readout]:
        start = monotonic()
        for due_s, readout in schedule(self._readouts):
            if (wait_s := start + due_s - monotonic()) > 0:
                self.stopped.wait(wait_s)
            yield readout

    def _send(self, message: bytes) -> bool:
        if self.stopped.is_set():
            return False
        try:
            self._link.sendall(message)
        except OSError:
            return False  # the reply says why
        return True


def _serve(session: Session) -> None:
    session.run()
    session.linger()


def _messages(link: Link) -> Iterator[wire.Message]:
    decoder = wire.Decoder(_REPLY_LIMITS)
    while not decoder.closed:
        if not (chunk := link.recv(wire.CHUNK_BYTES)):
            raise ConnectionResetError("it ended without CLOSE")
        yield from decoder.feed(chunk)


def _replies(link: Link, report: Reporter) -> Generator[Image, None, str | None]:
    """Yield the images, and return the error if there was one."""
    messages, error, served = _messages(link), None, False
    while True:
        try:
            message = next(messages, None)
        except OSError as lost:
            return error or f"The connection to the server was lost: {lost.strerror or lost}. See the server's log."
        if message is None:
            return error or (None if served else "The server closed the scan without an image.")
        if isinstance(message, Image):
            served = True
            yield message
        elif isinstance(message, wire.Control) and message.id in (wire.Id.TEXT, wire.Id.ERROR):
            meaning = read_text(message.text) if message.id == wire.Id.TEXT else one_line(message.text)
            if isinstance(meaning, str):
                error = error or meaning
            else:
                served = served or meaning == Notice("info", KEPT)
                report(meaning)


def _config(chain: str | os.PathLike[str]) -> bytes:
    """A local chain file travels as text. A bare word is the server's chain, whatever file here has that name."""
    path = Path(chain)
    if str(chain) == path.name and path.suffix.lower() != ".toml" and not (path.suffix and os.path.isfile(path)):
        return wire.encode_config_name(path.name)
    text = read_chain_text(path)
    if not text.strip("\ufeff \t\r\n"):
        raise PecosError(f"Chain file {path.name} is empty.")
    return wire.encode_config_text(text)


def _parameters(settings: Mapping[str, Any]) -> bytes:
    for key, value in settings.items():
        # A server passes over both, taking them for parts of a scanner's dialogue.
        if "." not in key or (isinstance(value, str) and not value):
            raise PecosError(f"Setting {key!r} must be given as gadget.key=value.")
    if not settings:
        return b""
    message = {"version": "1", "parameters": dict(settings)}
    return wire.encode_text(json.dumps(message, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v)))


def _connect(to: str, keys: Path | None) -> Link:
    if "://" in to:
        from .zmq.client import connect

        return connect(to, keys)
    if keys:
        raise PecosError("Keys are for a ZeroMQ endpoint, such as tcp://HOST:PORT. Plain MRD has no encryption.")
    host, _, port = to.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise PecosError(f"{to!r} is no server's address. Give HOST:PORT, as in 127.0.0.1:9002.")
    try:
        link = socket.create_connection((host.strip("[]"), int(port)), _CONNECT_S)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise PecosError(f"Cannot connect to {to}: {reason}. Is `pecos-stream serve` running there?") from None
    link.settimeout(None)
    tune(link)
    return link

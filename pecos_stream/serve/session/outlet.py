"""The outgoing half of a session, and the text in which notices, progress and errors travel."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from threading import RLock
from time import monotonic

from ...chain.context import Advance, Notice
from ...errors import printable
from ...mrd import v2
from ...mrd.image import Image
from ...mrd.wire import CLOSE, encode_error, encode_image, encode_text
from ..link import Link

# A Siemens scanner takes a line's level from its first three characters. Gadgetron's client prints lines as they
# are, so all but an error, which is the last, end in a newline.
_LEVELS = {"info": "INFO", "warning": "WRN"}
_PROGRESS = re.compile(r"DBG progress (.*) (\d{1,3})%")
_LEVEL = re.compile(r"(ERR(?:OR)?|WRN|WARNING|INFO|DBG|DEBUG)\b:?\s*|\[.*?\] (ERR)OR:\s*")
_MAX_CHARACTERS = 2000
_MAX_WARNINGS = 32  # in the attributes of one v2 image


def one_line(text: str) -> str:
    """Text that may quote a peer, made safe for a log or a terminal."""
    cut = text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + "..."
    return printable(cut).strip()


def read_text(text: str) -> Notice | Advance | str:
    """What a server's TEXT stands for. An error is given as its plain text."""
    text = one_line(text)
    if progress := _PROGRESS.fullmatch(text):
        return Advance(progress[1], int(progress[2]) / 100)
    if not (level := _LEVEL.match(text)):
        return Notice("info", text)
    name, rest = level[1] or level[2], text[level.end() :]
    if name.startswith("ERR"):
        return rest or "The server reported an error."
    return Notice("warning" if name.startswith("W") else "info", rest)


def _why_unsent(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "The client read nothing within the limit idle_s."
    if isinstance(error, ConnectionError):
        return "The client left."
    return f"The reply cannot be written: {error.strerror or error}."


class Outlet:
    """Writes whole messages from any thread, and nothing after CLOSE. It never raises: a failed write calls `gone`."""

    def __init__(self, link: Link, progress_s: float, gone: Callable[[str], None]) -> None:
        self.external = False  # the peer is Gadgetron, to which TEXT is fatal
        self._link, self._progress_s, self._gone = link, progress_s, gone
        self._progress_at: float | None = None
        self._ending = self._broken = False
        self._advance = Advance("scan", 0.0)
        self._lock = RLock()

    @property
    def carries_text(self) -> bool:
        """Whether the peer can be sent notices."""
        return not self.external

    def send(self, message: bytes, *, last: bool = False) -> bool:
        """Write a message. False if it did not leave: after one of the `last` ones, no other kind does."""
        with self._lock:
            if self._broken or (self._ending and not last):
                return False
            self._ending = last
            try:
                self._link.sendall(message)
            except OSError as error:
                self._broken = True  # part of the message may have left
                self._gone(_why_unsent(error))
                return False
            return True

    def image(self, image: Image) -> bool:
        """Write an image. False if it did not leave."""
        return self.send(encode_image(image))

    def notice(self, notice: Notice) -> None:
        """Pass on a guess or a doubt."""
        if self.carries_text:
            self.send(encode_text(f"{_LEVELS[notice.level]} {one_line(notice.text)}\n"))

    def progress(self, advance: Advance) -> None:
        """Report work that lasts."""
        self._advance, now = advance, monotonic()
        if self._progress_at is None:
            self._progress_at = now
        if now - self._progress_at >= self._progress_s:
            self._progress_at = now
            self.send(self._progress_text())

    def probe(self) -> None:
        """Write something harmless, which fails if the peer is gone. A write that is under way does as well."""
        if self._lock.acquire(blocking=False):
            try:
                self.send(self._filler() if self._progress_s < math.inf else b"")
            finally:
                self._lock.release()

    def error(self, text: str) -> None:
        """Report why the scan failed. Only CLOSE can follow."""
        self.send(encode_error(text) if self.external else encode_text(f"ERR {text}"), last=True)

    def close(self) -> None:
        """Send CLOSE."""
        self.send(CLOSE, last=True)

    def _filler(self) -> bytes:
        return self._progress_text()

    def _progress_text(self) -> bytes:
        if not self.carries_text:
            return b""  # even an empty write fails once TCP has found the peer gone
        step, fraction = one_line(self._advance.step), min(max(self._advance.fraction, 0), 1)
        return encode_text(f"DBG progress {step} {fraction:.0%}\n")


class V2Outlet(Outlet):
    """MRD v2 has a header and items, and no text. Warnings travel in the images' attributes.

    The header is held back until the first image, so that it can carry an error that comes sooner. A later error
    leaves the stream without its end, which no reader takes for success.
    """

    def __init__(self, link: Link, progress_s: float, gone: Callable[[str], None], dialect: v2.Dialect) -> None:
        super().__init__(link, progress_s, gone)
        self._dialect = dialect
        self._warnings: list[str] = []
        self._lead = 0  # bytes of the schema that went ahead as probes
        self._opened = self._spoilt = False

    @property
    def carries_text(self) -> bool:
        return False

    def image(self, image: Image) -> bool:
        if self._warnings:
            image = replace(image, attributes={**image.attributes, "PecosWarnings": self._warnings.copy()})
        block = self._dialect.image(image)
        with self._lock:
            return self.send(self._opening() + block)

    def notice(self, notice: Notice) -> None:
        if notice.level == "warning" and len(self._warnings) < _MAX_WARNINGS:
            self._warnings.append(one_line(notice.text))

    def error(self, text: str) -> None:
        with self._lock:
            self._spoilt = self._opened
            self.send(self._opening(f"ERR {text}"), last=True)

    def close(self) -> None:
        with self._lock:
            self.send(b"" if self._spoilt else self._opening() + v2.END, last=True)

    def _opening(self, error: str = "") -> bytes:
        opened, self._opened = self._opened, True
        return b"" if opened else self._dialect.opening(error)[self._lead :]

    def _filler(self) -> bytes:
        byte = b"" if self._opened else self._dialect.codec.start[self._lead : self._lead + 1]
        self._lead += len(byte)
        return byte

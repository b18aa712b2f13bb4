"""One connection, from its first byte to its CLOSE. Every transport runs this same code."""

import logging
import math
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain as concatenate
from threading import Event
from time import monotonic

from ..chain.context import Advance, Context, Notice, Report
from ..errors import Cancelled, PecosError
from ..mrd.header import Header
from ..mrd.header.reader import parse_header
from ..mrd.image import Image
from ..mrd.readout import Readout
from ..mrd.wire import Control, Id, encode_header, encode_image, encode_response
from .answers import answer, check_header, no_image
from .intake import Intake
from .link import Link, hang_up
from .outlet import Outlet, one_line
from .request import Request, json_parameters
from .setup import Feed, Setup
from .spool import Recording

_log = logging.getLogger(__name__)
_QUIET_S = 5.0  # how long a peer may pause, once its scan has ended, before it is taken to have stopped
_LONGEST_TIMEOUT_S = 2e6  # poll() counts milliseconds in 32 bits


class Session:
    """Reads a scan from a link, runs its chain, and writes the images back. `run`, then `linger`."""

    def __init__(self, setup: Setup, link: Link, peer: str = "", number: int = 0) -> None:
        self.error: str | None = None
        self.crash: BaseException | None = None  # an exception that nobody expected
        self._setup, self._link, self._peer, self._number = setup, link, peer, number
        self._recording = Recording(setup.spool, number) if setup.spool else None
        self._intake = Intake(link, setup.limits, self._recording, lambda: self.abort("The client left."))
        self._outlet = Outlet(link, setup.progress_s, self.abort)
        self._cancelled = Event()
        self._request = Request()
        self._seen: Counter[Id] = Counter()
        self._header: Header | None = None
        self._context: Context | None = None
        self._feed: Feed | None = None
        self._chain_name = ""
        self._fault: str | None = None  # what ended the input early
        self._aborted: str | None = None
        self._readouts = self._images = 0
        self._first_image_at = self._last_image_at = 0.0

    @property
    def started(self) -> bool:
        """Whether the peer has sent anything."""
        return self._intake.bytes > 0

    def abort(self, reason: str) -> None:
        """Stop the work, from any thread."""
        self._aborted = self._aborted or reason
        self._cancelled.set()
        self._intake.discard()

    def run(self, done: Callable[[], None] = lambda: None) -> None:
        """Serve the scan and send CLOSE. `done` is called just before that. Errors go to the peer and to `error`."""
        try:
            self._link.settimeout(min(self._setup.limits.idle_s, _LONGEST_TIMEOUT_S))
            self._intake.start()
            self._scan()
        except PecosError as error:
            self.error = str(error)
        except Cancelled:
            self.error = self._aborted or "The scan was cancelled."
        except MemoryError:
            self.error = "The server ran out of memory. Lower the matrix or the number of coils, or give it more."
        except BaseException as error:  # noqa: BLE001 - a faulty gadget ends one scan, not the server
            _log.exception("scan %d: internal error", self._number)
            self.crash, self.error = error, f"Internal error: {type(error).__name__}: {error}"
        self.error = one_line(" ".join(filter(None, (self._fault, self.error)))) or None
        self._cancelled.set()
        self._intake.discard()
        if self._feed:
            self._feed.end(self.error)
        if self.error:
            self._fail(self.error)
        done()
        self._log_summary()
        self._outlet.close()

    def linger(self) -> None:
        """Read until the peer stops, and close. Closing on unread bytes would reset TCP and destroy the reply."""
        hang_up(self._link, socket.SHUT_WR)
        idle_s = self._setup.limits.idle_s
        if self._intake.closed or self._intake.silent:
            self._intake.wait(1.0, _QUIET_S)
        elif self._recording and self._seen[Id.HEADER]:
            self._intake.wait(idle_s, math.inf)  # the scanner goes on, and the spool can still save its data
        else:
            self._intake.wait(min(_QUIET_S, idle_s), idle_s)
        self.cut()
        self._intake.wait(0.1, 0.1)
        self._link.close()
        if self._recording:
            self._recording.close(keep=bool(self._seen[Id.HEADER]) or not self._intake.closed)

    def cut(self) -> None:
        """Drop the link without a word."""
        hang_up(self._link)

    def _fail(self, error: str) -> None:
        """Clients stop sending at our CLOSE, and Gadgetron at our error. These wait while the spool saves the scan."""
        intake, recording = self._intake, self._recording
        if not self._outlet.external:
            self._outlet.error(error)
        if recording and self._seen[Id.HEADER] and not (intake.closed or intake.undecodable):
            while not (self._aborted or recording.trouble or intake.seems_ended.wait(0.1)):
                if monotonic() - intake.last_byte_at > _QUIET_S:
                    break
        if self._outlet.external:
            self._outlet.error(error)

    def _scan(self) -> None:
        readouts = self._incoming()
        # Parameters that change the chain may follow the header, so the choice waits for the first readout.
        first = next(readouts, None)
        if self._header is None or (first is None and self._fault):
            return  # a query, or the probe that Gadgetron's client makes for stored noise
        setup = self._setup
        context = Context(self._header, self._report, setup.limits, self._cancelled, executor=setup.executor)
        notes: list[str] = []
        chain = setup.fixed_chain or self._request.chain(setup.catalog, setup.default_chain, notes.append)
        self._chain_name, self._context = chain.name, context
        self._feed = setup.observer(self._number, chain.name) if setup.observer else None
        for note in notes:
            context.note(note)
        if first is not None:
            with closing(chain.run(concatenate([first], readouts), context)) as images:  # type: ignore[type-var]
                for image in images:
                    self._report(image)
                    del image
        context.check()
        if not self._intake.closed and not self._fault:
            for _ in readouts:  # a gadget stopped early, and the peer is still owed a clean end
                pass
        self._after_batch()
        # Gadgetron runs its chain on noise scans too, and its own gadgets take those before they get here.
        emptied = self._request.external and not (self._readouts or self._seen[Id.IMAGE])
        if not (self._images or self._fault or emptied):
            raise no_image(self._readouts, self._seen[Id.IMAGE])

    def _incoming(self) -> Iterator[Readout]:
        """The readouts. A fault ends them quietly, so that the chain still makes what it can."""
        try:
            for message in self._intake.messages(self._after_batch):
                if isinstance(message, Readout):
                    if self._header is None:
                        raise PecosError("A readout came before the header. Send the XML header first.")
                    self._readouts += 1
                    yield message
                elif isinstance(message, Control):
                    self._control(message)
                else:
                    self._seen[Id.IMAGE] += 1
        except PecosError as error:
            self._fault = str(error)
            if self._context:
                self._context.warn(f"Only {self._readouts} readouts arrived, so the last images may be incomplete.")

    def _control(self, message: Control) -> None:
        kind = Id.CONFIG_NAME if message.id == Id.CONFIG_TEXT else message.id
        self._seen[kind] += 1
        if kind in (Id.CONFIG_NAME, Id.HEADER) and (self._seen[kind] > 1 or self._readouts):
            what = "header" if kind == Id.HEADER else "config"
            raise PecosError(f"A {what} came in the middle of a scan. Open a new connection for each scan.")
        match message.id:
            case Id.CONFIG_NAME:
                self._request.name = message.text
            case Id.CONFIG_TEXT:
                self._request.take_config(message.text)
                self._outlet.external = self._request.external
            case Id.HEADER:
                header = parse_header(message.body)
                check_header(header, self._setup.limits)
                self._header = header
                if self._setup.pipe:
                    self._outlet.send(encode_header(message.body))
            case Id.TEXT if not self._readouts:
                self._request.take_parameters(json_parameters(message.text) or {})
            case Id.TEXT if (
                self._context and message.body.lstrip().startswith(b"{") and b'"parameters"' in message.body
            ):
                self._context.warn("JSON parameters came after the first readout, too late to be used.")
            case Id.QUERY:
                self._outlet.send(encode_response(answer(message.text, self._setup.catalog), message.correlation))

    def _after_batch(self) -> None:
        if self._feed:
            self._feed.readouts(self._readouts)
        if self._context and self._recording and self._recording.trouble:
            self._context.warn(self._recording.trouble)

    def _report(self, report: Report) -> None:
        if isinstance(report, Advance):
            self._outlet.progress(report)
        elif isinstance(report, Notice):
            self._outlet.notice(report)
            if self._outlet.external or self._setup.pipe:  # nobody reads TEXT there
                level = logging.WARNING if report.level == "warning" else logging.INFO
                _log.log(level, "scan %d: %s", self._number, one_line(report.text))
        elif isinstance(report, Image) and self._outlet.send(encode_image(report)):
            self._images += 1
            self._last_image_at = monotonic()
            self._first_image_at = self._first_image_at or self._last_image_at
        if self._feed:
            self._feed.report(report)

    def _log_summary(self) -> None:
        if not (self._seen[Id.HEADER] or (self.error and (self.started or self._setup.pipe))):
            return  # a health check
        intake = self._intake
        facts: dict[str, object] = {
            "peer": self._peer,
            "chain": self._chain_name or "-",
            "readouts": self._readouts,
            "bytes": intake.bytes,
            "images": self._images,
            "warnings": sum(notice.level == "warning" for notice in self._context.notices) if self._context else 0,
            "receive_s": f"{intake.last_byte_at - intake.first_byte_at:.3f}",
        }
        if self._images:
            facts["first_image_s"] = f"{self._first_image_at - intake.first_byte_at:.3f}"
            facts["after_last_byte_s"] = f"{max(self._last_image_at - intake.last_byte_at, 0):.3f}"
        facts["total_s"] = f"{monotonic() - intake.first_byte_at:.3f}"
        if self._recording and self._recording.path:
            facts["spool"] = self._recording.path.name
        line = " ".join(f"{name}={value}" for name, value in facts.items())
        outcome = f"failed: {self.error}" if self.error else "ok"
        _log.log(logging.WARNING if self.error else logging.INFO, "scan %d: %s %s", self._number, line, outcome)

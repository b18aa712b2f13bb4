"""One connection, from its first byte to its CLOSE. Every transport runs this same code."""

import logging
import math
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from itertools import chain as concatenate
from threading import Event
from time import monotonic

from ...chain.context import Advance, Context, Notice, Report
from ...chain.runner import Chain
from ...errors import Cancelled, PecosError, crash_text
from ...mrd.adapting import Adapted, OnePass
from ...mrd.header import Encoding, Header
from ...mrd.header.reader import parse_header
from ...mrd.header.spaces import POINT
from ...mrd.image import Image
from ...mrd.readout import Readout, Scan
from ...mrd.runs import Readouts
from ...mrd.wire import Id, check_fit, encode_header
from ..link import Link, hang_up
from ..noise import KEPT
from ..setup import Feed, Setup
from ..spool import Recording
from .answers import check_header, no_image
from .incoming import Incoming
from .intake import Intake
from .outlet import Outlet, V2Outlet, one_line

_log = logging.getLogger(__name__)
_QUIET_S = 5.0  # how long a peer may pause, once its scan has ended, before it is taken to have stopped
_LONGEST_TIMEOUT_S = 2e6  # poll() counts milliseconds in 32 bits
_NO_GEOMETRY = Encoding(POINT, POINT)  # a noise scan needs none


class Session:
    """Reads a scan from a link, runs its chain, and writes the images back. `run`, then `linger`."""

    def __init__(self, setup: Setup, link: Link, peer: str = "", number: int = 0) -> None:
        self.error: str | None = None
        self.crash: BaseException | None = None  # an exception that nobody expected
        self._setup, self._link, self._peer, self._number = setup, link, peer, number
        self._recording = Recording(setup.spool, number) if setup.spool else None
        self._host = peer.rpartition(":")[0] or peer
        self._outlet = Outlet(link, setup.progress_s, self.abort)
        self._answering = False  # the header has come, and with it what this peer can be sent
        self._intake = Intake(link, setup.limits, self._recording, lambda: self.abort("The client left."), self._probe)
        self._incoming = Incoming(self._intake.messages(self._after_batch), self._outlet, setup.catalog, self._warn)
        self._seen = self._incoming.seen
        self._cancelled = Event()
        self._reply: Callable[[Image], Image] | None = None
        self._context: Context | None = None
        self._feed: Feed | None = None
        self._chain_name = ""
        self._early_warnings: list[str] = []  # from before there is a context
        self._aborted: str | None = None
        self._images = 0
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
            self.crash, self.error = error, crash_text(error)
        self.error = one_line(" ".join(filter(None, (self._incoming.fault, self.error)))) or None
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
        if recording and self._seen[Id.HEADER] and not (intake.closed or intake.undecodable or intake.v2):
            while not (self._aborted or recording.trouble or intake.seems_ended.wait(0.1)):
                if monotonic() - intake.last_byte_at > _QUIET_S:
                    break
        if self._outlet.external:
            self._outlet.error(error)

    def _scan(self) -> None:
        incoming = self._incoming
        try:
            xml = incoming.header()
        finally:
            if self._intake.v2 and (dialect := self._intake.v2.dialect):
                self._outlet = V2Outlet(self._link, self._setup.progress_s, self.abort, dialect)
        if xml is None:
            return
        if self._setup.pipe and not self._intake.v2:
            self._outlet.send(encode_header(xml))
        self._answering = True
        try:
            self._reconstruct(xml)
        except PecosError:
            # Whatever stands in the way of an image does not matter to a noise scan.
            if incoming.request.may_be_noise and not self._images and self._keep_noise(xml):
                return
            raise
        if self._images or incoming.fault or self._keep_noise(xml):
            return
        # Gadgetron runs its chain on noise scans too, and its own gadgets take those before they get here.
        if not incoming.request.external or incoming.count or self._seen[Id.IMAGE]:
            raise no_image(incoming.count, self._seen[Id.IMAGE])

    def _reconstruct(self, xml: bytes) -> None:
        setup, incoming = self._setup, self._incoming
        adapted = self._adapted(sent := Scan(xml, OnePass(incoming.readouts)))
        header = parse_header(adapted.scan.xml)
        check_header(header, setup.limits)
        readouts = iter(adapted.scan.readouts)
        if self._intake.v2:
            readouts = map(check_fit, readouts)
        # Parameters that change the chain may follow the header, so the choice waits for the first readout.
        first = next(readouts, None)
        if first is None and incoming.fault:
            return
        notes = list(adapted.notes)
        chain = setup.fixed_chain or incoming.request.chain(setup.catalog, setup.default_chain, notes.append)
        context = Context(
            header, self._report, setup.limits, self._cancelled, executor=setup.executor, input_stops=True
        )
        self._chain_name, self._context, self._reply = chain.name, context, adapted.reply
        self._feed = setup.observer(self._number, chain.name) if setup.observer else None
        for note in notes:
            context.note(note)
        for notice in (*adapted.scan.notices, *self._early_warnings):
            context.warn(notice)
        if first is not None:
            rest = incoming.readouts.rest() if adapted.scan is sent and not self._intake.v2 else readouts
            self._run(chain, concatenate(self._stored_noise(header, first, context), [first], rest), context)
        context.check()
        if not self._intake.closed and not incoming.fault:
            for _ in incoming.readouts:  # a gadget stopped early, and the peer is still owed a clean end
                pass
        self._after_batch()

    def _run(self, chain: Chain, readouts: Readouts, context: Context) -> None:
        with closing(chain.run(readouts, context)) as images:  # type: ignore[type-var]
            for image in images:
                self._report(image)
                del image

    def _adapted(self, scan: Scan) -> Adapted:
        adapters = self._setup.adapters
        if self._intake.v2:
            from ...sources.marge.stream import adapt as adapt_marge

            adapters = (adapt_marge, *adapters)
        return next(filter(None, (adapt(scan) for adapt in adapters)), Adapted(scan))

    def _stored_noise(self, header: Header, first: Readout, context: Context) -> list[Readout]:
        stored = self._setup.noise.named_by(self._host, header) if self._setup.noise else []
        fitting = [readout for readout in stored if len(readout.data) == len(first.data)]
        if fitting:
            context.note(f"The noise scan that the header names came earlier; {len(fitting)} of its readouts are used.")
        elif stored:
            coils = f"{len(stored[0].data)} coils and this scan {len(first.data)}"
            context.note(f"The noise scan that the header names has {coils}, so it is not used.")
        return fitting

    def _keep_noise(self, xml: bytes) -> bool:
        """Read on for as long as this may be a noise scan, and keep it if it is one."""
        incoming, store = self._incoming, self._setup.noise

        def is_noise() -> bool:
            return incoming.noise.alone or incoming.request.is_dependency

        # Once a chain has started, the input is its own: after a failure one of its threads may still be reading.
        while store and not self._context and is_noise() and next(incoming.readouts, None):
            pass
        if not (store and is_noise() and self._intake.closed):
            return False
        header = None
        with suppress(PecosError):
            header = parse_header(xml, _NO_GEOMETRY)
        if header and store.keep(self._host, header, incoming.noise):
            self._report(Notice("info", KEPT))
        elif incoming.request.is_dependency:
            lack = "has no measurementID by which a scan could name it" if incoming.noise.readouts else "holds no noise"
            self._report(Notice("info", f"This dependency {lack}, so nothing of it is kept."))
        else:
            return False
        return True

    def _probe(self) -> None:
        if self._answering:
            self._outlet.probe()

    def _warn(self, text: str) -> None:
        if self._context:
            self._context.warn(text)
        elif text not in self._early_warnings:
            self._early_warnings.append(text)

    def _after_batch(self) -> None:
        if self._feed:
            self._feed.readouts(self._incoming.count)
        if self._recording and self._recording.trouble:
            self._warn(self._recording.trouble)
        for doubt in self._intake.v2.doubts if self._intake.v2 else ():
            self._warn(doubt)

    def _report(self, report: Report) -> None:
        if isinstance(report, Advance):
            self._outlet.progress(report)
        elif isinstance(report, Notice):
            self._outlet.notice(report)
            if not self._outlet.carries_text or self._setup.pipe:  # nobody reads TEXT there
                level = logging.WARNING if report.level == "warning" else logging.INFO
                _log.log(level, "scan %d: %s", self._number, one_line(report.text))
        elif isinstance(report, Image) and self._outlet.image(self._reply(report) if self._reply else report):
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
            "readouts": self._incoming.count,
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

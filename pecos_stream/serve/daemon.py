"""A server as a whole process: its listeners, its warm-up, and its answer to signals."""

import gc
import logging
import math
import os
import re
import signal
import socket
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import fields, replace
from pathlib import Path
from queue import SimpleQueue
from threading import Thread

from ..chain.executors.blas import one_blas_thread
from ..chain.spelling import unknown
from ..chain.warm import warm_up
from ..errors import PecosError
from ..limits import Limits, collect_leftovers, keep_small_blocks
from .link import PipeLink
from .service import AllowList, Service
from .setup import Setup
from .tcp import Listener, join_address

_log = logging.getLogger(__name__)
_GROUPED = re.compile(r"^[1-9]\d{0,2}(,\d{3})+(?![\d,])")  # as the limits are printed; 1,5 stays an error
_UNITS = {"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40}


def changed_limits(changes: Iterable[str]) -> Limits:
    """The limits with these changes, each `name=value`. A size may end in KiB, MiB, GiB or TiB."""
    limits, names = Limits(), [field.name for field in fields(Limits)]
    for change in changes:
        name, _, text = (part.strip() for part in change.partition("="))
        if name not in names:
            raise unknown("limit", name, names)
        unit = _UNITS.get(text[-3:].lower()) if name.endswith("_bytes") else None
        digits = _GROUPED.sub(lambda number: number[0].replace(",", ""), text)
        try:
            value = type(getattr(limits, name))(float(digits[:-3]) * unit if unit else float(digits))
        except (ValueError, OverflowError):
            value = math.nan
        if not (value > 0 or (value == 0 and name == "grace_s")):
            raise PecosError(f"Limit {name} must be a positive number, not {text!r}.")
        limits = replace(limits, **{name: value})
    return limits


def run_server(
    setup: Setup,
    host: str,
    port: int,
    *,
    allow: Iterable[str],
    zmq: str | None,
    publish: str | None,
    keys: Path | None,
    announce: Callable[[str], None],
) -> None:
    """Serve until SIGTERM or SIGINT. The last line that `announce` gets names the TCP port."""
    allowed = AllowList(allow)
    if keys and not (zmq or publish):
        raise PecosError("--keys protects --zmq and --publish, and neither is given. Plain MRD has no encryption.")
    with ExitStack() as stack:
        if publish:
            from .live import Publisher
            from .zmq.keys import is_local

            if not (keys or is_local(publish)):
                raise PecosError(f"Anyone who can reach {publish} would see the images. Protect it with --keys DIR.")
            publisher = stack.enter_context(Publisher(publish, keys))
            setup = replace(setup, observer=publisher.scan)
            announce(f"Publishing on {publisher.endpoint}")
        if zmq:
            from .zmq.keys import is_local

            if not (keys or is_local(zmq)):
                allowed.require(zmq)
        service = Service(setup, collect_leftovers)
        listener = Listener(service, host, port, allowed)
        stack.callback(listener.close)
        _prepare_process(setup)
        stack.enter_context(one_blas_thread())  # for good, or each scan would set it and take it back
        signals = _catch_signals()
        if zmq:
            from .zmq.server import ZmqListener

            # It stays up through the grace time, since running scans need it; the service refuses new ones.
            console = ZmqListener(zmq, service.serve, limits=setup.limits, keys=keys, allowed=allowed.admits)
            announce(f"ZeroMQ link on {stack.enter_context(console).endpoint}")
        listener.start()
        announce(f"Listening on {join_address(listener.host, listener.port)}")
        signals.get()
        listener.close()
        _wind_down(service, signals)
    _log.info("Stopped.")


def run_pipe(setup: Setup) -> str | None:
    """Serve one scan from standard input to standard output. Returns its error, if any."""
    if os.isatty(0) or os.isatty(1):
        raise PecosError("--pipe reads and writes binary streams. Redirect both: serve --pipe < raw.mrd > images.mrd")
    sys.stdout.flush()
    sink = os.dup(1)
    os.dup2(2, 1)  # whatever a gadget or a library prints must stay out of the stream
    service = Service(replace(setup, progress_s=math.inf, pipe=True, noise=None))
    signals, outcome = _catch_signals(), ["The scan was stopped by a signal."]

    def serve() -> None:
        try:
            outcome[0] = service.serve(PipeLink(0, sink), "pipe") or ""
        finally:
            signals.put(0)

    (worker := Thread(target=serve, name="pecos-session", daemon=True)).start()
    if number := signals.get():
        if number == signal.SIGINT:  # the one scan is that of whoever pressed Ctrl-C
            service.hurry()
        _wind_down(service, signals)
        worker.join(1.0)
    return outcome[0] or None


def _prepare_process(setup: Setup) -> None:
    warm_up(setup.catalog)
    setup.executor.prepare(warm_up)
    # A thread that leaves a kernel would wait 5 ms for the GIL each time that another scan is decoding.
    sys.setswitchinterval(5e-4)
    # A full collection over all that numba and SciPy have loaded would take longer than a scan.
    gc.collect()
    gc.freeze()
    keep_small_blocks()


def _catch_signals() -> "SimpleQueue[int]":
    """By the wake-up descriptor: a signal may land in any thread, and then no handler runs while the main one waits."""
    signals: SimpleQueue[int] = SimpleQueue()
    caught, (reader, writer) = (signal.SIGTERM, signal.SIGINT), socket.socketpair()

    def relay() -> None:
        with reader, writer:
            while numbers := reader.recv(1):
                if numbers[0] in caught:
                    signals.put(numbers[0])

    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    for number in caught:
        signal.signal(number, lambda number, frame: None)
    Thread(target=relay, name="pecos-signals", daemon=True).start()
    return signals


def _wind_down(service: Service, signals: "SimpleQueue[int]") -> None:
    """Give running scans their grace time, which a second signal ends."""

    def hurry() -> None:
        signals.get()
        service.hurry()

    Thread(target=hurry, daemon=True).start()
    service.stop(service.setup.limits.grace_s)

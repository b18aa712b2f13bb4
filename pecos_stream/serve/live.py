"""The live feed: the state of the newest scans and their images, on a PUB socket, and its reader."""

import json
import math
from collections.abc import Generator
from dataclasses import asdict, dataclass, field
from itertools import count
from pathlib import Path
from threading import Event, Lock, Thread
from time import monotonic
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import NDArray

from ..chain.context import Advance, Notice, Report
from ..errors import PecosError
from ..mrd.image import Image, ImageType
from .zmq.keys import Allowed
from .zmq.sockets import Bell, bound, connected, offer, refusal, release, waiting

_TICK_S = 0.1
_BEAT_S = 1.0
_ENDED_SCANS = 4  # that stay in the state
_MOST_PIXELS = 1 << 22  # of a published image; a larger volume is thinned out
_MOST_TEXT = 500


@dataclass
class Feed:
    """One scan's state. The scan only sets fields here, so no viewer can hold it up."""

    number: int
    chain: str
    state: str = "running"  # or done, or failed
    readout_count: int = 0
    image_count: int = 0
    step: str = ""
    fraction: float = 0.0
    warnings: list[str] = field(default_factory=list)
    error: str = ""


class _Reporter:
    def __init__(self, publisher: "Publisher", feed: Feed) -> None:
        self._publisher, self._feed = publisher, feed

    def readouts(self, count: int) -> None:
        self._feed.readout_count = count

    def report(self, report: Report) -> None:
        feed = self._feed
        if isinstance(report, Advance):
            feed.step, feed.fraction = report.step, float(report.fraction) if math.isfinite(report.fraction) else 0.0
        elif isinstance(report, Notice):
            if report.level == "warning":
                feed.warnings = [*feed.warnings[-4:], report.text[:_MOST_TEXT]]
        else:
            feed.image_count += 1
            if report.head.image_type != ImageType.PHASE:
                self._publisher.show(feed.number, report)

    def end(self, error: str | None) -> None:
        self._feed.error, self._feed.state = (error or "")[:_MOST_TEXT], "failed" if error else "done"


class Publisher:
    """Publishes from its own thread, and only ever the newest state and image."""

    def __init__(self, endpoint: str, keys: Path | None = None, allowed: Allowed | None = None) -> None:
        self._socket = bound(zmq.XPUB, endpoint, 1024, keys, allowed)
        self._socket.xpub_verbose = True  # tell of every subscriber, so that a latecomer gets the newest image
        self.endpoint = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._bell, self._closing, self._lock = Bell(self._socket), Event(), Lock()
        self._feeds: list[Feed] = []
        self._images = count(1)
        self._newest: tuple[int, int, Image] | None = None
        self._thread = Thread(target=self._pump, name="live-feed", daemon=True)
        self._thread.start()

    def scan(self, number: int, chain: str) -> _Reporter:
        """Start to tell of a scan, under the number that it has in the log and the spool."""
        with self._lock:
            ended = [feed.number for feed in self._feeds if feed.state != "running"][:-_ENDED_SCANS]
            feed = Feed(number, chain[:_MOST_TEXT])
            self._feeds = [*(other for other in self._feeds if other.number not in ended), feed]
        return _Reporter(self, feed)

    def show(self, scan: int, image: Image) -> None:
        """Make `image` the newest."""
        with self._lock:
            self._newest = next(self._images), scan, image

    def close(self) -> None:
        """Publish the last state, and stop."""
        self._closing.set()
        self._bell.ring()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _pump(self) -> None:
        told, shown, next_beat, last = b"", 0, 0.0, False
        try:
            while not last:
                self._bell.wait(_TICK_S)
                last = self._closing.is_set()
                joined = any([frames[0].bytes[:1] == b"\1" for frames in waiting(self._socket)])  # noqa: C419 - drains
                scans, newest = [asdict(feed) for feed in self._feeds], self._newest
                if newest and (joined or newest[0] != shown):
                    shown = newest[0]
                    offer(self._socket, _image_frames(*newest))
                state = json.dumps({"image": shown, "scans": scans}).encode()
                if joined or state != told or monotonic() > next_beat:
                    told, next_beat = state, monotonic() + _BEAT_S
                    offer(self._socket, [b"state", state, b""])
        finally:
            self._bell.close()
            release(self._socket, linger_ms=200)


def _image_frames(number: int, scan: int, image: Image) -> list[bytes]:
    """Pixels and their extent only: attributes and headers may tell of the patient."""
    volume = image.data[0]
    stride = math.ceil(volume.size / _MOST_PIXELS)
    volume = volume[(len(volume) // 2) % stride :: stride] if stride <= len(volume) else volume[len(volume) // 2][None]
    stride = math.ceil(math.sqrt(volume.size / _MOST_PIXELS)) or 1
    pixels = np.abs(volume[:, ::stride, ::stride]).astype("<f4")
    about = {
        "image": number,
        "scan": scan,
        "shape": pixels.shape,
        "fov_mm": [float(length) for length in image.head.fov_mm],
        "preview": "pecos_preview" in image.attributes,
    }
    return [b"image", json.dumps(about).encode(), pixels.tobytes()]


@dataclass
class View:
    """What a viewer knows."""

    scans: list[Feed] = field(default_factory=list)
    about: dict[str, Any] = field(default_factory=dict)  # the newest image's description
    pixels: NDArray[np.float32] | None = None  # [z, y, x]
    connected: bool = False
    current: bool = False  # whether `pixels` is the newest image that the state names


def follow(endpoint: str, keys: Path | None = None) -> Generator[View, None, None]:
    """Yield the view after each change, and twice a second."""
    socket, monitor = connected(zmq.SUB, endpoint, 8 * _MOST_PIXELS, keys)
    view, heard, newest, stated = View(), -math.inf, 0, False
    try:
        socket.subscribe(b"")
        while True:
            socket.poll(500)
            for frames in waiting(socket):
                newest, heard = _update(view, [frame.bytes for frame in frames], endpoint), monotonic()
                stated |= frames[0].bytes == b"state"  # a latecomer gets the image first
            if list(waiting(monitor)) and heard == -math.inf:
                raise refusal(endpoint)
            view.connected = stated and monotonic() - heard < 5 * _BEAT_S
            view.current = view.about.get("image", 0) == newest
            if view.connected and not view.current:  # it was dropped while this viewer was slow: ask again
                socket.unsubscribe(b"")
                socket.subscribe(b"")
            yield view
    finally:
        release(socket, monitor)


def _update(view: View, frames: list[bytes], endpoint: str) -> int:
    """Take in a message, and return the number of the newest image."""
    try:
        topic, text, payload = frames
        body = json.loads(text)
        if topic == b"image":
            view.pixels, view.about = np.frombuffer(payload, "<f4").reshape(body["shape"]), body
        elif topic == b"state":
            names = Feed.__dataclass_fields__
            view.scans = [Feed(**{name: scan[name] for name in names}) for scan in body["scans"]]
            if not body["image"]:
                view.pixels, view.about = None, {}
        return int(body["image"])
    except (ValueError, KeyError, TypeError):
        raise PecosError(f"{endpoint} does not send the feed of `pecos-stream serve --publish`.") from None

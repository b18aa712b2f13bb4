"""Rough images of a scan that is still running."""

from collections.abc import Iterator
from threading import Event, Lock, Thread

import numpy as np
from pydantic import Field

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Placed
from pecos_stream.mrd.geometry import k_signs, mirrored, orthonormal
from pecos_stream.mrd.image import Attributes, Image, ImageHead
from pecos_stream.mrd.readout import ReadoutHead

_SERIES = 100  # clear of the series that `finish` numbers from 0
_MOST_PIXELS = 64  # along each axis
_MOST_COILS = 16


class Settings(GadgetSettings):
    """When to send."""

    enabled: bool = Field(True, description="Set it to false to keep the gadget in a chain, but idle.")
    every_s: float = Field(5.0, ge=0.05, le=3600, description="The time between previews, while new readouts come.")


@gadget
def preview(readouts: Iterator[Placed], settings: Settings, context: Context) -> Iterator[Placed]:
    """Send a rough image of what has arrived so far, so that the operator can stop a bad scan early.

    Put it after `locate`. It shows the first slice and contrast, at most 64 pixels along each axis, as series 100
    with the attribute `pecos_preview`. It works in a thread of its own and passes the readouts on unchanged.
    """
    if not settings.enabled:
        yield from readouts
        return
    sketch, ended = _Sketch(context), Event()

    def keep_sending() -> None:
        while not ended.wait(settings.every_s):
            if image := sketch.image():
                context.send(image)

    sender = Thread(target=keep_sending, name="preview", daemon=True)
    sender.start()
    try:
        for placed in readouts:
            sketch.add(placed)
            yield placed
    finally:
        ended.set()
        sender.join()


class _Sketch:
    """The centre of k-space, each sample averaged into its nearest cell. That also evens out the density."""

    def __init__(self, context: Context) -> None:
        self._space = context.header.encodings[0].recon
        self._shape = tuple(min(n, _MOST_PIXELS) for n in self._space.matrix[::-1])
        self._signs = k_signs(context.header)
        self._lock = Lock()
        self._head: ReadoutHead | None = None
        self._sums = np.zeros((0, *self._shape), np.complex64)
        self._counts = np.zeros(self._shape, np.float32)
        self._readouts = self._shown = self._images = 0

    def add(self, placed: Placed) -> None:
        head, data, first = placed.head, placed.samples.data[:_MOST_COILS], self._head or placed.head
        if head.encoding_space or not data.size or _frame(head) != _frame(first):
            return
        cells = np.empty((3, data.shape[1]))
        cells[0], cells[1], cells[2] = placed.samples.k
        size = np.array(self._shape)[:, None]
        cells = np.floor(cells + 0.5) + size // 2
        inside = ((cells >= 0) & (cells < size)).all(axis=0) & np.isfinite(data).all(axis=0)
        z, y, x = cells[:, inside].astype(int)
        with self._lock:
            if self._head is None or head.repetition != first.repetition or len(data) != len(self._sums):
                self._head, self._sums = head, np.zeros((len(data), *self._shape), np.complex64)
                self._counts[:] = 0
            for total, values in zip(self._sums, data[:, inside], strict=True):
                np.add.at(total, (z, y, x), values)
            np.add.at(self._counts, (z, y, x), np.float32(1))
            self._readouts += bool(len(x))

    def image(self) -> Image | None:
        """The image so far, unless it has been shown."""
        with self._lock:
            if self._head is None or self._shown == self._readouts:
                return None
            source, kspace, self._shown = self._head, self._sums / np.maximum(self._counts, 1), self._readouts
        axes = (1, 2, 3)
        coils = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="forward"), axes)
        read_dir, phase_dir, slice_dir = orthonormal((source.read_dir, source.phase_dir, source.slice_dir))
        head = ImageHead(
            measurement_uid=source.measurement_uid,
            fov_mm=self._space.fov_mm,
            position=source.position,
            read_dir=read_dir,
            phase_dir=phase_dir,
            slice_dir=slice_dir,
            table_position=source.table_position,
            image_index=self._images % 65535 + 1,
            series_index=_SERIES,
        )
        self._images += 1
        attributes: Attributes = {"pecos_preview": "1", "DataRole": "Image", "SeriesDescriptionAdditional": "PREVIEW"}
        return Image(head, mirrored(np.linalg.norm(coils, axis=0), self._signs).astype(np.float32)[None], attributes)


def _frame(head: ReadoutHead) -> tuple[int, ...]:
    return head.slice, head.contrast, head.phase, head.set

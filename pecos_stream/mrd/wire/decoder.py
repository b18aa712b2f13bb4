"""Bytes in, however they are split; messages out. Every length is checked before its bytes are waited for."""

import math
import struct
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...limits import Limits
from ..image import Image
from ..markup import up_to_nul
from ..readout import NOT_IMAGE, Flag, Readout
from ..runs import ReadoutRun
from .heads import (
    COMPRESSED,
    IMAGE_HEAD_BYTES,
    PIXEL_TYPES,
    READOUT_HEAD_BYTES,
    Buffer,
    unpack_attributes,
    unpack_image_head,
    unpack_readout_head,
)
from .messages import NAME_BYTES, Control, Id, Message

CHUNK_BYTES = 1 << 20

_READOUT = int(Id.READOUT)
_READOUT_START = 2 + READOUT_HEAD_BYTES
_IMAGE_START = 2 + IMAGE_HEAD_BYTES + 8
_WAVEFORM_START = 2 + 40
_READOUT_SIZES = struct.Struct("<4xQ24xH2xH136xH")  # flags, samples, coils, trajectory columns
# What a run agrees in: from the id to the flags, the sizes, the discards, from the space to the dwell, contrast and
# repetition. The centre sample may differ, as it does between the two directions of EPI.
_LIKENESS = struct.Struct("<12s24x6s128x4s2x8s68xH2xH")
_ALONE = int(NOT_IMAGE | Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT)
_SHORTEST_RUN = 8  # a run costs the chain about as much as six single readouts
_COMPLEX, _FLOAT = np.dtype("<c8"), np.dtype("<f4")

# What stands between the id and the text of each message that carries some. The length comes last.
_PREFIXES: dict[int, struct.Struct] = {
    Id.CONFIG_TEXT: struct.Struct("<2xI"),
    Id.HEADER: struct.Struct("<2xI"),
    Id.TEXT: struct.Struct("<2xI"),
    Id.QUERY: struct.Struct("<10xQQ"),
    Id.RESPONSE: struct.Struct("<2xQQ"),
    Id.ERROR: struct.Struct("<2xQ"),
}
_CONTAINER = "one of Gadgetron's internal containers. Put the external node before the gadgets that accumulate readouts"
_FOREIGN = {
    int.from_bytes(b"ya", "little"): "the start of an MRD v2 (yardl) stream, which cannot follow messages of v1",
    int.from_bytes(
        b"\x89H", "little"
    ): "the start of an HDF5 file, not of a stream. Send it with `pecos-stream replay`",
    0xFF: "ZeroMQ's greeting. Give a --zmq endpoint as tcp://HOST:PORT, and the plain MRD port as HOST:PORT",
    **dict.fromkeys((1023, 1024, 1050, 1051), _CONTAINER),
}


class CutOff(PecosError):
    """The bytes ended before CLOSE."""


class Readable(Protocol):
    """A file, or anything like one."""

    def read(self, size: int, /) -> bytes: ...


class Decoder:
    """Holds the bytes of an unfinished message until the rest arrives. Nothing after CLOSE is looked at."""

    def __init__(self, limits: Limits) -> None:
        self.closed = False
        self._limits = limits
        self._buffer = bytearray()
        self._at = 0

    def feed(self, chunk: Buffer) -> Iterator[Message]:
        """Yield the messages that `chunk` completes. A faulty one raises after those before it have been yielded."""
        buffer, limits = self._buffer, self._limits
        del buffer[: self._at]
        self._at = 0
        buffer += chunk
        while not self.closed:
            at = self._at
            size = message_size(buffer, at, limits)
            if size is None or at + size > len(buffer):
                return
            self._at = end = at + size
            if (kind := buffer[at] | buffer[at + 1] << 8) == _READOUT:
                yield _readout(buffer, at, end)
            else:
                self.closed = kind == Id.CLOSE
                yield _other(Id(kind), buffer, at, end)

    def read(self, chunks: Iterable[Buffer]) -> Iterator[Message]:
        """Yield the messages up to and including CLOSE. Raises `CutOff` if the chunks end sooner."""
        for chunk in chunks:
            yield from self.feed(chunk)
            if self.closed:
                return
        raise self.cut_off()

    def read_runs(self, chunks: Iterable[Buffer]) -> Iterator[Message | ReadoutRun]:
        """As `read`, but like readouts that are there already come as one run."""
        for message in self.read(chunks):
            yield (isinstance(message, Readout) and self._run_from(message)) or message

    def cut_off(self) -> CutOff:
        """The error for a stream that ends here."""
        left = len(self._buffer) - self._at
        return CutOff(f"The stream was cut off {f'{left} bytes into a message' if left else 'before its CLOSE'}.")

    def _run_from(self, first: Readout) -> ReadoutRun | None:
        """The readout that was decoded last and the like ones behind it, if they are enough."""
        buffer, head, (coils, samples) = self._buffer, first.head, first.data.shape
        columns = 0 if first.trajectory is None else first.trajectory.shape[1]
        size = _READOUT_START + samples * (8 * coils + 4 * columns)
        at = self._at - size
        whole, likeness = (len(buffer) - at) // size, _LIKENESS.unpack_from
        count, like = 1, likeness(buffer, at)
        while count < whole and likeness(buffer, at + count * size) == like:
            count += 1
        if count < _SHORTEST_RUN or head.flags & _ALONE or not coils or samples <= head.discard_pre + head.discard_post:
            return None
        self._at = at + count * size

        def stacked(start: int, dtype: np.dtype[Any], rows: int, width: int) -> NDArray[Any]:
            strides = size, width * dtype.itemsize, dtype.itemsize
            return np.ndarray((count, rows, width), dtype, buffer, at + _READOUT_START + start, strides).copy()

        heads = [unpack_readout_head(buffer, start)[0] for start in range(at + 2, self._at, size)]
        trajectory = stacked(0, _FLOAT, samples, columns) if columns else None
        return ReadoutRun(heads, stacked(4 * samples * columns, _COMPLEX, coils, samples), trajectory)


def read_messages(stream: Readable, limits: Limits | None = None) -> Iterator[Message]:
    """Yield a stream's messages up to and including CLOSE. Raises `CutOff` if it ends sooner."""
    read = getattr(stream, "read1", stream.read)
    return Decoder(limits or Limits()).read(iter(lambda: read(CHUNK_BYTES), b""))


def message_size(buffer: Buffer, at: int, limits: Limits) -> int | None:
    """The bytes in the message that starts at `at`, or None if too few are there to tell."""
    there = len(buffer) - at
    if there < 2:
        return None
    kind = buffer[at] | buffer[at + 1] << 8
    if kind == _READOUT:
        if there < _READOUT_START:
            return None
        flags, samples, coils, columns = _READOUT_SIZES.unpack_from(buffer, at)
        size: int = _READOUT_START + samples * (8 * coils + 4 * columns)
        if flags & COMPRESSED:
            raise PecosError(
                "The readouts are compressed (ZFP or NHLBI), which is not supported. Turn the client's compression off."
            )
        if size > limits.message_bytes:
            _bounded(f"readout of {coils} coils and {samples} samples", size, limits, "message_bytes")
        if coils > limits.coils:
            raise PecosError(f"A readout has {coils} coils, over the limit coils = {limits.coils}.")
        return size
    if kind == Id.CLOSE:
        return 2
    if kind == Id.CONFIG_NAME:
        return 2 + NAME_BYTES
    if prefix := _PREFIXES.get(kind):
        if there < prefix.size:
            return None
        what = f"{Id(kind).name.lower().replace('_', ' ')} message"
        return prefix.size + _bounded(what, prefix.unpack_from(buffer, at)[-1], limits, "text_bytes")
    if kind == Id.IMAGE:
        if there < _IMAGE_START:
            return None
        _, shape, dtype = unpack_image_head(buffer, at + 2)
        (text,) = struct.unpack_from("<Q", buffer, at + _IMAGE_START - 8)
        pixels = _bounded(
            "stream's image", math.prod(max(n, 1) for n in shape) * dtype.itemsize, limits, "message_bytes"
        )
        return _IMAGE_START + _bounded("set of image attributes", text, limits, "text_bytes") + pixels * all(shape)
    if kind == Id.WAVEFORM:
        if there < _WAVEFORM_START:
            return None
        samples, channels = struct.unpack_from("<HH", buffer, at + 30)
        return _WAVEFORM_START + _bounded("waveform", 4 * samples * channels, limits, "message_bytes")
    if kind == Id.ARRAY:
        return _array_size(buffer, at, limits)
    # Messages have no common length field, so an unknown one cannot be skipped.
    what = _FOREIGN.get(kind, "not part of MRD v1. This is no MRD stream, or the message before it had a wrong length")
    raise PecosError(f"Message id {kind} is {what}.")


def _array_size(buffer: Buffer, at: int, limits: Limits) -> int | None:
    if len(buffer) - at < 8:
        return None
    code, axes = struct.unpack_from("<H2xH", buffer, at + 2)
    if code not in PIXEL_TYPES or axes > 32:
        raise PecosError(f"An array message has data type {code} and {axes} axes. The stream is damaged.")
    if len(buffer) - at < 8 + 8 * axes:
        return None
    size = math.prod(struct.unpack_from(f"<{axes}Q", buffer, at + 8)) * PIXEL_TYPES[code].itemsize
    return int(8 + 8 * axes + _bounded("stream's array", size, limits, "message_bytes"))


def _bounded(what: str, size: int, limits: Limits, name: str) -> int:
    if size > getattr(limits, name):
        raise PecosError(f"A {what} claims {size} bytes, over the limit {name} = {getattr(limits, name)}.")
    return size


def _readout(buffer: bytearray, at: int, end: int) -> Readout:
    # Slicing copies. That aligns the arrays, which lie at odd offsets on the wire, and frees them from the buffer.
    head, coils, samples, columns = unpack_readout_head(buffer, at + 2)
    start = at + _READOUT_START
    if not columns:
        return Readout(head, np.ndarray((coils, samples), _COMPLEX, buffer[start:end]))
    split = start + 4 * samples * columns
    data = np.ndarray((coils, samples), _COMPLEX, buffer[split:end])
    return Readout(head, data, np.ndarray((samples, columns), _FLOAT, buffer[start:split]))


def _other(kind: Id, buffer: bytearray, at: int, end: int) -> Message:
    if kind == Id.IMAGE:
        head, shape, dtype = unpack_image_head(buffer, at + 2)
        split = end - math.prod(shape) * dtype.itemsize
        attributes = unpack_attributes(buffer[at + _IMAGE_START : split])
        return Image(head, np.ndarray(shape, dtype, buffer[split:end]), attributes)
    if kind == Id.CONFIG_NAME:
        return Control(kind, bytes(buffer[at + 2 : end]).partition(b"\0")[0])
    if prefix := _PREFIXES.get(kind):
        *correlation, _ = prefix.unpack_from(buffer, at)
        return Control(kind, up_to_nul(bytes(buffer[at + prefix.size : end])), *correlation)
    return Control(kind)

"""The scan in a v2 stream: a file, which can be read again, or a pipe, which cannot."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from ...errors import PecosError
from ...limits import Limits
from ..adapting import OnePass
from ..image import Image
from ..readout import Readout, Scan
from ..wire import CHUNK_BYTES, Control, Message
from ..wire.file import NoRawData, surveyed_scan
from .decoder import Decoder
from .dialects import Dialect


def read_scan(stream: BinaryIO, limits: Limits | None = None) -> tuple[Scan, Dialect]:
    """The scan, and how to answer it. Its readouts are read as they are asked for, and only the first one twice."""
    decoder = _decoder(stream, limits)
    messages = iter(decoder)
    xml = _header(messages)
    assert decoder.dialect
    return Scan(xml, OnePass(message for message in messages if isinstance(message, Readout))), decoder.dialect


def open_file(path: Path) -> Scan:
    """The scan in a file. One that is cut off or damaged gives the readouts before the fault, and a notice."""
    count, images, fault = 0, 0, ""
    try:
        with path.open("rb") as file:
            decoder = _decoder(file)
            messages = iter(decoder)
            try:
                xml = _header(messages)
            except PecosError as error:
                raise PecosError(f"{path} holds no MRD header. {error}") from None
            try:
                for message in messages:
                    count += isinstance(message, Readout)
                    images += isinstance(message, Image)
                if decoder.source.position < path.stat().st_size:
                    fault = "More follows its end, and is not read."
            except PecosError as error:
                fault = str(error)
    except OSError as error:
        raise PecosError(f"Cannot read {path}: {error.strerror or error}.") from None
    if not count and (images or fault):
        raise NoRawData(path) if images else PecosError(f"{path}: {fault}")
    scan = surveyed_scan(path, xml, count, fault, _decoder)
    return replace(scan, notices=(*scan.notices, *decoder.doubts))


def _decoder(stream: BinaryIO, limits: Limits | None = None) -> Decoder:
    read = getattr(stream, "read1", stream.read)
    return Decoder(lambda: read(CHUNK_BYTES), limits or Limits())


def _header(messages: Iterator[Message]) -> bytes:
    header = next(messages)
    assert isinstance(header, Control)
    return header.body

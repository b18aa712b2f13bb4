"""The messages of the MRD v1 stream, and their encoding. Each is a little-endian u16 id and then a body."""

import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...errors import PecosError
from ..image import Image
from ..markup import decode_text
from ..readout import Readout
from .heads import pack_attributes, pack_image_head, pack_readout_head

NAME_BYTES = 1024


class Id(IntEnum):
    """What a message is."""

    CONFIG_NAME = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    READOUT = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    ARRAY = 1030


@dataclass(frozen=True, slots=True)
class Control:
    """Any message but a readout or an image. Waveforms and arrays come without their body."""

    id: Id
    body: bytes = b""  # cut at its first NUL
    correlation: int = 0  # ties a response to its query

    @property
    def text(self) -> str:
        """The body as text."""
        return decode_text(self.body, [])


Message = Readout | Image | Control

CLOSE = struct.pack("<H", Id.CLOSE)
_READOUT_ID = struct.pack("<H", Id.READOUT)


def encode_config_name(name: str) -> bytes:
    """Ask for a chain that the server knows."""
    body = _utf8(name)
    if len(body) >= NAME_BYTES:
        raise PecosError(f"A chain's name must be shorter than {NAME_BYTES} bytes.")
    return struct.pack(f"<H{NAME_BYTES}s", Id.CONFIG_NAME, body)


def encode_config_text(text: str) -> bytes:
    """Send a chain of one's own."""
    return _sized(Id.CONFIG_TEXT, _utf8(text))


def encode_header(xml: bytes) -> bytes:
    """The XML header."""
    return _sized(Id.HEADER, xml)


def encode_text(text: str) -> bytes:
    """A line for the peer's log. Scanners expect the NUL, and it keeps the body from being empty."""
    return _sized(Id.TEXT, _utf8(text.replace("\0", " ")) + b"\0")


def encode_query(text: str, correlation: int = 0) -> bytes:
    """A question about the server."""
    body = _utf8(text)
    return struct.pack("<H3Q", Id.QUERY, 0, correlation, len(body)) + body


def encode_response(text: str, correlation: int) -> bytes:
    """The answer to a query."""
    body = _utf8(text)
    return struct.pack("<H2Q", Id.RESPONSE, correlation, len(body)) + body


def encode_error(text: str) -> bytes:
    """An external module's error. Only Gadgetron reads it."""
    body = _utf8(text)
    return struct.pack("<HQ", Id.ERROR, len(body)) + body


def encode_readout(readout: Readout) -> bytes:
    """An acquisition, in single precision whatever its arrays hold."""
    head = pack_readout_head(readout)
    trajectory = b"" if readout.trajectory is None else np.asarray(readout.trajectory, "<f4").tobytes()
    return b"".join((_READOUT_ID, head, trajectory, np.asarray(readout.data, "<c8").tobytes()))


def encode_image(image: Image) -> bytes:
    """An image. The attributes' length stands twice, because readers differ in which they trust."""
    xml = pack_attributes(image.attributes)
    head = pack_image_head(image, len(xml))
    return b"".join((struct.pack("<H", Id.IMAGE), head, struct.pack("<Q", len(xml)), xml, image.data.tobytes()))


def _sized(kind: Id, body: bytes) -> bytes:
    return struct.pack("<HI", kind, len(body)) + body


def _utf8(text: str) -> bytes:
    return text.encode(errors="replace")

"""The fixed headers of readouts and images, and an image's attribute XML. Streams and HDF5 files share them."""

import struct
from functools import lru_cache
from html import escape
from typing import Any

import numpy as np

from ...errors import PecosError
from ..image import Attributes, Image, ImageHead
from ..markup import FORBIDDEN
from ..readout import MAX_SAMPLES, Readout, ReadoutHead

Buffer = bytes | bytearray | memoryview

# The 128 pad bytes are the channel mask, which no reader uses.
_READOUT = struct.Struct("<HQ3I3I3H128x5Hf15f17H8i8f")
# For reading. The geometry and the user's fields seldom change, so they stay bytes, and readouts share their tuples.
_READOUT_IN_BLOCKS = struct.Struct("<2xQ6IH2xH128x5Hf60s9H80s")
_IMAGE = struct.Struct("<HHQI3H3fH15f6HI3I3H8i8fI")
READOUT_HEAD_BYTES = _READOUT.size
IMAGE_HEAD_BYTES = _IMAGE.size
COMPRESSED = 0b1111 << 52  # flags 53 to 56

PIXEL_TYPES: dict[int, np.dtype[Any]] = {
    code: np.dtype(name) for code, name in enumerate(("<u2", "<i2", "<u4", "<i4", "<f4", "<f8", "<c8", "<c16"), 1)
}
_PIXEL_CODES = {dtype: code for code, dtype in PIXEL_TYPES.items()}


def unpack_readout_head(buffer: Buffer, at: int = 0) -> tuple[ReadoutHead, int, int, int]:
    """The header at offset `at`, and its numbers of coils, samples and trajectory columns."""
    (
        flags, uid, number, stamp, ecg, pulse, breath, samples, coils, pre, post, center, space, columns, dwell_us,
        geometry, step_1, step_2, average, slice_, contrast, phase, repetition, set_, segment, user,
    ) = _READOUT_IN_BLOCKS.unpack_from(buffer, at)  # fmt: skip
    position, read_dir, phase_dir, slice_dir, table = _geometry(geometry)
    counters, integers, floats = _user(user)
    # Positional, because this runs once a readout and keywords would double its cost.
    head = ReadoutHead(
        flags, uid, number, stamp, (ecg, pulse, breath), pre, post, center, space, dwell_us,
        position, read_dir, phase_dir, slice_dir, table,
        step_1, step_2, average, slice_, contrast, phase, repetition, set_, segment, counters, integers, floats,
    )  # fmt: skip
    return head, coils, samples, columns


@lru_cache(maxsize=256)  # a scan has one for each slice
def _geometry(block: bytes) -> tuple[Any, ...]:
    return tuple(struct.iter_unpack("<3f", block))


@lru_cache(maxsize=256)
def _user(block: bytes) -> tuple[Any, ...]:
    values = struct.unpack("<8H8i8f", block)
    return values[:8], values[8:16], values[16:]


def pack_readout_head(readout: Readout) -> bytes:
    """The header of a readout, with the sizes of its arrays."""
    h, trajectory = readout.head, readout.trajectory
    if readout.data.ndim != 2:
        raise PecosError(f"A readout's data must be [coil, sample], not of shape {readout.data.shape}.")
    coils, samples = readout.data.shape
    if samples > MAX_SAMPLES:
        raise PecosError(f"A readout has {samples} samples; MRD holds {MAX_SAMPLES}. Split it into several readouts.")
    if trajectory is not None and (trajectory.ndim != 2 or len(trajectory) != samples):
        raise PecosError(
            f"The trajectory of a readout of {samples} samples must be [sample, column], not {trajectory.shape}."
        )
    try:
        return _READOUT.pack(
            1, h.flags, h.measurement_uid, h.scan_counter, h.time_stamp, *h.physiology_time_stamp,
            samples, coils, coils, h.discard_pre, h.discard_post, h.center_sample, h.encoding_space,
            0 if trajectory is None else trajectory.shape[1], h.dwell_us,
            *h.position, *h.read_dir, *h.phase_dir, *h.slice_dir, *h.table_position,
            h.step_1, h.step_2, h.average, h.slice, h.contrast, h.phase, h.repetition, h.set, h.segment,
            *h.user_counters, *h.user_int, *h.user_float,
        )  # fmt: skip
    except (struct.error, OverflowError) as error:
        raise PecosError(
            f"A readout's header does not fit MRD ({error}). Counters and sample indices are integers from 0 to 65535."
        ) from None


def check_fit(readout: Readout) -> Readout:
    """The readout, if v1 could carry it. Gadgets rely on its bounds, which are tighter than those of v2."""
    pack_readout_head(readout)
    return readout


def unpack_image_head(buffer: Buffer, at: int = 0) -> tuple[ImageHead, tuple[int, int, int, int], np.dtype[Any]]:
    """The header at offset `at`, and the shape `[channel, z, y, x]` and type of its pixels."""
    v = _IMAGE.unpack_from(buffer, at)
    if v[1] not in PIXEL_TYPES:
        raise PecosError(f"An image has data type {v[1]}; MRD knows 1 to 8. The stream is damaged.")
    head = ImageHead(
        v[2], v[3], v[7:10], v[11:14], v[14:17], v[17:20], v[20:23], v[23:26],
        v[26], v[27], v[28], v[29], v[30], v[31], v[32], v[33:36], v[36], v[37], v[38], v[39:47], v[47:55],
    )  # fmt: skip
    return head, (v[10], v[6], v[5], v[4]), PIXEL_TYPES[v[1]]


def pack_image_head(image: Image, attribute_bytes: int) -> bytes:
    """The header of an image whose attribute XML is `attribute_bytes` long."""
    h, code = image.head, _PIXEL_CODES.get(image.data.dtype)
    if code is None or image.data.ndim != 4:
        raise PecosError(
            f"An image must be [channel, z, y, x] of one of {', '.join(map(str, _PIXEL_CODES))}, "
            f"not {image.data.shape} of {image.data.dtype}."
        )
    channels, z, y, x = image.data.shape
    try:
        return _IMAGE.pack(
            1, code, h.flags, h.measurement_uid, x, y, z, *h.fov_mm, channels,
            *h.position, *h.read_dir, *h.phase_dir, *h.slice_dir, *h.table_position,
            h.average, h.slice, h.contrast, h.phase, h.repetition, h.set, h.time_stamp, *h.physiology_time_stamp,
            h.image_type, h.image_index, h.series_index, *h.user_int, *h.user_float, attribute_bytes,
        )  # fmt: skip
    except (struct.error, OverflowError) as error:
        raise PecosError(f"An image's header does not fit MRD ({error}).") from None


def pack_attributes(attributes: Attributes) -> bytes:
    """MetaContainer XML. Characters that XML cannot hold are replaced, since one would kill the client's parser."""
    parts = ['<?xml version="1.0" encoding="UTF-8"?><ismrmrdMeta>']
    for name, values in attributes.items():
        parts.append(f"<meta><name>{escape(name, quote=False)}</name>")
        # The C++ reader rejects a name without a value.
        listed = (values or [""]) if isinstance(values, list | tuple) else [values]
        parts.extend(f"<value>{escape(str(value), quote=False)}</value>" for value in listed)
        parts.append("</meta>")
    parts.append("</ismrmrdMeta>")
    return FORBIDDEN.sub("\ufffd", "".join(parts)).encode()


def unpack_attributes(xml: Buffer) -> Attributes:
    """The attributes in MetaContainer XML; none if the text is anything else."""
    from defusedxml.ElementTree import ParseError, fromstring

    try:
        root = fromstring(bytes(xml).partition(b"\0")[0])
    except (ParseError, ValueError, LookupError):
        return {}
    attributes: Attributes = {}
    for meta in root.iterfind("meta"):
        values = [value.text or "" for value in meta.iterfind("value")]
        attributes[meta.findtext("name", "")] = values[0] if len(values) == 1 else values
    return attributes

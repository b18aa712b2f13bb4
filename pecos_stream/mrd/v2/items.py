"""Acquisitions and images of any v2 schema as `Readout`s and `Image`s, and back. Fields are found by their names."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import PecosError
from ..image import Attributes, Image, ImageHead, ImageType
from ..readout import Readout, ReadoutHead
from ..timing import TICK_MS
from .schema import Array, Choice, Number, Record, Series, Text, Type, refusal, required

TICK_NS = round(TICK_MS * 1e6)
_COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set")
_INDICES = ("kspaceEncodeStep1", "kspaceEncodeStep2", *_COUNTERS, "segment")
_NOWHERE = (0.0, 0.0, 0.0)

# What each field that we use must be, if the schema has it. Releases differ in which they have.
_SORTS = {
    **dict.fromkeys(
        (
            *_INDICES, "flags", "measurementUid", "scanCounter", "acquisitionTimeStamp", "acquisitionTimeStampNs",
            "discardPre", "discardPost", "centerSample", "encodingSpaceRef", "sampleTimeNs", "imageIndex",
            "imageSeriesIndex", "acquisitionCenterFrequency",
        ),
        "u",
    ),
    **dict.fromkeys(
        ("position", "readDir", "phaseDir", "colDir", "lineDir", "sliceDir", "patientTablePosition", "fieldOfView"),
        "3 f",
    ),
    **dict.fromkeys(("user", "physiologyTimeStamp", "physiologyTimeStampNs"), "some u"),
    "sampleTimeUs": "f", "imageType": "i", "userInt": "some i", "userFloat": "some f", "idx": "record",
}  # fmt: skip


def is_acquisition(kind: Type | None) -> bool:
    """Whether a case of the stream's union is the acquisition. Raises if it is one that cannot be used."""
    if not (isinstance(kind, Record) and {"data", "trajectory"} <= kind.fields.keys()):
        return False
    for name, wanted in (("data", "2-axis c"), ("trajectory", "2-axis f"), ("phase", "1-axis f")):
        if name in kind.fields and _sort(kind.fields[name]) != wanted:
            raise refusal(f"gives an acquisition's `{name}` another type than MRD does")
    if not isinstance(counters := _checked_head(kind).get("idx"), Record):
        raise refusal("has acquisitions without counters")
    _checked_head(counters)
    return True


def pixel_type(kind: Type | None) -> np.dtype[Any] | None:
    """The type of the pixels, if a case of the stream's union is an image."""
    data = kind.fields.get("data") if isinstance(kind, Record) and "meta" in kind.fields else None
    if not (isinstance(kind, Record) and isinstance(data, Array) and data.axes == 4 and isinstance(data.items, Number)):
        return None
    _checked_head(kind)
    text_case(kind)
    return data.items.dtype


def text_case(image: Record) -> int | None:
    """Which case of an attribute's value is text. None in schema 2.0, where there is only text."""
    match image.fields["meta"]:
        case Series(Record({"key": Text(), "value": Series(Text(), None)}), None):
            return None
        case Series(Record({"key": Text(), "value": Series(Choice(cases), None)}), None) if Text() in cases:
            return cases.index(Text())
    raise refusal("gives an image's `meta` another type than MRD does")


def to_readout(value: Mapping[str, Any]) -> Readout:
    """An acquisition. Its counters may be larger than v1 allows."""
    given = value.get("head", value)  # in schema 2.0 there is no `head`
    get, index = given.get, given["idx"].get
    stamp, physiology = _stamps(given)
    head = ReadoutHead(
        get("flags") or 0, get("measurementUid") or 0, get("scanCounter") or 0, stamp, physiology,
        get("discardPre") or 0, get("discardPost") or 0, get("centerSample") or 0, get("encodingSpaceRef") or 0,
        get("sampleTimeUs") or float(np.float32((get("sampleTimeNs") or 0) / 1000)),
        _vector(get("position")), _vector(get("readDir")), _vector(get("phaseDir")), _vector(get("sliceDir")),
        _vector(get("patientTablePosition")),
        index("kspaceEncodeStep1") or 0, index("kspaceEncodeStep2") or 0, index("average") or 0, index("slice") or 0,
        index("contrast") or 0, index("phase") or 0, index("repetition") or 0, index("set") or 0, index("segment") or 0,
        _padded(index("user"), 8), _padded(get("userInt"), 8), _padded(get("userFloat"), 8, 0.0),
    )  # fmt: skip
    data, k = value["data"], value["trajectory"]
    if data is None:
        raise PecosError("An MRD v2 acquisition has no data. Export the scan again.")
    data, samples = data.astype(np.complex64, copy=False), data.shape[1]
    if k is None or not k.size:
        return Readout(head, data)
    if samples not in k.shape:
        raise PecosError(
            f"An MRD v2 acquisition of {samples} samples has a trajectory of {k.shape[0]} x {k.shape[1]}. "
            "It must be [dimension, sample]."
        )
    # The mrd project's own converter leaves v1's order, [sample, dimension].
    return Readout(head, data, np.ascontiguousarray(k.T if k.shape[1] == samples else k, np.float32))


def from_readout(readout: Readout) -> dict[str, Any]:
    """The fields of an acquisition, under the names of every schema."""
    head = readout.head
    steps = {"kspaceEncodeStep1": head.step_1, "kspaceEncodeStep2": head.step_2, "segment": head.segment}
    fields = _shared(head) | {
        "idx": {name: getattr(head, name) for name in _COUNTERS} | steps | {"user": head.user_counters},
        "scanCounter": head.scan_counter,
        "channelOrder": range(len(readout.data)),
        "discardPre": head.discard_pre,
        "discardPost": head.discard_post,
        "centerSample": head.center_sample,
        "encodingSpaceRef": head.encoding_space,
        "sampleTimeUs": head.dwell_us,
        "sampleTimeNs": round(head.dwell_us * 1000) if 0 < head.dwell_us < math.inf else None,
        "readDir": head.read_dir,
        "phaseDir": head.phase_dir,
    }
    trajectory = None if readout.trajectory is None else readout.trajectory.T
    return fields | {"head": fields, "data": readout.data, "trajectory": trajectory}


def to_image(value: Mapping[str, Any]) -> Image:
    """An image, with its attributes as text."""
    given = value.get("head", value)
    get = given.get
    stamp, physiology = _stamps(given)
    head = ImageHead(
        get("flags") or 0, get("measurementUid") or 0, _vector(get("fieldOfView")), _vector(get("position")),
        _vector(get("colDir")), _vector(get("lineDir")), _vector(get("sliceDir")), _vector(get("patientTablePosition")),
        get("average") or 0, get("slice") or 0, get("contrast") or 0, get("phase") or 0, get("repetition") or 0,
        get("set") or 0, stamp, physiology, get("imageType") or ImageType.MAGNITUDE, get("imageIndex") or 0,
        get("imageSeriesIndex") or 0, _padded(get("userInt"), 8), _padded(get("userFloat"), 8, 0.0),
    )  # fmt: skip
    attributes: Attributes = {}
    for entry in value["meta"]:
        texts = [item if isinstance(item, str) else str(item[1]) for item in entry["value"]]
        attributes[entry["key"]] = texts[0] if len(texts) == 1 else texts
    return Image(head, value["data"], attributes)


def from_image(image: Image, text: int | None) -> dict[str, Any]:
    """The fields of an image, under the names of every schema. `text` is from `text_case`."""
    head = image.head
    fields = _shared(head) | {name: getattr(head, name) for name in _COUNTERS}
    fields |= {
        "fieldOfView": head.fov_mm,
        "colDir": head.read_dir,
        "lineDir": head.phase_dir,
        "imageType": ImageType.MAGNITUDE if head.image_type == ImageType.RGB else head.image_type,  # v2 has no RGB
        "imageIndex": head.image_index,
        "imageSeriesIndex": head.series_index,
    }
    meta = []
    for name, given in image.attributes.items():
        texts = map(str, given if isinstance(given, list | tuple) else [given])
        meta.append({"key": name, "value": [item if text is None else (text, item) for item in texts]})
    return fields | {"head": fields, "data": image.data, "meta": meta}


def _shared(head: ReadoutHead | ImageHead) -> dict[str, Any]:
    return {
        "flags": head.flags,
        "measurementUid": head.measurement_uid,
        "acquisitionTimeStamp": head.time_stamp,
        "acquisitionTimeStampNs": head.time_stamp * TICK_NS,
        "physiologyTimeStamp": head.physiology_time_stamp,
        "physiologyTimeStampNs": [stamp * TICK_NS for stamp in head.physiology_time_stamp],
        "position": head.position,
        "sliceDir": head.slice_dir,
        "patientTablePosition": head.table_position,
        "userInt": head.user_int,
        "userFloat": head.user_float,
    }


def _stamps(given: Mapping[str, Any]) -> tuple[int, tuple[int, ...]]:
    """In ticks of 32 bits. A clock that counts from 1970 wraps around, which keeps its differences."""
    unit, tick = ("Ns", TICK_NS) if "acquisitionTimeStampNs" in given else ("", 1)
    physiology = [stamp // tick & 0xFFFFFFFF for stamp in given.get("physiologyTimeStamp" + unit) or ()]
    return (given.get("acquisitionTimeStamp" + unit) or 0) // tick & 0xFFFFFFFF, _padded(physiology, 3)


def _padded(values: Any, length: int, zero: float = 0) -> tuple[Any, ...]:
    return (*(values or ()), *(zero,) * length)[:length]


def _vector(values: Any) -> Any:
    return tuple(values) if values else _NOWHERE


def _checked_head(item: Record) -> Mapping[str, Type]:
    head = item.fields.get("head", item)
    if not isinstance(head, Record):
        raise refusal("has a `head` that is no record")
    for name, kind in head.fields.items():
        if name in _SORTS and _sort(kind) != _SORTS[name]:
            raise refusal(f"gives `{name}` another type than MRD does")
    return head.fields


def _sort(kind: Type) -> str:
    match kind := required(kind):
        case Number():
            return kind.dtype.kind
        case Series(Number() as items):
            return f"{kind.length or 'some'} {items.dtype.kind}"
        case Array(Number() as items):
            return f"{kind.axes}-axis {items.dtype.kind}"
    return type(kind).__name__.lower()

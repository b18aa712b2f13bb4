"""The v2 header as the XML of v1, and back. The two have the same tree, and differ in the spelling of a few names."""

import math
import re
from contextlib import suppress
from datetime import date, time, timedelta
from html import escape
from typing import Any

import numpy as np

from ...errors import PecosError
from ..header.reader import parse_header
from ..header.writer import write_header
from ..markup import FORBIDDEN, Node, plain, read_xml
from .schema import Maybe, Number, Record, Series, Text, Type

_V1_NAMES = (
    "patientWeight_kg", "patientHeight_m", "systemFieldStrength_T", "H1resonanceFrequency_Hz", "fieldOfView_mm",
    "TR", "TE", "TI", "flipAngle_deg", "sequence_type", "echo_spacing", "multiband_factor", "calibration_encoding",
    *(f"kspace_encoding_step_{axis}" for axis in range(3)), *(f"user_{index}" for index in range(8)),
    "M", "F", "O", "HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL",
)  # fmt: skip
_SPELLING = {plain(name): name for name in _V1_NAMES}
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_EPOCH = date(1970, 1, 1)
_DAY_NS = 86_400 * 10**9


class _Unknown(Exception):
    """The XML does not give an enum's value. Any default would be a claim, such as how the patient lies."""


def to_xml(kind: Type, header: Any) -> bytes:
    """The header as v1 has it. Nothing, if the stream has none."""
    body = _elements("ismrmrdHeader", kind, header)
    if not body:
        return b""
    text = body.replace(
        "<ismrmrdHeader>", '<?xml version="1.0"?>\n<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">', 1
    )
    return text.encode("ascii", "xmlcharrefreplace")


def from_xml(kind: Type, xml: bytes) -> Any:
    """The value of a v1 header in this schema. What it lacks, or has in no readable form, is absent or zero."""

    def literal(text: bytes) -> Any:
        return _value(kind, read_xml(text, []).children[:1])

    def meant(text: bytes) -> Any:
        return literal(write_header(parse_header(text)))

    value = literal(xml)
    # Our reader makes sense of headers that are off the schema. Where v2 would lose that, it gets the sense instead.
    with suppress(PecosError):
        if meant(to_xml(kind, value)) != (sense := meant(xml)):
            return sense
    return value


def _elements(name: str, kind: Type, value: Any) -> str:
    if value is None or not _NAME.fullmatch(name):
        return ""
    match kind:
        case Maybe():
            return _elements(name, kind.inner, value)
        case Series():
            return "".join(_elements(name, kind.items, item) for item in value)
        case Record():
            inside = "".join(_elements(field, part, value[field]) for field, part in kind.fields.items())
        case Text():
            inside = escape(FORBIDDEN.sub(" ", value), quote=False).replace("\r", "&#13;")
        case Number() if text := _text(kind, value):
            inside = text
        case _:
            return ""
    name = _SPELLING.get(plain(name), name)
    return f"<{name}>{inside}</{name}>"


def _text(kind: Number, value: Any) -> str:
    if kind.symbols is not None:
        symbol = kind.symbols.get(value, "")
        # v1 says that there is no acceleration by naming no mode.
        return _SPELLING.get(plain(symbol), symbol) if _NAME.fullmatch(symbol) and symbol != "noacceleration" else ""
    if kind.name == "date":
        return str(_EPOCH + timedelta(value)) if (date.min - _EPOCH).days <= value <= (date.max - _EPOCH).days else ""
    if kind.name == "time":
        seconds, microseconds = divmod(value % _DAY_NS // 1000, 10**6)
        return time(seconds // 3600, seconds // 60 % 60, seconds % 60, microseconds).isoformat()
    return str(kind.dtype.type(value))  # the shortest digits that give the same number


def _value(kind: Type, nodes: list[Node], name: str = "") -> Any:
    match kind:
        case Maybe() | Series():
            values = []
            for node in nodes if isinstance(kind, Series) else nodes[:1]:
                try:
                    values.append(_value(kind.items if isinstance(kind, Series) else kind.inner, [node], name))
                except _Unknown:
                    continue
            if isinstance(kind, Maybe):
                return values[0] if values else None
            return [] if None in values else values  # counters index a series by place, so it can have no holes
        case Record():
            children: dict[str, list[Node]] = {}
            for child in nodes[0].children if nodes else ():
                children.setdefault(child.name, []).append(child)
            return {field: _value(part, children.get(plain(field), []), field) for field, part in kind.fields.items()}
        case Text():
            return nodes[0].text if nodes else None
        case Number():
            return _number(kind, nodes[0].text if nodes else "", name)
    return None


def _number(kind: Number, text: str, name: str) -> float | None:
    if kind.symbols is not None:
        values = {plain(symbol): value for value, symbol in kind.symbols.items()}
        if name == "trajectory":  # as the header's reader takes it
            return values.get(plain(text or "cartesian"), values.get("other"))
        if plain(text) not in values:
            raise _Unknown
        return values[plain(text)]
    try:
        if kind.name == "date":
            return (date.fromisoformat(text) - _EPOCH).days
        if kind.name == "time":
            clock = time.fromisoformat(text)
            return ((clock.hour * 60 + clock.minute) * 60 + clock.second) * 10**9 + clock.microsecond * 1000
        number = int(text) if text.isdigit() else float(text.replace(",", "."))
        if kind.dtype.kind not in "iu":
            return number if abs(number) <= float(np.finfo(kind.dtype).max) else None
        bounds = np.iinfo(kind.dtype)
        return round(number) if math.isfinite(number) and bounds.min <= round(number) <= bounds.max else None
    except (ValueError, OverflowError):
        return None

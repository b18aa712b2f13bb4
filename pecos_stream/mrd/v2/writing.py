"""Values into yardl's binary encoding, by their type. None stands for the type's zero, so a record may lack fields."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .reading import LONGEST_VARINT, is_varint
from .schema import Array, Choice, Maybe, Number, Record, Series, Text, Type

Writer = Callable[[Any], bytes]
_BLOCK = 1 << 16  # numbers that are turned into varints together


def varint(value: int) -> bytes:
    """An unsigned integer."""
    digits = bytearray()
    while value > 127:
        digits.append(value & 127 | 128)
        value >>= 7
    digits.append(value)
    return bytes(digits)


def sized(body: bytes) -> bytes:
    """A string."""
    return varint(len(body)) + body


def writer(kind: Type) -> Writer:
    """The function that writes one value of this type. A value that does not fit raises `ValueError`."""
    match kind:
        case Number():
            return _number(kind)
        case Text():
            return lambda value: sized((value or "").encode(errors="replace"))
        case Record():
            fields = [(name, writer(field)) for name, field in kind.fields.items()]
            return lambda value: b"".join([write(value.get(name) if value else None) for name, write in fields])
        case Maybe():
            inner = writer(kind.inner)
            return lambda value: b"\0" if value is None else b"\1" + inner(value)
        case Choice():
            cases = [(lambda value: b"") if case is None else writer(case) for case in kind.cases]
            return lambda value: varint(value[0]) + cases[value[0]](value[1]) if value else b"\0" + cases[0](None)
        case Series():
            return _series(kind)
        case Array():
            return _array(kind)


def least_bytes(kind: Type | None) -> int:
    """About the size of the type's zero. Fixed lengths multiply, so a short schema can make it enormous."""
    match kind:
        case Record():
            return sum(map(least_bytes, kind.fields.values()))
        case Maybe():
            return least_bytes(kind.inner)
        case Choice():
            return max(map(least_bytes, kind.cases))
        case Series():
            return (kind.length or 1) * least_bytes(kind.items)
        case Array():
            return math.prod(kind.shape or ()) * least_bytes(kind.items)
    return 1


def _number(kind: Number) -> Writer:
    dtype = kind.dtype
    if not is_varint(kind):
        return lambda value: np.array(value or 0).astype(dtype).tobytes()
    bits, signed = 8 * dtype.itemsize, dtype.kind == "i"

    def write(value: Any) -> bytes:
        number = int(value or 0)
        if (coded := (2 * number if number >= 0 else ~(2 * number)) if signed else number) >> bits:
            raise ValueError(f"{number} is no {dtype}")
        return varint(coded)

    return write


def _series(kind: Series) -> Writer:
    one, length = writer(kind.items), kind.length
    floats = isinstance(kind.items, Number) and kind.items.name == "float32"

    def write(value: Any) -> bytes:
        values = [0.0 if floats else None] * (length or 0) if value is None else value
        if length and len(values) != length:
            raise ValueError(f"{len(values)} values stand where {length} belong")
        body = np.asarray(values, "<f4").tobytes() if floats else b"".join(map(one, values))
        return body if length else varint(len(values)) + body

    return write


def _array(kind: Array) -> Writer:
    items, one = kind.items, writer(kind.items)

    def write(value: Any) -> bytes:
        dtype = items.dtype if isinstance(items, Number) else np.dtype(object)
        array = np.zeros(kind.shape or (0,) * (kind.axes or 1)) if value is None else np.asarray(value, dtype)
        if array.ndim != (kind.axes or array.ndim) or array.shape != (kind.shape or array.shape):
            raise ValueError(f"an array of shape {array.shape} has no place in the schema")
        sizes = b"".join(map(varint, () if kind.shape else array.shape if kind.axes else (array.ndim, *array.shape)))
        if value is None or not isinstance(items, Number):
            return sizes + b"".join(one(item or None) for item in array.flat)
        if not is_varint(items):
            return sizes + array.tobytes()
        flat = array.reshape(-1)
        return sizes + b"".join(_varints(flat[at : at + _BLOCK]) for at in range(0, len(flat), _BLOCK))

    return write


def _varints(numbers: NDArray[Any]) -> bytes:
    if numbers.dtype.kind == "i":
        numbers = numbers.astype(np.int64)
        numbers = numbers << 1 ^ numbers >> 63
    coded = numbers.astype(np.uint64)
    width = min(int(coded.max()).bit_length() // 7 + 1, LONGEST_VARINT)
    rests = coded[:, None] >> np.arange(0, 7 * width, 7, dtype=np.uint64)
    used = rests > 0
    used[:, 0] = True
    return bytes((rests.astype(np.uint8) & 127 | (rests > 127).astype(np.uint8) << 7)[used].tobytes())

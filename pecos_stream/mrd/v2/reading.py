"""Values out of yardl's binary encoding, by their type. Every count is checked before its bytes are waited for.

Integers of 16 bits or more are base-128 varints, in zigzag if signed. Floats and single bytes stand as they are.
"""

import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...limits import Limits
from ..wire import CHUNK_BYTES, CutOff
from .schema import MAX_AXES, Array, Choice, Maybe, Number, Record, Series, Text, Type

MAX_VALUES = 200_000  # in one message, outside its arrays of numbers. As objects they take a hundred times their bytes
LONGEST_VARINT = 10
_VECTOR = struct.Struct("<3f")


class Source:
    """Bytes from `more`, which waits for some and gives none at the end. It keeps each message within its limit."""

    def __init__(self, more: Callable[[], bytes], limits: Limits) -> None:
        self._more, self._limits = more, limits
        self._buffer = bytearray()
        self._at = self._dropped = 0
        self.begin("schema", "text_bytes")

    @property
    def position(self) -> int:
        """The bytes used so far."""
        return self._dropped + self._at

    def begin(self, what: str, limit: str) -> None:
        """Start a message, under the limit of that name."""
        self.kept = True  # False for a message that is only passed over: its series are then dropped, and not counted
        self._what, self._limit, self._start, self._values = what, limit, self.position, 0

    def claim(self, size: int) -> None:
        """Refuse a message that would pass its limit with `size` more bytes."""
        if (size := size + self._dropped + self._at - self._start) > (most := getattr(self._limits, self._limit)):
            raise PecosError(f"An MRD v2 {self._what} claims {size} bytes, over the limit {self._limit} = {most}.")

    def count(self, values: int) -> None:
        """Refuse a message of too many separate values."""
        self._values += values
        if self._values > MAX_VALUES:
            raise self.damaged(f"claims more than {MAX_VALUES} separate values")

    def damaged(self, fault: str) -> PecosError:
        """The error for bytes that the schema does not allow."""
        return PecosError(f"An MRD v2 {self._what} {fault}, at byte {self.position}. The stream is damaged.")

    def take(self, size: int) -> bytearray:
        """A copy of the next bytes."""
        if self._at + size > len(self._buffer):
            self._wait(size)
        self._at += size
        return self._buffer[self._at - size : self._at]

    def unsigned(self) -> int:
        """The next varint."""
        if (at := self._at) < len(self._buffer) and (byte := self._buffer[at]) < 128:  # most are one byte long
            self._at = at + 1
            return byte
        value = 0
        for shift in range(0, 7 * LONGEST_VARINT, 7):
            if self._at == len(self._buffer):
                self._wait(1)
            byte = self._buffer[self._at]
            self._at += 1
            if byte < 128:
                return value | byte << shift
            value |= (byte & 127) << shift
        raise self.damaged("has an integer of more than 64 bits")

    def zeros(self, count: int) -> bool:
        """Pass over `count` bytes if they are there and all zero."""
        if found := self._buffer.count(0, self._at, self._at + count) == count:
            self._at += count
        return found

    def varints(self, count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        """The next varints, a block at a time."""
        blocks = [np.empty(0, dtype)]
        while count:
            self._wait(min(count, CHUNK_BYTES))
            raw = np.frombuffer(self._buffer[self._at : self._at + min(count * LONGEST_VARINT, CHUNK_BYTES)], np.uint8)
            ends = np.flatnonzero(raw < 128)[:count]
            lengths = np.diff(ends, prepend=-1)
            if not len(ends) or lengths.max() > LONGEST_VARINT:
                values = np.array([self.unsigned() % (1 << 64)], np.uint64)  # it waits for the rest, or finds the fault
            else:
                values = raw[ends].astype(np.uint64)
                for back in range(1, lengths.max()):
                    longer = lengths > back
                    values[longer] = values[longer] << np.uint64(7) | raw[ends[longer] - back] & 127
                self._at += int(ends[-1]) + 1
            if int(values.max()) >> 8 * dtype.itemsize:
                raise self.damaged(f"has a number that is no {dtype}")
            blocks.append((values >> 1 ^ -(values & 1) if dtype.kind == "i" else values).astype(dtype))
            count -= len(values)
        return np.concatenate(blocks)

    def _wait(self, size: int) -> None:
        self.claim(size)
        del self._buffer[: self._at]
        self._dropped, self._at = self.position, 0
        while len(self._buffer) < size:
            if not (chunk := self._more()):
                left = self.position + len(self._buffer) - self._start
                raise CutOff(f"The stream was cut off {f'{left} bytes into a message' if left else 'before its end'}.")
            self._buffer += chunk


Reader = Callable[[Source], Any]


def reader(kind: Type) -> Reader:
    """The function that reads one value of this type."""
    match kind:
        case Number():
            return _number(kind)
        case Text():
            return lambda source: source.take(source.unsigned()).decode(errors="replace")
        case Record():
            fields = [(name, reader(field)) for name, field in kind.fields.items()]
            return lambda source: {name: read(source) for name, read in fields}
        case Maybe():
            inner = reader(kind.inner)
            return lambda source: inner(source) if source.unsigned() else None
        case Choice():
            return _choice(kind)
        case Series(Number("float32"), 3):  # five in each acquisition
            return lambda source: _VECTOR.unpack(source.take(_VECTOR.size))
        case Series():
            several, length = _several(kind.items), kind.length
            return lambda source: several(source, length or source.unsigned())
        case Array():
            return _array(kind)


def is_varint(kind: Number) -> bool:
    """Whether these numbers are of varying length."""
    return kind.dtype.kind in "iu" and kind.dtype.itemsize > 1


def _number(kind: Number) -> Reader:
    dtype = kind.dtype
    if not is_varint(kind):
        return lambda source: np.frombuffer(source.take(dtype.itemsize), dtype).item()
    bits, signed = 8 * dtype.itemsize, dtype.kind == "i"

    def read(source: Source) -> int:
        if (value := source.unsigned()) >> bits:
            raise source.damaged(f"has a number that is no {dtype}")
        return value >> 1 ^ -(value & 1) if signed else value

    return read


def _choice(kind: Choice) -> Reader:
    cases = [None if case is None else reader(case) for case in kind.cases]

    def read(source: Source) -> tuple[int, Any]:
        if (index := source.unsigned()) >= len(cases):
            raise source.damaged(f"has case {index} of a union of {len(cases)}")
        case = cases[index]
        return index, case(source) if case else None

    return read


def _several(items: Type) -> Callable[[Source, int], Any]:
    one, weight = reader(items), _weight(items)
    floats = isinstance(items, Number) and items.name == "float32"
    integers = isinstance(items, Number) and is_varint(items)

    def read(source: Source, count: int) -> Any:
        if not count:
            return ()
        if not source.kept:
            source.claim(count)
            for _ in range(count):
                one(source)
            return ()
        source.count(count * weight)
        if integers and source.zeros(count):  # as the user's fields mostly are
            return [0] * count
        return struct.unpack(f"<{count}f", source.take(4 * count)) if floats else [one(source) for _ in range(count)]

    return read


def _array(kind: Array) -> Reader:
    items, several = kind.items, _several(kind.items)
    dtype, varying = (items.dtype, is_varint(items)) if isinstance(items, Number) else (None, False)

    def read(source: Source) -> Any:
        if (axes := kind.axes or source.unsigned()) > MAX_AXES:
            raise source.damaged(f"has an array of {axes} axes")
        shape = kind.shape or [source.unsigned() for _ in range(axes)]
        count = math.prod(shape)
        if dtype is None:
            return several(source, count)
        source.claim((count or math.prod(filter(None, shape))) * dtype.itemsize)  # an empty array has sizes too
        if varying:
            return source.varints(count, dtype).reshape(shape)
        return np.ndarray(shape, dtype, source.take(count * dtype.itemsize))

    return read


def _weight(kind: Type | None) -> int:
    """How many objects one value makes, apart from the items of its series, which are counted when they come."""
    match kind:
        case Record():
            return 1 + sum(map(_weight, kind.fields.values()))
        case Maybe():
            return _weight(kind.inner)
        case Choice():
            return 1 + max(map(_weight, kind.cases))
    return 1

"""The JSON schema at the head of a stream, as a tree of types. It comes from the peer, so all of it is bounded."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import PecosError, printable

# The published schemas have at most 25 kB, and unfold to 800 types that lie 16 deep.
MAX_BYTES, MAX_TYPES, MAX_DEPTH = 1 << 20, 20_000, 64
MAX_AXES = 32

NUMBERS: dict[str, np.dtype[Any]] = {
    **{f"{sign}int{8 * size}": np.dtype(f"<{sign or 'i'}{size}") for sign in ("", "u") for size in (1, 2, 4, 8)},
    **dict.fromkeys(("date", "time", "datetime"), np.dtype("<i8")),  # days since 1970, and nanoseconds
    "size": np.dtype("<u8"),
    "bool": np.dtype("u1"),
    "float32": np.dtype("<f4"),
    "float64": np.dtype("<f8"),
    "complexfloat32": np.dtype("<c8"),
    "complexfloat64": np.dtype("<c16"),
}


@dataclass(frozen=True)
class Number:
    """Its value is an int, a float or a complex. That of an enum is an int, which `symbols` names."""

    name: str
    symbols: Mapping[int, str] | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of an array of these."""
        return NUMBERS[self.name]


@dataclass(frozen=True)
class Text:
    """Its value is a str."""


@dataclass(frozen=True)
class Record:
    """Its value is a dict."""

    fields: Mapping[str, "Type"]


@dataclass(frozen=True)
class Maybe:
    """Its value is that of `inner`, or None."""

    inner: "Type"


@dataclass(frozen=True)
class Choice:
    """A union. Its value is (index of the case, the case's value)."""

    cases: tuple["Type | None", ...]
    tags: tuple[str, ...]


@dataclass(frozen=True)
class Series:
    """A vector, or an array of one fixed length. Its value is a sequence."""

    items: "Type"
    length: int | None = None


@dataclass(frozen=True)
class Array:
    """Its value is an ndarray of numbers, or else a flat list. The stream gives what the schema leaves open."""

    items: "Type"
    axes: int | None = None
    shape: tuple[int, ...] | None = None


Type = Number | Text | Record | Maybe | Choice | Series | Array  # a map is a series of records of `key` and `value`


def parse_schema(text: bytes) -> tuple[Type, Choice]:
    """The types of a stream's header and of its items."""
    try:
        document = json.loads(text)
        protocol, unfolder = document["protocol"], _Unfolder(document["types"])
        if protocol["name"] != "Mrd":
            raise PecosError(f"This yardl stream is of the protocol {_shown(protocol['name'])}, not of MRD.")
        first, second = protocol["sequence"]
        header, items = unfolder.unfold(first["type"], {}), unfolder.unfold(second["type"]["stream"]["items"], {})
    except RecursionError:
        raise refusal("is nested too deeply") from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise refusal("is not the JSON of a header followed by a stream of items") from None
    if not isinstance(items, Choice):
        raise refusal("has no union of items")
    return header, items


def refusal(fault: str) -> PecosError:
    """The error for a schema that cannot be used."""
    return PecosError(f"The MRD v2 stream's schema {fault}. Write the stream with a release of the mrd library.")


def required(kind: Type) -> Type:
    """The type, less its being optional."""
    return kind.inner if isinstance(kind, Maybe) else kind


class _Unfolder:
    """Replaces names by what they stand for. Every type that it gives takes a byte or more, which bounds all loops."""

    def __init__(self, definitions: list[dict[str, Any]]) -> None:
        self._definitions = {definition["name"]: definition for definition in definitions}
        self._open: list[str] = []
        self._count = self._depth = 0

    def unfold(self, node: Any, arguments: Mapping[str, tuple[Any, Any]]) -> Type:
        self._count += 1
        self._depth += 1
        if self._count > MAX_TYPES:
            raise refusal(f"unfolds to more than {MAX_TYPES} types")
        if self._depth > MAX_DEPTH:
            cycle = next((name for at, name in enumerate(self._open) if name in self._open[:at]), None)
            raise refusal(f"defines {_shown(cycle)} by itself" if cycle else f"is nested more than {MAX_DEPTH} deep")
        kind = self._type(node, arguments)
        self._depth -= 1
        return kind

    def _type(self, node: Any, arguments: Mapping[str, tuple[Any, Any]]) -> Type:
        match node:
            case str() if node in arguments:
                return self.unfold(*arguments[node])  # anew for each use, so that each is counted
            case "string":
                return Text()
            case str():
                return Number(node) if node in NUMBERS else self._named(node, [])
            case [None, inner] if not (isinstance(inner, dict) and "tag" in inner):
                return Maybe(self.unfold(inner, arguments))
            case [_, *_]:
                cases = tuple(None if case is None else self.unfold(case["type"], arguments) for case in node)
                return Choice(cases, tuple("" if case is None else str(case["tag"]) for case in node))
            case {"name": name, "typeArguments": given}:
                return self._named(name, [(argument, arguments) for argument in given])
            case {"vector": vector}:
                length = vector.get("length")
                return Series(self.unfold(vector["items"], arguments), None if length is None else _count(length))
            case {"array": array}:
                return _array(self.unfold(array["items"], arguments), array.get("dimensions"))
            case {"map": {"keys": keys, "values": values}}:
                return Series(Record({"key": self.unfold(keys, arguments), "value": self.unfold(values, arguments)}))
        raise refusal("has a type of an unknown kind")

    def _named(self, name: str, given: list[tuple[Any, Any]]) -> Type:
        if (definition := self._definitions.get(name.rpartition(".")[2])) is None:
            raise refusal(f"does not define {_shown(name)}")
        arguments = dict(zip(definition.get("typeParameters", ()), given, strict=True))
        self._count += len(arguments) + len(definition.get("values", ()))
        self._open.append(name)
        kind: Type
        if "values" in definition:
            symbols = {int(value["value"]): str(value["symbol"]) for value in definition["values"]}
            kind = Number(definition.get("base", "int32"), symbols)
            if kind.dtype.kind not in "iu":
                raise refusal(f"has an enum {_shown(name)} that is no integer")
        elif "fields" in definition:
            kind = Record({str(field["name"]): self.unfold(field["type"], arguments) for field in definition["fields"]})
            if not kind.fields or len(kind.fields) != len(definition["fields"]):
                raise refusal(f"has a record {_shown(name)} with no fields, or two of one name")
        else:
            kind = self.unfold(definition["type"], arguments)
        self._open.pop()
        return kind


def _array(items: Type, dimensions: Any) -> Type:
    if dimensions is None:
        return Array(items)
    axes = _count(len(dimensions) if isinstance(dimensions, list) else dimensions, MAX_AXES)
    if not (isinstance(dimensions, list) and all("length" in axis for axis in dimensions)):
        return Array(items, axes)
    shape = tuple(_count(axis["length"]) for axis in dimensions)
    return Series(items, shape[0]) if axes == 1 else Array(items, axes, shape)


def _count(value: Any, most: int = 1 << 16) -> int:
    if not (isinstance(value, int) and 0 < value <= most):
        raise refusal(f"has a fixed size that is not from 1 to {most}")
    return value


def _shown(name: object) -> str:
    return f"'{printable(str(name)[:40])}'"

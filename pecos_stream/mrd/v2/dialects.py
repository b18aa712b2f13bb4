"""One sender's MRD v2. The releases cannot read one another, so a reply repeats the schema of its request."""

from functools import lru_cache
from importlib.resources import files
from typing import Any

import numpy as np

from ...errors import PecosError
from ..image import Image
from ..readout import Readout
from . import items
from .header import from_xml
from .reading import MAX_VALUES, Reader, reader
from .schema import Record, parse_schema, refusal
from .writing import least_bytes, sized, varint, writer

MAGIC = b"yardl"
ENCODING = (1).to_bytes(4, "little")  # the version of yardl's binary encoding
END = b"\0"  # a block of no items
RELEASES = ("2.0", "2.1", "2.2.0", "2.2.1")
ERROR_PARAMETER = "PecosError"


class Codec:
    """The readers and writers of one schema."""

    def __init__(self, schema: bytes) -> None:
        self.start = MAGIC + ENCODING + sized(schema)
        self.header_type, union = parse_schema(schema)
        if max(least_bytes(self.header_type), least_bytes(union)) > MAX_VALUES:
            raise refusal(f"has a message of more than {MAX_VALUES} fixed values")
        self.cases, self.tags = union.cases, union.tags
        acquisitions = [index for index, case in enumerate(self.cases) if items.is_acquisition(case)]
        if not acquisitions:
            raise refusal("has no acquisitions")
        self.acquisition = acquisitions[0]
        types = {index: items.pixel_type(case) for index, case in enumerate(self.cases)}
        self.images = {dtype: index for index, dtype in types.items() if dtype is not None}
        self.read_header, self.write_header = reader(self.header_type), writer(self.header_type)
        self.readers: list[Reader] = [(lambda source: None) if case is None else reader(case) for case in self.cases]
        self.write_item = writer(union)


codec_of = lru_cache(maxsize=len(RELEASES))(Codec)


class Dialect:
    """Writes a stream that its sender can read: `opening`, any number of `image`s or `readout`s, then `END`."""

    def __init__(self, codec: Codec, header: Any = None) -> None:
        self.codec, self.header = codec, header

    def opening(self, error: str = "") -> bytes:
        """The schema and the header. MRD v2 has no message for an error, so that becomes a user parameter."""
        header = self.header
        try:
            if error:
                header = dict(header or {})
                parameters = dict(header.get("userParameters") or {})
                strings = [*parameters.get("userParameterString", ()), {"name": ERROR_PARAMETER, "value": error}]
                header["userParameters"] = parameters | {"userParameterString": strings}
            return self.codec.start + self.codec.write_header(header)
        except (ValueError, TypeError, AttributeError, LookupError):  # this schema's header is not like MRD's
            return self.codec.start + self.codec.write_header(None if not error else self.header)

    def image(self, image: Image) -> bytes:
        """An image, as the item that holds its type of pixel."""
        index = self.codec.images.get(np.dtype(image.data.dtype))
        if index is None or not isinstance(case := self.codec.cases[index], Record):
            raise PecosError(f"The sender's MRD v2 schema has no images of {image.data.dtype}. Choose another chain.")
        return self._block("An image", index, items.from_image(image, items.text_case(case)))

    def readout(self, readout: Readout) -> bytes:
        """An acquisition."""
        return self._block("A readout", self.codec.acquisition, items.from_readout(readout))

    def _block(self, what: str, index: int, value: dict[str, Any]) -> bytes:
        try:
            return varint(1) + self.codec.write_item((index, value))
        except (ValueError, TypeError, OverflowError) as error:
            raise PecosError(f"{what} does not fit MRD v2: {error}.") from None


def release_named(name: str) -> str:
    """The one of `RELEASES` whose schema a release of the mrd library has."""
    for release in RELEASES:
        if release in (name, name.rpartition(".")[0]):
            return release
    raise PecosError(f"There is no MRD schema {name!r}. Those of v2 are {', '.join(RELEASES)}.")


def dialect(release: str, xml: bytes) -> Dialect:
    """The dialect of a release of the mrd library, for a scan with this v1 header."""
    codec = codec_of((files(__package__) / "schemas" / f"{release_named(release)}.json").read_bytes())
    return Dialect(codec, from_xml(codec.header_type, xml))

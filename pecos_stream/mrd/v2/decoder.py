"""A v2 stream as the messages of v1, so that one session and one set of chains serve both."""

from collections.abc import Callable, Iterator
from typing import Any

from ...errors import PecosError, printable
from ...limits import Limits
from ..wire import Control, Id, Message
from . import items
from .dialects import ENCODING, MAGIC, Codec, Dialect, codec_of
from .header import to_xml
from .reading import Source
from .schema import MAX_BYTES, refusal

_CONTAINERS = ("acquisitionbucket", "recondata")  # to skip these would lose raw data
_PHASE = (
    "The acquisitions carry phase offsets (`phase`), which are not applied. "
    "If the image has ghosts or is shifted, apply them to the samples before sending."
)
_FREQUENCY = (
    "The acquisitions' centre frequency changes during the scan, which is not modelled. "
    "If the image is blurred or shifted, demodulate all readouts to one frequency before sending."
)


class Decoder:
    """Reads from `more`, which waits for bytes and gives none at the end. Nothing after the end is looked at."""

    def __init__(self, more: Callable[[], bytes], limits: Limits) -> None:
        self.dialect: Dialect | None = None  # once the schema has come
        self.doubts: list[str] = []  # about fields that bear on the image and have no place in a readout
        self.source = Source(more, limits)
        self._limits, self._frequency_hz = limits, 0

    def __iter__(self) -> Iterator[Message]:
        """The header, the items, and CLOSE. Raises `CutOff` if the bytes end sooner."""
        source = self.source
        codec = self._codec()
        self.dialect = dialect = Dialect(codec)
        source.begin("header", "text_bytes")
        dialect.header = codec.read_header(source)
        source.claim(0)
        yield Control(Id.HEADER, to_xml(codec.header_type, dialect.header))
        source.begin("item", "message_bytes")
        while count := source.unsigned():
            for _ in range(count):
                yield self._item(codec)
                source.begin("item", "message_bytes")
        yield Control(Id.CLOSE)

    def _codec(self) -> Codec:
        source = self.source
        if source.take(len(MAGIC)) != MAGIC:
            raise PecosError("This is no MRD stream: it starts neither with a v1 message nor with v2's `yardl`.")
        if (encoding := source.take(len(ENCODING))) != ENCODING:
            version = int.from_bytes(encoding, "little")
            raise PecosError(f"The stream is in version {version} of yardl's binary encoding; only 1 is known.")
        if (size := source.unsigned()) > MAX_BYTES:
            raise refusal(f"claims {size} bytes, and at most {MAX_BYTES} are read")
        return codec_of(bytes(source.take(size)))

    def _item(self, codec: Codec) -> Message:
        source = self.source
        if (index := source.unsigned()) >= len(codec.cases):
            raise source.damaged(f"is of kind {index}, and the schema has {len(codec.cases)} kinds")
        if index != codec.acquisition and (tag := codec.tags[index]).lower() in _CONTAINERS:
            raise PecosError(
                f"The stream holds an item {printable(tag)}, in which readouts are already gathered. "
                "Send the acquisitions themselves."
            )
        source.kept = index == codec.acquisition or index in codec.images.values()
        value = codec.readers[index](source)
        source.claim(0)
        if index != codec.acquisition:
            return items.to_image(value) if source.kept else Control(Id.ARRAY)
        readout = items.to_readout(value)
        if (coils := len(readout.data)) > self._limits.coils:
            raise PecosError(f"A readout has {coils} coils, over the limit coils = {self._limits.coils}.")
        self._doubt(value)
        return readout

    def _doubt(self, acquisition: dict[str, Any]) -> None:
        """Schema 2.2.1 does not say whether the sender has already applied these two."""
        if (phase := acquisition.get("phase")) is not None and _PHASE not in self.doubts and phase.any():
            self.doubts.append(_PHASE)
        if frequency_hz := acquisition.get("head", acquisition).get("acquisitionCenterFrequency"):
            self._frequency_hz = self._frequency_hz or frequency_hz
            if frequency_hz != self._frequency_hz and _FREQUENCY not in self.doubts:
                self.doubts.append(_FREQUENCY)

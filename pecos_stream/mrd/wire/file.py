"""Stream files: the messages of a connection, one after another, as a spool or `ismrmrd_hdf5_to_stream` keeps them."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from ...errors import PecosError
from ...limits import Limits
from ..readout import Readout, Scan
from .decoder import message_size, read_messages
from .messages import Control, Id, Message

Decode = Callable[[BinaryIO], Iterable[Message]]

_SIZE_BYTES = 512  # any message tells its size within these


class NoRawData(PecosError):
    """The file is a stream beyond doubt, but one of images."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} holds images only. Reconstruction needs the raw data.")


def is_stream(start: bytes) -> bool:
    """Whether a file that starts with these bytes may be an MRD v1 stream."""
    return len(start) >= 2 and int.from_bytes(start[:2], "little") in set(Id)


def open_stream_file(path: str | Path) -> Scan:
    """The scan in a stream file. One that is cut off or damaged gives the readouts before the fault, and a notice."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            kinds, fault = _survey(file)
            if not kinds.get(Id.READOUT) and kinds.get(Id.IMAGE):
                raise NoRawData(path)
            if not kinds.get(Id.HEADER):
                raise PecosError(f"{path} holds no MRD header. {fault}".strip())
            file.seek(0)
            xml = next(m.body for m in read_messages(file) if isinstance(m, Control) and m.id == Id.HEADER)
    except OSError as error:
        raise PecosError(f"Cannot read {path}: {error.strerror or error}.") from None
    return surveyed_scan(path, xml, kinds.get(Id.READOUT, 0), fault, read_messages)


def surveyed_scan(path: Path, xml: bytes, count: int, fault: str, decode: Decode) -> Scan:
    """The scan of a stream file, v1 or v2, that has `count` whole readouts before its end or its `fault`."""
    notices = (f"{path.name}: {fault} The {count} complete readouts before that point are used.",) if fault else ()
    return Scan(xml, _Readouts(path.absolute(), count, decode), count, notices=notices)


@dataclass(frozen=True)
class _Readouts:
    """The first `count` readouts of a file, read anew by each loop over them."""

    path: Path
    count: int
    decode: Decode

    def __iter__(self) -> Iterator[Readout]:
        with self.path.open("rb") as file:
            yield from islice((m for m in self.decode(file) if isinstance(m, Readout)), self.count)


def _survey(file: BinaryIO) -> tuple[dict[int, int], str]:
    """Count the complete messages of each id without reading their bodies, and say what stopped the count."""
    kinds: dict[int, int] = {}
    at, end, limits = 0, os.fstat(file.fileno()).st_size, Limits()
    while True:
        file.seek(at)
        start = file.read(_SIZE_BYTES)
        try:
            size = message_size(start, 0, limits)
        except PecosError as error:
            return kinds, f"At byte {at}: {error}"
        if size is None or at + size > end:
            return kinds, f"The stream is cut off {'in mid-message' if start else 'before its CLOSE'}."
        kind = int.from_bytes(start[:2], "little")
        if kind == Id.CLOSE:
            return kinds, "More follows its CLOSE, and is not read." if at + size < end else ""
        if kind == Id.HEADER and kind in kinds:
            return kinds, f"A second header at byte {at} starts another scan."
        kinds[kind] = kinds.get(kind, 0) + 1
        at += size

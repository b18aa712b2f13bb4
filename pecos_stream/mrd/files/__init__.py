"""Raw data files, told apart by their content and not by their name."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from ...errors import PecosError
from .. import v2, wire
from ..readout import Scan
from ..wire.file import NoRawData
from . import foreign
from .atomic import replacing

_HDF5 = b"\x89HDF\r\n\x1a\n"


def open_scan(path: str | Path, *, group: str | None = None) -> Scan:
    """The scan in an MRD file: HDF5, or a stream of v1 or v2. It is only read, anew by each loop over the readouts.

    The header is handed on unparsed, so a file without a usable one still gives its readouts. `group` chooses among
    several scans in one HDF5 file.
    """
    path, start = Path(path), b""
    try:
        if not path.is_dir():
            if path.exists() and not path.is_file():
                raise PecosError(f"{path} is a pipe or a device. Save it to a file, or use `serve --pipe`.")
            with path.open("rb") as file:
                start = file.read(foreign.SNIFF_BYTES)
            if not start:
                raise PecosError(f"{path} is empty, not an MRD file. Copy or export it again.")
    except FileNotFoundError:
        raise PecosError(f"{path} does not exist. Check the name.") from None
    except OSError as error:
        raise PecosError(f"Cannot read {path}: {error.strerror or error}.") from None
    if start.startswith(v2.MAGIC):
        return v2.open_file(path)
    if not start.startswith(_HDF5) and (meaning := foreign.by_content(start)):
        raise PecosError(f"{path} is {meaning}.")
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096, 8192)):  # after a user block
        from .hdf5_reader import open_hdf5

        return open_hdf5(path, group)
    meaning = foreign.by_name(path, start)
    if wire.is_stream(start):
        try:
            return wire.open_stream_file(path)
        except PecosError as error:
            # Two bytes make a stream's start, and bare samples match them by chance.
            if not meaning or isinstance(error, NoRawData):
                raise
    other = "a folder. Give one MRD file" if path.is_dir() else "not an MRD file, as HDF5 or as a stream. Convert it"
    raise PecosError(f"{path} is {meaning or other}.")


def write_scan(
    path: str | Path, scan: Scan, *, stream: bool = False, inputs: Iterable[str | Path] = (), schema: str | None = None
) -> None:
    """Write raw data as an HDF5 file, or as a stream file, whole or not at all and never over one of `inputs`.

    With a `schema`, such as "2.2.0", it is an MRD v2 stream that this release of the mrd library reads.
    """
    with replacing(path, inputs) as draft:
        if stream or schema:
            with draft.open("wb") as file:
                file.writelines(encode_scan(scan, schema))
        else:
            from .hdf5_writer import write_raw

            write_raw(draft, scan)


def encode_scan(scan: Scan, schema: str | None = None) -> Iterator[bytes]:
    """The scan as a stream, piece by piece: of MRD v1, or of that v2 schema."""
    dialect = v2.dialect(schema, scan.xml) if schema else None
    yield dialect.opening() if dialect else wire.encode_header(scan.xml)
    yield from map(dialect.readout if dialect else wire.encode_readout, scan.readouts)
    yield v2.END if dialect else wire.CLOSE

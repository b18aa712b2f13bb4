"""Raw data from an HDF5 file, read-only and in slices of bounded size."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ..readout import Readout, Scan
from ..wire import READOUT_HEAD_BYTES, unpack_readout_head
from .records import acquisition_header_dtype as HEAD

SLICE_BYTES = 8 << 20
SLICE_READOUTS = 256  # beyond this, longer slices are hardly faster
_FLOAT, _COMPLEX = np.dtype(np.float32), np.dtype(np.complex64)
_NONE = np.empty(0, np.float32)
_FAULTS = (OSError, RuntimeError, ValueError, KeyError, TypeError, OverflowError, MemoryError)  # of a damaged file


def open_hdf5(path: Path, group: str | None) -> Scan:
    """The scan in `group`; by default the one in `dataset`, or else the longest."""
    with _opened(path) as file:
        names: list[str] = []
        file.visit_links(names.append)
        tables = {name.rpartition("/")[0]: table for name in names if _is_raw(table := _inside(file, name))}
        tables = {name: table for name, table in tables.items() if len(table)}
        if not tables:
            raise PecosError(f"{path} {_what_else(file, names)}.")
        listed = ", ".join(map(ascii, list(tables)[:8]))
        notices: tuple[str, ...] = ()
        if group is None:
            group = "dataset" if "dataset" in tables else max(tables, key=lambda name: len(tables[name]))
            if len(tables) > 1:
                notices = (f"{path.name} holds several scans, in the groups {listed}. Only {group!a} is read.",)
        elif (group := group.strip("/")) not in tables:
            raise PecosError(f"{path} has no raw data in group {group!a}. Choose from {listed}.")
        table = tables[group]
        return Scan(_xml(table.parent), _Readouts(path.absolute(), table.name, len(table)), len(table), notices)


def holds_raw_data(path: Path) -> bool:
    """Whether this is an HDF5 file with a scan in it."""
    try:
        open_hdf5(path, None)
    except PecosError:
        return False
    return True


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with ExitStack() as stack:
            try:
                # Without a lock we neither wait for the program that wrote the file nor shut it out.
                file = h5py.File(path, "r", locking=False)
            except OSError:
                file = _open_in_use(path, stack)
            yield stack.enter_context(file)
    except _FAULTS as error:
        cause = " ".join(str(error).split())[:160]
        if "already open for write" in cause:
            raise PecosError(
                f"{path} is marked as being written. Close the program that writes it; "
                "if that has crashed, run `h5clear -s` on a copy."
            ) from None
        state = "cut off" if "truncated file" in cause else "damaged"
        raise PecosError(f"{path} is an HDF5 file, but is {state} ({cause}). Copy or export it again.") from None


def _open_in_use(path: Path, stack: ExitStack) -> Any:
    try:
        return h5py.File(path, "r", locking=False, swmr=True)
    except OSError:
        # This process may have it open with other flags, as in a notebook. HDF5 cannot tell that of a file object.
        return h5py.File(stack.enter_context(path.open("rb")), "r")


def _inside(file: Any, name: str) -> Any:
    """The object of that name, unless the name is only a link to another."""
    return file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None


def _is_raw(item: Any) -> bool:
    if not isinstance(item, h5py.Dataset) or item.ndim != 1 or not {"head", "data"} <= set(item.dtype.names or ()):
        return False
    return "active_channels" in (item.dtype["head"].names or ())  # waveforms are stored alike


def _what_else(file: Any, names: list[str]) -> str:
    leaves = {name.rpartition("/")[2] for name in names}
    if "kspace" in leaves and leaves & {"ismrmrd_header", "reconstruction_rss", "reconstruction_esc", "mask"}:
        return (
            "is a fastMRI file: it holds k-space as one array, not MRD acquisitions. "
            "Pass its `kspace` to the Python API"
        )
    if {"header", "attributes", "data"} <= leaves:
        return "holds images only. Reconstruction needs the raw data"
    if "Header.xml" in leaves or "DownloadData.xml" in leaves:
        return "is GE raw data (a ScanArchive). Convert it with ge_to_ismrmrd"
    if "xml" in leaves:
        return "has an MRD header but no readouts. Export the scan again"
    return f"is an HDF5 file, but not MRD: it holds {', '.join(map(ascii, list(file)[:8])) or 'nothing'}. Convert it"


def _xml(group: Any) -> bytes:
    """The header, whether it is stored as one string, a list of one, or bare bytes."""
    stored = next((group[name] for name in group if name.lower() == "xml"), None)
    if not isinstance(stored, h5py.Dataset) or not stored.size:
        return b""
    value = np.asarray(stored[()])
    if value.dtype.kind in "iu":
        return value.tobytes()
    first = value.flat[0]
    return bytes(first) if isinstance(first, bytes) else np.asarray(first).tobytes()


@dataclass(frozen=True)
class _Readouts:
    path: Path
    table: str
    count: int

    def __iter__(self) -> Iterator[Readout]:
        with _opened(self.path) as file:
            # Slices are sized by the readouts before them. Reading the heads alone first would be exact, but HDF5
            # then loads the samples anyway and never frees them.
            table, start, length = file[self.table], 0, 1
            while start < self.count:
                rows = table[start : min(start + length, self.count)]
                if not len(rows):
                    raise PecosError(f"{self.path} has changed since it was opened. Open it again.")
                packed = _conform(rows["head"], HEAD).tobytes()
                samples = list(rows["data"])
                trajectories = list(rows["traj"]) if "traj" in rows.dtype.names else [_NONE] * len(rows)
                for at, (data, k) in enumerate(zip(samples, trajectories, strict=True)):
                    yield self._readout(packed, at * READOUT_HEAD_BYTES, data, k, start + at)
                start, largest = start + len(rows), max(1, *(data.nbytes for data in samples))
                length = max(1, min(2 * length, SLICE_READOUTS, SLICE_BYTES // largest))

    def _readout(self, packed: bytes, offset: int, data: NDArray[Any], k: NDArray[Any], number: int) -> Readout:
        head, coils, samples, columns = unpack_readout_head(packed, offset)
        data, k = _floats(data), _floats(k) if columns else _NONE
        if data.size != 2 * coils * samples or k.size not in (0, samples * columns):
            raise PecosError(
                f"Readout {number} of {self.path} claims {coils} coils of {samples} samples with {columns} trajectory "
                f"columns, but holds {data.size // 2} samples and {k.size} coordinates. Export the scan again."
            )
        trajectory = k.reshape(samples, columns) if k.size else None
        return Readout(head, np.ndarray((coils, samples), _COMPLEX, data), trajectory)


def _conform(records: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Records in the standard's layout, matched by name: writers pad them, reorder them and widen their fields."""
    if records.dtype == dtype:
        return records
    result = np.zeros(len(records), dtype)
    for name in set(dtype.names or ()) & set(records.dtype.names or ()):
        result[name] = _conform(records[name], dtype[name]) if dtype[name].names else records[name]
    return result


def _floats(stored: NDArray[Any]) -> NDArray[np.float32]:
    """Interleaved single-precision numbers, from any precision and from complex or (real, imag) pairs."""
    if stored.dtype == _FLOAT and stored.ndim == 1:
        return stored
    if stored.dtype.names:
        stored = np.stack([stored[name] for name in stored.dtype.names], axis=-1)
    elif stored.dtype.kind == "c":
        stored = np.ascontiguousarray(stored, np.complex64).view(np.float32)
    return np.ascontiguousarray(stored, np.float32).reshape(-1)

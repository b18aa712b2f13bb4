"""One way in for every kind of raw file."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from ..mrd.readout import Scan


def open_any(
    path: str | PathLike[str],
    *,
    fov_mm: Sequence[float] | None = None,
    matrix: Sequence[int] | None = None,
    group: str | None = None,
) -> Scan:
    """Open an MRD file, a MaRGE `.mat` or MaRGE's own `.h5` export, read-only.

    `fov_mm` and `matrix` are (read, phase[, slice]). They are for a file that stores neither, as MaRGE's `.h5`.
    `group` chooses among several scans in one HDF5 file.
    """
    from ..mrd.files import open_scan
    from ..mrd.header.given_geometry import with_geometry
    from .marge import open_mat
    from .marge.export import is_export, repaired

    path = Path(path)
    scan = open_mat(path) if _is_mat(path) else open_scan(path, group=group)
    if is_export(scan):
        return repaired(scan, str(path), fov_mm, matrix)
    return with_geometry(scan, matrix, fov_mm)


def _is_mat(path: Path) -> bool:
    try:
        if not path.is_file():  # reading from a pipe would take its first bytes away
            return False
        with path.open("rb") as file:
            return file.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"
    except OSError:
        return False  # the MRD reader says why

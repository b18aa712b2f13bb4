"""The user's matrix and FOV, for a file whose header has none."""

from collections.abc import Sequence
from dataclasses import replace

from ...errors import PecosError
from ..readout import Scan
from . import Encoding, Space
from .reader import MissingGeometry, parse_header
from .writer import write_header


def with_geometry(scan: Scan, matrix: Sequence[int] | None, fov_mm: Sequence[float] | None) -> Scan:
    """The scan with this geometry, as (read, phase[, slice]), unless its header has its own."""
    if matrix is None and fov_mm is None:
        return scan
    try:
        parse_header(scan.xml)
    except MissingGeometry:
        if matrix is None:
            raise
    else:
        return replace(scan, notices=(*scan.notices, "--fov and --matrix were not used: the file has its own."))
    if len(matrix) not in (2, 3) or not all(n >= 1 for n in matrix):
        raise PecosError("--matrix takes two or three positive numbers: READ,PHASE[,SLICE].")
    nx, ny, nz = (*matrix, 1)[:3]
    lengths = matrix if fov_mm is None else fov_mm
    if len(lengths) not in ((2, 3) if nz == 1 else (3,)) or not all(1e-5 < length < 1e7 for length in lengths):
        raise PecosError("--fov takes a positive length in mm for each axis of --matrix: READ,PHASE[,SLICE].")
    x, y, z = (*lengths, lengths[0] / nx)[:3]
    space = Space((nx, ny, nz), (x, y, z))
    header = parse_header(scan.xml, Encoding(space, space, fov_known=fov_mm is not None))
    return replace(scan, xml=write_header(header), notices=(*scan.notices, *header.assumptions))

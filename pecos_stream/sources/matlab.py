"""MATLAB files: MaRGE's, or any with an array of a Pulseq sequence's samples."""

import math
import re
from pathlib import Path

from ..errors import PecosError
from ..mrd.header.given_geometry import with_geometry
from ..mrd.readout import Scan
from .arrays import scan_of_array
from .marge import open_mat
from .matfile import MatFile
from .pulseq.marcos import open_pulseq_reader
from .reader import Options, Reader

_SCIPY = re.compile(rb"Platform: (posix|nt)\b")  # MATLAB names its own platforms otherwise


def _recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and path.is_file())


def _open(path: Path, options: Options) -> Scan:
    if not options.seq and _sequence_name(path) != "PulseqReader":
        return with_geometry(open_mat(path), options.matrix, options.fov_mm)
    try:
        file = MatFile(path)
        if file.text("seqName") == "PulseqReader":
            return open_pulseq_reader(file, path, options)
        if file.has("seqName") and not options.group:
            raise PecosError("It is a scan of one of MaRGE's own sequences, which describes itself. Leave --seq out.")
        key = options.group or _largest(path)
        with path.open("rb") as stream:
            from_python = _SCIPY.search(stream.read(116))
        return scan_of_array(file.samples(key), f"Its array {key[:60]!a}", options, column_major=not from_python)
    except PecosError as error:
        raise PecosError(f"{path}: {error}") from None


def _sequence_name(path: Path) -> str:
    """MaRGE's `seqName`, read alone."""
    from scipy.io import loadmat

    try:
        return str(loadmat(path, appendmat=False, variable_names=["seqName"])["seqName"].flat[0]).strip()
    except Exception:  # noqa: BLE001 - the reader that follows says what is wrong with the file
        return ""


def _largest(path: Path) -> str:
    """The key of the samples, which outnumber whatever is stored with them."""
    from scipy.io import whosmat

    sizes = {
        key: math.prod(shape) for key, shape, kind in whosmat(path, appendmat=False) if kind in ("single", "double")
    }
    largest = [key for key, size in sizes.items() if size == max(sizes.values())]
    if len(largest) != 1:
        found = ", ".join(ascii(key) for key in largest[:10]) or "none"
        raise PecosError(f"It must hold one array of samples, and its largest are: {found}. Name one with --group.")
    return str(largest[0])


READER = Reader(_recognises, _open)

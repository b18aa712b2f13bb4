"""One way in for every kind of raw file."""

from collections.abc import Sequence
from importlib import import_module
from os import PathLike
from pathlib import Path

from ..errors import PecosError
from ..mrd.files.foreign import SNIFF_BYTES
from ..mrd.readout import Scan
from .reader import Files, Options, Reader, paths

# The modules that have a `READER`, asked in this order. The last takes whatever is left, and says what it is.
_FORMATS = ("siemens", "arrays", "matlab", "mrd_files")


def open_any(
    path: str | PathLike[str],
    *,
    fov_mm: Sequence[float] | None = None,
    matrix: Sequence[int] | None = None,
    group: str | None = None,
    seq: Files | None = None,
    refocusing: str | None = None,
    adc_phase: str = "auto",
) -> Scan:
    """Open an MRD file, a Siemens `.dat`, a MaRGE `.mat` or `.h5`, or an array of samples, read-only.

    Args:
        path: The file, which is known by its content.
        fov_mm: Along (read, phase[, slice]). It is for a file that stores none, and overrides a sequence's.
        matrix: Likewise.
        group: The scan in an HDF5 file with several, or the array in such a `.mat`.
        seq: The Pulseq file that was played, or several in their order. It overrides the raw header.
        refocusing: The flip angles in `seq` that refocus, in degrees: `"180"`, `"60,120-160"` or `"none"`.
        adc_phase: Whether to `apply` the phase and frequency of its ADC events, with the `opposite` sign, or `skip`
            them. `auto` goes by the console and the data.
    """
    path = Path(path)
    options = Options(fov_mm, matrix, group, paths(seq), None if refocusing is None else str(refocusing), adc_phase)
    start = _first_bytes(path)
    if b"\n[BLOCKS]" in start:
        raise PecosError(f"{path} is a Pulseq sequence, which holds no samples. Give the raw data, and this as --seq.")
    readers: list[Reader] = [import_module(f"{__package__}.{name}").READER for name in _FORMATS]
    return next(reader for reader in readers if reader.recognises(path, start)).open(path, options)


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():  # reading from a pipe would take them away
            return b""
        with path.open("rb") as file:
            return file.read(SNIFF_BYTES)
    except OSError:
        return b""  # the last reader says why

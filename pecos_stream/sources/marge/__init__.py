"""MaRGE's `.mat` files: which layout a file has, and those that hold only decimated k-space."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import PecosError
from ...mrd.header.names import NOTE_PREFIX
from ...mrd.header.reader import parse_header
from ...mrd.header.writer import write_header
from ...mrd.readout import Scan
from ..layout import Layout, geometry
from ..matfile import MatFile
from ..windows import NO_CIC
from . import raw, spds
from .placement import Placement, assemble, axes_of, cartesian_geometry

# The keys that mark each layout, with that of its samples first. Labs copy a sequence and give it a new name.
_MAINSTREAM = ("data_over", "n_readouts", "sweepOrder", "etl", "rd_grad_amplitude"), raw.mainstream_rare
_UNDECIMATED = {
    "RarePyPulseq": _MAINSTREAM,
    "Localizer": _MAINSTREAM,
    "RareDoubleImage": _MAINSTREAM,
    "RARE": (("overData", "sweepOrder", "etl", "kSpace3D"), raw.older_rare),
    "GRE3D": (("over_data", "mode", "kSpace3D"), raw.gradient_echo),
}
_READ_AS_DECIMATED = ("RARE_T2prep_pp", "RAREprotocols")
_NOTICE = "Only the file's decimated k-space was used, so the receiver's filters remain in the image."
_UNKNOWN_DWELL_US = 1.0


def open_mat(path: Path) -> Scan:
    """The scan in a `.mat` file."""
    try:
        return _scan(MatFile(path))
    except PecosError as error:
        raise PecosError(f"{path} cannot be read as a MaRGE scan. {error}") from None


def _scan(file: MatFile) -> Scan:
    name = file.text("seqName")
    is_new = name not in _UNDECIMATED and name not in _READ_AS_DECIMATED
    for like, (keys, read) in _UNDECIMATED.items():
        if all(map(file.has, keys)) if is_new else name == like and file.has(keys[0]):
            try:
                return _guessed(read(file), name, like) if is_new else read(file)
            except raw.UnknownBatches as error:
                if not file.has("kSpace3D"):
                    raise
                return _cartesian(file, f"{error} {_NOTICE}")
            except PecosError as error:
                if not is_new:
                    raise
                raise PecosError(
                    f"Its sequence, {name[:60]!r}, has the keys of {like}, but not its layout. {error}"
                ) from None
    if all(map(file.has, spds.KEYS)):
        return spds.double_shot(file)
    if all(map(file.has, ("data_over", "Nr", "fovInPlane"))):
        return raw.radial(file)
    if file.has("kSpaceRaw"):
        return _petra(file)
    known = name in _UNDECIMATED or name in _READ_AS_DECIMATED
    if known or (file.has("kSpace3D") and not file.has("data_over", "overData", "over_data")):
        return _cartesian(file, _NOTICE)
    if not name:
        raise PecosError(
            "It names no sequence. If it holds the samples of a Pulseq sequence, give that with --seq. "
            f"Its keys are: {file.listing()}."
        )
    raise PecosError(
        f"Its sequence, {name[:60]!r}, is not one of {', '.join([*_UNDECIMATED, *_READ_AS_DECIMATED])}, SPDS and "
        f"PETRA, and has none of their layouts. Describe its layout to the console bridge instead. "
        f"Its keys are: {file.listing()}."
    )


def _guessed(scan: Scan, name: str, like: str) -> Scan:
    header = parse_header(scan.xml)
    note = f"The sequence {name[:60]!a} is not known. Its file has the layout of {like}, and was read as such."
    return replace(scan, xml=write_header(replace(header, parameters={**header.parameters, NOTE_PREFIX: note})))


def _cartesian(file: MatFile, notice: str) -> Scan:
    """`kSpace3D` is averaged and has the FOV offset. Partitions that MaRGE filled in are left out."""
    matrix, fov_mm, placement = cartesian_geometry(file)
    kspace, (nx, ny, nz) = file.samples("kSpace3D"), matrix
    if kspace.size != nx * ny * nz:
        raise PecosError(f"Its kSpace3D has the shape {kspace.shape}, which does not fit its nPoints, {matrix}.")
    rows = kspace.reshape(nz * ny, nx)
    acquired = nz // 2 + file.integer("partialAcquisition", "partial_acquisition", least=-nz, default=nz)
    kept = np.flatnonzero(rows[: max(acquired, 1) * ny].any(axis=1))
    if not len(kept):
        raise PecosError("Its kSpace3D holds only zeros.")
    rate_mhz = file.number("bw_MHz", "bw", default=0)
    layout = Layout(
        matrix=matrix,
        fov_mm=fov_mm,
        dwell_us=1 / rate_mhz if rate_mhz > 0 else _UNKNOWN_DWELL_US,
        lines=np.stack([kept % ny, kept // ny], axis=1),
    )
    return assemble(file, layout, [(rows[kept].ravel(), None)], placement, NO_CIC, recentre=False, notices=(notice,))


def _petra(file: MatFile) -> Scan:
    """`kSpaceRaw` has a row for each sample: k in cycles per metre, then the signal. Spokes come before points."""
    table = file.samples("kSpaceRaw")
    if table.ndim != 2 or table.shape[1] < 4:
        raise PecosError(f"Its kSpaceRaw must have three columns of k and one of signal, not the shape {table.shape}.")
    # PETRA gives its FOV and offset by the image's axes, and plays the negative of its stored k.
    matrix, fov_mm = geometry(file.integers("nPoints", count=3), (10 * file.numbers("fov", count=3)).tolist())
    placement = Placement(axes_of(file), (-1, -1, -1), file.numbers("dfov", count=3, default=(0, 0, 0)).tolist())
    rate_hz = file.number("BWSeq", default=0)
    length = file.integer("nPPL", least=1, default=min(len(table), 256))
    if length > len(table):
        raise PecosError(f"Its kSpaceRaw has {len(table)} rows, too few for a spoke of {length} points.")
    # The single points travel in readouts as long as a spoke. The last readout is filled up with repeats.
    rows = np.r_[: len(table), len(table) - (-len(table) % length) : len(table)]
    layout = Layout(
        matrix=matrix,
        fov_mm=fov_mm,
        dwell_us=1e6 / rate_hz if rate_hz > 0 else _UNKNOWN_DWELL_US,
        trajectory=(table[rows, :3].real * fov_mm / 1000).reshape(-1, length, 3),
    )
    return assemble(file, layout, [(table[rows, 3], None)], placement, NO_CIC, recentre=True, notices=(_NOTICE,))

"""Field maps on disk: `.npy`, or NIfTI.

Where a `.npy` map lies is a line of JSON after its values. NumPy ignores that, and it stays with the file when that is
copied or renamed. Errors reach the client, so they name a file without its folder.
"""

import gzip
import io
import json
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError
from .geometry import LPS_TO_RAS
from .markup import decode_text

_PLACE = "voxel_to_lps_mm"
_MM = {"meter": 1e3, "micron": 1e-3}
_HZ = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": 42.577478e6}  # the units that BIDS allows
_MOST_VOXELS = 1 << 27


@dataclass(frozen=True)
class FieldMap:
    """Off-resonance in Hz."""

    hz: NDArray[np.floating[Any]]  # [z, y, x]
    # From indices (x, y, z, 1) to mm along LPS. None spans an image's FOV.
    affine: NDArray[np.floating[Any]] | None = None


def is_nifti(file: Path) -> bool:
    """By its name."""
    return file.name.lower().endswith((".nii", ".nii.gz"))


def read_field_map(file: Path) -> FieldMap:
    """With finite values, and an affine that can be inverted."""
    try:
        found = _read_nifti(file) if is_nifti(file) else _read_npy(file)
    except OSError as error:
        reason = error.strerror or ("No such file" if isinstance(error, FileNotFoundError) else "it is damaged")
        raise PecosError(f"The field map {file.name} cannot be read: {reason}. Check field_map.file.") from None
    if bad := np.count_nonzero(~np.isfinite(found.hz)):
        raise PecosError(
            f"{bad} values of the field map {file.name} are not finite. "
            "Fill them with a smooth continuation of the field, such as the nearest measured value."
        )
    affine = found.affine
    if affine is not None and not (np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e6):
        raise PecosError(f"The field map {file.name} has a geometry without extent. Write it again, with voxel sizes.")
    return found


def encode_field_map(field: FieldMap, file: Path) -> bytes:
    """What a file of this name holds."""
    hz = field.hz.astype(np.float32)
    if is_nifti(file):
        import nibabel

        affine = None if field.affine is None else LPS_TO_RAS @ field.affine
        volume: Any = nibabel.Nifti1Image(hz.T, affine)  # type: ignore[no-untyped-call]
        volume.header.set_xyzt_units("mm")
        volume.header["descrip"] = b"off-resonance in Hz"
        return (
            gzip.compress(volume.to_bytes(), 1, mtime=0) if file.suffix.lower() == ".gz" else bytes(volume.to_bytes())
        )
    array = io.BytesIO()
    np.save(array, hz[0] if len(hz) == 1 else hz)
    return array.getvalue() + (b"" if field.affine is None else json.dumps({_PLACE: field.affine.tolist()}).encode())


def _check(file: Path, kind: np.dtype[Any], shape: tuple[int, ...], axes: str) -> None:
    if kind.kind not in "fiu" or not 1 <= len(shape) <= 3 or not 0 < math.prod(shape) <= _MOST_VOXELS:
        raise PecosError(
            f"The field map {file.name} holds {kind} of shape {shape}. It must be real numbers in Hz, as {axes}."
        )


def _read_npy(file: Path) -> FieldMap:
    try:
        # Mapping the file unpickles nothing, and allocates nothing on the word of its header.
        stored = np.lib.format.open_memmap(file, mode="r")
    except (ValueError, EOFError, SyntaxError, TokenError):
        raise PecosError(
            f"The field map {file.name} is not a whole .npy file of numbers. Write it with numpy.save, or give a NIfTI "
            "file named .nii or .nii.gz."
        ) from None
    _check(file, stored.dtype, stored.shape, "[y, x] or [z, y, x]")
    with file.open("rb") as stream:
        stream.seek(stored.offset + stored.nbytes)
        after = stream.read(4096)
    try:
        affine = np.array(json.loads(after)[_PLACE], float).reshape(4, 4) if after.startswith(b"{") else None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise PecosError(f"The geometry at the end of the field map {file.name} is damaged. Copy it again.") from None
    return FieldMap(np.array(stored, float, ndmin=3), affine)


def _read_nifti(file: Path) -> FieldMap:
    import nibabel
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError

    try:
        volume: Any = nibabel.load(file)
        shape = volume.shape[:3] if math.prod(volume.shape[3:]) == 1 else volume.shape
        _check(file, volume.get_data_dtype(), shape, "one volume")
        hz = np.array(volume.get_fdata().reshape(shape).T, ndmin=3)
        unit = volume.header.get_xyzt_units()[0]
    except (ImageFileError, HeaderDataError, EOFError, ValueError, KeyError, zlib.error):
        raise PecosError(f"The field map {file.name} is not a whole NIfTI file. Check field_map.file.") from None
    placed = volume.header["sform_code"] or volume.header["qform_code"]
    affine = np.diag([*[_MM.get(unit, 1.0)] * 3, 1]) @ LPS_TO_RAS @ volume.affine if placed else None
    return FieldMap(hz * _hz_per_unit(file), affine)


def _hz_per_unit(file: Path) -> float:
    """From the BIDS file beside a NIfTI map, if there is one."""
    sidecar = file.with_name(file.name[: file.name.lower().rindex(".nii")] + ".json")
    try:
        facts = json.loads(decode_text(sidecar.read_bytes(), [])) if sidecar.is_file() else {}
        # A difference of two echoes' phases looks much like a map.
        unit = str(facts.get("Units", "the phase" if "EchoTime2" in facts else "Hz"))
    except (ValueError, AttributeError, RecursionError):
        raise PecosError(f"{sidecar.name}, which gives the field map's unit, is not JSON. Mend or remove it.") from None
    if unit.strip().lower() not in _HZ:
        raise PecosError(
            f"{sidecar.name} says that the field map holds {unit[:20]}. Convert it to Hz, rad/s or T, and give that as "
            '"Units".'
        )
    return _HZ[unit.strip().lower()]

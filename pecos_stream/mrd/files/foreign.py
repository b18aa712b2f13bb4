"""What a file is when it is not MRD raw data, and what to do with it."""

import re
import struct
from pathlib import Path

_IMAGES = "which holds finished images. Reconstruction needs the raw data"
_SIEMENS = "Siemens raw data (twix). `pecos-stream replay` and `convert` read it; so does siemens_to_ismrmrd"
_GE = "GE raw data (a P-file). Convert it with ge_to_ismrmrd"
_PHILIPS = "part of a Philips raw data set. Convert it with philips_to_ismrmrd"
_BRUKER = "Bruker ParaVision data. Convert it with bruker_to_ismrmrd"
_NIFTI = f"a NIfTI file, {_IMAGES}"
_MATLAB = "a MATLAB file. `pecos-stream replay` reads MaRGE's, and with --seq an array of samples"

_SIGNATURES = (  # offset, bytes, what they mean
    (0, b'{"yardl"', "MRD v2 as NDJSON text. Only its binary form is read: write it with BinaryMrdWriter"),
    (128, b"DICM", f"a DICOM file, {_IMAGES}"),
    (344, b"n+1\0", _NIFTI),
    (344, b"ni1\0", _NIFTI),
    (4, b"n+2\0", _NIFTI),
    (0, b"\x89PNG", f"a PNG file, {_IMAGES}"),
    (0, b"\xff\xd8\xff", f"a JPEG file, {_IMAGES}"),
    (0, b"##TITLE=", _BRUKER),
    (0, b"MATLAB ", _MATLAB),
    (0, b"\x93NUMPY", "a NumPy array, which has no header. Give its sequence with --seq, or use the Python API"),
    (0, b"PK\x03\x04", "a ZIP archive. Unpack it"),
    (0, b"version https://git-lfs", "a Git LFS pointer, not the data. Run `git lfs pull`"),
    (0, b"# Pulseq", "a Pulseq sequence, which holds no samples. Give the scan's raw data, and this with --seq"),
)
_BY_NAME = (  # for formats that have no signature
    (r".*\.dat", f"probably {_SIEMENS}"),
    (r"p.*\.7", f"probably {_GE}"),
    (r".*\.(raw|lab|sin|list|data|cpx)", f"probably {_PHILIPS}"),
    (r".*\.(par|rec)", f"probably a Philips PAR/REC file, {_IMAGES}"),
    (r"fid|ser|2dseq|rawdata\.job\d+", f"probably {_BRUKER}"),
    (r".*\.nii(\.gz)?", _NIFTI),
    (r".*\.(dcm|ima)", f"a DICOM file, {_IMAGES}"),
    (r".*\.cfl", "a BART array, which has no header. Pass arrays to the Python API"),
)
SNIFF_BYTES = 16384
TWIX_TABLE_BYTES = 10240


def by_content(start: bytes) -> str | None:
    """What a file is that begins so, if its content leaves no doubt."""
    for offset, signature, meaning in _SIGNATURES:
        if start.startswith(signature, offset):
            return meaning
    if len(start) < 512:
        return None
    if opens_as_twix(start):
        return _SIEMENS
    if b"GE_MED_NMR" in start[:256] or b"INVALIDNMR" in start[:256]:
        return _GE
    return None


def opens_as_twix(start: bytes, *, cut_off: bool = False) -> bool:
    """Siemens' files open with a protocol's length and buffer count (VB), or with a table of measurements (VD, VE, XA).

    With `cut_off`, a file that ends within that table counts too.
    """
    first, second = struct.unpack_from("<II", start.ljust(8))
    stump = cut_off and not first and len(start) < TWIX_TABLE_BYTES + 16
    return 0 < second <= 64 and (stump or start.startswith(b"Config\0", 8 if first else TWIX_TABLE_BYTES + 8))


def by_name(path: Path, start: bytes) -> str | None:
    """What a file or folder that is nothing else most likely is."""
    if path.is_dir():
        return _BRUKER if any((path / name).exists() for name in ("acqp", "subject")) else None
    for pattern, meaning in _BY_NAME:
        if re.fullmatch(pattern, path.name.lower()):
            return meaning
    if start.startswith(b"\x1f\x8b"):
        return "compressed with gzip. Unpack it"
    if b"ismrmrdHeader" in start[:1024]:
        return "an XML header without samples. Give the scan's raw data"
    return None

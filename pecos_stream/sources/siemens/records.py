"""The measurements in a Siemens `.dat` file, and the readouts in each. `twixtools` knows their layout."""

import contextlib
import ctypes
import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...mrd.files.foreign import TWIX_TABLE_BYTES
from ...mrd.readout import Flag, Readout, ReadoutHead, Vector
from ..reader import from_extra
from .protocol import Protocol

_TABLE_ENTRY = struct.Struct("<8xQQ128x")  # where a measurement begins and its length, between its IDs and its names
_FLAGS = {
    "NOISEADJSCAN": Flag.NOISE,
    "PHASCOR": Flag.PHASE_CORRECTION,
    "RTFEEDBACK": Flag.RT_FEEDBACK,
    "HPFEEDBACK": Flag.HP_FEEDBACK,
    "PHASESTABSCAN": Flag.PHASE_STABILISATION,
    "REFPHASESTABSCAN": Flag.PHASE_STABILISATION_REFERENCE,
    "RETRO_DUMMYSCAN": Flag.DUMMY,
    "PATREFSCAN": Flag.CALIBRATION,
    "PATREFANDIMASCAN": Flag.CALIBRATION_AND_IMAGING,
    "REFLECT": Flag.REVERSE,
    "LASTSCANINSLICE": Flag.LAST_IN_SLICE,
}
COUNTERS = {
    "step_1": "Lin",
    "step_2": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
}


@dataclass(frozen=True, slots=True)
class Record:
    """A readout without its samples."""

    head: ReadoutHead
    offset: int  # of its first channel in the file
    coils: int
    samples: int
    centre: tuple[int, int]  # line and partition


@dataclass(frozen=True)
class Measurement:
    """One scan in the file. Adjustments come before the one that was asked for."""

    path: Path
    protocol: Protocol
    records: list[Record]
    channel_bytes: int  # before each channel's samples

    def samples(self, file: BinaryIO, record: Record) -> NDArray[np.complex64]:
        """Read one readout's `[coil, sample]`."""
        stride = self.channel_bytes + 8 * record.samples
        file.seek(record.offset)
        if len(block := file.read(record.coils * stride)) < record.coils * stride:
            raise PecosError(f"{self.path} became shorter while it was read. Copy it again.")
        return np.frombuffer(block, "<c8").reshape(record.coils, -1)[:, self.channel_bytes // 8 :].copy()


@dataclass(frozen=True)
class Readouts:
    """Records with their samples, read anew by each loop."""

    parts: tuple[Measurement, ...]

    def __iter__(self) -> Iterator[Readout]:
        for measurement in self.parts:
            with measurement.path.open("rb") as file:
                for record in measurement.records:
                    yield Readout(record.head, measurement.samples(file, record))


def read_measurements(path: Path) -> list[Measurement]:
    """Index the file. Only the headers are read."""
    from_extra("twixtools", "Reading a Siemens .dat file")
    size = path.stat().st_size
    with path.open("rb") as file:
        first, count = struct.unpack("<II", file.read(8))
        if not first and size < TWIX_TABLE_BYTES:
            raise _cut_off(path, size, f"its table of contents alone takes {TWIX_TABLE_BYTES}")
        spans = [(0, size)] if first else list(_TABLE_ENTRY.iter_unpack(file.read(count * _TABLE_ENTRY.size)))
        if (needed := max(start + length for start, length in spans)) > size + 512:  # the last padding may be left out
            raise _cut_off(path, size, f"its table of contents lists {needed}")
        return [
            _measurement(path, file, start, min(start + length, size) if length else size, not first)
            for start, length in spans
        ]


def _cut_off(path: Path, size: int, evidence: str) -> PecosError:
    return PecosError(f"{path} is cut off: it has {size} bytes, but {evidence}. Copy or export it again.")


def _measurement(path: Path, file: BinaryIO, start: int, end: int, tabled: bool) -> Measurement:
    from twixtools import mdh_def, twixprot

    file.seek(start)
    offset = start + int.from_bytes(file.read(4), "little")
    if offset > end or start + 8 > end:
        raise _cut_off(path, end, f"its protocol alone needs {max(offset, start + 8)}")
    file.seek(start)
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints its doubts
            protocol = Protocol(twixprot.parse_twix_hdr(file))
    except Exception as error:  # noqa: BLE001 - its text may quote the protocol, and so the patient
        raise PecosError(f"The protocol in {path} is damaged ({type(error).__name__}). Export it again.") from None
    layout = mdh_def.Scan_header if tabled else mdh_def.VB17_header
    head_bytes = ctypes.sizeof(layout)
    # VB repeats the whole header for each channel.
    lead, channel_bytes = (head_bytes, ctypes.sizeof(mdh_def.Channel_header)) if tabled else (0, head_bytes)
    fields = np.dtype(layout)
    ending, other = (1 << mdh_def.mask_dict[name] for name in ("ACQEND", "SYNCDATA"))
    dwell_ns = protocol.number("MeasYaps.sRXSPEC.alDwellTime.0")
    records: list[Record] = []
    while True:
        file.seek(offset)
        if offset + head_bytes > end:
            raise _cut_off(path, end, f"no mark of the scan's end follows its {len(records)} readouts")
        mdh = np.frombuffer(file.read(head_bytes), fields)[0]
        mask, coils, samples = int(mdh["EvalInfoMask"]), int(mdh["UsedChannels"]), int(mdh["SamplesInScan"])
        if mask & ending:
            return Measurement(path.absolute(), protocol, records, channel_bytes)
        length = (
            int(mdh["FlagsAndDMALength"]) % (1 << 25) if mask & other else lead + coils * (channel_bytes + 8 * samples)
        )
        if length < head_bytes or not (mask & other or (coils and samples)):
            raise PecosError(f"{path} is damaged after {len(records)} readouts, at byte {offset}. Export it again.")
        if offset + length > end:
            raise _cut_off(path, end, f"readout {len(records) + 1} ends at {offset + length}")
        if not mask & other:
            centre = int(mdh["CenterLin"]), int(mdh["CenterPar"])
            dwell_us = _noise_dwell_us(protocol, samples, tabled) if _flags(mask) & Flag.NOISE else dwell_ns / 1e3
            records.append(Record(_head(mdh, mask, dwell_us), offset + lead, coils, samples, centre))
        offset += length


def _noise_dwell_us(protocol: Protocol, samples: int, tabled: bool) -> float:
    """The file does not state it. These are the values of siemens_to_ismrmrd."""
    adjustments = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
    return adjustments.get(protocol.text("Dicom.tProtocolName"), (7680 if tabled else 1e6 / 130) / samples)


def _head(mdh: Any, mask: int, dwell_us: float) -> ReadoutHead:
    counter, place = mdh["Counter"], mdh["SliceData"]
    phase_dir, read_dir, slice_dir = _directions(tuple(place["Quaternion"].tolist()))
    head = ReadoutHead(
        flags=_flags(mask),
        measurement_uid=int(mdh["MeasUID"]) & 0xFFFFFFFF,
        scan_counter=int(mdh["ScanCounter"]),
        time_stamp=int(mdh["TimeStamp"]),
        physiology_time_stamp=(int(mdh["PMUTimeStamp"]), 0, 0),
        discard_pre=int(mdh["CutOff"]["Pre"]),
        discard_post=int(mdh["CutOff"]["Post"]),
        center_sample=int(mdh["CenterCol"]),
        dwell_us=dwell_us,
        user_counters=(*counter.item()[-5:], 0, 0, 0),  # Ida to Ide
        position=place["SlicePos"].item(),
        read_dir=read_dir,
        phase_dir=phase_dir,
        slice_dir=slice_dir,
    )
    for name, own in COUNTERS.items():
        setattr(head, name, int(counter[own]))
    return head


@cache
def _flags(mask: int) -> int:
    from twixtools.mdh_def import mask_dict

    return sum(flag for name, flag in _FLAGS.items() if mask >> mask_dict[name] & 1)


@cache
def _directions(quaternion: tuple[float, ...]) -> list[Vector]:
    """Phase, read and slice: the columns of the rotation, whose quaternion has its scalar first."""
    from scipy.spatial.transform import Rotation

    if not 0.5 < np.linalg.norm(quaternion) < 2:
        return [(0.0, 0.0, 0.0)] * 3
    return [(x, y, z) for x, y, z in Rotation.from_quat(np.roll(quaternion, -1)).as_matrix().T.round(7).tolist()]

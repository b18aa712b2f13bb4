"""Noise scans that came on their own, kept for the scans that name them. Siemens' converter splits a file so."""

from collections import OrderedDict
from dataclasses import replace
from threading import Lock

from ..mrd.header import Header
from ..mrd.readout import Flag, Readout

SCAN_BYTES = 16 << 20  # 65,000 samples for each of 32 coils, which give their covariance to 0.4 %
STORE_BYTES = 128 << 20
KEPT = "This noise scan is kept for the scans that name it."
_OBJECT_BYTES = 2048  # what a readout takes beside its samples
_NOISE = int(Flag.NOISE)
_ADJUSTMENT = int(Flag.NOISE | Flag.SURFACE_COIL_SCAN)  # Siemens takes both in one measurement


class NoiseScan:
    """Gathers the noise at the start of a scan, in case nothing else follows."""

    def __init__(self) -> None:
        self.readouts: list[Readout] = []
        self.bytes = 0
        self.alone = True  # all readouts so far were adjustments

    def add(self, readout: Readout) -> None:
        """Look at the next readout."""
        flags, size = readout.head.flags, readout.data.nbytes + _OBJECT_BYTES
        if not flags & _ADJUSTMENT:
            self.alone = False
        elif flags & _NOISE and self.bytes + size <= SCAN_BYTES:
            # This one does not end the measurement that it will stand in front of.
            self.readouts.append(Readout(replace(readout.head, flags=_NOISE), readout.data))
            self.bytes += size


class NoiseStore:
    """The latest noise scans of each host, in memory. Those unused for longest make room."""

    def __init__(self) -> None:
        self._scans: OrderedDict[tuple[str, str], NoiseScan] = OrderedDict()
        self._lock = Lock()

    def keep(self, host: str, header: Header, noise: NoiseScan) -> bool:
        """False if there is nothing to keep, or no name to keep it under."""
        name = header.details.get("measurementID", "")
        if not (noise.readouts and 0 < len(name) <= _OBJECT_BYTES):
            return False
        with self._lock:
            self._scans.pop((host, name), None)
            self._scans[host, name] = noise
            while sum(scan.bytes for scan in self._scans.values()) > STORE_BYTES:
                self._scans.popitem(last=False)
        return True

    def named_by(self, host: str, header: Header) -> list[Readout]:
        """The readouts of the noise scan that this header names, if that host has sent it."""
        if not (name := header.details.get("noiseDependency")):
            return []
        # A Siemens ID is SCANNER_PATIENT_STUDY_NUMBER, and older converters name a dependency by its number alone.
        study = header.details.get("measurementID", "").rpartition("_")[0]
        with self._lock:
            for key in ((host, f"{study}_{name}"), (host, name)):
                if scan := self._scans.get(key):
                    self._scans.move_to_end(key)
                    return [Readout(replace(readout.head), readout.data) for readout in scan.readouts]
        return []

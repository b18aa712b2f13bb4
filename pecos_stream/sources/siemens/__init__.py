"""Siemens raw data (twix, `.dat`), from VB to XA."""

from dataclasses import replace
from itertools import chain
from pathlib import Path

from ...errors import PecosError
from ...mrd.files.foreign import opens_as_twix
from ...mrd.header import Encoding, Header
from ...mrd.header.given_geometry import with_geometry
from ...mrd.header.spaces import POINT
from ...mrd.header.writer import write_header
from ...mrd.readout import Flag, Scan
from ..pulseq import with_sequence
from ..pulseq.identity import identify
from ..reader import Options, Reader
from .header import product_header, system_header
from .protocol import Protocol
from .records import Measurement, Readouts, read_measurements

__all__ = ["READER"]

_CARDS = ("sWipMemBlock", "sWiPMemBlock")  # as VD and VB spell it


def _open(path: Path, options: Options) -> Scan:
    *adjustments, measurement = read_measurements(path)
    if not measurement.records:
        raise PecosError(f"{path} holds no readouts. The scan was stopped before it began, or not saved.")
    protocol, coils = measurement.protocol, measurement.records[-1].coils
    header = system_header(protocol, coils, Encoding(POINT, POINT))
    parts = (*_noise(adjustments, measurement), measurement)
    records = list(chain.from_iterable(part.records for part in parts))
    if options.seq:
        sizes = [(r.head.flags, r.samples - r.head.discard_pre - r.head.discard_post) for r in records]
        scan = Scan(write_header(header), Readouts(parts), notices=_scaled_gradients(protocol, header, path))
        return with_sequence(scan, options, sizes)
    identity = identify(replace(header, details={"sequenceName": header.details.get("sequenceName", "")}))
    if identity.pulseq:
        signed = f", the one that ends with the signature {identity.signatures[0]}" if identity.signatures else ""
        raise PecosError(f"{path} was played from a Pulseq file. Give that with --seq{signed}.")
    scan = Scan(write_header(product_header(measurement)), Readouts(parts), len(records))
    return with_geometry(scan, options.matrix, options.fov_mm)


def _scaled_gradients(protocol: Protocol, header: Header, path: Path) -> tuple[str, ...]:
    """The interpreter's card scales each gradient axis, which the sequence cannot know of."""
    percents = [sum(protocol.number(f"MeasYaps.{name}.adFree.{axis}") for name in _CARDS) for axis in (1, 2, 3)]
    if "pulseq" not in header.details.get("sequenceName", "").lower() or 100 not in percents or {*percents} == {100}:
        return ()
    scales = ", ".join(
        f"{axis} at {percent:g} %" for axis, percent in zip("xyz", percents, strict=True) if percent != 100
    )
    if 0 in percents[:2]:
        raise PecosError(f"{path.name} was played with the gradient along {scales}, so it holds no image.")
    return (
        f"The scanner played the gradient along {scales}, which scales lengths there. Give the true FOV with --fov.",
    )


def _noise(adjustments: list[Measurement], scan: Measurement) -> list[Measurement]:
    """The noise readouts of the latest adjustment with the scan's channels, unless the scan has its own."""
    if any(record.head.flags & Flag.NOISE for record in scan.records):
        return []
    for adjustment in reversed(adjustments):
        records = [
            replace(record, head=replace(record.head, flags=Flag.NOISE))
            for record in adjustment.records
            if record.head.flags & Flag.NOISE and record.coils == scan.records[-1].coils
        ]
        if records:
            return [replace(adjustment, records=records)]
    return []


READER = Reader(lambda path, start: opens_as_twix(start, cut_off=path.suffix.lower() == ".dat"), _open)

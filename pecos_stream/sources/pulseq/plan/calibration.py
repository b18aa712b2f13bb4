"""Readouts that a sequence takes for the coil maps."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from ....mrd.readout import Flag
from .axes import Axes
from .traces import Trace

_FEWEST = 12  # readouts in a reference scan; fewer may be a ramp of flip angles
_CENTRAL = 0.6  # of the image's reach, within which a reference scan stays along some axis
_AT_CENTRE = 2.0  # cycles per FOV


def mark_calibration(imaging: Sequence[Trace], places: Mapping[Trace, Hashable], axes: Axes, notes: list[str]) -> None:
    """Flag them. Labelled ones that fill the gaps of the image's own are image data too."""
    references = [trace for trace in imaging if trace.window.labels.get("REF")]
    if not references:
        _guess(imaging, axes, notes)
        return
    only = {trace for trace in references if not trace.window.labels.get("IMA")}
    apart = {places[trace] for trace in only} & {places[trace] for trace in imaging if trace not in only}
    for trace in references:
        trace.flags |= Flag.CALIBRATION if apart and trace in only else Flag.CALIBRATION_AND_IMAGING


def _protocol(trace: Trace) -> Hashable:
    assert trace.window.shot is not None
    return trace.window.adc.samples, trace.window.adc.dwell_s, trace.window.shot.played.pulse.kind


def _guess(imaging: Sequence[Trace], axes: Axes, notes: list[str]) -> None:
    """A reference scan opens the sequence, with a pulse or an ADC event of its own, and stays near the centre."""
    uses = Counter(map(_protocol, imaging))
    count = uses[own := _protocol(imaging[0])]
    reference, rest = imaging[:count], imaging[count:]
    if count < _FEWEST or not rest or any(_protocol(trace) != own for trace in reference):
        return
    (inner, _), (outer, nearest) = _extent(reference, axes), _extent(rest, axes)
    if nearest < _AT_CENTRE and (inner < _CENTRAL * outer).any():
        for trace in reference:
            trace.flags |= Flag.CALIBRATION
        notes.append(f"The first {count} readouts were taken for a scan for the coil maps. See the label REF.")


def _extent(traces: Sequence[Trace], axes: Axes) -> tuple[np.ndarray, float]:
    """The largest |k| along each encoded axis, and the least distance from the centre."""
    reach, nearest = np.zeros(2 + axes.volume), np.inf
    for trace in traces:
        k = np.abs(trace.k(axes)[:, : len(reach)])
        reach, nearest = np.maximum(reach, k.max(axis=0)), min(nearest, float(k.max(axis=1).min()))
    return reach, nearest

"""MaRGE's own `.h5` export: decimated lines, no `encoding`, and counters that start at 1."""

import re
from collections.abc import Sequence

import numpy as np

from ...errors import PecosError
from ...mrd.readout import Scan
from ..layout import Layout, Plan
from ..windows import NO_CIC, Cutter, header_xml
from .placement import Placement, apply_offset

_ENCODING = re.compile(rb"<(\w+:)?encoding[\s>]", re.IGNORECASE)
_FREQUENCY = re.compile(rb"H1resonanceFrequency_Hz>\s*(\d{1,3}(\.\d*)?)\s*<")  # it holds MHz


def is_export(scan: Scan) -> bool:
    """Whether the header is MaRGE's: no encoding, and a frequency in MHz."""
    return not _ENCODING.search(scan.xml) and bool(_FREQUENCY.search(scan.xml))


def repaired(scan: Scan, name: str, fov_mm: Sequence[float] | None, matrix: Sequence[int] | None) -> Scan:
    """The scan with a whole header, its partitions in one volume, and its geometry as the format defines it."""
    readouts = list(scan.readouts)
    if not readouts:
        raise PecosError(f"{name} is a MaRGE export without any readouts. Use the scan's .mat file.")
    first = readouts[0]
    lines = np.array([(readout.head.step_1, readout.head.slice) for readout in readouts]) - 1
    if lines.min() < 0 or any(readout.data.shape != first.data.shape for readout in readouts):
        raise PecosError(f"{name} has MaRGE's header, but not its readouts of one size with counters from 1.")
    seen = [first.data.shape[1] - 2 * first.head.discard_pre, *(lines.max(axis=0) + 1).tolist()]
    if fov_mm is None:
        wanted, partial = "READ,PHASE", ""
        if seen[2] > 1:
            wanted += ",SLICE"
            partial = (
                f" If its {seen[2]} partitions are a partial acquisition, add --matrix {seen[0]},{seen[1]},SLICES."
            )
        raise PecosError(
            f"{name} is a MaRGE export, which has no field of view. Give it in mm: --fov {wanted} "
            f"(fov_mm in Python).{partial}"
        )
    notices = ["This MaRGE export is decimated. The scan's .mat file holds the undecimated samples."]
    if matrix is None and seen[2] > 1:
        notices.append(f"Its {seen[2]} partitions were taken to be all; after a partial acquisition, give --matrix.")
    if matrix is not None and ([*matrix, 1, 1][:2] != seen[:2] or [*matrix, 1, 1][2] < seen[2]):
        raise PecosError(f"{name} has {seen[0]} points, {seen[1]} lines and {seen[2]} partitions; --matrix disagrees.")
    frequency = _FREQUENCY.search(scan.xml)
    plan = Plan(
        Layout(
            matrix=seen if matrix is None else matrix,
            fov_mm=fov_mm,
            dwell_us=first.head.dwell_us,
            padding=first.head.discard_pre,
            lines=lines,
            frequency_mhz=float(frequency[1]) if frequency else None,
        )
    )
    # The directions hold the inverse permutation, and the position the FOV offset in metres by the image's axes.
    directions = np.abs([first.head.read_dir, first.head.phase_dir, first.head.slice_dir])
    axes = directions.argmax(axis=0).tolist()
    placement = Placement(
        axes if sorted(axes) == [0, 1, 2] else [0, 1, 2], (-1, -1, -1), [1000 * value for value in first.head.position]
    )
    cut = Cutter(plan, placement.head()).cut(np.concatenate([readout.data for readout in readouts], axis=1))
    apply_offset(cut, plan, placement)
    return Scan(header_xml(plan, NO_CIC), cut, len(cut), tuple(notices))

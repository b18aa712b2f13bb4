"""A measured scan as it would be with fewer lines."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..errors import PecosError
from ..mrd.header.reader import parse_header
from ..mrd.readout import NOT_IMAGE, Readout, Scan, calibration_only
from ..sim import sampling_pattern


def drop_lines(scan: Scan, pattern: str, centre: int | None = None) -> tuple[Scan, float]:
    """The scan with only the phase-encoding lines of a `sampling_pattern`, and the fraction of them that it keeps.

    Noise scans, navigators, calibration lines and further encoding spaces stay.
    """
    encoding, readouts = parse_header(scan.xml).encodings[0], list(scan.readouts)
    lines = [readout for readout in readouts if _is_line(readout)]
    steps = {readout.head.step_1 for readout in lines}
    if encoding.trajectory not in ("cartesian", "epi"):
        raise PecosError(f"--drop leaves out Cartesian or EPI lines, and this trajectory is {encoding.trajectory}.")
    if len(steps) < 4:
        raise PecosError(f"--drop goes by the counter kspace_encode_step_1, which takes only {len(steps)} values here.")
    limit = encoding.limits.get("step_1")
    middle = limit.center if limit and min(steps) < limit.center < max(steps) else _strongest(lines)
    k = sampling_pattern(pattern, max(2 * (middle - min(steps)), 2 * (max(steps) - middle) + 1), centre=centre)
    if (k % 1).any():
        raise PecosError(f"Pattern {pattern} has lines between those that were measured. Try mirrored.")
    wanted = set(k.astype(int) + middle)
    kept = [readout for readout in readouts if readout.head.step_1 in wanted or not _is_line(readout)]
    return replace(scan, readouts=kept, count=len(kept)), 1 - (len(readouts) - len(kept)) / len(lines)


def _is_line(readout: Readout) -> bool:
    flags = readout.head.flags
    return not (flags & NOT_IMAGE or calibration_only(flags) or readout.head.encoding_space)


def _strongest(lines: list[Readout]) -> int:
    """The step with the most signal, for a header that does not name the centre."""
    energy: dict[int, list[float]] = defaultdict(list)
    for readout in lines:
        energy[readout.head.step_1].append(float(np.nansum(abs(readout.data) ** 2)))
    return max(energy, key=lambda step: float(np.mean(energy[step])))

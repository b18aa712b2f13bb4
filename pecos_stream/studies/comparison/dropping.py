"""A measured scan as it would be with fewer lines."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...errors import PecosError
from ...mrd.header import Encoding
from ...mrd.header.reader import parse_header
from ...mrd.readout import NOT_IMAGE, Readout, Scan, calibration_only
from ...sim.patterns import is_scattered, sampling_pattern

_COUNTERS = "step_1", "step_2"
_WITH_LINES = "cartesian", "epi"


def drop_lines(scan: Scan, pattern: str, centre: int | None = None) -> tuple[Scan, float]:
    """The scan with only the phase-encoding lines of a `sampling_pattern`, and the fraction of them that it keeps.

    In a volume, `scattered` goes over both phase axes. Noise scans, navigators, calibration lines and further encoding
    spaces stay.
    """
    encoding, readouts = parse_header(scan.xml).encodings[0], list(scan.readouts)
    lines = [readout for readout in readouts if is_line(readout)]
    steps = {readout.head.step_1 for readout in lines}
    if encoding.trajectory not in _WITH_LINES:
        raise PecosError(f"--drop leaves out Cartesian or EPI lines, and this trajectory is {encoding.trajectory}.")
    if len(steps) < 4:
        raise PecosError(f"--drop goes by the counter kspace_encode_step_1, which takes only {len(steps)} values here.")
    counters = _COUNTERS[: 1 + (is_scattered(pattern) and encoding.encoded.matrix[2] > 1)]
    middles = [_middle(lines, encoding, counter) for counter in counters]

    def k_of(readout: Readout) -> tuple[int, ...]:
        return tuple(getattr(readout.head, name) - middle for name, middle in zip(counters, middles, strict=True))

    measured = set(map(k_of, lines))
    shape = [max(-2 * min(along), 2 * max(along) + 1) for along in zip(*measured, strict=True)]
    fov_mm = encoding.encoded.fov_mm[1 : 1 + len(shape)] if encoding.fov_known else None
    k = sampling_pattern(pattern, shape, centre=centre, fov_mm=fov_mm).reshape(-1, len(shape))
    if (k % 1).any():
        raise PecosError(f"Pattern {pattern} has lines between those that were measured. Try scattered.")
    wanted = set(map(tuple, k.astype(int).tolist()))
    if is_scattered(pattern):  # where partial Fourier left a line out, its mirror image stands in
        wanted |= {tuple(-along for along in line) for line in wanted - measured}
    kept = [readout for readout in readouts if not is_line(readout) or k_of(readout) in wanted]
    return replace(scan, readouts=kept, count=len(kept)), 1 - (len(readouts) - len(kept)) / len(lines)


def measured_share(scan: Scan) -> float:
    """Of the encoded matrix's lines; 1 for a scan that does not count any."""
    encoding = parse_header(scan.xml).encodings[0]
    lines = {(readout.head.step_1, readout.head.step_2) for readout in scan.readouts if is_line(readout)}
    _, ny, nz = encoding.encoded.matrix
    return min(1.0, len(lines) / (ny * nz)) if encoding.trajectory in _WITH_LINES and len(lines) > 1 else 1.0


def is_line(readout: Readout) -> bool:
    """Whether it goes into the main image."""
    flags = readout.head.flags
    return not (flags & NOT_IMAGE or calibration_only(flags) or readout.head.encoding_space)


def _middle(lines: list[Readout], encoding: Encoding, counter: str) -> int:
    """The counter's value at k = 0: the header's, or else that with the most signal."""
    steps = [getattr(readout.head, counter) for readout in lines]
    if (limit := encoding.limits.get(counter)) and min(steps) < limit.center < max(steps):
        return limit.center
    energy: dict[int, list[float]] = defaultdict(list)
    for step, readout in zip(steps, lines, strict=True):
        energy[step].append(float(np.nansum(abs(readout.data) ** 2)))
    return max(energy, key=lambda step: float(np.mean(energy[step])))

"""The matrix, the kind of trajectory and the timing of a sequence, for its header. The format states none of them."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby, pairwise
from statistics import median

import numpy as np

from ....errors import PecosError
from ....mrd.header import CounterRange, Encoding, Space
from ....mrd.readout import Flag, calibration_only
from ..playing.events import Real
from ..playing.text import SequenceText
from .axes import SAME, Axes
from .counters import LABELS
from .traces import Trace, on_grid, spacing

_SLACK = 1.04  # within which a matrix is taken to be the one that has square pixels
_FARTHEST_CENTRE = 0.25  # of the way to the edge; zero-TE spokes begin well within that


def encode(
    imaging: Sequence[Trace], axes: Axes, file: SequenceText, matrix: Sequence[int] | None, notes: list[str]
) -> Encoding:
    """Number the traces' lines or shots, and describe the space that they fill. `matrix` is the user's."""
    fov_mm = 1e3 * axes.fov_m
    limits: dict[str, CounterRange] = {}
    steps, factors = [1.0, 1.0, 1.0], [1, 1]
    if axes.lines is None:
        kind, sizes = _paths([trace for trace in imaging if not calibration_only(trace.flags)], axes)
    else:
        kind, sizes = _kind_of_lines(imaging), [_readout_size(imaging), 1, 1]
        for axis in (1, 2)[: 1 + axes.volume]:
            values = np.array([trace.line[axis - 1] for trace in imaging])
            distinct = np.unique(values)
            steps[axis] = spacing(distinct)
            sizes[axis] = _size(distinct / steps[axis], sizes[0] * fov_mm[axis] / fov_mm[0] / steps[axis])
            centre = max(sizes[axis] // 2, -math.floor(distinct[0] / steps[axis] + SAME))
            numbers = centre + np.floor(values / steps[axis] + SAME).astype(int)
            for trace, number in zip(imaging, numbers.tolist(), strict=True):
                trace.counters[f"step_{axis}"] = number
            limits[f"step_{axis}"] = CounterRange(int(numbers.min()), int(numbers.max()), centre)
            factors[axis - 1] = _acceleration(numbers[[not calibration_only(trace.flags) for trace in imaging]])
        square = round(sizes[1] * steps[1] * fov_mm[0] / fov_mm[1])
        per_cycle = 1 / np.abs(np.diff(imaging[0].k(axes)[:, 0])).clip(1e-6)
        if abs(sizes[0] - square) <= (_SLACK - 1) * square + 2 and np.abs(per_cycle - per_cycle.round()).max() > 1e-3:
            sizes[0] = square  # samples on the ramps, or at a rounded dwell, end near the edge and not on it
    for name in ("step_1", "step_2", *LABELS.values(), "segment"):
        limits.setdefault(name, CounterRange(0, max(trace.counters.get(name, 0) for trace in imaging), 0))
    if max(*sizes, *(span.maximum for span in limits.values())) > 65535:
        raise PecosError(f"{file.path.name} gives over 65535 pixels or images along one axis. Check its FOV.")
    if not axes.volume:
        fov_mm[2] = _thickness_mm(imaging, axes, file, limits["slice"].maximum > 0) or fov_mm[0] / sizes[0]
    # Lines closer than the FOV asks are oversampling. If they lie wider, they have a smaller FOV of their own.
    encoded = _space(sizes, fov_mm / steps)
    pixels = [max(1, round(n * min(step, 1))) for n, step in zip(sizes, steps, strict=True)]
    recon = _space(pixels, [fov * p / n for fov, p, n in zip(encoded.fov_mm, pixels, sizes, strict=True)])
    if max(steps) > 1.02:
        notes.append(f"The lines lie too far apart for the stated FOV; theirs is {_words(recon.fov_mm, axes)} mm.")
    if matrix is None:
        notes.append(f"The sequence's k-space gives a matrix of {_words(recon.matrix, axes)}; --matrix overrides that.")
    elif len(matrix) not in (2 + axes.volume, 3) or min(matrix) < 1 or (not axes.volume and (*matrix, 1)[2] > 1):
        raise PecosError(f"For this sequence --matrix takes positive READ,PHASE{',SLICE' * axes.volume}.")
    else:
        recon = _space([*matrix, 1][:3], recon.fov_mm)
    separate = any(calibration_only(trace.flags) for trace in imaging)
    mode = "separate" if separate else "embedded" if max(factors) > 1 else ""
    return Encoding(encoded, recon, kind, limits, acceleration=(factors[0], factors[1]), calibration_mode=mode)


def _space(matrix: Sequence[int], fov_mm: Sequence[float] | Real) -> Space:
    (nx, ny, nz), (x, y, z) = map(int, matrix), (round(float(length), 4) for length in fov_mm)
    return Space((nx, ny, nz), (x, y, z))


def _words(values: Sequence[float], axes: Axes) -> str:
    return " x ".join(f"{value:.4g}" for value in values[: 2 + axes.volume])


def _size(steps: Real, square: float) -> int:
    """The matrix that holds these rising steps. `square` is the one that would give square pixels."""
    low, high = float(steps[0]), float(steps[-1])
    reach = max(-low, high)
    if abs(low + high) < 1 + SAME and len(steps) > high - low:
        return round(high - low) + 1
    # With part of k-space left out, the edge may be the last line or the one after it, or a few more.
    least = math.ceil(2 * reach - 2 * SAME)
    if least - 0.5 < square < _SLACK * least + 2.5:
        return round(square)
    if least % 2:
        return least + 1
    # By custom k runs from -n/2 to n/2 - 1. A gradient of the other sign shows in a size with large prime factors.
    sizes = (least, least + 2) if -low >= high else (least + 2, least)
    return next((n for n in sizes if n and 30**16 % n == 0), sizes[0])


def _readout_size(imaging: Sequence[Trace]) -> int:
    lines = {id(trace.kx): trace.kx for trace in imaging if trace.kx is not None}.values()
    low, high = min(float(kx.min()) for kx in lines), max(float(kx.max()) for kx in lines)
    step = min(1.0, max(np.abs(np.diff(kx)).max() for kx in lines))
    if abs(low + high) < 2:
        own = max(float(np.ptp(kx)) for kx in lines)  # the two directions may lie a sample apart
        size = float((own if own > high - low - 2 else high - low) + step)
        return round(size) if abs(size - round(size)) < 2 * SAME and step > 1 - SAME else 2 * round(size / 2)
    return 2 * math.ceil(max(-low, high) - 2 * SAME)


def _acceleration(numbers: np.ndarray) -> int:
    """The regular gap between the outer lines, if there is one."""
    gaps = np.diff(np.unique(numbers))
    return int(gaps.max()) if len(gaps) and set(gaps.tolist()) <= {1, gaps.max()} and (gaps > 1).sum() > 3 else 1


def _kind_of_lines(imaging: Sequence[Trace]) -> str:
    """EPI has lines of both directions in one image."""
    directions: dict[tuple[int, ...], set[int]] = defaultdict(set)
    for trace in imaging:
        directions[trace.frame].add(trace.flags & Flag.REVERSE)
    return "epi" if any(len(both) > 1 for both in directions.values()) else "cartesian"


def _paths(imaging: Sequence[Trace], axes: Axes) -> tuple[str, list[int]]:
    """Number the shots of each image, and find the kind and the matrix of what is not lines."""
    numbers: dict[tuple[int, ...], int] = defaultdict(int)
    reach, levels, spokes, winding, step = np.zeros(3), [], 0, 0, 0.0
    radii = np.zeros(2)  # in the plane and in space, in cycles per metre
    for trace in imaging:
        trace.counters["step_2"], trace.counters["step_1"] = divmod(numbers[trace.take], 65536)
        numbers[trace.take] += 1
        k = trace.k(axes)
        reach = np.maximum(reach, np.abs(k).max(axis=0))
        squares = (k[:, : 2 + axes.volume] / axes.fov_m[: 2 + axes.volume]) ** 2
        radii = np.maximum(radii, np.sqrt([squares[:, :2].sum(axis=1).max(), squares.sum(axis=1).max()]))
        levels.append(k[0, 2] if np.ptp(k[:, 2]) < SAME else math.nan)
        if len(k) > 2 and trace.window.path.length * axes.fov_m.max() > 1:
            strides = np.hypot(*np.diff(k[:, :2], axis=0).T)
            step = max(step, min(1.0, strides.max()))
            area = np.abs(k[:-1, 0] * k[1:, 1] - k[:-1, 1] * k[1:, 0]).sum()  # swept out from the centre
            spokes += bool(area < 0.5 * strides.sum() + SAME)
            winding += bool(abs(np.diff(np.unwrap(np.arctan2(k[:, 1], k[:, 0]))).sum()) > 1.1 * np.pi)
    kind = "radial" if 2 * spokes > len(imaging) else "spiral" if 2 * winding > len(imaging) else "other"
    stacked = axes.volume and not np.isnan(levels).any()
    if kind != "other":  # few spokes, or the end of a spiral, need not lie along an axis
        round_reach = radii[int(axes.volume and not stacked)] * axes.fov_m
        reach = np.where(reach > 0.8 * round_reach, round_reach, reach)
    sizes = [max(2, 2 * round(edge + step / 4)) for edge in reach.tolist()]
    if stacked:
        sizes[2] = _size(np.unique(on_grid(np.array(levels))), 0)
    return kind, [*sizes[:2], sizes[2] if axes.volume else 1]


def _thickness_mm(imaging: Sequence[Trace], axes: Axes, file: SequenceText, several: bool) -> float:
    """The FOV of several slices is that of their stack, in some sequences."""
    stated = file.numbers("SliceThickness")
    if len(stated) == 1 and stated[0] > 0:
        return stated[0] * (1e3 if stated[0] < 0.1 else 1)
    assert imaging[0].window.shot is not None
    played = imaging[0].window.shot.played
    hz_per_m = abs(float(played.gradient @ axes.basis[2]))
    excited_m = played.pulse.bandwidth_hz / hz_per_m if hz_per_m > 1 else 0.0
    stack = excited_m > 0 and (axes.fov_m[2] == 0 or (several and axes.fov_m[2] > 1.5 * excited_m))
    return float(f"{1e3 * excited_m:.2g}") if stack else 1e3 * float(axes.fov_m[2])


def timing(imaging: Sequence[Trace], axes: Axes, encoding: Encoding, name: str) -> dict[str, tuple[float, ...]]:
    """The header's sequence parameters. Each contrast's are those of its sample nearest the centre of k-space."""
    edges = np.array(encoding.encoded.matrix) / 2 * encoding.recon.fov_mm / encoding.encoded.fov_mm
    count = 2 + axes.volume
    nearest: dict[int, tuple[float, Trace, float]] = {}
    for trace in imaging:
        best = nearest.get(contrast := trace.counters.get("contrast", 0), (math.inf,))[0] - 1e-6
        if calibration_only(trace.flags) or (np.abs(trace.line) / edges[1:]).max() >= best or best < 1 / edges[0] / 8:
            continue
        k = trace.k(axes)[:, :count]
        distances = np.abs(k / edges[:count]).max(axis=1)
        if (distance := float(distances.min())) < best:
            at = float(np.linalg.norm(k, axis=1).argmin())
            if trace.kx is not None:
                order = np.argsort(trace.kx)
                at = float(np.interp(0, trace.kx[order], order))
            nearest[contrast] = distance, trace, at
    if (miss := max(distance for distance, _, _ in nearest.values())) > _FARTHEST_CENTRE + 0.5 / edges[:count].min():
        raise PecosError(
            f"No sample of {name} comes near the centre of k-space: the nearest is {miss:.0%} of the way to the edge. "
            "Say which pulses refocus with --refocusing. Stimulated echoes are not modelled."
        )
    found: dict[str, list[float]] = defaultdict(list)
    for _, trace, at in (nearest[contrast] for contrast in sorted(nearest)):
        window, shot = trace.window, trace.window.shot
        assert shot is not None
        found["TE"].append(1e3 * (window.time_s + trace.offset_s + at * window.adc.dwell_s - shot.played.time_s))
        found["flipAngle_deg"].append(round(shot.played.pulse.flip_deg, 1))
        if shot.inversion_s is not None:
            found["TI"].append(1e3 * shot.inversion_s)
    own = (trace.window.shot for trace in imaging if not trace.counters.get("slice"))
    excited_s = [shot.played.time_s for shot, _ in groupby(own) if shot]
    if len(excited_s) > 1:
        found["TR"].append(1e3 * median(np.diff(excited_s).tolist()))
    if axes.lines is not None and (
        spacings_s := [
            b.window.time_s + b.offset_s - a.window.time_s - a.offset_s
            for a, b in pairwise(imaging)
            if a.window.shot is b.window.shot and a.line != b.line
        ]
    ):
        found["echo_spacing"].append(1e3 * median(spacings_s))
    if len(set(found["flipAngle_deg"])) == 1:
        del found["flipAngle_deg"][1:]
    return {name: tuple(round(value, 4) for value in values) for name, values in found.items()}

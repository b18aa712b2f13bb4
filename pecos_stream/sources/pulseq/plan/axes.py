"""The image's axes among the gradients', and its FOV. Parallel lines run along x, and a slice lies across z."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from ....errors import PecosError
from ..playing import Window
from ..playing.events import Real
from ..playing.text import SequenceText
from ..playing.timeline import KPath

SAME = 0.03  # cycles per FOV: what six printed digits add up to along an echo train, and 5° at the FOV's edge
_FLAT = 0.6  # cycles per FOV; an axis that spans less is not encoded
_MOSTLY = 0.7  # of all samples; the rest may be on the turns between lines, or navigators
_SHORTEST_LINE = 4  # samples
_LARGEST_FOV_M = 5.0


@dataclass(frozen=True)
class Axes:
    """Read, phase and slice."""

    basis: Real  # [image axis, gradient axis]
    fov_m: Real
    volume: bool
    lines: dict[KPath, list[tuple[int, int]]] | None  # the samples of each path that form a line, if most do

    def k(self, cycles_per_m: Real) -> Real:
        """k along the image's axes, in cycles per FOV."""
        return cycles_per_m @ self.basis.T * self.fov_m


def find_axes(windows: Sequence[Window], file: SequenceText, fov_mm: Sequence[float] | None, notes: list[str]) -> Axes:
    """The axes of the windows that hold image data. `fov_mm` is the user's, along read, phase and slice."""
    points = np.array([w.k + w.path.k[:: max(1, w.adc.samples // 7)][i] for w in windows for i in (0, -1)])
    bends = [w.k + w.path.k[:: max(1, w.adc.samples // 61)] for w in windows[:: len(windows) // 16 + 1]]
    points = np.concatenate([points, *bends])
    span = np.ptp(points, axis=0)
    if np.linalg.matrix_rank(points - points.mean(axis=0), tol=1e-3 * span.max() * np.sqrt(len(points))) < 2:
        what = "along one line" if span.max() > 1 else "at one point"
        raise PecosError(
            f"{file.path.name} encodes no image: all its samples lie {what} of k-space. "
            "Give a sequence with phase encoding, or check the pulses' use with --refocusing."
        )
    stated = _stated_fov_m(file, notes) if fov_mm is None else _given_fov_m(fov_mm)
    read, lines = _lines(windows, SAME / stated.max())
    normal = _normal(points, span * stated if fov_mm is None else None, stated)
    basis = _basis(read, normal, span * stated)
    if normal is None and not stated[2]:
        raise PecosError(f"{file.path.name} encodes a volume, and its FOV has two lengths. Give three with --fov.")
    fov_m = stated if fov_mm is not None else _along_image(stated, basis, normal is None, windows, notes)
    return Axes(basis, fov_m, normal is None, lines)


def _stated_fov_m(file: SequenceText, notes: list[str]) -> Real:
    fov = file.numbers("FOV")
    if not 1 <= len(fov) <= 3 or min(fov) < 0 or sorted(fov)[-2:][0] < 1e-5:
        raise PecosError(
            f"{file.path.name} defines no FOV. Give it with --fov READ,PHASE[,SLICE] in mm, or write it into the "
            "sequence with seq.set_definition('FOV', [x, y, z]) in metres."
        )
    fov_m: Real = np.array(fov * 3 if len(fov) == 1 else [*fov, 0.0][:3])
    if fov_m.max() > _LARGEST_FOV_M:
        notes.append(f"The sequence's FOV, {fov_m.max():g}, is too large for metres; mm were assumed.")
        return fov_m / 1e3
    return fov_m


def _given_fov_m(fov_mm: Sequence[float]) -> Real:
    if len(fov_mm) not in (2, 3) or not all(1e-2 < length < 1e3 * _LARGEST_FOV_M for length in fov_mm):
        raise PecosError("--fov takes two or three positive lengths in mm: READ,PHASE[,SLICE].")
    return np.array([length / 1e3 for length in (*fov_mm, 0.0)[:3]])


def _lines(windows: Sequence[Window], same: float) -> tuple[Real | None, dict[KPath, list[tuple[int, int]]] | None]:
    """The direction that most samples are taken along, and each path's stretches along it."""
    uses = Counter(window.path for window in windows if window.path.length > same)
    directions: Counter[tuple[float, ...]] = Counter()
    exact = {}
    for path, count in uses.items():
        steps = np.diff(path.k, axis=0)
        sizes = np.linalg.norm(steps, axis=1)
        fast = steps[sizes > 0.9 * sizes.max()]
        step = np.median(fast * np.sign(fast[:, np.abs(fast).sum(axis=0).argmax()])[:, None], axis=0)
        direction = step / (np.linalg.norm(step) or 1)
        exact[key := tuple(direction.round(4).tolist())] = direction
        directions[key] += count * len(path.k)
    total = sum(directions.values())
    if not total or (most := directions.most_common(1)[0])[1] < _MOSTLY * total:
        return None, None
    read = exact[most[0]]
    lines = {path: _stretches(path, read, same) for path in uses}
    covered = sum(uses[path] * (stop - start) for path, found in lines.items() for start, stop in found)
    longest = max(np.ptp(path.k @ read) for path in uses)
    # Beside a spiral that reaches as far, the lines are its reference scan, however many they are.
    curled = any(not lines[path] and np.sort(np.ptp(path.k, axis=0))[1] > _MOSTLY * longest for path in uses)
    return (read, lines) if covered >= _MOSTLY * total and not curled else (None, None)


def _stretches(path: KPath, read: Real, same: float) -> list[tuple[int, int]]:
    along = path.k @ read
    aside = path.k - along[:, None] * read
    steps = np.diff(along)
    resting = np.abs(steps) < 1e-3 * same  # before the gradient rises and after it has fallen
    if resting.all():
        return []
    heading = np.sign(steps[np.maximum.accumulate(np.where(resting, resting.argmin(), np.arange(len(steps))))])
    cuts = [0, *(np.flatnonzero(np.diff(heading)) + 2).tolist(), len(along)]
    found = []
    for start, stop in pairwise(cuts):
        middle = start + int(np.abs(along[start:stop] - (along[start] + along[stop - 1]) / 2).argmin())
        off = start + np.flatnonzero(np.linalg.norm(aside[start:stop] - aside[middle], axis=1) > same)
        found.append((int(off[off < middle].max(initial=start - 1)) + 1, int(off[off > middle].min(initial=stop))))
    # Fly-back between lines is much faster, and so much shorter, than they are.
    longest = max(stop - start for start, stop in found)
    found = [(start, stop) for start, stop in found if stop - start >= max(_SHORTEST_LINE, 0.6 * longest)]
    if len(found) < 3:
        return found
    # The first and the last line of a train lose nothing to a blip. Cut to the others, they share their kx.
    low, high = np.median([sorted((along[start], along[stop - 1])) for start, stop in found], axis=0)
    for at in (0, -1):
        start, stop = found[at]
        inside = start + np.flatnonzero(np.abs(along[start:stop] - (low + high) / 2) < (high - low + same) / 2)
        if len(inside) > 0.8 * (stop - start):
            found[at] = int(inside[0]), int(inside[-1]) + 1
    return found


def _normal(points: Real, cycles: Real | None, fov_m: Real) -> Real | None:
    """The direction that is not encoded; None for a volume."""
    centred = points - points.mean(axis=0)
    least: Real = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    axis = int(np.abs(least).argmax())
    thickness_m = fov_m[axis] if cycles is not None and abs(least[axis]) > 0.999 else fov_m[2]
    if np.ptp(centred @ least) * (thickness_m or 0.02 * fov_m.max()) > _FLAT:
        return None
    return np.asarray(np.eye(3)[axis] if abs(least[axis]) > 0.9999 else least * np.sign(least[axis]))


def _basis(read: Real | None, normal: Real | None, cycles: Real) -> Real:
    def across(axis: int, *others: Real) -> Real:
        rest = np.eye(3)[axis] - sum(other[axis] * other for other in others)
        return np.asarray(rest / np.linalg.norm(rest))

    if normal is not None:
        plane = [axis for axis in range(3) if axis != np.abs(normal).argmax()]
        read = across(plane[0], normal) if read is None else read
        phase = np.cross(normal, read)
        return np.array([read, phase * np.sign(phase[np.abs(phase).argmax()]), normal])
    if read is None:
        return np.eye(3)
    second, third = (axis for axis in range(3) if axis != np.abs(read).argmax())
    if second == 0 and cycles[third] > cycles[second] + 1:  # partitions are the fewer, unless the order is x, y, z
        second, third = third, second
    phase = across(second, read)
    return np.array([read, phase, across(third, read, phase)])


def _along_image(stated: Real, basis: Real, volume: bool, windows: Sequence[Window], notes: list[str]) -> Real:
    """The format gives the FOV along x, y and z. Many sequences that read along y or z give read, phase and slice."""
    order = np.abs(basis).argmax(axis=1)
    permuted = stated[order] if len(set(order.tolist())) == 3 else stated
    if np.array_equal(permuted, stated):
        return stated
    starts = np.array([window.k for window in windows]) @ basis.T

    @cache
    def step(axis: int) -> float:
        gaps = np.diff(np.sort(starts[:, axis]))
        return float(gaps[gaps > SAME / stated.max()].min(initial=np.inf))

    def fits(fov_m: Real) -> bool:
        return all(abs(step(axis) * fov_m[axis] - 1) < 0.02 for axis in (1, 2)[: 1 + volume])

    thin = not volume and permuted[:2].min() < permuted[2] / 8
    if thin or (fits(stated) and not fits(permuted)):
        notes.append("The sequence's FOV fits its gradients as read, phase and slice, and not as x, y and z.")
        return stated
    return permuted

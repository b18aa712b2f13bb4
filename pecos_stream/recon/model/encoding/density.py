"""Weights that even out the density of samples in k-space."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from ...arrays import Real
from ...kernels.cores import checkpoint, share_out
from ...kernels.simd import inline, kernel

_PART = 1 << 22  # samples between checkpoints, some 50 ms


@inline
def _cell(k: Real, axis: int, j: int, origin: Real) -> tuple[np.uint64, np.float32]:
    at = k[axis, j] - origin[axis]
    return np.uint64(np.int32(at)), at - np.float32(np.int32(at))


@inline
def _read(lattice: Real, at: np.uint64, fx: np.float32) -> np.float32:
    return np.float32(lattice[at] + fx * (lattice[at + np.uint64(1)] - lattice[at]))


@inline
def _add(lattice: Real, at: np.uint64, fx: np.float32, value: np.float32) -> None:
    lattice[at] += value - value * fx
    lattice[at + np.uint64(1)] += value * fx


@kernel
def _pipe_menon(
    k: Real, origin: Real, row: int, plane: int, weight: Real, old: Real, new: Real, start: int, stop: int
) -> None:
    """w ← w / (w * kernel), with linear spreading and reading (Pipe and Menon, MRM 41:179, 1999).

    One trip divides by the lattice `old`, if there is one, and spreads the result on to `new`, if there is one.
    """
    down, up, last = np.uint64(row), np.uint64(plane), len(k) - 1
    for j in range(start, stop):
        w = weight[j]
        if w == 0:
            continue
        at, fx = _cell(k, last, j, origin)
        fy = fz = np.float32(0)
        if last > 0:
            y, fy = _cell(k, last - 1, j, origin)
            at += y * down
        if last > 1:
            z, fz = _cell(k, 0, j, origin)
            at += z * up
        if len(old):
            near = _read(old, at, fx)
            near += fy * (_read(old, at + down, fx) - near)
            if last > 1:
                far = _read(old, at + up, fx)
                near += fz * (far + fy * (_read(old, at + up + down, fx) - far) - near)
            weight[j] = w = w / near
        if len(new):
            if last > 1:
                _add(new, at + up, fx, w * fz - w * fz * fy)
                _add(new, at + up + down, fx, w * fz * fy)
                w -= w * fz
            _add(new, at, fx, w - w * fy)
            _add(new, at + down, fx, w * fy)


def cell_areas(k: Real, weight: Real, rounds: int = 6) -> Real:
    """The area of k-space, in Nyquist cells, that each sample stands for. `k` is `[axis, sample]` in cells.

    Samples of weight zero keep it. A sample with no neighbours gets one to two cells along each axis, not its gap.
    """
    areas = np.array(weight, np.float32)
    used = areas > 0
    if not used.any():
        return areas
    k = np.ascontiguousarray(k, np.float32)
    inside = k if used.all() else k[:, used]
    origin = np.floor(inside.min(axis=1))
    _, rows, row = shape = [1, 2][: 3 - len(k)] + [int(top) + 2 for top in inside.max(axis=1) - origin]
    # A large scan's two halves are spread side by side, each on a lattice of its own.
    halves = 2 if len(areas) > max(prod(shape), _PART // 16) else 1
    old = none = np.empty(0, np.float32)

    def trip(old: Real, new: Sequence[Real], first: int, last: int) -> None:
        for half in range(first, last):
            stop = len(areas) * (half + 1) // halves
            for start in range(len(areas) * half // halves, stop, _PART):
                checkpoint()
                _pipe_menon(k, origin, row, rows * row, areas, old, new[half], start, min(stop, start + _PART))

    for left in range(rounds, -1, -1):
        new = [np.zeros(prod(shape), np.float32) if left else none for _ in range(halves)]
        share_out(partial(trip, old, new), halves, len(areas))
        old = sum(new[1:], new[0])
    return areas


@kernel
def _step_lengths(k: Real, steps: Real) -> None:
    for axis in range(len(k)):
        for j in range(len(steps)):
            step = k[axis, j + 1] - k[axis, j]
            steps[j] += step * step
    for j in range(len(steps)):
        # Samples taken standing still share a cell, and `cell_areas` divides it among them.
        steps[j] = np.sqrt(steps[j]) if steps[j] > 0 else np.float32(1)


def path_lengths(k: Real) -> Real:
    """The length of path, in cells and at most one, that each sample stands for.

    A path informs on a strip one cell wide. With areas capped so, the weighted normal operator has eigenvalues near
    one wherever something was measured, and undersampled parts are zero-filled as they are in an FFT.
    """
    if k.shape[1] < 2:
        return np.ones(k.shape[1], np.float32)
    steps = np.zeros(k.shape[1] + 1, np.float32)
    _step_lengths(np.ascontiguousarray(k, np.float32), steps[1:-1])
    steps[0], steps[-1] = steps[1], steps[-2]
    steps *= np.float32(0.5)
    lengths = steps[:-1] + steps[1:]
    return np.asarray(np.minimum(lengths, 1, out=lengths))

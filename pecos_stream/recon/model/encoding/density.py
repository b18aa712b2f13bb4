"""Weights that even out the density of samples in k-space."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from ...arrays import Array, Real
from ...kernels.cores import checkpoint, share_out
from ...kernels.simd import inline, kernel

_PART = 1 << 22  # samples between checkpoints, some 50 ms
_BLOCK = 512  # samples whose cells are found at one go, in vectors


@inline
def _locate(k: Real, origin: np.float32, stride: int, cells: Array, past: Real) -> None:
    for j in range(len(k)):
        at = k[j] - origin
        cells[j] += np.int32(at) * stride
        past[j] = at - np.float32(np.int32(at))


@inline
def _read(lattice: Real, at: np.uint64, fx: np.float32) -> np.float32:
    return np.float32(lattice[at] + fx * (lattice[at + np.uint64(1)] - lattice[at]))


@inline
def _add(lattice: Real, at: np.uint64, fx: np.float32, value: np.float32) -> None:
    lattice[at] += value - value * fx
    lattice[at + np.uint64(1)] += value * fx


@inline
def _divide(weight: Real, cells: Array, past: Real, down: np.uint64, up: np.uint64, lattice: Real) -> None:
    for j in range(len(weight)):
        if weight[j] != 0:
            at, x, y = np.uint64(cells[j]), past[0, j], past[1, j]
            near = _read(lattice, at, x)
            near += y * (_read(lattice, at + down, x) - near)
            if up:
                far = _read(lattice, at + up, x)
                near += past[2, j] * (far + y * (_read(lattice, at + up + down, x) - far) - near)
            weight[j] /= near


@inline
def _spread(weight: Real, cells: Array, past: Real, down: np.uint64, up: np.uint64, lattice: Real) -> None:
    for j in range(len(weight)):
        at, x, y, z, w = np.uint64(cells[j]), past[0, j], past[1, j], past[2, j], weight[j]
        if w != 0:
            if up:
                _add(lattice, at + up, x, w * z - w * z * y)
                _add(lattice, at + up + down, x, w * z * y)
                w -= w * z
            _add(lattice, at, x, w - w * y)
            _add(lattice, at + down, x, w * y)


@kernel
def _pipe_menon(
    k: Real,
    origin: Real,
    strides: Array,
    weight: Real,
    old: Real,
    new: Real,
    start: int,
    stop: int,
    cells: Array,
    past: Real,
) -> None:
    """w ← w / (w * kernel), with linear spreading and reading (Pipe and Menon, MRM 41:179, 1999).

    One trip divides by the lattice `old`, if there is one, and spreads the result on to `new`, if there is one.
    It goes block by block: `cells` gets each sample's cell, and `past` how far in it lies along x, y and z.
    """
    down, up = np.uint64(strides[1]), np.uint64(strides[2] if len(k) > 2 else 0)
    for first in range(start, stop, _BLOCK):
        some = weight[first : min(first + _BLOCK, stop)]
        for j in range(_BLOCK):
            cells[j] = 0
        for axis in range(len(k)):
            _locate(k[-1 - axis, first : first + len(some)], origin[-1 - axis], strides[axis], cells, past[axis])
        if len(old):
            _divide(some, cells, past, down, up, old)
        if len(new):
            _spread(some, cells, past, down, up, new)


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
    strides = np.array([1, row, rows * row])

    spaces = [(np.empty(_BLOCK, np.int64), np.zeros((3, _BLOCK), np.float32)) for _ in range(halves)]

    def trip(old: Real, new: Sequence[Real], first: int, last: int) -> None:
        for half in range(first, last):
            stop = len(areas) * (half + 1) // halves
            for start in range(len(areas) * half // halves, stop, _PART):
                checkpoint()
                _pipe_menon(k, origin, strides, areas, old, new[half], start, min(stop, start + _PART), *spaces[half])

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

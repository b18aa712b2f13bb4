"""The conventional image of lines that lie on the grid: by FFT, and in no more memory than the images take."""

from functools import partial

import numpy as np

from ...arrays import Array, Complex, Real
from ...kernels.cores import checkpoint, share_out
from ..grid import Grid
from ..kspace import KSpace
from ..lines import Lines

_ON_GRID = 1e-4  # cells; no pixel's phase is then out by more than 3e-4 rad
_BLOCK = 1 << 16  # samples transformed at a time, which stay in the cache


def _cells(k: Real, grid: Grid, axis: int) -> Real:
    return k * (grid.shape[axis] / grid.matrix[axis])


def _period(kx: Real, grid: Grid) -> int | None:
    """The length of the FFT, if the line's samples are evenly spaced at a whole fraction of the pixels' band."""
    step = (float(kx[-1]) - float(kx[0])) / max(1, len(kx) - 1)
    period = round(grid.matrix[2] / step) if step > 0 else 0
    if not max(len(kx), grid.shape[2]) <= period <= 4 * len(kx):
        return None
    even = float(kx[0]) + np.arange(len(kx)) * (grid.matrix[2] / period)
    return period if np.abs(kx - even).max() < _ON_GRID else None


class _Family:
    """Takes a family's lines along x, and adds them to their rows of `[coil, kz·ky, x]`."""

    def __init__(self, lines: Lines, across: Real, along: Real, waves: Complex, grid: Grid) -> None:
        nz, ny, nx = grid.shape
        z, y = (np.rint(_cells(k, grid, a)).astype(int) for a, k in enumerate((lines.kz[lines.z], lines.ky[lines.y])))
        rows = z % nz * ny + y % ny
        # In the order of their rows, so that the cores never add to the same one.
        order = np.argsort(rows, kind="stable")
        order = order[across[order] > 0]
        self._members, self._backward, self._rows = lines.members[order], lines.backward[order], rows[order]
        # The gains undo the inverse FFT's division, without which NumPy would work in double precision.
        centring = np.exp(-2j * np.pi * (z * (nz // 2) / nz + y * (ny // 2) / ny))  # pixel 0 lies at -(n // 2)
        self._gains = (across * centring * nz * ny)[order, None].astype(np.complex64)
        self._length, self._period = len(lines.kx), _period(lines.kx, grid)
        if self._period:
            turns = np.arange(self._length) * (nx // 2) / self._period
            self._before = (along * self._period * np.exp(-2j * np.pi * turns)).astype(np.complex64)
            self._after = np.exp(2j * np.pi * float(lines.kx[0]) * grid.positions(2)).astype(np.complex64)
        else:
            self._matrix = waves * along[:, None]

    def add(self, samples: Complex | KSpace, starts: Array, table: Complex) -> None:
        """`starts` are the readouts' places in joined `samples`."""
        work = partial(self._add_rows, samples, starts, table)
        share_out(work, table.shape[1], len(table) * len(self._rows) * self._length)

    def _add_rows(self, samples: Complex | KSpace, starts: Array, table: Complex, first: int, last: int) -> None:
        start, stop = np.searchsorted(self._rows, [first, last]).tolist()
        step = max(1, _BLOCK // (len(table) * self._length))
        for at in range(start, stop, step):
            checkpoint()
            part = slice(at, min(stop, at + step))
            members, backward, rows = self._members[part], self._backward[part], self._rows[part]
            if isinstance(samples, KSpace):
                pieces = [samples.readouts[member].data for member in members.tolist()]
            else:
                pieces = [samples[:, place : place + self._length] for place in starts[members].tolist()]
            block = np.concatenate(pieces, axis=1, dtype=np.complex64).reshape(len(table), len(rows), -1)
            if backward.any():
                block[:, backward] = block[:, backward, ::-1]
            hybrid = self._along_x(block) * self._gains[part]
            firsts = np.flatnonzero(np.diff(rows, prepend=-1))
            if len(firsts) < len(rows):  # averages
                hybrid, rows = np.add.reduceat(hybrid, firsts, axis=1), rows[firsts]
            table[:, slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows] += hybrid

    def _along_x(self, block: Complex) -> Complex:
        if not self._period:
            return np.asarray(block @ self._matrix)
        wide: Array = np.zeros((*block.shape[:2], self._period), np.complex64) if self._period > self._length else block
        np.multiply(block, self._before, out=wide[..., : self._length])
        np.fft.ifft(wide, out=wide)
        return np.asarray(wide[..., : len(self._after)] * self._after)


class GridLines:
    """Families of lines whose kz and ky are whole cells. For each: the weights across and along, and its waves in x."""

    def __init__(
        self, families: list[Lines], across: list[Real], along: list[Real], waves: list[Complex], grid: Grid
    ) -> None:
        self._shape = grid.shape
        self._families = [_Family(*parts, grid) for parts in zip(families, across, along, waves, strict=True)]

    @staticmethod
    def suit(families: list[Lines], grid: Grid) -> bool:
        """Whether these are such lines."""
        cells = np.concatenate([_cells(k, grid, axis) for f in families for axis, k in enumerate((f.kz, f.ky))])
        return bool(np.abs(cells - np.rint(cells)).max() < _ON_GRID)

    def adjoint(self, samples: Complex | KSpace, starts: Array) -> Complex:
        """Σ w·s·exp(+2πi k·r), as `[coil, z, y, x]`."""
        coils = samples.coils if isinstance(samples, KSpace) else len(samples)
        images = np.zeros((coils, *self._shape), np.complex64)
        for family in self._families:
            family.add(samples, starts, images.reshape(coils, -1, self._shape[2]))

        def across(planes: Array, first: int, last: int) -> None:
            part = planes[first:last]
            np.fft.ifft(part, axis=1, out=part)

        planes = images.reshape(-1, *self._shape[1:])
        share_out(partial(across, planes), len(planes), images.size)
        if self._shape[0] > 1:
            for volume in images:
                share_out(partial(across, volume.swapaxes(0, 1)), self._shape[1], volume.size)
        return images

"""One slice's coil sensitivities at any point, from its calibration lines (Uecker et al., MRM 71:990, 2014)."""

import numpy as np

from ...arrays import Complex, Real
from ...kernels.cores import checkpoint
from ...model.coil_subspace import projector
from ...model.grid import Grid
from ...model.kspace import KSpace
from ...model.sampling import Sampling

_FEWEST, _MOST = 3, 15  # lines on each side of k = 0: fewer show no coil, and more add only time
_KERNEL = 6  # samples along each axis, as in the paper
_COILS = 16  # principal components, which hold all that an array sees of one slice
_NULL = 5e-3  # of the largest singular value; what lies below it is taken for the null space
_POWER_STEPS = 12  # they start from the calibration's own image, which is near already
_CHUNK = 1 << 21  # matrix entries worked on at a time


class NoCentre(ValueError):
    """The calibration lines do not sample the centre of k-space without gaps."""


class Sensitivities:
    """Of one plane, on a grid whose model is its FOV. Each pixel's vector has unit norm and an arbitrary phase."""

    def __init__(self, calibration: KSpace, grid: Grid) -> None:
        sampling = Sampling(calibration, grid)
        ry, rx = (int(min(radius - 0.5, _MOST)) for radius in sampling.radii[1:])
        if min(ry, rx) < _FEWEST:
            raise NoCentre
        _, ny, nx = self._shape = grid.shape
        images = np.fft.ifftshift(sampling.adjoint(calibration.data)[:, 0], axes=(1, 2))
        block = np.fft.fft2(images)[:, np.arange(-ry, ry + 1) % ny][:, :, np.arange(-rx, rx + 1) % nx]
        block = (block / (np.abs(block).max() or 1)).astype(np.complex64)
        flat = block.reshape(len(block), -1)
        self._basis = np.linalg.eigh(flat @ flat.conj().T)[1][:, -_COILS:]
        block = np.tensordot(self._basis.conj().T, block, 1)
        self._block = block * np.outer(*(np.hanning(2 * r + 3)[1:-1] for r in (ry, rx))).astype(np.float32)
        self._lags = _projector_lags(block, min(_KERNEL, ry), min(_KERNEL, rx))

    def at(self, shift: float = 0.0) -> tuple[Complex, Real]:
        """The maps `[y, x, coil]` and the object's blurred power `[y, x]`, both moved by `shift` FOVs along y."""
        from scipy import ndimage

        _, ny, nx = self._shape
        y, x = (np.arange(ny) - ny // 2) / ny - shift, (np.arange(nx) - nx // 2) / nx
        coils, wy, wx = self._block.shape
        vectors = np.ascontiguousarray((_waves(y, wy) @ self._block @ _waves(x, wx).T).transpose(1, 2, 0))
        # Widened, so that an edge which has moved a little since the calibration still lies inside.
        power = ndimage.maximum_filter((np.abs(vectors) ** 2).sum(axis=2), 3, mode="wrap")
        along_x = (_waves(x, self._lags.shape[1]) @ self._lags).reshape(len(self._lags), -1)
        rows = max(1, _CHUNK // along_x.shape[1])
        for first in range(0, ny, rows):
            checkpoint()
            part = slice(first, first + rows)
            operator = (_waves(y[part], len(along_x)) @ along_x).reshape(-1, nx, coils, coils)
            for _ in range(_POWER_STEPS):
                turned = (operator @ vectors[part, :, :, None])[..., 0]
                vectors[part] = turned / (np.linalg.norm(turned, axis=2, keepdims=True) + np.float32(1e-20))
        return vectors @ self._basis.T, power


def _waves(positions: Real, count: int) -> Complex:
    return np.exp(2j * np.pi * np.outer(positions, np.arange(count) - count // 2)).astype(np.complex64)


def _projector_lags(block: Complex, ky: int, kx: int) -> Complex:
    """The projector on the signal's patches, summed over equal lags: `[lag y, lag x, coil·coil]`."""
    coils = len(block)

    def rank(power: Real) -> int:
        # A slice fills little more than one patch's worth of dimensions, so whatever lies far past that is noise.
        return min(int((power > _NULL**2 * power[0]).sum()), int(ky * kx * min(2.0, 0.65 * coils)))

    return np.moveaxis(projector(block, (ky, kx), rank).reshape(-1, 2 * ky - 1, 2 * kx - 1), 0, 2)

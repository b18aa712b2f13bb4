"""The memory that reconstructing a frame takes, from its sizes alone. `benchmarks/memory.py` checks it."""

from .grid import Grid
from .kspace import KSpace

# Bytes for each ...
_VOXEL_AND_COIL = 48  # the conventional images, the maps, and the solver's arrays
_VOXEL = 120  # the image, its momentum, and the prior's arrays
_PADDED_VOXEL = 48  # of the grid that off-grid samples need, which is doubled along each axis
_SAMPLE_AND_COIL = 24  # the samples, and two passing copies
_SCATTERED_SAMPLE = 64  # its k, weight, and the NUFFT's tables
_READOUT = 1024  # Python's objects
_FIELD_VOXEL = 600  # time segments, and a convolution for each ...
_FIELD_MOST = 2 << 30  # ... which give way to a slower method on a large grid


def least_bytes(voxels: int, samples: int) -> int:
    """Under any chain, even one that keeps a single coil. `samples` counts those of every coil."""
    return (_VOXEL_AND_COIL + _VOXEL) * voxels // 4 + 16 * samples


def peak_bytes(kspace: KSpace, grid: Grid, field: bool = False) -> int:
    """Under the chain `default`, with or without a field map."""
    size = (_VOXEL_AND_COIL * kspace.coils + _VOXEL) * grid.size
    size += _SAMPLE_AND_COIL * kspace.count * kspace.coils + _READOUT * len(kspace.readouts)
    if kspace.lines is None:
        size += _PADDED_VOXEL * grid.size * 2 ** sum(n > 1 for n in grid.shape) + _SCATTERED_SAMPLE * kspace.count
    if field:
        size += min(_FIELD_VOXEL * grid.size, _FIELD_MOST) + 2 * 8 * grid.size * kspace.coils
    return size

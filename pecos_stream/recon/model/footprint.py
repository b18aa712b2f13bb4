"""The memory that reconstructing a frame takes, from its sizes alone. `benchmarks/memory.py` checks it."""

import numpy as np

from ..arrays import Real
from ..kernels.cores import cores
from .grid import Grid
from .kspace import KSpace

# Bytes for each ...
_VOXEL_AND_COIL = 24  # the conventional images, the maps, and a copy while those are made
_VOXEL = 130  # the image, its momentum, and the prior's arrays
_PADDED_VOXEL = 48  # of the grid that off-grid samples need, which is doubled along each axis
_PADDED_VOXEL_AND_THREAD = 8  # work space, for each coil that is transformed at one time
_SAMPLE_AND_COIL = 12  # the samples, and their copy with fewer coils
_SCATTERED_SAMPLE = 80  # its k, its weights, and its place in the NUFFT's order
_READOUT = 1024  # Python's objects
_WARPED_VOXEL = 60  # for each axis along which the gradients move pixels
_SHIFTED_VOXEL = 300  # under a field that only moves pixels along the readout
_GRIDDED_VOXEL, _GRIDDED_SAMPLE = 600, 160  # under any other field
_CYCLE_AND_PADDED_VOXEL = 20  # the convolutions that speed such a field up ...
_CONVOLUTIONS_MOST = 1 << 30  # ... unless they would take more than this


def least_bytes(voxels: int, samples: int) -> int:
    """Under any chain, even one that keeps a single coil. `samples` counts those of every coil."""
    return (_VOXEL_AND_COIL + _VOXEL) * voxels // 4 + _SAMPLE_AND_COIL * samples


def peak_bytes(kspace: KSpace, grid: Grid, field_hz: Real | None = None, warp: Real | None = None) -> int:
    """Under the chain `default`."""
    axes = sum(n > 1 for n in grid.shape)
    size = (_VOXEL_AND_COIL * kspace.coils + _VOXEL) * grid.size
    size += _SAMPLE_AND_COIL * kspace.count * kspace.coils + _READOUT * len(kspace.readouts)
    if kspace.lines is None:
        padded = _PADDED_VOXEL + _PADDED_VOXEL_AND_THREAD * min(kspace.coils, cores())
        size += padded * grid.size * 2**axes + _SCATTERED_SAMPLE * kspace.count
    if warp is not None:
        size += _WARPED_VOXEL * grid.size * axes
    if field_hz is None:
        return size
    starts_s = [readout.start_s for readout in kspace.readouts]
    readout_s = float(np.ptp(kspace.readouts[0].time_s))
    if kspace.lines and np.ptp(starts_s) < readout_s / 2:  # each line has an excitation or an echo of its own
        return size + _SHIFTED_VOXEL * grid.size
    cycles = float(np.ptp(field_hz) * (np.ptp(starts_s) + readout_s))
    convolutions = min(_CONVOLUTIONS_MOST, _CYCLE_AND_PADDED_VOXEL * (cycles + 4) * grid.size * 2**axes)
    return size + _GRIDDED_VOXEL * grid.size + _GRIDDED_SAMPLE * kspace.count + int(convolutions)

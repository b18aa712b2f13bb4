"""NIfTI-1 volumes in the scanner's coordinates."""

import gzip
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray

from ..mrd.geometry import LPS_TO_RAS, voxel_to_lps
from .series import File, Files, Job, Series, in_order, is_plain_magnitude, moment, numbered, placed, volumes
from .sidecars import gradient_table, sidecar, time_step_s

_TOLERANCE_MM = 0.02


@dataclass
class _Block:
    """Volumes `[z, y, x]` on one grid."""

    affine: NDArray[np.float64]
    volumes: list[NDArray[Any]]
    slices: list[Series]  # of each volume, in their order in space


def files(job: Job) -> Files:
    """A file `[x, y, z]` for each series, with its volumes along a fourth axis, and its sidecars.

    A file has one regular grid, so slices that are tilted or unevenly spaced get files of their own.
    """
    blocks: list[_Block] = []
    for series in job.series:
        for echo in _echoes(placed(in_order(series), job.note), job):
            own: list[_Block] = []
            for volume in volumes(echo):
                for block in _stacks(volume):
                    if twin := next((other for other in own if _same_grid(block, other)), None):
                        twin.volumes += block.volumes
                        twin.slices += block.slices
                    else:
                        own.append(block)
            if len(own) > 1:
                job.note(f"Series {echo[0].head.series_index} does not lie on one grid, and takes {len(own)} files.")
            blocks += own
    for tag, block in zip(numbered(len(blocks)), blocks, strict=True):
        firsts = [slices[0] for slices in block.slices]
        step_s = time_step_s(firsts, job)
        beside = (".json", sidecar(block.slices, step_s, job)), *gradient_table(firsts, block.affine, job)
        yield File(tag, partial(_write, block, step_s, job), beside)


def _echoes(series: Series, job: Job) -> list[Series]:
    """The fourth axis holds echoes only where it has nothing else to hold."""
    contrasts = sorted({image.head.contrast for image in series})
    alone = len({moment(image) for image in series}) == len(contrasts)
    if alone or len(contrasts) == 1 or job.header.diffusion_counter == "contrast":
        return [series]
    job.note(f"Each of the {len(contrasts)} echoes of series {series[0].head.series_index} takes a file of its own.")
    return [[image for image in series if image.head.contrast == contrast] for contrast in contrasts]


def _stacks(volume: Series) -> Iterator[_Block]:
    """Parallel, evenly spaced slices joined in their order in space, which the slice counter need not follow."""
    parallel: list[list[_Block]] = []
    for image in volume:
        block = _Block(voxel_to_lps(image), [image.data[0]], [[image]])
        for group in parallel:
            if np.allclose(group[0].affine[:3, :3], block.affine[:3, :3], atol=1e-4):
                group.append(block)
                break
        else:
            parallel.append([block])
    for group in parallel:
        affine, depth = group[0].affine.copy(), len(group[0].volumes[0])
        normal = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        group.sort(key=lambda block: float(block.affine[:3, 3] @ normal))
        corners = np.array([block.affine[:3, 3] for block in group])
        affine[:3, 3] = corners[0]
        if depth == 1 and len(group) > 1:  # 2D slices may have gaps; 3D slabs must abut
            affine[:3, 2] = normal * ((corners[-1] - corners[0]) @ normal) / (len(group) - 1)
        regular = corners[0] + np.outer(np.arange(len(group)) * depth, affine[:3, 2])
        if affine[:3, 2] @ normal > 1e-4 and np.allclose(corners, regular, atol=_TOLERANCE_MM):
            joined = np.concatenate([block.volumes[0] for block in group])
            yield _Block(affine, [joined], [[block.slices[0][0] for block in group]])
        else:
            yield from group


def _same_grid(one: _Block, other: _Block) -> bool:
    tolerance = np.array([1e-4, 1e-4, 1e-3, _TOLERANCE_MM])
    return one.volumes[0].shape == other.volumes[0].shape and bool((abs(one.affine - other.affine) < tolerance).all())


def _write(block: _Block, step_s: float | None, job: Job, path: Path) -> None:
    data = np.stack(block.volumes).T if len(block.volumes) > 1 else block.volumes[0].T
    affine = LPS_TO_RAS @ block.affine
    volume: Any = nibabel.Nifti1Image(data, affine)  # type: ignore[no-untyped-call]
    volume.set_qform(affine, "scanner")
    volume.set_sform(affine, "scanner")
    volume.header.set_xyzt_units("mm", "sec" if step_s else "unknown")
    if step_s:
        volume.header["pixdim"][4] = step_s
    if data.dtype.kind in "iu" and not is_plain_magnitude(first := block.slices[0][0]):
        volume.header.set_slope_inter(*job.way_back(first))
    volume.header.set_dim_info(freq=0, phase=1, slice=2)
    volume.header["descrip"] = b"pecos-stream; research use only"
    content = volume.to_bytes()
    path.write_bytes(gzip.compress(content, 1, mtime=0) if job.ending.endswith(".gz") else content)

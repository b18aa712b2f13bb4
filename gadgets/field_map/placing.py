"""A stored map, put on a frame's grid."""

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Frame
from pecos_stream.errors import PecosError
from pecos_stream.mrd.geometry import Signs, centred_affine, is_orthonormal, orthonormal
from pecos_stream.recon.arrays import Array, Real
from pecos_stream.recon.maps.field.polynomial import places_mm


def grid_to_lps(frame: Frame, signs: Signs, context: Context) -> Real:
    """The 4 x 4 matrix from the indices (x, y, z, 1) of a frame's grid to mm from the isocentre."""
    head = frame.head
    if not context.header.encodings[head.encoding_space].fov_known:
        raise PecosError(
            "The header gives no FOV, so a field map in mm cannot be placed. "
            "Mend fieldOfView_mm, or give field_map.file alone, as a plain array across the image."
        )
    if not np.isfinite(head.position).all():
        raise PecosError("The readouts' position is not finite, so a field map in mm cannot be placed. Mend it.")
    directions = head.read_dir, head.phase_dir, head.slice_dir
    if not is_orthonormal(directions):
        tell = context.warn if any(map(any, directions)) else context.note
        tell("The readouts' directions are missing or skewed, and were guessed to place the field map.")
    steps_mm = np.transpose(orthonormal(directions)) * signs * frame.fov_mm / frame.grid.matrix[::-1]
    return centred_affine(steps_mm, head.position, frame.grid.shape[::-1])


def about_isocentre(shape: tuple[int, ...], fov_mm: tuple[float, float, float]) -> Real:
    """The affine of a volume `[z, y, x]` along LPS, whose pixel n // 2 lies at the isocentre."""
    matrix = np.array(shape[::-1])
    return centred_affine(np.diag(fov_mm / matrix), (0, 0, 0), matrix)


def in_place(hz: Real, map_to_lps: Real, frame_to_lps: Real, frame: Frame) -> tuple[Real, Array]:
    """The map on the frame's grid, and the pixels that it does not reach."""
    indices = places_mm(np.linalg.solve(map_to_lps, frame_to_lps), *map(np.arange, frame.grid.shape))[::-1]
    beyond = [
        abs(along - (n - 1) / 2) > n / 2 + 0.5 * (n > 1) + 1e-3 for along, n in zip(indices, hz.shape, strict=True)
    ]
    return _interpolated(hz, indices), np.any(beyond, axis=0)


def across_fov(hz: Real, frame: Frame, signs: Signs, context: Context) -> Real:
    """A map that lies as the finished images do. Its pixel i of n is (i - n // 2) / n FOVs from the centre."""
    own = _own_part(hz, frame, context)
    along = (signs[2 - axis] * frame.grid.positions(axis) * n + n // 2 for axis, n in enumerate(own.shape))
    for axis, indices in enumerate(along):
        at = np.clip(indices, 0, own.shape[axis] - 1)
        before, past = at.astype(int), (at % 1).reshape(-1, *[1] * (2 - axis))
        own = own.take(before, axis) * (1 - past) + own.take(before + 1, axis, mode="clip") * past
    return own


def _interpolated(hz: Real, indices: Array) -> Real:
    from scipy.ndimage import map_coordinates

    return np.asarray(map_coordinates(hz, indices, order=1, mode="nearest"))


def _own_part(stored: Real, frame: Frame, context: Context) -> Real:
    """The planes of a map across the FOV that belong to this frame."""
    limits = context.header.encodings[frame.head.encoding_space].limits.get("slice")
    first, slices = (limits.minimum, limits.size) if limits else (0, None)
    planes, index, volume = len(stored), frame.head.slice - first, frame.grid.matrix[0] > 1
    if planes == 1 or volume:
        if (slices or 1) > 1 or index > 0:
            context.warn("One field map was used for every slice. Give one plane a slice, or set field_map.fov_mm.")
        if volume and planes == 1:
            context.warn("The field map has one plane, which was used throughout the volume.")
        return stored
    if slices not in (None, planes) or not 0 <= index < planes:
        raise PecosError(
            f"The field map has {planes} planes, and the scan has {slices or f'a slice {frame.head.slice} among its'} "
            "slice(s). Give one plane a slice, or set field_map.fov_mm if the map is a volume about the isocentre."
        )
    if slices is None:
        context.note("The header does not count the slices; plane n of the field map was used for slice n.")
    return stored[index : index + 1]

"""Where an image lies in the patient. Coordinates are mm along left, posterior, superior (LPS)."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import PecosError
from .header import Header
from .image import Image
from .readout import Vector

Directions = tuple[Vector, Vector, Vector]  # of readout, phase and slice
Signs = tuple[int, int, int]  # along them, each 1 or -1
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # NIfTI's axes; it is its own inverse
PLANE = "PecosPlane"  # an attribute: which plane of its volume an image is
K_SIGNS = "PecosKSigns"  # a user parameter, such as "-1,-1,1"


def is_orthonormal(directions: Directions) -> bool:
    """Whether these are perpendicular unit vectors, to the few digits that some senders give. Either hand will do."""
    return all(
        abs(a[0] * b[0] + a[1] * b[1] + a[2] * b[2] - (i == j)) < 2e-3
        for i, a in enumerate(directions)
        for j, b in enumerate(directions[: i + 1])
    )


def orthonormal(directions: Directions) -> Directions:
    """Perpendicular unit vectors that keep as much of the given ones as can be kept, the readout's first."""
    kept: dict[int, NDArray[np.float64]] = {}

    def rest(vector: NDArray[np.float64]) -> NDArray[np.float64]:
        return vector - sum((vector @ other) * other for other in kept.values())

    for axis, given in enumerate(directions):
        if 1e-12 < (length := math.hypot(*given)) < math.inf:
            part = rest(np.array(given, float) / length)
            if (length := math.hypot(*part)) > 0.1:
                kept[axis] = part / length
    for axis in range(3):
        if axis in kept:
            continue
        if len(kept) == 2:
            kept[axis] = np.cross(kept[(axis + 1) % 3], kept[(axis + 2) % 3])
        else:
            part = max(map(rest, np.eye(3)), key=lambda vector: math.hypot(*vector))
            kept[axis] = part / math.hypot(*part)
    read, phase, normal = ((x + 0.0, y + 0.0, z + 0.0) for x, y, z in (kept[axis].tolist() for axis in range(3)))
    return read, phase, normal


def centred_affine(steps_mm: ArrayLike, centre_mm: ArrayLike, matrix: ArrayLike) -> NDArray[np.float64]:
    """From indices (x, y, z, 1) to mm, with pixel n // 2 at the centre. The columns of `steps_mm` span one pixel."""
    affine = np.eye(4)
    affine[:3, :3] = steps_mm
    affine[:3, 3] = np.asarray(centre_mm) - affine[:3, :3] @ (np.asarray(matrix) // 2)
    return affine


def voxel_to_lps(image: Image) -> NDArray[np.float64]:
    """The 4 x 4 matrix from indices (x, y, z, 1) to mm. Pixel i of n lies i - n // 2 pixels from `position`."""
    head, matrix = image.head, np.array(image.data.shape[:0:-1])
    pixel_mm = [fov / n if 0 < fov < math.inf else 1.0 for fov, n in zip(head.fov_mm, matrix, strict=True)]
    steps_mm = np.transpose(orthonormal((head.read_dir, head.phase_dir, head.slice_dir))) * pixel_mm
    return centred_affine(steps_mm, np.nan_to_num(head.position, posinf=0, neginf=0), matrix)


def planes(image: Image) -> Iterator[Image]:
    """A volume as images of one plane, each at its own position. `slice` counts the planes through all slabs."""
    head, depth = image.head, image.data.shape[1]
    if depth == 1:
        yield image
        return
    step_mm = head.fov_mm[2] / depth
    for at in range(depth):
        x, y, z = np.add(head.position, np.multiply(head.slice_dir, (at - depth // 2) * step_mm)).tolist()
        number = (head.slice * depth + at) % 65536  # 16 bits on the wire
        own = replace(head, position=(x, y, z), fov_mm=(*head.fov_mm[:2], step_mm), slice=number)
        yield Image(own, np.ascontiguousarray(image.data[:, at : at + 1]), image.attributes | {PLANE: str(at)})


def is_siemens(header: Header) -> bool:
    """Whether a Siemens scanner measured the scan."""
    return "siemens" in header.details.get("systemVendor", "").lower()


def k_signs(header: Header) -> Signs:
    """The sign of k along `read_dir`, `phase_dir` and `slice_dir`, in s = Σ ρ·exp(−2πi k·r).

    Gadgets take k as the counters or the trajectory give it. Where its sign is −1, pixel i of their grid lies at
    −(i − n // 2) pixel widths along that direction, until `finish` mirrors it. A source declares the signs in the user
    parameter `K_SIGNS`. Siemens scanners reconstruct with the forward transform, so theirs are all −1.
    """
    if (declared := header.parameters.get(K_SIGNS)) is None:
        return (-1, -1, -1) if is_siemens(header) else (1, 1, 1)
    try:
        return read_signs(declared)
    except ValueError as error:
        raise PecosError(f"The header's {K_SIGNS} is wrong: {error}.") from None


def read_signs(given: object) -> Signs:
    """Three signs, from a list or from text such as `-1,-1,1`. Anything else is a `ValueError`, as settings need."""
    words = re.findall(r"[^\s,;()\[\]'\"]+", str(given).replace("−", "-"))
    if len(words) != 3 or not set(words) <= {"1", "+1", "-1"}:
        raise ValueError("it must be three signs for read, phase and slice, such as -1,-1,1")
    read, phase, partition = map(int, words)
    return read, phase, partition


def spelt_signs(signs: Signs) -> str:
    """As the setting, the user parameter and the attribute write them."""
    return ",".join(map(str, signs))


def mirrored(pixels: NDArray[Any], signs: Signs) -> NDArray[Any]:
    """`[..., z, y, x]` mirrored about pixel n // 2 along each axis whose sign is −1. It is its own inverse.

    Pixel 0 of an even axis has no partner, and stays: the transform repeats after n pixels. So mirror before cropping.
    """
    for axis, sign in zip((-1, -2, -3), signs, strict=True):
        if sign < 0 and (n := pixels.shape[axis]) > 1:
            pixels = pixels.take(2 * (n // 2) - np.arange(n), axis, mode="wrap")
    return pixels

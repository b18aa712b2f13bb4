"""The encoded and the reconstructed space, completed from whatever part of them a header gives."""

from collections.abc import Mapping
from dataclasses import dataclass

from ...errors import PecosError
from . import CounterRange, Space

AXES = "xyz"
POINT = Space((1, 1, 1), (1.0, 1.0, 1.0))  # stands in where the matrix does not matter, or is yet to be found


class MissingGeometry(PecosError):
    """The header does not give the matrix, and nothing else in a scan does."""

    def __init__(self, lack: str = "no `encoding` with a matrix size") -> None:
        super().__init__(
            f"The header has {lack}. Give the scan's geometry: its matrix and its FOV (for a file, --matrix and --fov)."
        )


@dataclass
class Draft:
    """A space as the header has it, along (x, y, z). Zero stands for an entry that is missing or unusable."""

    name: str
    matrix: list[int]
    fov_mm: list[float]

    def space(self) -> Space:
        """The finished space."""
        (nx, ny, nz), (x, y, z) = self.matrix, self.fov_mm
        return Space((nx, ny, nz), (x, y, z))

    @property
    def narrowest(self) -> float:
        """The smaller in-plane FOV, which oversampling has enlarged least."""
        given = zip(self.fov_mm[:2], self.matrix, strict=False)
        return min((fov for fov, n in given if fov and n != 1), default=float("inf"))


def complete(
    encoded: Draft, recon: Draft, limits: Mapping[str, CounterRange], assumed: list[str]
) -> tuple[Space, Space, bool]:
    """Both spaces with every entry positive, and whether their FOV is a measured one."""
    _to_millimetres(encoded, recon, assumed)
    _fill_matrices(encoded, recon, limits, assumed)
    _unstack_slices(encoded, recon, limits, assumed)
    _flatten_slice(encoded, recon, limits, assumed)
    known = _fill_fovs(encoded, recon, assumed)
    return encoded.space(), recon.space(), known


def _to_millimetres(encoded: Draft, recon: Draft, assumed: list[str]) -> None:
    # No scanner images less than a millimetre, or more than a metre unless it oversamples.
    for draft, below in ((encoded, 10 if recon.narrowest < 1 else 1), (recon, 1)):
        if draft.narrowest < below:
            x, y, z = draft.fov_mm
            # Writers that use metres in the plane often leave a 1 for the slice.
            draft.fov_mm = [1e3 * x, 1e3 * y, 1e3 * z if z < 1 else z]
            assumed.append(f"The FOV of {draft.name}, {x:.4g} x {y:.4g}, is too small for mm; metres were assumed.")


def _fill_matrices(encoded: Draft, recon: Draft, limits: Mapping[str, CounterRange], assumed: list[str]) -> None:
    for axis, counter in enumerate(("", "step_1", "step_2")):
        if encoded.matrix[axis] or recon.matrix[axis]:
            continue
        if span := limits.get(counter):
            count = span.size
        elif axis == 2:
            count = 1
        else:
            raise MissingGeometry(f"no usable matrix size along {AXES[axis]}")
        encoded.matrix[axis] = count
        recon.matrix[axis] = 1 if count == 1 else 0
        assumed.append(f"The header has no matrix size along {AXES[axis]}; {count} was assumed.")
    for draft, other in ((recon, encoded), (encoded, recon)):
        missing = [axis for axis in range(3) if not draft.matrix[axis]]
        for axis in missing:
            both = draft.fov_mm[axis] and other.fov_mm[axis] and other.matrix[axis] > 1
            ratio = draft.fov_mm[axis] / other.fov_mm[axis] if both else 1
            draft.matrix[axis] = max(1, round(other.matrix[axis] * ratio))
        if missing:
            assumed.append(
                f"The matrix of {draft.name} is missing along {_named(missing)}; "
                f"{_sizes(draft.matrix)} was assumed, with the pixel size of {other.name}."
            )


def _unstack_slices(encoded: Draft, recon: Draft, limits: Mapping[str, CounterRange], assumed: list[str]) -> None:
    """Some converters write the number of 2D slices where the number of partitions belongs."""
    slices, partitions = limits.get("slice"), limits.get("step_2")
    count = slices.size if slices else 1
    flat = partitions.maximum == partitions.minimum if partitions else encoded.matrix[2] == 1
    if count > 1 and flat and recon.matrix[2] == count and encoded.matrix[2] in (1, count):
        for draft in (encoded, recon):
            draft.fov_mm[2], draft.matrix[2] = draft.fov_mm[2] / draft.matrix[2], 1
        assumed.append(f"The matrix size along z, {count}, was taken for the number of 2D slices.")


def _flatten_slice(encoded: Draft, recon: Draft, limits: Mapping[str, CounterRange], assumed: list[str]) -> None:
    """Converted Pulseq scans from Siemens give a slice an encoded z of 2."""
    partitions = limits.get("step_2")
    flat = partitions.maximum == partitions.minimum if partitions else recon.matrix[2] == 1
    if flat and encoded.matrix[2] == 2 >= recon.matrix[2]:
        encoded.matrix[2] = recon.matrix[2] = 1
        encoded.fov_mm[2] = recon.fov_mm[2] or encoded.fov_mm[2]
        assumed.append("The encoded matrix has 2 points along z, but step_2 has one value; a slice was assumed.")


def _fill_fovs(encoded: Draft, recon: Draft, assumed: list[str]) -> bool:
    unknown = [axis for axis in range(3) if not (encoded.fov_mm[axis] or recon.fov_mm[axis])]
    # More encoded than reconstructed points mean oversampling, at one pixel size; fewer mean interpolation, in one FOV.
    oversampling = [max(1.0, m / n) for m, n in zip(encoded.matrix, recon.matrix, strict=True)]
    for draft, other, power in ((recon, encoded, -1), (encoded, recon, 1)):
        missing = [axis for axis in range(3) if not draft.fov_mm[axis] and axis not in unknown]
        for axis in missing:
            draft.fov_mm[axis] = other.fov_mm[axis] * oversampling[axis] ** power
        if missing:
            assumed.append(
                f"The FOV of {draft.name} is missing along {_named(missing)}; "
                f"{_sizes([draft.fov_mm[axis] for axis in missing])} mm was assumed, from {other.name}."
            )
    pixel_mm = next((recon.fov_mm[axis] / recon.matrix[axis] for axis in (0, 1) if axis not in unknown), 1.0)
    for axis in unknown:
        recon.fov_mm[axis] = pixel_mm * recon.matrix[axis]
        encoded.fov_mm[axis] = recon.fov_mm[axis] * oversampling[axis]
    if unknown:
        assumed.append(
            f"The header has no FOV along {_named(unknown)}; pixels of {pixel_mm:.4g} mm were assumed, "
            "so do not measure lengths there."
        )
    return all(encoded.matrix[axis] == 1 for axis in unknown)


def _named(axes: list[int]) -> str:
    return ", ".join(AXES[axis] for axis in axes)


def _sizes(values: list[int] | list[float]) -> str:
    return " x ".join(f"{value:g}" for value in values)

"""Where a MaRGE scan lies, and how its runs become a `Scan`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...mrd.header import Parameters
from ...mrd.readout import Flag, Readout, ReadoutHead, Scan, Vector
from ..layout import Layout, Plan
from ..matfile import MatFile
from ..windows import Cutter, header_xml

# MaRGE's x, y and z in LPS, as it labels its images: feet first, supine.
SCANNER_AXES = np.array([[0.0, 0.0, -1.0], [0.0, 1.0, 0.0], [1.0, 0.0, 0.0]])
_TIMES = {
    "TR": ("repetitionTime", "repetition_time"),
    "TE": ("echo_time", "echoTime", "echoSpacing"),
    "flipAngle_deg": ("rfExFA",),
}

Runs = Iterable[tuple[NDArray[np.complex128], NDArray[np.float64] | None]]  # flat samples, and RF phases


@dataclass(frozen=True)
class Placement:
    """The image's axes in the scanner, in the order (read, phase, slice)."""

    axes: Sequence[int]
    signs: Sequence[int]  # -1 where the pixel index runs against the scanner's axis
    offset_mm: Sequence[float]  # of the FOV's centre, along the scanner's axes

    def head(self) -> ReadoutHead:
        """A readout header with this geometry."""
        axes = SCANNER_AXES[list(self.axes)]
        read, phase, across = (vector(sign * axis) for sign, axis in zip(self.signs, axes, strict=True))
        return ReadoutHead(position=vector(self.offset_mm @ axes), read_dir=read, phase_dir=phase, slice_dir=across)

    def offset_fovs(self, fov_mm: Sequence[float]) -> NDArray[np.float64]:
        """The centre that the image is to have, in the data's own coordinates."""
        return np.asarray(np.multiply(self.signs, self.offset_mm) / fov_mm)


def vector(values: NDArray[np.float64]) -> Vector:
    """Three numbers for a header, without negative zeros."""
    x, y, z = (values + 0.0).tolist()
    return x, y, z


def axes_of(file: MatFile) -> list[int]:
    """The scanner's axis for each of read, phase and slice."""
    axes = file.integers("axesOrientation", count=3, default=(0, 1, 2))
    if sorted(axes) != [0, 1, 2]:
        raise PecosError(f"Its axesOrientation must name each of 0, 1 and 2 once, not {axes}.")
    return axes


def cartesian_geometry(file: MatFile) -> tuple[list[int], list[float], Placement]:
    """Matrix, FOV in mm and placement of a RARE or GRE scan. The file has the last two by the scanner's axes."""
    axes = axes_of(file)
    # Sequences on the plain client hold I + iQ, those on MaRGE's own I - iQ, which mirrors every axis.
    name = file.text("seqName")
    plain = name in ("RARE", "GRE3D", "RAREprotocols") or (
        name != "RARE_T2prep_pp" and file.has("overData", "over_data")
    )
    sign = -1 if plain else 1
    signs = [-sign if file.number("rd_direction", default=1) < 0 else sign, sign, sign]
    placement = Placement(axes, signs, file.numbers("dfov", count=3, default=(0, 0, 0))[axes].tolist())
    return file.integers("nPoints", count=3, least=1), (10 * file.numbers("fov", count=3)[axes]).tolist(), placement


def assemble(
    file: MatFile,
    layout: Layout,
    runs: Runs,
    placement: Placement,
    receiver: Parameters,
    *,
    recentre: bool,
    notices: tuple[str, ...] = (),
) -> Scan:
    """Cut the runs. With `recentre`, apply the FOV offset, which MaRGE leaves to its processing."""
    plan = Plan(replace(layout, frequency_mhz=max(file.number("larmorFreq", default=0), 0)))
    cutter = Cutter(plan, placement.head(), central_dummies=True)
    readouts = [readout for samples, phases in runs for readout in cutter.cut(samples[None], phases)]
    if recentre:
        apply_offset(readouts, plan, placement)
        # The phase ramp along the readout has moved the CIC's passband with it.
        centre = float(placement.offset_fovs(plan.fov_mm)[0] / plan.oversampling + 0.5) % 1 - 0.5
        receiver = {**receiver, "cic_centre": centre} if centre else receiver
    times = {name: (file.number(*keys),) for name, keys in _TIMES.items() if file.has(*keys)}
    return Scan(header_xml(plan, receiver, times), readouts, len(readouts), notices)


def apply_offset(readouts: Iterable[Readout], plan: Plan, placement: Placement) -> None:
    """Move the FOV's centre to the origin, in place: s·exp(+2πi k·offset)."""
    offset = placement.offset_fovs(plan.fov_mm)
    if offset.any():
        for readout in readouts:
            readout.data *= np.exp(2j * np.pi * (_k(readout, plan) @ offset))


def _k(readout: Readout, plan: Plan) -> NDArray[np.float64]:
    """`[sample, 3]` in cycles per FOV."""
    head, k = readout.head, np.zeros((readout.data.shape[1], 3))
    if readout.trajectory is not None:
        k[:, : readout.trajectory.shape[1]] = readout.trajectory
        return k
    k[:, 0] = (np.arange(plan.samples) - head.center_sample) / plan.oversampling
    if not head.flags & Flag.NOISE:
        k[:, 1:] = head.step_1 - plan.matrix[1] // 2, head.step_2 - plan.matrix[2] // 2
    return k

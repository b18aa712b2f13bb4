"""The MRD v2 streams that MaRGE makes for Tyger, rewritten to say what they mean.

Their counters and flags would split a volume into slices, lines that were not acquired come as zeros, and matrix, FOV
and trajectory are in the magnet's order of axes in some streams and in the image's in others.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...limits import Limits
from ...mrd.adapting import Adapted
from ...mrd.geometry import mirrored
from ...mrd.header import Encoding, Header, Space
from ...mrd.header.reader import parse_header
from ...mrd.header.writer import write_header
from ...mrd.image import Image
from ...mrd.readout import Flag, Readout, Scan
from ..layout import Layout, Plan, geometry
from ..windows import NO_CIC, Cutter, header_xml
from .placement import Placement, apply_offset, vector

_ONE_CHANNEL = re.compile(rb"receiverChannels>\s*1\s*<")
_OPENING_FLAGS = Flag.FIRST_IN_STEP_1 | Flag.FIRST_IN_SLICE | Flag.FIRST_IN_REPETITION
_PETRA_COLUMNS = 7
_IN_ORDER = (0, 1, 2)


@dataclass(frozen=True)
class Stream:
    """One volume, with (read, phase, slice) as its (x, y, z)."""

    scan: Scan
    axes: Sequence[int] = _IN_ORDER  # MaRGE's axis for each of read, phase and slice
    by_magnet: bool = False  # whether the sender takes its reply as [x, y, z] of the magnet
    backwards: bool = False  # whether k falls along the readout, so that the image's x runs against the magnet's axis
    offset_m: Sequence[float] = (0.0, 0.0, 0.0)  # of the FOV's centre, along the magnet's (x, y, z)
    timed: bool = False  # whether the samples have times, as a field map needs

    def reply(self, image: Image, by_magnet: bool | None = None) -> Image:
        """The image as MaRGE reads it: `[1, x, y, z]` of the magnet, or else `[1, slice, phase, read]`."""
        data, head = image.data, image.head
        directions = np.array([head.read_dir, head.phase_dir, head.slice_dir])
        if self.backwards:
            data = mirrored(data, (-1, 1, 1))
            directions[0] *= -1
        # Which of (read, phase, slice) becomes the array's last axis, the one before, and the first.
        order = np.argsort(self.axes)[::-1] if (self.by_magnet if by_magnet is None else by_magnet) else np.arange(3)
        read, phase, across = (vector(direction) for direction in directions[order])
        fov_mm = vector(np.array(head.fov_mm)[order])
        head = replace(head, fov_mm=fov_mm, read_dir=read, phase_dir=phase, slice_dir=across)
        return Image(head, np.ascontiguousarray(data.transpose(0, *(3 - order[::-1]))), image.attributes)


def adapt(scan: Scan) -> Adapted | None:
    """The scan as one volume, if it is one of MaRGE's streams."""
    stream = read_stream(scan)
    if stream is None:
        return None
    return Adapted(stream.scan, ("The scan was read as one volume from MaRGE.",), reply=stream.reply)


def read_stream(scan: Scan, *, tyger_voxels: bool = False) -> Stream | None:
    """What one of MaRGE's streams holds, or None for any other scan. MaRGE sends after the scan, so all is read first.

    Tyger puts voxel i at i - n / 2, which for an odd n is half a voxel from ours. `tyger_voxels` follows it.
    """
    if not _ONE_CHANNEL.search(scan.xml):
        return None
    try:
        header = parse_header(scan.xml)
    except PecosError:
        return None
    encoding = header.encodings[0]
    if len(header.encodings) > 1 or header.frequency_hz or header.sequence:
        return None
    if encoding.trajectory == "cartesian" and "readout_gradient_intensity" in header.parameters:
        return _rare(header, scan, tyger_voxels)
    if encoding.limits or header.parameters or (encoding.trajectory == "cartesian" and encoding.recon.matrix[2] == 1):
        return None
    first = next(iter(scan.readouts), None)
    if first is None or first.head.dwell_us:
        return None
    columns = 0 if first.trajectory is None else first.trajectory.shape[1]
    if encoding.trajectory == "radial" and columns == _PETRA_COLUMNS and first.head.step_1 == 1:
        return _petra(encoding.recon, scan)
    if encoding.trajectory == "cartesian" and first.head.flags == _OPENING_FLAGS:  # the streams of 2025
        return _rare(header, scan, tyger_voxels)
    return None


def _rare(header: Header, scan: Scan, tyger_voxels: bool) -> Stream:
    readouts = _image_readouts(scan.readouts)
    first, space = readouts[0], header.encodings[0].recon
    lines = np.array([(readout.head.step_1, readout.head.step_2) for readout in readouts])
    if any(readout.data.shape != first.data.shape for readout in readouts):
        raise PecosError("The stream has MaRGE's header, but readouts of several sizes. Convert the .mat file again.")
    if any(readout.head.slice not in (0, readout.head.step_2) for readout in readouts):
        return Stream(replace(scan, readouts=readouts, count=len(readouts)))  # true slices, which MaRGE does not send
    stated = _numbers(header, "axesOrientation")
    if stated is not None and sorted(stated) != [0, 1, 2]:
        raise PecosError(f"The stream's axesOrientation must name each of 0, 1 and 2 once, not {stated}.")
    steps = _steps(readouts, lines)
    columns = _columns(steps, stated)
    axes = columns if stated is None else [int(axis) for axis in stated]
    matrix = _matrix(space.matrix, columns, [first.data.shape[1], *(lines.max(axis=0) + 1).tolist()])
    # The header cuts the FOV to whole mm, and the steps of k do not.
    per_m = steps[range(3), columns].tolist()
    fov_mm = [round(1e3 / abs(step), 2) if step else space.fov_mm[at] for step, at in zip(per_m, columns, strict=True)]
    offset_m = np.array(_numbers(header, "dfov") or [0.0] * 3)[columns]
    dwell_us = _dwell_us(first)
    data = np.concatenate([readout.data for readout in readouts])
    acquired = data.any(axis=1)
    if not acquired.any():
        raise PecosError("The stream holds only zeros. Check the k-space that MaRGE was told to send.")
    plan = Plan(Layout(matrix=matrix, fov_mm=fov_mm, dwell_us=dwell_us or 1.0, lines=lines[acquired]))
    signs = [-1 if per_m[0] < 0 else 1, 1, 1]
    shift_mm = -0.5 * tyger_voxels * np.mod(matrix, 2) * np.greater(matrix, 1) * fov_mm / matrix
    head = Placement(axes, signs, (1e3 * offset_m + shift_mm).tolist()).head()
    cut = Cutter(plan, head).cut(data[acquired].reshape(1, -1).astype(np.complex128))
    apply_offset(cut, plan, Placement(axes, signs, shift_mm.tolist()))
    for readout in cut:
        readout.head.dwell_us = dwell_us
    return Stream(
        Scan(header_xml(plan, NO_CIC), cut, len(cut), scan.notices),
        axes,
        # Streams with limits are for the cloud denoiser, and those without k are older than the magnet's order.
        by_magnet=first.trajectory is not None and not header.encodings[0].limits,
        backwards=signs[0] < 0,
        offset_m=offset_m[np.argsort(axes)].tolist(),
        timed=dwell_us > 0,
    )


def _petra(space: Space, scan: Scan) -> Stream:
    """Samples in pieces that ignore the spokes, with k in cycles per metre along the image's axes."""
    matrix, fov_mm = geometry(space.matrix, space.fov_mm)
    head, scale = Placement(_IN_ORDER, (-1, -1, -1), (0, 0, 0)).head(), np.array(fov_mm, np.float32) / 1000
    axes, readouts = 3 if matrix[2] > 1 else 2, []
    for number, piece in enumerate(_image_readouts(scan.readouts)):
        if piece.trajectory is None or piece.trajectory.shape[1] < 3:
            raise PecosError("A readout of this PETRA stream has no trajectory. Convert the .mat file again.")
        if piece.data.any():
            k = np.ascontiguousarray((piece.trajectory[:, :3] * scale)[:, :axes], np.float32)
            readouts.append(Readout(replace(head, step_1=number & 0xFFFF, scan_counter=number), piece.data, k))
    if not readouts:
        raise PecosError("The stream holds only zeros. Check the scan's kSpaceRaw.")
    readouts[-1].head.flags = int(Flag.LAST_IN_MEASUREMENT)
    encoding = Encoding(Space(matrix, fov_mm), Space(matrix, fov_mm), "other")
    xml = write_header(Header((encoding,), parameters={**NO_CIC, "trajectory_unit": "cycles_per_fov"}))
    return Stream(Scan(xml, readouts, len(readouts), scan.notices), by_magnet=True)


def _image_readouts(readouts: Iterable[Readout]) -> list[Readout]:
    """Noise windows are left out: they are of one scan, and would overstate the noise of the averaged lines."""
    limits, kept = Limits(), []
    room = min(limits.buffered_bytes, limits.memory_bytes // 4)
    for readout in readouts:
        if len(readout.data) != 1:
            raise PecosError(f"The stream's header has one channel, but a readout has {len(readout.data)}.")
        if not readout.head.flags & Flag.NOISE:
            kept.append(readout)
            room -= 1024 + readout.data.nbytes + (0 if readout.trajectory is None else readout.trajectory.nbytes)
        if room < 0:
            raise PecosError(f"MaRGE's stream is too large to be held, after {len(kept)} readouts. Send one scan.")
    if not kept:
        raise PecosError("MaRGE's stream has no image readouts. Convert the .mat file again.")
    return kept


def _steps(readouts: list[Readout], lines: NDArray[np.int64]) -> NDArray[np.float64]:
    """`[3, column]`: how k moves, in cycles per metre, with each sample, line and partition; 0 if unknown."""
    steps = np.zeros((3, 3))
    ends = [readouts[index].trajectory for index in (0, *lines.argmax(axis=0))]
    known = [k[:, :3].astype(float) for k in ends if k is not None and k.shape[1] >= 3 and len(k)]
    if len(known) == 3:
        spans = len(known[0]) - 1, *(lines.max(axis=0) - lines[0])
        moves = known[0][-1] - known[0][0], known[1][0] - known[0][0], known[2][0] - known[0][0]
        steps = np.array(moves) / np.maximum(spans, 1)[:, None]
    if not np.isfinite(steps).all():
        raise PecosError("The trajectory in MaRGE's stream is not finite. Convert the .mat file again.")
    return steps


def _columns(steps: NDArray[np.float64], stated: list[float] | None) -> list[int]:
    """The trajectory's column for each of read, phase and slice."""
    orders = [_IN_ORDER, (2, 1, 0), (1, 0, 2), (0, 2, 1), (1, 2, 0), (2, 0, 1)]
    if stated is not None and steps.any():
        orders.insert(0, (int(stated[0]), int(stated[1]), int(stated[2])))
    return list(max(orders, key=lambda order: np.abs(steps[range(3), order]).sum()))


def _matrix(stated: Sequence[int], columns: list[int], seen: list[int]) -> list[int]:
    """(read, phase, slice). A few converters order the matrix otherwise than the trajectory."""
    for matrix in [stated[column] for column in columns], list(stated):
        if matrix == seen:
            return matrix
    for matrix in [stated[column] for column in columns], list(stated):
        if matrix[0] == seen[0] and matrix[1] >= seen[1] and matrix[2] >= seen[2]:
            return matrix
    raise PecosError(
        f"MaRGE's stream has {seen[0]} points, {seen[1]} lines and {seen[2]} partitions, which do not fit its "
        f"matrix, {list(stated)}. Convert the .mat file again."
    )


def _dwell_us(readout: Readout) -> float:
    """0 if unknown. The fourth column's n times span the whole window, which is n dwells and not n - 1."""
    dwell_us, k = readout.head.dwell_us, readout.trajectory
    if not dwell_us and k is not None and k.shape[1] > 3 and len(k):
        dwell_us = 1e6 * (float(k[-1, 3]) - float(k[0, 3])) / len(k)
    return dwell_us if 0 < dwell_us < np.inf else 0.0


def _numbers(header: Header, name: str) -> list[float] | None:
    if name not in header.parameters:
        return None
    text = str(header.parameters[name])
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        values = []
    if len(values) != 3 or not np.isfinite(values).all():
        raise PecosError(f"The stream's {name} must be three numbers with commas between them, not {text[:60]!r}.")
    return values

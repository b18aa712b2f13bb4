"""The ghost that is left in a frame of echo-planar lines."""

import cmath
from collections import Counter
from dataclasses import replace

import numpy as np

from pecos_stream.chain import Context, Frame
from pecos_stream.recon.arrays import Real
from pecos_stream.recon.corrections.epi import delayed
from pecos_stream.recon.corrections.ghost import Direction, Ghost, find_ghost
from pecos_stream.recon.model.kspace import KSpace, Samples

from ..locate.readout_axis import NAVIGATED

_FEWEST = 4  # lines each way, and changes of direction along ky
_FAINTEST = 0.005  # of the object's amplitude: a weaker ghost is left alone
_CERTAIN = 8.0  # standard errors; measured anatomy without a ghost reached 5
_EVERY = 16  # frames of a slice between two looks; delays drift as the gradients warm, over minutes
_SAME = 0.02  # cycles per FOV within which lines count as having one kx


class Ghosts:
    """Keeps each slice's correction until its lines clearly show a better one, so that frames share their k."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._frames: Counter[tuple[int, ...]] = Counter()
        self._known: dict[tuple[int, ...], Ghost] = {}  # by space, contrast and slice; and the latest of any slice

    def __call__(self, frame: Frame) -> Frame:
        """The frame without its ghost."""
        if frame.head.flags & NAVIGATED:  # navigators do not depend on what the object looks like
            return frame
        key = frame.head.encoding_space, frame.head.contrast, frame.head.slice
        ghost = self._known.get(key) or self._known.get(key[:2])
        looks = self._frames[key] % _EVERY == 0
        self._frames[key] += 1
        if looks and (directions := _directions(frame.kspace)):
            found = find_ghost(*directions, ghost or Ghost())
            if found.strength > _FAINTEST and found.certainty > _CERTAIN:
                if not self._known:
                    self._context.note(
                        f"The EPI lines show a delay of {found.delay:+z.2f} samples and a phase of "
                        f"{found.phase:+z.2f} rad between the directions; the ghost was corrected (align.ghost)."
                    )
                ghost = self._known[key[:2]] = found
        if ghost is None:
            return frame
        self._known[key] = ghost
        calibration = frame.calibration
        if calibration is not None and len({_forward(line) for line in calibration.readouts}) == 2:
            calibration = _corrected(calibration, ghost)
        return replace(frame, kspace=_corrected(frame.kspace, ghost), calibration=calibration)


def _forward(line: Samples) -> bool:
    kx = line.k[2]
    return kx.item(-1) > kx.item(0)


def _middle(axis: Real) -> float:
    return axis.item(len(axis) // 2)


def _directions(kspace: KSpace) -> tuple[Direction, Direction] | None:
    """The forward and the backward lines of the strongest partition, if the two take turns along ky."""
    lines = kspace.readouts
    if len({_forward(line) for line in {id(line.k[2]): line for line in lines}.values()}) < 2:
        return None
    if len({line.k[0].item(0) for line in lines}) > 1:
        kz = max(lines, key=lambda line: np.vdot(line.data, line.data).real).k[0].item(0)
        lines = tuple(line for line in lines if abs(line.k[0].item(0) - kz) < _SAME)
    lines = tuple(sorted(lines, key=lambda line: _middle(line.k[1])))
    ways = np.array([_forward(line) for line in lines])
    if np.count_nonzero(np.diff(ways)) < _FEWEST or len({round(_middle(line.k[1]), 2) for line in lines}) < 2 * _FEWEST:
        return None
    forward, backward = (_alike([line for line in lines if _forward(line) == way]) for way in (True, False))
    return (forward, backward) if forward and backward else None


def _alike(lines: list[Samples]) -> Direction | None:
    """The lines together, if nearly all run along x over one kx. A blip may bend their ends."""
    model = lines[len(lines) // 2]
    _, ky, kx = model.k
    if len(kx) < 2 * _FEWEST or np.ptp(ky[len(ky) // 4 : len(ky) - len(ky) // 4]) > 0.1:
        return None
    alike = [
        line
        for line in lines
        if line.k[2] is kx or (len(line.k[2]) == len(kx) and np.abs(line.k[2] - kx).max() < _SAME)
    ]
    if len(alike) < max(_FEWEST, 0.9 * len(lines)):
        return None
    data, ky = np.stack([line.data for line in alike], axis=1), np.array([_middle(line.k[1]) for line in alike])
    return Direction(data, kx, ky, model.index, model.weight)


def _corrected(kspace: KSpace, ghost: Ghost) -> KSpace:
    moved: dict[int, Real] = {}  # lines go on sharing their kx
    turn, lines = np.complex64(cmath.exp(-1j * ghost.phase)), []
    for line in kspace.readouts:
        kz, ky, kx = line.k
        if id(kx) not in moved:
            moved[id(kx)] = delayed(kx, ghost.delay, line.index)
        lines.append(replace(line, data=line.data if _forward(line) else line.data * turn, k=(kz, ky, moved[id(kx)])))
    return replace(kspace, readouts=tuple(lines))

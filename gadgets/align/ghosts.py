"""The ghost that is left in a frame of echo-planar lines."""

import cmath
from collections import Counter
from dataclasses import replace
from operator import itemgetter, ne

import numpy as np

from pecos_stream.chain import Context, Frame
from pecos_stream.recon.arrays import Real
from pecos_stream.recon.corrections.epi import delayed
from pecos_stream.recon.corrections.ghost import Ghost, Train, find_ghost, is_forward
from pecos_stream.recon.model.kspace import KSpace

from ..locate.readout_axis import NAVIGATED

_FEWEST = 4  # changes of direction along ky
_EVERY = 16  # frames of a slice between two looks; delays drift as the gradients warm, over minutes
_SAME = 0.02  # cycles per FOV within which lines count as one partition
_SLANT = 0.1  # cycles per FOV that ky may change along the middle half of a line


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
        if looks and (train := _alternating(frame.kspace)) and (found := find_ghost(train, ghost or Ghost())):
            if not self._known:
                self._context.note(
                    f"The EPI lines show a delay of {found.delay:+z.2f} samples and a phase of {found.phase:+z.2f} rad "
                    "between the directions; the ghost was corrected (align.ghost)."
                )
            ghost = self._known[key[:2]] = found
        if ghost is None:
            return frame
        self._known[key] = ghost
        calibration = frame.calibration
        if calibration is not None and len(set(_ways(calibration).values())) == 2:
            calibration = _corrected(calibration, ghost)
        return replace(frame, kspace=_corrected(frame.kspace, ghost), calibration=calibration)


def _alternating(kspace: KSpace) -> Train | None:
    """The lines of the strongest partition, if they run along x and their two directions take turns along ky."""
    for line in () if kspace.lines else kspace.readouts:
        if len(ky := line.k[1]) > 1 and abs(ky.item(len(ky) // 4) - ky.item(len(ky) * 3 // 4)) > _SLANT:
            return None
    ways = _ways(kspace)
    if len(set(ways.values())) < 2:
        return None
    lines = [line for line in kspace.readouts if len(line.k[2]) >= 2 * _FEWEST]
    if len({line.k[0].item(0) for line in lines}) > 1:
        kz = max(lines, key=lambda line: np.vdot(line.data, line.data).real).k[0].item(0)
        lines = [line for line in lines if abs(line.k[0].item(0) - kz) < _SAME]
    rows = [(line, line.k[1].item(len(line.k[1]) // 2), ways[id(line.k[2])]) for line in lines]
    if len({round(100 * row[1]) for row in rows}) < 2 * _FEWEST:
        return None
    train = Train(*zip(*sorted(rows, key=itemgetter(1)), strict=True))
    return train if sum(map(ne, train.forward, train.forward[1:])) >= _FEWEST else None


def _ways(kspace: KSpace) -> dict[int, bool]:
    """Whether each distinct kx runs forward, by its `id`."""
    return {key: is_forward(line) for key, line in {id(line.k[2]): line for line in kspace.readouts}.items()}


def _corrected(kspace: KSpace, ghost: Ghost) -> KSpace:
    moved: dict[int, Real] = {}  # lines go on sharing their kx
    turn, lines = np.complex64(cmath.exp(-1j * ghost.phase)), []
    for line in kspace.readouts:
        kz, ky, kx = line.k
        if id(kx) not in moved:
            moved[id(kx)] = delayed(kx, ghost.delay, line.index)
        lines.append(replace(line, data=line.data if is_forward(line) else line.data * turn, k=(kz, ky, moved[id(kx)])))
    return replace(kspace, readouts=tuple(lines))

"""The gradient delays of a frame of radial spokes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pecos_stream.chain import Context, Frame
from pecos_stream.recon.arrays import Real
from pecos_stream.recon.corrections.delays import Spoke, find_delays
from pecos_stream.recon.model.kspace import KSpace, Samples

_SPOKES = {2: 32, 3: 80}  # that the fit uses, by the number of axes; its cost grows with their cube
_THROUGH = 1.5  # cycles per FOV: a spoke comes this near to k = 0, and begins at least as far before it
_FEWEST = 6  # spokes
_MOST_EXAMINED = 512
_ECHO = 20.0  # the echo's power over that at the spokes' ends, in a frame that can tell
_STREAKS = 0.8  # cycles per FOV: an uncorrected shift of this size spoils the image plainly
_TRIES = 16  # frames without such an echo, as at the edge of a stack of slices, before the search ends


class Spokes:
    """Measures the delays once for each echo and orientation: they belong to the gradients, and not to the slice."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._known: dict[tuple[object, ...], Real] = {}
        self._tries: Counter[tuple[object, ...]] = Counter()

    def __call__(self, frame: Frame) -> Frame:
        """The frame with its spokes where they were played."""
        head = frame.head
        # Tracking of motion turns the axes a little in every frame.
        key = head.encoding_space, head.contrast, *(round(5 * each, 0) for each in (*head.read_dir, *head.slice_dir))
        if self._tries[key] < _TRIES:
            self._tries[key] += _TRIES if self._measured(frame, key) else 1
        if (shift := self._known.get(key)) is None:
            return frame
        calibration = frame.calibration
        if calibration is not None and _spokes(calibration)[0]:
            calibration = _moved(calibration, shift)
        return replace(frame, kspace=_moved(frame.kspace, shift), calibration=calibration)

    def _measured(self, frame: Frame, key: tuple[object, ...]) -> bool:
        """Look for delays, and say whether the frame could tell."""
        spokes, axes = _spokes(frame.kspace)
        if not spokes:
            return True
        power = [(np.abs(line.data).astype(float) ** 2).sum(axis=0) for line in spokes]
        if not np.median([each.max() for each in power]) > _ECHO * np.mean([each[-2:] for each in power]):
            return False
        found = find_delays([_spoke(line, axes) for line in spokes], np.array(frame.fov_mm[:axes]))
        if found is not None and found.confirmed:
            if not self._known:
                shifts = ", ".join(
                    f"{shift:+z.2f} ({axis})" for shift, axis in zip(found.shift.diagonal(), "xyz", strict=False)
                )
                self._context.note(
                    f"Gradient delays move the spokes by {shifts} cycles per FOV, and were corrected (align.delays)."
                )
            self._known[key] = found.shift
        elif found is not None:
            size = float(np.abs(found.shift).max())
            (self._context.warn if size > _STREAKS else self._context.note)(
                f"The spokes miss k = 0 by about {size:.1f} cycles per FOV, in a way that gradient delays alone do not "
                "explain, and were left so. If the image has streaks or shading, take spokes over a whole turn."
            )
        return True


def _spokes(kspace: KSpace) -> tuple[list[Samples], int]:
    """Straight readouts across k = 0, spread evenly over their directions, and how many axes they move along."""
    lines: Sequence[Samples] = kspace.readouts
    axes = 3 if any(len(line.k[0]) > 1 for line in lines) else 2
    if axes == 2:  # the central partition of a stack
        lines = [line for line in lines if len(line.k[1]) > 1]
        kz = min((line.k[0].item() for line in lines), key=abs, default=0)
        lines = [line for line in lines if line.k[0].item() == kz]
    if len(lines) > _MOST_EXAMINED:  # at random, since a stride can fall in step with the order of the angles
        lines = [lines[i] for i in np.sort(np.random.default_rng(0).choice(len(lines), _MOST_EXAMINED, replace=False))]
    lines = [line for line in lines if len(line) >= 8]
    if len(lines) < _FEWEST:
        return [], axes
    points = np.array(
        [[[k.item(at % len(k)) for k in line.k[3 - axes :]] for at in (0, len(line) // 3, -1)] for line in lines]
    )
    chords = points[:, 2] - points[:, 0]
    ways = chords / np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-9)
    along = np.einsum("lpa,la->lp", points, ways)
    aside = np.linalg.norm(points - along[..., None] * ways[:, None], axis=2).max(axis=1)
    good = np.flatnonzero((aside < _THROUGH) & (along[:, 0] < -_THROUGH) & (along[:, 2] > _THROUGH))
    if len(good) < max(_FEWEST, len(lines) / 2):
        return [], axes
    chosen, nearness = [], np.full(len(good), -1.0)
    for _ in range(_SPOKES[axes]):  # each as far as can be from those before; of equals the last, in its steady state
        pick = len(good) - 1 - int(nearness[::-1].argmin())
        if nearness[pick] > 1 - 1e-6:
            break
        chosen.append(lines[good[pick]])
        nearness = np.maximum(nearness, ways[good] @ ways[good[pick]])
    return chosen if len(chosen) >= _FEWEST else [], axes


def _spoke(line: Samples, axes: int) -> Spoke:
    k = np.stack([np.broadcast_to(axis, len(line)) for axis in line.k[::-1][:axes]], axis=1).astype(float)
    return Spoke(line.data, k, (line.noise or 0.0) ** 2 / (np.ones(len(line)) if line.weight is None else line.weight))


def _moved(kspace: KSpace, shift: Real) -> KSpace:
    chords = np.array([[k.item(-1) - k.item(0) for k in line.k[::-1][: len(shift)]] for line in kspace.readouts])
    moves = np.zeros((len(chords), 3))
    moves[:, : len(shift)] = chords / np.maximum(np.linalg.norm(chords, axis=1, keepdims=True), 1e-9) @ shift.T
    lines = (
        replace(line, k=(line.k[0] + z, line.k[1] + y, line.k[2] + x))
        for line, (x, y, z) in zip(kspace.readouts, moves.tolist(), strict=True)
    )
    return replace(kspace, readouts=tuple(lines))

"""The centre of k-space along each axis that lines run along or step through."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pecos_stream.chain import Context, Frame
from pecos_stream.chain.readouts import encoding_of
from pecos_stream.recon.arrays import Real
from pecos_stream.recon.corrections.centre import Profile, across_lines, along_lines
from pecos_stream.recon.model.field.echo_shift import ECHO_SHIFT, moved
from pecos_stream.recon.model.kspace import KSpace

_FEWEST = 6  # places along an axis that show a peak
_CENTRAL_LINES = 5
_MOST_KNOWN = 1 << 14


class _Offset(NamedTuple):
    cycles: float = 0.0  # per FOV, to take off k
    mislabelled: bool = False  # otherwise the object's own phase may be the cause


class Centres:
    """Decides once for each slice, so that its echoes and repetitions keep their differences in phase."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._known: dict[tuple[int, ...], _Offset] = {}  # by kind of axis and slice; and the latest of any slice

    def __call__(self, frame: Frame) -> Frame:
        """The frame about its true centre."""
        if len(self._known) > _MOST_KNOWN:
            self._known.clear()
        power = _Power(frame.kspace)
        offsets = [self._offset(frame, power, axis) for axis in range(3)]
        if not any(offset.cycles for offset in offsets):
            return frame
        shift = [offset.cycles for offset in offsets]
        labels = [offset.cycles * offset.mislabelled for offset in offsets]
        late_s = _time_at(frame.kspace, labels) - _time_at(frame.kspace, [0, 0, 0]) if any(labels) else 0.0
        calibration, attributes = frame.calibration, dict(frame.attributes)
        if calibration is not None:  # a separate reference scan has labels of its own, which may be right
            power = _Power(calibration)
            own = [by if by and power.nearer(axis, by) else 0.0 for axis, by in enumerate(shift)]
            calibration = moved(calibration, [-by for by in own], -late_s)
        if shift != labels:
            attributes[ECHO_SHIFT] = [f"{by - label:g}" for by, label in zip(shift, labels, strict=True)][::-1]
        kspace = moved(frame.kspace, [-by for by in shift], -late_s)
        return replace(frame, kspace=kspace, calibration=calibration, attributes=attributes)

    def _offset(self, frame: Frame, power: "_Power", axis: int) -> _Offset:
        k = frame.kspace.readouts[0].k[axis]
        if frame.grid.shape[axis] == 1:  # one plane lies at k = 0, whatever its counter's centre
            one = k.item(0) and all((line.k[axis] == k[0]).all() for line in frame.kspace.readouts)
            return _Offset(k.item(0), True) if one else _Offset()
        # Echoes that run the other way, or over another range, have a centre of their own.
        kind = frame.head.encoding_space, axis, *((round(k.item(0)), round(k.item(-1))) if len(k) > 1 else ())
        key = *kind, frame.head.slice
        if key not in self._known:
            if (found := self._find(frame, power, axis, self._known.get(kind))) is None:
                return self._known.get(kind, _Offset())
            self._known[key] = self._known[kind] = found
        return self._known[key]

    def _find(self, frame: Frame, power: "_Power", axis: int, latest: _Offset | None) -> _Offset | None:
        """None where the frame holds too little signal to tell."""
        if (profile := power.along(axis)) is None:
            return _Offset()
        if (peak := profile.peak) is None:
            return None
        if abs(peak) < 1:
            return _Offset()
        encoding = encoding_of(frame.head, self._context)
        points, name = encoding.encoded.matrix[2 - axis], ("partition", "phase", "readout")[axis]
        step = encoding.recon.fov_mm[2 - axis] / encoding.encoded.fov_mm[2 - axis]
        ends = [line.k[axis].item(end) for line in frame.kspace.readouts for end in (0, -1)]
        # A partial range was meant to end at the one edge of the encoded matrix or at the other.
        explanations = [min(ends) + points // 2 * step, max(ends) - (points - 1) // 2 * step]
        if limits := encoding.limits.get(("step_2", "step_1", "")[axis]):  # an undersampled scan may stop short of them
            explanations += [(limits.minimum - limits.center + points // 2) * step]
            explanations += [(limits.maximum - limits.center - (points - 1) // 2) * step]
        cycles, mislabelled = profile.offset(peak, explanations)
        if cycles and latest and latest.cycles and abs(cycles - latest.cycles) < 2:
            return latest
        cycles = round(cycles / step) * step
        if cycles and not (latest and latest.cycles):
            self._context.note(
                f"The echo lies {cycles / step:+.0f} samples from the stated centre of k-space along the {name} axis, "
                "and k was moved to it (align.centre)."
            )
        return _Offset(cycles, mislabelled)


class _Power:
    """Where a frame's signal lies along each axis."""

    def __init__(self, kspace: KSpace) -> None:
        self._lines = kspace.readouts

    @cached_property
    def _steps(self) -> dict[int, tuple[Real, Profile]]:
        """Each line's k, and the profile, along the axes on which every readout stays put."""
        lines = self._lines
        axes = ((axis, [line.k[axis] for line in lines]) for axis in range(3))
        places = {axis: np.concatenate(k, dtype=float) for axis, k in axes if all(map((1).__eq__, map(len, k)))}
        if len(places) < 2 and not any(map(np.ptp, places.values())):
            return {}
        data = [line.data for line in lines]
        energy = np.array([*map(np.vdot, data, data)]).real / [each.shape[1] for each in data]
        if not 1e-30 < energy.max() < np.inf:  # the scanner's unit may be beyond the squares of single precision
            energy = np.array([np.mean(np.abs(line.data).astype(float) ** 2) for line in lines])
        return {axis: (k, across_lines(k, energy)) for axis, k in places.items()}

    def along(self, axis: int) -> Profile | None:
        """None unless the readouts step through the axis, or all run along it."""
        if axis in self._steps:
            profile = self._steps[axis][1]
        elif len(self._steps) == 2:
            distance = sum((k - (across.peak or 0)) ** 2 for k, across in self._steps.values())
            central = [self._lines[i] for i in np.argsort(distance)[:_CENTRAL_LINES].tolist()]
            power = np.square(np.abs(np.concatenate([line.data for line in central], axis=1)), dtype=float).sum(axis=0)
            k = [line.k[axis].repeat(len(line)) if len(line.k[axis]) == 1 else line.k[axis] for line in central]
            profile = along_lines(np.concatenate(k), power, [*map(len, k)])
        else:
            return None
        return profile if len(profile.k) >= _FEWEST else None

    def nearer(self, axis: int, shift: float) -> bool:
        """Whether the signal peaks nearer to `shift` than to 0."""
        profile = self.along(axis)
        peak = self._lines[0].k[axis].mean() if profile is None else profile.k[profile.power.argmax()]
        return bool(abs(peak - shift) < abs(peak))


def _time_at(kspace: KSpace, place: list[float]) -> float:
    """The time of the sample nearest (kz, ky, kx)."""
    if not kspace.readouts[0].dwell_s:
        return 0.0
    line = min(
        kspace.readouts,
        key=lambda line: sum((k.item() - at) ** 2 for k, at in zip(line.k, place, strict=True) if len(k) == 1),
    )
    return float(line.time_s[np.argmin(sum((k - at) ** 2 for k, at in zip(line.k, place, strict=True)))])

"""Which image each trace belongs to: as its labels say, and else as the sequence shows."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from statistics import median_low

import numpy as np

from ....errors import PecosError
from ....mrd.readout import NOT_IMAGE, Flag, calibration_only
from .axes import SAME, Axes
from .calibration import mark_calibration
from .traces import Trace

LABELS = {"SLC": "slice", "ECO": "contrast", "PHS": "phase", "REP": "repetition", "SET": "set", "AVG": "average"}
_SAME_SLICE_M = 2e-5
_NAVIGATOR_VISITS = 3  # times as often as the other lines: once in every shot
_TIMING = slice(4)  # of `_conditions`: all but the gradients
_Visits = dict[Hashable, list[Trace]]


def count(traces: Sequence[Trace], axes: Axes, notes: list[str]) -> dict[int, float]:
    """Set the counters of `FRAME` and the average. The result is each slice's offset in metres."""
    imaging = [trace for trace in traces if not trace.flags & NOT_IMAGE]
    labelled = _take_labels(traces, imaging)
    offsets = _slices(traces, imaging, axes, "slice" in labelled, notes)
    places = dict(zip(imaging, _places(imaging, axes), strict=True))
    mark_calibration(imaging, places, axes, notes)
    imaging = [trace for trace in imaging if not calibration_only(trace.flags)]
    if "contrast" not in labelled:
        # Half pulses are played under either sign of the slice gradient, and their signals added.
        signs = {np.sign(round(t.window.shot.played.gradient @ axes.basis[2])) for t in imaging if t.window.shot}
        _contrasts(_visits(imaging, places), _TIMING if signs == {-1, 1} and not axes.volume else slice(None), notes)
    imaging = [trace for trace in imaging if not trace.flags & NOT_IMAGE]
    _repeats(_visits(imaging, places), labelled, notes)
    # A navigator serves the image data that follow it.
    for trace, following in zip(traces[-2::-1], traces[:0:-1], strict=True):
        if trace.flags & NOT_IMAGE:
            trace.counters = {"repetition": following.counters.get("repetition", 0), **trace.counters}
    return offsets


def _take_labels(traces: Sequence[Trace], imaging: Sequence[Trace]) -> set[str]:
    """The counters that labels give. One that never changes says nothing: many sequences just reset them all."""
    labelled = set()
    for label, name in (*LABELS.items(), ("SEG", "segment")):
        values = sorted({trace.window.labels.get(label, 0) for trace in imaging})
        if len(values) > 1:
            labelled.add(name)
            ranks = {value: rank for rank, value in enumerate(values)}
            for trace in traces:
                trace.counters[name] = ranks.get(trace.window.labels.get(label, 0), 0)
    return labelled


def _slices(
    traces: Sequence[Trace], imaging: Sequence[Trace], axes: Axes, labelled: bool, notes: list[str]
) -> dict[int, float]:
    """A slice lies where its pulse's frequency meets its gradient."""
    shots = {shot: shot.played for trace in imaging if (shot := trace.window.shot)}
    gradients = np.array([played.gradient for played in shots.values()]) @ axes.basis.T
    sizes = np.linalg.norm(gradients, axis=1)
    if not (np.abs(gradients[:, 2]) >= 0.99 * sizes).all():  # a slab across another axis, or spokes begun in the pulse
        _refuse_turned_slices(imaging)
        gradients[:] = 0

    def offset_m(trace: Trace) -> float:
        if trace.window.shot is None or not gradients.any():
            return 0.0
        played = trace.window.shot.played
        hz_per_m = float(played.gradient @ axes.basis[2])
        return played.pulse.frequency_hz / hz_per_m if abs(hz_per_m) > 1 else 0.0

    if labelled:
        return {trace.counters["slice"]: offset_m(trace) for trace in imaging}
    found = np.unique([offset_m(trace) for trace in imaging])
    offsets = found[np.r_[True, np.diff(found) > _SAME_SLICE_M]]
    if len(offsets) > 1:
        for trace in traces:
            trace.counters["slice"] = int(np.abs(offsets - offset_m(trace)).argmin())
        notes.append(
            f"{len(offsets)} slices were told apart by their pulses' frequencies, from {1e3 * offsets[0]:.4g} to "
            f"{1e3 * offsets[-1]:.4g} mm. The label SLC overrides that."
        )
    return dict(enumerate(offsets.tolist()))


def _refuse_turned_slices(imaging: Sequence[Trace]) -> None:
    normals = set()
    for trace in imaging:
        assert trace.window.shot is not None
        gradient, chord = trace.window.shot.played.gradient, trace.window.path.k[-1]
        size = np.linalg.norm(gradient)
        if size > 1 and abs(gradient @ chord) < 0.01 * size * np.linalg.norm(chord):
            normals.add(tuple(np.abs(gradient / size).round(2).tolist()))
    if len(normals) > 1:
        raise PecosError(
            f"The sequence excites slices in {len(normals)} orientations, as a localiser does, and one scan has one. "
            "Write a sequence for each orientation."
        )


def _places(imaging: Sequence[Trace], axes: Axes) -> list[Hashable]:
    """What is equal for traces that measure the same thing.

    Within a shot the direction does not count, since that is a bipolar echo. Between shots it does for spokes, which
    may go all the way round.
    """
    places: list[Hashable] = []
    earlier: list[tuple[Hashable, np.ndarray]] = []
    for index, trace in enumerate(imaging):
        if trace.kx is not None:
            # Readout segments of one line are apart by about their length; partial echoes by less than half of it.
            ends = float(trace.kx[0]), float(trace.kx[-1])
            places.append((trace.line, 0 if ends[0] * ends[1] < 0 else round(sum(ends) / abs(ends[1] - ends[0]))))
            continue
        if index and imaging[index - 1].window.shot is not trace.window.shot:
            earlier = []
        k = trace.k(axes)
        marks = np.array([k[0], (k[(len(k) - 1) // 2] + k[len(k) // 2]) / 2, k[-1]])
        alike = (place for place, other in earlier[-16:] if _retraces(marks, other))
        places.append(next(alike, None) or tuple(np.round(marks.ravel() / SAME + 0.123).tolist()))
        earlier.append((places[-1], marks))
    return places


def _retraces(marks: np.ndarray, other: np.ndarray) -> bool:
    """Whether a path's first, middle and last points are another's, or lie back along its chord."""
    if np.abs(marks - other).max() < 2 * SAME:
        return True
    chord = other[2] - other[0]
    backward = (marks[2] - marks[0]) @ chord < 0
    return bool(backward and np.abs(np.cross(marks - other[0], chord)).max() < 2 * SAME * np.linalg.norm(chord))


def _visits(imaging: Sequence[Trace], places: dict[Trace, Hashable]) -> _Visits:
    """The traces that no counter so far tells apart, by their image and their place."""
    visits: _Visits = defaultdict(list)
    for trace in imaging:
        visits[trace.take, places[trace]].append(trace)
    return visits


def _conditions(trace: Trace) -> tuple[int, ...]:
    """What sets a trace's contrast, with times in µs: inversion time, echo time, dephasing, flip angle, gradients."""
    window, shot = trace.window, trace.window.shot
    assert shot is not None
    middle_s = trace.offset_s + window.adc.dwell_s * (trace.parts[0][2] - trace.parts[0][1]) / 2
    times_s = shot.inversion_s or 0.0, window.time_s + middle_s - shot.played.time_s, window.dephased_s + middle_s
    return (*(round(1e6 * t + 0.123) for t in times_s), round(10 * shot.played.pulse.flip_deg), shot.gradients)


def _contrasts(visits: _Visits, telling: slice, notes: list[str]) -> None:
    """Where most places are measured under several conditions, each of them is an image."""

    def sort(traces: list[Trace], by: slice) -> list[list[Trace]]:
        groups: dict[tuple[int, ...], list[Trace]] = defaultdict(list)
        for trace in traces:
            groups[_conditions(trace)[by] if traces[1:] else ()].append(trace)
        return [groups[key] for key in sorted(groups, key=lambda key: key[_TIMING])]

    variants = [sort(traces, telling) for traces in visits.values()]
    contrasts = median_low(map(len, variants))
    if contrasts == 1:  # a navigator has the same place in each train, whatever that train's gradients
        variants = [sort(traces, _TIMING) for traces in visits.values()]
    usual = median_low(len(group) for groups in variants for group in groups)
    for groups in variants:
        if len(groups) > contrasts:
            best = sorted(groups, key=lambda group: abs(len(group) - usual))[:contrasts]
            spare = [g for g in groups if g not in best and (contrasts > 1 or len(g) >= _NAVIGATOR_VISITS * usual)]
            for trace in (trace for group in spare for trace in group):
                trace.flags |= Flag.NAVIGATOR
            groups = best if contrasts > 1 else []
            groups.sort(key=lambda group: _conditions(group[0])[_TIMING])
        for contrast, group in enumerate(groups):
            for trace in group:
                trace.counters["contrast"] = contrast
    if contrasts > 1:
        sample = [_conditions(group[0]) for group in next(groups for groups in variants if len(groups) == contrasts)]
        causes = ("inversion times", "echo times", "shifts from the spin echo", "flip angles", "gradients")
        cause = next(name for name, values in zip(causes, zip(*sample, strict=True), strict=True) if len({*values}) > 1)
        notes.append(
            f"k-space is measured with {contrasts} different {cause}, and each was made an image. "
            "The label ECO overrides that."
        )


def _repeats(visits: _Visits, labelled: set[str], notes: list[str]) -> None:
    """Passes through k-space that follow one another are repetitions. Repeats within a pass are averages."""
    frames: dict[Hashable, list[list[Trace]]] = defaultdict(list)
    for traces in visits.values():
        frames[traces[0].take].append(traces)
    most_passes, averaged = 1, []
    for places in frames.values():
        starts_s = [] if "repetition" in labelled else _passes(places)
        most_passes = max(most_passes, len(starts_s) + 1)
        for traces in places:
            seen: dict[int, int] = defaultdict(int)
            for trace in traces:
                repetition = int(np.searchsorted(starts_s, trace.window.time_s, "right")) if starts_s else 0
                if starts_s:
                    trace.counters["repetition"] = repetition
                trace.counters.setdefault("average", seen[repetition])
                seen[repetition] += 1
            averaged.append(max(seen.values()))
    if most_passes > 1:
        notes.append(
            f"k-space is measured {most_passes} times over, and each pass was made an image. To average them, use the "
            "label AVG or --set buffer.counters=slice,contrast."
        )
    if max(averaged) > 1:
        repeated = sum(times > 1 for times in averaged)
        notes.append(
            f"{repeated} of {len(averaged)} readouts are taken up to {max(averaged)} times within a pass, and were "
            "averaged. The labels REP, PHS and SET keep them apart."
        )


def _passes(places: list[list[Trace]]) -> list[float]:
    """When each pass after the first begins."""
    usual = median_low(map(len, places))
    times_s = np.array([[trace.window.time_s for trace in traces] for traces in places if len(traces) == usual])
    first, last = times_s.min(axis=0), times_s.max(axis=0)
    # Lines that are taken more often, as the centre may be, leave it open where a pass ends: all is averaged.
    if 10 * len(times_s) < 9 * len(places):
        return []
    return [float(start) for start, end in zip(first[1:], last[:-1], strict=True) if start > end]

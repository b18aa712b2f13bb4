"""All that a sequence says about its scan, worked out before the first sample comes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ....errors import PecosError
from ....mrd.header import Encoding
from ....mrd.readout import KINDS, NOT_IMAGE, Flag, calibration_only
from ...reader import Options
from ..playing import Window, play
from ..playing.events import ADC, GX, Events, read_events
from ..playing.text import SequenceText
from .axes import Axes, find_axes
from .counters import count
from .encoding import encode, timing
from .navigators import mark_navigators
from .traces import Trace, cut, declared_kind


@dataclass(frozen=True)
class SequencePlan:
    """One sequence, or several that are run in turn and fill the same images."""

    files: tuple[SequenceText, ...]
    windows: list[Window]  # the ADC events, in the order in which they are run
    runs: list[int]  # how many of them each run has
    traces: list[Trace]
    axes: Axes
    encoding: Encoding
    timing: dict[str, tuple[float, ...]]
    slices_m: dict[int, float]  # each slice's offset
    duration_s: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def name(self) -> str:
        """For messages."""
        return self.files[0].path.name + (f" with {len(self.files) - 1} more" if self.files[1:] else "")

    @cached_property
    def samples(self) -> int:
        """Of one coil, in all windows."""
        return sum(window.adc.samples for window in self.windows)


def plan_sequence(paths: Sequence[Path], options: Options, *, averages: int = 1) -> SequencePlan:
    """Play the files, each `averages` times before the next."""
    if not paths:
        raise PecosError("Give at least one .seq file.")
    files = tuple(map(SequenceText.read, paths))
    notes: list[str] = []
    windows: list[Window] = []
    runs, clock_s, read = [], 0.0, []
    for file in files:
        if options.fov_mm is None and file.numbers("FOV") != files[0].numbers("FOV"):
            raise PecosError(f"{files[0].path.name} and {file.path.name} differ in FOV. Give each scan its own files.")
        if "DELAYS" in file.extensions:
            notes.append("The sequence has delays that a console can change; the file's own times were used.")
        events = read_events(file)
        stated = " ".join(file.definitions.get("refocusingangles", ())) or None
        played = play(events, options.refocusing or stated, notes)
        read.append((file, events, played))
        for average in range(averages):
            windows += _later(played, clock_s, average, averages)
            runs.append(len(played))
            clock_s += sum(events.durations_s)
    useful = [window for window in windows if not declared_kind(window)]
    if not useful:
        raise PecosError(f"{files[0].path.name} encodes no image: it has no ADC event for one after an excitation.")
    axes = find_axes(useful, files[0], options.fov_mm, notes)
    traces = cut(windows, axes)
    mark_navigators(traces)
    if all(trace.flags & NOT_IMAGE for trace in traces):
        raise PecosError(f"{files[0].path.name} encodes no image: no gradient is on while it samples.")
    slices_m = count(traces, axes, notes)
    imaging = [trace for trace in traces if not trace.flags & NOT_IMAGE]
    encoding = encode(imaging, axes, files[0], options.matrix, notes)
    for trace in {t.frame: t for t in imaging if not calibration_only(t.flags)}.values():
        trace.flags |= Flag.LAST_IN_SLICE
    _report_kinds(traces, notes)
    warnings = [text for each in read for text in _doubts(*each, axes)]
    return SequencePlan(
        files,
        windows,
        runs,
        traces,
        axes,
        encoding,
        timing(imaging, axes, encoding, files[0].path.name),
        slices_m,
        clock_s,
        tuple(dict.fromkeys(notes)),
        tuple(dict.fromkeys(warnings)),
    )


def _doubts(file: SequenceText, events: Events, played: list[Window], axes: Axes) -> Iterator[str]:
    if file.edited:
        yield (
            f"{file.path.name} was changed after it was signed, so the scan may have been run with other gradients. "
            "Use the file that was played."
        )
    # Under a gradient that alternates, several bands are those of a spectral-spatial pulse.
    for pulse in {shot.played.pulse.kind: shot.played for window in played if (shot := window.shot)}.values():
        steady = all(events.gradients[key].steady for key in events.blocks[pulse.block][GX:ADC] if key)
        if pulse.pulse.bands > 1 and steady and not axes.volume and abs(pulse.gradient @ axes.basis[2]) > 1:
            yield (
                f"{file.path.name} excites {pulse.pulse.bands} slices at once, and each image shows their sum. "
                "To part them, convert the scan to MRD with its multiband header."
            )


def _later(windows: list[Window], start_s: float, average: int, averages: int) -> list[Window]:
    """One run's windows on the clock of the whole scan."""
    if not start_s and averages == 1:
        return windows
    shots = {
        shot: replace(shot, played=replace(shot.played, time_s=shot.played.time_s + start_s))
        for shot in {window.shot for window in windows}
        if shot
    }
    return [
        replace(
            window,
            time_s=window.time_s + start_s,
            shot=window.shot and shots[window.shot],
            labels={**window.labels, "AVG": window.labels.get("AVG", 0) * averages + average},
        )
        for window in windows
    ]


def _report_kinds(traces: list[Trace], notes: list[str]) -> None:
    guessed = Counter(
        next(kind for mask, kind in KINDS.items() if trace.flags & mask)
        for trace in traces
        if trace.flags & NOT_IMAGE and not any(trace.window.labels.get(label) for label in ("NOISE", "NAV", "OFF"))
    )
    if guessed:
        counts = ", ".join(f"{number} {kind}" for kind, number in guessed.items())
        notes.append(
            f"Some readouts were taken not to be image data: {counts}. The labels NAV and NOISE override that."
        )

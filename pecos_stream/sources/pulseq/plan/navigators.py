"""Lines that a sequence takes for correction and not for the image, where no label says so."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from statistics import median_low

from ....mrd.readout import NOT_IMAGE, Flag
from .traces import Trace


def mark_navigators(traces: Sequence[Trace]) -> None:
    """Flag them. Where a shot's navigators run in both directions they serve the correction of EPI ghosts."""
    lines = [trace for trace in traces if trace.kx is not None]
    if not any("NAV" in trace.window.labels for trace in traces):
        _guess([trace for trace in lines if not trace.flags & NOT_IMAGE])
    for _, group in groupby((t for t in lines if t.flags & Flag.NAVIGATOR), lambda trace: trace.window.shot):
        navigators = list(group)
        if len({trace.flags & Flag.REVERSE for trace in navigators}) == 2:
            for trace in navigators:
                trace.flags ^= Flag.NAVIGATOR | Flag.PHASE_CORRECTION


def _guess(lines: list[Trace]) -> None:
    """In trains that move on with every echo, echoes that stay on one line are navigators."""
    shots = [
        [list(run) for _, run in groupby(shot, lambda trace: trace.line)]
        for _, shot in groupby(lines, lambda trace: trace.window.shot)
    ]
    in_trains = [run for runs in shots if len(runs) > 1 for run in runs]
    if 2 * len(in_trains) < len(shots) or not in_trains or median_low(map(len, in_trains)) > 1:
        return
    runs = [run for shot in shots for run in shot]
    measured = {run[0].line for run in runs if len(run) == 1}
    longest: Counter[tuple[float, float]] = Counter()
    for run in in_trains:
        longest[run[0].line] = max(longest[run[0].line], len(run))
    for run in runs:
        if len(run) > 1:
            # A train may set out from its navigators' line.
            needed = run[0].line not in measured and longest[run[0].line] in (0, len(run))
            for trace in run[:-1] if needed else run:
                trace.flags |= Flag.NAVIGATOR

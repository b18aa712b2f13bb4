"""The readouts that a sequence's windows become: whole lines on their grid, or paths as they were played."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ....mrd.readout import MAX_SAMPLES, Flag
from ..playing import Window
from ..playing.events import Real
from .axes import SAME, Axes

FRAME = ("slice", "contrast", "phase", "repetition", "set")  # the counters that tell one image from another
_LONGEST_GAP_S = 3e-4  # between the events of one line: a receiver's dead time, over which no time need be kept
_FEWEST_POINTS = 8  # windows without a gradient at as many places are single-point imaging
_MOST_REMEMBERED = 64  # lines of different kx, against which a new one is matched


@dataclass(eq=False, slots=True)
class Trace:
    """One readout of the scan."""

    window: Window  # its first
    parts: list[tuple[int, int, int]]  # window, first sample, sample past the last
    flags: int = 0  # of what is not image data, of calibration, and of a backward line
    kx: Real | None = None  # for a line, in cycles per FOV
    line: tuple[float, float] = (0.0, 0.0)  # its ky and kz
    counters: dict[str, int] = field(default_factory=dict)  # by `ReadoutHead` field

    @property
    def offset_s(self) -> float:
        """From its window's first sample to its own."""
        return self.parts[0][1] * self.window.adc.dwell_s

    @property
    def frame(self) -> tuple[int, ...]:
        """Equal for the traces of one image."""
        return tuple(self.counters.get(name, 0) for name in FRAME)

    @property
    def take(self) -> tuple[int, ...]:
        """Equal for those of one average of it."""
        return (*self.frame, self.counters.get("average", 0))

    def k(self, axes: Axes) -> Real:
        """`[sample, axis]` in cycles per FOV."""
        if self.kx is None:
            return axes.k(self.window.k + self.window.path.k[slice(*self.parts[0][1:])])
        k = np.empty((len(self.kx), 3))
        k[:, 0], k[:, 1:] = self.kx, self.line
        return k


def declared_kind(window: Window) -> int:
    """The flag of a window that its labels, or the want of a pulse, set apart from the image data."""
    if window.labels.get("NOISE") or window.shot is None:
        return Flag.NOISE
    return Flag.NAVIGATOR if window.labels.get("NAV") else Flag.DUMMY if window.labels.get("OFF") else 0


def cut(windows: Sequence[Window], axes: Axes) -> list[Trace]:
    """The traces of all windows, in order."""
    same = SAME / axes.fov_m.max()
    points = {tuple(axes.k(w.k).round(1)) for w in windows if w.path.length <= same and not declared_kind(w)}
    traces: list[Trace] = []
    for index, window in enumerate(windows):
        flags = declared_kind(window)
        if axes.lines is not None and flags != Flag.NOISE and (stretches := axes.lines.get(window.path)):
            for start, stop in stretches:
                k = axes.k(window.k + window.path.k[start:stop])
                ky, kz = k[len(k) // 2, 1:].tolist()
                line = Trace(window, [(index, start, stop)], flags, k[:, 0].copy(), (ky, kz * axes.volume))
                if not (traces and _join(traces[-1], line, windows)):
                    traces.append(line)
            continue
        if axes.lines is not None or (window.path.length <= same and len(points) < _FEWEST_POINTS):
            flags = flags or Flag.NAVIGATOR
        ends = [*range(0, window.adc.samples, MAX_SAMPLES), window.adc.samples]
        traces += [Trace(window, [(index, *part)], flags) for part in pairwise(ends)]
    _settle([trace for trace in traces if trace.kx is not None])
    return traces


def _join(before: Trace, after: Trace, windows: Sequence[Window]) -> bool:
    """Add a line to the one before, if it is the next piece of it."""
    assert after.kx is not None
    index, _, stop = before.parts[-1]
    last, dwell_s = windows[index], after.window.adc.dwell_s
    if before.kx is None or last.shot is not after.window.shot or index == after.parts[0][0]:
        return False
    gap_s = after.window.time_s + after.offset_s - last.time_s - stop * dwell_s
    heading = before.kx[-1] - before.kx[0]
    if not (
        gap_s < max(_LONGEST_GAP_S, 4 * dwell_s)
        and (last.adc.dwell_s, before.flags) == (dwell_s, after.flags)
        and np.allclose(before.line, after.line, rtol=0, atol=SAME)
        and min(heading * (after.kx[0] - before.kx[-1]), heading * (after.kx[-1] - after.kx[0])) > 0
        and len(before.kx) + len(after.kx) <= MAX_SAMPLES
    ):
        return False
    before.parts += after.parts
    before.kx = np.r_[before.kx, after.kx]
    return True


def _settle(lines: list[Trace]) -> None:
    """Take the file's rounding out, so that lines share their kx and lie exactly on their grid."""
    if not lines:
        return
    ky, kz = (on_grid(values).tolist() for values in np.array([trace.line for trace in lines]).T)
    known: list[Real] = []
    for trace, y, z in zip(lines, ky, kz, strict=True):
        kx = trace.kx
        assert kx is not None
        shared = next((other for other in known if len(other) == len(kx) and np.abs(other - kx).max() < SAME), None)
        if shared is None:
            shared = _even(kx)
            known = [shared, shared[::-1], *known[:_MOST_REMEMBERED]]
        trace.kx, trace.line = shared, (y, z)
        if kx[-1] < kx[0]:
            trace.flags |= Flag.REVERSE


def _even(kx: Real) -> Real:
    """The samples of a flat gradient, at whole or half steps from k = 0 where they nearly are."""
    step = abs(kx[-1] - kx[0]) / (len(kx) - 1)
    step = 1 / max(1, round(1 / step))
    first = round(2 * kx[0] / step) * step / 2
    even: Real = first + np.sign(kx[-1] - kx[0]) * step * np.arange(len(kx))
    return even if np.abs(even - kx).max() < min(SAME, step / 8) else kx


def on_grid(values: Real) -> Real:
    """Near values made equal, and moved to a regular grid if they all lie near one."""
    order = np.argsort(values)
    group = np.empty(len(values), int)
    group[order] = np.r_[0, np.cumsum(np.diff(values[order]) > SAME)]
    means = np.bincount(group, values) / np.bincount(group)
    if np.abs(means[group] - values).max() > 2 * SAME:
        return values  # too dense to be steps
    step = spacing(means)
    for origin in (0.0, step / 2, means[np.abs(means).argmin()]):
        grid = origin + step * np.round((means - origin) / step)
        if np.abs(grid - means).max() < SAME:
            return np.asarray(grid[group] + 0.0)
    return means[group]


def spacing(distinct: Real) -> float:
    """The step of the grid on which rising values lie: 1 if they allow it, or if they lie on none."""
    offsets = distinct - distinct[0]
    if np.abs(offsets - offsets.round()).max() < 2 * SAME:
        return 1.0
    gaps = np.diff(distinct)
    least = gaps[gaps < 1.2 * gaps.min()].mean()
    counts = np.r_[0, np.cumsum(np.round(gaps / least))]
    step = float(offsets[-1] / counts[-1])
    return step if np.abs(offsets - step * counts).max() < 2 * SAME else 1.0

"""Scans sorted into slices and echoes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from ...chain.catalog import Catalog
from ...chain.context import Context, Notice, Report
from ...chain.gadget import GadgetSettings, gadget
from ...chain.items import Frame
from ...chain.runner import Step
from ...errors import PecosError
from ...mrd.geometry import Signs, centred_affine, k_signs, orthonormal
from ...mrd.header import Header
from ...mrd.header.reader import parse_header
from ...mrd.image import Image
from ...mrd.readout import Scan
from ...recon.arrays import Real
from ...recon.maps.coils import absorb
from ...recon.model.field.echo_shift import echo_shift, moved

# From the first of these on, a chain treats each echo in a way of its own, which their phases must not show.
_TOO_LATE = {"compress", "extend", "field_map", "phase_map", "art", "fft"}
_COUNTERS = "contrast", "set", "repetition", "phase"
_SAME_MM = 0.05

Reporter = Callable[[Report], None]


@dataclass(frozen=True)
class Echoes:
    """The frames that a map is made from."""

    header: Header
    signs: Signs
    frames: list[list[Frame]]  # [slice][echo], the slices in their order in space
    times_ms: tuple[float, ...]
    step_mm: float | None  # from one plane to the next along `slice_dir`; None if they lie on no regular grid

    @property
    def affine(self) -> Real | None:
        """From the indices (x, y, z, 1) of the finished images to mm along LPS, if the scan says where it lies."""
        frame = self.frames[0][0]
        head, matrix = frame.head, np.array(frame.grid.matrix[::-1])
        if self.step_mm is None or not self.header.encodings[head.encoding_space].fov_known:
            return None
        return centred_affine(_axes(frame).T * [*(frame.fov_mm / matrix)[:2], self.step_mm], head.position, matrix)


def gather(
    scans: Sequence[Scan], times_ms: Sequence[float] | None, chain: str, settings: Mapping[str, Any], report: Reporter
) -> Echoes:
    """Run each scan through the first part of the chain. The echoes are the contrasts of one scan after another's."""
    whole = Catalog().load(chain, settings)
    steps = tuple(takewhile(lambda step: step.name not in _TOO_LATE, whole.steps))
    headers, found = [parse_header(scan.xml) for scan in scans], list[list[Frame]]()

    @gadget
    def keep(frames: Iterator[Frame], settings: GadgetSettings) -> Iterator[Image]:
        found.append([_as_measured(frame) for frame in frames])
        yield from ()

    for scan, header in zip(scans, headers, strict=True):
        for text in scan.notices:
            report(Notice("warning", text))
        shortened = replace(whole, steps=(*steps, Step("fieldmap", keep, GadgetSettings())))
        list(shortened.run(scan.readouts, Context(header, report)))
    if not all(found):
        raise PecosError("A scan holds no image data, so the field cannot be measured. Check it with inspect.")
    series = _series(found, times_ms)
    times = tuple(times_ms or _header_times(series, headers))
    if not (np.isfinite(times).all() and np.ptp(times) > 0):
        raise PecosError(
            f"The echoes' times are {', '.join(f'{time:g}' for time in times)} ms, and a map needs two that differ. "
            "Give each echo's time, or each readout's shift from its spin echo, with --times."
        )
    frames, step_mm = _stacked(_by_slice(list(series.values()), report), report)
    given = (signs for step in whole.steps if (signs := getattr(step.settings, "k_signs", None)))
    return Echoes(headers[0], next(given, None) or k_signs(headers[0]), frames, times, step_mm)


def _as_measured(frame: Frame) -> Frame:
    """With its embedded calibration lines. An echo off the centre shows the field's gradient, so it goes back there."""
    kspace, _ = absorb(frame.kspace, frame.calibration, frame.grid)
    return replace(frame, kspace=moved(kspace, echo_shift(frame.attributes)))


def _series(found: list[list[Frame]], times_ms: Sequence[float] | None) -> dict[tuple[int, int], list[Frame]]:
    """The frames by scan and echo. Times that are given may also be those of another counter than the contrast."""
    counts = []
    for counter in _COUNTERS if times_ms else _COUNTERS[:1]:
        series: dict[tuple[int, int], list[Frame]] = {}
        for index, frames in enumerate(found):
            for frame in frames:
                series.setdefault((index, getattr(frame.head, counter)), []).append(frame)
        if len(series) > 1 and len(series) == len(times_ms or series):
            return dict(sorted(series.items()))
        counts.append(len(series))
    if max(counts) > 1:
        raise PecosError(
            f"--times gives {len(times_ms or ())} time(s), and there are {next(n for n in counts if n > 1)} echoes."
        )
    raise PecosError(
        "The scan has one echo, and a field map needs two or more. Give a second file whose readout is shifted in "
        "time, or, if the echoes are counted as sets or repetitions, give their times with --times."
    )


def _header_times(series: dict[tuple[int, int], list[Frame]], headers: list[Header]) -> list[float]:
    times: list[float] = []
    for index, header in enumerate(headers):
        contrasts, listed = [echo for scan, echo in series if scan == index], header.sequence.get("TE", ())
        if len(listed) < len(contrasts):
            raise PecosError(
                f"The header gives {len(listed)} echo time(s) for {len(contrasts)} echo(es). Give --times, in ms."
            )
        times += [listed[echo] for echo in contrasts] if contrasts[-1] < len(listed) else listed[: len(contrasts)]
    return times


def _by_slice(series: list[list[Frame]], report: Reporter) -> list[list[Frame]]:
    tables = [{frame.head.slice: frame for frame in reversed(frames)} for frames in series]
    if any(len(table) < len(frames) for table, frames in zip(tables, series, strict=True)):
        report(Notice("info", "Some slices were taken more than once; the map is made from the first of each."))
    if any(table.keys() != tables[0].keys() for table in tables):
        raise PecosError("Some slices lack an echo, so the field cannot be measured. Check that the scan is whole.")
    frames = [[table[index] for table in tables] for index in sorted(tables[0])]
    first = frames[0][0]
    for echoes in frames:
        for frame in echoes:
            alike = (frame.grid, frame.kspace.coils) == (first.grid, first.kspace.coils)
            if not (alike and np.allclose(_axes(frame).T * frame.fov_mm, _axes(first).T * first.fov_mm, atol=_SAME_MM)):
                raise PecosError(
                    "The images differ in matrix, FOV, tilt or channels. A map is made from one volume or one stack of "
                    "parallel slices, taken alike at each time."
                )
            if not np.allclose(frame.head.position, echoes[0].head.position, atol=_SAME_MM):
                raise PecosError(
                    "The echoes of a slice were taken in different places, so their phases cannot be compared."
                )
    return frames


def _axes(frame: Frame) -> Real:
    return np.array(orthonormal((frame.head.read_dir, frame.head.phase_dir, frame.head.slice_dir)))


def _stacked(frames: list[list[Frame]], report: Reporter) -> tuple[list[list[Frame]], float | None]:
    """The slices in their order in space, and the step between planes."""
    first = frames[0][0]
    if len(frames) == 1:
        return frames, first.fov_mm[2] / first.grid.matrix[0]
    if first.grid.shape[0] > 1:
        raise PecosError("The scan has several slabs. Measure the field in one volume, or in a stack of slices.")
    places, normal = np.array([echoes[0].head.position for echoes in frames]), _axes(first)[2]
    heights = (places - places[0]) @ normal
    order = np.argsort(heights if heights[1] > 0 else -heights)
    step_mm = float(heights[order[-1]] - heights[order[0]]) / (len(frames) - 1)
    regular = places[order[0]] + np.outer(np.arange(len(frames)) * step_mm, normal)
    if abs(step_mm) > _SAME_MM and np.allclose(places[order], regular, atol=_SAME_MM):
        return [frames[index] for index in order], step_mm
    report(
        Notice(
            "info", "The slices' positions lie on no regular grid. Plane n of the map serves slice n of a like scan."
        )
    )
    return frames, None

"""Calibration from lines that take turns over the frames of a series (TGRAPPA; Breuer et al., MRM 53:981, 2005)."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Frame
from pecos_stream.chain.readouts import encoding_of
from pecos_stream.recon.corrections.averages import path_of
from pecos_stream.recon.model.kspace import KSpace, Samples

_RADIUS = 20  # cycles per FOV along y and z, which coil maps do not go past
_ROUNDS = 4  # that are pooled; their mean has fewer ghosts of what moves than one round has
_LONGEST = 32  # frames in a round
_SERIES = 256  # that are remembered


@dataclass
class _Series:
    recent: deque[list[Samples]] = field(default_factory=deque)  # the central readouts of the latest frames
    waiting: list[Frame] = field(default_factory=list)
    round: int = 0  # frames after which the lines repeat, once known
    shared: bool = False  # too few coils to fill the gaps, so the neighbours' lines do


def with_pooled_lines(frames: Iterator[Frame], counters: Sequence[str], context: Context) -> Iterator[Frame]:
    """Give each frame of an interleaved scan the centres of its latest neighbours. The first wait for a whole round."""
    known: dict[object, _Series] = {}
    for frame in frames:
        encoding = encoding_of(frame.head, context)
        turning = {encoding.interleaving} & set(counters) or {"repetition", "phase"}
        if encoding.calibration_mode != "interleaved" or encoding.multiband or frame.calibration is not None:
            yield frame
            del frame
            continue
        name = attrgetter("encoding_space", *(name for name in counters if name not in turning))(frame.head)
        series = known.setdefault((name, frame.kspace.coils), _Series())
        factor = min(math.prod(encoding.acceleration), _LONGEST)
        series.shared = frame.kspace.coils < factor
        lines = [line for line in frame.kspace.readouts if series.shared or _central(line)]
        if not series.round:
            seen = {path_of(line) for earlier in series.recent for line in earlier}
            if series.recent and seen.issuperset(map(path_of, lines)) and factor == 1:
                series.round = len(series.recent)
            elif len(series.recent) + 1 == (factor if factor > 1 else _LONGEST):
                series.round = len(series.recent) + 1
        series.recent.append(lines)
        series.waiting.append(frame)
        if series.round:
            if len(series.recent) > (1 if series.shared else _ROUNDS) * series.round:
                series.recent.popleft()
            yield from _release(series, context)
        if len(known) > _SERIES:
            yield from _release(known.pop(next(iter(known))), context)
    for series in known.values():
        yield from _release(series, context)


def _central(line: Samples) -> bool:
    return all(len(k) > 1 or abs(k[0]) <= _RADIUS for k in line.k[:2])


def _release(series: _Series, context: Context) -> Iterator[Frame]:
    pooled = tuple(line for lines in series.recent for line in lines)
    paths = len(set(map(path_of, pooled)))
    adds = paths > len(set(map(path_of, series.recent[-1])))
    while series.waiting:
        frame = series.waiting.pop(0)
        if adds and series.shared:
            context.warn(
                "The coils are too few for the acceleration, so each image takes its missing lines from the other "
                f"{series.round - 1} of its round, and quick changes are blurred. Use more coils or less acceleration."
            )
            own = set(map(path_of, frame.kspace.readouts))
            others = tuple(line for line in pooled if path_of(line) not in own)
            frame = replace(frame, kspace=KSpace(frame.kspace.readouts + others))
        elif adds:
            context.note("The lines take turns over the frames, so the coil maps come from neighbouring frames.")
            frame = replace(frame, calibration=KSpace(pooled, borrowed=True))
        yield frame

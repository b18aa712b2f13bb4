"""Readouts that a frame holds more than once: averages, or other images that no counter tells apart."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from operator import attrgetter
from typing import Literal

from pecos_stream.chain.context import Context
from pecos_stream.mrd.readout import USER_COUNTERS, ReadoutHead
from pecos_stream.recon.corrections.averages import align, path_of, paths_of, plain_mismatch
from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.model.kspace import KSpace, Samples

from .open_frame import Layout

Meaning = Literal["auto", "average", "contrast", "repetition"]

_FEWEST = 4  # different readouts, below which a frame is no image to compare
_ECHOES = 0.05  # mismatch of neighbouring readouts; averages that close in time differ by less
_SERIES = 0.1  # mismatch of whole images that follow each other, after alignment
_UNLIKE = 0.3  # mismatch after alignment that drift and a little motion do not reach


@dataclass
class Part:
    """The readouts of one image, with their heads."""

    head: ReadoutHead
    heads: list[ReadoutHead]
    readouts: list[Samples]
    counter: str = ""  # a user counter that set it apart


def turns(keys: Iterable[Hashable]) -> list[int]:
    """For each key, how often it has come before."""
    seen: defaultdict[Hashable, Iterator[int]] = defaultdict(count)
    return [next(seen[key]) for key in keys]


def groups(labels: Iterable[Hashable]) -> list[list[int]]:
    """The places of each label, in the order in which the labels first come."""
    places: dict[Hashable, list[int]] = {}
    for place, label in enumerate(labels):
        places.setdefault(label, []).append(place)
    return list(places.values())


def takes_of(part: Part, layout: Layout) -> list[list[int]]:
    """The places of each average's readouts. A path that returns under the same counters begins one too."""
    counted = attrgetter(*(n for n in layout.inner if n not in ("step_1", "step_2", "segment")), "encoding_space")
    labels = list(map(counted, part.heads))
    return groups(zip(labels, turns(zip(labels, paths_of(part.readouts), strict=True)), strict=True))


def first_take(lines: list[Samples]) -> list[Samples]:
    """The first readout along each path."""
    return [line for line, turn in zip(lines, turns(map(path_of, lines)), strict=True) if not turn]


def averaged(
    readouts: list[Samples], takes: Sequence[Sequence[int]], grid: Grid, calibration: KSpace | None, context: Context
) -> tuple[list[Samples], bool]:
    """The readouts with their averages aligned, and whether that changed them."""
    if len(takes) == 1:
        return readouts, False
    found = align(readouts, takes, grid, calibration)
    for cause in sorted(found.causes):
        context.note(f"Averages differ in {cause}, and were aligned to the first.")
    if found.mismatch > _UNLIKE:
        context.warn(
            f"Averages differ by more than {_UNLIKE:.0%} even when aligned, so their mean may be blurred or have dark "
            "patches. The subject may have moved. To see each one, add average to buffer.counters."
        )
    return found.readouts, bool(found.causes)


class Repeats:
    """Decides what it means that a frame has each of its readouts several times, under the same counters."""

    def __init__(self, meaning: Meaning, context: Context) -> None:
        self._meaning, self._context = meaning, context

    def parts(self, whole: Part, layout: Layout) -> list[Part]:
        """The images in a frame."""
        if self._meaning == "average":
            return [whole]
        counters = attrgetter(*(name for name in layout.inner if name != "segment"), "encoding_space")
        keys = [(counters(head), _where(line)) for head, line in zip(whole.heads, whole.readouts, strict=True)]
        takes = groups(turn := turns(keys))
        if len(takes) == 1 or len(takes[0]) < _FEWEST or len(takes[-1]) < 0.8 * len(takes[0]):
            return [whole]
        parts = [Part(whole.head, [whole.heads[i] for i in take], [whole.readouts[i] for i in take]) for take in takes]
        telling = [name for name in (*USER_COUNTERS, "segment") if _tells(name, whole.heads, turn)]
        if self._meaning == "auto" and telling and telling[0] != "segment":
            self._context.note(
                f"Lines repeat with other values of {telling[0]}, and each value was made an image of its own. "
                "If they are averages, set buffer.repeated_lines to average."
            )
            return [replace(part, head=_centre(part, whole), counter=telling[0]) for part in parts]
        if self._meaning == "auto":
            in_turn = takes[1][0] < takes[0][len(takes[0]) // 2]
            if not self._differ(parts, in_turn, layout):
                if not telling:
                    self._context.note(
                        "Lines repeat with the same counters, and were taken for averages. "
                        "If they are echoes, set buffer.repeated_lines to contrast."
                    )
                return [whole]
            self._meaning = "contrast" if in_turn else "repetition"  # for good, so that all slices are treated alike
            which = "only segment" if telling else "no counter"
            self._context.warn(
                f"Each line comes {len(parts)} times with different signals, and {which} "
                f"tells them apart. They were made {len(parts)} images, numbered in {self._meaning}. Count echoes in "
                "contrast and a series in repetition; if they are averages, set buffer.repeated_lines to average."
            )
        for index, part in enumerate(parts):
            part.head = replace(_centre(part, whole))
            setattr(part.head, self._meaning, (getattr(whole.head, self._meaning) * len(parts) + index) % 65536)
        return parts

    def _differ(self, parts: list[Part], in_turn: bool, layout: Layout) -> bool:
        first = parts[0].readouts
        if in_turn and layout.encoding.trajectory != "epi":
            # Lines that run the other way are the next echo of a bipolar readout.
            found = (plain_mismatch(first, part.readouts) for part in (parts[1], parts[-1]))
            return any(mismatch is None or mismatch > _ECHOES for mismatch in found)
        both = first + parts[-1].readouts
        return align(both, [range(len(first)), range(len(first), len(both))], layout.grid).mismatch > _SERIES


def _where(readout: Samples) -> Hashable:
    """A line that crosses kx = 0 is the same whichever way it runs."""
    kz, ky, kx = readout.k
    return (kz.item(), ky.item()) if len(kz) == 1 == len(ky) and kx.item(0) * kx.item(-1) < 0 else path_of(readout)


def _tells(name: str, heads: list[ReadoutHead], turn: list[int]) -> bool:
    """Whether a counter has one value for each turn."""
    if getattr(heads[0], name) == getattr(heads[turn.index(1)], name):
        return False
    pairs = set(zip(map(attrgetter(name), heads), turn, strict=True))
    return len(pairs) == max(turn) + 1 == len({value for value, _ in pairs})


def _centre(part: Part, whole: Part) -> ReadoutHead:
    """The part's own head on the line that heads the whole frame."""
    steps = attrgetter("step_1", "step_2")
    return next((head for head in part.heads if steps(head) == steps(whole.head)), part.heads[0])

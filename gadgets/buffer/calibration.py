"""Calibration-only lines, kept for the frames of their slice."""

from dataclasses import dataclass, field, replace

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Placed
from pecos_stream.chain.readouts import encoding_of
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import ReadoutHead
from pecos_stream.recon.model.kspace import Samples


@dataclass(eq=False)
class _Reference:
    head: ReadoutHead
    lines: list[Samples] = field(default_factory=list)
    size_bytes: int = 0


def _kind(head: ReadoutHead) -> tuple[int, ...]:
    return (head.contrast, head.set, head.phase, head.encoding_space)


def centred(lines: list[Samples], context: Context) -> list[Samples]:
    """The lines about k = 0. A separate reference scan may count them from its own first line, not the image's."""
    if not lines or any(len(k) > 1 for line in lines for k in line.k[:2]):
        return lines
    shift = [0.0, 0.0]
    for axis in (0, 1):
        places = sorted({line.k[axis].item() for line in lines})
        middle, near = places[len(places) // 2], 1.5 * min(np.diff(places), default=np.inf)
        if abs(middle) > near:
            strongest = max(lines, key=lambda line: np.abs(line.data).max()).k[axis].item()
            if abs(strongest - middle) < min(2 * near, abs(strongest)):
                shift[axis] = middle
    if not any(shift):
        return lines
    context.note("The calibration lines are counted apart from the image's; their middle was taken for k = 0.")
    return [replace(line, k=(line.k[0] - shift[0], line.k[1] - shift[1], line.k[2])) for line in lines]


class Calibrations:
    """The latest reference of each slice and kind. A new repetition of one replaces it, so memory stays flat."""

    def __init__(self, context: Context) -> None:
        self.size_bytes = 0
        self._context = context
        self._slices: dict[int, dict[tuple[int, ...], _Reference]] = {}

    def __bool__(self) -> bool:
        return bool(self._slices)

    def add(self, placed: Placed) -> None:
        """Keep a line."""
        head = placed.head
        kinds = self._slices.setdefault(head.slice, {})
        reference = kinds.get(_kind(head))
        if reference is None or reference.head.repetition != head.repetition:
            self.size_bytes -= reference.size_bytes if reference else 0
            reference = kinds[_kind(head)] = _Reference(head)
        reference.lines.append(placed.samples)
        size = 512 + placed.samples.data.nbytes
        reference.size_bytes += size
        self.size_bytes += size

    def own(self, head: ReadoutHead) -> list[Samples] | None:
        """The lines with the very counters of `head`. The list grows as more of them come."""
        reference = self._slices.get(head.slice, {}).get(_kind(head))
        return reference.lines if reference and reference.head.repetition == head.repetition else None

    def covers(self, head: ReadoutHead) -> bool:
        """Whether the slice has any reference."""
        return head.slice in self._slices

    def heads(self) -> list[ReadoutHead]:
        """One for each slice that has a reference."""
        return [next(iter(kinds.values())).head for kinds in self._slices.values()]

    def nearest(self, head: ReadoutHead, encoding: Encoding) -> list[Samples]:
        """The slice's reference that is most like `head`, with k in cycles per FOV of `encoding`."""
        if not (kinds := self._slices.get(head.slice)):
            return []
        reference = kinds[max(kinds, key=lambda kind: [a == b for a, b in zip(kind, _kind(head), strict=True)])]
        source = encoding_of(reference.head, self._context)
        x, y, z = np.divide(encoding.recon.fov_mm, source.recon.fov_mm).tolist()
        if not (encoding.fov_known and source.fov_known) or (x, y, z) == (1, 1, 1):
            return list(reference.lines)
        shared = {id(line.k[2]): line.k[2] for line in reference.lines}
        kx = {key: axis * x for key, axis in shared.items()}
        return [replace(line, k=(line.k[0] * z, line.k[1] * y, kx[id(line.k[2])])) for line in reference.lines]

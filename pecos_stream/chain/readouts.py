"""What a readout is, by its flags, and the checks that every gadget ahead of the buffer shares."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..errors import PecosError
from ..mrd.header import Encoding
from ..mrd.readout import Flag, Readout, ReadoutHead
from ..mrd.runs import Run
from ..recon.model.samples import Samples
from .context import Context
from .items import Placed

# Plain integers, as for `KINDS`.
REVERSE = int(Flag.REVERSE)
ALSO_CALIBRATION = int(Flag.CALIBRATION_AND_IMAGING)
LAST_IN_MANY = int(Flag.LAST_IN_REPETITION | Flag.LAST_IN_MEASUREMENT)
LAST = int(Flag.LAST_IN_SLICE) | LAST_IN_MANY  # the flags that can end a frame
CONTINUED = 1 << 64  # past the format's flags: the rest of this readout follows, so do not count it as a line

RADIAL = ("radial", "goldenangle")
ROUND = (*RADIAL, "spiral")  # trajectory types that are not made of parallel lines


@dataclass(slots=True)
class PlacedRun(Run[Placed]):
    """A run whose samples each have their k. Nobody else holds its `Samples`, so a gadget may change them."""

    samples: list[Samples]
    parallel: bool = False  # they are lines along x
    span: float = 0.0  # cycles per FOV that lie at least between the ends of each

    def one(self, row: int) -> Placed:
        return Placed(self.heads[row], self.samples[row])

    def part(self, rows: slice) -> Self:
        return type(self)(self.heads[rows], self.samples[rows], self.parallel, self.span)


def marker(head: ReadoutHead) -> Readout:
    """A readout without samples, which carries the LAST flags of a dropped one to the buffer."""
    return Readout(replace(head, flags=head.flags | Flag.DUMMY), np.zeros((1, 0), np.complex64))


def size_bytes(readout: Readout) -> int:
    """What it costs to keep a readout, its header included."""
    return 1024 + readout.data.nbytes + (0 if readout.trajectory is None else readout.trajectory.nbytes)


def encoding_of(head: ReadoutHead, context: Context) -> Encoding:
    """The encoding space of a readout."""
    encodings = context.header.encodings
    if head.encoding_space < len(encodings):
        return encodings[head.encoding_space]
    context.warn(
        f"Readouts name an encoding space beyond the header's {len(encodings)}; the geometry of the first was assumed."
    )
    return encodings[0]


def central_line(encoding: Encoding) -> tuple[int, int]:
    """The `step_1` and `step_2` of the line through k = 0, by the header."""
    line, partition = (encoding.limits.get(name) for name in ("step_1", "step_2"))
    _, lines, partitions = encoding.encoded.matrix
    return (line.center if line else lines // 2), (partition.center if partition else partitions // 2)


def check_coils(coils: int, context: Context) -> None:
    """Refuse more channels than the server allows."""
    if coils > context.limits.coils:
        raise PecosError(
            f"A readout has {coils} channels, and the limit `coils` is {context.limits.coils}. "
            "Send fewer channels, or raise the limit."
        )

"""Where a frame ends: held readouts must go on then, lest an image wait for them."""

import math

from pecos_stream.chain.readouts import LAST
from pecos_stream.mrd.header import Header
from pecos_stream.mrd.readout import NOT_IMAGE, ReadoutHead


class FrameEnds:
    """Sees every readout. It may take too many for a frame's last, which costs only time."""

    def __init__(self, header: Header) -> None:
        encoding = header.encodings[0]
        spans = [encoding.limits.get(name) for name in ("step_1", "step_2")]
        sizes = zip(spans, encoding.encoded.matrix[1:], encoding.acceleration, strict=True)
        # In one frame, as far as the header tells.
        self.lines = math.prod(-(-max(span.size if span else size, 1) // max(step, 1)) for span, size, step in sizes)
        self._count, self._repetition = 0, -1

    def repeats(self, head: ReadoutHead) -> bool:
        """Whether this readout begins another repetition."""
        return head.repetition != self._repetition

    def skip(self, count: int) -> None:
        """Count image readouts of the same repetition, where it does not matter whether they end a frame."""
        self._count += count

    def __call__(self, head: ReadoutHead) -> bool:
        """Whether a frame may be complete with this readout."""
        if head.flags & NOT_IMAGE:
            return bool(head.flags & LAST)
        self._count += 1
        repeated, self._repetition = 0 <= self._repetition != head.repetition, head.repetition
        if repeated:
            self._count = 1
        return bool(head.flags & LAST) or repeated or (self.lines > 1 and self._count % self.lines == 0)

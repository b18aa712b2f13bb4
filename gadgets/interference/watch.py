"""Readouts pass at once until there is a sign of interference. From then on they are held, and mended in blocks."""

import math
from collections import deque
from collections.abc import Iterator

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import size_bytes
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import NOT_IMAGE, Flag, Readout
from pecos_stream.recon.corrections.interference import spikes as bursts
from pecos_stream.recon.corrections.interference.line_search import LEAST_READOUTS, has_tone

from .frame_ends import FrameEnds, centre
from .mend import Mender

_NOISE = int(Flag.NOISE)
_OPENING = 32  # readouts that wait for the first search for lines
_STRIDE, _RECENT = 96, 24  # after that, it is repeated this often at first, on this many readouts
_BLOCK_BYTES = 8 << 20
_EARLIER_BYTES = 4 << 20  # of readouts that have gone on, kept for comparison


def watched(readouts: Iterator[Readout], context: Context, mender: Mender, *, hold: bool) -> Iterator[Readout]:
    """The readouts in their order. Those of a clean scan are the very same objects."""
    ends, lines = FrameEnds(context.header), mender.lines
    # Half a frame at most, so that the rest of the chain has caught up by the frame's end.
    opening = min(_OPENING, ends.lines // 2) if lines and ends.lines >= 2 * LEAST_READOUTS else 0
    # Within one shot a line keeps its phase, as a point in the image does. Only a noise window tells them apart.
    searching = lines and context.header.encodings[0].trajectory not in ("epi", "spiral")
    next_search = _STRIDE
    look = _SpikeWatch(context.header.encodings[0]) if mender.spikes else None
    earlier: deque[Readout] = deque(maxlen=1)
    held: list[Readout] = []
    count = room = 0
    suspect = hold
    for readout in readouts:
        flags, ended = readout.head.flags, ends(readout.head)
        if not flags & NOT_IMAGE:
            count += 1
            if count == 1:
                earlier = deque(earlier, max(_EARLIER_BYTES // size_bytes(readout), _RECENT))
        elif flags & _NOISE:
            mender.listen(readout)
            searching = searching or (lines and readout.data.size > 0 and has_tone(readout.data[0]))
        if not suspect:
            suspect = look is not None and look(readout)
            if searching and count >= next_search and not (suspect or ended):
                next_search = count + max(_STRIDE, count // 4)
                suspect = mender.shows_lines([earlier[-n] for n in range(min(_RECENT, len(earlier)), 0, -1)])
            if not (suspect or held or (searching and count < opening)):
                earlier.append(readout)
                yield readout
                continue
        room = (room if held else _BLOCK_BYTES) - size_bytes(readout)
        held.append(readout)
        due = ended or room < 0
        if not suspect and (due or count >= opening):
            suspect = mender.shows_lines(held)
            due = due or not suspect
        if due:
            done = mender.mend(list(earlier), held) if suspect else held
            earlier.extend(held)
            held, suspect = [], hold or mender.found
            yield from done
    if held and (suspect or mender.shows_lines(held)):
        held = mender.mend(list(earlier), held)
    yield from held
    mender.tell()


class _SpikeWatch:
    """Looks at one channel of each readout, for a few µs."""

    def __init__(self, encoding: Encoding) -> None:
        self._centre, lines = centre(encoding)[0], encoding.encoded.matrix[1]
        self._central = 2 + lines // 16 if encoding.trajectory == "cartesian" else math.inf
        self._channels = self._channel = 0
        self._last = -9  # where the readout before had an isolated peak

    def __call__(self, readout: Readout) -> bool:
        head, (channels, count) = readout.head, readout.data.shape
        start, stop = head.discard_pre, count - head.discard_post
        if stop - start < bursts.LEAST_SAMPLES or not channels or head.flags & NOT_IMAGE & ~_NOISE:
            return False
        if channels != self._channels:
            self._channels, self._channel = channels, int(np.abs(readout.data).max(axis=1).argmax())
        middle, reach = head.center_sample - start, 4 + count // 64
        echo = range(0) if head.flags & _NOISE else range(max(middle - reach, 0), middle + reach)
        central = abs(head.step_1 - self._centre) <= self._central
        at = bursts.isolated_peak(readout.data[self._channel, start:stop], echo, central=central)
        last, self._last = self._last, -9 if at is None else at
        return at is not None and abs(at - last) > 3

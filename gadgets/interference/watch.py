"""Readouts pass at once until there is a sign of interference. From then on they are held, and mended in blocks."""

import math
from collections import deque
from collections.abc import Iterable
from itertools import islice, repeat

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import central_line, size_bytes
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import NOT_IMAGE, Flag, Readout, ReadoutHead
from pecos_stream.mrd.runs import ReadoutRun, Readouts, cut
from pecos_stream.recon.arrays import Complex
from pecos_stream.recon.corrections.interference import spikes as bursts
from pecos_stream.recon.corrections.interference.line_search import LEAST_READOUTS, has_tone

from .frame_ends import FrameEnds
from .mend import Mender

_NOISE = int(Flag.NOISE)
_NEITHER = NOT_IMAGE & ~_NOISE  # image data nor noise
_OPENING = 32  # readouts that wait for the first search for lines
_STRIDE, _RECENT = 96, 24  # after that, it is repeated this often at first, on this many readouts
_BLOCK_BYTES = 8 << 20
_EARLIER_BYTES = 4 << 20  # of readouts that have gone on, kept for comparison

_Passed = Readout | tuple[ReadoutRun, int]  # few are looked at again, so those of a run stay in it


def watched(readouts: Readouts, context: Context, mender: Mender, *, hold: bool) -> Readouts:
    """The readouts in their order. Those of a clean scan are the very same objects."""
    ends, lines = FrameEnds(context.header), mender.lines
    # Half a frame at most, so that the rest of the chain has caught up by the frame's end.
    opening = min(_OPENING, ends.lines // 2) if lines and ends.lines >= 2 * LEAST_READOUTS else 0
    # Within one shot a line keeps its phase, as a point in the image does. Only a noise window tells them apart.
    searching = lines and context.header.encodings[0].trajectory not in ("epi", "spiral")
    next_search = _STRIDE
    look = _SpikeWatch(context.header.encodings[0]) if mender.spikes else None
    earlier: deque[_Passed] = deque(maxlen=1)
    held: list[Readout] = []
    count = room = 0
    suspect = hold

    def unsuspected(run: ReadoutRun) -> int:
        if suspect or held or ends.repeats(run.head) or (searching and count < opening):
            return 1
        most = min(len(run), next_search - count - 1) if searching else len(run)
        return max(look.clean(run, most) if look and most > 1 else most, 1)

    for readout in cut(readouts, unsuspected):
        if isinstance(readout, ReadoutRun):
            count += len(readout)
            ends.skip(len(readout))
            earlier.extend(zip(repeat(readout), range(len(readout))))
            yield readout
            continue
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
                suspect = mender.shows_lines(_single(islice(reversed(earlier), _RECENT))[::-1])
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
            done = mender.mend(_single(earlier), held) if suspect else held
            earlier.extend(held)
            held, suspect = [], hold or mender.found
            yield from done
    if held and (suspect or mender.shows_lines(held)):
        held = mender.mend(_single(earlier), held)
    yield from held
    mender.tell()


def _single(passed: Iterable[_Passed]) -> list[Readout]:
    return [each if isinstance(each, Readout) else each[0].one(each[1]) for each in passed]


class _SpikeWatch:
    """Looks at one channel of each readout, for a µs or two."""

    def __init__(self, encoding: Encoding) -> None:
        self._centre, lines = central_line(encoding)[0], encoding.encoded.matrix[1]
        self._central = 2 + lines // 16 if encoding.trajectory == "cartesian" else math.inf
        self._channels = self._channel = 0
        self._last = -9  # where the readout before had an isolated peak

    def __call__(self, readout: Readout) -> bool:
        if not readout.data.size or readout.head.flags & _NEITHER:
            return False
        if len(readout.data) != self._channels:
            self._channels, self._channel = len(readout.data), int(np.abs(readout.data).max(axis=1).argmax())
        _, at = self._first_peak([readout.head], np.ascontiguousarray(readout.data, np.complex64)[None])
        last, self._last = self._last, -9 if at < 0 else at
        return at >= 0 and abs(at - last) > 3

    def clean(self, run: ReadoutRun, most: int) -> int:
        """How many at the start of a run have no peak. They count as seen if they are several."""
        if run.data.shape[1] != self._channels:
            return 0
        rows, _ = self._first_peak(run.heads[:most], run.data[:most])
        self._last = -9 if rows > 1 else self._last
        return rows

    def _first_peak(self, heads: list[ReadoutHead], data: Complex) -> tuple[int, int]:
        first, count = heads[0], data.shape[2]
        start, stop = first.discard_pre, count - first.discard_post
        if stop - start < bursts.LEAST_SAMPLES:
            return len(heads), -1
        reach = 0 if first.flags & _NOISE else 4 + count // 64
        before, after, centre, central = start + reach, reach - start, self._centre, self._central
        echoes: list[int] = []
        for head in heads:
            echoes += head.center_sample - before, head.center_sample + after, abs(head.step_1 - centre) <= central
        return bursts.isolated_peak(data, self._channel, start, stop, np.array(echoes, np.int64).reshape(-1, 3))

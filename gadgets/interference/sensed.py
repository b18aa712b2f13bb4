"""Readouts less what their sensors predict, and less the sensors."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import central_line, check_coils, encoding_of
from pecos_stream.errors import PecosError
from pecos_stream.mrd.readout import NOT_IMAGE, Flag, Readout
from pecos_stream.recon.arrays import Array
from pecos_stream.recon.corrections.interference.sensors import cancel, most_samples

from .frame_ends import FrameEnds

_EARLIER_SAMPLES = 1 << 14  # that a short block is fitted together with; 64 terms then add 0.2 % to the noise
_LEAST_GAIN = 1.02


def without_sensed(
    readouts: Iterator[Readout], sensors: list[int], context: Context, *, predict: bool
) -> Iterator[Readout]:
    """Readouts are held until their frame ends, or until there are enough of them for a block."""
    ends, blocks, told = FrameEnds(context.header), _Blocks(sensors, context), False
    for readout in readouts:
        channels, count = readout.data.shape
        ended = ends(readout.head)
        if not blocks.takes(readout):
            yield from blocks.release()
        if count and channels > max(sensors[-1], len(sensors)):
            if predict:
                blocks.add(readout)
            else:
                yield replace(readout, data=np.delete(readout.data, sensors, axis=0))
        elif count and not readout.head.flags & NOT_IMAGE:
            raise PecosError(
                f"interference.sensors is {','.join(map(str, sensors))}, but the scan has {channels} channel(s). "
                "Count them from 0, and leave at least one for the image."
            )
        else:
            yield from blocks.release()
            yield readout
        if ended or blocks.full:
            done = blocks.release()
            told = told or (ended and blocks.tell())
            yield from done
    done = blocks.release()
    if not told:
        blocks.tell()
    yield from done


class _Blocks:
    """Runs of readouts with one dwell and one number of channels."""

    def __init__(self, sensors: list[int], context: Context) -> None:
        self._sensors, self._context = sensors, context
        self._earlier: list[Readout] = []
        self._held: list[Readout] = []
        self._room = 0
        self._gains: deque[tuple[float, int]] = deque(maxlen=1024)  # in power, and over how many samples
        self._leaked = False

    @property
    def full(self) -> bool:
        return bool(self._held) and self._room <= 0

    def takes(self, readout: Readout) -> bool:
        return not self._held or _kind(readout) == _kind(self._held[0])

    def add(self, readout: Readout) -> None:
        if not self._held:
            check_coils(len(readout.data), self._context)
            self._room = most_samples(len(self._sensors), len(readout.data))
        self._held.append(readout)
        self._room -= max(readout.data.shape[1], 64)

    def release(self) -> list[Readout]:
        held, self._held = self._held, []
        if not held:
            return []
        block = [readout for readout in self._earlier if _kind(readout) == _kind(held[0])] + held
        lengths = [readout.data.shape[1] for readout in block]
        data = np.concatenate([readout.data for readout in block], axis=1)
        coils, room = np.delete(data, self._sensors, axis=0), data[self._sensors]
        # Samples that are zero or not finite were not measured, and stay as they are.
        measured = np.isfinite(coils).all(axis=0) & coils.any(axis=0)
        room = np.where(np.isfinite(room) & measured, room, 0)
        result = cancel(np.where(measured, coils, 0), room, lengths, self._central(block), self._context.check)
        self._gains.append((result.gain, sum(lengths[-len(held) :])))
        self._leaked |= result.leaked
        self._earlier = block[-int(np.searchsorted(np.cumsum(lengths[::-1]), _EARLIER_SAMPLES)) - 1 :]
        parts = np.split(np.where(measured, result.samples, coils), np.cumsum(lengths[:-1], dtype=int), axis=1)
        return [replace(readout, data=part.copy()) for readout, part in zip(held, parts[-len(held) :], strict=True)]

    def _central(self, block: list[Readout]) -> Array:
        """Which samples lie in about the middle quarter of k-space along each axis."""
        paths = [readout.trajectory for readout in block if readout.trajectory is not None and readout.trajectory.size]
        reach = max((float(np.abs(path[:, :2]).max()) for path in paths), default=0.0)
        marks = []
        for readout in block:
            head, count, path = readout.head, readout.data.shape[1], readout.trajectory
            if path is not None and path.size:
                near = np.abs(path[:, :2]).max(axis=1) < reach / 4
            else:
                encoding = encoding_of(head, self._context)
                off = abs(head.step_1 - central_line(encoding)[0]) / encoding.encoded.matrix[1]
                near = np.maximum(abs(np.arange(count) - (head.center_sample or count // 2)) / count, off) < 1 / 8
            marks.append(near & (not head.flags & Flag.NOISE))
        return np.concatenate(marks)

    def tell(self) -> bool:
        """Give the gain so far, if there is one to give."""
        if not self._gains:
            return False
        gains, counts = zip(*self._gains, strict=True)
        gain, named = math.sqrt(np.average(gains, weights=counts)), ", ".join(map(str, self._sensors))
        if gain < _LEAST_GAIN:
            text = f"The sensors (channel {named}) predict next to none of the image's noise: a gain of {gain:.2f}."
        else:
            text = (
                f"Interference was predicted from the sensors (channel {named}) and taken out: "
                f"a gain of {gain:.1f} in signal over noise ({20 * math.log10(gain):.1f} dB)."
            )
        self._context.note(text + " They seem to see some of the subject too, which was allowed for." * self._leaked)
        return True


def _kind(readout: Readout) -> tuple[int, str]:
    return len(readout.data), f"{readout.head.dwell_us:.5g}"

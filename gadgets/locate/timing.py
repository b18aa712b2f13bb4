"""When each readout begins, within its shot."""

import math
from operator import attrgetter

from pecos_stream.chain.context import Context
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import ReadoutHead

from .readout_axis import conventional_epi, parameter

_excitation = attrgetter("slice", "contrast", "phase", "repetition", "set", "average", "step_2")
_USER_FLOATS = [f"user_float_{i}" for i in range(8)]


def dwell_s(head: ReadoutHead) -> float:
    """A readout's dwell, or 0 where it states none that can be used."""
    return head.dwell_us * 1e-6 if 0 < head.dwell_us < math.inf else 0.0


def continues(end: list[list[float]], point: list[float]) -> bool:
    """Whether `point` is the next on a path whose last two points are `end`."""
    if len(end) < 2:
        return False
    before, last = end
    step = math.dist(before, last)
    if math.dist(point, last) > 2 * step:
        return False
    return math.dist(point, [2 * b - a for a, b in zip(before, last, strict=True)]) < 0.7 * step


class Clock:
    """Runs on across the lines of an echo train and the pieces of a long shot; else each readout starts anew.

    A writer that knows better names a user float in the header's parameter `readout_start_us`, and that is used.
    """

    def __init__(self, encoding: Encoding, context: Context) -> None:
        spacing_s = 1e-3 * next(iter(context.header.sequence.get("echo_spacing", ())), 0.0)
        if conventional_epi(encoding):
            lobe_us = sum(parameter(encoding, name, 0) for name in ("rampUpTime", "flatTopTime", "rampDownTime"))
            spacing_s = 1e-6 * parameter(encoding, "echoSpacing", 0) or spacing_s or 1e-6 * lobe_us
        self._spacing_s = spacing_s
        stated = context.header.parameters.get("readout_start_us")
        self._stated = _USER_FLOATS.index(stated) if stated in _USER_FLOATS else None
        if stated is not None and self._stated is None:
            context.warn("The header's readout_start_us is none of user_float_0 to user_float_7, and was ignored.")
        self._flyback = encoding.trajectory == "epi" and spacing_s > 0
        self._head = ReadoutHead()
        self._start_s = self._end_s = 0.0
        self._line: tuple[float, bool] | None = None  # ky and direction
        self._blip = 0.0

    @property
    def restarts(self) -> bool:
        """Whether a readout begins a shot if it neither turns back nor takes up the path of the one before."""
        return not self._flyback and self._stated is None

    def line(self, head: ReadoutHead, count: int, ky: float, forward: bool, alone_s: float) -> float:
        """The time of a line's first sample on the wire; `alone_s` if the line begins a shot."""
        blip = 0.0
        if self._line is not None and (forward != self._line[1] or self._flyback):
            blip = ky - self._line[0]
            # The next shot begins with a jump back.
            if abs(blip) < 0.05 or blip * self._blip < 0 or _excitation(head) != _excitation(self._head):
                blip = 0.0
        start_s = max(self._end_s, self._start_s + self._spacing_s) if blip else alone_s
        self._line, self._blip = (ky, forward), blip
        return self._advance(head, count, start_s)

    def piece(self, head: ReadoutHead, count: int, continued: bool) -> float:
        """The time of the first sample of any other readout, which may take up the path of the one before."""
        self._line, self._blip = None, 0.0
        continued = continued and _excitation(head) == _excitation(self._head)
        return self._advance(head, count, self._end_s if continued else 0.0)

    def _advance(self, head: ReadoutHead, count: int, start_s: float) -> float:
        if self._stated is not None and math.isfinite(head.user_float[self._stated]):
            start_s = 1e-6 * head.user_float[self._stated]
        self._head, self._start_s, self._end_s = head, start_s, start_s + count * dwell_s(head)
        return start_s

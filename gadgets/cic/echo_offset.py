"""How far a scan's echoes lie from where its labels put them, and the phase that spokes have there."""

from dataclasses import dataclass, replace

import numpy as np

from pecos_stream.chain.readouts import RADIAL, central_line
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import Flag, Readout
from pecos_stream.recon.arrays import Complex, Real
from pecos_stream.recon.corrections.echo import crossing_sum, echo_peak, value_at

_NO_ECHO = Flag.NOISE | Flag.NAVIGATOR | Flag.PHASE_CORRECTION | Flag.HP_FEEDBACK | Flag.RT_FEEDBACK
_OPPOSITE_AT_ONCE = np.cos(np.radians(1.5))
_OPPOSITE_AT_LAST = np.cos(np.radians(12))
_OPPOSITE_TOO = np.cos(np.radians(5))
_MOST_SPOKES = 4096
_CENTRAL = 0.55  # cycles per FOV from k = 0


@dataclass(frozen=True)
class _Line:
    """A readout along a straight line in k-space."""

    readout: Readout
    direction: Real
    centre: float  # the index at which its labels come nearest to k = 0
    distance: float  # from k = 0 there, in cycles per FOV
    oversampling: float


class EchoSearch:
    """Looks at readouts until it has seen the central line of parallel lines, or two opposite spokes."""

    def __init__(self, encoding: Encoding) -> None:
        self._encoding = encoding
        self._radial = encoding.trajectory in RADIAL
        self._nearest: _Line | None = None
        self._spokes: list[_Line] = []
        self._directions = np.zeros((_MOST_SPOKES, 3))
        self._pairs: list[tuple[float, int, int]] = []
        self.applies = True  # False for EPI, spirals and centre-out spokes

    def look(self, readout: Readout) -> bool:
        """Take in one more readout, and say whether the search is over."""
        flags = readout.head.flags
        if flags & _NO_ECHO:
            return False
        line = None if flags & Flag.REVERSE else _line(readout, self._encoding)
        if flags & Flag.DUMMY:  # it counts only where it is labelled as a central line, and shows an echo
            if self._radial or line is None or line.distance or echo_peak(readout.data, line.oversampling) is None:
                return False
        elif line is None or (self._nearest and line.direction @ self._nearest.direction < 0.999):
            self.applies = False
            return True
        if self._radial:
            return self._look_at_spoke(line)
        if self._nearest is None or line.distance < self._nearest.distance:
            self._nearest = line
        return line.distance < _CENTRAL

    def shift(self) -> float | None:
        """How many samples the echo comes after its label, or None where the data do not show it."""
        if self._pairs:
            line, found = self._spokes[0], self._crossing()
        elif self._nearest and self._nearest.distance < 1.5:
            line = self._nearest
            peak = echo_peak(line.readout.data, line.oversampling)
            found = None if peak is None else peak - line.centre
        else:
            return None
        return found if found is not None and abs(found) < line.readout.data.shape[1] / 4 else None

    def _crossing(self) -> float | None:
        """The median over pairs that share no spoke: the first spokes may be far from the steady state."""
        used: set[int] = set()
        shifts: list[float] = []
        for opposition, one, other in sorted(self._pairs, reverse=True):
            if used.isdisjoint((one, other)) and len(shifts) < 9 and (opposition > _OPPOSITE_TOO or not used):
                used |= {one, other}
                a, b = self._spokes[one], self._spokes[other]
                if (total := crossing_sum(a.readout.data, b.readout.data, a.oversampling)) is not None:
                    shifts.append((total - a.centre - b.centre) / 2)
        return float(np.median(shifts)) if shifts else None

    def _look_at_spoke(self, line: _Line) -> bool:
        if line.distance > _CENTRAL:
            return False
        count = len(self._spokes)
        opposition = -self._directions[:count] @ line.direction
        nearly = [int(other) for other in np.argsort(-opposition)[:8] if opposition[other] > _OPPOSITE_AT_LAST]
        self._pairs += [(float(opposition[other]), other, count) for other in nearly]
        self._spokes.append(line)
        self._directions[count] = line.direction
        return bool(opposition.max(initial=0) > _OPPOSITE_AT_ONCE) or count + 1 == _MOST_SPOKES


class SpokeAligner:
    """All spokes of an image measure the same value at k = 0. Drift and eddy currents turn it; this turns it back."""

    def __init__(self, encoding: Encoding) -> None:
        self._encoding = encoding
        self._applies = encoding.trajectory in RADIAL
        self._references: dict[tuple[int, ...], tuple[Complex, float]] = {}
        self.largest_rad = 0.0

    def __call__(self, readout: Readout) -> Readout:
        """The spoke, turned to the phase of its image's first. One too weak at k = 0 turns as the one before."""
        head = readout.head
        if not self._applies or head.encoding_space or head.flags & (_NO_ECHO | Flag.DUMMY):
            return readout
        line = _line(readout, self._encoding)
        if line is None or line.distance > _CENTRAL:  # centre-out spokes, or a stack of stars
            self._applies = False
            return readout
        key = head.slice, head.contrast, head.phase, head.set, len(readout.data)
        value = value_at(readout.data, line.centre, line.oversampling)
        if value is not None and (key in self._references or len(self._references) < _MOST_SPOKES):
            reference = self._references.get(key, (value, 0.0))[0]
            self._references[key] = reference, float(np.angle(np.vdot(reference, value)))
        turn = self._references[key][1] if key in self._references else 0.0
        self.largest_rad = max(self.largest_rad, abs(turn))
        return replace(readout, data=readout.data * np.complex64(np.exp(-1j * turn)))


def _line(readout: Readout, encoding: Encoding) -> _Line | None:
    head, count = readout.head, readout.data.shape[1]
    if count < 8:
        return None
    if readout.trajectory is None:
        if encoding.trajectory != "cartesian":
            return None
        y, z = central_line(encoding)
        distance = float(np.hypot(head.step_1 - y, head.step_2 - z))
        oversampling = max(encoding.encoded.fov_mm[0] / encoding.recon.fov_mm[0], 1.0)
        line = _Line(readout, np.array([1.0, 0.0, 0.0]), head.center_sample, distance, oversampling)
    else:
        k = np.zeros((count, 3))
        columns = min(readout.trajectory.shape[1], 3 if encoding.encoded.matrix[2] > 1 else 2)
        k[:, :columns] = readout.trajectory[:, :columns]
        step = (k[-1] - k[0]) / (count - 1)
        length = float(np.linalg.norm(step))
        if not np.abs(k - k[0] - np.arange(count)[:, None] * step).max() < 0.1 * length:
            return None
        centre = float(-k[0] @ step / length**2)
        # The trajectory's unit is not known yet, so take it that a line spans the matrix.
        kept = count - head.discard_pre - head.discard_post
        oversampling = max(kept / encoding.recon.matrix[0], 1.0)
        distance = float(np.linalg.norm(k[0] + centre * step)) / length / oversampling
        line = _Line(readout, step / length, centre, distance, oversampling)
    return line if count / 8 < line.centre < count * 7 / 8 else None

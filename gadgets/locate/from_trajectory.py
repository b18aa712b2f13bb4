"""k for readouts that carry their trajectory."""

import math
from collections.abc import Sequence

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import REVERSE, PlacedRun
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import Readout, ReadoutHead
from pecos_stream.mrd.runs import ReadoutRun, leading
from pecos_stream.recon.arrays import Complex, Real
from pecos_stream.recon.corrections.epi import delayed
from pecos_stream.recon.model.kspace import Samples

from .columns import Columns, Third, kept_columns
from .from_counters import Lines
from .phase_encoding import ZERO, Steps
from .placer import Evidence, Placer
from .readout_axis import Delayed
from .timing import Clock, continues, dwell_s
from .units import Name

_Points = list[list[float]]

_SAME = 1e-3  # cycles per FOV, root mean square: the rounding of a stored k, and a phase error of 0.2° at most


class Stored(Placer):
    """Scales the columns, once it is known what they mean."""

    def __init__(self, encoding: Encoding, context: Context, first: Readout, unit: Name | float | None, third: Third):
        self._encoding, self._context = encoding, context
        self._y, self._z = Steps(encoding, 1, context), Steps(encoding, 2, context)
        volume = encoding.recon.matrix[2] > 1 or not self._z.flat
        self._columns = Columns(encoding, context, first, unit, third, volume)
        self._clock = Clock(encoding, context)
        self._shared: list[tuple[Real, bytes]] = []  # with their bytes, which are quicker to compare
        self._unflagged: Real | None = None  # kx of the latest line without the reverse flag
        self._end: _Points = []  # the last two points of the readout before

    def observe(self, readout: Readout) -> None:
        """Learn the ranges of the columns."""
        self._columns.observe(readout)

    def settle(self, evidence: Evidence) -> bool:
        """Whether the columns are understood, and the counters that stand in for the missing ones."""
        columns = self._columns
        if not columns.settle(evidence):
            return False
        observed, columns.observed = columns.observed, []
        missing = [self._y, self._z][len(columns.scale) - 1 :]
        counted: Sequence[Lines | Steps] = [columns.instead] if columns.instead else missing
        for source in counted:
            for readout in observed:
                source.observe(readout)
        return all(source.settle(evidence) for source in reversed(counted))

    def place(self, readout: Readout) -> Samples:
        """Place a readout. An axis that stays put keeps one value, and equal lines share their kx."""
        if self._columns.instead:
            return self._columns.instead.place(readout)
        head, data = readout.head, readout.data
        count, stored = data.shape[1], kept_columns(readout, len(self._columns.scale))
        if stored.shape[1] < count:
            data = data[:, head.discard_pre : head.discard_pre + stored.shape[1]]
        k = np.multiply(stored, self._columns.scale, order="C")
        if isinstance(readout, Delayed):
            k[0] = delayed(k[0], readout.delay)
        first, last = k[:, 0].tolist(), k[:, -1].tolist()
        if max(map(abs, last)) > self._columns.bound:
            self._overshot(last)
        others = [_collapsed(k[axis], first[axis], last[axis]) for axis in range(1, len(k))]
        end = [k[:, -2].tolist(), last] if k.shape[1] > 1 else []
        kx = self._share(k[0]) if all(len(axis) == 1 for axis in others) else k[0]
        return self._samples(head, data, count, readout.noise, (kx, *others), [first, *end])

    def _samples(
        self, head: ReadoutHead, data: Complex, count: int, noise: float | None, k: Sequence[Real], ends: _Points
    ) -> Samples:
        """From the stored axes (x, y, z), and the path's first point with its last two."""
        kx = k[0]
        ky = k[1] if len(k) > 1 else self._y.k(head.step_1)
        kz = k[2] if len(k) > 2 else self._z.k(head.step_2) if self._columns.volume else ZERO
        if len(ky) == 1 == len(kz):
            if not head.flags & REVERSE:
                self._unflagged = kx
            elif kx is self._unflagged:
                self._context.warn(
                    "Lines flagged as reversed store the trajectory of forward ones, which was used as it is. "
                    "If their samples do run backward, set locate.source to counters."
                )
        start_s, dwell = self._start_s(head, count, ends, ky), dwell_s(head)
        if self._columns.counted and len(k) > 1:
            self._against_counters(head, kx, ky)
        return Samples(data, (kz, ky, kx), start_s + head.discard_pre * dwell, dwell, noise)

    def together(self, run: ReadoutRun) -> int:
        """Those that stay within bounds; and of spokes and spirals, those that move along y and begin a shot."""
        if self._columns.instead:
            return len(run)
        k = kept_columns(run, len(self._columns.scale))
        first, before, last = (k[..., at] * self._columns.scale.T for at in (0, -min(2, k.shape[2]), -1))
        plain = np.abs(last).max(axis=1) <= self._columns.bound
        if self._are_shots:
            gap, step = (np.linalg.norm(points - last[:-1], axis=1) for points in (first[1:], before[:-1]))
            plain &= np.abs(last[:, 1] - first[:, 1]) > 5 * _SAME
            plain[1:] &= gap > 2.1 * step  # a little past the limit of `continues`, which rounds otherwise
        return leading(plain)

    def place_run(self, run: ReadoutRun) -> PlacedRun:
        """The first shot may take up the path of the one before. The others start when the last does."""
        if self._columns.instead:
            return self._columns.instead.place_run(run)
        if not self._are_shots:
            return self._lines(run) or super().place_run(run)
        first = self.place(run.one(0))
        self._end = []
        last, rest, start = self.place(run.one(-1)), run.part(slice(1, -1)), run.head.discard_pre
        stored = kept_columns(run, len(self._columns.scale))
        k = np.multiply(stored[1:-1], self._columns.scale, order="C")
        if len(self._columns.scale) > 2:
            kz = list(k[:, 2])
            for row in np.flatnonzero(np.abs(k[:, 2, -1] - k[:, 2, 0]) < 5 * _SAME).tolist():
                kz[row] = _collapsed(kz[row], kz[row].item(0), kz[row].item(-1))
        else:
            kz = [self._z.k(head.step_2) if self._columns.volume else ZERO for head in rest.heads]
        paths = zip(kz, k[:, 1], k[:, 0], strict=True)
        between = [
            Samples(data, path, last.start_s, last.dwell_s, run.noise)
            for data, path in zip(rest.data[..., start : start + len(last)], paths, strict=True)
        ]
        chords = (stored[..., -1] - stored[..., 0]) * self._columns.scale.T
        return PlacedRun(run.heads, [first, *between, last], span=float(np.linalg.norm(chords, axis=1).min()))

    def _lines(self, run: ReadoutRun) -> PlacedRun | None:
        """None unless each stays exactly at one ky and kz."""
        stored, start, count = kept_columns(run, len(self._columns.scale)), run.head.discard_pre, run.data.shape[2]
        if stored.shape[2] < 2 or not (stored[:, 1:] == stored[:, 1:, :1]).all():
            return None
        ends = stored[..., [0, -2, -1]] * self._columns.scale
        kx: list[Real] = []
        repeats = (stored[2:, 0] == stored[:-2, 0]).all(axis=1).tolist()  # as EPI's lines do, and Cartesian ones too
        for row, repeated in enumerate([False, False, *repeats][: len(run)]):
            kx.append(kx[-2] if repeated else self._share(stored[row, 0] * self._columns.scale[0]))
        kept, steps = run.data[..., start : start + stored.shape[2]], ends[:, 1:, :1].swapaxes(0, 1).copy()
        samples = [
            self._samples(head, data, count, run.noise, path, own)
            for head, data, own, *path in zip(run.heads, kept, ends.swapaxes(1, 2).tolist(), kx, *steps, strict=True)
        ]
        return PlacedRun(run.heads, samples, parallel=True)

    @property
    def _are_shots(self) -> bool:
        return not self._columns.straight and len(self._columns.scale) > 1 and self._clock.restarts

    def _overshot(self, point: list[float]) -> None:
        if all(map(math.isfinite, point)):
            raise PecosError(
                "The trajectory runs far outside the encoded matrix in the unit that its first readouts fitted. "
                "Set locate.unit."
            )

    def _share(self, kx: Real) -> Real:
        start, raw = kx.item(0), kx.tobytes()
        for known, its_raw in self._shared:
            if raw == its_raw or (
                len(known) == len(kx) and abs(known.item(0) - start) < 4 * _SAME and _small(known - kx)
            ):
                return known
        self._shared = [(kx.copy(), raw), *self._shared[:7]]
        return self._shared[0][0]

    def _start_s(self, head: ReadoutHead, count: int, ends: _Points, ky: Real) -> float:
        first, last = ends[0], ends[-1]
        continued, self._end = continues(self._end, first), ends[1:]
        along = last[0] - first[0]
        across = last[1] - first[1] if len(ky) > 1 else 0.0
        if self._columns.straight and not continued and abs(across) < 0.1 * abs(along):
            return self._clock.line(head, count, ky.item(len(ky) // 2), along > 0, 0.0)
        return self._clock.piece(head, count, continued)

    def _against_counters(self, head: ReadoutHead, kx: Real, ky: Real) -> None:
        encoded, recon = self._encoding.encoded, self._encoding.recon
        echo = head.center_sample - head.discard_pre
        line = ky[len(ky) // 2].item() * encoded.fov_mm[1] / recon.fov_mm[1]
        off = abs(line - head.step_1 + self._encoding.limits["step_1"].center)
        if 0 < echo < len(kx) and not head.flags & REVERSE:
            off = max(off, abs(kx[echo].item()) * encoded.fov_mm[0] / recon.fov_mm[0])
        if off > 1.01:
            self._columns.counted = False
            self._context.note(
                f"The scan is Cartesian, but its trajectory lies {off:.1f} samples from where its counters point. "
                "The trajectory was used; locate.source overrides that."
            )


def _small(difference: Real) -> bool:
    return float(np.vdot(difference, difference)) < _SAME**2 * len(difference)


def _collapsed(axis: Real, first: float, last: float) -> Real:
    return axis[:1].copy() if abs(last - first) < 4 * _SAME and _small(axis - axis[0]) else axis

"""k for readouts that carry their trajectory."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import REVERSE, ROUND, PlacedRun
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.header.names import PULSEQ_SIGNATURE
from pecos_stream.mrd.readout import Readout, ReadoutHead, calibration_only
from pecos_stream.mrd.runs import ReadoutRun, leading
from pecos_stream.recon.arrays import Complex, Real
from pecos_stream.recon.corrections.epi import delayed
from pecos_stream.recon.model.kspace import Samples

from .from_counters import Lines
from .phase_encoding import ZERO, Steps
from .placer import Evidence, Placer
from .readout_axis import Delayed, doubt_encoded_fov
from .third_column import ThirdColumn
from .timing import Clock, continues, dwell_s
from .units import Name, UnitSearch, edges, is_round, units

Third = Literal["auto", "kz", "ignore"]
_Points = list[list[float]]

_SAME = 1e-3  # cycles per FOV, root mean square: the rounding of a stored k, and a phase error of 0.2° at most
_AMBIGUOUS = 0.06  # in `UnitSearch.misfit`


class Stored(Placer):
    """Works out what the columns mean, then scales them."""

    def __init__(self, encoding: Encoding, context: Context, first: Readout, unit: Name | float | None, third: Third):
        assert first.trajectory is not None
        self._encoding, self._context, self._unit = encoding, context, unit
        self._edge = edges(encoding, len(first.trajectory), context)
        self._search = UnitSearch(encoding, self._edge)
        self._y, self._z = Steps(encoding, 1, context), Steps(encoding, 2, context)
        self._clock = Clock(encoding, context)
        self._columns = min(first.trajectory.shape[1], 3)
        self._volume = encoding.recon.matrix[2] > 1 or not self._z.flat
        self._third = ThirdColumn()
        if self._columns < 3 or third != "auto" or not self._volume:
            self._third.is_kz = self._columns == 3 and third == "kz"
        self._asked = third != "auto"
        self._straight = encoding.trajectory not in ROUND
        self._steps: set[int] = set()
        self._first: list[Real] = []  # the first two paths
        self._instead: Lines | None = None  # a Cartesian scan can do without a trajectory that makes no sense
        self._observed: list[Readout] = []

        self._scale: Real = ZERO  # [column, 1]
        self._bound = math.inf  # the k past which the unit must have been misjudged
        self._shared: list[tuple[Real, bytes]] = []  # with their bytes, which are quicker to compare
        self._unflagged: Real | None = None  # kx of the latest line without the reverse flag
        self._end: _Points = []  # the last two points of the readout before
        self._compare = encoding.trajectory == "cartesian" and "step_1" in encoding.limits
        self._compare &= PULSEQ_SIGNATURE not in context.header.parameters  # its counters were made from k

    def observe(self, readout: Readout) -> None:
        """Learn the ranges of the columns."""
        head, k = readout.head, _columns(readout, self._columns)
        self._observed.append(readout)
        self._steps.add(head.step_1)
        if not math.isfinite(np.vdot(k, k)):
            k = k[:, np.isfinite(k).all(axis=0)]
        if k.size:
            k, imaging = np.ascontiguousarray(k), not calibration_only(head.flags)
            if self._straight and len(self._first) < 2 and len(k) > 1 and imaging:
                self._first.append(k)
                if is_round(self._first):
                    self._take_for_round(readout)
            self._search.observe(k, imaging)
            if self._third.is_kz is None:
                self._third.observe(k, head.step_2)

    def settle(self, evidence: Evidence) -> bool:
        """Whether the columns are understood."""
        if self._instead is None and self._scale is ZERO and not self._understand(evidence):
            return False
        observed, self._observed = self._observed, []
        columns = len(self._scale)
        counted: Sequence[Lines | Steps] = [self._instead] if self._instead else [self._y, self._z][columns - 1 :]
        for source in counted:
            for readout in observed:
                source.observe(readout)
        return all(source.settle(evidence) for source in reversed(counted))

    def place(self, readout: Readout) -> Samples:
        """Place a readout. An axis that stays put keeps one value, and equal lines share their kx."""
        if self._instead:
            return self._instead.place(readout)
        head, data = readout.head, readout.data
        count, stored = data.shape[1], _columns(readout, len(self._scale))
        if stored.shape[1] < count:
            data = data[:, head.discard_pre : head.discard_pre + stored.shape[1]]
        k = np.multiply(stored, self._scale, order="C")
        if isinstance(readout, Delayed):
            k[0] = delayed(k[0], readout.delay)
        first, last = k[:, 0].tolist(), k[:, -1].tolist()
        if max(map(abs, last)) > self._bound:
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
        kz = k[2] if len(k) > 2 else self._z.k(head.step_2) if self._volume else ZERO
        if len(ky) == 1 == len(kz):
            if not head.flags & REVERSE:
                self._unflagged = kx
            elif kx is self._unflagged:
                self._context.warn(
                    "Lines flagged as reversed store the trajectory of forward ones, which was used as it is. "
                    "If their samples do run backward, set locate.source to counters."
                )
        start_s, dwell = self._start_s(head, count, ends, ky), dwell_s(head)
        if self._compare and len(k) > 1:
            self._against_counters(head, kx, ky)
        return Samples(data, (kz, ky, kx), start_s + head.discard_pre * dwell, dwell, noise)

    def together(self, run: ReadoutRun) -> int:
        """Those that stay within bounds; and of spokes and spirals, those that move along y and begin a shot."""
        if self._instead:
            return len(run)
        k = _columns(run, len(self._scale))
        first, before, last = (k[..., at] * self._scale.T for at in (0, -min(2, k.shape[2]), -1))
        plain = np.abs(last).max(axis=1) <= self._bound
        if self._are_shots:
            gap, step = (np.linalg.norm(points - last[:-1], axis=1) for points in (first[1:], before[:-1]))
            plain &= np.abs(last[:, 1] - first[:, 1]) > 5 * _SAME
            plain[1:] &= gap > 2.1 * step  # a little past the limit of `continues`, which rounds otherwise
        return leading(plain)

    def place_run(self, run: ReadoutRun) -> PlacedRun:
        """The first shot may take up the path of the one before. The others start when the last does."""
        if self._instead:
            return self._instead.place_run(run)
        if not self._are_shots:
            return self._lines(run) or super().place_run(run)
        first = self.place(run.one(0))
        self._end = []
        last, rest, start = self.place(run.one(-1)), run.part(slice(1, -1)), run.head.discard_pre
        stored = _columns(run, len(self._scale))
        k = np.multiply(stored[1:-1], self._scale, order="C")
        if len(self._scale) > 2:
            kz = list(k[:, 2])
            for row in np.flatnonzero(np.abs(k[:, 2, -1] - k[:, 2, 0]) < 5 * _SAME).tolist():
                kz[row] = _collapsed(kz[row], kz[row].item(0), kz[row].item(-1))
        else:
            kz = [self._z.k(head.step_2) if self._volume else ZERO for head in rest.heads]
        paths = zip(kz, k[:, 1], k[:, 0], strict=True)
        between = [
            Samples(data, path, last.start_s, last.dwell_s, run.noise)
            for data, path in zip(rest.data[..., start : start + len(last)], paths, strict=True)
        ]
        chords = (stored[..., -1] - stored[..., 0]) * self._scale.T
        return PlacedRun(run.heads, [first, *between, last], span=float(np.linalg.norm(chords, axis=1).min()))

    def _lines(self, run: ReadoutRun) -> PlacedRun | None:
        """None unless each stays exactly at one ky and kz."""
        stored, start, count = _columns(run, len(self._scale)), run.head.discard_pre, run.data.shape[2]
        if stored.shape[2] < 2 or not (stored[:, 1:] == stored[:, 1:, :1]).all():
            return None
        ends = stored[..., [0, -2, -1]] * self._scale
        kx: list[Real] = []
        repeats = (stored[2:, 0] == stored[:-2, 0]).all(axis=1).tolist()  # as EPI's lines do, and Cartesian ones too
        for row, repeated in enumerate([False, False, *repeats][: len(run)]):
            kx.append(kx[-2] if repeated else self._share(stored[row, 0] * self._scale[0]))
        kept, steps = run.data[..., start : start + stored.shape[2]], ends[:, 1:, :1].swapaxes(0, 1).copy()
        samples = [
            self._samples(head, data, count, run.noise, path, own)
            for head, data, own, *path in zip(run.heads, kept, ends.swapaxes(1, 2).tolist(), kx, *steps, strict=True)
        ]
        return PlacedRun(run.heads, samples, parallel=True)

    @property
    def _are_shots(self) -> bool:
        return not self._straight and len(self._scale) > 1 and self._clock.restarts

    def _take_for_round(self, readout: Readout) -> None:
        """Spokes or spirals under a header that does not say so. Its matrix may then count samples and shots."""
        count = readout.data.shape[1]
        # A spiral is longer than the chord between its ends.
        path = self._first[0][:2]
        winds = np.hypot(*np.diff(path)).sum() > 2 * math.dist(path[:, 0], path[:, -1])
        self._edge = edges(replace(self._encoding, trajectory="spiral" if winds else "radial"), count, self._context)
        self._search = UnitSearch(self._encoding, self._edge)
        self._search.observe(self._first[0], True)
        self._straight = self._compare = False

    def _understand(self, evidence: Evidence) -> bool:
        search, encoding = self._search, self._encoding
        if not self._third.settle(evidence):
            return False
        columns = 3 if self._third.is_kz else min(self._columns, 2)
        if self._straight and columns == 2 and not search.reach[1] and encoding.encoded.matrix[1] > 1:
            if len(self._steps) < 2 and evidence < Evidence.CUT:
                return False
            if len(self._steps) > 1 and search.reach[0]:
                self._context.note("The trajectory's second column is zero, so ky was taken from step_1.")
                columns = 1
        if not search.reach[:columns].any():
            useless = evidence >= Evidence.CUT or (len(self._steps) > 3 and encoding.trajectory == "cartesian")
            return useless and self._give_up("The trajectory is all zero, or not finite.")
        if self._unit is not None:
            scale = self._given(self._unit)
        elif (guess := self._guess(evidence, columns)) is not None:
            scale = guess
        else:
            return self._instead is not None
        self._scale = scale[:columns, None].astype(np.float32)
        if self._columns == 3 and not self._asked:
            self._report_third(columns)
        return True

    def _given(self, unit: Name | float) -> Real:
        if not isinstance(unit, str):
            return self._edge / unit
        known = units(self._encoding, self._edge)
        if unit not in known:
            raise PecosError(f"The trajectory's unit, {unit}, needs a FOV, and the header gives none. Add it there.")
        return known[unit].scale

    def _guess(self, evidence: Evidence, columns: int) -> Real | None:
        search = self._search
        ranked = search.ranked(evidence, columns)
        if ranked is None:
            return None
        reach = f"The trajectory reaches {search.reach[:columns].max():.4g}"
        if not ranked:
            self._give_up(f"{reach}, which fits the encoded matrix in no known unit.")
            return None
        best, fill = ranked[0], search.fill(ranked[0], columns).max()
        # The two FOVs that fit alike differ by a little phase oversampling, which is no reason to lose the scan.
        rivals = [unit for unit in ranked[1:] if not (unit.name.endswith("fov") and best.name.endswith("fov"))]
        if rivals and search.misfit(rivals[0], columns) - search.misfit(best, columns) < _AMBIGUOUS:
            self._give_up(f"{reach}, which may be {best} as well as {rivals[0]}.")
            return None
        text = f"The trajectory was taken to be in {best}; locate.unit overrides that."
        if evidence >= Evidence.CUT and not 0.7 <= fill <= 1.3:
            self._context.warn(f"{text} It then reaches {fill:.0%} of the encoded matrix, so check the image's size.")
        elif len(ranked) > 1 and search.misfit(best, columns) > 0.03:
            self._context.warn(f"{text} It could also be in {ranked[1]}, so check the image's size.")
        else:
            self._context.note(text)
        self._bound = 1.6 * float(self._edge[:columns].max())
        if best.name == "normalised" and self._context.header.details.get("systemVendor", "").startswith("KomaMRI"):
            # This simulator divides all axes by one number, the largest |k| in cycles per metre.
            fov = np.array(self._encoding.recon.fov_mm)
            return np.asarray(fov * (2 * self._edge / fov)[:columns].max())
        if best.name in ("normalised", "edge_at_one", "radians"):  # only these rest on the encoded space
            if self._edge[0] > 0.75 * self._encoding.recon.matrix[0]:
                doubt_encoded_fov(self._encoding, self._context)
            if self._compare and columns > 1:
                return best.scale / (1, self._squeeze(best.scale[1]), 1)
        return best.scale

    def _squeeze(self, scale: float) -> float:
        """By how much the lines lie closer than their counters say, as when y is divided by the size along x."""
        encoded, limits = self._encoding.encoded, self._encoding.limits["step_1"]
        if not limits.minimum < limits.center <= limits.maximum < limits.minimum + encoded.matrix[1]:
            return 1.0
        ky = np.array([_columns(readout, 2)[1].mean() for readout in self._observed]) * scale
        counted = np.array([readout.head.step_1 - limits.center for readout in self._observed], float)
        counted *= self._encoding.recon.fov_mm[1] / encoded.fov_mm[1]
        ratio = float(ky @ counted / (counted @ counted or 1))
        if not (0 < ratio < 0.95 and np.abs(ky - ratio * counted).max() < 1e-2):
            return 1.0
        self._context.note(f"The trajectory's ky is {ratio:.3g} of what its counters give, and was scaled to them.")
        return ratio

    def _give_up(self, why: str) -> bool:
        if self._encoding.trajectory != "cartesian" or len(self._steps) < 2:
            raise PecosError(
                f"{why} Set locate.unit to its unit, or locate.edge to its value at the edge of the encoded matrix; "
                "or set locate.source to counters for a Cartesian scan."
            )
        self._context.warn(f"{why} The scan is Cartesian, so its counters were used; locate.unit overrides that.")
        self._instead = Lines(self._encoding, self._context)
        return True

    def _report_third(self, columns: int) -> None:
        if columns == 3:
            meaning = "for kz"
        elif self._search.reach[2]:
            meaning = "for a density weight, and left out" + (", with kz from step_2" if self._volume else "")
        else:
            meaning = "to be empty" + (", with kz from step_2" if self._volume else "")
        self._context.note(f"The trajectory's third column was taken {meaning}; locate.third_column overrides that.")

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
        if self._straight and not continued and abs(across) < 0.1 * abs(along):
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
            self._compare = False
            self._context.note(
                f"The scan is Cartesian, but its trajectory lies {off:.1f} samples from where its counters point. "
                "The trajectory was used; locate.source overrides that."
            )


def _columns(readout: Readout | ReadoutRun, columns: int) -> Real:
    """`[..., column, sample]` of the trajectory, less the discarded samples."""
    head, trajectory = readout.head, readout.trajectory
    assert trajectory is not None
    return trajectory[..., head.discard_pre : trajectory.shape[-2] - head.discard_post, :columns].swapaxes(-1, -2)


def _small(difference: Real) -> bool:
    return float(np.vdot(difference, difference)) < _SAME**2 * len(difference)


def _collapsed(axis: Real, first: float, last: float) -> Real:
    return axis[:1].copy() if abs(last - first) < 4 * _SAME and _small(axis - axis[0]) else axis

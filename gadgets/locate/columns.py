"""What the columns of a stored trajectory mean: which of them are k, and in what unit."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import ROUND
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.header.names import PULSEQ_SIGNATURE
from pecos_stream.mrd.readout import Readout, calibration_only
from pecos_stream.mrd.runs import ReadoutRun
from pecos_stream.recon.arrays import Real

from .from_counters import Lines
from .phase_encoding import ZERO
from .placer import Evidence
from .readout_axis import doubt_encoded_fov
from .third_column import ThirdColumn
from .units import Name, UnitSearch, edges, is_round, units

Third = Literal["auto", "kz", "ignore"]

_AMBIGUOUS = 0.06  # in `UnitSearch.misfit`


def kept_columns(readout: Readout | ReadoutRun, columns: int) -> Real:
    """`[..., column, sample]` of the trajectory, less the discarded samples."""
    head, trajectory = readout.head, readout.trajectory
    assert trajectory is not None
    return trajectory[..., head.discard_pre : trajectory.shape[-2] - head.discard_post, :columns].swapaxes(-1, -2)


class Columns:
    """Learns from readouts until it has a `scale`, or else lines that do `instead`."""

    def __init__(
        self,
        encoding: Encoding,
        context: Context,
        first: Readout,
        unit: Name | float | None,
        third: Third,
        volume: bool,
    ) -> None:
        assert first.trajectory is not None
        self.volume = volume
        self.scale: Real = ZERO  # [column, 1]
        self.bound = math.inf  # the k past which the unit must have been misjudged
        self.instead: Lines | None = None  # a Cartesian scan can do without a trajectory that makes no sense
        self.straight = encoding.trajectory not in ROUND
        self.counted = encoding.trajectory == "cartesian" and "step_1" in encoding.limits  # its counters tell k too
        self.counted &= PULSEQ_SIGNATURE not in context.header.parameters  # its counters were made from k
        self.observed: list[Readout] = []

        self._encoding, self._context, self._unit = encoding, context, unit
        self._edge = edges(encoding, len(first.trajectory), context)
        self._search = UnitSearch(encoding, self._edge)
        self._columns = min(first.trajectory.shape[1], 3)
        self._third = ThirdColumn()
        if self._columns < 3 or third != "auto" or not volume:
            self._third.is_kz = self._columns == 3 and third == "kz"
        self._asked = third != "auto"
        self._steps: set[int] = set()
        self._first: list[Real] = []  # the first two paths

    def observe(self, readout: Readout) -> None:
        """Learn the ranges of the columns."""
        head, k = readout.head, kept_columns(readout, self._columns)
        self.observed.append(readout)
        self._steps.add(head.step_1)
        if not math.isfinite(np.vdot(k, k)):
            k = k[:, np.isfinite(k).all(axis=0)]
        if k.size:
            k, imaging = np.ascontiguousarray(k), not calibration_only(head.flags)
            if self.straight and len(self._first) < 2 and len(k) > 1 and imaging:
                self._first.append(k)
                if is_round(self._first):
                    self._take_for_round(readout)
            self._search.observe(k, imaging)
            if self._third.is_kz is None:
                self._third.observe(k, head.step_2)

    def settle(self, evidence: Evidence) -> bool:
        """Whether they are understood."""
        return self.instead is not None or self.scale is not ZERO or self._understand(evidence)

    def _take_for_round(self, readout: Readout) -> None:
        """Spokes or spirals under a header that does not say so. Its matrix may then count samples and shots."""
        count = readout.data.shape[1]
        # A spiral is longer than the chord between its ends.
        path = self._first[0][:2]
        winds = np.hypot(*np.diff(path)).sum() > 2 * math.dist(path[:, 0], path[:, -1])
        self._edge = edges(replace(self._encoding, trajectory="spiral" if winds else "radial"), count, self._context)
        self._search = UnitSearch(self._encoding, self._edge)
        self._search.observe(self._first[0], True)
        self.straight = self.counted = False

    def _understand(self, evidence: Evidence) -> bool:
        search, encoding = self._search, self._encoding
        if not self._third.settle(evidence):
            return False
        columns = 3 if self._third.is_kz else min(self._columns, 2)
        if self.straight and columns == 2 and not search.reach[1] and encoding.encoded.matrix[1] > 1:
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
            return self.instead is not None
        self.scale = scale[:columns, None].astype(np.float32)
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
        self.bound = 1.6 * float(self._edge[:columns].max())
        if best.name == "normalised" and self._context.header.details.get("systemVendor", "").startswith("KomaMRI"):
            # This simulator divides all axes by one number, the largest |k| in cycles per metre.
            fov = np.array(self._encoding.recon.fov_mm)
            return np.asarray(fov * (2 * self._edge / fov)[:columns].max())
        if best.name in ("normalised", "edge_at_one", "radians"):  # only these rest on the encoded space
            if self._edge[0] > 0.75 * self._encoding.recon.matrix[0]:
                doubt_encoded_fov(self._encoding, self._context)
            if self.counted and columns > 1:
                return best.scale / (1, self._squeeze(best.scale[1]), 1)
        return best.scale

    def _squeeze(self, scale: float) -> float:
        """By how much the lines lie closer than their counters say, as when y is divided by the size along x."""
        encoded, limits = self._encoding.encoded, self._encoding.limits["step_1"]
        if not limits.minimum < limits.center <= limits.maximum < limits.minimum + encoded.matrix[1]:
            return 1.0
        ky = np.array([kept_columns(readout, 2)[1].mean() for readout in self.observed]) * scale
        counted = np.array([readout.head.step_1 - limits.center for readout in self.observed], float)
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
        self.instead = Lines(self._encoding, self._context)
        return True

    def _report_third(self, columns: int) -> None:
        if columns == 3:
            meaning = "for kz"
        elif self._search.reach[2]:
            meaning = "for a density weight, and left out" + (", with kz from step_2" if self.volume else "")
        else:
            meaning = "to be empty" + (", with kz from step_2" if self.volume else "")
        self._context.note(f"The trajectory's third column was taken {meaning}; locate.third_column overrides that.")

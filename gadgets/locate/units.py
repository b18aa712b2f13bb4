"""The unit of a stored trajectory. The format defines none, so it is the one under which k fills the encoded matrix."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import ROUND
from pecos_stream.mrd.header import Encoding
from pecos_stream.recon.arrays import Real

from .placer import Evidence
from .timing import continues

Name = Literal[
    "normalised", "edge_at_one", "radians", "cycles_per_fov", "cycles_per_encoded_fov", "cycles_per_m", "radians_per_m"
]
_WORDS: dict[Name, str] = {
    "normalised": "±0.5 across the encoded matrix",
    "edge_at_one": "±1 across the encoded matrix",
    "radians": "±π across the encoded matrix",
    "cycles_per_fov": "cycles per FOV",
    "cycles_per_encoded_fov": "cycles per encoded FOV",
    "cycles_per_m": "cycles per metre",
    "radians_per_m": "radians per metre",
}
_FITS = (0.7, 1.3)  # the reach, as a share of the matrix's edge, that leaves no doubt
_OBLIQUE = 0.55  # a full spoke along a diagonal reaches only 1/√3 along each axis
_POSSIBLE = (0.4, 1.5)
_LEAST = 0.1  # for ±0.5, since no unit has smaller numbers
_NEAR_ONE = 0.88  # the radius from which ±1 is considered: past √3/2, the corner of a volume in ±0.5


@dataclass(frozen=True, eq=False)
class Unit:
    """What turns stored values into cycles per reconstructed FOV."""

    name: Name
    scale: Real  # (x, y, z)

    def __str__(self) -> str:
        return f"{_WORDS[self.name]} ({self.name})"


def edges(encoding: Encoding, samples: int, context: Context) -> Real:
    """Where the encoded matrix ends along (x, y, z), in cycles per reconstructed FOV."""
    encoded, recon = encoding.encoded, encoding.recon
    edge: Real = np.array(encoded.matrix) / 2 * recon.fov_mm / encoded.fov_mm
    if encoding.trajectory in ROUND:
        stated = edge.copy()
        # Some writers give the shape of the raw data here, samples by shots, and not a matrix.
        if encoding.trajectory == "spiral" and encoded.matrix[0] == samples and edge[0] > recon.matrix[0]:
            edge[0] = recon.matrix[0] / 2
        shots = encoding.limits.get("step_1")
        if encoded.matrix[1] == 1 or not shots or encoded.matrix[1] == shots.size:
            edge[1] = edge[0] * recon.matrix[1] / recon.matrix[0]
        if encoded.matrix[2] == 1 < recon.matrix[2]:
            edge[2] = edge[0] * recon.matrix[2] / recon.matrix[0]
        if abs(edge / stated - 1).max() > 1e-3:
            context.note(
                f"The encoded matrix, {encoded.matrix[0]} x {encoded.matrix[1]}, seems to count samples or shots; "
                f"k-space was taken to span {2 * edge[0]:.0f} x {2 * edge[1]:.0f} cycles per FOV."
            )
    return edge


def units(encoding: Encoding, edge: Real) -> dict[Name, Unit]:
    """Every unit that means something under this header."""
    fov_m = np.array(encoding.recon.fov_mm) / 1e3
    scales: dict[Name, Real] = {
        "normalised": 2 * edge,
        "edge_at_one": edge,
        "radians": edge / math.pi,
        "cycles_per_fov": np.ones(3),
        "cycles_per_encoded_fov": np.divide(encoding.recon.fov_mm, encoding.encoded.fov_mm),
    }
    if encoding.fov_known:
        scales |= {"cycles_per_m": fov_m, "radians_per_m": fov_m / (2 * math.pi)}
    return {name: Unit(name, scale) for name, scale in scales.items()}


class UnitSearch:
    """Follows how far the readouts reach until one unit is certain.

    The reach only grows, so a fit alone proves nothing: a spiral in cycles per FOV passes through ±0.5 and ±π on
    its way out. It counts once a readout has crossed k-space, and the next neither continues its path
    nor goes further.
    """

    def __init__(self, encoding: Encoding, edge: Real) -> None:
        self.reach = np.zeros(3)  # the largest magnitude in each column
        self._edge, self._units = edge, list(units(encoding, edge).values())
        self._widest = max(1.0, encoding.encoded.fov_mm[0] / encoding.recon.fov_mm[0])
        self._crossed = self._steady = False
        self._pitch = math.inf  # between the turns of the first readout, if it is a spiral
        self._radius = self._length = 0.0  # the greatest in the plane, and with the third column
        self._end: list[list[float]] = []  # the last two points of the readout before

    def observe(self, k: Real, imaging: bool) -> None:
        """Learn from the finite `[column, sample]` of one readout. A calibration line need not reach far."""
        before, squares = max(self.reach[:2].tolist()), np.square(k, dtype=float)
        self.reach[: len(k)] = np.maximum(self.reach[: len(k)], np.sqrt(squares.max(axis=1)))
        now = max(self.reach[:2].tolist())
        if not self._radius and len(k) > 1:
            self._pitch = _pitch(k[0], k[1])
        radius = math.sqrt(squares[:2].sum(axis=0).max())
        self._length = max(self._length, math.sqrt(squares.sum(axis=0).max()) if len(k) > 2 else radius)
        first = k[:2, 0].tolist()
        further = now > 1.005 * before and radius > 1.005 * self._radius
        self._steady = self._crossed and not further and not continues(self._end, first)
        self._radius, self._end = max(radius, self._radius), k[:2, -2:].T.tolist()
        self._crossed = math.dist(first, self._end[-1]) >= 0.6 * now > 0 and imaging

    def fill(self, unit: Unit, axes: int) -> Real:
        """The reach along each of the first `axes` axes, as a share of the matrix's edge."""
        share: Real = (self.reach * unit.scale / self._edge)[:axes]
        return share

    def ranked(self, evidence: Evidence, axes: int) -> list[Unit] | None:
        """The units that the data leave, the likeliest first; None while more data may tell."""
        if evidence is Evidence.SOME and not self._steady and self._pitch == math.inf:
            return None
        distinct: list[Unit] = []
        for unit in self._units:
            if not any(_alike(unit, other, axes) for other in distinct):
                distinct.append(unit)
        reach = {unit: max(self.fill(unit, axes).tolist()) for unit in distinct}
        # A spiral wound for twice its FOV is rare, so only a coarser one may yet run on to ±1.
        may_reach_one = self._pitch * self._edge[0] * self._widest > 0.7
        if (self._length if axes == 3 else self._radius) < _NEAR_ONE or max(self.reach[:axes]) > _FITS[1]:
            distinct = [unit for unit in distinct if unit.name != "edge_at_one"]
        fitting = [unit for unit in distinct if _FITS[0] <= reach[unit] <= _FITS[1]]
        rivals = [unit for unit in distinct if _OBLIQUE <= reach[unit] <= _FITS[1]]
        if len(fitting) == 1 == len(rivals) and (self._steady or (evidence is Evidence.FLAGGED and self._crossed)):
            return fitting
        if evidence is Evidence.SOME:
            # Nobody winds a spiral 2.5 times closer than its FOV asks, which rules out the larger units early.
            left = [u for u in distinct if reach[u] <= _FITS[1] and self._pitch * u.scale[0] * self._widest > 0.4]
            alone = len(left) == 1 and not (left[0].name == "normalised" and may_reach_one)
            return left if alone and self._pitch < math.inf and reach[left[0]] > 0.15 else None
        if evidence is Evidence.FLAGGED and not (fitting and self._steady):
            return None
        least = {unit: _LEAST if unit.name == "normalised" else _POSSIBLE[0] for unit in distinct}
        possible = [unit for unit in distinct if least[unit] <= reach[unit] <= _POSSIBLE[1]]
        return sorted(possible, key=lambda unit: self.misfit(unit, axes))

    def misfit(self, unit: Unit, axes: int) -> float:
        """How far k is from filling the plane of the matrix. Overshooting it is rarer than falling short."""
        logs = [math.log(share) for share in self.fill(unit, min(axes, 2)) if share > 0] or [0.0]
        return sum(3 * log if log > 0 else -log for log in logs) / len(logs)


def is_round(paths: Sequence[Real]) -> bool:
    """Whether `[column, sample]` paths all touch the centre of k-space, in directions that differ. Lines do not."""
    chords = []
    for k in paths:
        radius = np.hypot(k[0], k[1])
        if not radius.min() < 0.05 * radius.max():
            return False
        chords.append(complex(k[0, -1] - k[0, 0], k[1, -1] - k[1, 0]))
    turns = [chord * chords[0].conjugate() for chord in chords]
    return any(abs(turn.imag) > 2e-3 * abs(turn) for turn in turns)


def _alike(a: Unit, b: Unit, axes: int) -> bool:
    return all(abs(a.scale.item(axis) / b.scale.item(axis) - 1) < 0.01 for axis in range(axes))


def _pitch(kx: Real, ky: Real) -> float:
    """The distance between the turns of a path that winds outward from the centre at least four times."""
    signs = np.signbit(kx)
    if (turns := np.count_nonzero(signs[1:] != signs[:-1]) / 2) < 4:
        return math.inf
    radius = np.hypot(kx[:: max(1, len(kx) // 64)], ky[:: max(1, len(kx) // 64)])
    if radius[0] > 0.1 * radius[-1] or (np.diff(radius) < 0).any():
        return math.inf
    return math.hypot(kx[-1], ky[-1]) / turns

"""The mismatch between EPI's two directions, from the image's own lines.

Let F and B be the images of the forward and of the backward lines alone. At a pixel that holds the object or its
ghost, but not both, B = ±F·exp(iθ), with θ = phase + 4π·delay·x. So θ is the line that leaves the weaker of
|F ± B·exp(-iθ)| least over the image: the sparsest image is the one without a ghost. An object that fills the FOV
overlaps its ghost everywhere, but its edges do not, so it is the image's gradients that are judged.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Complex, Real
from ..model.encoding import waves
from .epi import delayed, linear_phase

_RADIUS = 40  # lines on each side of the centre; with 24, undersampled brains gave false ghosts
_ROUNDS = 5  # of gridding; on the ramps a delay is not quite a shift
_SETTLED_RAD = 0.05  # per FOV: a slope this small needs no further round
_STEPS_RAD = (0.3, 0.15, 0.08, 0.04, 0.04)
_STRIP = 2  # columns whose errors go together, since the window blurs them
_FLOOR = 1e-3  # share of a pixel's power below which a ghost is as good as none


@dataclass(frozen=True)
class Direction:
    """The lines that run one way."""

    data: Complex  # [coil, line, sample]
    kx: Real  # [sample], cycles per FOV
    ky: Real  # [line]
    index: Real | None = None  # as in `Samples`
    weight: Real | None = None


@dataclass(frozen=True)
class Ghost:
    """A mismatch, as in `epi.Mismatch`, and how it compares with the one that was assumed."""

    delay: float = 0.0  # in raw samples
    phase: float = 0.0  # of the backward lines
    strength: float = 0.0  # amplitude of the ghost that the assumed mismatch leaves, over the object's
    certainty: float = 0.0  # that difference, in standard errors


class _Images:
    """Both directions at low resolution, over one period of the lines' spacing along y."""

    def __init__(self, directions: tuple[Direction, Direction]) -> None:
        self._directions = directions
        ky = np.concatenate([each.ky for each in directions])
        places, which, counts = np.unique(ky.round(2), return_inverse=True, return_counts=True)
        spacing = float(np.median(np.diff(places)))
        across = (ky - places[np.abs(places).argmin()]) / spacing
        rows = 2 * min(_RADIUS, int(np.abs(across).max()) + 1)
        to_rows = waves(across, (np.arange(rows) - rows // 2) / rows).T * _window(2 * across / rows) / counts[which]
        self._to_rows = np.split(to_rows.astype(np.complex64), [len(directions[0].ky)], axis=1)
        self._radius = min(_RADIUS, float(np.abs(directions[0].kx).max()))
        columns = 2 * max(4, round(self._radius))
        self.x = (np.arange(columns) - columns // 2) / columns
        self.y = (np.arange(rows) - rows // 2) / rows
        self.speed = float(np.percentile(_speed(directions[0].kx, directions[0].index), 80))  # cycles per sample

    def of(self, delay: float) -> Complex:
        """`[direction, coil, y, x]` under this delay, with a peak of 1."""
        images = []
        for each, to_rows in zip(self._directions, self._to_rows, strict=True):
            kx = delayed(each.kx, delay, each.index)
            weight = _speed(kx, each.index) * _window(kx / self._radius) * (1 if each.weight is None else each.weight)
            used = np.flatnonzero(weight)
            to_columns = waves(kx[used], self.x) * weight[used, None].astype(np.float32)
            images.append(to_rows @ each.data[..., used] @ to_columns)
        both = np.array(images)
        return np.asarray(both / (np.abs(both).max() or 1))


class _Sparsity:
    """The amplitude of the weaker of each edge and its ghost, as a function of θ."""

    def __init__(self, images: Complex, x: Real) -> None:
        edges = np.concatenate([images - np.roll(images, 1, axis) for axis in (2, 3)], axis=1)
        power = (edges.real**2 + edges.imag**2).sum(axis=(0, 1)) * (1 + _FLOOR)
        self._cross = 2 * (edges[1] * edges[0].conj()).sum(axis=0)
        self._power = power + np.median(power - np.abs(self._cross)) + 1e-12  # noise rounds the minimum off
        self._terms = np.stack([np.ones(len(x)), x])
        self._energy = (np.abs(images) ** 2).sum(axis=(0, 1, 2)) + 1e-12

    def columns(self, theta: Real) -> Real:
        """`[..., x]`, for θ as `[..., x]`."""
        turn = theta.astype(np.float32)[..., None, :]
        aligned = self._cross.real * np.cos(turn) + self._cross.imag * np.sin(turn)
        return np.asarray(np.sqrt(np.maximum(self._power - np.abs(aligned), 0)).sum(axis=-2), float)

    def start(self, phase: float) -> Real:
        """The better of the assumed line and the one that the squared products show: they lose the ghost's sign."""
        slope, total = linear_phase((self._cross**2 / self._power**1.5).sum(axis=0))
        lines = np.array([[phase, 0], [np.angle(total) / 2, np.pi * slope]])
        return np.asarray(lines[self.columns(lines @ self._terms).sum(axis=1).argmin()])

    def refined(self, line: Real) -> tuple[Real, Real]:
        """The best (phase, slope) near `line` and its covariance, by Newton's method on ever finer differences."""
        terms, covariance = self._terms, np.full((2, 2), np.inf)
        for step in _STEPS_RAD:
            below, here, above = self.columns(line @ terms + np.array([[-step], [0], [step]]))
            pulls, curvature = terms * (above - below) / (2 * step), (terms * (above + below - 2 * here)) @ terms.T
            if not np.linalg.eigvalsh(curvature)[0] > 0:
                break
            inverse = np.linalg.inv(curvature / step**2)
            move = inverse @ pulls.sum(axis=1)
            line = line - move * min(1, 2 * step / (self.size(move) or 1))
            strips = inverse @ np.add.reduceat(pulls, np.arange(0, len(here), _STRIP), axis=1)
            strips -= strips.mean(axis=1, keepdims=True)
            covariance = strips @ strips.T
        return line, covariance

    def size(self, line: Real) -> float:
        """The root mean square of a phase over the object."""
        return float(np.sqrt(np.average((line @ self._terms) ** 2, weights=self._energy)))


def find_ghost(forward: Direction, backward: Direction, assumed: Ghost) -> Ghost:
    """The mismatch of two sets of lines that interleave along ky. The search is over every delay and phase."""
    views = _Images((forward, backward))
    per_sample = 4 * np.pi * views.speed  # the slope of θ that a delay of one sample gives
    delay, phase = assumed.delay, assumed.phase
    for _ in range(_ROUNDS):
        images = views.of(delay)
        sparsity = _Sparsity(images, views.x)
        line, covariance = sparsity.refined(sparsity.start(phase))
        delay, phase = delay + line[1] / per_sample, _within_quarter_turn(line[0])
        if abs(line[1]) < _SETTLED_RAD:
            break
    change = np.array([_within_quarter_turn(phase - assumed.phase), (delay - assumed.delay) * per_sample])
    certainty = 0.0
    if np.isfinite(covariance).all():
        certainty = float(np.sqrt(change @ np.linalg.solve(covariance + 1e-10 * np.eye(2), change)))
    phase = _unambiguous(phase, images, views.y)
    return Ghost(float(delay), phase, sparsity.size(change) / 2, certainty)


def _unambiguous(phase: float, images: Complex, y: Real) -> float:
    """Half a turn more swaps the object and its ghost. Take the lesser phase, or if it is large, the centred object."""
    phases = phase, phase - np.copysign(np.pi, phase)
    power = np.array([(np.abs(images[0] + images[1] * np.exp(-1j * each)) ** 2).sum(axis=0) for each in phases])
    spread, off_centre = np.sqrt(power).sum(axis=(1, 2)), power.sum(axis=2) @ y**2
    if abs(spread[1] - spread[0]) > 0.05 * spread.max():  # several shots, whose ghosts are no copy of the image
        return float(phases[spread.argmin()])
    return float(phases[off_centre.argmin()] if abs(phase) > np.pi / 4 else phase)


def _within_quarter_turn(phase: float) -> float:
    return float((phase + np.pi / 2) % np.pi - np.pi / 2)


def _speed(kx: Real, index: Real | None) -> Real:
    return np.asarray(np.abs(np.gradient(kx) if index is None else np.gradient(kx, index)))


def _window(share: Real) -> Real:
    return np.asarray(np.where(np.abs(share) < 1, np.cos(np.pi / 2 * share), 0))

"""The mismatch between EPI's two directions, from the image's own lines.

Let F and B be the images of the forward and of the backward lines alone. At a pixel that holds the object or its
ghost, but not both, B = ±F·exp(iθ), with θ = phase + 4π·delay·x. So θ is the line that leaves the weaker of
|F ± B·exp(-iθ)| least over the image: the sparsest image is the one without a ghost. An object that fills the FOV
overlaps its ghost everywhere, but its edges do not, so it is the image's gradients that are judged.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Complex, Real
from ..kernels.cores import checkpoint
from ..model.encoding import waves
from ..model.samples import Samples
from .epi import delayed, linear_phase

_RADII = (40, 16)  # lines on each side of the centre; the fewer serve where noise drowns the edges
_ROUNDS = 5  # of gridding; on the ramps a delay is not quite a shift
_SETTLED_RAD = 0.05  # per FOV: a slope this small needs no further round
_STEPS_RAD = (0.3, 0.15, 0.08, 0.04, 0.04)
_STRIP = 2  # columns whose errors go together, since the window blurs them
_FLOOR = 1e-3  # share of a pixel's power below which a ghost is as good as none
_FAINTEST = 0.005  # of the object's amplitude: a weaker ghost is left alone
_USUAL_RAD = 0.5  # the phase is under 0.1 in the measured scans, so a smaller one is believed over its opposite
_COHERENT = 7.0  # pure noise reached 5.4
_CERTAIN = 8.0  # standard errors; measured anatomy without a ghost reached 5


@dataclass(frozen=True)
class Ghost:
    """A mismatch, as in `epi.Mismatch`."""

    delay: float = 0.0  # in raw samples
    phase: float = 0.0  # of the backward lines


def is_forward(line: Samples) -> bool:
    """Whether kx rises along a line."""
    return line.k[2].item(-1) > line.k[2].item(0)


def line_ky(line: Samples) -> float:
    """ky in the middle of a line. A blip may bend its ends."""
    return line.k[1].item(len(line.k[1]) // 2)


class _Images:
    """Both directions at low resolution, over one period of the lines' spacing along y."""

    def __init__(self, lines: Sequence[Samples], radius: int) -> None:
        ky = np.array([line_ky(line) for line in lines])
        places, which, counts = np.unique(ky.round(2), return_inverse=True, return_counts=True)
        self.spacing = float(np.sort(np.diff(places))[len(places) // 2 - 1])
        across = (ky - places[np.abs(places).argmin()]) / self.spacing
        rows, middle = 2 * min(radius, int(np.abs(across).max()) + 1), lines[len(lines) // 2]
        self._radius = min(radius, max(4.0, float(np.abs(middle.k[2]).max())))
        self.x, self.y = ((np.arange(n) - n // 2) / n for n in (2 * round(self._radius), rows))
        self.speed = float(np.sort(_speed(middle.k[2], middle.index))[len(middle) * 3 // 4])  # on the flat top
        weights = (_window(2 * across / rows) / counts[which]).astype(np.float32)
        sharing: dict[int, list[int]] = {}
        for i in np.flatnonzero(weights).tolist():
            sharing.setdefault(id(lines[i].k[2]), []).append(i)
        self._families = [(lines[at[0]], np.array([lines[i].data for i in at])) for at in sharing.values()]
        order = np.concatenate(list(sharing.values()))
        forward = np.array([is_forward(lines[i]) for i in order])
        self._to_rows = [
            (way, waves(across[order][way], self.y).T * weights[order][way]) for way in (forward, ~forward)
        ]

    def of(self, delay: float) -> Complex:
        """`[direction, y, coil, x]` under this delay, with a peak of about 1."""
        profiles = []
        for line, data in self._families:
            kx = delayed(line.k[2], delay, line.index)
            weight = _speed(kx, line.index) * _window(kx / self._radius) * (1 if line.weight is None else line.weight)
            used = np.flatnonzero(weight)
            to_columns = waves(kx[used], self.x) * weight[used, None].astype(np.float32)
            profiles.append((data.reshape(-1, len(kx))[:, used] @ to_columns).reshape(len(data), -1))
        hybrid = np.concatenate(profiles)
        both = np.array([to_rows @ hybrid[way] for way, to_rows in self._to_rows])
        both /= np.abs(both.view(np.float32)).max() or 1
        return both.reshape(2, len(self.y), -1, len(self.x))


class _Sparsity:
    """The amplitude of the weaker of each edge and its ghost, as a function of θ."""

    def __init__(self, images: Complex, x: Real) -> None:
        edges = np.concatenate([images - np.roll(images, 1, axis) for axis in (1, 3)], axis=2)
        power = (edges.real**2 + edges.imag**2).sum(axis=(0, 2)) * (1 + _FLOOR)
        self._cross = 2 * (edges[1] * edges[0].conj()).sum(axis=1)
        noise = np.sort((power - np.abs(self._cross)).ravel()[::7])
        self._power = power + (noise[len(noise) // 2] + np.float32(1e-12))  # it rounds the minimum off
        self._squares = (self._cross / self._power) ** 2 * np.sqrt(self._power)
        self._terms = np.stack([np.ones(len(x)), x])
        self._energy = (images.real**2 + images.imag**2).sum(axis=(0, 1, 2)) + 1e-12

    def columns(self, theta: Real) -> Real:
        """`[..., x]`, for θ as `[..., x]`."""
        turn = theta.astype(np.float32)[..., None, :]
        aligned = self._cross.real * np.cos(turn) + self._cross.imag * np.sin(turn)
        return np.asarray(np.sqrt(np.maximum(self._power - np.abs(aligned), 0)).sum(axis=-2), float)

    def start(self, phase: float) -> Real:
        """The better of the assumed line and the one that the squared products show: they lose the ghost's sign."""
        slope, total = linear_phase(self._squares.sum(axis=0))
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
            if self.size(move) < _SETTLED_RAD / 20:
                break
        return line, covariance

    def coherence(self, line: Real) -> float:
        """How far the edges agree with θ, over what edges of random phase would."""
        total = self._squares.sum(axis=0) @ np.exp(-2j * line @ self._terms)
        return float(total.real / (np.linalg.norm(self._squares) or 1))

    def size(self, line: Real) -> float:
        """The root mean square of a phase over the object."""
        return float(np.sqrt(np.average((line @ self._terms) ** 2, weights=self._energy)))


def find_ghost(lines: Sequence[Samples], assumed: Ghost) -> Ghost | None:
    """The mismatch of lines along x whose directions take turns along ky. None unless it clearly is not `assumed`."""
    for radius in _RADII:
        views = _Images(lines, radius)
        per_sample = 4 * np.pi * max(views.speed, 1e-6)  # the slope of θ that a delay of one sample gives
        delay, phase = assumed.delay, assumed.phase
        for _ in range(_ROUNDS):
            checkpoint()
            images = views.of(delay)
            sparsity = _Sparsity(images, views.x)
            line, covariance = sparsity.refined(sparsity.start(phase))
            delay, phase = delay + line[1] / per_sample, _within_quarter_turn(line[0])
            resolved = abs(delay - assumed.delay) * views.speed < radius / 5  # at a quarter, 2θ aliases along x
            coherent = resolved and np.isfinite(covariance).all() and sparsity.coherence(line) > _COHERENT
            if abs(line[1]) < _SETTLED_RAD or not resolved:
                break
        if coherent or views.spacing > 1.1:  # folded over itself, a coarse image has too few edges of its own
            break
    change = np.array([_within_quarter_turn(phase - assumed.phase), (delay - assumed.delay) * per_sample])
    if not coherent or sparsity.size(change) / 2 < _FAINTEST:
        return None
    if change @ np.linalg.solve(covariance + 1e-10 * np.eye(2), change) < _CERTAIN**2:
        return None
    return Ghost(float(delay), _unambiguous(phase, images, views.y))


def _unambiguous(phase: float, images: Complex, y: Real) -> float:
    """Half a turn more swaps the object and its ghost. Take the lesser phase, or if it is large, the centred object."""
    phases = phase, phase - np.copysign(np.pi, phase)
    power = np.array([(np.abs(images[0] + images[1] * np.exp(-1j * each)) ** 2).sum(axis=1) for each in phases])
    spread, off_centre = np.sqrt(power).sum(axis=(1, 2)), power.sum(axis=2) @ y**2
    if abs(spread[1] - spread[0]) > 0.05 * spread.max():  # several shots, whose ghosts are no copy of the image
        return float(phases[spread.argmin()])
    return float(phases[off_centre.argmin()] if abs(phase) > _USUAL_RAD else phase)


def _within_quarter_turn(phase: float) -> float:
    return float((phase + np.pi / 2) % np.pi - np.pi / 2)


def _speed(kx: Real, index: Real | None) -> Real:
    return np.asarray(np.abs(np.gradient(kx) if index is None else np.gradient(kx, index)))


def _window(share: Real) -> Real:
    return np.asarray(np.where(np.abs(share) < 1, np.cos(np.pi / 2 * share), 0))

"""The mismatch between EPI's two directions, from the image's own lines.

Let F and B be the images of the forward and of the backward lines alone. At a pixel that holds the object or its
ghost, but not both, B = ±F·exp(iθ), with θ = phase + 4π·delay·x. So θ is the line that leaves the weaker of
|F ± B·exp(-iθ)| least over the image: the sparsest image is the one without a ghost. An object that fills the FOV
overlaps its ghost everywhere, but its edges do not, so it is the image's gradients that are judged.
"""

import cmath
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import sqrt

import numpy as np

from ..arrays import Complex, Real
from ..kernels.cores import checkpoint
from ..kernels.simd import inline, kernel
from ..model.encoding import waves
from ..model.samples import Samples, speeds
from .epi import delayed, linear_phase

_RADII = (40, 16)  # lines on each side of the centre; the fewer serve where noise drowns the edges
_ROUNDS = 5  # of gridding; on the ramps a delay is not quite a shift
_SETTLED_RAD = 0.05  # per FOV: a slope this small needs no further round
_STEPS_RAD = (0.3, 0.15, 0.08, 0.04, 0.04)
_AROUND = np.array([[-1], [0], [1]])  # where the differences are taken, in steps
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


@dataclass(frozen=True)
class Train:
    """Lines along x whose directions take turns along ky, in the order of ky."""

    lines: Sequence[Samples]
    ky: Sequence[float]  # in the middle of each line; a blip may bend its ends
    forward: Sequence[bool]


class _Images:
    """Both directions at low resolution, over one period of the lines' spacing along y."""

    def __init__(self, train: Train, radius: int) -> None:
        lines, middle = train.lines, train.lines[len(train.lines) // 2]
        counts = Counter(places := [round(100 * ky) for ky in train.ky])
        self.spacing = sorted(b - a for a, b in pairwise(counts))[len(counts) // 2 - 1] / 100
        across = (np.array(train.ky) - min(counts, key=abs) / 100) / self.spacing
        rows = 2 * min(radius, int(max(-across[0], across[-1])) + 1)
        self._radius = min(radius, max(4.0, float(np.abs(middle.k[2]).max())))
        self.x, self.y = (np.arange(-(n // 2), n // 2) / n for n in (2 * round(self._radius), rows))
        (speed := speeds(middle.k[2], middle.index)).sort()
        self.speed = float(speed[len(middle) * 3 // 4])  # on the flat top
        weights = _window(across * (2 / rows)) / [counts[place] for place in places]
        sharing: dict[int, list[int]] = {}
        for i in weights.nonzero()[0].tolist():
            sharing.setdefault(id(lines[i].k[2]), []).append(i)
        # Forward lines first, so that each direction is one block.
        families = sorted(sharing.values(), key=lambda at: not train.forward[at[0]])
        self._families = [(lines[at[0]], np.concatenate([lines[i].data for i in at])) for at in families]
        order = [i for at in families for i in at]
        self._forward = sum(train.forward[i] for i in order)
        self._to_rows = waves(across[order], self.y, weights[order]).T

    def of(self, delay: float) -> Complex:
        """`[direction, y, coil, x]` under this delay, with a peak of about 1."""
        profiles = []
        for line, data in self._families:
            kx = delayed(line.k[2], delay, line.index)
            weight = speeds(kx, line.index) * _window(kx / self._radius) * (1 if line.weight is None else line.weight)
            used = slice(at[0], at[-1] + 1) if len(at := weight.nonzero()[0]) else slice(0)
            profiles.append(data[:, used] @ waves(kx[used], self.x, weight[used]))
        hybrid = np.concatenate(profiles).reshape(self._to_rows.shape[1], -1)
        both = np.empty((2, len(self.y), hybrid.shape[1]), np.complex64)
        for image, way in zip(both, (slice(self._forward), slice(self._forward, None)), strict=True):
            np.matmul(self._to_rows[:, way], hybrid[way], out=image)
        parts = both.view(np.float32)
        parts /= np.abs(parts).max() or 1
        return both.reshape(2, len(self.y), -1, len(self.x))


@kernel
def _compare(images: Complex, sums: Real) -> None:
    """Over the coils and the edges along y and x, `sums` gets: the power, and both parts of 2·B·conj(F).

    Its fourth plane gets the power of the images themselves.
    """
    _, ny, coils, nx = images.shape
    for y in range(ny):
        for coil in range(coils):
            for x in range(nx):
                f, b = images[0, y, coil, x], images[1, y, coil, x]
                sums[3, y, x] += _power(f) + _power(b)
                for row, column in (y - 1, x), (y, x - 1):
                    edge, other = f - images[0, row, coil, column], b - images[1, row, coil, column]
                    cross = other * edge.conjugate()
                    sums[0, y, x] += _power(edge) + _power(other)
                    sums[1, y, x] += cross.real + cross.real
                    sums[2, y, x] += cross.imag + cross.imag


@inline
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


class _Sparsity:
    """The amplitude of the weaker of each edge and its ghost, as a function of θ."""

    def __init__(self, images: Complex, x: Real) -> None:
        _compare(images, sums := np.zeros((4, images.shape[1], len(x)), np.float32))
        power, self._real, self._imag = sums[0] * np.float32(1 + _FLOOR), sums[1], sums[2]
        cross = self._real + np.complex64(1j) * self._imag
        (noise := power.ravel()[::7] - np.abs(cross.ravel()[::7])).sort()
        self._power = power + (noise[len(noise) // 2] + np.float32(1e-12))  # it rounds the minimum off
        squares = np.square(cross * (1 / self._power)) * np.sqrt(self._power)
        self._squares, self._chance = squares.sum(axis=0), sqrt(np.vdot(squares, squares).real)
        self._terms = np.array([np.ones(len(x)), x])
        energy = sums[3].sum(axis=0) + 1e-12
        self._moments = (self._terms * energy) @ self._terms.T / energy.sum()

    def columns(self, theta: Real) -> Real:
        """`[..., x]`, for θ as `[..., x]`."""
        turn = theta.astype(np.float32)[..., None, :]
        aligned = self._real * np.cos(turn) + self._imag * np.sin(turn)
        return np.asarray(np.sqrt(np.maximum(self._power - np.abs(aligned), 0)).sum(axis=-2), float)

    def start(self, phase: float) -> Real:
        """The better of the assumed line and the one that the squared products show: they lose the ghost's sign."""
        slope, total = linear_phase(self._squares, rounds=1)
        lines = np.array([[phase, 0], [cmath.phase(total) / 2, np.pi * slope]])
        return np.asarray(lines[self.columns(lines @ self._terms).sum(axis=1).argmin()])

    def refined(self, line: Real) -> tuple[Real, Real | None]:
        """The best (phase, slope) near `line`, by Newton's method on ever finer differences.

        With it come the moves that each column asked for in the last step, unless there is no minimum.
        """
        terms, moves = self._terms, None
        for step in _STEPS_RAD:
            below, here, above = self.columns(line @ terms + _AROUND * step)
            (a, b), (_, c) = ((terms * (above + below - 2 * here)) @ terms.T).tolist()  # the curvature, times step²
            if not (a > 0 and (determinant := a * c - b * b) > 0):
                break
            moves = np.array([[c, -b], [-b, a]]) @ (terms * ((above - below) * (step / (2 * determinant))))
            size = self.size(move := moves.sum(axis=1))
            line = line - move * min(1, 2 * step / (size or 1))
            if size < _SETTLED_RAD / 20:
                break
        return line, moves

    def coherence(self, line: Real) -> float:
        """How far the edges agree with θ, over what edges of random phase would."""
        return float((self._squares @ np.exp(-2j * line @ self._terms)).real / (self._chance or 1))

    def size(self, line: Real) -> float:
        """The root mean square of a phase over the object."""
        return sqrt(max(float(line @ self._moments @ line), 0))


def _standard_errors(change: Real, moves: Real) -> float:
    """The length of a change of (phase, slope), against the scatter of the moves that the columns ask for."""
    strips = np.add.reduceat(moves, np.arange(0, moves.shape[1], _STRIP), axis=1)
    strips -= strips.mean(axis=1, keepdims=True)
    return sqrt(max(float(change @ np.linalg.solve(strips @ strips.T + 1e-10 * np.eye(2), change)), 0))


def find_ghost(train: Train, assumed: Ghost) -> Ghost | None:
    """The mismatch of the train's lines. None unless it clearly is not `assumed`."""
    for radius in _RADII:
        views = _Images(train, radius)
        per_sample = 4 * np.pi * max(views.speed, 1e-6)  # the slope of θ that a delay of one sample gives
        delay, phase = assumed.delay, assumed.phase
        for _ in range(_ROUNDS):
            checkpoint()
            images = views.of(delay)
            sparsity = _Sparsity(images, views.x)
            line, moves = sparsity.refined(sparsity.start(phase))
            delay, phase = delay + line[1] / per_sample, _within_quarter_turn(line[0])
            resolved = abs(delay - assumed.delay) * views.speed < radius / 5  # at a quarter, 2θ aliases along x
            coherent = resolved and moves is not None and sparsity.coherence(line) > _COHERENT
            if abs(line[1]) < _SETTLED_RAD or not resolved:
                break
        if coherent or views.spacing > 1.1:  # folded over itself, a coarse image has too few edges of its own
            break
    change = np.array([_within_quarter_turn(phase - assumed.phase), (delay - assumed.delay) * per_sample])
    if moves is None or not coherent or sparsity.size(change) / 2 < _FAINTEST:
        return None
    if _standard_errors(change, moves) < _CERTAIN:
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


def _window(share: Real) -> Real:
    return np.asarray(np.cos(np.pi / 2 * share) * (np.abs(share) < 1))

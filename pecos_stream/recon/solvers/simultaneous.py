"""The simultaneous schedule: all rows of the model at once, by gradient steps with momentum and a prior between them.

The unknown is x = conj(maps)·image, so that its real part holds the anatomy. The phase constraint is soft and local:
the imaginary part is shrunk in patches, so it vanishes where it is noise or aliasing, and stays where the data insist.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil, sqrt

import numpy as np

from ..arrays import Complex, Progress, unwatched
from ..kernels.cores import checkpoint, share_out
from ..kernels.simd import aligned, blank
from ..model.smoothing import low_pass
from ..priors.patches import Patches
from ..priors.weights import Regulariser
from . import elementwise
from .system import Descent, System

# These were tuned together, on `benchmarks/measured.py` and `benchmarks/against_fft.py`. The object's level is 1.
_FIRST = 0.15  # the level of the aliasing that the first iteration shrinks away; coils need half of it
_FIRST_GAPLESS = 0.25  # that of the ringing, where nothing is missing but the edge of k-space
_MODEL_ERROR = 0.004  # stands in for the noise, the last one's level, where there is none
_BESIDE_PENALTY = 1.2, 0.02  # those two under a classical penalty, whose own bias would leak into the imaginary part
_THRESHOLD = 2.9  # times those levels
_IMAGINARY = 0.9  # of the real part's threshold; a higher one bends true phase into false arcs
_TOLERANCE = 0.1  # of the threshold: an imaginary part above this sets negative values free
_LEAST_TOLERANCE = 0.1  # under a classical penalty, which has no last step to clear up after it
_DAMPING = 0.3, 0.006, 0.015  # of roughness, past the last sample, where no data hold it down: per noise, least, most
_SPARSE = 0.5  # of k-space: below this the damping rises, or a noisy scan would turn blotchy
_MOMENTUM = 0.78  # from 0.7 to 0.85 it hardly matters; at 0.9 the thresholds make it ring
_GRIDS, _LATE = 8, 4  # grids of patches in that many last iterations, and half before; twice as many gain 0.02 dB
_FEWEST, _PER_GAP = 12, 16  # iterations: to reach past the last sample, and for gaps over all of k-space
_STRIDE = 1.2  # times the textbook step, under a classical penalty; with momentum, it is stable below 4/3
# Of the signal. A hard constraint that leaves less unexplained may stay; one that leaves more has the wrong phase.
_RIGHT_PHASE, _WRONG_PHASE = 0.06, 0.2
_UNFOLDING_STEPS = 25, 120  # at least, and over the number of coils: two are slow to settle
_REFINE_EVERY = 4
_REFINE_UNTIL = 30  # later corrections fit the noise
_NONE = np.zeros((0, 0, 0), np.float32)


@dataclass(frozen=True)
class Schedule:
    """How to iterate."""

    regulariser: Regulariser | None = None  # on the real part, in place of the patches
    strength: float = 1.0  # factor on the noise level
    iterations: int | None = None  # None takes them from the sampling
    refine_radius: float | None = None  # cycles per FOV of the corrections to the maps; None keeps the maps
    project: bool = True  # False leaves the image any complex number, with no prior


@dataclass(frozen=True)
class Fit:
    """In the problem's unit."""

    images: list[Complex]  # one for each set of maps
    system: System  # with the maps as refined
    patches: Patches
    iterations: int


def _refined(system: System, image: Complex, residual: Complex, radius: float) -> Complex:
    """One Gauss-Newton step: the smooth change of the first set of maps that best explains the data."""
    smooth, conjugate = low_pass(system.grid, (radius, radius, radius)), image.conj()
    power, change = smooth(image * conjugate), smooth(residual * conjugate)
    floor = np.float32(0.01 * np.vdot(image, image).real / image.size + 1e-12)
    elementwise.correct(system.maps[0], change, power, floor, np.float32(1 / system.norm))
    return elementwise.unit(change)


def _turn(system: System, stepped: Complex, radius: float) -> Complex:
    """The smooth phase that the image still has. The filled-in image shows more of it than the centre did."""
    smooth = low_pass(system.grid, (radius, radius, radius))(stepped[None])
    smooth += np.float32(0.03 + 3 * system.noise)
    return np.asarray(elementwise.unit(smooth)[0])


def _unfolding(system: System) -> float:
    """Coils are slow to tell aliases apart, and the slower the more of them fall on one pixel."""
    return min(max(0.6 / max(system.covered, 0.1) ** 2, 1), 10) if len(system.images) > 1 else 1


def _lengths(system: System, schedule: Schedule) -> tuple[int, int]:
    """The iterations over which the threshold falls, and the most in all."""
    falling = (_FEWEST + _PER_GAP * min(1 - system.covered, 0.5)) * sqrt(
        max(1, system.norm) * max(1, _unfolding(system) / 5)
    )
    if system.complete:
        falling = 1
    elif system.band > 0.97 and system.norm < 1.8 and system.grid.size >= 1 << 18:
        falling = _FEWEST // 2  # a full volume under a field map: only its pile-ups need undoing
    falling = ceil(falling)
    most = falling
    if schedule.regulariser:
        most = round(schedule.regulariser.most_iterations * max(max(1, system.norm) ** 0.7, _unfolding(system)))
    most = schedule.iterations or most
    return min(falling, most) if schedule.regulariser else most, most


class _Iteration:
    """The state of one run."""

    def __init__(self, system: System, schedule: Schedule) -> None:
        shape, sets, rule = system.grid.shape, len(system.maps), schedule.regulariser
        self.schedule, self.patches = schedule, Patches(shape, system.spread)
        self._take(system)
        self.images, self.ahead, self._stepped = map(list, aligned(3, sets, *shape, 2).view(np.complex64)[..., 0])
        self._flat = aligned(2 * (system.grid.size + 2 * shape[2])).view(np.complex64)
        self._shrunk = self._flat[shape[2] : -shape[2]].reshape(shape)
        self._allow = [rule.proximal(shape) for _ in system.maps] if rule and schedule.project else None
        self._smoothed = [blank(shape) for _ in system.maps] if rule and rule.smoothness else None
        self.textbook = 1 / (system.norm + 4 * (rule.smoothness if rule else 0.0) * sum(n > 1 for n in shape))
        per_noise, least, most = _DAMPING
        reaches_out = not rule and system.band < 0.9 * system.covered
        sparse = min(max(_SPARSE / max(system.covered * len(system.images), 1e-3), 1) ** 3, 10)
        self._damping = max(sparse * min(per_noise * system.noise, most), least) if reaches_out else 0.0

    def _take(self, system: System) -> None:
        # Only doubtful maps are corrected by the residual, which must then hold all coils.
        self.system, self._descent = system, Descent(system, whole=not system.centred)

    def descend(self, step: float, first: bool) -> Complex:
        """Take the gradient step, and return the residual before it."""
        if first:
            return self._descent([], step, self._stepped, self.ahead)
        if (rule := self.schedule.regulariser) and self._smoothed:
            rate, edge, grid = np.float32(step * rule.smoothness), np.float32(rule.edge), self.system.grid
            for source, target in zip(self.ahead, self._smoothed, strict=True):
                diffuse = partial(elementwise.diffuse, source.view(np.float32), rate, edge, target.view(np.float32))
                share_out(diffuse, grid.shape[0] * grid.shape[1], grid.size)
        return self._descent(self.ahead, step, self._stepped, self._smoothed)

    def constrain(self, step: float, level: float, momentum: float, grids: int, hard: bool) -> None:
        """Apply the prior, for noise and aliasing of that level, and the constraint."""
        threshold = _THRESHOLD * level * sqrt(step) if self.schedule.project else 0.0
        levels = 0.0 if self._allow else threshold, _IMAGINARY * threshold
        tolerance = max(_TOLERANCE * threshold, _LEAST_TOLERANCE if self._allow else 0)
        numbers = np.float32(not hard), np.float32(tolerance), np.float32(momentum)
        for number, image in enumerate(self._stepped):
            if self.schedule.project and not (self._allow and hard):
                self.patches.threshold(image, levels, grids, self._damping * step, self._shrunk)
            else:
                self._shrunk[...] = image
            allowed = (
                np.asarray(self._allow[number](self._shrunk.real, step), np.float32, "C") if self._allow else _NONE
            )
            advance = partial(
                elementwise.advance, self._flat, allowed, *numbers, self.images[number], self.ahead[number]
            )
            share_out(advance, image.size, image.size)

    def refine(self, residual: Complex, radius: float) -> None:
        """Correct the first set of maps: all of each coil's where they are doubtful, and else their common phase."""
        system = self.system
        if not system.centred:
            maps = _refined(system, self.images[0], residual, radius)
        else:
            turn = _turn(system, self._stepped[0], radius)
            maps = system.maps[0] * turn
            back = np.conjugate(turn, out=turn)
            self.images[0] *= back
            self.ahead[0] *= back
        self._take(replace(system, maps=(maps, *system.maps[1:])))


def _unexplained(system: System, residual: Complex) -> float:
    """The share of the signal that a residual holds."""
    noise = 2 * system.noise**2 * system.band * residual.size
    left, whole = (float(np.vdot(each, each).real) - noise for each in (residual, system.images))
    return sqrt(max(left, 0) / max(whole, noise, 1e-30))


def _unfolded(system: System) -> Complex:
    """SENSE by conjugate gradients. With no centre, gradient steps take hundreds of rounds to part smooth aliases."""
    maps, damping = system.maps[0], np.float32(_MODEL_ERROR**2 + system.noise**2)
    residual = (maps.conj() * system.images).sum(axis=0)
    image, direction, size = np.zeros_like(residual), residual.copy(), float(np.vdot(residual, residual).real)
    for _ in range(max(_UNFOLDING_STEPS[0], _UNFOLDING_STEPS[1] // len(maps))):
        checkpoint()
        turned = damping * direction
        for coil in maps:
            turned += coil.conj() * system.normal((coil * direction)[None])[0]
        step = np.float32(size / (float(np.vdot(direction, turned).real) or 1))
        image += step * direction
        residual -= step * turned
        before, size = size, float(np.vdot(residual, residual).real)
        direction = residual + np.float32(size / (before or 1)) * direction
    return np.asarray(image)


def iterate(system: System, schedule: Schedule, progress: Progress = unwatched) -> Fit:
    """Under a classical penalty this is accelerated proximal gradient (Beck and Teboulle 2009)."""
    run, rule, coils = _Iteration(system, schedule), schedule.regulariser, len(system.images)
    falling, most = _lengths(system, schedule)
    # Where the maps come from calibration lines.
    warm = coils > 1 and not (system.centred or system.complete or schedule.refine_radius)
    if warm:
        run.images[0][...] = run.ahead[0][...] = _unfolded(system)
    noise = schedule.strength * system.noise
    first = max(_FIRST_GAPLESS if system.covered > 0.9 else _FIRST / min(coils, 2), 1.2 * noise)
    last = max(noise, _MODEL_ERROR)
    if rule:
        last = max(_BESIDE_PENALTY[0] * noise, _BESIDE_PENALTY[1])
    # With no centre, the first image is as much alias as object, and only a hard constraint tells them apart.
    hard = most // 2 + 1 if coils == 1 and schedule.project and not (system.centred or system.complete) else 0
    enough = 0.0
    if rule and not schedule.iterations:
        enough = rule.tolerance * _STRIDE * run.textbook / _unfolding(system) * float(np.linalg.norm(system.images))
    radius = None if system.batched else schedule.refine_radius
    every = 1 if coils > 1 and not (system.centred or rule) and noise < _FIRST else _REFINE_EVERY
    for done in range(1, most + 1):
        progress((done - 1) / most)
        # The first step lands on the conventional image, and an overshoot there would ring on for long.
        step = _STRIDE * run.textbook if rule and done > 1 else run.textbook
        residual = run.descend(step, done == 1 and not warm)
        if 4 < done == hard < most:
            missed = _unexplained(system, residual)
            hard = most if missed < _RIGHT_PHASE else hard
            if missed > _WRONG_PHASE:
                # Start again with no trust in it. The further off it is, the less there is to gain by iterating.
                again = replace(schedule, refine_radius=None, iterations=most if missed < 2 * _WRONG_PHASE else 2)
                return iterate(replace(system, centred=True), again, progress)
        before = run.ahead[0].copy() if enough and done > max(_REFINE_EVERY, falling) else None
        level = last * (first / last) ** (max(falling - done, 0) / max(falling - 1, 1))
        momentum = (done - 1) / (done + 2) if rule else _MOMENTUM * (done > 1)
        grids = 2 if rule else 2 * _GRIDS if most == 1 else _GRIDS if done > most - _LATE else _GRIDS // 2
        run.constrain(step, level, momentum, grids, done <= hard)
        if before is not None and np.linalg.norm(run.images[0] - before) < enough:
            if done > hard or hard == most:
                break
            hard = done + 1
        if radius and done % every == 0 and done < min(most - 1, _REFINE_UNTIL):
            run.refine(residual, radius)
    return Fit(run.images, run.system, run.patches, done)

"""A B0 map from images whose phases differ by -2π·field·time.

The images are themselves distorted by the field. So they are made again under the map, and the map again from them,
until it settles (Koolstra et al., doi 10.1007/s10334-021-00907-2).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ....errors import PecosError
from ...arrays import Array, Complex, Progress, Real, unwatched
from ...model.field.pace import steady_pace
from ...model.field.warping import AxisWarp, Window
from ...model.grid import Grid
from ...model.kspace import KSpace
from ...model.problem import has_centre, normal_equations, root_sum_of_squares
from ...model.sampling import Samplings
from ...model.smoothing import low_pass
from .smoothing import blurred, smoothed
from .unwrapping import unwrapped

_ROUNDS = 6
_SETTLED = 0.05  # cycles during a shot, which for lines is pixels of distortion
_FAINT = 0.1  # of the object's level: ringing and ghosts reach about that
_LEAST_NOISE = 0.01  # of that level: the same errors, within the object
_CLEAR = 6.0  # times the noise in the product of two echoes
_GAPLESS = 0.95  # of k-space
_SPECK = 8  # pixels: smaller pieces are noise
_TURNS = np.arange(-4, 5)  # that are tried as the whole map's offset

Pair = tuple[int, int]


@dataclass(frozen=True)
class Measured:
    """Arrays are `[z, y, x]`, with slices one after another along z."""

    hz: Real
    weights: Real  # inverse variances of the pixels' own values; zero outside the object
    before: Real  # the first echo's magnitude
    after: Real  # the same under the map
    rounds: int
    unsettled: float  # the last round's change, in cycles during a shot
    misfit: float  # the share of the signal whose phase the map misses by over a quarter of a cycle
    range_hz: float  # the map's offset is known only up to a multiple of this
    opposed: bool  # whether readouts of opposite directions had to be compared


def measure(
    slices: Sequence[Sequence[KSpace]],
    times_s: Sequence[float],
    grid: Grid,
    pixel_mm: Real,
    progress: Progress = unwatched,
) -> Measured:
    """From `slices[slice][echo]`, in which the field has acted for `times_s` at the centre of k-space."""
    paces = [steady_pace(kspace, grid) for kspace in slices[0]]
    shifts = [pace.pixels_per_hz if pace else 0.0 for pace in paces]
    pairs = [(a, b) for a, b in combinations(np.argsort(times_s, kind="stable"), 2) if times_s[a] != times_s[b]]
    # Delays and eddy currents give the two directions of a bipolar train different phases.
    alike = [(a, b) for a, b in pairs if shifts[a] * shifts[b] >= 0]
    spans_s = {(a, b): times_s[b] - times_s[a] for a, b in alike or pairs}
    closest = min(spans_s, key=lambda pair: round(spans_s[pair] / min(spans_s.values()), 1))
    shot_s, pace = float(np.ptp(slices[0][0].time_s)), paces[closest[0]]
    field: Real = np.zeros((len(slices) * grid.shape[0], *grid.shape[1:]), np.float32)
    for rounds in range(1, _ROUNDS + 1):
        progress((rounds - 1) / _ROUNDS)
        images, noise = _images(slices, grid, field if rounds > 1 else None)
        after = root_sum_of_squares(images[0])
        if rounds == 1:
            before = after
        products = {(a, b): (images[b] * images[a].conj()).sum(axis=0) for a, b in spans_s}
        turns, inside = _phase(_turned(products[closest], field, spans_s[closest]), noise, len(images[0]), pixel_mm)
        if rounds == 1:  # later, too little is left to wrap
            rough = unwrapped(turns, inside, pixel_mm)
            rough = (rough - np.rint(np.median(rough[inside]))) / spans_s[closest]
            offset_hz, range_hz = _offset(rough, inside, products, spans_s, spans_s[closest])
            rough += offset_hz
        else:
            rough = field + turns / spans_s[closest]
        values, weights = _refined(rough, products, spans_s)
        weights *= inside / (noise**2 * sum(root_sum_of_squares(each) ** 2 for each in images) + 1e-30)
        found = smoothed(values, weights, pixel_mm)
        change = found - field
        unsettled = shot_s * float(np.sqrt(np.average(change**2, weights=weights)))
        missed = inside & (abs(values - found) * spans_s[closest] > 0.25)
        field = found
        if pace:  # each value was read at the place to which the change had moved its point
            moved = np.clip(change, change[inside].min(), change[inside].max()) * np.mean([shifts[e] for e in closest])
            field = _carried(found, pace.axis, -moved)
        if unsettled < _SETTLED:
            break
    misfit = float(weights[missed].sum() / weights.sum())
    return Measured(field, weights, before, after, rounds, unsettled, misfit, range_hz, not alike)


def _images(slices: Sequence[Sequence[KSpace]], grid: Grid, field_hz: Real | None) -> tuple[list[Complex], float]:
    """`[coil, z, y, x]` for each echo, in units of the object's level, and their noise."""
    samplings, made, noises, unit = Samplings(), [], [], 0.0
    for index, echoes in enumerate(slices):
        own = None if field_hz is None else field_hz[index * grid.shape[0] : (index + 1) * grid.shape[0]]
        problems = [normal_equations(kspace, grid, own, None, samplings) for kspace in echoes]
        unit = unit or problems[0].scale
        made.append([problem.images * np.float32(problem.scale / unit) for problem in problems])
        noises.append(min(problem.noise_density * problem.scale for problem in problems) / unit)
        if (sampling := problems[0].sampling).encoding.covered < _GAPLESS:  # only the centre is free of aliases
            if not has_centre(sampling):
                raise PecosError("The echoes are undersampled and have no full centre of k-space. Sample that fully.")
            made[-1] = [low_pass(grid, sampling.radii)(images) for images in made[-1]]
    images = [np.concatenate(each, axis=1) for each in zip(*made, strict=True)]
    magnitude = root_sum_of_squares(images[0])
    level = np.float32(np.vdot(magnitude, magnitude) / magnitude.sum() if magnitude.any() else 1)
    return [each / level for each in images], max(float(np.median(noises) / level), _LEAST_NOISE)


def _turned(product: Complex, field_hz: Real, span_s: float) -> Complex:
    """What is left of two echoes' product once the field is accounted for."""
    return np.asarray(product * np.exp(np.complex64(2j * np.pi * span_s) * field_hz.astype(np.float32)))


def _carried(values: Real, axis: int, shift: Real) -> Real:
    pixels, margin = values.shape[axis], int(abs(shift).max()) + 4  # so that the two ends stay apart
    wide = AxisWarp(axis, shift, Window(pixels + 2 * margin)).carried(values)
    return wide.take(margin + np.arange(pixels), axis)


def _phase(product: Complex, noise: float, coils: int, pixel_mm: Real) -> tuple[Real, Array]:
    """The cycles by which the later echo lags, with the noise a little smoothed, and where there is signal enough."""
    from scipy import ndimage

    widths = 0.7 * pixel_mm[np.array(product.shape) > 1].min() / pixel_mm
    left = blurred(product.real, widths) + 1j * blurred(product.imag, widths)
    inside = np.minimum(abs(left), 2 * abs(product)) > max(_FAINT**2, _CLEAR * noise**2 * coils**0.5)
    pieces, _ = ndimage.label(inside)
    inside &= (np.bincount(pieces.ravel()) >= _SPECK)[pieces]
    if not inside.any():
        raise PecosError("The echoes show no object that stands out from the noise, so the field cannot be measured.")
    return np.angle(left) / (-2 * np.pi), inside


def _offset(
    rough: Real, inside: Array, products: dict[Pair, Complex], spans_s: dict[Pair, float], span_s: float
) -> tuple[float, float]:
    """The least offset that suits all pairs of echoes, and the distance to the next that does."""
    sums = {pair: _turned(products[pair][inside], rough[inside], span).sum() for pair, span in spans_s.items()}
    scores = sum((sums[pair] * np.exp(2j * np.pi * _TURNS * span / span_s)).real for pair, span in spans_s.items())
    suited = sorted(_TURNS[scores >= scores.max() - 0.05 * abs(scores.max())], key=abs)  # type: ignore[union-attr]
    return suited[0] / span_s, min((abs(other - suited[0]) for other in suited[1:]), default=len(_TURNS)) / span_s


def _refined(rough: Real, products: dict[Pair, Complex], spans_s: dict[Pair, float]) -> tuple[Real, Real]:
    """The least-squares slope of each pixel's phase in time, and its weight times the noise's and signal's power."""
    weights = {pair: abs(products[pair]) ** 2 * (2 * np.pi * span) ** 2 for pair, span in spans_s.items()}
    misses = (
        np.angle(_turned(products[pair], rough, span)) / (-2 * np.pi * span) * weights[pair]
        for pair, span in spans_s.items()
    )
    total = np.sum(list(weights.values()), axis=0)
    return (rough + sum(misses) / (total + 1e-30)).astype(np.float32), total.astype(np.float32)

"""Which phase-encoding lines to measure."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError
from .checks import affordable, at_least
from .scattering import scattered

_STEPS = {"skipped": 2, "mirrored": 2, "shifted": 2}
_FRACTIONS = {"scattered": 0.5, "partial": 0.625, "variable": 0.5}
PATTERNS = (
    "full, scattered[:FRACTION], partial[:FRACTION], variable[:FRACTION], skipped[:STEP], mirrored[:STEP] or "
    "shifted[:STEP]"
)


def sampling_pattern(
    pattern: str,
    lines: int | Sequence[int],
    *,
    centre: int | None = None,
    jitter: float = 0.0,
    seed: int = 0,
    fov_mm: Sequence[float] | None = None,
) -> NDArray[np.float64]:
    """The k of the lines to measure out of `lines`, ascending, in cycles per FOV. Line i has k = i - lines // 2.

    `scattered[:0.5]`   recommended: that fraction of the lines, ever sparser outwards, without clumps or a period
    `full`              every line
    `partial[:0.625]`   that fraction of the lines, from the lowest k upwards
    `variable[:0.5]`    that fraction of the lines, drawn at random, denser near the centre and without mirror pairs
    `skipped[:2]`       lines a step apart and symmetric, which only several coils can unalias
    `mirrored[:2]`      even lines above the centre and odd ones below; on real anatomy they leave false arcs
    `shifted[:2]`       lines a step apart and a quarter of a step off the centre, such as 2j + ½

    For a volume, `lines` is (lines, partitions), and the result is `[readout, 2]` of (ky, kz), partition by partition.
    `scattered` then spreads over both axes, and does so best if it has their `fov_mm`. The other patterns take the
    same lines in every partition.

    Lines with |k| ≤ `centre` are all measured, for the phase map. Unless given, it is a twelfth of `lines` and at
    least 4 for `mirrored` and `variable`, `scattered` finds its own, and there is none for the others. `jitter` moves
    each line outside the centre along ky, by a random amount up to that many cycles per FOV.
    """
    shape = _shape(lines)
    at_least(0, centre=centre or 0, jitter=jitter, seed=seed)
    name, number = _parse(pattern)
    fov, random = _fov(fov_mm, shape), np.random.default_rng(seed)
    if name == "scattered":
        k = scattered(shape, number, centre, fov, jitter, random)
    else:
        ky = _along_one_axis(name, number, shape[0], centre, jitter, random)
        partitions = (*shape, 1)[1]
        k = np.stack([np.tile(ky, partitions), np.repeat(np.arange(partitions) - partitions // 2, len(ky))], axis=1)
    return k if len(shape) == 2 else k[:, 0]


def is_scattered(pattern: object) -> bool:
    """Whether it names the pattern that spreads over both phase axes of a volume."""
    return isinstance(pattern, str) and _parse(pattern)[0] == "scattered"


def _shape(lines: int | Sequence[int]) -> tuple[int, ...]:
    sizes = np.ravel(lines)
    if len(sizes) not in (1, 2) or sizes.dtype.kind not in "iuf":
        raise PecosError(f"lines must be one number, or (lines, partitions) for a volume, not {lines}.")
    for size in sizes:
        at_least(1, lines=size)
    affordable(math.prod(map(float, sizes)), "lines", "the matrix")
    return tuple(map(math.ceil, sizes))


def _fov(fov_mm: Sequence[float] | None, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """If unknown, it lies midway between that of square pixels and a square FOV."""
    fov = np.sqrt(shape) if fov_mm is None else np.ravel(np.asarray(fov_mm, float))
    if len(fov) != len(shape) or not (np.isfinite(fov) & (fov > 0)).all():
        raise PecosError(f"fov_mm must hold a positive length for each of the {len(shape)} phase axes, not {fov_mm}.")
    return fov


def _along_one_axis(
    name: str, number: float, lines: int, centre: int | None, jitter: float, random: np.random.Generator
) -> NDArray[np.float64]:
    if centre is None:
        centre = max(4, lines // 12) if name in ("mirrored", "variable") else -1
    k = np.arange(lines, dtype=float) - lines // 2
    inner = k[abs(k) <= centre]
    match name:
        case "skipped":
            outer = k[k % number == 0]
        case "mirrored":
            outer = k[abs(k) % number == np.where(k < 0, number // 2, 0)]
        case "shifted":
            outer = k[k % number == 0] + number / 4
        case "partial":
            outer = k[: max(round(number * lines), lines // 2 + 1)]
        case "variable":
            outer = _draw(k[abs(k) > centre], round(number * lines) - len(inner), random)
        case _:
            outer = k
    outer = outer[abs(outer) > centre]
    return np.sort(np.concatenate([inner, outer + random.uniform(-jitter, jitter, len(outer))]))


def _parse(pattern: str) -> tuple[str, float]:
    name, colon, text = pattern.strip().lower().partition(":")
    usual = {"full": 1, **_STEPS, **_FRACTIONS}
    unknown = PecosError(f"There is no sampling pattern {pattern!r}. Use {PATTERNS}.")
    if name not in usual or (colon and name == "full"):
        raise unknown
    try:
        number = float(text) if colon else usual[name]
    except ValueError:
        raise unknown from None
    if name in _STEPS and not (number >= 2 and number % 1 == 0):
        raise PecosError(f"The step of pattern {name} must be a whole number of at least 2, not {text}.")
    if name == "partial" and not 0.5 <= number <= 1:
        raise PecosError(f"Pattern partial must reach the centre: its fraction is 0.5 to 1, not {text}.")
    if name in ("scattered", "variable") and not 0 < number <= 1:
        raise PecosError(f"The fraction of pattern {name} must be above 0 and at most 1, not {text}.")
    return name, number


def _draw(k: NDArray[np.float64], count: int, random: np.random.Generator) -> NDArray[np.float64]:
    """`count` of the lines, with odds that fall as 1/|k|. A line's mirror is taken only once every |k| has one."""
    if count < 0:
        raise PecosError("The centre of pattern variable holds more lines than its fraction. Raise the fraction.")
    order = k[np.argsort(random.exponential(size=len(k)) * abs(k))]
    first = np.zeros(len(order), bool)
    first[np.unique(abs(order), return_index=True)[1]] = True
    return np.concatenate([order[first], order[~first]])[:count]

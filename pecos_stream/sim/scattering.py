"""The recommended lines: all near the centre, ever fewer further out, and spread without clumps or a period.

The constants lie on a broad optimum for the default chain on measured brains and a knee (docs/acquiring.md).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError

Floats = NDArray[np.float64]

_FALL = 0.65  # the density goes as |k| to the power of -_FALL · axes / √fraction: few lines do best near the centre
_CORNERS = 0.1  # on the density outside the ellipse that the matrix spans, where there is least signal
_LEAST_CENTRE = 4.0  # cycles per FOV, for the phase map of a small matrix, if half the lines reach so far
_SHUFFLE = 3.0  # places by which neighbours trade turns, so that no stretch of k-space has a regular step


def scattered(
    shape: Sequence[int], fraction: float, centre: int | None, fov: Floats, jitter: float, random: np.random.Generator
) -> Floats:
    """`[readout, axis]` in cycles per FOV, with the first axis running fastest. `fov` is in any unit."""
    sizes = np.array(shape)
    cells = np.indices(shape[::-1]).reshape(len(shape), -1)[::-1].T
    k, count = (cells - sizes // 2).astype(float), max(1, round(fraction * len(cells)))
    cycles = np.linalg.norm(k, axis=1)
    least = (cycles <= _LEAST_CENTRE) & (cycles < max(0.5, np.sort(cycles)[count // 2]))
    taken = least if centre is None else cycles <= centre
    if taken.sum() > count:
        raise PecosError("The centre of pattern scattered holds more lines than its fraction. Raise the fraction.")
    rest = np.flatnonzero(~taken)
    rest = rest[np.argsort(_along_curve(cells[rest]), kind="stable")]
    rest = rest[np.argsort(np.arange(len(rest)) + _SHUFFLE * random.random(len(rest)))]
    # Anatomy's spectrum falls with cycles per mm, whatever the axis.
    power = _FALL * np.count_nonzero(sizes > 1) / np.sqrt(max(fraction, 0.05))
    weights = np.linalg.norm(k[rest] / (fov / fov.max()), axis=1) ** -power
    weights[np.linalg.norm(k[rest] / (sizes / 2 + 0.5), axis=1) > 1] *= _CORNERS
    taken[rest[_evenly(weights, count - int(taken.sum()), random.random())]] = True
    k[:, 0] += random.uniform(-jitter, jitter, len(k)) * (cycles >= cycles[~taken].min(initial=np.inf))
    return np.asarray(k[taken][np.lexsort(k[taken].T)])


def _evenly(weights: Floats, count: int, offset: float) -> NDArray[np.bool_]:
    """Exactly `count` places, one for each equal share of the running weight. Any with more than a share is sure."""
    falling = np.sort(weights)[::-1]
    share = np.cumsum(falling[::-1])[::-1][:count] / np.arange(count, 0, -1)  # if all before it are sure
    sure = np.count_nonzero(falling[:count] >= share * (1 - 1e-9))
    chosen = np.zeros(len(weights), bool)
    chosen[np.argsort(-weights, kind="stable")[:sure]] = True
    if left := count - sure:
        running = np.cumsum(np.where(chosen, 0, weights))
        chosen[np.searchsorted(running, (np.arange(left) + 1 - offset) / left * running[-1])] = True
    return chosen


def _along_curve(cells: NDArray[np.int64]) -> NDArray[np.int64]:
    """Each cell's place on a curve whose every stretch is a compact patch: the axis itself, or Hilbert's curve."""
    if cells.shape[1] == 1 or not cells.any(axis=0).all():
        return np.asarray(cells.sum(axis=1))
    (x, y), place = cells.T, np.zeros(len(cells), np.int64)
    for level in reversed(range(int(cells.max()).bit_length())):
        last = (1 << level) - 1
        right, up = x >> level & 1, y >> level & 1
        place = 4 * place + (3 * right ^ up)
        x, y = (np.where(right > up, last - (each & last), each & last) for each in (x, y))
        x, y = np.where(up, x, y), np.where(up, y, x)
    return place

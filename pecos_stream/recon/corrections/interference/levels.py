"""The power in and around a sample."""

import numpy as np

from ...arrays import Array, Complex, Real


def power(samples: Complex) -> Real:
    """|s|², in double precision, since the square of a large single one overflows."""
    return np.square(np.abs(samples), dtype=np.float64)


def smooth(values: Real, reach: int) -> Real:
    """The mean over `reach` samples to either side along the last axis, or as many as there are."""
    count = values.shape[-1]
    sums = np.zeros((*values.shape[:-1], count + 2 * reach + 1))
    np.cumsum(values, axis=-1, out=sums[..., reach + 1 : reach + 1 + count])
    sums[..., reach + 1 + count :] = sums[..., reach + count, None]
    sizes = np.minimum(np.arange(count) + reach + 1, count) - np.maximum(np.arange(count) - reach, 0)
    return np.asarray((sums[..., 2 * reach + 1 :] - sums[..., :count]) / sizes)


def middle(values: Array, axis: int = -1) -> Array:
    """The median, or the upper of the two middle values. It takes a fraction of `np.median`'s time on small arrays."""
    return np.asarray(np.sort(values, axis=axis).take(values.shape[axis] // 2, axis=axis))


def floor(level: Real) -> float:
    """The usual value among levels, from a few thousand of them. It is above zero."""
    some = level.ravel()[:: level.size // 4096 | 1]
    some = some[some > 0]
    return float(middle(some)) if some.size else 1.0


def quiet_weights(local_power: Real, reach: int) -> Real:
    """1 / variance for each sample. None counts for more than the usual one, since noise is everywhere."""
    level = smooth(local_power, reach)
    return 1 / np.maximum(level, floor(level))

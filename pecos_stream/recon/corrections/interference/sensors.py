"""Interference predicted from channels that see only the room, after EDITER (Srinivas et al., PMC8920578).

    image channel = signal + Σ filter ∗ sensor

The samples are cut into cells of about a readout. A cell's filter is fitted to other cells, never to itself, so that it
cannot take the cell's own signal or noise. Which other cells is decided by how well they predict it: all of them for a
steady source, and only those before or after it where a source has just changed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Complex, Real
from .leak import leaked_share
from .levels import floor, power, quiet_weights, smooth

# Of a filter, in samples to either side; a long one tells a tone from the hiss around it.
_REACHES = 0, 1, 3, 7, 15, 31
_MOST_TERMS = 64  # sensors times taps
_CELL = 96, 512  # samples: enough to tell two filters apart, and few enough to follow a source
_RIDGE = 1e-7  # of a sensor's power, which leaves room for 60 dB and more
_PASSES = 3  # each improves the weights, and takes more of the subject's signal out of the sensors
_ECHO = 30.0  # times the usual power
_LEAST_EVIDENCE = 20.0  # in log-likelihood; with less, the sensors are taken to predict nothing
_MOST_DOUBT = 6.0  # in log-likelihood: what one neighbouring cell may say against a filter


@dataclass(frozen=True)
class Cancelled:
    """What is left of the image channels."""

    samples: Complex  # [coil, sample]
    gain: float  # the power of all but the subject, before over after
    leaked: bool  # whether the sensors were found to see the subject


def most_samples(sensors: int, coils: int) -> int:
    """How many samples of each channel to give `cancel` at a time, for about 64 MB in its largest array."""
    return (1 << 22) // max(sensors * (2 * _most_reach(sensors) + 1), coils)


def cancel(
    coils: Complex, sensors: Complex, lengths: Sequence[int], central: Array, check: Callable[[], None]
) -> Cancelled:
    """Take the room out of `coils`.

    Both arrays are finite `[channel, sample]`: readouts of `lengths`, joined. `central` marks the samples near k = 0.
    """
    given, sensed = coils.astype(np.complex128), sensors.astype(np.complex128)
    sensed /= _scale(sensed)
    cells = _Cells(lengths, _most_reach(len(sensed)))
    clean, room, leaked = given, sensed, False
    for number in range(_PASSES + 1):
        check()
        scale = _scale(clean)
        subject, weights = clean / scale, quiet_weights(power(clean / scale).mean(axis=0), 7)
        strength = weights.max() / weights
        # Until some of the room is out, only an echo that towers over all else is surely the subject's.
        strong = strength > 4 if number else central & (strength > max(_ECHO, strength[~central].max(initial=0)))
        strong &= strength.max() > _ECHO  # without an echo there is nothing to leak, and only errors to fit
        share, had = leaked_share(sensed, room, subject, strong), leaked
        leaked = share is not None
        if number == _PASSES and not (leaked or had):
            break
        room = sensed if share is None else sensed - share @ subject
        # While the sensors may hold signal, a fit to the centre of k-space alone would predict it. So start with all.
        clean = given - scale * cells.predict(given / scale, room, weights, follow=number > 0)
    # The quietest tenth of k-space holds little but noise, and lies at 0.7 of its mean.
    left = np.quantile(smooth(power(clean / scale).mean(axis=0), 7)[given.any(axis=0)], 0.1) / 0.7 if given.any() else 0
    taken = power((given - clean) / scale).mean()
    return Cancelled(clean.astype(np.complex64), float(1 + taken / left) if left else 1.0, leaked)


def _scale(channels: Complex) -> Real:
    return np.sqrt([[floor(smooth(power(channel), 7))] for channel in channels])


def _most_reach(sensors: int) -> int:
    return max(reach for reach in _REACHES if not reach or sensors * (2 * reach + 1) <= _MOST_TERMS)


class _Cells:
    """The joined readouts, cut into cells of one size."""

    def __init__(self, lengths: Sequence[int], reach: int) -> None:
        self._total, usual = sum(lengths), int(np.median(lengths))
        size = -(-usual // -(-usual // _CELL[1])) * -(-_CELL[0] // usual)
        self._size = max(min(size, self._total // 8), 1)
        self._count = -(-self._total // self._size)
        ends = np.cumsum(lengths)
        self._before = np.arange(self._total) - np.repeat(ends - lengths, lengths)  # samples of the same readout
        self._after = np.repeat(ends, lengths) - np.arange(self._total) - 1
        self._reaches = [r for r in _REACHES if r <= reach and 6 * r <= usual]
        self._reach = self._reaches[:4][-1]

    def predict(self, coils: Complex, room: Complex, weights: Real, *, follow: bool) -> Complex:
        """The room's share in `[coil, sample]`. With `follow`, the filters may change from cell to cell."""
        whole = np.minimum(self._before, self._after) >= self._reach
        taps, targets = self._taps(room), self._cut(coils.T)
        weights = self._cut((weights * whole)[:, None])
        weighted = (taps.conj() * weights).swapaxes(1, 2)
        fits = _Fits(weighted @ taps, weighted @ targets, weights.sum(axis=(1, 2)))
        self._extend(taps.reshape(-1, taps.shape[2]), fits.gram.sum(axis=0), len(room))
        everything = self._count, self._count
        # The filter's length is chosen on stretches over which most sources are steady.
        stretch = (max(2048 // self._size, 2),) * 2 if follow else everything
        sizes = [len(room) * (2 * reach + 1) for reach in _REACHES if reach <= self._reach]
        terms = min(sizes, key=lambda size: min(fits.fit(size, *span)[1].sum() for span in {stretch, everything}))
        spans = [everything]
        for width in (1, 3, 9, 27, 81) if follow else ():
            if width < self._count and 2 * terms <= width * self._size:
                spans += [(width, width), (width, 0), (0, width)]
        filters, errors = (np.array(part) for part in zip(*(fits.fit(terms, *span) for span in spans), strict=True))
        if min(errors.min(), errors.sum(axis=1).min()) > -_LEAST_EVIDENCE:
            return np.zeros_like(coils)
        # The last candidate is no filter at all, whose error is the zero from which the others are counted.
        errors = np.vstack([errors, np.zeros(self._count)])
        errors -= errors.min(axis=0)
        doubt = errors + 9 * smooth(np.minimum(errors, _MOST_DOUBT), 4) / 2
        totals = errors.sum(axis=1, keepdims=True)
        doubt += np.minimum(totals - totals.min(), _MOST_DOUBT)  # where a cell cannot tell, the whole block does
        chances = np.exp(doubt.min(axis=0) - doubt)
        mixed = np.einsum("wn,wntc->ntc", (chances / chances.sum(axis=0))[:-1], filters)
        # The next pass tries one length more than this one chose, so that only scans that need long filters pay.
        self._reach = self._reaches[: max(sizes.index(terms) + 2, 3)][-1]
        return np.asarray((taps[..., :terms] @ mixed).reshape(-1, len(coils))[: self._total].T)

    def _cut(self, columns: Array) -> Array:
        """`[sample, column]` as `[cell, sample, column]`, filled up with zeros."""
        cut = np.zeros((self._count * self._size, columns.shape[1]), columns.dtype)
        cut[: self._total] = columns
        return cut.reshape(self._count, self._size, -1)

    def _lags(self) -> Array:
        """0, -1, 1, -2, ...: a shorter filter's taps are then the first of a longer one's."""
        return np.array(sorted(range(-self._reach, self._reach + 1), key=abs))

    def _taps(self, room: Complex) -> Complex:
        """`[cell, sample, lag and sensor]`."""
        padded = np.pad(room.T, ((self._reach, self._reach + self._count * self._size - self._total), (0, 0)))
        at = np.arange(self._count * self._size)[:, None] + self._reach + self._lags()
        return padded.take(at, axis=0).reshape(self._count, self._size, -1)

    def _extend(self, taps: Complex, gram: Complex, sensors: int) -> None:
        """Where taps reach past a readout's end, put in what the others lead one to expect: all of a steady tone."""
        lags, reach = np.repeat(self._lags(), sensors), self._reach
        edge = np.flatnonzero(np.minimum(self._before, self._after) < reach)
        kinds = np.minimum(self._before[edge], reach) * (reach + 1) + np.minimum(self._after[edge], reach)
        ridge = _RIDGE * gram.diagonal().real.mean() + 1e-30
        for kind in np.unique(kinds).tolist():
            before, after = divmod(kind, reach + 1)
            rows, known = edge[kinds == kind], (lags >= -before) & (lags <= after)
            among = gram[np.ix_(known, known)] + ridge * np.eye(known.sum())
            taps[np.ix_(rows, ~known)] = taps[np.ix_(rows, known)] @ np.linalg.solve(among, gram[np.ix_(known, ~known)])


class _Fits:
    """The normal equations of each cell."""

    def __init__(self, gram: Complex, right: Complex, weight: Real) -> None:
        self.gram, self._right, self._weight = gram, right, weight
        self._sums = [np.cumsum(np.insert(part, 0, 0, axis=0), axis=0) for part in (gram, right, weight)]

    def fit(self, terms: int, before: int, after: int) -> tuple[Complex, Real]:
        """Each cell's filter from that many cells before and after it, and by how much it raises the cell's error."""
        cell = np.arange(len(self.gram))
        low, high = np.maximum(cell - before, 0), np.minimum(cell + after + 1, len(cell))
        parts = self._sums[0][:, :terms, :terms], self._sums[1][:, :terms], self._sums[2]
        own = self.gram[:, :terms, :terms], self._right[:, :terms], self._weight
        gram, right, weight = (sums[high] - sums[low] - part for sums, part in zip(parts, own, strict=True))
        # The sensors came with unit power. The sums' rounding must stay below the ridge too.
        ridge = _RIDGE * (weight + np.einsum("ntt->n", gram).real / terms) + 1e-12 * np.abs(parts[0][-1]).max() + 1e-30
        filters = np.linalg.solve(gram + ridge[:, None, None] * np.eye(terms), right)
        misfit = own[0] @ filters - 2 * own[1]
        return filters, np.einsum("ntc,ntc->n", filters.conj(), misfit).real

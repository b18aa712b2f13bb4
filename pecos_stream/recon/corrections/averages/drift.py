"""A take's phase against a reference, as a plane over k-space.

A change of frequency adds a phase that grows with the time in the shot; a shift adds one that grows with k.
"""

import numpy as np

from ...arrays import Complex, Real

_BINS = 1024  # along one coordinate; the search reaches half as many cycles over its range
_WORTH = 8.0  # gain of a term, over the noise's power in a sample; noise alone gives 0.5 on average
_NEWTON_STEPS = 4


def fit_plane(cross: Complex, coordinates: Real, floor: float) -> tuple[float, Real]:
    """The phase at the origin and its slopes, in radians, that best undo `cross` = Σ conj(reference)·take.

    `coordinates` are `[axis, sample]`. They are tried in turn, and one that explains no more than noise of the power
    `floor` would keeps a slope of 0.
    """
    rows = np.vstack([np.ones(len(cross)), coordinates])
    terms: Real = np.zeros(len(rows))
    if not len(cross):
        return 0.0, terms[1:]
    used, terms[0] = [0], np.angle(cross.sum())

    def agreement(terms: Real) -> float:
        return 2 * float((cross * np.exp(-1j * terms @ rows)).real.sum())

    for axis in range(1, len(rows)):
        if not (span := np.ptp(rows[axis])) > 0:
            continue
        bins = np.rint((rows[axis] - rows[axis].min()) / span * (_BINS - 1)).astype(int)
        profile = np.zeros(8 * _BINS, complex)
        np.add.at(profile, bins, cross * np.exp(-1j * terms @ rows))
        slopes = 2 * np.pi * np.fft.fftfreq(len(profile)) * (_BINS - 1) / span
        # Evenly spaced samples fit a slope and its aliases alike, so of equals take the least.
        height = np.abs(np.fft.fft(profile)) * (1 - 0.2 * np.abs(np.fft.fftfreq(len(profile))))
        trial = terms.copy()
        trial[axis] = slopes[height.argmax()]
        trial[0] += np.angle((cross * np.exp(-1j * trial @ rows)).sum())
        trial = _refined(cross, rows, trial, [*used, axis])
        if agreement(trial) - agreement(terms) > _WORTH * floor:
            terms, used = trial, [*used, axis]
    if used == [0] and agreement(terms) - agreement(0 * terms) < _WORTH * floor:
        terms[0] = 0
    return float(terms[0]), terms[1:]


def _refined(cross: Complex, rows: Real, terms: Real, used: list[int]) -> Real:
    sizes = np.abs(rows[used]).max(axis=1, keepdims=True)
    scaled = rows[used] / sizes
    for _ in range(_NEWTON_STEPS):
        turned = cross * np.exp(-1j * terms @ rows)
        step = np.linalg.lstsq((scaled * np.abs(turned)) @ scaled.T, scaled @ turned.imag, rcond=1e-7)[0]
        terms[used] += step / sizes[:, 0]
    return terms

"""Time segmentation: a field map's phase as a short sum of products, each of which an FFT can apply."""

import math

import numpy as np

from ...errors import PecosError
from ..arrays import Complex, Real

MAX_CYCLES = 128  # the spread of the field times the spread of the times; the segments number a few more
_SPARE_INSTANTS = 48  # beyond the Nyquist count; `MAX_CYCLES` needs about 30
_RIDGE = 1e-9  # keeps the shares near one, and costs far less than the error allowed


def segments(field_hz: Real, time_s: Real, tolerance: float = 1e-2) -> tuple[Complex, Complex]:
    """`temporal[L, T]` and `spatial[L, z, y, x]`, complex64, with exp(-2πi·field·t) ≈ Σ_l temporal·spatial.

    They are the fewest leading singular vectors that keep the error below `tolerance` at every pixel and time. The
    bound is on the largest error, not the mean, because a mean would give up the ends of the readout, and a spiral has
    the centre of k-space there. The decomposition runs on histograms of the field and the times, whatever their sizes.
    """
    if not 1e-5 <= tolerance < 1:
        raise PecosError(f"The tolerance of time segmentation must be at least 1e-5 and below 1, not {tolerance}.")
    field, time = np.asarray(field_hz, float).ravel(), np.asarray(time_s, float)
    if not (np.isfinite(field).all() and np.isfinite(time).all()):
        raise PecosError("The field map and the samples' times must be finite.")
    cycles = float(np.ptp(field) * np.ptp(time))
    if cycles > MAX_CYCLES:
        raise PecosError(
            f"The field map spans {np.ptp(field):.4g} Hz and a shot lasts {1e3 * np.ptp(time):.4g} ms: that is "
            f"{cycles:.0f} cycles, and at most {MAX_CYCLES} can be modelled. Check that the map is in Hz, and clip it "
            "outside the object."
        )
    # About their middles both factors turn slowly: f·t = df·dt + df·t0 + f0·t.
    f0, t0 = (field.min() + field.max()) / 2, (time.min() + time.max()) / 2
    df, dt = field - f0, time - t0
    bins = 4 * math.ceil(cycles) + 32
    fields, times = _representatives(df, bins), _representatives(dt, bins)
    error = _phases(times, fields)
    left, strength, right = np.linalg.svd(error, full_matrices=False)
    for count in range(1, len(strength) + 1):
        error -= np.outer(strength[count - 1] * left[:, count - 1], right[count - 1])
        if abs(error).max() <= 0.95 * tolerance:  # the rest is for the values between the representatives
            break
    # E = U·S·Vᴴ, so U = E·V/S and Vᴴ = Uᴴ·E/S, which also hold off the histograms. Each factor gets √S.
    root = np.sqrt(strength[:count])
    temporal = _sums(dt, fields, right[:count].conj().T / root, bins) * np.exp(-2j * np.pi * f0 * time)
    spatial = _sums(df, times, left[:, :count].conj() / root, bins) * np.exp(-2j * np.pi * t0 * df)
    spatial = spatial.reshape(-1, *field_hz.shape)
    return temporal.astype(np.complex64, order="C"), spatial.astype(np.complex64, order="C")


def instants(field_hz: Real, time_s: Real, error: float = 5e-4) -> tuple[Real, Real]:
    """Evenly spaced times τ, and real `shares[L, T]`, with exp(2πi·Δ·t) ≈ Σ_l shares·exp(2πi·Δ·τ_l).

    It holds to this root-mean-square `error` for the differences Δ between any two values of the field. The normal
    operator depends on those alone, and so becomes a sum of convolutions (Fessler et al., IEEE TSP 53:3393, 2005).
    """
    from scipy.linalg import cho_factor, cho_solve

    times, places = np.unique(np.asarray(time_s, float), return_inverse=True)
    rate, span = max(2 * float(np.ptp(field_hz)), 1e-9), float(np.ptp(times))
    trial = np.linspace(times[0], times[-1], 8 * math.ceil(rate * span) + 16)
    least = math.floor(rate * span) + 1
    for count in range(least, least + _SPARE_INSTANTS):
        # Between the Nyquist spacing and the one that just spans the times: a few nodes lie past either end.
        nodes = trial.mean() + (np.arange(count) - (count - 1) / 2) * math.sqrt(span / count / rate)
        gram, likeness = np.sinc(rate * (nodes[:, None] - nodes)), np.sinc(rate * (nodes[:, None] - trial))
        factor = cho_factor(gram + _RIDGE * np.eye(count))
        shares = cho_solve(factor, likeness)
        # The mean squared error of these very shares. It is stationary in them, so their rounding does not show.
        if (1 + (shares * (gram @ shares - 2 * likeness)).sum(axis=0)).max() < error**2:
            break
    return nodes, cho_solve(factor, np.sinc(rate * (nodes[:, None] - times))).astype(np.float32)[:, places]


def coherence(images: Complex, field_hz: Real, time_s: float) -> float:
    """How well neighbours in `[coil, z, y, x]` agree in phase, once that of `time_s` in the field is undone."""
    undone = images * np.exp(np.complex64(2j * np.pi * time_s) * field_hz)
    along = (np.moveaxis(undone, axis, 0) for axis in (1, 2, 3))
    return sum(float(np.vdot(each[:-1], each[1:]).real) for each in along)


def _phases(a: Real, b: Real) -> Complex:
    return np.asarray(np.exp(-2j * np.pi * np.outer(a, b)))


def _representatives(values: Real, bins: int) -> Real:
    """Quantiles of each occupied bin, its extremes among them: three a bin, and more where few bins are occupied."""
    distinct = np.unique(values)
    starts = np.unique(np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], bins, endpoint=False)))
    ends = np.append(starts[1:], len(distinct)) - 1
    picks = np.linspace(starts, ends, min(9, 3 * bins // len(starts)))
    return np.asarray(distinct[np.unique(picks.round().astype(int))])


def _sums(at: Real, others: Real, weights: Complex, bins: int) -> Complex:
    """`[L, len(at)]`: Σ_j exp(-2πi·at·others_j)·weights[j, l], through a spline where `at` is long."""
    from scipy.interpolate import make_interp_spline

    distinct, places = np.unique(at, return_inverse=True)
    if len(distinct) <= 4 * bins:
        table = _phases(distinct, others) @ weights
    else:
        knots = np.linspace(distinct[0], distinct[-1], 4 * bins)
        table = make_interp_spline(knots, _phases(knots, others) @ weights, k=5)(distinct)
    sums: Complex = table.astype(np.complex64).T[:, places]
    return sums

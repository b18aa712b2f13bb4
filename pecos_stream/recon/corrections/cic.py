"""The response of a cascaded integrator-comb (CIC) decimator, and the filter that undoes it.

With N stages and rate R, at f cycles per output sample, H(f) = [sin(πf) / (R·sin(πf/R))]^N. White noise leaves
it with the spectrum P(f) = Σ_m H(f + m)², summed over the R bands that alias onto f.
"""

from functools import lru_cache

import numpy as np

from ..arrays import Complex, Real

_REACH = 24  # taps on each side; those of six stages fall as 0.66^n
_DESIGN_POINTS = 512
_ALIASES = 8


def delay_samples(stages: int, rate: int) -> float:
    """The group delay: half of an impulse response that is N(R - 1) clocks long."""
    return stages * (rate - 1) / (2 * rate)


def noise_spectrum(f: Real, stages: int, rate: int) -> Real:
    """P(f), which is 1 at f = 0."""
    bands = min(rate, _ALIASES)
    aliases = (f + 0.5) % 1 - 0.5 + (np.arange(bands) - bands // 2)[:, None]
    return np.asarray(((np.sinc(aliases) / np.sinc(aliases / rate)) ** (2 * stages)).sum(axis=0))


@lru_cache(maxsize=16)
def equaliser(stages: int, rate: int, centre: float = 0.0) -> Complex:
    """The zero-phase taps of 1/√P(f - centre).

    They make the noise white over the whole band. They flatten the signal wherever aliases are negligible:
    for six stages, to 0.4 % up to |f| = 0.4.
    """
    gain = noise_spectrum(np.fft.fftfreq(_DESIGN_POINTS), stages, rate) ** -0.5
    lags = np.arange(-_REACH, _REACH + 1)
    taps = np.fft.ifft(gain).real[lags]
    return np.asarray(taps / taps.sum() * np.exp(2j * np.pi * centre * lags), np.complex64)


def equalise(data: Complex, taps: Complex) -> Complex:
    """Filter `[coil, sample]`. Point reflection at the ends keeps a signal's value and slope there."""
    padded = np.pad(data, ((0, 0), (_REACH, _REACH)), mode="reflect", reflect_type="odd")
    return np.array([np.convolve(row, taps, mode="valid") for row in padded], np.complex64)

"""What an unshielded room adds to the receivers."""

import numpy as np

from .faults import Faults
from .subjects import Array

_MOST_DELAY = 1.5  # samples, between a source and a receiver
_MARGIN = 32  # samples made beyond a window's ends, from which delayed ones come
_DRIFT_RAD = 1.0  # by which a source's coupling to the coils turns during a scan, as when somebody moves


class Room:
    """A transmitter on one frequency within the image's band, and a source of white noise, of equal power.

    Each reaches every channel with a gain, a phase and a delay of its own.
    """

    def __init__(self, faults: Faults, oversampling: float, random: np.random.Generator) -> None:
        self._random, self._coils = random, faults.coils
        shape = 2, faults.coils + faults.sensors, 1
        self._frequency = random.uniform(-0.3, 0.3) / oversampling  # cycles per sample
        self._gains = random.uniform(0.7, 1.3, shape) * np.exp(2j * np.pi * random.random(shape))
        self._gains[:, faults.coils :] *= 3  # a sensor is placed to hear the room better than the coils do
        self._delays = random.uniform(-_MOST_DELAY, _MOST_DELAY, shape) / 2

    def heard(self, samples: int, elapsed: float) -> Array:
        """`[channel, sample]` for one window, with a deviation of about 1 in a coil. `elapsed` runs from 0 to 1."""
        count = samples + 2 * _MARGIN
        hiss = np.fft.fft(self._random.standard_normal(2 * count).view(complex) / np.sqrt(2))
        hiss = np.fft.ifft(hiss * np.exp(-2j * np.pi * np.fft.fftfreq(count) * self._delays[0]))[:, _MARGIN:-_MARGIN]
        tone = np.exp(2j * np.pi * (self._frequency * (np.arange(samples) - self._delays[1]) + self._random.random()))
        heard = self._gains[0] * hiss + self._gains[1] * tone
        heard[: self._coils] *= np.exp(1j * _DRIFT_RAD * elapsed)
        return np.asarray(heard)

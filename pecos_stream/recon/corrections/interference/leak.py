"""How much of the subject the sensors pick up.

    sensor = room + share · signal

The room is far stronger than such a leak, but it is confined to some frequencies and to some mixtures of the sensors.
So the fit is weighted by the inverse of the room's covariance at each frequency.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...arrays import Array, Complex
from .levels import power

_FRAME = 64  # samples in each of the spectra, which overlap by half
_MOST_MIXTURES = 6  # of the coils; a sensor sees the subject smoothly
_HELD = 0.9  # of the signal's energy, in the frames that are used. In the rest, a filter's error could pass for a leak
_CHANCE = 5.0  # standard deviations by which a leak must explain more than it does at other times


def leaked_share(sensed: Complex, room: Complex, subject: Complex, strong: Array) -> Complex | None:
    """`[sensor, coil]`, or None if chance explains as much.

    All are `[channel, sample]`. `room` is `sensed` less any leak known so far, and `strong` marks samples in which
    `subject` is surely signal.
    """
    if sensed.shape[1] < 16 * _FRAME or not strong.any():
        return None
    energy = _frames(power(subject).sum(axis=0)[None] * strong)[:, 0] @ np.hanning(_FRAME) ** 2
    order = np.argsort(-energy)
    used = order[: np.searchsorted(np.cumsum(energy[order]), _HELD * energy.sum()) + 1]
    signal = _spectra(_frames(subject)[used])
    values, mixtures = np.linalg.eigh(np.einsum("nfc,nfd->cd", signal.conj(), signal))
    mixtures = mixtures[:, values > 1e-4 * values[-1]][:, -_MOST_MIXTURES:]
    if not mixtures.size:
        return None
    signal = signal @ mixtures
    quiet = _spectra(_frames(room)[order[len(order) // 4 :]]).swapaxes(0, 1)
    covariance = quiet.swapaxes(1, 2) @ quiet.conj()
    ridge = 1e-6 * np.einsum("fss->", covariance).real / _FRAME + 1e-30
    inverse = np.linalg.inv(covariance + ridge * np.eye(len(room)))
    terms = len(room) * mixtures.shape[1]
    normal = np.einsum("fst,fcd->sctd", inverse, np.einsum("nfc,nfd->fcd", signal.conj(), signal)).reshape(terms, terms)
    heard = _spectra(_frames(sensed))
    shifted = (heard.take(used + shift, axis=0, mode="wrap") for shift in len(heard) * np.arange(25) // 25)
    right = np.array([(inverse @ (part.transpose(1, 2, 0) @ signal.conj().swapaxes(0, 1))).sum(0) for part in shifted])
    right = right.reshape(-1, terms).T
    shares = np.linalg.solve(normal, right)
    found, *chance = (right.conj() * shares).sum(axis=0).real
    if not found > (1 + _CHANCE / terms**0.5) * np.median(chance) / np.log(2) ** (1 / terms):
        return None
    return np.asarray(shares[:, 0].reshape(len(room), -1) @ mixtures.T)


def _frames(channels: Array) -> Array:
    """`[frame, channel, sample]`."""
    return sliding_window_view(channels, _FRAME, axis=1)[:, :: _FRAME // 2].swapaxes(0, 1)


def _spectra(frames: Complex) -> Complex:
    """`[frame, frequency, channel]`."""
    return np.fft.fft(frames * np.hanning(_FRAME)).swapaxes(1, 2)

"""Lopsided objects in an array of coils, whose signals are summed on a grid three times finer than the image's."""

import numpy as np
from raw_lines import readout

N = 40
K = np.arange(N) - N // 2
_R = (np.arange(3 * N) - 3 * N // 2) / (3 * N)
X, Y = np.meshgrid(_R, _R)


def _disc(x, y, radius):
    return np.hypot(X - x, 0.9 * (Y - y)) < radius


def body(which=0):
    """Each has its spot and its hole somewhere else."""
    turn = 0.2 * np.exp(1.9j * which)
    spot, hole = _disc(turn.real, turn.imag, 0.08), _disc(-0.7 * turn.imag, 0.7 * turn.real, 0.07)
    return (_disc(0.01, 0, 0.36 - 0.02 * which) * (1 + spot - 0.8 * hole)) * np.exp(1j * (which + 2 * X - Y))


def coils(count, height=0.0):
    """Two rings, one above the other."""
    index = np.arange(count)[:, None, None]
    place = 0.6 * np.exp(2j * np.pi * (index + 0.2) / count)
    distance = abs(X + 1j * Y - place) ** 2 + (height - 0.2 * (-1) ** index) ** 2
    return np.exp(-distance / 0.3 + 1j * (index + 2 * distance))


def _waves(k):
    return np.exp(-2j * np.pi * np.outer(k, _R)) / len(_R)


def signal(seen, kx=K, ky=K):
    """`[coil, line, sample]` of coil images."""
    return _waves(ky) @ seen @ _waves(kx).T


def along(seen, k):
    """`[coil, sample]` at k = kx + i·ky."""
    return ((_waves(k.imag) @ seen) * _waves(k.real)).sum(-1)


def noisy(data, level, rng):
    return data + level * (rng.normal(size=(*data.shape, 2)) @ [1, 1j])


def lines_of(data, steps=range(N), **head):
    return [readout(data[:, step], step_1=step, **head) for step in steps]


def table(kspace, shape=None):
    """`[coil, line, sample]` of a frame: the mean of each line, or zeros."""
    sums = np.zeros(shape or (kspace.coils, N, N), complex)
    counts = np.zeros(sums.shape[1])
    for line in kspace.readouts:
        step = round(line.k[1].item()) + len(counts) // 2
        sums[:, step] += line.data
        counts[step] += 1
    return sums / np.maximum(counts, 1)[:, None]


def error(found, truth):
    """Relative, after one common phase."""
    return np.linalg.norm(found * np.exp(-1j * np.angle(np.vdot(truth, found))) - truth) / np.linalg.norm(truth)

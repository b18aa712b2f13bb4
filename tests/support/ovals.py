"""A lopsided object of ellipsoids with sharp edges and a phase ramp, in closed form, as several coils see it."""

import numpy as np
from scipy.special import j1, spherical_jn

# Value, half axes and centre along (x, y, z), in FOVs.
PARTS = [
    (1.0, (0.36, 0.43, 0.3), (0.02, 0.01, 0.0)),
    (0.8, (0.09, 0.07, 0.1), (-0.14, -0.2, 0.1)),
    (-0.7, (0.06, 0.15, 0.1), (0.15, 0.1, -0.05)),
]


def signal(kx, ky, kz=None, coils=1):
    """`[coil, ...]`, about 1 at its peak. Each coil's sensitivity is a constant and one wave."""
    k = np.stack(np.broadcast_arrays(kx, ky, *(() if kz is None else (kz,))), axis=-1).astype(float)
    axes = k.shape[-1]

    def plain(k):
        total = 0
        for value, halves, centre in PARTS:
            q = 2 * np.pi * np.linalg.norm(k * halves[:axes], axis=-1) + 1e-9
            shape = 2 * j1(q) / q if axes == 2 else 3 * spherical_jn(1, q) / q
            size = np.prod(halves[:axes]) / np.prod(PARTS[0][1][:axes])
            total = total + value * size * shape * np.exp(-2j * np.pi * k @ centre[:axes])
        return total

    k = k - (0.3, -0.2, 0.1)[:axes]
    waves = [0.6 * np.array([np.cos(2.4 * coil), np.sin(2.4 * coil), 0.3])[:axes] for coil in range(coils)]
    return np.array([plain(k) + (0.6j * plain(k - wave) if coils > 1 else 0) for wave in waves]) * np.exp(0.7j)


def noisy(data, sigma, rng):
    return data + sigma * (rng.normal(size=data.shape) + 1j * rng.normal(size=data.shape))


def misfit(kspace, volume=False):
    """How far the samples are from the object's signal at the k that they were given."""
    kz, ky, kx = kspace.k
    truth = signal(kx, ky, kz if volume else None, kspace.coils)
    return np.linalg.norm(kspace.data - truth) / np.linalg.norm(truth)

"""Sequential ART as the paper writes it, in float64 on a stored matrix, and small problems to compare it on."""

import numpy as np

from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.solvers.sequential import sequential_art


def encoding(k, grid, maps=None, field_hz=None, time_s=None):
    """`[sample, coil, pixel]`."""
    axes = [(np.arange(n) - n // 2) / m for n, m in zip(grid.shape, grid.matrix, strict=True)]
    cycles = k.T.astype(float) @ np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1))
    if field_hz is not None:
        cycles += np.outer(time_s, field_hz)
    return np.exp(-2j * np.pi * cycles)[:, None] * (1 if maps is None else maps.reshape(len(maps), -1))


def tv_gradient(image):
    """The derivative of Σ √(|∇ρ|² + ε²), term by term."""
    steps = [np.diff(image, axis=axis, append=np.take(image, [-1], axis)) for axis in range(3)]
    length = np.sqrt(sum(abs(step) ** 2 for step in steps) + (1e-4 * abs(image).max()) ** 2 + 1e-300)
    return sum(np.roll(step / length, 1, axis) - step / length for axis, step in enumerate(steps))


def dense_art(k, data, grid, maps=None, relaxation=0.1, sweeps=10, project=True, tikhonov=0, tv=0, **field):
    matrix = encoding(k, grid, maps, **field).reshape(data.size, -1)
    image = np.zeros(grid.shape)
    for _ in range(sweeps):
        for row, sample in zip(matrix, data.T.ravel(), strict=True):
            step = relaxation * (sample - row @ image.ravel()) / np.vdot(row, row).real * row.conj()
            smoothing = tv * abs(image).max() * tv_gradient(image) if tv else 0
            image = image + step.reshape(grid.shape) - tikhonov * image - smoothing
            image = abs(image) if project else image
    return image


def problem(shape, maps="phase", path="scattered", field=False, matrix=None, seed=0):
    """The arguments of either solver, for a random, noisy object. `maps` is none, phase or a count of coils."""
    rng, grid = np.random.default_rng(seed), Grid(matrix or shape, shape)
    k = rng.uniform(-0.5, 0.5, (3, 90)) * np.array(grid.matrix)[:, None]
    if path == "lines":  # straight runs, long and short, one of which comes back; ky and kz change in turn
        k[0], k[1] = np.repeat(k[0, [0, 0, 1, 2, 1, 3, 3]], RUNS), np.repeat(k[1, [0, 1, 1, 2, 1, 3, 4]], RUNS)
    k[:, 0] = 0
    coil_maps = None if maps == "none" else np.exp(1j * rng.uniform(-3, 3, (1 if maps == "phase" else maps, *shape)))
    if isinstance(maps, int):
        coil_maps *= rng.uniform(0, 1, coil_maps.shape) * np.arange(1, maps + 1)[:, None, None, None]
    extra = {"field_hz": rng.uniform(-300, 300, shape), "time_s": np.linspace(-0.01, 0.02, 90)} if field else {}
    data = (encoding(k, grid, coil_maps, **extra) @ rng.uniform(0, 1, grid.size)).T
    data += 0.1 * (rng.normal(size=data.shape) + 1j * rng.normal(size=data.shape))
    return {"k": k, "data": data, "grid": grid, "maps": coil_maps, **extra}


RUNS = [3, 20, 12, 2, 25, 27, 1]


def mismatch(arguments, **settings):
    """The largest difference between the two solvers, as a fraction of the peak."""
    settings = {"relaxation": 0.5, "sweeps": 3} | settings
    expected = dense_art(**arguments, **settings)
    return abs(sequential_art(**arguments, **settings) - expected).max() / abs(expected).max()

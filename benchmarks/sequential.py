"""Sequential ART beside NumPy with separable rows: 120², phase map on, twelve-fold oversampling.

python benchmarks/sequential.py
"""

import os
import time
from contextlib import contextmanager
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.solvers.sequential import estimate_seconds, sequential_art, warm

N, MATRIX, OVERSAMPLING, ROUNDS = 120, 55, 12, 7
GRID = Grid((1, N, N), (1, N, N))
AXIS = GRID.positions(2)


def plain_numpy(k, data, phase):
    """The formula as it stands, in NumPy's default precision."""
    image = np.zeros(N * N)
    for ky, kx, sample in zip(k[1], k[2], data[0], strict=True):
        row = (np.outer(np.exp(-2j * np.pi * ky * AXIS), np.exp(-2j * np.pi * kx * AXIS)) * phase).ravel()
        image = abs(image + 0.1 * (sample - row @ image) / N**2 * row.conj())
    return image.reshape(N, N)


def tuned_numpy(k, data, phase):
    """Single precision, the factors made in advance, no temporary arrays."""
    lines, columns = (np.exp(2j * np.pi * np.outer(k[axis], AXIS)).astype(np.complex64) for axis in (1, 2))
    conjugate, image = phase.conj().astype(np.complex64), np.zeros((N, N), np.complex64)
    row, modulus = np.empty_like(image), np.empty((N, N), np.float32)
    for line, column, sample in zip(lines[..., None], columns, data[0], strict=True):
        np.multiply(line, column, out=row)
        row *= conjugate
        row *= 0.1 * (sample - np.vdot(row, image)) / N**2
        row += image
        image[...] = np.abs(row, out=modulus)
    return modulus


def scan(path):
    """A Gaussian blob off the centre, with a linear phase, along an EPI or a spiral path."""
    t = np.arange(MATRIX**2 * OVERSAMPLING) / OVERSAMPLING
    if path == "EPI":
        line, along = np.divmod(t, MATRIX)
        ky, kx = line - MATRIX // 2, (along - MATRIX / 2) * (-1) ** line
    else:
        angle = np.sqrt(4 * np.pi * t)
        ky, kx = angle / (2 * np.pi) * np.sin(angle), angle / (2 * np.pi) * np.cos(angle)
    data = np.exp(-0.004 * ((kx - 1) ** 2 + ky**2) - 2j * np.pi * 0.1 * ky)
    phase = np.exp(2j * np.pi * AXIS) * np.ones((N, 1))
    return np.stack([0 * t, ky, kx]).astype(np.float32), data[None].astype(np.complex64), phase


@contextmanager
def cores(count):
    """Keep this thread, and those it starts, to some of the cores."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def rates(jobs):
    """The best of several rounds, taken in turn, in 10⁹ pixel updates a second. A job is (cores, updates, work)."""
    best = dict.fromkeys(jobs, 0.0)
    for _ in range(ROUNDS):
        for name, (count, updates, work) in jobs.items():
            with cores(count):
                began = time.perf_counter()
                work()
                best[name] = max(best[name], updates / (time.perf_counter() - began) / 1e9)
    return best


def against_numpy():
    print("| Path | Solver | 10⁹ updates/s | Times plain NumPy | Times tuned NumPy |\n|---|---|---|---|---|")
    for path in "EPI", "Spiral":
        k, data, phase = scan(path)
        part = k[:, :2000], data[:, :2000]  # NumPy's pace does not depend on the length
        expected = plain_numpy(*part, phase)
        for image in tuned_numpy(*part, phase), sequential_art(*part, GRID, phase[None, None], sweeps=1)[0]:
            np.testing.assert_allclose(image, expected, atol=1e-4 * expected.max())
        ours = partial(sequential_art, k, data, GRID, phase[None, None], sweeps=10)
        best = rates(
            {
                "NumPy, plain": (1, 2000 * N**2, partial(plain_numpy, *part, phase)),
                "NumPy, tuned": (1, 2000 * N**2, partial(tuned_numpy, *part, phase)),
                "Kernel, one core": (1, 10 * data.size * N**2, ours),
                "Kernel, two cores": (2, 10 * data.size * N**2, ours),
            }
        )
        for name, rate in best.items():
            ratios = rate / best["NumPy, plain"], rate / best["NumPy, tuned"]
            print(f"| {path} | {name} | {rate:.2f} | {ratios[0]:.1f} | {ratios[1]:.1f} |")


def variants():
    print("\n| Variant, on EPI | One core | Two cores | Assumed by `estimate_seconds` |\n|---|---|---|---|")
    k, data, phase = scan("EPI")
    field = {"field_hz": 200 * np.outer(AXIS, AXIS)[None], "time_s": np.linspace(0, 0.035, data.size)}
    cases = {
        "Unprojected": (GRID, 1, {"project": False}),
        "Tikhonov": (GRID, 1, {"tikhonov": 1e-6}),
        "TV": (GRID, 1, {"tv": 1e-6}),
        "Field map": (GRID, 1, field),
        "8 coils": (GRID, 8, {}),
        "120 × 120 × 30": (Grid((30, N, N), (30, N, N)), 1, {}),
    }
    for name, (grid, coils, settings) in cases.items():
        samples = data.size // coils // grid.shape[0] * (4 if grid.shape[0] > 1 else 1)
        maps, updates = np.broadcast_to(phase, (coils, *grid.shape)), samples * coils * grid.size
        work = partial(sequential_art, k[:, :samples], data[[0] * coils, :samples], grid, maps, sweeps=1, **settings)
        best = rates({count: (count, updates, work) for count in (1, 2)})
        kind = {"project": settings.get("project", True), "tv": "tv" in settings, "field": "field_hz" in settings}
        assumed = updates / estimate_seconds(samples, grid, coils=coils, sweeps=1, **kind) / 1e9
        print(f"| {name} | {best[1]:.2f} | {best[2]:.2f} | {assumed:.2f} |")


if __name__ == "__main__":
    warm()
    with threadpool_limits(1):  # at this size, BLAS threads only slow NumPy down
        against_numpy()
        variants()

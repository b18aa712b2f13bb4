"""What a field map costs: a low-field volume and a spiral with many coils, each replayed without and with its map.

python benchmarks/field_speed.py [FOLDER]    keeps the simulated scans there for the next run
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pecos_stream import scan_from_arrays, sim
from pecos_stream.mrd.files import write_scan
from pecos_stream.sim.subjects import positions


def noisy(signal, sigma):
    return signal + sigma * np.random.default_rng(0).standard_normal((*signal.shape, 2)).view(complex)[..., 0]


def volume(partitions=30):
    """120 x 120 x 30, with a readout of 4 ms and 4 kHz across the object."""
    matrix, head = (120, 120, 30), sim.head_3d()
    truth, dense = head.truth(matrix), head.truth((240, 120, 30))

    def field(x, y, z):
        return 4000 * (2.8 * x * x - 2.2 * y * y + 1.2 * z * z + 1.5 * x * y + 0.3 * x)

    x, y, z = positions((240, 120, 30))
    kx = np.arange(-120, 120) / 2
    landing = (x + field(x, y, z) * 4e-3 / 120).astype(np.float32)
    rows = np.zeros((30, 120, 240), complex)
    for row in map(tuple, np.argwhere(dense.any(axis=2))):
        angle = np.outer(landing[row], np.float32(2 * np.pi) * kx.astype(np.float32))
        rows[row] = dense[row] @ np.cos(angle) - 1j * (dense[row] @ np.sin(angle))
    data = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(rows, (0, 1)), axes=(0, 1)), (0, 1)) / dense.size
    data = noisy(data, 0.02 * np.sqrt(2 / truth.size))
    data[partitions:] = 0
    scan = scan_from_arrays(data, matrix, fov_mm=(180, 180, 150), dwell_us=4000 / 240)
    return scan, field(*positions(matrix)), truth


def partial_volume():
    return volume(21)


def spiral():
    """192², 20 coils, four shots of 20 ms, and ±720 Hz in two spots at the rim of the object."""
    import finufft

    def field(x, y, z):
        spots = (np.exp(-((x - at) ** 2 + (y - 0.42) ** 2) / 0.02) for at in (-0.2, 0.2))
        return 720 * (next(spots) - next(spots)) + 0 * z

    path = sim.spiral(20e-3, 2, interleaves=4, nyquist_dwell_s=2.75e-6)
    (kx, ky, _), time_s, truth = (
        path.k,
        np.arange(path.k[0].shape[1]) * path.dwell_s,
        sim.shepp_logan().truth((192, 192, 1)),
    )
    x, y, z = positions((384, 384, 1))
    dense, turn = sim.shepp_logan().truth((384, 384, 1))[0], np.exp(2j * np.pi * np.arange(20) / 20)[:, None, None]
    coils = np.exp(-(abs(x + 1j * y - 0.55 * turn) ** 2) / 0.25 + 2j * ((x + 1j * y) / turn).imag) * turn
    coils /= np.linalg.norm(coils, axis=0)
    inside = dense > 0
    places = [np.broadcast_to(each, x.shape[:1] + dense.shape)[0][inside] for each in (x, y, field(x, y, z))]
    targets = [2 * np.pi * np.broadcast_to(each, kx.shape).ravel() for each in (kx, ky, time_s)]
    data = finufft.nufft3d3(*places, np.ascontiguousarray((coils * dense)[:, inside]), *targets, isign=-1, eps=1e-3)
    data = noisy(data.reshape(20, *kx.shape) / dense.size, 0.01 * np.sqrt(2 / truth.size))
    scan = scan_from_arrays(data, (192, 192), k=np.stack([kx, ky], -1), fov_mm=(220, 220), dwell_us=1e6 * path.dwell_s)
    return scan, field(*positions((192, 192, 1))), truth


def replay(scan, truth, *options):
    """The best of two whole commands, in seconds of the clock and of the processor, and the error in the object."""
    out, times = scan.with_suffix(".out.npy"), []
    for _ in range(2):
        began, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        line = [sys.executable, "-m", "pecos_stream", "replay", scan, "-o", out, *options]
        subprocess.run(line, check=True, stderr=subprocess.DEVNULL)
        times.append((time.perf_counter() - began, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used))
    miss = (np.load(out).reshape(truth.shape) - truth)[truth > 0.01]
    return *np.min(times, axis=0), np.linalg.norm(miss) / np.linalg.norm(truth)


def main(folder):
    print("| Scan | Seconds, no map | With map | Ratio | Ratio of CPU time | Error, no map | With map |")
    print("|---" * 7 + "|")
    scans = {
        "120 × 120 × 30, 4 kHz": volume,
        "The same, 70 % of the partitions": partial_volume,
        "Spiral, 192², 20 coils, ±720 Hz": spiral,
    }
    for name, make in scans.items():
        scan, b0, truth = (Path(folder, make.__name__ + ending) for ending in (".mrd", ".b0.npy", ".npy"))
        if not truth.exists():
            made = make()
            write_scan(scan, made[0]), np.save(b0, made[1]), np.save(truth, made[2])
        plain, mapped = (replay(scan, np.load(truth), *more) for more in ((), ("--set", f"field_map.file={b0}")))
        seconds = f"{plain[0]:.1f} | {mapped[0]:.1f} | {mapped[0] / plain[0]:.2f} | {mapped[1] / plain[1]:.2f}"
        print(f"| {name} | {seconds} | {plain[2]:.2f} | {mapped[2]:.2f} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1] if sys.argv[1:] else scratch)

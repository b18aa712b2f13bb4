"""The default chain beside the FFT on random simulated scans, and the scans on which it loses.

python benchmarks/against_fft.py [PICTURE]     # a further object, beside the phantom and random textures
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from harness import row, table

from pecos_stream import reconstruct, sim
from pecos_stream.sim.options import subject_named
from pecos_stream.sim.trajectories import NYQUIST_DWELL_S
from pecos_stream.studies import psnr

sys.path.append(str(Path(__file__).parents[1] / "tests/support"))
from scenes import textured

EACH = 40
PATHS = {  # of the matrix and the oversampling
    "Cartesian, full": sim.cartesian,
    "Cartesian, mirrored": lambda n, x: sim.cartesian(n, x, lines="mirrored"),
    "Cartesian, partial Fourier": lambda n, x: sim.cartesian(n, x, lines="partial:0.65"),
    "EPI": lambda n, x: sim.epi(n * n * NYQUIST_DWELL_S, x),
    "Spiral, full": lambda n, x: sim.spiral(n * n * NYQUIST_DWELL_S * np.pi / 16, x, interleaves=4),
    "Spiral, half the turns": lambda n, x: sim.spiral(n * n * NYQUIST_DWELL_S * np.pi / 8, x, acceleration=2),
    "Radial, full": sim.radial,
    "Radial, a third of the spokes": lambda n, x: sim.radial(n, x, spokes=n // 2),
}


def gain_db(path, subjects, seed):
    random = np.random.default_rng(seed)

    def pick(*values):
        return values[random.integers(len(values))]

    a, size = random.normal(size=5) * pick(0, 1, 4, 10), pick(48, 63, 80, 96)
    faults = sim.Faults(
        noise=pick(0.002, 0.01, 0.03, 0.1, 0.3),
        noise_scans=pick(0, 1),
        coils=pick(1, 1, 2, 8),
        phase=lambda x, y, z: 2 + a[0] * x + a[1] * y + 3 * (a[2] * x * y + a[3] * x * x + a[4] * y * y),
    )
    subject = pick(sim.Picture(textured(seed=seed)), *subjects)
    scan = sim.simulate(subject, path(size, pick(1, 2, 4, 12)), faults, matrix=pick(size, size, size * 7 // 5))
    ours, plain = (psnr(reconstruct(scan.scan, chain)[0].data, scan.truth) for chain in ("default", "fft"))
    return ours - plain


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    subjects = [sim.shepp_logan(), *map(subject_named, sys.argv[1:])]
    table("Scan", "Median gain, dB", "Least", "Most", f"Losses over 0.5 dB, of {EACH}")
    for number, (name, path) in enumerate(PATHS.items()):
        gains = np.array([gain_db(path, subjects, EACH * number + seed) for seed in range(EACH)])
        row(name, *(f"{gain:+.1f}" for gain in np.quantile(gains, [0.5, 0, 1])), (gains < -0.5).sum())

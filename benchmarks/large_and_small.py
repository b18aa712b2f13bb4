"""The two ends of the range, each beside its floor: 30,000 spokes, and the start of a `replay` of a small file.

python benchmarks/large_and_small.py [spokes] [start]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import finufft
import numpy as np
import volumes
from harness import encoded, exchange, row, server, table

from pecos_stream import sim
from pecos_stream.mrd import write_scan

ROUNDS = 3


def seconds(work, *arguments, **named):
    start = time.perf_counter()
    work(*arguments, **named)
    return time.perf_counter() - start


def spokes():
    scan = volumes.radial(64, 30_000, 128)
    angles = np.concatenate([readout.trajectory for readout in scan.readouts]).T.copy() * np.float32(2 * np.pi)
    data = np.concatenate([readout.data[0] for readout in scan.readouts])
    table("30,000 spokes of 128 samples on to 64³", "First byte to image, s", "One `finufft` adjoint, s", "Ratio")
    with server() as running:
        for chain in "default", "fft":
            messages, ours, theirs = encoded(scan, chain), [], []
            for _ in range(ROUNDS):
                ours.append(exchange(running.port, messages).total_s)
                theirs.append(seconds(finufft.nufft3d1, *angles, data, (64, 64, 64), eps=1e-4))
            row(f"`{chain}`", f"{min(ours):.2f}", f"{min(theirs):.2f}", f"{min(ours) / min(theirs):.1f}")


def start():
    table("`replay` of a 120² EPI slice", "Seconds", "Importing numpy, h5py and numba, s", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        raw, image = Path(folder, "raw.h5"), Path(folder, "image.h5")
        write_scan(raw, sim.simulate(sim.shepp_logan(), sim.epi(35e-3, 12), matrix=120).scan)

        def python(*arguments):
            settings = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONDONTWRITEBYTECODE": ""}  # as once installed
            return seconds(subprocess.run, [sys.executable, *arguments], env=settings, check=True, capture_output=True)

        replay = "-m", "pecos_stream", "replay", raw, "-o", image
        first = python(*replay)
        later, floor = np.min([(python(*replay), python("-c", "import numpy, h5py, numba")) for _ in range(5)], axis=0)
    for name, taken in ("The first, which compiles", first), ("Later ones", later):
        row(name, f"{taken:.2f}", f"{floor:.2f}", f"{taken / floor:.1f}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("spokes", "start"):
        {"spokes": spokes, "start": start}[name]()

"""Each frame's peak memory beside its estimate, and how soon an abandoned one stops. Linux only.

python benchmarks/memory.py [NAME ...]
"""

import ctypes
import sys
import time
from itertools import pairwise
from pathlib import Path
from threading import Thread

import volumes
from harness import row, table

from pecos_stream.chain import Catalog, Context, memory
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.readout import Readout
from pecos_stream.recon.kernels.cores import stoppable

FIELD = {"field_map.polynomial": {"x": 5.0}}
CASES = {  # a scan at a fraction of its size, and the settings
    "volume": (lambda n: volumes.cartesian((128 // n, 128 // n, 64 // n), 8), {}),
    "oversampled": (lambda n: volumes.cartesian((128 // n, 128 // n, 64 // n), 8, 2), {}),
    "array": (lambda n: volumes.cartesian((96 // n, 96 // n, 32 // n), 32), {}),
    "one-coil": (lambda n: volumes.cartesian((192 // n, 192 // n, 64 // n), 1), {}),
    "slice": (lambda n: volumes.cartesian((1024 // n**2, 1024 // n**2, 1), 4), {}),
    "spokes": (lambda n: volumes.radial(64 // n, 30000 // n**3, 128 // n), {}),
    "few-spokes": (lambda n: volumes.radial(80 // n, 3000 // n, 80 // n, 2), {"art.iterations": 5}),
    "field": (lambda n: volumes.cartesian((96 // n, 96 // n, 32 // n), 2), {**FIELD, "art.iterations": 5}),
    "field-spokes": (lambda n: volumes.radial(48 // n, 2000 // n, 96 // n), {**FIELD, "art.iterations": 5}),
}


def status_bytes(name):
    return 1024 * int(Path("/proc/self/status").read_text().partition(name + ":")[2].split()[0])


def run(scan, settings):
    """The most that was claimed for the frame, and the longest time for which it could not have been stopped."""
    claims, checks = [0], []
    # As copies, so that the samples count as they do in a server.
    readouts = (Readout(each.head, each.data.copy(), each.trajectory) for each in scan.readouts)
    context = Context(parse_header(scan.xml))
    done = []

    def watch():
        while not done:
            claims.extend(memory._admitted.held.copy().values())
            time.sleep(0.01)

    (watcher := Thread(target=watch)).start()
    with stoppable(lambda: checks.append(time.process_time())):
        (image,) = Catalog().named("default", settings).run(readouts, context)
    done.append(True)
    watcher.join()
    assert "PecosFallback" not in image.attributes
    return max(claims), max(b - a for a, b in pairwise(checks))


if __name__ == "__main__":
    table("Frame", "Matrix", "Coils", "Peak, MB", "Bytes a voxel and coil", "Estimate over peak", "Longest step, CPU s")
    for name in sys.argv[1:] or CASES:
        make, settings = CASES[name]
        run(make(4), settings)  # loads the kernels
        scan = make(1)
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from the present size
        before = status_bytes("VmRSS")
        estimate, longest_s = run(scan, settings)
        peak = status_bytes("VmHWM") - before
        x, y, z = parse_header(scan.xml).encodings[0].recon.matrix
        coils = len(scan.readouts[0].data)
        cells = f"{peak / 1e6:.0f}", f"{peak / (x * y * z * coils):.0f}", f"{estimate / peak:.2f}", f"{longest_s:.2f}"
        row(name, f"{x} × {y} × {z}", coils, *cells)

"""What a field map gains on simulated scans, in both schedules.

python benchmarks/field_maps.py [FIGURE.png]
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pecos_stream import ScanWarning, reconstruct, sim
from pecos_stream.studies.metrics import ssim

N = 96
SCANS = {  # the trajectory, and the field's strength in Hz
    "Single-shot EPI": (sim.epi(48e-3, 6), 100),
    "Spiral": (sim.spiral(38e-3, 6), 50),
    "Cartesian": (sim.cartesian(N, 6, nyquist_dwell_s=4e-3 / N), 1400),
}
CHAINS = {"default": "Simultaneous", "art": "Sequential"}


def bowl(x, y):
    """From about -1 to 1 over the phantom; x and y are in FOVs."""
    return 13 * x * x - 4.5 * y * y + 3 * x * y + 0.4 * x - 0.2


def run(simulation, chain, settings=None):
    scan = replace(simulation.scan, readouts=list(simulation.scan.readouts))
    (image,) = reconstruct(scan, chain, settings)
    if "PecosFallback" in image.attributes:
        raise RuntimeError(image.attributes["PecosFallback"])
    return image.data.squeeze()


def study(path, strength_hz, folder):
    """Print the rows of one scan, and return its panels."""
    faults = sim.Faults(noise=0.005, phase=0.7)
    even = sim.simulate(sim.shepp_logan(), path, faults, matrix=N)
    faults = replace(faults, field_hz=lambda x, y, z: strength_hz * bowl(x, y))
    uneven = sim.simulate(sim.shepp_logan(), path, faults, matrix=N)
    # The map is measured at half the image's resolution.
    measured = strength_hz * bowl(*np.meshgrid(*[(np.arange(N // 2) - N // 4) / (N // 2)] * 2))
    np.save(folder / "b0.npy", measured)
    panels, rows = {"FFT": run(uneven, "fft")}, []
    for chain, schedule in CHAINS.items():
        ideal = run(even, chain)
        without, mapped = run(uneven, chain), run(uneven, chain, {"field_map.file": folder / "b0.npy"})
        scores = " | ".join(f"{ssim(image, even.truth):.2f}" for image in (panels["FFT"], without, mapped, ideal))
        rows.append(f"{schedule} | {scores}")
        panels |= {f"{schedule}, no map": without, f"{schedule}, with map": mapped}
    inside = uneven.field_hz[even.truth > 0.01]
    return panels, rows, f"{inside.min():.0f} to {inside.max():.0f}"


def main(figure_path=None):
    warnings.simplefilter("ignore", ScanWarning)  # the runs without a map rightly draw some
    figure = Figure((10, 6.3), layout="constrained")
    print("| Scan | Hz in the object | Schedule | FFT | No map | With map | Even field |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for (name, scan), line in zip(SCANS.items(), figure.subplots(3, 5), strict=True):
            panels, rows, span = study(*scan, Path(folder))
            print("\n".join(f"| {name} | {span} | {row} |" for row in rows), flush=True)
            for axes, (title, image) in zip(line, panels.items(), strict=True):
                axes.imshow(image, cmap="gray", vmin=0, vmax=0.6)
                axes.set(xticks=[], yticks=[])
                axes.set_title(title if name == next(iter(SCANS)) else "", fontsize=10)
            line[0].set_ylabel(name)
    if figure_path:
        figure.savefig(figure_path, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:2])

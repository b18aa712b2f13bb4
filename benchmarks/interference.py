"""What `interference` gains, and what it costs a clean scan.

PECOS_TEST_DATA names the folder of public raw files, for the measured zipper.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
from harness import row, table
from pecos_gadgets.interference import Settings, interference

from pecos_stream import reconstruct, scan_from_arrays, sim
from pecos_stream.chain.context import Context
from pecos_stream.mrd.header.reader import parse_header

OFF = {"interference.enabled": False}


def passed(scan, **settings):
    """The readouts after the gadget, and the CPU seconds that it took."""
    readouts, context, start = list(scan.readouts), Context(parse_header(scan.xml)), time.process_time()
    return list(interference(iter(readouts), Settings(**settings), context)), time.process_time() - start


def simulated(path, **room):
    subject = sim.head_3d() if path.matrix[2] > 1 else sim.shepp_logan()
    return sim.simulate(subject, path, sim.Faults(noise=0.02, **room)).scan


def cost():
    table("Clean scan", "Readouts", "Gadget, µs a readout", "Share of the chain `default`")
    for name, path in (
        ("EPI of 35 ms, 12 times oversampled", sim.epi(0.035, 12)),
        ("128², twice oversampled", sim.cartesian(128, 2)),
        ("64 × 64 × 32, twice oversampled", sim.cartesian((64, 64, 32), 2)),
    ):
        scan = simulated(path)
        scan = type(scan)(scan.xml, list(scan.readouts), scan.count)
        own_s, whole_s = min(passed(scan)[1] for _ in range(7)), []
        for _ in range(2):
            start = time.process_time()
            reconstruct(scan)
            whole_s.append(time.process_time() - start)
        row(name, scan.count, f"{1e6 * own_s / scan.count:.0f}", f"{own_s / min(whole_s):.1%}")


def rooms():
    table("Simulated room", "Before", "After", "Signal kept", "CPU")
    path = sim.cartesian(128, 2)
    signal = sim.simulate(sim.shepp_logan(), path).signal[0]

    def lines(readouts):
        return np.array([readout.data[0] for readout in readouts][-len(signal) :])

    quiet = np.linalg.norm(lines(simulated(path).readouts) - signal)
    for name, room in (
        ("No sensor", {}),
        ("One sensor", {"sensors": 1}),
        ("Two sensors", {"sensors": 2}),
        ("Two sensors that pick up 5 % of the signal", {"sensors": 2, "sensor_leak": 0.05}),
    ):
        scan = simulated(path, interference=0.2, **room)
        mended, seconds = passed(scan)
        before, after = (np.linalg.norm(lines(some) - signal) / quiet for some in (scan.readouts, mended))
        kept = np.vdot(signal, lines(mended)).real / np.vdot(signal, signal).real
        row(name, f"{before:.1f}", f"{after:.2f}", f"{kept:.1%}", f"{seconds:.2f} s")


def image(kspace, settings=None):
    return reconstruct(scan_from_arrays(kspace, kspace.shape[:-3:-1]), "fft", settings)[0].data[0, 0]


def zipper(folder, figure):
    raw = np.load(folder / "anatomy/lowfield_flair_zipper.npy")[0, 0]
    theirs, second = np.load(folder / "anatomy/lowfield_flair.npy")[:, 0]
    images = np.array(
        [[image(k, OFF) for k in raw], [image(k) for k in raw], [image(k, OFF) for k in theirs]], dtype=float
    )
    other = np.array([image(k, OFF) for k in second])
    table("Measured zipper", "Background in the line, over that beside it", "Difference from a second take")
    names = "As measured", "`interference`, without sensors", "The authors' removal, with their sensing coils"
    errors = [np.linalg.norm((pixels - other)[..., 55:62]) for pixels in images]
    for name, pixels, error in zip(names, images, errors, strict=True):
        row(name, f"{pixels[:, :15, 57:60].mean() / pixels[:, :15, 40:52].mean():.2f}", f"{error / errors[0]:.2f}")
    if figure:
        from matplotlib.figure import Figure

        drawing = Figure((9, 3), layout="constrained")
        for axes, name, pixels in zip(drawing.subplots(1, 3), names, images[:, 1], strict=True):
            axes.imshow(pixels, cmap="gray", vmin=0, vmax=0.7 * images[2, 1].max())
            axes.set_title(name.replace("`", ""), fontsize=8)
            axes.set_axis_off()
        drawing.savefig(figure, dpi=100)


def five_sensors(path):
    from scipy.io import loadmat

    file = loadmat(path)
    kspace = np.array([file[key].T for key in ("datafft", *(f"datanoise_fft_{n}" for n in range(1, 6)))])
    before, after = image(kspace[0], OFF), image(kspace, {"interference.sensors": "1,2,3,4,5"})
    background = np.s_[np.r_[:15, 70:101], 190:300]
    gain = np.linalg.norm(before[background]) / np.linalg.norm(after[background])
    print(f"\nFive sensors lower the background {gain:.1f} times.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="Draw the zipper into this file.")
    parser.add_argument("--editer", help="EDITER's example, data_BBEMI_2D_brainslice.mat.")
    arguments = parser.parse_args()
    cost()
    rooms()
    if folder := os.environ.get("PECOS_TEST_DATA"):
        zipper(Path(folder), arguments.figure)
    if arguments.editer:
        five_sensors(arguments.editer)

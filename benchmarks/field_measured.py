"""Maps measured on real scanners, and what they straighten. PECOS_TEST_DATA names the folder of public raw files.

python benchmarks/field_measured.py [FIGURE.png]
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from pecos_stream import ScanWarning, reconstruct, scan_from_arrays
from pecos_stream.sources.opening import open_any
from pecos_stream.studies.fieldmap import survey, write

DATA = Path(os.environ["PECOS_TEST_DATA"])


def off_lattice(image):
    """How far the seven rows of tubes lie from the square lattice that fits them best, in pixels rms."""
    spots, count = ndimage.label(ndimage.gaussian_filter(image, 1) > 0.35 * image.max())
    places = np.array(ndimage.center_of_mass(image, spots, range(1, count + 1))) @ [1j, 1]
    rows = np.rint((places.imag - places.imag.min()) / np.ptp(places.imag) * 6)
    nodes = np.empty(count, complex)
    for row in range(7):
        own = np.flatnonzero(rows == row)
        nodes[own[np.argsort(places.real[own])]] = np.arange(len(own)) - (len(own) - 1) / 2 + 1j * row
    design = np.stack([nodes, np.ones(count)], axis=1)
    return np.sqrt(np.mean(abs(design @ np.linalg.lstsq(design, places)[0] - places) ** 2))


def mapped(found, file, scan):
    """The scan without the map, with it, and with its sign reversed."""
    write(found, file)
    runs = [{}, *({"field_map.file": file, "field_map.scale": sign} for sign in (1, -1))]
    return [reconstruct(scan(), settings=settings)[0].data[0] for settings in runs]


def row(name, found, measure, values):
    low, high = np.percentile(found.field.hz[found.inside], [1, 99])
    print(f"| {name} | {low:.0f} to {high:.0f} | {measure} | {' | '.join(f'{value:.2f}' for value in values)} |")


def tubes(file):
    takes = np.load(DATA / "anatomy/lowfield_tubes_3d.npy")
    scans = [scan_from_arrays(take, (128, 128, 12), fov_mm=(192, 192, 192), dwell_us=50) for take in takes]
    found = survey(scans, (0.001, 0.05))
    images = mapped(found, file, lambda: scans[0])
    misses = (1.5 * off_lattice(image[4:9].mean(0)) for image in images)
    row("Tubes in a permanent magnet", found, "Distance from a square lattice, mm rms", misses)
    return found.before[6], found.field.hz[6], images[0][6], images[1][6]


def epi(file):
    def pulseq(name):
        return open_any(DATA / f"pulseq/{name}.dat", seq=DATA / f"pulseq/{name}.seq")

    found, bipolar = survey([pulseq("gre_3echoes")]), survey([pulseq("gre_3echoes_bipolar")])
    images = mapped(found, file, lambda: pulseq("epi_distorted"))
    reference = ndimage.gaussian_filter(found.after[0], 0.8)[::2, ::2].ravel()
    likeness = (np.corrcoef(image.ravel(), reference)[0, 1] for image in images)
    row("Single-shot EPI", found, "Correlation with the gradient echo", likeness)
    shim = {"field_map.file": file, "field_map.polynomial": {"1": -20, "y": -0.75}}
    shimmed = reconstruct(pulseq("epi_distorted"), settings=shim)[0].data[0, 0]
    print(f"\nWith the change of shim added, the correlation is {np.corrcoef(shimmed.ravel(), reference)[0, 1]:.2f}.")
    apart_hz = np.median(abs(found.field.hz - bipolar.field.hz)[found.inside & bipolar.inside])
    print(f"The map of a bipolar scan of the same phantom differs by a median of {apart_hz:.1f} Hz.")
    return found.after[0], found.field.hz[0], images[0][0], images[1][0], shimmed


def main(figure_path=None):
    warnings.simplefilter("ignore", ScanWarning)  # the distorted images rightly draw some
    print("| Scan | Hz in the object | Measure | No map | With map | Sign reversed |\n" + "|---" * 6 + "|")
    figure = Figure((13.5, 5.4), layout="constrained")
    with tempfile.TemporaryDirectory() as folder:
        for study, top_hz, line in zip((tubes, epi), (3000, 100), figure.subplots(2, 5), strict=True):
            titles = "FFT of the map's first echo", "Map, Hz", "No map", "With map", "And the change of shim"
            for axes, title, image in zip(line, titles, study(Path(folder, "b0.npy")), strict=False):
                if axes is line[1]:
                    figure.colorbar(axes.imshow(image, "RdBu_r", vmin=-top_hz, vmax=top_hz), shrink=0.8)
                else:
                    axes.imshow(image, "gray", vmin=0, vmax=np.percentile(image, 99.5))
                axes.set(xticks=[], yticks=[], title=title)
    figure.axes[4].set_axis_off()
    if figure_path:
        figure.savefig(figure_path, dpi=85)


if __name__ == "__main__":
    main(*sys.argv[1:2])

"""MaRGE's single-point double shot, which measures B0."""

import numpy as np

from ...errors import PecosError
from ...mrd.readout import Scan
from ..layout import Layout, Plan
from ..matfile import MatFile
from ..windows import NO_CIC, Cutter, header_xml
from .placement import Placement

KEYS = ("data_decimated_a", "data_decimated_b", "mask", "deadTime")


def double_shot(file: MatFile) -> Scan:
    """Two contrasts, with their times after the pulse as TE. Each has one sample for every k within a sphere.

    The points are put together as lines, with zeros outside the sphere. The lines have no dwell, since the field has
    acted equally long on all their points.
    """
    nx, ny, nz = matrix = file.integers("nPoints", count=3, least=1)
    inside, scans = file.numbers("mask") != 0, file.integer("nScans", least=1, default=1)
    if inside.size != nx * ny * nz or not inside.any():
        raise PecosError(f"Its mask has {inside.size} points, {inside.sum()} of them set, for a matrix of {matrix}.")
    kspace = np.zeros((2, inside.size), np.complex128)
    for shot, key in enumerate(KEYS[:2]):
        # Each point is the middle of a padded window. A last window, taken as the gradients fall, is of no use.
        samples, windows = file.samples(key).ravel(), int(inside.sum()) + 1
        width, odd = divmod(len(samples), scans * windows)
        if odd or width % 2 == 0:
            raise PecosError(
                f"Its {key} has {len(samples)} samples, which are not {scans} times {windows} windows of an odd "
                "length. The scan was probably stopped early."
            )
        kspace[shot, inside] = samples.reshape(scans, windows, width)[:, :-1, width // 2].mean(axis=0)
    rows = np.arange(nz * ny)
    plan = Plan(
        Layout(
            matrix=matrix,
            fov_mm=(10 * file.numbers("fov", count=3)).tolist(),
            dwell_us=1.0,
            lines=np.tile(np.stack([rows % ny, rows // ny], axis=1), (2, 1)),
            contrasts=np.repeat([0, 1], len(rows)),
            frequency_mhz=max(file.number("larmorFreq", default=0), 0),
        )
    )
    head = Placement((0, 1, 2), (1, 1, 1), (0, 0, 0)).head()  # the sequence has no other orientation, and no offset
    readouts = Cutter(plan, head).cut(kspace.reshape(1, -1))
    for readout in readouts:
        readout.head.dwell_us = 0.0
    echoes_ms = tuple((1e-3 * file.numbers("deadTime", count=2)).tolist())
    return Scan(header_xml(plan, NO_CIC, {"TE": echoes_ms}), readouts, len(readouts))

"""Tell calibration lines that belong to the image from those of another contrast."""

import numpy as np

from ..model.kspace import KSpace, Samples

_AGREEING = 0.25  # relative difference of the lines that both have; a second reading of them differs by its noise


def _place(readout: Samples) -> bytes:
    return b"".join(np.round(k * 100).astype(np.int32).tobytes() for k in readout.k)


def joined(kspace: KSpace, calibration: KSpace) -> tuple[KSpace, bool | None]:
    """The frame with the calibration lines that it lacks, and whether the lines that both have agree, if any."""
    own = {_place(readout): readout for readout in kspace.readouts}
    pairs = [(own.get(_place(readout)), readout) for readout in calibration.readouts]
    shared = [(a.data.astype(complex), b.data) for a, b in pairs if a is not None]
    difference = sum(np.linalg.norm(a - b) ** 2 for a, b in shared)
    agree = bool(difference < _AGREEING**2 * sum(np.linalg.norm(a) ** 2 for a, _ in shared)) if shared else None
    return KSpace(kspace.readouts + tuple(b for a, b in pairs if a is None)), agree

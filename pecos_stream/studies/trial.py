"""One chain's images of one scan, and how long they took."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from ..export.series import moment
from ..mrd.image import Image
from ..mrd.readout import Scan, Vector
from ..recon.arrays import Array
from ..serve.client import Reporter, run_scan


@dataclass(frozen=True)
class Trial:
    """The chain's first series."""

    chain: str
    pixels: Array  # [image, z, y, x], by repetition, set, phase, contrast and slice
    fov_mm: Vector
    seconds: float  # from the first readout to the last image


def run_trial(
    scan: Scan,
    chain: str,
    *,
    settings: Mapping[str, str] | None = None,
    to: str | None = None,
    report: Reporter | None = None,
) -> Trial:
    """Send the scan as fast as it is taken. Its readouts should be in memory, or their reading is timed too."""
    start = perf_counter()
    images = list(run_scan(scan, chain, settings, to=to, report=report))
    seconds = perf_counter() - start
    series = [image for image in images if image.head.series_index == images[0].head.series_index]
    return Trial(chain, stacked(series), series[0].head.fov_mm, seconds)


def stacked(series: Iterable[Image]) -> Array:
    """As `Trial.pixels`: each image's first channel, and its magnitude if it is complex."""
    pixels = np.stack([image.data[0] for image in sorted(series, key=lambda image: (moment(image), image.head.slice))])
    return np.abs(pixels) if np.iscomplexobj(pixels) else pixels

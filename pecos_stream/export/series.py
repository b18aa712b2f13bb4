"""Images sorted into series, and what every format's writer is given."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError
from ..mrd.geometry import voxel_to_lps
from ..mrd.header import Encoding, Header, Space
from ..mrd.header.reader import parse_header
from ..mrd.image import Image

Series = list[Image]
# For each file, what is added to the output's stem (numbers only), and a function that writes it to a given path.
Files = Iterator[tuple[str, Callable[[Path], object]]]


@dataclass
class Job:
    """What is to be written."""

    series: list[Series]  # by index; within each, in order of arrival
    xml: bytes
    ending: str
    note: Callable[[str], None]

    @cached_property
    def header(self) -> Header:
        """The scan's header. Images carry their own geometry, so they are written even without one."""
        point = Space((1, 1, 1), (1.0, 1.0, 1.0))
        try:
            return parse_header(self.xml, Encoding(point, point))
        except PecosError:
            self.note("The header cannot be read, so the output lacks its patient, study and timing.")
            return Header(())


def split_series(images: Iterable[Image]) -> list[Series]:
    """Lists of images that share their series index, shape and type."""
    series: dict[object, Series] = {}
    for image in images:
        if image.data.ndim != 4 or not image.data.size:
            raise PecosError(f"An image's data must be [channel, z, y, x], not of shape {image.data.shape}.")
        series.setdefault((image.head.series_index, image.data.shape, image.data.dtype), []).append(image)
    return sorted(series.values(), key=lambda images: images[0].head.series_index)


def moment(image: Image) -> tuple[int, int, int, int]:
    """The counters that the slices of one volume share."""
    return image.head.repetition, image.head.set, image.head.phase, image.head.contrast


def in_order(series: Series) -> Series:
    """Single-channel images, volume after volume and slice after slice."""
    ordered = sorted(series, key=lambda image: (moment(image), image.head.slice))
    return [replace(image, data=channel[None]) for image in ordered for channel in image.data]


def placed(series: Series, note: Callable[[str], None]) -> Series:
    """The series with its slices side by side, if the scan gave them all one place."""
    slices = sorted({image.head.slice for image in series})
    first = voxel_to_lps(series[0])
    if len(slices) == 1 or not all(np.allclose(voxel_to_lps(image), first, atol=1e-4) for image in series):
        return series
    note("All slices have one position; they were stacked in the order of their counter, without gaps.")
    step, middle = first[:3, 2] * series[0].data.shape[1], (slices[0] + slices[-1] + 1) // 2
    return [
        replace(
            image, head=replace(image.head, position=tuple(image.head.position + (image.head.slice - middle) * step))
        )
        for image in series
    ]


def real_values(pixels: NDArray[Any]) -> NDArray[np.float64]:
    """Pixels for a format that holds only finite, real numbers: complex ones give their magnitude."""
    values = np.array(np.abs(pixels) if np.iscomplexobj(pixels) else pixels, np.float64)
    values[~np.isfinite(values)] = 0
    return values


def numbered(count: int) -> list[str]:
    """Tags for files of which the first keeps the name that was asked for."""
    return ["", *(f"_{number}" for number in range(2, count + 1))]

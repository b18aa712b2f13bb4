"""Images sorted into series, and what every format's writer is given."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError
from ..mrd.geometry import voxel_to_lps
from ..mrd.header import Encoding, Header
from ..mrd.header.reader import parse_header
from ..mrd.header.spaces import POINT
from ..mrd.image import Image, ImageType, is_quantitative, magnitude_and_phase
from ..mrd.timing import timing

Series = list[Image]
_TERMS: dict[int, tuple[str, str]] = {
    ImageType.PHASE: ("P", "PHASE"),
    ImageType.REAL: ("R", "REAL"),
    ImageType.IMAGINARY: ("I", "IMAGINARY"),
}


class File(NamedTuple):
    """One output, and how to write it to a given path."""

    tag: str  # added to the output's stem; numbers only
    write: Callable[[Path], object]
    sidecars: tuple[tuple[str, str], ...] = ()  # the ending and the text of each file that goes beside it


Files = Iterator[File]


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
        try:
            return parse_header(self.xml, Encoding(POINT, POINT))
        except PecosError:
            self.note("The header cannot be read, so the output lacks its patient, study and timing.")
            return Header(())

    def real_series(self) -> list[Series]:
        """The series for a format without complex numbers. Their phases follow as further series."""
        series, phases, last = [], [], max(images[0].head.series_index for images in self.series)
        for images in self.series:
            if np.iscomplexobj(images[0].data):
                images, angles = map(list, zip(*map(magnitude_and_phase, images), strict=True))
                phases.append(angles)
                for image in angles:
                    image.head.series_index = last + len(phases)
            series.append(images)
        return series + phases

    def numbers(self, image: Image, name: str) -> list[float]:
        """The numbers in one of an image's attributes, or none. The header's times stand in for missing ones."""
        given = image.attributes.get(name) or timing(self.header, image.head).get(name, [])
        try:
            values = [float(value) for value in ([given] if isinstance(given, str) else given)]
        except ValueError:
            return []
        return values if all(abs(value) < math.inf for value in values) else []

    def number(self, image: Image, name: str) -> float | None:
        """The first of `numbers`."""
        return next(iter(self.numbers(image, name)), None)

    def way_back(self, image: Image) -> tuple[float, float]:
        """The slope and intercept from integer pixels to the values that they stand for."""
        scale = self.number(image, "PecosScale") or 1.0
        return 1 / scale, -(self.number(image, "PecosOffset") or 0.0) / scale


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


def volumes(series: Series) -> list[Series]:
    """The images that share a moment, in the order of `series`."""
    found: dict[object, Series] = {}
    seen: Counter[object] = Counter()
    for image in series:
        seen[moment(image), image.head.slice] += 1  # averages kept apart, or channels, repeat all other counters
        found.setdefault((moment(image), seen[moment(image), image.head.slice]), []).append(image)
    return list(found.values())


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


def is_plain_magnitude(image: Image) -> bool:
    """Whether an image means the same at any scale, so that readers need not be told its true values."""
    return image.head.image_type not in _TERMS and not is_quantitative(image)


def kind_terms(image: Image) -> tuple[str, ...]:
    """What the pixels are, in the words that end a scanner's `ImageType`."""
    return ("COMPLEX",) if np.iscomplexobj(image.data) else _TERMS.get(image.head.image_type, ("M", "MAGNITUDE"))


def finite_values(pixels: NDArray[Any]) -> NDArray[np.float64]:
    """Pixels for a format that holds only finite numbers."""
    values = np.array(pixels, np.float64)
    values[~np.isfinite(values)] = 0
    return values


def numbered(count: int) -> list[str]:
    """Tags for files of which the first keeps the name that was asked for."""
    return ["", *(f"_{number}" for number in range(2, count + 1))]

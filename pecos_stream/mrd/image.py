"""An image, as it goes back to the scanner."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .readout import Vector

Attributes = dict[str, str | list[str]]


class ImageType(IntEnum):
    """What the pixels mean."""

    MAGNITUDE = 1
    PHASE = 2
    REAL = 3
    IMAGINARY = 4
    COMPLEX = 5
    RGB = 6


@dataclass(slots=True)
class ImageHead:
    """The fields of an image header, less the sizes and the data type that its array carries."""

    flags: int = 0
    measurement_uid: int = 0
    fov_mm: Vector = (0.0, 0.0, 0.0)  # (x, y, z)
    position: Vector = (0.0, 0.0, 0.0)  # of the image's centre, mm, LPS
    read_dir: Vector = (1.0, 0.0, 0.0)
    phase_dir: Vector = (0.0, 1.0, 0.0)
    slice_dir: Vector = (0.0, 0.0, 1.0)
    table_position: Vector = (0.0, 0.0, 0.0)
    average: int = 0
    slice: int = 0
    contrast: int = 0
    phase: int = 0
    repetition: int = 0
    set: int = 0
    time_stamp: int = 0
    physiology_time_stamp: tuple[int, ...] = (0, 0, 0)
    image_type: int = ImageType.MAGNITUDE
    image_index: int = 0
    series_index: int = 0
    user_int: tuple[int, ...] = (0,) * 8
    user_float: tuple[float, ...] = (0.0,) * 8


@dataclass(slots=True)
class Image:
    """Pixels with their geometry and attributes."""

    head: ImageHead
    data: NDArray[Any]  # [channel, z, y, x]
    attributes: Attributes = field(default_factory=dict)


def is_quantitative(image: Image) -> bool:
    """Whether the pixels have a unit of their own, such as radians, and not the data's."""
    return image.head.image_type == ImageType.PHASE or "Quantitative" in image.attributes.get("DataRole", "")


def magnitude_and_phase(image: Image) -> tuple[Image, Image]:
    """A complex image as two. The phase is in radians."""
    marks: Attributes = {"DataRole": "Quantitative"}
    for name in ("SeriesDescriptionAdditional", "SequenceDescriptionAdditional"):
        if isinstance(label := image.attributes.get(name), str):
            marks[name] = f"{label}_PHASE"
    return (
        Image(replace(image.head, image_type=ImageType.MAGNITUDE), np.abs(image.data), image.attributes),
        Image(replace(image.head, image_type=ImageType.PHASE), np.angle(image.data), image.attributes | marks),
    )

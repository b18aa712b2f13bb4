"""Reconstructions turned into images that a scanner accepts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Reconstruction
from pecos_stream.errors import PecosError
from pecos_stream.mrd.geometry import is_orthonormal, orthonormal
from pecos_stream.mrd.image import Attributes, Image, ImageHead, ImageType
from pecos_stream.mrd.readout import ReadoutHead, Vector

from .integer_pixels import Quantiser


class Settings(GadgetSettings):
    """Settings of `finish`."""

    pixels: Literal["float32", "12bit"] = Field(
        "float32",
        description="`float32` keeps the data's unit. `12bit` gives a scanner integers, "
        "of as many bits as the header's `BitsStored` asks for.",
    )
    scale: PositiveFloat | None = Field(
        None,
        description="Factor on every magnitude. If unset: 1 for `float32`; for `12bit`, "
        "what puts the peak of a series' first set of slices at half the range.",
    )


@dataclass
class _Series:
    index: int
    quantiser: Quantiser | None
    count: int = 0


@gadget
def finish(reconstructions: Iterator[Reconstruction], settings: Settings, context: Context) -> Iterator[Image]:
    """Crop to the header's `reconSpace`, put each series on one intensity scale, and add geometry and attributes.

    Images are never flipped. Missing or skewed direction vectors are mended and reported.
    """
    known: dict[object, _Series] = {}

    def held() -> Iterator[Image]:
        for series in known.values():
            yield from series.quantiser.release() if series.quantiser else ()

    try:
        for item in reconstructions:
            # Clients abort on a series of two sizes.
            key = item.series, item.head.encoding_space, item.image_type, item.grid.matrix
            if key not in known:
                integers = settings.pixels == "12bit"
                quantiser = Quantiser(context, item.head.encoding_space, settings.scale) if integers else None
                known[key] = _Series(len(known), quantiser)
            series = known[key]
            image = _image(item, series, 1.0 if series.quantiser else settings.scale or 1.0, context)
            yield from series.quantiser.take(image) if series.quantiser else (image,)
    except Exception:
        yield from held()  # a fault later in the scan must not cost the images that were good
        raise
    yield from held()


def _image(item: Reconstruction, series: _Series, scale: float, context: Context) -> Image:
    source = item.head
    with np.errstate(over="ignore", invalid="ignore"):
        factor = 1.0 if item.image_type == ImageType.PHASE else scale
        pixels = np.ascontiguousarray(item.grid.crop(item.pixels) * factor, np.float32)
    if not np.isfinite(pixels).all():
        raise PecosError(
            f"The image of slice {source.slice}, contrast {source.contrast}, repetition {source.repetition} has "
            "pixels that are not finite. Check the raw samples for overflow, and try the `fft` chain."
        )
    read_dir, phase_dir, slice_dir = _directions(source, context)
    series.count += 1
    head = ImageHead(
        measurement_uid=source.measurement_uid,
        fov_mm=item.fov_mm,
        position=_plausible(source.position, context),
        read_dir=read_dir,
        phase_dir=phase_dir,
        slice_dir=slice_dir,
        table_position=source.table_position,  # in the scanner's own unit, and no part of the image's geometry
        average=source.average,
        slice=source.slice,
        contrast=source.contrast,
        phase=source.phase,
        repetition=source.repetition,
        set=source.set,
        time_stamp=source.time_stamp,
        physiology_time_stamp=source.physiology_time_stamp,
        image_type=item.image_type,
        image_index=(series.count - 1) % 65535 + 1,  # 16 bits on the wire
        series_index=series.index,
        user_int=source.user_int,
        user_float=source.user_float,
    )
    label = item.series.upper()
    attributes: Attributes = {
        "DataRole": "Quantitative" if item.image_type == ImageType.PHASE else "Image",
        "ImageProcessingHistory": [label],
        "SeriesDescriptionAdditional": label,  # the specification's name
        "SequenceDescriptionAdditional": label,  # the name that Siemens scanners read
        "ImageRowDir": [f"{value:.9f}" for value in read_dir],
        "ImageColumnDir": [f"{value:.9f}" for value in phase_dir],
        "Keep_image_geometry": "1",
    }
    return Image(head, pixels[None], attributes | item.attributes)


def _directions(head: ReadoutHead, context: Context) -> tuple[Vector, Vector, Vector]:
    given = head.read_dir, head.phase_dir, head.slice_dir
    if is_orthonormal(given):
        return given
    if any(map(any, given)):
        context.warn(
            "The readouts' direction vectors are not three perpendicular unit vectors, and were mended. "
            "Check the images' orientation."
        )
    else:
        context.note(
            "The readouts give no directions; x, y and z were assumed for readout, phase and slice, "
            "so a viewer's left and right may be wrong."
        )
    return orthonormal(given)


def _plausible(position: Vector, context: Context) -> Vector:
    if all(abs(value) < 1e6 for value in position):
        return position
    context.warn("A readout's position is not plausible; the isocentre was assumed.")
    return 0.0, 0.0, 0.0

"""Reconstructions turned into images that a scanner accepts."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Reconstruction
from pecos_stream.errors import PecosError
from pecos_stream.mrd.geometry import K_SIGNS, Signs, planes, read_signs, spelt_signs
from pecos_stream.mrd.image import Attributes, Image, ImageHead, ImageType, is_quantitative, magnitude_and_phase
from pecos_stream.mrd.timing import timing

from . import orientation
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
        description="Factor on every image in the data's unit. If unset: 1 for `float32`; for `12bit`, "
        "what puts the peak of a series' first set of slices at half the range.",
    )
    parts: Literal["complex", "magnitude_phase"] = Field(
        "complex",
        description="How the images of the chain `complex` are sent: whole, or as a series of magnitudes and one of "
        "phases. `12bit` always sends the two.",
    )
    planes: bool | None = Field(
        None, description="Send a volume plane by plane, each with its own position. If unset: for `12bit` only."
    )
    k_signs: Annotated[Signs, BeforeValidator(read_signs)] | None = Field(
        None,
        description="The sign of k along read, phase and slice, such as `-1,-1,1`. Each -1 mirrors the image. "
        "If unset: `-1,-1,-1` for Siemens and `1,1,1` for others, unless the source declares them.",
    )


@gadget
def finish(reconstructions: Iterator[Reconstruction], settings: Settings, context: Context) -> Iterator[Image]:
    """Orient by the sign of k, crop to the header's `reconSpace`, put each series on one intensity scale, and add
    geometry, times and b-values. Missing or skewed direction vectors are mended and reported."""
    integers = settings.pixels == "12bit"
    by_plane = integers if settings.planes is None else settings.planes
    indices: dict[object, int] = {}
    quantisers: dict[int, Quantiser] = {}
    counts: Counter[int] = Counter()

    def numbered(images: Iterable[Image]) -> Iterator[Image]:
        for whole in images:
            for image in planes(whole) if by_plane else (whole,):
                image.head.image_index = counts[image.head.series_index] % 65535 + 1  # 16 bits on the wire
                counts[image.head.series_index] += 1
                yield image

    def held() -> Iterator[Image]:
        for quantiser in quantisers.values():
            yield from numbered(quantiser.release())

    try:
        for item in reconstructions:
            for image in _parts(_image(item, settings, context), settings, context, first=not indices):
                # Clients abort on a series of two sizes.
                key = item.series, item.head.encoding_space, image.head.image_type, item.grid.matrix
                index = image.head.series_index = indices.setdefault(key, len(indices))
                if integers and index not in quantisers:
                    scale = None if is_quantitative(image) else settings.scale
                    quantisers[index] = Quantiser(context, item.head.encoding_space, scale)
                yield from numbered(quantisers[index].take(image) if integers else (image,))
    except Exception:
        yield from held()  # a fault later in the scan must not cost the images that were good
        raise
    yield from held()


def _parts(image: Image, settings: Settings, context: Context, *, first: bool) -> tuple[Image, ...]:
    if np.iscomplexobj(image.data):
        whole = settings.parts == "complex" and settings.pixels == "float32"
        return (image,) if whole else magnitude_and_phase(image)
    if first and settings.parts == "magnitude_phase" and "PecosFallback" not in image.attributes:
        context.warn("finish.parts asks for the phase, but this chain makes magnitudes only. Use the chain complex.")
    return (image,)


def _image(item: Reconstruction, settings: Settings, context: Context) -> Image:
    source, signs = item.head, orientation.choose_signs(settings.k_signs, item, context)
    read_dir, phase_dir, slice_dir = orientation.directions(source, context)
    if "PecosOverlaidSlices" in item.attributes:
        context.warn(
            "Each image shows several slices on top of each other, because the chain lacks the gadget multiband. "
            "Add it after buffer."
        )
    head = ImageHead(
        measurement_uid=source.measurement_uid,
        fov_mm=item.fov_mm,
        position=orientation.position(source, context),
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
        **timing(context.header, source),
    }
    if weighting := context.header.diffusion_of(source):
        attributes["DiffusionBValue"] = f"{weighting.b_value:.9g}"
        length = np.linalg.norm(weighting.direction) or 1.0
        attributes["DiffusionGradientOrientation"] = [f"{value / length:.9f}" for value in weighting.direction]
    attributes |= item.attributes | {K_SIGNS: spelt_signs(signs)}
    image = Image(head, orientation.pixels(item, signs, context.header)[None], attributes)
    scale = 1.0 if settings.pixels == "12bit" or is_quantitative(image) else settings.scale or 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        pixels = np.ascontiguousarray(image.data * scale, np.complex64 if np.iscomplexobj(image.data) else np.float32)
    if not np.isfinite(pixels).all():
        raise PecosError(
            f"The image of slice {source.slice}, contrast {source.contrast}, repetition {source.repetition} has "
            "pixels that are not finite. Check the raw samples for overflow, and try the `fft` chain."
        )
    if item.series in ("pecos", "fft") and not pixels.any():
        context.warn("An image is zero in every pixel. Check the receiver, and that the raw data hold the samples.")
    return replace(image, data=pixels)

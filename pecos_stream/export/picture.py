"""A PNG to look at: one image, or a montage of all."""

import math

import numpy as np
import PIL.Image

from ..mrd.geometry import voxel_to_lps
from ..mrd.image import ImageType
from .series import File, Files, Job, Series, finite_values, in_order

MAX_TILES = 256  # of one series
MAX_STRETCH = 8


def files(job: Job) -> Files:
    """One picture, with each series below the one before and on its own grey scale. Row 0 is at the top."""
    panels = [_montage(in_order(series), job) for series in job.real_series()]
    sheet, top = PIL.Image.new("L", (max(p.width for p in panels), sum(p.height for p in panels))), 0
    for panel in panels:
        sheet.paste(panel, (0, top))
        top += panel.height
    yield File("", lambda path: sheet.save(path, "PNG"))


def _montage(series: Series, job: Job) -> PIL.Image.Image:
    planes = [plane for image in series for plane in image.data[0]]
    if len(planes) > MAX_TILES:
        job.note(f"The picture shows {MAX_TILES} of {len(planes)} planes. Write another format to keep them all.")
        planes = [planes[round(at)] for at in np.linspace(0, len(planes) - 1, MAX_TILES)]
    stack = finite_values(np.stack(planes))
    low, high = 0.0, float(stack.max())
    if series[0].head.image_type == ImageType.PHASE and series[0].data.dtype.kind == "f":
        low, high = -math.pi, math.pi
    elif series[0].head.image_type != ImageType.MAGNITUDE:
        stack -= job.number(series[0], "PecosOffset") or 0.0
        high = float(np.abs(stack).max())
        low = -high  # zero is mid-grey
    grey = np.rint((stack - low) / (high - low or 1.0) * 255).clip(0, 255).astype(np.uint8)

    height, width = grey.shape[1:]
    pixel_x, pixel_y, _ = np.linalg.norm(voxel_to_lps(series[0])[:3, :3], axis=0)
    if height > 1 and 1.02 < (stretch := max(pixel_x / pixel_y, pixel_y / pixel_x)) <= MAX_STRETCH:
        width, height = (round(width * stretch), height) if pixel_x > pixel_y else (width, round(height * stretch))
    columns = math.ceil(math.sqrt(len(grey)))
    montage = PIL.Image.new("L", (columns * width, math.ceil(len(grey) / columns) * height))
    for at, plane in enumerate(grey):
        tile = PIL.Image.fromarray(plane).resize((width, height), PIL.Image.Resampling.BILINEAR)
        montage.paste(tile, (at % columns * width, at // columns * height))
    return montage

"""Gadgets that do next to nothing, for tests of the chain itself."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import BaseModel, ImportString, PositiveInt, model_validator

from pecos_stream.chain import Context, GadgetSettings, gadget
from pecos_stream.mrd.header import Encoding, Header, Space
from pecos_stream.mrd.image import Image, ImageHead
from pecos_stream.mrd.readout import Readout, ReadoutHead

SPACE = Space((4, 4, 1), (4.0, 4.0, 1.0))
HEADER = Header((Encoding(SPACE, SPACE),))
NAMES = ("gain", "total", "negate", "missing", "undecorated")


def readout(value):
    return Readout(ReadoutHead(), np.full((1, 1), value, np.complex64))


class Calibration(BaseModel):
    files: list[Path] = []


class GainSettings(GadgetSettings):
    factor: float = 1.0
    repeats: PositiveInt = 1
    ceiling: float | None = 1e9
    mode: Literal["linear", "none"] = "linear"
    bits: Literal[12, 32] = 32
    enabled: bool = True
    label: str = ""
    axes: tuple[Literal["x", "y", "z"], ...] = ()
    taps: list[float] | None = None
    table: Path | None = None
    calibration: Calibration | None = None
    hook: ImportString | None = None

    @model_validator(mode="after")
    def consistent(self):
        if self.mode == "none" and self.factor != 1:
            raise ValueError("a factor needs mode linear")
        return self


def _times(factor, item, progress):
    return Readout(item.head, item.data * factor)


def total_of(item, progress):
    if item.data.real.sum() < 0:
        raise ValueError("negative")
    return Image(ImageHead(), item.data.real.sum().reshape(1, 1, 1, 1))


@gadget
def gain(readouts: Iterator[Readout], settings: GainSettings, context: Context) -> Iterator[Readout]:
    yield from context.map("gain", partial(_times, settings.factor), readouts)


@gadget
def total(readouts: Iterator[Readout], settings: GadgetSettings, context: Context) -> Iterator[Image]:
    yield from context.map("total", total_of, readouts)


@gadget
def negate(images: Iterator[Image], settings: GadgetSettings) -> Iterator[Image]:
    for image in images:
        yield Image(image.head, -image.data)


def undecorated(images, settings):
    yield from images


def where(item, progress):
    return item, os.getpid()


def die_once(marker, home, item, progress):
    """Item 3 takes the first worker that it meets down with it."""
    if item == 3 and os.getpid() != home and not marker.exists():
        marker.write_text(str(os.getpid()))
        os._exit(1)
    return item, os.getpid()

"""Estimate the phase of each frame."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import isfinite
from time import time
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat

from pecos_stream.chain import Context, Frame, GadgetSettings, Notice, gadget
from pecos_stream.chain.deadline import Overrun, deadline
from pecos_stream.chain.memory import is_small
from pecos_stream.errors import Cancelled, PecosError
from pecos_stream.recon.arrays import Progress
from pecos_stream.recon.corrections.zero_fill import without_zero_fill
from pecos_stream.recon.maps.coils import Maps, absorb, constant_maps, estimate_maps
from pecos_stream.recon.model.sampling import Samplings

log = logging.getLogger(__name__)


class Settings(GadgetSettings):
    mode: Literal["auto", "constant", "none"] = Field(
        "auto", description="For one coil, `constant` fits one phase to the whole image and `none` takes it to be zero."
    )
    radius: PositiveFloat | None = Field(
        None, description="Cycles per FOV at which the window on k-space reaches zero; chosen from the data if unset."
    )


def with_maps(frame: Frame, settings: Settings, samplings: Samplings | None = None) -> tuple[Frame, list[Notice]]:
    """The frame with its maps, and what there is to say of its sampling."""
    measured, notices = without_zero_fill(frame.kspace), []
    if measured is not frame.kspace:
        notices.append(Notice("info", "Some samples are exactly zero, and were taken as not acquired."))
    kspace, calibration = absorb(measured, frame.calibration, frame.grid)
    if settings.mode != "auto" and kspace.coils > 1:
        raise PecosError(
            f"phase_map.mode = {settings.mode} is for one coil, and this scan has {kspace.coils}. Use auto."
        )
    frame = replace(frame, kspace=kspace, calibration=calibration)
    problem = frame.equations(samplings)
    if settings.mode == "none":
        found = Maps(np.ones((1, *frame.grid.shape), np.complex64), "none", None, None)
    elif settings.mode == "constant":
        found = constant_maps(problem, kspace)
    else:
        found = estimate_maps(problem, kspace, calibration, settings.radius)
    if not problem.centred and found.source != "calibration lines" and settings.mode == "auto":
        doubt = "the phase was fitted and may be wrong" if kspace.coils == 1 else "the coil maps may be aliased"
        cure = "Acquire a full centre, or calibration lines." if kspace.lines else "Sample it more densely."
        text = f"The centre of k-space is not sampled at the Nyquist rate, so {doubt}. {cure}"
        notices.append(Notice("warning", text))
    attributes = {**frame.attributes, "PecosPhaseSource": found.source}
    if found.radii is not None:
        radii = [radius for radius, n in zip(found.radii, frame.grid.shape, strict=True) if n > 1 and isfinite(radius)]
        attributes["PecosPhaseRadius"] = [f"{radius:g}" for radius in reversed(radii)]
    if found.folded is not None:
        attributes["PecosMapSets"] = "2"
    refine = found.refine_radius if settings.mode == "auto" else None
    maps = replace(frame, maps=found.maps, folded_maps=found.folded, refine_radius=refine)
    return replace(maps, attributes=attributes, problem=problem), notices


def _work(
    frame: Frame, progress: Progress, settings: Settings, samplings: Samplings, deadline_s: float | None
) -> tuple[Frame, list[Notice]]:
    """Without maps, `art` tries again if there is time, and sends the conventional image if it fails too."""
    progress(0.0)
    start = time()
    notices: list[Notice] = []
    try:
        with deadline(deadline_s, start):
            frame, notices = with_maps(frame, settings, samplings)
    except (PecosError, Cancelled):
        raise
    except (MemoryError, Overrun):
        pass
    except Exception:
        log.exception("The phase map failed")
    return replace(frame, spent_s=frame.spent_s + time() - start), notices


@gadget
def phase_map(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    """Attach the low-resolution phase of each frame, or complex maps for its coils, taken from the Nyquist-sampled
    centre of k-space or from calibration lines. With neither, fit a constant or a plane."""
    work = partial(_work, settings=settings, samplings=Samplings(), deadline_s=context.deadline_s)
    for frame, notices in context.map("phase map", work, frames, brief=is_small):
        for notice in notices:
            (context.warn if notice.level == "warning" else context.note)(notice.text)
        yield frame
        del frame

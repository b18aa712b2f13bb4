"""Estimate the phase of each frame."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import isfinite
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat

from pecos_stream.chain import Context, Frame, GadgetSettings, gadget
from pecos_stream.errors import Cancelled, PecosError
from pecos_stream.recon.arrays import Progress
from pecos_stream.recon.maps.coils import Maps, absorb, constant_maps, estimate_maps, has_centre
from pecos_stream.recon.model.sampling import Samplings

log = logging.getLogger(__name__)


class Settings(GadgetSettings):
    mode: Literal["auto", "constant", "none"] = Field(
        "auto", description="For one coil, `constant` fits one phase to the whole image and `none` takes it to be zero."
    )
    radius: PositiveFloat | None = Field(
        None, description="Cycles per FOV at which the window on k-space reaches zero; chosen from the data if unset."
    )


def with_maps(frame: Frame, settings: Settings, samplings: Samplings | None = None) -> tuple[Frame, list[str]]:
    """The frame with its maps, and the warnings that its sampling calls for."""
    (kspace, calibration), warnings = absorb(frame.kspace, frame.calibration, frame.grid), []
    if settings.mode != "auto" and kspace.coils > 1:
        raise PecosError(
            f"phase_map.mode = {settings.mode} is for one coil, and this scan has {kspace.coils}. Use auto."
        )
    problem = replace(frame, kspace=kspace).equations(samplings)
    if settings.mode == "none":
        found = Maps(np.ones((1, *frame.grid.shape), np.complex64), "none", None, None)
    elif settings.mode == "constant":
        found = constant_maps(problem, kspace)
    else:
        found = estimate_maps(problem, kspace, calibration, settings.radius)
    if not has_centre(problem.sampling) and found.source != "calibration lines" and settings.mode == "auto":
        warnings.append(
            "The centre of k-space is not sampled at the Nyquist rate, so "
            + ("the phase was fitted and may be wrong." if kspace.coils == 1 else "the coil maps may be aliased.")
            + " Acquire a full centre, or calibration lines."
        )
    if problem.sampling.encoding.filled * kspace.coils < 0.8:
        warnings.append(
            "The sampling leaves gaps that neither their mirror images in k-space nor the coils fill, so aliasing may "
            "remain. When skipping lines, keep the odd ones on one side of the centre and the even ones on the other."
        )
    attributes = {**frame.attributes, "PecosPhaseSource": found.source}
    if found.radii is not None:
        radii = [radius for radius, n in zip(found.radii, frame.grid.shape, strict=True) if n > 1 and isfinite(radius)]
        attributes["PecosPhaseRadius"] = [f"{radius:g}" for radius in reversed(radii)]
    refine = found.refine_radius if settings.mode == "auto" else None
    return replace(
        frame,
        kspace=kspace,
        calibration=calibration,
        maps=found.maps,
        refine_radius=refine,
        attributes=attributes,
        problem=problem,
    ), warnings


def _work(frame: Frame, progress: Progress, settings: Settings, samplings: Samplings) -> tuple[Frame, list[str]]:
    progress(0.0)
    try:
        return with_maps(frame, settings, samplings)
    except (PecosError, Cancelled):
        raise
    except Exception:  # `art` tries again, and sends the conventional image if it fails too
        log.exception("The phase map failed")
        return frame, []


@gadget
def phase_map(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    """Attach the low-resolution phase of each frame, or a complex map for each coil, taken from the Nyquist-sampled
    centre of k-space or from calibration lines. With neither, fit a constant or a plane."""
    for frame, warnings in context.map("phase map", partial(_work, settings=settings, samplings=Samplings()), frames):
        for warning in warnings:
            context.warn(warning)
        yield frame

"""The `art` gadget's settings, and its two schedules run on one frame."""

from dataclasses import dataclass, field
from math import prod
from typing import Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from pecos_stream.chain import Frame, GadgetSettings
from pecos_stream.recon.arrays import Complex, Progress, Real
from pecos_stream.recon.maps.coils import sharpened
from pecos_stream.recon.model.problem import Problem
from pecos_stream.recon.priors.weights import Penalty
from pecos_stream.recon.solvers.relaxing import least_squares, solve
from pecos_stream.recon.solvers.sequential import sequential_art

_PUBLISHED_WEIGHT = 1e-6
# Nearly every real scan has the constraint relaxed a little somewhere. A warning needs one of these:
_WIDESPREAD = 0.1  # of the signal's energy
_STRONG = 0.05  # of the object's level, at one place


class Settings(GadgetSettings):
    schedule: Literal["simultaneous", "sequential"] = Field(
        "simultaneous", description="All samples at once, or one after another as published."
    )
    project: bool = Field(True, description="Keep the image real and non-negative under the phase map.")
    penalty: Penalty | None = Field(
        None,
        description="If unset: `gentle` in the simultaneous schedule, `none` in the sequential one, "
        "which also takes `tikhonov` and `tv`.",
    )
    weight: NonNegativeFloat | None = Field(
        None,
        description="Of the penalty. Simultaneous: relative to the object's level, and taken from the noise if unset. "
        "Sequential: the published β for each sample, 1e-6 if unset.",
    )
    iterations: PositiveInt | None = Field(None, description="Simultaneous only. If unset, stop on convergence.")
    relaxation: float = Field(0.1, gt=0, lt=2, description="Sequential only: the step λ.")
    sweeps: PositiveInt = Field(10, description="Sequential only: passes through all samples.")
    deadline_s: PositiveFloat | None = Field(
        None, description="Give up on a frame after this long, and send its conventional image, marked as such."
    )
    complex: bool = Field(False, description="Send complex pixels, with the object's own phase, and not the magnitude.")
    send_fft: bool = Field(False, description="Also send the conventional image, as a series of its own.")
    send_phase: bool = Field(False, description="Also send the phase map (of the first coil), as a series of its own.")

    @model_validator(mode="after")
    def _suits_schedule(self) -> Self:
        if self.schedule == "sequential" and self.penalty in ("gentle", "wavelet"):
            raise ValueError(f"the sequential schedule has no penalty {self.penalty}: use tikhonov or tv")
        if self.schedule == "simultaneous" and not self.project and self.penalty not in (None, "none"):
            raise ValueError("the simultaneous schedule's penalties need a real image: keep project on")
        return self


@dataclass(frozen=True)
class Outcome:
    """What a schedule made of a frame."""

    pixels: Real | Complex
    maps: Complex
    iterations: int
    residual: float
    penalty: str
    weight: float
    relaxed: float = 0.0
    warnings: list[str] = field(default_factory=list)


def pixel_updates(frame: Frame, settings: Settings) -> float:
    """The work asked for. A simultaneous iteration costs a pixel about as much as fifty sequential updates."""
    passes = (
        frame.kspace.count * settings.sweeps if settings.schedule == "sequential" else 50 * (settings.iterations or 150)
    )
    return float(passes) * frame.grid.size * frame.kspace.coils


def simultaneous(frame: Frame, maps: Complex, problem: Problem, settings: Settings, progress: Progress) -> Outcome:
    """Accelerated proximal gradient on the normal equations."""
    penalty: Penalty = settings.penalty or ("gentle" if settings.project else "none")
    if settings.project:
        solution = solve(problem, maps, penalty, settings.weight, settings.iterations, frame.refine_radius, progress)
    else:
        solution = least_squares(problem, maps, settings.iterations, progress)
    warnings = []
    if solution.relaxed > _WIDESPREAD or solution.worst > _STRONG:
        warnings.append(
            "In places the data contradict a real, non-negative image under a smooth phase (fast phase, fat and "
            "water, inverted contrast, flow or ghosts). The constraint was relaxed there, so no signal is lost."
        )
    fit = solution.fit
    residual = problem.misfit(fit.residual)
    pixels: Real | Complex = solution.magnitude
    if settings.complex:
        pixels = pixels * np.exp(1j * np.angle(fit.image * fit.maps[0]))
    return Outcome(pixels, fit.maps, fit.iterations, residual, penalty, solution.weight, solution.relaxed, warnings)


def sequential(frame: Frame, maps: Complex, problem: Problem, settings: Settings, progress: Progress) -> Outcome:
    """The published algorithm, on the samples that the grid can hold."""
    kspace, grid = frame.kspace, frame.grid
    held = grid.holds_samples(kspace.k)
    if kspace.coils > 1 and frame.refine_radius:
        maps = sharpened(problem, maps, frame.refine_radius)
    penalty = settings.penalty or "none"
    weight = 0.0 if penalty == "none" else _PUBLISHED_WEIGHT if settings.weight is None else settings.weight
    image = sequential_art(
        kspace.k[:, held],
        kspace.data[:, held],
        grid,
        maps,
        relaxation=settings.relaxation,
        sweeps=settings.sweeps,
        project=settings.project,
        tikhonov=weight if penalty == "tikhonov" else 0.0,
        tv=weight if penalty == "tv" else 0.0,
        field_hz=frame.field_hz,
        time_s=None if frame.field_hz is None else kspace.time_s[held],
        progress=progress,
    ) * np.float32(prod(grid.matrix))
    normal, _ = problem.sampling.normal()
    residual = problem.misfit(problem.images - normal(maps * (image / np.float32(problem.scale))))
    warnings = []
    if any(readout.weight is not None for readout in kspace.readouts):
        warnings.append(
            "The sequential schedule ran on folded readouts. For the published algorithm, use the chain art."
        )
    if residual > 0.25 and residual * np.linalg.norm(problem.images) > 3 * problem.noise * problem.images.size**0.5:
        warnings.append(
            "The sequential image explains the data poorly: it has not converged, or the phase constraint does not "
            "hold. Raise art.relaxation or art.sweeps, or use the chain default."
        )
    return Outcome(np.abs(image), maps, settings.sweeps, residual, penalty, weight, warnings=warnings)

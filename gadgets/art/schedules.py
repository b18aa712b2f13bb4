"""The two schedules of `art`, run on one frame."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import prod, sqrt

import numpy as np

from pecos_stream.chain import Frame
from pecos_stream.recon.arrays import Complex, Progress, Real
from pecos_stream.recon.maps.coils import sharpened
from pecos_stream.recon.model.problem import Problem
from pecos_stream.recon.model.sampling import gradient_warp
from pecos_stream.recon.priors.weights import regulariser
from pecos_stream.recon.solvers.denoising import STRENGTHS, Solution, joined, solve
from pecos_stream.recon.solvers.sequential import sequential_art
from pecos_stream.recon.solvers.simultaneous import Schedule
from pecos_stream.recon.solvers.system import System

from .doubts import doubts
from .settings import Settings

_PUBLISHED_WEIGHT = 1e-6
_LARGE = 1 << 24  # pixels times coils, from which slabs save more than their margins cost


@dataclass(frozen=True)
class Outcome:
    """What a schedule made of a frame."""

    magnitude: Real  # in the data's unit
    image: Real | Complex  # in any unit: its phase is the object's, less that of the maps
    maps: Complex
    iterations: int
    residual: float
    weight: float
    relaxed: float = 0.0
    aliasing: float = 0.0
    warnings: list[str] = field(default_factory=list)


def pixel_updates(frame: Frame, settings: Settings) -> float:
    """The work asked for. A simultaneous iteration costs a pixel about as much as fifty sequential updates."""
    passes = (
        frame.kspace.count * settings.sweeps if settings.schedule == "sequential" else 50 * (settings.iterations or 150)
    )
    return float(passes) * frame.grid.size * frame.kspace.coils


def system_of(frame: Frame, problem: Problem) -> System:
    """The frame's equations under its maps."""
    return System.of(problem, *(maps for maps in (frame.maps, frame.folded_maps) if maps is not None))


def _schedule(frame: Frame, problem: Problem, settings: Settings) -> tuple[Schedule, float]:
    """And the share of the noise that is left in."""
    strength, kept = STRENGTHS[settings.denoise]
    rule = None if settings.prior == "patches" else regulariser(problem, settings.prior, settings.weight)
    radius = frame.refine_radius if settings.project else None
    return Schedule(rule, strength, settings.iterations, radius, settings.project), kept


def slabs(frame: Frame, settings: Settings) -> Iterator[tuple[System, Schedule, float]]:
    """The arguments of `solve` for each piece of a large volume whose readout is fully sampled; else nothing."""
    plain = frame.field_hz is None and frame.warp is None and frame.kspace.lines and frame.maps is not None
    large = frame.grid.size * frame.kspace.coils >= _LARGE and min(frame.grid.shape) >= 4
    if plain and large and settings.schedule == "simultaneous":
        problem = frame.equations()
        if (transfer := problem.sampling.encoding.transfer()).shape[2] == 1:
            schedule = _schedule(frame, problem, settings)
            yield from ((slab, *schedule) for slab in system_of(frame, problem).slabs(transfer))


def simultaneous(
    frame: Frame, problem: Problem, settings: Settings, progress: Progress, solved: Sequence[Solution] = ()
) -> Outcome:
    """Gradient steps on the normal equations. `solved` are the frame's `slabs`, where it was cut into such."""
    system, (schedule, kept) = system_of(frame, problem), _schedule(frame, problem, settings)
    solution = joined(solved) if solved else solve(system, schedule, kept, progress)
    residual = sqrt(solution.misfit + solution.stray) / float(np.linalg.norm(problem.images) or 1)
    return Outcome(
        solution.magnitude * np.float32(problem.scale),
        solution.image,
        system.maps[0],
        solution.iterations,
        residual,
        schedule.regulariser.weight if schedule.regulariser else schedule.strength * system.noise,
        solution.relaxed,
        *doubts(frame, problem, system, solution),
    )


def sequential(frame: Frame, problem: Problem, settings: Settings, progress: Progress) -> Outcome:
    """The published algorithm, on the samples that the grid can hold."""
    kspace, grid, maps = frame.kspace, frame.grid, frame.maps
    assert maps is not None
    held = grid.holds_samples(kspace.k)
    if kspace.coils > 1 and frame.refine_radius:
        maps = sharpened(problem, maps, frame.refine_radius)
    penalty = settings.prior
    weight = 0.0 if penalty == "none" else _PUBLISHED_WEIGHT if settings.weight is None else settings.weight
    # Under non-linear gradients, ART finds the image that linear ones would have seen.
    warp, seen, field_hz = gradient_warp(kspace, grid, frame.warp), maps, frame.field_hz
    if warp:
        seen = np.stack([warp.carried(coil.real) + np.complex64(1j) * warp.carried(coil.imag) for coil in maps])
        field_hz = None if field_hz is None else warp.carried(field_hz)
    image: Real | Complex = sequential_art(
        kspace.k[:, held],
        kspace.data[:, held],
        grid,
        seen,
        relaxation=settings.relaxation,
        sweeps=settings.sweeps,
        project=settings.project,
        tikhonov=weight if penalty == "tikhonov" else 0.0,
        tv=weight if penalty == "tv" else 0.0,
        field_hz=field_hz,
        time_s=None if frame.field_hz is None else kspace.time_s[held],
        progress=progress,
    ) * np.float32(prod(grid.matrix))
    if warp:
        image = warp.undone(np.asarray(image[None], np.complex64))[0]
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
    return Outcome(np.abs(image), image, maps, settings.sweeps, residual, weight, warnings=warnings)

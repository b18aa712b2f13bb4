"""Phase-constrained ART."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np

from pecos_stream.chain import Context, Frame, Reconstruction, gadget
from pecos_stream.errors import Cancelled, PecosError
from pecos_stream.mrd.image import ImageType
from pecos_stream.recon.arrays import Progress
from pecos_stream.recon.solvers.sequential import estimate_seconds

from .. import phase_map
from ..fft import transform
from .schedules import Settings, pixel_updates, sequential, simultaneous

log = logging.getLogger(__name__)
_LONG_S = 60


class _Overrun(Exception):
    """The deadline has passed."""


def _reconstruct(frame: Frame, progress: Progress, settings: Settings) -> tuple[list[Reconstruction], list[str]]:
    start = perf_counter()

    def watched(fraction: float) -> None:
        progress(fraction)
        if settings.deadline_s is not None and perf_counter() - start > settings.deadline_s:
            raise _Overrun

    warnings: list[str] = []
    if frame.maps is None:
        frame, warnings = phase_map.with_maps(frame, phase_map.Settings.model_validate({}))
    assert frame.maps is not None
    problem = frame.equations()
    schedule = sequential if settings.schedule == "sequential" else simultaneous
    outcome = schedule(frame, frame.maps, problem, settings, watched)
    if not np.isfinite(outcome.pixels).all():
        raise FloatingPointError("the iteration diverged")
    attributes = {
        **frame.attributes,
        "PecosSchedule": settings.schedule,
        "PecosIterations": str(outcome.iterations),
        "PecosPenalty": outcome.penalty,
        "PecosWeight": f"{outcome.weight:.3g}",
        "PecosNoise": f"{problem.noise * problem.scale:.4g}",
        "PecosNoiseSource": "measured" if problem.noise_measured else "upper bound",
        "PecosResidual": f"{outcome.residual:.3g}",
        "PecosRelaxed": f"{outcome.relaxed:.3g}",
        "PecosSeconds": f"{perf_counter() - start:.4f}",
    }
    kind = ImageType.COMPLEX if np.iscomplexobj(outcome.pixels) else ImageType.MAGNITUDE
    made = [Reconstruction(frame.head, frame.grid, frame.fov_mm, outcome.pixels, "pecos", kind, attributes)]
    if settings.send_phase:
        made.append(replace(made[0], pixels=np.angle(outcome.maps[0]), series="phase", image_type=ImageType.PHASE))
    return made, warnings + outcome.warnings


def _work(frame: Frame, progress: Progress, settings: Settings) -> tuple[list[Reconstruction], list[str]]:
    """The frame's images and warnings. Whatever goes wrong in ART, the scanner still gets an image."""
    try:
        made, warnings = _reconstruct(frame, progress, settings)
    except Cancelled:
        raise
    except _Overrun:
        reason = f"ART overran its deadline of {settings.deadline_s:g} s"
    except MemoryError:
        reason = "ART ran out of memory"
    except PecosError as error:
        reason = f"ART could not run ({error})"
    except Exception as error:
        log.exception("ART failed")
        reason = f"ART failed ({type(error).__name__}: {error})"
    else:
        return [*made, *([transform(frame)] if settings.send_fft else [])], warnings
    plain = transform(frame)
    marks = {"PecosFallback": reason, "ImageComments": "Conventional image: ART did not finish"}
    made = [replace(plain, series="pecos", attributes={**plain.attributes, **marks})]
    return [*made, *([plain] if settings.send_fft else [])], [
        f"{reason}, so the conventional image was sent in its place."
    ]


def _affordable(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    for frame in frames:
        if (work := pixel_updates(frame, settings)) > context.limits.pixel_updates:
            raise PecosError(
                f"These settings ask for {work:.2g} pixel updates on one frame, over the limit pixel_updates = "
                f"{context.limits.pixel_updates:.2g}. Lower art.sweeps or art.iterations, or use the chain default."
            )
        if settings.schedule == "sequential":
            seconds = estimate_seconds(
                frame.kspace.count,
                frame.grid,
                coils=frame.kspace.coils,
                sweeps=settings.sweeps,
                project=settings.project,
                tv=settings.penalty == "tv",
                field=frame.field_hz is not None,
            )
            if seconds > _LONG_S:
                time = f"{seconds / 3600:.1f} hours" if seconds > 3600 else f"{seconds / 60:.0f} minutes"
                context.warn(f"Sequential ART will take about {time} for a frame. The chain default is far faster.")
        yield frame


@gadget
def art(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Reconstruction]:
    """Solve for the real, non-negative image that explains the samples under the frame's maps. If that fails or
    overruns the deadline, send the conventional image in its place, with the attribute `PecosFallback`."""
    for made, warnings in context.map("art", partial(_work, settings=settings), _affordable(frames, settings, context)):
        for warning in warnings:
            context.warn(warning)
        yield from made

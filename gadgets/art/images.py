"""One frame's images: ART's and the further series, or the conventional image where ART fails."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from time import time

import numpy as np

from pecos_stream.chain import Frame, Grid, Notice, Reconstruction
from pecos_stream.chain.deadline import Overrun, deadline
from pecos_stream.errors import Cancelled, PecosError
from pecos_stream.mrd.image import ImageType
from pecos_stream.recon.arrays import Complex, Progress, Real
from pecos_stream.recon.kernels.cores import checkpoint
from pecos_stream.recon.model.field.echo_shift import echo_shift
from pecos_stream.recon.solvers.checks import noise_map
from pecos_stream.recon.solvers.denoising import Solution

from .. import phase_map
from ..fft import shading_of, transform
from .phase import CoilView
from .schedules import sequential, simultaneous, system_of
from .settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Made:
    """The main image comes first. If it is complex, it still lacks the phase of `view`."""

    images: list[Reconstruction]
    notices: list[Notice] = field(default_factory=list)
    view: CoilView | None = None


def _as_complex(made: Made, frame: Frame, image: Real | Complex | None, maps: Complex) -> Made:
    main = made.images[0]
    pixels = main.pixels.astype(np.complex64)
    if image is not None:
        pixels *= np.exp(1j * np.angle(image))
    if any(shift := echo_shift(frame.attributes)):  # `align` may have taken the object's own phase ramp out
        z, y, x = (np.exp(2j * np.pi * by * frame.grid.positions(axis)) for axis, by in enumerate(shift))
        pixels *= z[:, None, None] * y[:, None] * x
    grid = Grid(frame.grid.matrix, frame.grid.matrix)
    main = replace(main, grid=grid, pixels=frame.grid.crop(pixels), image_type=ImageType.COMPLEX)
    return Made([main, *made.images[1:]], made.notices, CoilView.of(frame, maps))


def _reconstruct(frame: Frame, progress: Progress, settings: Settings, start: float, slabs: Sequence[Solution]) -> Made:
    def watched(fraction: float) -> None:
        progress(fraction)
        checkpoint()

    notices: list[Notice] = []
    checkpoint()
    if frame.maps is None:
        frame, notices = phase_map.with_maps(frame, phase_map.Settings.model_validate({}))
    problem = frame.equations()
    frame = replace(frame, problem=problem)
    if problem.noise_spread is not None and frame.kspace.readouts[0].noise:
        doubt = "The samples hold less noise than was measured beside them, so its level was taken from the image."
        notices.append(Notice("info", doubt))
    if settings.schedule == "sequential":
        outcome = sequential(frame, problem, settings, watched)
    else:
        outcome = simultaneous(frame, problem, settings, watched, slabs)
    if not np.isfinite(outcome.magnitude).all():
        raise FloatingPointError("the iteration diverged")
    attributes = {
        **frame.attributes,
        "PecosSchedule": settings.schedule,
        "PecosIterations": str(outcome.iterations),
        "PecosPenalty": settings.prior,
        "PecosWeight": f"{outcome.weight:.3g}",
        "PecosNoise": f"{problem.noise * problem.scale:.4g}",
        "PecosNoiseSource": "measured" if problem.noise_spread is None else "upper bound",
        "PecosResidual": f"{outcome.residual:.3g}",
        "PecosRelaxed": f"{outcome.relaxed:.3g}",
        "PecosAliasing": f"{outcome.aliasing:.3g}",
        "PecosSeconds": f"{time() - start:.4f}",
    }
    if settings.prior == "patches":
        attributes["PecosDenoise"] = settings.denoise
    magnitude = outcome.magnitude * shading_of(frame, outcome.maps)
    main = Reconstruction(frame.head, frame.grid, frame.fov_mm, magnitude, attributes=attributes)
    images = [main]
    if settings.send_phase:
        images.append(replace(main, pixels=np.angle(outcome.maps[0]), series="phase", image_type=ImageType.PHASE))
    if settings.send_fft:
        images.append(transform(frame))
    if settings.send_removed:
        change = magnitude - problem.magnitude * np.float32(problem.scale) * shading_of(frame, problem.images)
        images.append(replace(main, pixels=change, series="removed", image_type=ImageType.REAL))
    if settings.send_snr:
        noise = np.maximum(noise_map(problem, system_of(frame, problem), frame.kspace), 1e-6) * problem.scale
        marks = {**attributes, "DataRole": "Quantitative"}
        images.append(replace(main, pixels=outcome.magnitude / noise, series="snr", attributes=marks))
    made = Made(images, notices + [Notice("warning", text) for text in outcome.warnings])
    return _as_complex(made, frame, outcome.image, outcome.maps) if settings.complex else made


def failure(error: Exception, settings: Settings) -> str:
    """Why ART did not finish. Call it where the error was caught."""
    if isinstance(error, Cancelled):
        raise error
    if isinstance(error, Overrun):
        return f"ART overran its deadline of {settings.deadline_s:g} s"
    if isinstance(error, MemoryError):
        return "ART ran out of memory"
    if isinstance(error, PecosError):
        return f"ART could not run ({error})"
    log.exception("ART failed")
    return f"ART failed ({type(error).__name__}: {error})"


def fallback(frame: Frame, settings: Settings, reason: str) -> Made:
    """The conventional image, marked as such."""
    plain = transform(frame)
    marks = {"PecosFallback": reason, "ImageComments": "Conventional image: ART did not finish"}
    images = [replace(plain, series="pecos", attributes={**plain.attributes, **marks})]
    notice = Notice("warning", f"{reason}, so the conventional image was sent in its place.")
    made = Made(images + [plain] * settings.send_fft, [notice])
    if settings.complex:
        return _as_complex(made, frame, None, replace(frame, field_hz=None, warp=None).equations().images)
    return made


def images_of(frame: Frame, progress: Progress, settings: Settings, slabs: Sequence[Solution] = ()) -> Made:
    """Whatever goes wrong in ART, the scanner still gets an image."""
    start = time() - frame.spent_s
    try:
        with deadline(None if slabs else settings.deadline_s, start):
            return _reconstruct(frame, progress, settings, start, slabs)
    except Exception as error:  # noqa: BLE001 - `failure` logs it
        reason = failure(error, settings)
    return fallback(frame, settings, reason)

"""The conventional baseline."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pecos_stream.chain import Context, Frame, GadgetSettings, Reconstruction, gadget
from pecos_stream.chain.memory import is_small
from pecos_stream.recon.arrays import Complex, Progress, Real
from pecos_stream.recon.corrections.whitening import shading
from pecos_stream.recon.maps.coils import absorb
from pecos_stream.recon.model.sampling import Samplings


class Settings(GadgetSettings):
    """This gadget has no settings."""


def shading_of(frame: Frame, coils: Complex) -> Real | np.float32:
    """The factor that gives an image of these maps or coil images the shading that it had before whitening."""
    undo = frame.head.unwhitening
    return np.float32(1) if undo is None else shading(undo, frame.coil_mix, coils)


def transform(frame: Frame) -> Reconstruction:
    """One frame's conventional image."""
    kspace, _ = absorb(frame.kspace, frame.calibration, frame.grid)
    problem = replace(frame, kspace=kspace, field_hz=None, warp=None).equations()
    pixels = problem.magnitude * np.float32(problem.scale) * shading_of(frame, problem.images)
    attributes = {**frame.attributes, "PecosSchedule": "fft"}
    return Reconstruction(frame.head, frame.grid, frame.fov_mm, pixels, series="fft", attributes=attributes)


def _work(frame: Frame, progress: Progress, samplings: Samplings) -> tuple[Reconstruction, float]:
    progress(0.0)
    kspace, _ = absorb(frame.kspace, frame.calibration, frame.grid)
    frame = replace(frame, kspace=kspace, calibration=None, field_hz=None, warp=None)
    problem = frame.equations(samplings)
    return transform(replace(frame, problem=problem)), problem.sampling.encoding.covered


@gadget
def fft(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Reconstruction]:
    """Reconstruct conventionally: a zero-filled Fourier transform, with density compensation and gridding where the
    samples are off the grid, and the root sum of squares over the coils."""
    for made, covered in context.map("fft", partial(_work, samplings=Samplings()), frames, brief=is_small):
        if covered < 0.75:
            context.warn("The scan is undersampled, so its conventional image is aliased. Try the chain default.")
        yield made

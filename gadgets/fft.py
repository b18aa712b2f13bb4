"""The conventional baseline."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from pecos_stream.chain import Context, Frame, GadgetSettings, Reconstruction, gadget
from pecos_stream.recon.arrays import Progress
from pecos_stream.recon.maps.coils import absorb
from pecos_stream.recon.model.problem import conventional, pose
from pecos_stream.recon.model.sampling import Samplings


class Settings(GadgetSettings):
    """This gadget has no settings."""


def transform(frame: Frame) -> Reconstruction:
    """One frame's conventional image."""
    pixels = conventional(absorb(frame.kspace, frame.calibration, frame.grid)[0], frame.grid)
    attributes = {**frame.attributes, "PecosSchedule": "fft"}
    return Reconstruction(frame.head, frame.grid, frame.fov_mm, pixels, series="fft", attributes=attributes)


def _work(frame: Frame, progress: Progress, samplings: Samplings) -> tuple[Reconstruction, float]:
    progress(0.0)
    kspace, _ = absorb(frame.kspace, frame.calibration, frame.grid)
    covered = pose(kspace, frame.grid, None, samplings).sampling.encoding.covered
    return transform(replace(frame, kspace=kspace, calibration=None)), covered


@gadget
def fft(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Reconstruction]:
    """Reconstruct conventionally: a zero-filled Fourier transform, with density compensation and gridding where the
    samples are off the grid, and the root sum of squares over the coils."""
    for made, covered in context.map("fft", partial(_work, samplings=Samplings()), frames):
        if covered < 0.75:
            context.warn("The scan is undersampled, so its conventional image is aliased. Try the chain default.")
        yield made

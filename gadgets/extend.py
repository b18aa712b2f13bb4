"""Make room in the model for an object that overhangs the FOV."""

from collections.abc import Iterator
from dataclasses import replace

from pecos_stream.chain import Context, Frame, GadgetSettings, gadget
from pecos_stream.recon.maps.extent import holding_object


class Settings(GadgetSettings):
    """This gadget has no settings."""


@gadget
def extend(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    """Widen the model, to at most twice the FOV, where oversampled readouts show that the object reaches past the
    FOV. The image is cropped to the FOV all the same. It goes before `field_map` and `phase_map`."""
    limits = context.limits
    for frame in frames:
        if frame.maps is None and frame.field_hz is None:
            grid = holding_object(frame.kspace, frame.grid)
            if grid != frame.grid and grid.size <= min(limits.voxels, limits.coil_voxels // frame.kspace.coils):
                context.note("The object reaches past the FOV, so the model was widened to hold it.")
                frame = replace(frame, grid=grid)
        yield frame
        del frame  # or it would stay in memory while the next one is gathered

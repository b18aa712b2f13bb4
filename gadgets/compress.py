"""Compress a large coil array."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field, PositiveInt

from pecos_stream.chain import Frame, GadgetSettings, gadget
from pecos_stream.recon.corrections.compression import FEWEST, mixed, principal_coils


class Settings(GadgetSettings):
    coils: PositiveInt | None = Field(
        None,
        description="Virtual coils to keep. If unset: eight, or more where that keeps 99.5 % of the signal's energy.",
    )


@gadget
def compress(frames: Iterator[Frame], settings: Settings) -> Iterator[Frame]:
    """Replace a large coil array by its principal components, frame by frame."""
    for frame in frames:
        kspace, calibration = frame.kspace, frame.calibration
        if kspace.coils > (settings.coils or FEWEST) and frame.maps is None:
            mix = principal_coils(kspace, settings.coils)
            if calibration is not None and calibration.coils == kspace.coils:
                calibration = mixed(calibration, mix)
            attributes = {**frame.attributes, "PecosVirtualCoils": str(len(mix))}
            frame = replace(
                frame, kspace=mixed(kspace, mix), calibration=calibration, attributes=attributes, coil_mix=mix
            )
        del kspace, calibration
        yield frame
        del frame

"""Take the room's signals out."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, NonNegativeInt

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.mrd.runs import Readouts, singly
from pecos_stream.mrd.sensors import MOST, PARAMETER, declared

from .mend import Mender
from .sensed import without_sensed
from .watch import watched


def _listed(value: Any) -> Any:
    if isinstance(value, str | float):
        raise ValueError("sensors are channel numbers counted from 0, such as 1,2")
    return (value,) if isinstance(value, int) else value


class Settings(GadgetSettings):
    """Which channels see the room, and what to look for without them."""

    enabled: bool = Field(True, description="If false, nothing is taken out, and the sensors are only left out.")
    sensors: Annotated[tuple[NonNegativeInt, ...], BeforeValidator(_listed)] = Field(
        (),
        max_length=MOST,
        description="Channels, counted from 0, that see the room and not the subject. They are left out of the image. "
        f"If empty, those in the header's user parameter `{PARAMETER}`.",
    )
    lines: bool = Field(True, description="Find and remove narrow lines, which show as zippers.")
    spikes: bool = Field(True, description="Find and remove spikes, which show as stripes.")
    hold: bool = Field(
        False,
        description="Search all readouts of every frame, and not only after a first sign. It finds weaker spikes, and "
        "all of a line that starts during the scan, but the rest of the chain waits for each frame's end.",
    )


@gadget
def interference(readouts: Readouts, settings: Settings, context: Context) -> Readouts:
    """Take out what the room adds to the signal.

    With `sensors`, their share in the other channels is predicted by short filters that follow the sources, and is
    subtracted. With or without them, narrow lines and spikes are removed. Readouts in which none are found pass
    unchanged, and a note says what was done to the others.
    """
    if sensors := sorted(set(settings.sensors or declared(context.header))):
        readouts = without_sensed(singly(readouts), sensors, context, predict=settings.enabled)
    if settings.enabled and (settings.lines or settings.spikes):
        mender = Mender(context, lines=settings.lines, spikes=settings.spikes, sensed=bool(sensors))
        readouts = watched(readouts, context, mender, hold=settings.hold)
    return readouts

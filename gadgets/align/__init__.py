"""Mend k where the data contradict it."""

from collections.abc import Callable, Iterator

from pydantic import Field

from pecos_stream.chain import Context, Frame, GadgetSettings, gadget

from ..buffer.bands import OVERLAID
from .centres import Centres
from .ghosts import Ghosts
from .spokes import Spokes


class Settings(GadgetSettings):
    """Which faults to look for."""

    centre: bool = Field(True, description="Move k = 0 to the echo, where the data contradict the stated centre.")
    ghost: bool = Field(True, description="Remove the ghost of EPI without navigators, as its own lines show it.")
    delays: bool = Field(True, description="Move radial spokes by the gradient delays that the data show.")


@gadget
def align(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    """Correct k from the data themselves: the ghost of EPI without navigators, a wrongly stated centre of
    k-space on any axis, and the gradient delays of radial spokes. Samples are moved and never resampled. Each
    correction is reported, and a frame that shows no fault passes unchanged."""
    chosen = (settings.ghost, Ghosts), (settings.centre, Centres), (settings.delays, Spokes)
    steps: list[Callable[[Frame], Frame]] = [step(context) for wanted, step in chosen if wanted]
    for frame in frames:
        # The shift between slices that were excited together looks like a ghost.
        for step in () if OVERLAID in frame.attributes else steps:
            context.check()
            frame = step(frame)
        yield frame

"""Take the room's signals out."""

from collections.abc import Iterator

from pecos_stream.chain import GadgetSettings, gadget
from pecos_stream.mrd.readout import Readout


class Settings(GadgetSettings):
    """This gadget has no settings."""


@gadget
def interference(items: Iterator[Readout], settings: Settings) -> Iterator[Readout]:
    """Passes its items on."""
    yield from items

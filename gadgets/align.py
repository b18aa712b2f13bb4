"""Mend k where the data contradict it."""

from collections.abc import Iterator

from pecos_stream.chain import Frame, GadgetSettings, gadget


class Settings(GadgetSettings):
    """This gadget has no settings."""


@gadget
def align(items: Iterator[Frame], settings: Settings) -> Iterator[Frame]:
    """Passes its items on."""
    yield from items

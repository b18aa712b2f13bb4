"""How a scan is rewritten on its way to the chain, where its sender means something else than the format says."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from .image import Image
from .readout import Scan


@dataclass(frozen=True)
class Adapted:
    """A scan as the chain is to see it."""

    scan: Scan  # its notices reach the user as warnings
    notes: tuple[str, ...] = ()  # guesses about the data
    settings: Mapping[str, Any] = field(default_factory=dict)  # `gadget.key`; those that a client sends win
    reply: Callable[[Image], Image] | None = None  # makes an image what this sender expects back


# Called as soon as the header has come. Its scan's readouts can be looped over again, as long as only one loop goes
# past the first of them, so an adapter may look at that one. None leaves the scan as it is.
Adapter = Callable[[Scan], Adapted | None]

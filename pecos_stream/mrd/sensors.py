"""How a header names the channels that see the room and not the subject."""

from collections.abc import Iterable

from ..errors import PecosError
from .header import Header, Parameters

PARAMETER = "interference_sensors"
MOST = 64


def declaring(sensors: Iterable[int]) -> Parameters:
    """The user parameter for these channels, counted from 0; none if there are none."""
    text = ",".join(map(str, sensors))
    return {PARAMETER: text} if text else {}


def declared(header: Header) -> list[int]:
    """The channels that a header names."""
    words = str(header.parameters.get(PARAMETER, "")).replace(",", " ").split()
    if len(words) > MOST or not all(word.isascii() and word.isdigit() and len(word) < 6 for word in words):
        raise PecosError(f"The header's user parameter {PARAMETER} must list channels from 0, as in 1,2.")
    return [int(word) for word in words]

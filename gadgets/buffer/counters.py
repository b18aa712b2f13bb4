"""Which counters tell one image from another, and how those that an image's header lacks are passed on."""

from collections.abc import Sequence
from dataclasses import replace

from pecos_stream.chain.context import Context
from pecos_stream.mrd.header import Encoding, Header
from pecos_stream.mrd.image import Attributes
from pecos_stream.mrd.readout import USER_COUNTERS, ReadoutHead

# From the slowest to the fastest in the output.
_ORDER = ("repetition", *USER_COUNTERS, "set", "phase", "contrast", "slice", "average", "segment", "step_2")


def declared_user_counters(encoding: Encoding) -> list[str]:
    """The user counters to which the limits give more than one value. Scanners keep other things in the rest."""
    return [name for name in USER_COUNTERS if (span := encoding.limits.get(name)) and span.maximum > span.minimum]


def frame_counters(chosen: Sequence[str], by_default: bool, context: Context) -> list[str]:
    """The chosen counters, and that of the diffusion table. The default takes in declared user counters too."""
    header, names = context.header, set(chosen)
    if by_default:
        names.update(*map(declared_user_counters, header.encodings))
    weightings = len(set(header.diffusion))
    if header.diffusion_counter and header.diffusion_counter not in names and weightings != 1:
        names.add(header.diffusion_counter)
        context.note(
            f"Each value of {header.diffusion_counter}, the header's diffusionDimension, is an image of its own."
        )
    return [name for name in _ORDER if name in names]


class Numbering:
    """An image has no user counters and no segment, so images that differ only there are numbered in `set`."""

    def __init__(self, header: Header) -> None:
        self._carrier = "phase" if header.diffusion_counter == "set" else "set"
        self._stride = 1 + max(
            space.limits[self._carrier].maximum if self._carrier in space.limits else 0 for space in header.encodings
        )
        self._hidden = {*USER_COUNTERS, header.diffusion_counter} & {*USER_COUNTERS, "segment"}
        self._numbers: dict[tuple[int, ...], int] = {}
        self._taken: set[int] = set()

    def __call__(self, head: ReadoutHead, counters: Sequence[str]) -> tuple[ReadoutHead, Attributes]:
        """The head with its number, and the hidden counters as attributes."""
        values = {name: getattr(head, name) for name in counters if name in self._hidden}
        if not values:
            return head, {}
        key = (getattr(head, self._carrier), *values.values())
        if key not in self._numbers:
            number = key[0] + self._stride * key[-1]
            self._numbers[key] = (
                number if number not in self._taken and number < 65536 else max(self._taken, default=-1) + 1
            )
            self._taken.add(self._numbers[key])
        head = replace(head)
        setattr(head, self._carrier, self._numbers[key] % 65536)
        return head, {"Pecos" + name.title().replace("_", ""): str(value) for name, value in values.items()}

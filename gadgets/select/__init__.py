"""Which readouts are image data."""

from collections import Counter

from pydantic import Field

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.readouts import LAST, marker
from pecos_stream.mrd.header.names import PULSEQ_SIGNATURE
from pecos_stream.mrd.readout import KINDS, NOT_IMAGE
from pecos_stream.mrd.runs import Readouts

from .dummies import without_odd_sizes


class Settings(GadgetSettings):
    """Which readouts to keep."""

    keep_odd_sizes: bool = Field(
        False, description="Keep the few readouts whose length differs from the rest's, instead of dropping them."
    )


@gadget
def select(readouts: Readouts, settings: Settings, context: Context) -> Readouts:
    """Drop the readouts that are not image data, and report how many there were.

    These are the ones flagged as noise, navigator, phase correction, dummy, feedback, surface coil or phase
    stabilisation data, and unflagged dummies that differ from the rest in length or coil count. Calibration lines
    stay. A dropped readout that ends a slice, a repetition or the scan passes on without its samples.
    """
    flagged = _without_flagged(readouts, context)
    checked = PULSEQ_SIGNATURE in context.header.parameters  # each readout has the length that its sequence plays
    return flagged if settings.keep_odd_sizes or checked else without_odd_sizes(flagged, context)


def _without_flagged(readouts: Readouts, context: Context) -> Readouts:
    dropped: Counter[str] = Counter()
    for readout in readouts:
        head = readout.head
        if head.flags & NOT_IMAGE:
            dropped[next(kind for mask, kind in KINDS.items() if head.flags & mask)] += 1
        elif not readout.data.size or readout.data.shape[-1] <= head.discard_pre + head.discard_post:
            dropped["empty"] += 1
        else:
            yield readout
            continue
        if head.flags & LAST:
            yield marker(head)
    if dropped:
        counts = ", ".join(f"{count} {kind}" for kind, count in dropped.items())
        context.note(f"Readouts left out as not image data: {counts}.")

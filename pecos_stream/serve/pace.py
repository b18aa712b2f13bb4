"""When a scanner would have sent each readout."""

import math
from collections.abc import Iterable, Iterator

from ..mrd.readout import Readout
from ..mrd.timing import TICK_MS

_LONGEST_GAP_S = 60.0  # a longer or a negative step is a change of clock, as after a noise scan or at midnight


def schedule(readouts: Iterable[Readout]) -> Iterator[tuple[float, Readout]]:
    """Each readout with the second at which its last sample exists: by time stamps, but never faster than the ADC."""
    stamp, stamped_s, due_s = None, 0.0, 0.0
    for readout in readouts:
        head = readout.head
        gap_s = -1.0 if stamp is None else (head.time_stamp - stamp) * TICK_MS / 1000
        stamp, stamped_s = head.time_stamp, stamped_s + gap_s if 0 <= gap_s <= _LONGEST_GAP_S else due_s
        length_s = readout.data.shape[-1] * head.dwell_us * 1e-6
        due_s = max(due_s, stamped_s) + (length_s if math.isfinite(length_s) and 0 < length_s <= _LONGEST_GAP_S else 0)
        yield due_s, readout

"""Pulseq: the `.seq` file says where each sample lies, when it was taken, and which image it belongs to.

text -> events -> timeline -> pulses -> playing -> axes -> traces -> navigators, counters -> encoding = plan
plan + raw readouts -> pairing, phases -> scans
"""

from .folder import SequenceFolder
from .scans import with_sequence

__all__ = ["SequenceFolder", "with_sequence"]

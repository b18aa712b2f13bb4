"""Pulseq: the `.seq` file says where each sample lies, when it was taken, and which image it belongs to.

`playing` turns the file into ADC windows with their k and time, `plan` turns those into the readouts of a scan, and
`pairing` fills these with raw samples.
"""

from .folder import SequenceFolder
from .marcos import SequenceLayout
from .scans import lacks_sequence, with_sequence

__all__ = ["SequenceFolder", "SequenceLayout", "lacks_sequence", "with_sequence"]

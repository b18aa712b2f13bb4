"""MaRCoS and MaRGE data turned into MRD readouts."""

from ..sources.layout import Layout
from ..sources.opening import open_any
from ..sources.pulseq.marcos import SequenceLayout
from .bridge import Bridge

__all__ = ["Bridge", "Layout", "SequenceLayout", "open_any"]

"""The encoding model M of one trajectory on one grid, with its density weights W.

An image x is a density: s = (1/N)·Σ x·exp(-2πi k·r), N being the pixels in the FOV. W is the area of k-space that
a sample stands for, so that MᴴW, scaled by N, is the conventional reconstruction, and the normal operator is near
the identity on whatever was measured.
"""

from .base import Encoding, waves
from .parallel_lines import LineEncoding
from .scattered import ScatteredEncoding

__all__ = ["Encoding", "LineEncoding", "ScatteredEncoding", "waves"]

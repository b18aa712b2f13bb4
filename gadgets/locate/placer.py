"""What `locate` asks of each way to find k."""

from enum import IntEnum
from typing import Protocol

from pecos_stream.mrd.readout import Readout
from pecos_stream.recon.model.kspace import Samples


class Evidence(IntEnum):
    """How much of an image the readouts observed so far make up."""

    SOME = 0
    FLAGGED = 1  # one of them says that it ends a slice; writers also say so too early
    CUT = 2  # no more can be held back
    ALL = 3


class Placer(Protocol):
    """Places the readouts of one encoding space. It may have to observe some before it can place any."""

    def observe(self, readout: Readout) -> None:
        """Learn from a readout."""

    def settle(self, evidence: Evidence) -> bool:
        """Whether readouts can be placed from now on. From `Evidence.CUT` up, it decides or raises."""

    def place(self, readout: Readout) -> Samples:
        """The samples less the discarded ones, with their k and time. Non-finite ones are still among them."""

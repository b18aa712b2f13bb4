"""What `locate` asks of each way to find k."""

from abc import ABC, abstractmethod
from enum import IntEnum

from pecos_stream.chain.readouts import PlacedRun
from pecos_stream.mrd.readout import Readout
from pecos_stream.mrd.runs import ReadoutRun
from pecos_stream.recon.model.kspace import Samples


class Evidence(IntEnum):
    """How much of an image the readouts observed so far make up."""

    SOME = 0
    FLAGGED = 1  # one of them says that it ends a slice; writers also say so too early
    CUT = 2  # no more can be held back
    ALL = 3


class Placer(ABC):
    """Places the readouts of one encoding space. It may have to observe some before it can place any."""

    @abstractmethod
    def observe(self, readout: Readout) -> None:
        """Learn from a readout."""

    @abstractmethod
    def settle(self, evidence: Evidence) -> bool:
        """Whether readouts can be placed from now on. From `Evidence.CUT` up, it decides or raises."""

    @abstractmethod
    def place(self, readout: Readout) -> Samples:
        """The samples less the discarded ones, with their k and time. Non-finite ones are still among them."""

    def together(self, run: ReadoutRun) -> int:
        """How many at the start of a finite run `place_run` can take, as `cut` asks."""
        return len(run)

    def place_run(self, run: ReadoutRun) -> PlacedRun:
        """What `place` gives for each."""
        return PlacedRun(run.heads, [self.place(readout) for readout in run])

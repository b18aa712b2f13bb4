"""ky and kz from the encoding counters."""

import math

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import Readout
from pecos_stream.recon.arrays import Real

from .placer import Evidence

ZERO: Real = np.zeros(1, np.float32)


class Steps:
    """One counter's place in k-space. Where the header's limits do not give its centre, the lines do."""

    def __init__(self, encoding: Encoding, axis: int, context: Context) -> None:
        self._name, self._context = f"step_{axis}", context
        self._matrix = encoding.encoded.matrix[axis]
        self._step = encoding.recon.fov_mm[axis] / encoding.encoded.fov_mm[axis]
        self._limits = encoding.limits.get(self._name)
        self.flat = self._matrix == 1 and (axis == 2 or encoding.recon.matrix[axis] == 1)
        if axis == 2 == self._matrix and encoding.recon.matrix[2] == 1:  # how converters from Siemens state a slice
            self.flat = self._limits is None or self._limits.minimum == self._limits.maximum
        self._peaks: dict[int, float] = {}  # the strongest sample of each line seen so far
        self._known: dict[int, Real] = {}
        self.centre: int | None = 0 if self.flat else None

    def observe(self, readout: Readout) -> None:
        """Learn from a readout, while the centre is unknown."""
        if self.centre is not None:
            return
        counter, limits = getattr(readout.head, self._name), self._limits
        if limits and not self._peaks and limits.minimum <= counter <= limits.maximum > limits.minimum:
            size = limits.size
            if limits.minimum < limits.center <= limits.maximum:
                self.centre = limits.center
                return
            if size >= self._matrix:
                self._assume(limits.minimum + size // 2, "the middle of its limits")
                return
        peak = float(np.abs(readout.data).max())
        line = self._signed(counter)
        self._peaks[line] = max(self._peaks.get(line, 0.0), peak if math.isfinite(peak) else 0.0)

    def settle(self, evidence: Evidence) -> bool:
        """Whether the centre is known."""
        limits = self._limits
        size = limits.size if limits else 1
        whole = len(self._peaks) >= (size if self._matrix / 2 <= size < self._matrix else self._matrix)
        if self.centre is not None or (evidence is Evidence.SOME and not whole):
            return self.centre is not None
        low, high, middle = min(self._peaks), max(self._peaks), self._matrix // 2
        if low == high and evidence is Evidence.ALL:
            self._assume(low, "its only value")
            return True
        if evidence < Evidence.CUT and len(self._peaks) < self._matrix / 4:
            return False
        strongest = max(self._peaks, key=self._peaks.__getitem__)
        if high - low + 1 >= self._matrix:
            self._assume(low + (high - low + 1) // 2, "the middle of its range")
        elif limits and limits.center == low >= strongest - 1 and high == limits.maximum > low + 2:
            self.centre = low  # not unset after all: the scan starts at k = 0
        elif low >= 0 and high < self._matrix and abs(strongest - middle) <= 1:
            self._assume(middle, "the middle of the encoded matrix")
        elif low < strongest < high or evidence is Evidence.ALL:
            self._assume(strongest, "its strongest line")
        elif evidence is Evidence.CUT:
            self._assume(middle + (low if high >= self._matrix else 0), "the middle of the encoded matrix")
        return self.centre is not None

    def k(self, counter: int) -> Real:
        """The one value of k for a counter, in cycles per reconstructed FOV."""
        if (k := self._known.get(counter)) is not None:
            return k
        if self.flat:
            if self._known:
                self._context.warn(
                    f"{self._name} varies, but the encoded matrix has one point along it, so its values were "
                    f"averaged. If they are separate images, add {self._name} to buffer.counters."
                )
            k = ZERO
        else:
            offset = self._signed(counter) - (self.centre or 0)
            if abs(offset) > 0.6 * self._matrix + 2:
                self._context.warn(
                    f"{self._name} runs far outside the encoded matrix of {self._matrix} around its centre, "
                    f"{self.centre}. Check the header's encodingLimits."
                )
            k = np.array([offset * self._step], np.float32)
        self._known[counter] = k
        return k

    def _signed(self, counter: int) -> int:
        """Counters are unsigned on the wire, so a writer that counts from -N/2 sends 65536 - N/2."""
        wrapped = counter >= 65536 - self._matrix and not (self._limits and self._limits.center > 32768)
        return counter - 65536 if wrapped else counter

    def _assume(self, centre: int, why: str) -> None:
        self.centre = centre
        self._context.note(f"The header's limits do not give the centre of {self._name}; {centre} was assumed, {why}.")

"""All the samples of one frame."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Complex, Real
from .lines import Lines, sort_lines
from .samples import Samples

__all__ = ["KSpace", "Samples"]

_KEPT_BYTES = 16 << 20  # a larger copy of the samples costs more to keep than to make again
_OF_THE_TRAJECTORY = ("starts", "count", "lines", "k", "time_s", "weight", "fingerprint")


@dataclass(frozen=True, eq=False)
class KSpace:
    """The readouts of one frame, in the order of their arrival. The properties join them; leave those unchanged."""

    readouts: tuple[Samples, ...]
    borrowed: bool = False  # lines of other moments, for coil maps only

    def __reduce__(self) -> tuple[Any, ...]:
        return KSpace, (self.readouts, self.borrowed)  # what was worked out from them is quicker done again than sent

    @property
    def coils(self) -> int:
        """The number of receive channels."""
        return len(self.readouts[0].data)

    @cached_property
    def starts(self) -> Array:
        """Where each readout begins among the joined samples, and where the last one ends."""
        return np.cumsum([0] + [readout.data.shape[1] for readout in self.readouts])

    @cached_property
    def count(self) -> int:
        """The number of samples in one channel."""
        return int(self.starts[-1])

    @cached_property
    def lines(self) -> list[Lines] | None:
        """The readouts as a few families of parallel lines, or None if they are no such thing."""
        return sort_lines(self.readouts)

    @property
    def data(self) -> Complex:
        """`[coil, sample]`. That of a large frame is a new copy each time."""
        data: Complex | None = vars(self).get("_data")
        if data is None:
            data = np.concatenate([readout.data for readout in self.readouts], axis=1)
            if data.nbytes <= _KEPT_BYTES:
                vars(self)["_data"] = data
        return data

    def with_data(self, data: Complex) -> "KSpace":
        """The same trajectory with other samples, given as `data` gives them."""
        starts = self.starts.tolist()
        readouts = (each.with_data(data[:, starts[i] : starts[i + 1]]) for i, each in enumerate(self.readouts))
        other, known = KSpace(tuple(readouts), self.borrowed), vars(self)
        vars(other).update({name: known[name] for name in _OF_THE_TRAJECTORY if name in known}, _data=data)
        return other

    @cached_property
    def k(self) -> Real:
        """`[3, sample]`: kz, ky and kx in cycles per FOV."""
        k = np.empty((3, self.count), np.float32)
        lengths = np.diff(self.starts)
        for axis in range(3):
            parts = [readout.k[axis] for readout in self.readouts]
            sizes = np.fromiter(map(len, parts), int, len(parts))
            if (sizes == 1).all():  # a single value stands for its whole readout
                k[axis] = np.concatenate(parts).repeat(lengths)
                continue
            for i in np.flatnonzero(sizes != lengths).tolist():
                parts[i] = parts[i].repeat(lengths[i])
            np.concatenate(parts, out=k[axis])
        return k

    @cached_property
    def time_s(self) -> Real:
        """`[sample]`."""
        return np.concatenate([readout.time_s for readout in self.readouts])

    @cached_property
    def weight(self) -> Real:
        """`[sample]`: how many raw samples each one stands for."""
        weight = np.ones(self.count, np.float32)
        for start, readout in zip(self.starts.tolist(), self.readouts, strict=False):
            if readout.weight is not None:
                weight[start : start + len(readout.weight)] = readout.weight
        return weight

    @cached_property
    def fingerprint(self) -> bytes:
        """Equal for frames whose samples have the same k, in the same order."""
        parts = [self.starts] if self.lines else [self.starts, self.k]
        for lines in self.lines or ():
            parts += [lines.members, lines.backward, lines.kx, lines.weight, lines.kz[lines.z], lines.ky[lines.y]]
        digest = hashlib.sha1(usedforsecurity=False)
        for part in parts:
            digest.update(np.ascontiguousarray(part).data)
        return digest.digest()

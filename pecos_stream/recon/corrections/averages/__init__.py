"""Averages brought to the phase, frequency and position of the first, so that they add up.

Each stays a set of readouts with its own noise. A take that differs by no more than its noise is left as it is.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...arrays import Array, Complex
from ...kernels.cores import checkpoint
from ...model.encoding import Encoding
from ...model.grid import Grid
from ...model.kspace import KSpace, Samples
from ...model.sampling import Sampling
from ..unfolding import Lattice, NoCentre, Sensitivities, Uneven, Unfolder, relative_noise
from .drift import fit_plane
from .mismatch import Mismatch, compare
from .smooth_phase import smooth_phase

__all__ = ["Aligned", "align", "path_of", "paths_of", "plain_mismatch"]

_FEWEST = 128  # samples that two takes must share
_HARMLESS = 0.05  # a mismatch this small takes less than 0.1 % from the mean
_PHASE_MATTERS = 0.1
_EXPLAINED = 0.75  # of the mismatch, which a smooth phase may leave and still be its cause
_ROUNDS = 3
_NO_SUM = np.zeros(1, np.complex64), 0

_Transforms = tuple[Callable[[Complex], Complex], Callable[[Complex], Complex]]  # to coil images, and back


@dataclass
class Aligned:
    """The readouts in their old order, and what was found."""

    readouts: list[Samples]
    causes: set[str] = field(default_factory=set)  # phase, frequency, position
    mismatch: float = 0.0  # the largest that is left, relative to the signal


def path_of(readout: Samples) -> Hashable:
    """Equal for readouts along one path. The ends of a line may differ by a gradient delay."""
    kz, ky, kx = readout.k
    if len(kz) == 1 == len(ky):
        first, last = kx.item(0), kx.item(-1)
        middle = round(2 * (first + last) / max(abs(last - first), 0.04))  # in quarters of its length
        return round(kz.item(), 2), round(ky.item(), 2), len(kx), first < last, middle
    return len(readout), *(round(k.item(i), 2) for k in readout.k for i in (0, len(k) // 2, -1))


def paths_of(readouts: Sequence[Samples]) -> list[Hashable]:
    """`path_of` each. Lines that repeat share their arrays, and so the work."""
    keys = [(id(readout.k[0]), id(readout.k[1]), id(readout.k[2])) for readout in readouts]
    known = {key: path_of(readout) for key, readout in dict(zip(keys, readouts, strict=True)).items()}
    return [known[key] for key in keys]


def plain_mismatch(first: Sequence[Samples], second: Sequence[Samples]) -> float | None:
    """How far two takes differ in more than one common phase; None if they lie on different paths."""
    known = {path_of(readout): readout for readout in first}
    pairs = [(known[path], readout) for readout in second if (path := path_of(readout)) in known]
    if 2 * len(pairs) < len(second):
        return None
    one, other = (KSpace(side) for side in zip(*pairs, strict=True))
    turn = np.exp(-1j * np.angle(np.vdot(one.data.astype(complex), other.data)))
    return compare(one.data, other.data * turn, one.weight).overall


def align(
    readouts: Sequence[Samples], takes: Sequence[Sequence[int]], grid: Grid, calibration: KSpace | None = None
) -> Aligned:
    """`takes` lists the places in `readouts` of each average. Each is compared with the mean of those before it."""
    result = Aligned(list(readouts))
    sums: dict[Hashable, tuple[Complex, int]] = {}
    transforms: dict[Hashable, _Transforms] = {}
    numbers: dict[Hashable, int] = {}
    all_paths = [numbers.setdefault(path, len(numbers)) for path in paths_of(readouts)]  # quicker to look up
    for places in takes:
        checkpoint()
        paths = [all_paths[i] for i in places]
        if any(path in sums for path in paths):
            kspace = KSpace(tuple(readouts[i] for i in places))
            known = [sums[path] for path in paths if path in sums]
            shared = np.repeat([path in sums for path in paths], np.diff(kspace.starts))
            if shared.sum() >= _FEWEST:
                totals, counts = zip(*known, strict=True)
                shares = np.repeat(1 / np.array(counts, np.float32), [total.shape[1] for total in totals])
                take = _Take(kspace, shared, np.concatenate(totals, axis=1) * shares, min(counts))
                if take.worth_a_phase():
                    if (key := tuple(paths)) not in transforms:
                        transforms = {key: _transforms(kspace, grid, calibration)}
                    take.undo_phase(transforms[key])
                result.causes |= take.causes
                result.mismatch = max(result.mismatch, take.mismatch.overall)
                if take.causes:
                    for i, readout in zip(places, kspace.with_data(take.data).readouts, strict=True):
                        result.readouts[i] = readout
        for i, path in zip(places, paths, strict=True):
            total, count = sums.get(path, _NO_SUM)
            sums[path] = total + result.readouts[i].data, count + 1
    return result


class _Take:
    """One average. It is rid of its drift at once, and of a smooth phase on request."""

    def __init__(self, kspace: KSpace, shared: Array, reference: Complex, count: int) -> None:
        self._kspace, self._shared, self._reference, self._count = kspace, shared, reference, count
        self._weight = kspace.weight[shared]
        self.data, self.causes = kspace.data, set[str]()
        self.mismatch = self._compare(self.data)
        if self.mismatch.worst > _HARMLESS:
            turn, self.causes = self._drift(self.data, self.mismatch)
            self.data = self.data * turn
            self.mismatch = self._compare(self.data)

    def worth_a_phase(self) -> bool:
        return self.mismatch.overall > _PHASE_MATTERS

    def undo_phase(self, transforms: _Transforms) -> None:
        """Phase and drift hide each other, so they are fitted in turn, from the samples as they came."""
        to_images, to_samples = transforms
        padded = np.zeros_like(self.data)
        padded[:, self._shared] = self._reference
        reference = to_images(padded)
        reference = (reference / (np.abs(reference).max() or 1)).conj()
        steady, causes, goal = self._kspace.data, {"phase"}, _EXPLAINED * self.mismatch.overall
        for _ in range(_ROUNDS):
            images = to_images(steady)
            common = images if self._shared.all() else to_images(steady * self._shared)
            data = steady + to_samples((smooth_phase((reference * common).sum(axis=0)).conj() - 1) * images)
            mismatch = self._compare(data)
            if mismatch.overall < goal:
                self.data, self.mismatch, self.causes, goal = data, mismatch, set(causes), mismatch.overall
            turn, found = self._drift(data, mismatch)
            if not found - {"phase"} or self._compare(data * turn).overall >= 0.9 * mismatch.overall:
                break
            steady, causes = steady * turn, causes | found

    def _compare(self, data: Complex) -> Mismatch:
        return compare(
            self._reference, data if self._shared.all() else data[:, self._shared], self._weight, self._count
        )

    def _drift(self, data: Complex, mismatch: Mismatch) -> tuple[Complex, set[str]]:
        """The factor on each sample that undoes a drift, and what had drifted."""
        strong = np.flatnonzero(self._shared)[mismatch.strong]
        cross = (self._reference[:, mismatch.strong].conj().astype(complex) * data[:, strong]).sum(axis=0)
        coordinates = np.vstack([self._kspace.time_s, self._kspace.k])
        phase, slopes = fit_plane(cross * self._weight[mismatch.strong], coordinates[:, strong], mismatch.floor)
        terms = {"phase": phase, "frequency": slopes[0], "position": slopes[1:].any()}
        return np.exp(-1j * (phase + slopes @ coordinates)).astype(np.complex64), {k for k, v in terms.items() if v}


def _transforms(kspace: KSpace, grid: Grid, calibration: KSpace | None) -> _Transforms:
    """Where lines were skipped, pixels that lie on top of each other have different phases, so unfold them first."""
    with suppress(Uneven, NoCentre):
        lattice = Lattice(kspace, grid)
        if 1 < lattice.factor <= kspace.coils:
            planes = [Sensitivities(lattice.rescaled(calibration or kspace), lattice.grid).at()]
            noise = Unfolder(planes, lattice.factor, 0).leftover(aliased := lattice.aliased(kspace.data))[1]
            unfold = Unfolder(planes, lattice.factor, relative_noise(noise or 0, aliased))
            return lambda data: unfold(lattice, data)[0], lattice.samples
    encoding = Sampling(kspace, grid).encoding
    return partial(_fitted, encoding), encoding.forward


def _fitted(encoding: Encoding, data: Complex) -> Complex:
    """Images that give these samples back, which gridding alone does only roughly."""
    images = encoding.adjoint(data)
    for _ in range(2):
        images += 0.8 * encoding.adjoint(data - encoding.forward(images))
    return images

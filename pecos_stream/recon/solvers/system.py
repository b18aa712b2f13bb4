"""What the simultaneous schedule solves: a frame's normal equations under its maps, whole or a slab of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..arrays import Complex, Real
from ..kernels.cores import cores, share_out
from ..kernels.simd import blank
from ..model.convolution import Convolution
from ..model.grid import Grid
from ..model.problem import COIL_RADIUS, Problem, has_centre
from . import elementwise

_BATCH = 1 << 21  # values in the coil images that are worked on together; more would only cost memory
_CACHED = 100_000  # the same for each spare core, so that they stay in its cache
_SLAB, MARGIN = 32, 4  # pixels along the readout that a slab gives, and that it needs on either side for its patches


@dataclass(frozen=True)
class System:
    """A·Σ maps·x = b, with an image x for each set of maps. The unit is the problem's."""

    grid: Grid
    images: Complex  # b, [coil, z, y, x]
    maps: tuple[Complex, ...]  # a second set stands for what has folded over
    normal: Callable[[Complex], Complex]  # A
    norm: float
    noise: float  # of a pixel, had all the grid's frequencies been measured
    spread: Real | None  # [z, y, x], factors on `noise`
    band: float  # as in `Encoding`
    covered: float
    centred: bool  # whether the maps come from a centre that is large enough to trust them

    @classmethod
    def of(cls, problem: Problem, *maps: Complex) -> "System":
        """The whole frame."""
        sampling, spread = problem.sampling, None
        maps = tuple(np.ascontiguousarray(each, np.complex64) for each in maps)
        if problem.noise_spread is not None:
            shares = (np.abs(coil) ** 2 * levels**2 for coil, levels in zip(maps[0], problem.noise_spread, strict=True))
            spread = np.sqrt(np.maximum(sum(shares), 0.01))
        band, covered = min(1.0, sampling.encoding.band), sampling.encoding.covered
        noise = problem.noise_density
        centred = has_centre(sampling, COIL_RADIUS) if len(maps[0]) > 1 else problem.centred
        return cls(problem.grid, problem.images, maps, *sampling.normal(), noise, spread, band, covered, centred)

    @property
    def complete(self) -> bool:
        """Whether A is as good as the identity, so that nothing has to be filled in."""
        return self.band > 0.97 and self.norm < 1.05

    @property
    def sparse(self) -> bool:
        """Whether most of what the trajectory reaches was not measured, even with the coils."""
        return self.covered * len(self.images) < 0.35

    @property
    def batched(self) -> bool:
        """Whether the coils are too many to be worked on at once."""
        return len(self.images) > max(1, _BATCH // self.grid.size)

    def slabs(self, transfer: Real) -> Iterator["System"]:
        """Independent pieces along x, each with a `MARGIN`, for an A of this `transfer` that does not mix along x."""
        nz, ny, nx = self.grid.shape
        count = -(-nx // _SLAB)
        for start, stop in pairwise(nx * slab // count for slab in range(count + 1)):
            cut = partial(np.take, indices=range(start - MARGIN, stop + MARGIN), axis=-1, mode="wrap")
            grid = Grid(self.grid.matrix, (nz, ny, stop - start + 2 * MARGIN))
            yield replace(
                self,
                grid=grid,
                images=cut(self.images),
                maps=tuple(map(cut, self.maps)),
                normal=Convolution(transfer, grid.shape),
                spread=None if self.spread is None else cut(self.spread),
            )


class Descent:
    """Gradient steps on one system. With `whole` all coils are one batch, unless the frame is `batched`."""

    def __init__(self, system: System, whole: bool = False) -> None:
        self._size, self._normal, images = system.grid.size, system.normal, system.images
        in_cache = not whole and isinstance(self._normal, Convolution)  # a field map's operator prefers many coils
        batch = max(1, (min(_CACHED * max(1, cores() - 1), _BATCH) if in_cache else _BATCH) // self._size)
        seen = blank(images[:batch].shape)
        self._batches = [
            (images[coils], [maps[coils] for maps in system.maps], seen[: len(images[coils])])
            for coils in (slice(first, first + batch) for first in range(0, len(images), batch))
        ]

    def __call__(
        self,
        at: list[Complex],
        step: float,
        out: list[Complex],
        start: list[Complex] | None = None,
        powers: list[float] | None = None,
    ) -> Complex:
        """out ← (start, or at) + step·mapsᴴ·(b - A·maps·at). An empty `at` stands for zero.

        Returns the residual of the last batch, which lasts until the next step. `powers` is given each one's energy.
        """
        sources = start or at
        for data, sets, seen in self._batches:
            residual = self._predicted(sets, at, seen)
            for number, maps in enumerate(sets):
                predicted = data - residual if number else residual
                work = partial(elementwise.descend, maps, data, predicted, step, sources[number], out[number])
                share_out(work, self._size, data.size)
            if powers is not None:
                powers.append(float(np.vdot(residual, residual).real))
            sources = out
        return residual

    def _predicted(self, sets: list[Complex], at: list[Complex], seen: Complex) -> Complex:
        if not at:
            seen.fill(0)
            return seen
        share_out(partial(elementwise.expand, sets[0], at[0], seen), self._size, seen.size)
        for number in range(1, len(sets)):
            seen += sets[number] * at[number]
        if isinstance(self._normal, Convolution):
            return self._normal(seen, seen)
        return np.ascontiguousarray(self._normal(seen), np.complex64)

"""Reconstructions are ordered first and run later, so that their time is known before any starts."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from threading import Event
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ... import sim
from ...chain import Catalog, Context
from ...errors import Cancelled, PecosError
from ...recon.arrays import Array
from ...recon.model.grid import Grid
from ...recon.solvers.sequential import estimate_seconds, sequential_art
from ...sim.trajectories import NYQUIST_DWELL_S
from ..metrics import fitted, global_ssim, ssim
from ..plots import show
from .claims import Claim, Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Value = TypeVar("Value")
Drawing = Callable[[], tuple["Figure", list[Claim]]]
MATRIX = 120
FOV_MM = 20.0
HZ_PER_MICROTESLA = 42.577
_GRID = Grid((1, MATRIX, MATRIX), (1, MATRIX, MATRIX))


@dataclass(eq=False)
class Job:
    """Work that gives an array."""

    work: Callable[[], Array]
    seconds: float  # on one core, roughly
    future: Future[Array] = field(default_factory=Future)  # replaced when the work is handed to a thread

    @property
    def result(self) -> Array:
        """The array, once the work is done."""
        return self.future.result()


@dataclass(frozen=True)
class Picture:
    """An image that was ordered, and the scan that it is of."""

    scan: sim.Simulation
    job: Job

    @property
    def pixels(self) -> Array:
        """`[y, x]`, at the scale of the truth."""
        return fitted(self.job.result, self.truth)

    @property
    def truth(self) -> Array:
        """`[y, x]`."""
        return self.scan.truth.squeeze()

    def score(self, score: Score) -> float:
        """Its score against the truth."""
        return score(self.job.result, self.truth)

    def show(self, axes: "Axes", title: str) -> None:
        """Draw it with both scores, in a window that shows the low contrasts and the artefacts."""
        show(axes, self.pixels, f"{title}\nSSIM {self.score(ssim):.3f} ({self.score(global_ssim):.3f})", top=0.6)


def against_dwell(axes: "Axes", factors: Sequence[float], values: Sequence[float], name: str) -> None:
    """Plot values over the dwells of these oversampling factors."""
    dwells_us = [NYQUIST_DWELL_S * 1e6 / factor for factor in factors]
    axes.semilogx(dwells_us, values, "o-", ms=3, label=name)
    axes.set_xticks(dwells_us, [f"{dwell_us:.2g}" for dwell_us in dwells_us])
    axes.minorticks_off()


class Lab:
    """Takes the orders of the experiments. The same order twice is done once."""

    def __init__(self, quick: bool) -> None:
        self.quick = quick
        self.jobs: dict[Hashable, Job] = {}
        self.cancelled = Event()
        self._scans: dict[Hashable, sim.Simulation] = {}

    def pick(self, published: Value, quick: Value) -> Value:
        """The published parameter, or its cheaper stand-in."""
        return quick if self.quick else published

    def scan(
        self, path: sim.Trajectory, faults: sim.Faults | None = None, subject: sim.Spins | None = None
    ) -> sim.Simulation:
        """A scan of the Shepp-Logan phantom, unless `subject` is given, for an image of 120²."""
        key = (path.kind, path.dwell_s, *(array.tobytes() for array in (*path.k, path.start_s)), faults, repr(subject))
        if key not in self._scans:
            self._scans[key] = sim.simulate(subject or sim.shepp_logan(), path, faults, matrix=MATRIX)
        return self._scans[key]

    def order(self, work: Callable[[], Array], seconds: float, key: Hashable = None) -> Job:
        """Order any work."""
        return self.jobs.setdefault(work if key is None else key, Job(work, seconds))

    def watch(self, fraction: float) -> None:
        """The `Progress` of work that runs outside a chain."""
        if self.cancelled.is_set():
            raise Cancelled

    def chain(
        self, scan: sim.Simulation, name: str, settings: Mapping[str, Any] | None = None, seconds: float = 0.1
    ) -> Picture:
        """Order the image that a built-in chain gives."""

        def work() -> Array:
            context = Context(scan.header, cancelled=self.cancelled)
            (image,) = Catalog().named(name, settings).run(iter(scan), context)
            if "PecosFallback" in image.attributes:
                raise PecosError(f"Chain {name} fell back to the FFT: {context.notices[-1].text}")
            return image.data.squeeze()

        return Picture(scan, self.order(work, seconds, (scan, name, *(settings or {}).items())))

    def art(
        self,
        scan: sim.Simulation,
        relaxation: float = 0.1,
        sweeps: int = 10,
        *,
        project: bool = True,
        phase_map: bool = False,
        tv: float = 0.0,
    ) -> Picture:
        """Order the published algorithm. As in the paper, there is no phase map unless the scan has phase errors."""
        settings: dict[str, Any] = {"art.relaxation": relaxation, "art.sweeps": sweeps, "art.project": project}
        settings["phase_map.mode"] = "auto" if phase_map else "none"
        if tv:
            settings |= {"art.penalty": "tv", "art.weight": tv}
        seconds = estimate_seconds(scan.signal.size, _GRID, sweeps=sweeps, project=project, tv=bool(tv))
        return self.chain(scan, "art", settings, seconds)

    def art_with_true_phase(self, scan: sim.Simulation, relaxation: float, sweeps: int) -> Picture:
        """Order the published algorithm with the phase that the simulated field gives at the echo."""
        path = scan.trajectory

        def work() -> Array:
            k = np.stack([np.broadcast_to(axis, path.shape).ravel() for axis in path.k[::-1]]).astype(np.float32)
            maps = np.exp(-2j * np.pi * scan.field_hz * path.sequence_ms["TE"] / 1e3)[None]
            data = scan.signal.reshape(1, -1)
            return sequential_art(k, data, _GRID, maps, relaxation=relaxation, sweeps=sweeps, progress=self.watch)

        return Picture(scan, self.order(work, estimate_seconds(scan.signal.size, _GRID, sweeps=sweeps)))

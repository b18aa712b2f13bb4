"""All the experiments, from the plan to the table."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ...errors import PecosError
from ...recon.kernels.cores import cores
from ...recon.solvers.sequential import warm
from ..plots import save
from . import convergence, phase, resolution, spins, undersampling
from .claims import Claim, markdown
from .lab import Drawing, Lab

EXPERIMENTS: dict[str, Callable[[Lab], Drawing]] = {
    "1": spins.line,
    "2": spins.plane,
    "3": resolution.ringing,
    "4": resolution.duration,
    "5": undersampling.lines,
    "6": undersampling.spiral,
    "7": phase.single_shot,
    "8": phase.multi_shot,
    "9": phase.total_variation,
    "10": convergence.settings,
    "11": undersampling.singular_values,
    "control": convergence.control,
}


class Reproduction:
    """The plan for some `figures`, by default all. Making it starts no reconstruction."""

    def __init__(self, figures: Sequence[str] = (), *, quick: bool = False) -> None:
        for name in figures:
            if name not in EXPERIMENTS:
                raise PecosError(f"There is no figure {name!r}. The figures are 1 to 11, and control.")
        self._lab = Lab(quick)
        self._drawings = {name: plan(self._lab) for name, plan in EXPERIMENTS.items() if name in figures or not figures}
        self.cores = cores()
        self.claims: list[tuple[str, Claim]] = []

    @property
    def seconds(self) -> float:
        """About how long `run` takes on idle cores."""
        jobs = [job.seconds for job in self._lab.jobs.values()]
        return max(sum(jobs) / self.cores, *jobs) + len(self._drawings)

    def run(self, folder: Path) -> Iterator[Path]:
        """Write each figure as soon as it is ready, and `claims.md` after each. Yields the figures' paths."""
        folder.mkdir(parents=True, exist_ok=True)
        self._write_table(folder)  # an unwritable folder fails now, not after the first long figure
        warm()
        pool = ThreadPoolExecutor(self.cores)
        try:
            for job in self._lab.jobs.values():
                job.future = pool.submit(job.work)
            for name, draw in self._drawings.items():
                figure, claims = draw()
                path = folder / (f"figure-{int(name):02}.png" if name.isdigit() else f"{name}.png")
                save(figure, path)
                self.claims += [(name, claim) for claim in claims]
                self._write_table(folder)
                yield path
        finally:
            self._lab.cancelled.set()
            pool.shutdown(cancel_futures=True)

    def _write_table(self, folder: Path) -> None:
        caveat = "A quick run: less oversampling and fewer sweeps than published, which can change a verdict.\n\n"
        (folder / "claims.md").write_text(caveat * self._lab.quick + markdown(self.claims), encoding="utf-8")

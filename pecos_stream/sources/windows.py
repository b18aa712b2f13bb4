"""A console's flat stream of samples, cut into MRD readouts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError
from ..mrd.header import CounterRange, Encoding, Header, Parameters, Space
from ..mrd.header.writer import write_header
from ..mrd.readout import Flag, Readout, ReadoutHead
from .layout import Plan, Run

MARCOS_CIC = {"cic_stages": 6}
NO_CIC = {"cic_stages": 0}


def header_xml(plan: Plan, receiver: Parameters, sequence: Mapping[str, tuple[float, ...]] | None = None) -> bytes:
    """The MRD header. `receiver` tells the `cic` gadget what the samples went through."""
    (nx, ny, nz), (x, y, z) = plan.matrix, plan.fov_mm
    recon = encoded = Space(plan.matrix, plan.fov_mm)
    low, high = plan.lines.min(axis=0).tolist(), plan.lines.max(axis=0).tolist()
    centre = [0, 0]
    if plan.trajectory is None:
        encoded = Space((nx * plan.oversampling, ny, nz), (x * plan.oversampling, y, z))
        centre = [ny // 2, nz // 2]
    else:
        receiver = {**receiver, "trajectory_unit": "cycles_per_fov"}
    limits = {
        "step_1": CounterRange(low[0], high[0], centre[0]),
        "step_2": CounterRange(low[1], high[1], centre[1]),
        "average": CounterRange(0, int(repeats(plan).max() + 1) * plan.averages - 1, 0),
    }
    if plan.contrasts.any():
        limits["contrast"] = CounterRange(int(plan.contrasts.min()), int(plan.contrasts.max()), 0)
    encoding = Encoding(encoded, recon, plan.kind, limits)
    return write_header(Header((encoding,), plan.frequency_hz, parameters=receiver, sequence=sequence or {}))


def repeats(plan: Plan) -> NDArray[np.int64]:
    """For each readout, how often its line has been acquired before."""
    keys = (plan.contrasts * 65536 + plan.lines[:, 1]) * 65536 + plan.lines[:, 0]
    order = np.argsort(keys, kind="stable")
    earlier = np.empty(len(keys), np.int64)
    earlier[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return earlier


class Cutter:
    """Cuts the runs of one scan, in their order."""

    def __init__(self, plan: Plan, like: ReadoutHead | None = None, *, central_dummies: bool = False) -> None:
        """`like` gives the geometry. `central_dummies` says that dummies are echoes without phase encoding."""
        self._plan = plan
        self._repeats = repeats(plan)
        self._head = replace(
            like or ReadoutHead(),
            dwell_us=plan.dwell_us,
            center_sample=plan.samples // 2,
            discard_pre=plan.discard,
            discard_post=plan.discard,
        )
        self._dummy_line = (plan.matrix[1] // 2, plan.matrix[2] // 2) if central_dummies else (0, 0)
        self._channels: int | None = None
        self._windows = 0
        self.done = 0  # runs

    def next_run(self) -> Run:
        """The run that is due."""
        if self.done == len(self._plan.runs):
            raise PecosError(f"The layout has {self.done} runs, and all were added. Check its batches and averages.")
        return self._plan.runs[self.done]

    def cut(self, samples: NDArray[np.complex128], phase_rad: NDArray[np.float64] | None = None) -> list[Readout]:
        """Cut the next run's `[channel, sample]`, less each readout's `phase_rad`. A refused run stays due."""
        plan, run = self._plan, self.next_run()
        expected = run.windows * plan.samples
        if samples.shape[1] != expected:
            raise PecosError(
                f"Run {self.done + 1} of {len(plan.runs)} has {samples.shape[1]} samples, but {expected} were expected "
                f"({run.noise} noise, {run.dummies} dummy and {len(run.readouts)} image windows of {plan.samples}). "
                "Run it again. If that gives the same count, check the layout, and that each window lasts a whole "
                "number of dwells."
            )
        if self._channels not in (None, len(samples)):
            raise PecosError(f"This run has {len(samples)} channels, but the runs before it had {self._channels}.")
        if phase_rad is not None and phase_rad.shape != (len(run.readouts),):
            raise PecosError(f"phase_rad has {phase_rad.size} values, but the run has {len(run.readouts)} readouts.")
        windows = np.array(samples.reshape(len(samples), -1, plan.samples).swapaxes(0, 1), np.complex64, order="C")
        if plan.layout.conjugate:
            np.conjugate(windows, out=windows)
        if phase_rad is not None:
            windows[run.noise + run.dummies :] *= np.exp(-1j * phase_rad)[:, None, None]
        readouts = list(self._label(windows, run))
        self._channels, self._windows, self.done = len(samples), self._windows + run.windows, self.done + 1
        if self.done == len(plan.runs):
            readouts[-1].head.flags |= Flag.LAST_IN_MEASUREMENT
        return readouts

    def _label(self, windows: NDArray[np.complex64], run: Run) -> Iterator[Readout]:
        plan = self._plan
        for number, data in enumerate(windows):
            head, trajectory = replace(self._head, scan_counter=self._windows + number), None
            if number < run.noise:
                head.flags, head.discard_pre, head.discard_post = int(Flag.NOISE), 0, 0
            elif number < run.noise + run.dummies:
                head.flags, (head.step_1, head.step_2) = int(Flag.DUMMY), self._dummy_line
            else:
                index = run.readouts[number - run.noise - run.dummies]
                head.step_1, head.step_2 = plan.lines[index].tolist()
                head.contrast = int(plan.contrasts[index])
                head.average = int(self._repeats[index]) * plan.averages + run.average
                if plan.trajectory is not None:
                    trajectory = plan.trajectory[index]
                    head.center_sample = int(np.square(trajectory).sum(axis=1).argmin())
            yield Readout(head, data, trajectory)

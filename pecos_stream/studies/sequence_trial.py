"""A Pulseq sequence played on a phantom: its gradients and timing, without relaxation or slice profiles."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..mrd.header import Header
from ..mrd.readout import Readout, ReadoutHead, Scan
from ..sim import Faults, Phantom, Trajectory
from ..sim.checks import affordable, at_least
from ..sim.durations import lasting
from ..sim.faults import received
from ..sim.subjects import Array, Subject
from ..sources.pulseq.pairing import Paired
from ..sources.pulseq.plan import SequencePlan
from ..sources.pulseq.scans import header_xml, stamped


@dataclass(frozen=True, eq=False)
class SequenceTrial:
    """The scan that a sequence would give, and what is true of it."""

    plan: SequencePlan
    subject: Subject
    faults: Faults
    seed: int = 0

    def __post_init__(self) -> None:
        at_least(0, seed=self.seed)
        affordable(self.faults.coils * self.plan.samples, "samples", "the coils or the sequence")

    @cached_property
    def truth(self) -> Array:
        """`[z, y, x]`, where z counts the slices of a 2D scan."""
        matrix = self.plan.encoding.recon.matrix
        return np.concatenate([self._in_slice(number).truth(matrix) for number in sorted(self.plan.slices_m)])

    @cached_property
    def scan(self) -> Scan:
        """The readouts carry their k, so the scan is reconstructed with or without the sequence."""
        header = Header((), receiver_channels=self.faults.coils, noise_bandwidth=1.0)
        readouts = Paired(self.plan, list(self._raw()), None, siemens=False)
        return Scan(header_xml(self.plan, header), readouts, len(self.plan.traces))

    def __str__(self) -> str:
        plan = self.plan
        return (
            f"{plan.encoding.trajectory}: {len(plan.windows)} ADC events, "
            f"{8e-6 * self.faults.coils * plan.samples:,.2f} MB; the scan lasts {lasting(plan.duration_s)}."
        )

    def _in_slice(self, number: int) -> Subject:
        """The object with this slice at z = 0. A 2D scan's FOV is taken to be as deep as it is wide."""
        offset = self.plan.slices_m.get(number, 0.0) / self.plan.axes.fov_m[0]
        if not offset or self.plan.axes.volume or not isinstance(self.subject, Phantom):
            return self.subject
        return Phantom([replace(p, centre=(*p.centre[:2], p.centre[2] - offset)) for p in self.subject.parts])

    def _raw(self) -> Iterator[Readout]:
        plan, coils, random = self.plan, self.faults.coils, np.random.default_rng(self.seed)
        slices = {index: trace.counters.get("slice", 0) for trace in plan.traces for index, _, _ in trace.parts}
        alike = defaultdict(list)
        for index, window in enumerate(plan.windows):
            if window.shot is not None and not window.labels.get("NOISE"):
                alike[window.adc.samples, window.adc.dwell_s, slices.get(index, 0)].append(index)
        signals: dict[int, Array] = {}
        for (_, dwell_s, number), indices in alike.items():
            signal = self._signal(indices, dwell_s, number)
            signals |= zip(indices, signal.swapaxes(0, 1), strict=True)
        # As in `Faults`: the noise of a full FFT image at the Nyquist dwell of the fastest gradient.
        speeds = {w.path: w.adc.dwell_s for w in plan.windows if w.adc.samples > 1}
        fastest = max(
            (np.abs(np.diff(plan.axes.k(p.k), axis=0)).max() / dwell for p, dwell in speeds.items()), default=0
        )
        for index, window in enumerate(plan.windows):
            shape = coils, window.adc.samples
            data = signals.get(index, np.zeros(shape, np.complex64))
            if self.faults.noise:
                oversampling = 1 / (fastest * window.adc.dwell_s) if fastest else 1.0
                deviation = self.faults.noise * math.sqrt(oversampling / math.prod(plan.encoding.recon.matrix))
                data = data + deviation * random.standard_normal((coils, 2 * shape[1]), np.float32).view(np.complex64)
            yield Readout(stamped(ReadoutHead(), window), data)

    def _signal(self, indices: list[int], dwell_s: float, number: int) -> Array:
        """`[coil, window, sample]` of windows of one length, at their k as it was played."""
        plan = self.plan
        windows, matrix = [plan.windows[index] for index in indices], plan.encoding.recon.matrix
        k = np.array([plan.axes.k(window.k + window.path.k) for window in windows])
        k *= np.divide(plan.encoding.recon.fov_mm, 1e3 * np.maximum(plan.axes.fov_m, 1e-9)) * (1, 1, plan.axes.volume)
        start_s = np.array([window.dephased_s for window in windows])
        path = Trajectory("other", matrix, (k[..., 0], k[..., 1], k[..., 2]), dwell_s, 1, start_s, start_s, {})
        return received(self._in_slice(number), path, self.faults, matrix)

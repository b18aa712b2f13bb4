"""k for readouts that carry no trajectory: Cartesian and EPI lines, and spirals that the header describes."""

import cmath
import math

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import REVERSE, PlacedRun
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import MAX_SAMPLES, Readout
from pecos_stream.mrd.runs import ReadoutRun
from pecos_stream.recon.arrays import Complex, Real
from pecos_stream.recon.corrections.epi import delayed
from pecos_stream.recon.model.kspace import Samples

from .phase_encoding import Steps
from .placer import Evidence, Placer
from .readout_axis import Delayed, ReadoutAxis, doubt_encoded_fov, parameter
from .spiral import hargreaves
from .timing import Clock, dwell_s


class Lines(Placer):
    """Parallel lines, placed by their counters."""

    def __init__(self, encoding: Encoding, context: Context) -> None:
        doubt_encoded_fov(encoding, context)
        self._x = ReadoutAxis(encoding, context)
        self._y, self._z = Steps(encoding, 1, context), Steps(encoding, 2, context)
        self._clock = Clock(encoding, context)
        self._known: dict[tuple[float, ...], tuple[Real, int]] = {}  # kx, and the sample nearest its zero

    def observe(self, readout: Readout) -> None:
        """Learn the centres of the counters."""
        self._y.observe(readout)
        self._z.observe(readout)

    def settle(self, evidence: Evidence) -> bool:
        """Whether both centres are known."""
        return self._z.settle(evidence) and self._y.settle(evidence)

    def place(self, readout: Readout) -> Samples:
        """Place a line. Equal lines share their kx."""
        head, data = readout.head, readout.data
        count, first, reverse = data.shape[1], head.discard_pre, head.flags & REVERSE
        delay = readout.delay if isinstance(readout, Delayed) else 0.0
        key = (count, first, head.discard_post, head.center_sample, reverse, delay)
        if (known := self._known.get(key)) is None:
            if len(self._known) >= 512:  # every set of navigators brings a new delay
                self._known.clear()
            whole = delayed(self._x.kx(head, count), delay).astype(np.float32)
            known = self._known[key] = whole[first : count - head.discard_post], int(np.abs(whole).argmin())
        kx, echo = known
        if len(kx) < count:
            data = data[:, first : first + len(kx)]
        ky, dwell = self._y.k(head.step_1), dwell_s(head)
        start_s = self._clock.line(head, count, ky.item(), not reverse, -echo * dwell)
        return Samples(data, (self._z.k(head.step_2), ky, kx), start_s + first * dwell, dwell, readout.noise)

    def place_run(self, run: ReadoutRun) -> PlacedRun:
        """The first line may end an echo train. The others differ from the last only in their steps."""
        if not self._clock.restarts or len({head.center_sample for head in run.heads}) > 1:
            return PlacedRun(run.heads, [self.place(readout) for readout in run], parallel=True)
        first, last = self.place(run.one(0)), self.place(run.one(-1))
        kx, start, ky, kz = last.k[2], run.head.discard_pre, self._y.k, self._z.k
        between = [
            Samples(data, (kz(head.step_2), ky(head.step_1), kx), last.start_s, last.dwell_s, run.noise)
            for head, data in zip(run.heads[1:-1], run.data[1:-1, :, start : start + len(kx)], strict=True)
        ]
        return PlacedRun(run.heads, [first, *between, last], parallel=True)


class Spirals(Placer):
    """The interleaves of HargreavesVDS2000, stacked along z by step_2."""

    def __init__(self, encoding: Encoding, context: Context) -> None:
        names = ("interleaves", "FOVCoeff_1_cm", "krmax_per_cm", "MaxGradient_G_per_cm", "MaxSlewRate_G_per_cm_per_s")
        for name in (*names, "SamplingTime_ns"):
            if parameter(encoding, name) < (1 if name == "interleaves" else 1e-6):
                raise PecosError(f"HargreavesVDS2000 needs `{name}` to be positive. Correct the header.")
        interleaves, fov_cm, edge, gradient, slew = (parameter(encoding, name) for name in names)
        self._interleaves, self._step_s = int(interleaves), 1e-9 * parameter(encoding, "SamplingTime_ns")
        # The sign and the sense of rotation are those of Gadgetron, which defines this description.
        self._path = -hargreaves(self._interleaves, fov_cm, edge, gradient, slew, self._step_s, MAX_SAMPLES)
        encoded, recon = encoding.encoded, encoding.recon
        per_cm = 0.1 if encoding.fov_known else encoded.matrix[0] / encoded.fov_mm[0] / (2 * edge)
        self._scale = (per_cm * recon.fov_mm[0], per_cm * recon.fov_mm[1])
        self._z, self._context = Steps(encoding, 2, context), context

    def observe(self, readout: Readout) -> None:
        """Learn the centre of the stack."""
        self._z.observe(readout)

    def settle(self, evidence: Evidence) -> bool:
        """Whether the centre of the stack is known."""
        return self._z.settle(evidence)

    def place(self, readout: Readout) -> Samples:
        """Place an interleaf, from the first sample that is not discarded."""
        head = readout.head
        data = readout.data[:, head.discard_pre : readout.data.shape[1] - head.discard_post]
        path, dwell = self._sampled(data.shape[1], dwell_s(head))
        if len(path) < data.shape[1]:
            self._context.note(f"The spiral ends after {len(path)} of {data.shape[1]} samples; the rest were dropped.")
        k = path * cmath.exp(-2j * math.pi * head.step_1 / self._interleaves)
        kx, ky = (self._scale[0] * k.real).astype(np.float32), (self._scale[1] * k.imag).astype(np.float32)
        return Samples(data[:, : len(k)], (self._z.k(head.step_2), ky, kx), 0.0, dwell, readout.noise)

    def _sampled(self, count: int, dwell: float) -> tuple[Complex, float]:
        """The design at the ADC's times. A readout as long as the design has the design's, whatever its dwell."""
        steps, ratio = len(self._path), dwell / self._step_s
        if abs(ratio - 1) < 1e-3 or abs(count - steps) < 0.1 * steps or not ratio:
            return self._path[:count], self._step_s
        self._context.note(f"The spiral was designed in steps of {1e6 * self._step_s:g} µs, and read at another dwell.")
        index = np.arange(count) * ratio
        return np.interp(index[index <= steps - 1], np.arange(steps), self._path), dwell

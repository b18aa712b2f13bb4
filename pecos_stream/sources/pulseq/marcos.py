"""Sequences played on a MaRCoS console: the files of MaRGE's `PulseqReader`, and the layout for the bridge."""

from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...mrd.header import Header
from ...mrd.readout import Readout, Scan
from ..marge.placement import Placement
from ..matfile import MatFile
from ..reader import Files, Options, paths
from ..windows import MARCOS_CIC
from .pairing import Assembler
from .phases import best_choice, phase_choices
from .plan import SequencePlan, plan_sequence
from .scans import from_samples, header_xml, split

_SYSTEM = {"systemVendor": "MaRCoS"}
_HEAD = Placement((0, 1, 2), (1, 1, 1), (0, 0, 0)).head()  # the gradients' axes are the magnet's
_FLAT = 0.7  # of the noise power at the band's edge, to that a little inside it; behind the CIC it is 0.35


class SequenceLayout:
    """What Pulseq files acquire, for a `Bridge`. Each file is one `Experiment.run()`, made `averages` times in a row.

    The console must sample at the files' own dwell, and take each ADC event whole.
    """

    def __init__(
        self,
        files: Files,
        *,
        averages: int = 1,
        conjugate: bool = False,
        frequency_mhz: float | None = None,
        fov_mm: Sequence[float] | None = None,
        matrix: Sequence[int] | None = None,
        refocusing: str | None = None,
        adc_phase: str = "auto",
    ) -> None:
        """`conjugate` and `frequency_mhz` are those of `Layout`, and the others those of `open_any`."""
        if not (isinstance(averages, int) and 1 <= averages <= 65535):
            raise PecosError(f"averages must be a whole number from 1 to 65535, not {averages}.")
        options = Options(fov_mm, matrix, refocusing=refocusing)
        self.plan = plan_sequence(paths(files), options, averages=averages)
        self.conjugate = conjugate
        self.header = Header((), 1e6 * (frequency_mhz or 0) or None, parameters=MARCOS_CIC, details=_SYSTEM)
        self.phases = phase_choices(self.plan, self.header, adc_phase)


class SequenceCutter:
    """Cuts the runs of one scan under a `SequenceLayout`, in their order."""

    def __init__(self, layout: SequenceLayout) -> None:
        self._layout, plan = layout, layout.plan
        self._assembler: Assembler | None = None
        self._channels = 0
        self.xml = header_xml(plan, layout.header)
        self.dwell_us = 1e6 * plan.windows[-1].adc.dwell_s
        self.runs, self.count, self.volume = len(plan.runs), len(plan.traces), plan.axes.volume
        self.warnings, self.guess = plan.warnings, ""  # the first run shows what is taken off the samples
        self.done = 0  # runs

    def cut(self, samples: NDArray[np.complex128], phase_rad: NDArray[np.float64] | None = None) -> list[Readout]:
        """Cut the next run's `[channel, sample]`. A refused run stays due."""
        layout, plan = self._layout, self._layout.plan
        if phase_rad is not None:
            raise PecosError("Leave phase_rad out: the sequence has its phases.")
        if self.done == self.runs:
            raise PecosError(f"The sequence has {self.runs} runs, and all were added. Check its files and averages.")
        start = sum(plan.runs[: self.done])
        windows = plan.windows[start : start + plan.runs[self.done]]
        if samples.shape[1] != (expected := sum(window.adc.samples for window in windows)):
            raise PecosError(
                f"Run {self.done + 1} of {self.runs} has {samples.shape[1]} samples, but its {len(windows)} ADC events "
                f"have {expected}. Run it again. If that gives the same count, check the console's dwell."
            )
        if self._channels not in (0, len(samples)):
            raise PecosError(f"This run has {len(samples)} channels, but the runs before it had {self._channels}.")
        raw = split(windows, samples.conj() if layout.conjugate else samples, _HEAD)
        if self._assembler is None:
            demodulation, self.guess = best_choice(plan, layout.header, raw, layout.phases)
            self._assembler = Assembler(plan, demodulation, siemens=False)
        self._channels, self.done = len(samples), self.done + 1
        return [readout for given in raw for readout in self._assembler.take(given)]


def open_pulseq_reader(file: MatFile, path: Path, options: Options) -> Scan:
    """`data_over` holds each file's scans in turn, undecimated. Without `options.seq` the files lie beside `path`."""
    names = [PureWindowsPath(name.strip(" '\"")).name for name in file.text("files").strip("[]").split(",")]
    files = options.seq or [path.parent / name for name in names]
    if not options.seq and not all(sequence.is_file() for sequence in files):
        raise PecosError(
            f"It was played from {', '.join(names)[:300] or 'Pulseq files'}. Give each with --seq, in order."
        )
    samples, scans = file.samples("data_over").reshape(1, -1), file.integer("nScans", least=1, default=1)
    plan = plan_sequence(files, options)
    if samples.size != scans * plan.samples:
        raise PecosError(
            f"It has {samples.size} samples, but {scans} scan(s) of {plan.name} have {scans * plan.samples}. "
            f"Give the files that were played, in order: {', '.join(names)[:300]}."
        )
    if scans > 1:
        plan = plan_sequence(files, options, averages=scans)
    filtered = _shows_cic(samples[0], plan)
    notes = [] if filtered else ["The noise is flat to the edge of the band, so no CIC filter was undone."]
    frequency_hz = 1e6 * max(file.number("larmorFreq", default=0), 0)
    header = Header((), frequency_hz or None, parameters=MARCOS_CIC if filtered else {}, details=_SYSTEM)
    return from_samples(plan, samples, header, options, _HEAD, notes)


def _shows_cic(samples: NDArray[np.complex128], plan: SequencePlan) -> bool:
    """False where the spectrum is flat at the band's edge, as with firmware that filters further."""
    lengths = [window.adc.samples for window in plan.windows]
    length = max(lengths)
    rows = [samples[end - length : end] for end, n in zip(np.cumsum(lengths), lengths, strict=True) if n == length]
    if length < 32 or len(rows) < 16:
        return True
    spectra = np.abs(np.fft.fft(np.array(rows[:: len(rows) // 512 + 1]) * np.blackman(length))) ** 2
    power, frequency = np.median(spectra, axis=0), np.abs(np.fft.fftfreq(length))
    edge, inside = power[frequency >= 0.47].mean(), power[np.abs(frequency - 0.41) < 0.02].mean()
    return not edge > _FLAT * inside

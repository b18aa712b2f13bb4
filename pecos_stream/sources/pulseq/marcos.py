"""Sequences played on a MaRCoS console: the files of MaRGE's `PulseqReader`, and the layout for the bridge."""

from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...mrd.header import Header
from ...mrd.readout import Scan
from ..marge.placement import Placement
from ..matfile import MatFile
from ..reader import Options
from ..windows import MARCOS_CIC
from .plan import SequencePlan, plan_sequence
from .scans import from_samples

_SYSTEM = {"systemVendor": "MaRCoS"}
_FLAT = 0.7  # of the noise power at the band's edge, to that a little inside it; behind the CIC it is 0.35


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
    return from_samples(plan, samples, header, options, Placement((0, 1, 2), (1, 1, 1), (0, 0, 0)).head(), notes)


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

"""A sequence and its raw data as one scan."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...mrd.geometry import K_SIGNS
from ...mrd.header import Header
from ...mrd.header.given_geometry import with_geometry
from ...mrd.header.writer import write_header
from ...mrd.readout import Readout, ReadoutHead, Scan
from ..reader import Options
from .identity import SIGNATURE, identify, is_siemens, raw_header
from .pairing import Paired, check_sizes, kept
from .phases import choose_demodulation
from .plan import SequencePlan, plan_sequence
from .playing import Window

_TICK_S = 2.5e-3  # of the time stamps
_STATED = {"trajectory_unit": "cycles_per_fov", "readout_start_us": "user_float_0"}


def with_sequence(raw: Scan, options: Options, sizes: Iterable[tuple[int, int]] | None = None) -> Scan:
    """A file's scan under `options.seq`. `sizes`, each readout's flags and samples, spare a pass through the file."""
    header = raw_header(raw.xml)
    plan = plan_sequence(options.seq, options)
    recorded, own = identify(header).signatures, [file.signature for file in plan.files]
    if recorded and not {*own, *(file.digest for file in plan.files)} & set(recorded):
        raise PecosError(
            f"The scan was run with the sequence whose signature is {recorded[0]}, but {plan.name} has {own[0]}. "
            "Give the file that was played: its last line shows the signature."
        )
    if is_paired(header):  # simulated, or converted with --seq: it holds its k
        return with_geometry(raw, options.matrix, options.fov_mm)
    if sizes is None:
        sizes = ((readout.head.flags, kept(readout).shape[1]) for readout in raw.readouts)
    scanners = check_sizes(plan, sizes, siemens=is_siemens(header))
    return replace(paired(plan, raw, header, options.adc_phase), count=len(plan.traces) + scanners)


def from_samples(
    plan: SequencePlan,
    samples: NDArray[np.complexfloating],
    header: Header,
    options: Options,
    head: ReadoutHead | None = None,
    notes: Sequence[str] = (),
) -> Scan:
    """The scan of `[coil, sample]`, which holds all the plan's windows in order. `head` gives the geometry."""
    raw = Scan(b"", split(plan.windows, samples, head or ReadoutHead()))
    return paired(replace(plan, notes=(*notes, *plan.notes)), raw, header, options.adc_phase)


def split(windows: Sequence[Window], samples: NDArray[np.complexfloating], head: ReadoutHead) -> list[Readout]:
    """A raw readout for each window."""
    ends = np.cumsum([window.adc.samples for window in windows])
    pieces = np.split(samples.astype(np.complex64, copy=False), ends[:-1], axis=1)
    return [Readout(stamped(head, window), data) for window, data in zip(windows, pieces, strict=True)]


def stamped(head: ReadoutHead, window: Window) -> ReadoutHead:
    """A head with the sequence's own time."""
    return replace(head, time_stamp=round(window.time_s / _TICK_S))


def is_paired(header: Header) -> bool:
    """Whether a scan is one that was made here."""
    return SIGNATURE in header.parameters and "readout_start_us" in header.parameters


def paired(plan: SequencePlan, raw: Scan, header: Header, adc_phase: str = "auto", *, live: bool = False) -> Scan:
    """The scan that `raw`, with this header, is under the plan. The readouts of a `live` one are read only once."""
    notes = list(plan.notes)
    demodulation = choose_demodulation(plan, header, None if live else raw.readouts, adc_phase, notes)
    readouts = Paired(plan, raw.readouts, demodulation, is_siemens(header), live and not identify(header).signatures)
    return Scan(header_xml(plan, header, notes), readouts, len(plan.traces), (*raw.notices, *plan.warnings))


def header_xml(plan: SequencePlan, raw: Header, notes: list[str]) -> bytes:
    """The sequence's encoding and timing, with the raw header's system, study and patient."""
    file = plan.files[0]
    parameters = {
        **raw.parameters,
        **_STATED,
        "trajectory_columns": "kx,ky,kz" if plan.axes.volume else "kx,ky",
        SIGNATURE: file.signature,
    }
    if is_siemens(raw):
        parameters[K_SIGNS] = "1,1,1"  # the interpreter plays each axis against its direction
        if file.version < (1, 4):
            notes = [*notes, "Siemens' interpreters before Pulseq 1.4 reversed x, so check left and right."]
    parameters |= {f"PecosNote{number}": note for number, note in enumerate(notes, 1)}
    header = Header(
        (plan.encoding,),
        frequency_hz=raw.frequency_hz,
        field_strength_t=raw.field_strength_t,
        receiver_channels=raw.receiver_channels,
        noise_bandwidth=raw.noise_bandwidth,
        parameters=parameters,
        sequence=plan.timing,
        details={**raw.details, "sequenceName": file.name or file.path.stem},
    )
    return write_header(header)

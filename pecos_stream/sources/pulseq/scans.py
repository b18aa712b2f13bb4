"""A sequence and its raw data as one scan."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import tee

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...mrd.geometry import K_SIGNS, is_siemens
from ...mrd.header import Header
from ...mrd.header.given_geometry import with_geometry
from ...mrd.header.names import PULSEQ_SIGNATURE
from ...mrd.header.writer import noting, write_header
from ...mrd.readout import Readout, ReadoutHead, Scan, kept_samples
from ...mrd.timing import TICK_MS
from ..reader import Options
from .identity import identify, raw_header
from .pairing import Paired, check_sizes
from .phases import best_choice, phase_choices
from .plan import SequencePlan, plan_sequence
from .playing import Window

_TICK_S = TICK_MS / 1e3
_STATED = {"trajectory_unit": "cycles_per_fov", "readout_start_us": "user_float_0"}


def with_sequence(raw: Scan, options: Options, sizes: Iterable[tuple[int, int]] | None = None) -> Scan:
    """A file's scan under `options.seq`. `sizes`, each readout's flags and samples, spare a pass through the file."""
    header = raw_header(raw.xml)
    plan = plan_sequence(options.seq, options)
    identity = identify(header)
    if identity.product:
        raise PecosError("The scan was run with one of Siemens' own sequences, and not a Pulseq file. Leave --seq out.")
    raw = replace(raw, notices=(*raw.notices, *_check_signature(plan, identity.signatures)))
    if is_paired(header):  # simulated, or converted with --seq: it holds its k
        return with_geometry(raw, options.matrix, options.fov_mm)
    if sizes is None:
        sizes = ((readout.head.flags, kept_samples(readout).shape[1]) for readout in raw.readouts)
    scanners = check_sizes(plan, sizes, siemens=is_siemens(header))
    return replace(paired(plan, raw, header, options.adc_phase), count=len(plan.traces) + scanners)


def _check_signature(plan: SequencePlan, recorded: Sequence[str]) -> list[str]:
    """Refuse another signature. A file without one cannot be proved wrong, and draws a warning."""
    stated = [file.stated_signature for file in plan.files if file.stated_signature]
    if not recorded or set(stated) & set(recorded):
        return []
    ran = f"The scan was run with the sequence whose signature is {recorded[0]}"
    if stated:
        raise PecosError(
            f"{ran}, but {plan.name} has {stated[0]}. Give the file that was played: its last line shows it."
        )
    if any(plan.files[0].hashes_to(signature) for signature in recorded):
        return []
    return [f"{ran}, and {plan.name} has none and other content. The image is wrong unless the gradients are the same."]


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


def lacks_sequence(scan: Scan) -> bool:
    """Whether a scan was played from a Pulseq file, and has not been given its k from that."""
    header = raw_header(scan.xml)
    return identify(header).pulseq and not is_paired(header)


def is_paired(header: Header) -> bool:
    """Whether a scan is one that was made here."""
    return PULSEQ_SIGNATURE in header.parameters and "readout_start_us" in header.parameters


def paired(plan: SequencePlan, raw: Scan, header: Header, adc_phase: str) -> Scan:
    """The scan that a file, with this header, is under the plan."""
    demodulation, note = best_choice(plan, header, raw.readouts, phase_choices(plan, header, adc_phase))
    readouts = Paired(plan, raw.readouts, demodulation, is_siemens(header))
    return Scan(header_xml(plan, header, note), readouts, len(plan.traces), (*raw.notices, *plan.warnings))


def paired_live(plan: SequencePlan, raw: Scan, header: Header, *, certain: bool) -> Scan:
    """The same for readouts that are still to come. Unless the plan is `certain`, images wait for the right count."""
    choices = phase_choices(plan, header, "auto")

    def readouts() -> Iterator[Readout]:
        ahead, behind = tee(raw.readouts)
        demodulation, _ = best_choice(plan, header, ahead, choices)
        del ahead  # or it would keep the whole scan
        yield from Paired(plan, behind, demodulation, is_siemens(header), withhold=not certain)

    note = ""
    if len(choices) > 1:
        note = "The first image shows whether the ADC's or the pulses' phases are taken off the samples."
    return Scan(header_xml(plan, header, note), readouts(), len(plan.traces), (*raw.notices, *plan.warnings))


def header_xml(plan: SequencePlan, raw: Header, note: str = "") -> bytes:
    """The sequence's encoding and timing, with the raw header's system, study and patient."""
    file, notes = plan.files[0], [*plan.notes, note]
    parameters = {
        **raw.parameters,
        **_STATED,
        "trajectory_columns": "kx,ky,kz" if plan.axes.volume else "kx,ky",
        PULSEQ_SIGNATURE: file.signature,
    }
    if is_siemens(raw):
        parameters[K_SIGNS] = "1,1,1"  # the interpreter plays each axis against its direction
        if file.version < (1, 4):
            notes.append("Siemens' interpreters before Pulseq 1.4 reversed x, so check left and right.")
    parameters |= noting(filter(None, notes))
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

"""The blocks and events of a sequence, read by `pypulseq` and reduced to what places a sample."""

import re
import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....errors import PecosError, printable
from ...reader import from_extra
from .text import SequenceText

Real = NDArray[np.float64]
RF, GX, ADC, EXTENSION = 1, 2, 5, 6  # columns of the block table; gy and gz follow gx
_PYPULSEQ_READS = ("TRIGGERS", "LABELSET", "LABELINC", "DELAYS")
_READ_HERE = ("ROTATIONS", "RF_SHIMS")  # shims move no sample
_MOST_EXTENSIONS = 256  # in one block; a longer list runs in a circle
_LARGEST = 1e9  # seconds, cycles per metre or radians
_MOST_SAMPLES = 1 << 22  # in one ADC event or shape


@dataclass(frozen=True)
class Gradient:
    """One gradient event."""

    moment: Callable[[Real], Real]  # cycles per metre, up to each time from the block's start
    area: float
    steady: bool = False  # a trapezoid


@dataclass(frozen=True)
class Pulse:
    """One RF event."""

    kind: tuple[float, ...]  # the same for pulses that differ in phase and frequency alone
    use: str  # as the file states it, or "undefined"
    flip_deg: float
    centre_s: float  # from the block's start
    frequency_hz: float
    phase_rad: float  # at the centre
    bandwidth_hz: float
    bands: int  # the frequencies at which it tips spins


@dataclass(frozen=True, eq=False)
class Adc:
    """One ADC event."""

    samples: int
    dwell_s: float
    delay_s: float
    frequency_hz: float
    phase_rad: float
    frequency_ppm: float
    phase_rad_per_mhz: float
    modulation_rad: Real  # of each sample, or empty

    def receiver_phase(self, larmor_hz: float) -> Real:
        """What the receiver is asked to take off each sample, in radians."""
        hz = self.frequency_hz + 1e-6 * self.frequency_ppm * larmor_hz
        constant = self.phase_rad + 1e-6 * self.phase_rad_per_mhz * larmor_hz
        phase: Real = constant + 2 * np.pi * hz * self.dwell_s * (np.arange(self.samples) + 0.5)
        return phase + self.modulation_rad if len(self.modulation_rad) == self.samples else phase


@dataclass(frozen=True)
class Extras:
    """What a block's list of extensions does."""

    labels: tuple[tuple[str, bool, int], ...] = ()  # name, whether it adds, value
    rotation: Real | None = None  # of the block's gradients


@dataclass(frozen=True)
class Events:
    """A sequence. The block table holds keys into the other fields, and 0 where a block has no such event."""

    blocks: list[list[int]]
    durations_s: list[float]
    gradients: dict[int, Gradient]
    pulses: dict[int, Pulse]
    adcs: dict[int, Adc]
    extras: dict[int, Extras]


def read_events(file: SequenceText) -> Events:
    """Read a sequence, or say which of its features stands in the way."""
    pypulseq = from_extra("pypulseq", "Reading a Pulseq file")
    if not hasattr(pypulseq, "make_soft_delay"):
        raise PecosError(
            "Reading a Pulseq file needs pypulseq 1.5 or later, and an older one is installed, as MaRGE does. "
            "Use an environment of its own, with: pip install 'pecos-stream[pulseq]'"
        )
    _check_features(file)
    sequence = pypulseq.Sequence(use_block_cache=False)
    # For a file before 1.5 it unpacks each pulse anew in every block, which is half of its time.
    unpacked = lru_cache(1024)(sequence.rf_from_lib_data)
    sequence.rf_from_lib_data = lambda row, use="": copy(unpacked(tuple(row), use))
    try:
        extras = _extras(file)
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder, warnings.catch_warnings(action="ignore"):
            plain = Path(folder, "plain.seq")
            plain.write_text(_for_pypulseq(file), "ascii", "replace")
            sequence.read(str(plain), detect_rf_use=False, remove_duplicates=False)
            return _reduce(sequence, file, extras)
    except (PecosError, OSError):
        raise
    except Exception as error:  # noqa: BLE001 - the parser raises whatever the damage leads it to
        raise PecosError(f"pypulseq cannot read {file.path.name}: {_cause(file, error)}") from None


def _check_features(file: SequenceText) -> None:
    version, cause = file.version, ""
    unknown = [name for name in file.extensions if name not in _PYPULSEQ_READS + _READ_HERE]
    if len(version) < 3:
        cause = "it has no [VERSION] section, as files before 1.2 have none. Write it again with a current Pulseq"
    elif not (1, 2) <= version[:2] <= (1, 5):
        cause = f"its format is {'.'.join(map(str, version))}, and those from 1.2 to 1.5 are read. Write it as 1.5"
    elif unknown:
        cause = f"it uses the extension {unknown[0][:40]}, which may move samples. Write the sequence without it"
    elif not file.section("[ADC]"):
        raise PecosError(f"{file.path.name} has no ADC event, or is cut off. Give the whole file that was played.")
    elif any(int(n) > _MOST_SAMPLES for n in re.findall(r"^num_samples (\d{1,18})", file.text, re.M)):
        cause = f"one of its shapes has more than {_MOST_SAMPLES} samples. Split it over several blocks"
    if cause:
        raise PecosError(f"{file.path.name} cannot be read: {cause}.")


def _for_pypulseq(file: SequenceText) -> str:
    """The text less what `pypulseq` 1.5.0 stumbles over, and what is read here or moves no sample."""
    # It would read a last shape for ever, unless something follows it.
    text = file.text + "\n\n[SIGNATURE]\nType none\n"
    text = re.sub(rf"^extension ({'|'.join(_READ_HERE)}) .*\n(?:[^\n\[].*\n)*", "", text, flags=re.M)
    if file.version < (1, 4):
        text = re.sub(r"^(num_samples (\d+)\n)((?:[-+.\d].*\n)+)", _repacked, text, flags=re.M)
    # Labels are read here too, since it knows only those of its own release.
    return re.sub(r"^(\d+[ \t]+-?\d+)[ \t]+[A-Z][A-Z_0-9]*[ \t]*$", r"\1 TRID", text, flags=re.M)


def _repacked(shape: re.Match[str]) -> str:
    """An old shape that packing left as long as it was, which `pypulseq` fails on. Its first value is made a run."""
    values = shape[3].split()
    if len(values) != int(shape[2]):
        return shape[0]
    first = values[0]
    in_run = len(values) > 2 and float(first) == float(values[1])
    rest = [first, first, str(round(float(values[2])) - 1), *values[3:]] if in_run else values[1:]
    return shape[1] + "\n".join([first, first, "-1", *rest, ""])  # a count gives a run's length less 2


def _cause(file: SequenceText, error: Exception) -> str:
    said = printable(f"{type(error).__name__}: {error}")[:120]
    if isinstance(error, KeyError):
        return f"a block or an event names an event or a shape that the file lacks ({said}). It may be cut off."
    version = ".".join(map(str, file.version))
    cure = "Write it again" if file.stated_signature else "Unless it is cut off, write it again"
    return f"a row does not follow format {version}, which it states ({said}). {cure} with a current Pulseq."


def _reduce(sequence: Any, file: SequenceText, extras: dict[int, Extras]) -> Events:
    table = np.array(list(sequence.block_events.values()), int)
    durations = [float(sequence.block_durations[number]) for number in sequence.block_events]

    def used(columns: int | slice) -> list[int]:
        return [key for key in np.unique(table[:, columns]).tolist() if key]

    def event(column: int, key: int) -> Any:
        """`pypulseq` decodes events by the block, so each is given a block to itself."""
        sequence.block_events[0], sequence.block_durations[0] = key * (np.arange(7) == column), 0.0
        return sequence.get_block(0)

    raster_s = float(sequence.grad_raster_time)
    events = Events(
        table.tolist(),
        durations,
        {key: _gradient(event(GX, key).gx, raster_s) for key in used(slice(GX, ADC))},
        {key: _pulse(event(RF, key).rf, sequence.rf_library.data[key][:4]) for key in used(RF)},
        {key: _adc(event(ADC, key).adc, file) for key in used(ADC)},
        {key: extras[key] for key in used(EXTENSION)},
    )
    numbers = [*durations, *(gradient.area for gradient in events.gradients.values())]
    numbers += [p.flip_deg + p.centre_s + p.phase_rad for p in events.pulses.values()]
    numbers += [np.abs(adc.receiver_phase(1.0)).max() + adc.delay_s for adc in events.adcs.values()]
    if not (np.abs(numbers) < _LARGEST).all():
        raise ValueError("a time, an amplitude or a phase is not finite, or absurdly large")
    return events


def _gradient(event: Any, raster_s: float) -> Gradient:
    if event.type == "trap":
        corners = np.cumsum([0, event.rise_time, event.flat_time, event.fall_time])
        return replace(_polygon(event.delay + corners, event.amplitude * np.array([0.0, 1, 1, 0])), steady=True)
    if event.time_id > 0:
        return _polygon(event.delay + event.tt, event.waveform)
    from scipy.interpolate import CubicSpline

    # A console holds each value for one raster step, so the moment is exact at the steps' edges.
    held = event.waveform[::2] if event.time_id else event.waveform
    edges, moments = event.delay + raster_s * np.arange(len(held) + 1), raster_s * np.r_[0, np.cumsum(held)]
    return Gradient(lambda t: CubicSpline(edges, moments)(t.clip(edges[0], edges[-1])), float(moments[-1]))


def _polygon(times: Real, values: Real) -> Gradient:
    steps = np.diff(times)
    moments = np.r_[0, np.cumsum(steps * (values[1:] + values[:-1]) / 2)]
    slopes = np.diff(values) / np.where(steps > 0, steps, np.inf)

    def moment(t: Real) -> Real:
        t = t.clip(times[0], times[-1])
        side = np.searchsorted(times[1:-1], t)
        t = t - times[side]
        return np.asarray(moments[side] + t * (values[side] + slopes[side] * t / 2))

    return Gradient(moment, float(moments[-1]))


def _pulse(event: Any, kind: tuple[float, ...]) -> Pulse:
    t, signal = event.t, event.signal
    steps_s = np.diff(np.r_[0, (t[1:] + t[:-1]) / 2, event.shape_dur])
    turns = signal @ steps_s
    # A modulated pulse, such as one for several slices, tips spins that are off its own frequency.
    spectrum = np.abs(np.fft.fft(signal * steps_s, 4 * len(t))) if t[0] > 0 else np.zeros(1)
    strongest, passed = spectrum.max(), spectrum > spectrum.max() / 2
    tipped = float(strongest if strongest > 1.5 * abs(turns) else abs(turns))
    return Pulse(
        tuple(map(float, kind)),
        event.use,
        360 * tipped,
        float(event.delay + event.center),
        float(event.freq_offset),
        float(event.phase_offset + 2 * np.pi * event.freq_offset * event.center + np.angle(turns)),
        float(np.abs(signal).max() / max(tipped, 1e-12)),  # the width of a rectangle with the profile's area
        max(1, int(np.count_nonzero(passed & ~np.roll(passed, 1)))),
    )


def _adc(event: Any, file: SequenceText) -> Adc:
    if not (0 < event.num_samples <= _MOST_SAMPLES and event.dwell > 0):
        raise PecosError(f"{file.path.name} has an ADC event of {event.num_samples} samples, {event.dwell:g} s apart.")
    numbers = event.dwell, event.delay, event.freq_offset, event.phase_offset, event.freq_ppm, event.phase_ppm
    dwell, delay, hz, rad, ppm, per_mhz = map(float, numbers)
    return Adc(event.num_samples, dwell, delay, hz, rad, ppm, per_mhz, event.phase_modulation)


def _extras(file: SequenceText) -> dict[int, Extras]:
    from scipy.spatial.transform import Rotation

    lists = {int(key): tuple(map(int, rest)) for key, *rest in file.section("[EXTENSIONS]")}
    names = {number: name for name, number in file.extensions.items()}
    rows = {number: {int(r[0]): r[1:] for r in file.section(f"extension {n} {number}")} for number, n in names.items()}
    extras = {}
    for first in lists:
        labels, rotation, key = [], None, first
        for _ in range(_MOST_EXTENSIONS):
            number, reference, key = lists[key]
            row = rows[number][reference]
            if names[number].startswith("LABEL"):
                labels.append((row[1], names[number] == "LABELINC", int(row[0])))
            elif names[number] == "ROTATIONS":
                rotation = Rotation.from_quat(np.roll(np.array(row, float), -1)).as_matrix()
            if not key:
                break
        else:
            raise ValueError(f"the list of extensions {first} has no end")
        # Within a block, labels are set before any is raised.
        extras[first] = Extras(tuple(sorted(labels, key=lambda label: label[1])), rotation)
    return extras

"""The phase that a console may have left in the samples: its receiver's, or that of pulses which it did not follow."""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import attrgetter

import numpy as np

from ...errors import PecosError
from ...mrd.geometry import is_siemens
from ...mrd.header import Header
from ...mrd.readout import NOT_IMAGE, Flag, Readout
from .pairing import Assembler, Demodulation
from .plan import SequencePlan
from .plan.traces import FRAME, Trace
from .playing import Window
from .playing.events import Real

Choice = tuple[Demodulation | None, str]  # with its note
_frame = attrgetter(*FRAME)
_POINTS = 48  # along each axis: enough for an object's outline
_SHARPER = 1.02  # the right phases won by 8 % on a measured phantom that nearly fills its FOV
_MORE_CENTRAL = 1.2  # a smaller shift of the image may be one that the sequence means
_PHASE_RAD = 0.02  # the file's rounding, after an echo train


def phase_choices(plan: SequencePlan, header: Header, setting: str) -> list[Choice]:
    """What may have to be taken off the samples, the likeliest first.

    The sign is open on any console, since consoles differ in which of I + iQ and I - iQ they hand out.
    """
    if setting not in ("auto", "apply", "opposite", "skip"):
        raise PecosError(f"--adc-phase takes auto, apply, opposite or skip, not {setting!r}.")
    imaging = [trace for trace in plan.traces if not trace.flags & NOT_IMAGE]
    system = " ".join(header.details.get(name, "") for name in ("systemVendor", "systemModel")).lower()

    def receiver(window: Window) -> Real:
        return window.adc.receiver_phase(header.frequency_hz or 0.0)

    def unfollowed(window: Window) -> float:
        return window.spin_phase_rad - window.adc.phase_rad

    def both(window: Window) -> Real:
        return receiver(window) + unfollowed(window)

    def signs(phase: Demodulation, text: str) -> list[Choice]:
        return [(phase, text.format("")), (lambda window: -phase(window), text.format(", with the opposite sign"))]

    applied = signs(receiver, "The ADC events' phase and frequency were applied{}; --adc-phase overrides that.")
    mended = "The ADC events do not follow the pulses' phases, which were taken off{}; --adc-phase overrides that."
    modulated = any(
        np.ptp(receiver(window)) > _PHASE_RAD for window in {t.window.adc: t.window for t in imaging}.values()
    )
    stray = _varies(imaging, unfollowed)
    choices: list[Choice] = [(None, "")]
    if setting != "auto":
        choices = choices if setting == "skip" else [(applied[setting == "opposite"][0], "")]
    elif not is_siemens(header) and (modulated or _varies(imaging, lambda window: window.adc.phase_rad)):
        done: Choice = (None, "The console was taken to have applied the ADC's phase; --adc-phase overrides that.")
        choices = [*applied, done] if "marcos" in system else [done, *applied]
        choices += signs(both, mended) * stray
    if stray and setting == "auto":
        choices += signs(unfollowed, mended)
    if plan.axes.volume and any(plan.slices_m.values()) and not stray:
        return [(_centred_on_slabs(plan, phase), note) for phase, note in choices]
    return choices


def best_choice(plan: SequencePlan, header: Header, raw: Iterable[Readout], choices: list[Choice]) -> Choice:
    """Where there is a choice, `raw` is read to the end of its first image, and the sharpest decides."""
    return choices[_sharpest(plan, header, raw, [phase for phase, _ in choices]) if choices[1:] else 0]


def _varies(imaging: list[Trace], phase: Callable[[Window], float]) -> bool:
    """Whether a phase differs within any image."""
    first: dict[tuple[int, ...], float] = {}
    for trace in imaging:
        own = phase(trace.window)
        other = first.setdefault(trace.frame, own)
        if abs((own - other + np.pi) % (2 * np.pi) - np.pi) > _PHASE_RAD:
            return True
    return False


def _centred_on_slabs(plan: SequencePlan, chosen: Demodulation | None) -> Demodulation:
    """A slab that is excited off centre, by a sequence that does not move its FOV there."""
    slabs = {id(plan.windows[i]): t.counters.get("slice", 0) for t in plan.traces for i, _, _ in t.parts}

    def phase(window: Window) -> Real:
        kz = (window.k + window.path.k) @ plan.axes.basis[2]
        shift: Real = -2 * np.pi * kz * plan.slices_m.get(slabs.get(id(window), 0), 0.0)
        return shift + chosen(window) if chosen else shift

    return phase


def _first_frame(plan: SequencePlan, header: Header, raw: Iterable[Readout]) -> list[Readout]:
    assembler = Assembler(plan, None, siemens=is_siemens(header))
    readouts: list[Readout] = []
    for readout in (made for given in raw for made in assembler.take(given)):
        first = readouts[0] if readouts else readout
        alike = _frame(readout.head) == _frame(first.head) and len(readout.data) == len(first.data)
        if alike and readout.trajectory is not None and not readout.head.flags & NOT_IMAGE:
            readouts.append(readout)
            if readout.head.flags & Flag.LAST_IN_SLICE:
                break
    return readouts


def _clearest_coil(readouts: list[Readout]) -> int:
    """The one whose echo stands highest over its other samples. The loudest may hear only noise, or the room."""
    peak, total = np.zeros(1), np.full(1, 1e-30)
    for readout in readouts:
        sizes = np.abs(np.nan_to_num(readout.data))
        peak, total = np.maximum(peak, sizes.max(axis=1, initial=0)), total + sizes.sum(axis=1)
    return int(np.argmax(peak / total))


def _sharpest(plan: SequencePlan, header: Header, raw: Iterable[Readout], choices: list[Demodulation | None]) -> int:
    """The choice under which the first image is sparsest.

    k-space is folded onto a small grid, which samples the image at that many points. So any part of a scan will do.
    """
    axes, readouts = 2 + plan.axes.volume, _first_frame(plan, header, raw)
    grids, coil = np.zeros((len(choices), *(_POINTS,) * axes), complex), _clearest_coil(readouts)
    for readout in readouts:
        head = readout.head
        cells = tuple(np.floor(np.nan_to_num(np.asarray(readout.trajectory)) + 0.6).astype(int).T % _POINTS)
        parts = [(plan.windows[index], start, stop) for index, start, stop in plan.traces[head.scan_counter - 1].parts]
        for grid, choice in zip(grids, choices, strict=True):
            phases = [np.broadcast_to(choice(w) if choice else 0, w.adc.samples)[a:b] for w, a, b in parts]
            np.add.at(grid, cells, readout.data[coil] * np.exp(-1j * np.hstack(phases)))
    images = np.abs(np.fft.ifftn(np.nan_to_num(grids), axes=range(1, axes + 1))).reshape(len(choices), -1)
    # Averages and spokes that cancel lose energy, and lines out of step spread it.
    sharpness = (images**2).sum(axis=1) / np.maximum(images.sum(axis=1), 1e-300)
    # Alternating phases move the image by half the FOV and leave it as sharp, so the middle breaks a tie.
    middle = reduce(np.multiply.outer, [np.cos(np.pi * np.fft.fftfreq(_POINTS)) ** 2] * axes).ravel()
    centred = (images @ middle) * (_SHARPER * sharpness >= sharpness.max())
    return int(np.argmax(_MORE_CENTRAL * centred >= centred.max()))

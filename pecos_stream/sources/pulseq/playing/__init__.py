"""Each ADC event's k and time, for the spins of the latest excitation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .events import ADC, GX, Adc, Events, Real
from .pulses import Interval, roles
from .timeline import KPath, Played, Sampled, timeline

_INVERSION_DEG = 150.0


@dataclass(frozen=True, eq=False, slots=True)
class Shot:
    """One excitation."""

    played: Played
    inversion_s: float | None  # since the latest inversion
    gradients: int  # a hash of those up to its first sample: diffusion and flow encoding show in it


@dataclass(frozen=True, slots=True)
class Window:
    """One ADC event. Times and k are those of its first sample."""

    adc: Adc
    path: KPath
    labels: Mapping[str, int]
    time_s: float  # since the sequence began
    shot: Shot | None  # None before the first excitation
    k: Real  # cycles per metre along (x, y, z)
    dephased_s: float  # since the excitation, and reversed by each refocusing pulse
    spin_phase_rad: float  # what the pulses' phases have given the signal


def play(events: Events, refocusing: str | None, notes: list[str]) -> list[Window]:
    """The windows of a sequence, in order."""
    early: list[Sampled] = []
    groups: list[tuple[Played, list[Sampled]]] = []
    for item in timeline(events):
        if isinstance(item, Played):
            groups.append((item, []))
        else:
            (groups[-1][1] if groups else early).append(item)
    following = [played for played, _ in groups[1:]]
    intervals = [Interval(*group, after) for group, after in zip(groups, [*following, None], strict=False)]

    windows = [Window(s.adc, s.path, s.labels, s.time_s, None, np.zeros(3), 0.0, 0.0) for s in early]
    excited = shot = inverted_s = None
    echo_s, echo_moment, phase = 0.0, np.zeros(3), 0.0  # where the spins were, or will be, in phase
    for interval, role in zip(intervals, roles(intervals, refocusing, notes), strict=True):
        played, pulse = interval.played, interval.played.pulse
        if role == "excitation":
            excited, shot, echo_s, echo_moment, phase = played, None, played.time_s, played.moment, pulse.phase_rad
        elif role == "refocusing":
            echo_s, echo_moment = 2 * played.time_s - echo_s, 2 * played.moment - echo_moment
            phase = 2 * pulse.phase_rad - phase + math.pi  # the spins lie a quarter turn from their pulse's axis
        if pulse.use == "inversion" or (pulse.use == "undefined" and pulse.flip_deg > _INVERSION_DEG):
            inverted_s = None if interval.sampled else played.time_s
        for s in interval.sampled:
            if excited is not None and shot is None:
                gradients = hash(tuple(tuple(block[GX:ADC]) for block in events.blocks[excited.block : s.block]))
                shot = Shot(excited, None if inverted_s is None else excited.time_s - inverted_s, gradients)
            k = s.moment - echo_moment
            windows.append(Window(s.adc, s.path, s.labels, s.time_s, shot, k, s.time_s - echo_s, phase))
    return windows

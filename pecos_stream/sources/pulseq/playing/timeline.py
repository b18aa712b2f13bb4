"""The pulses and ADC events of a sequence in order, each with the gradient moment that has run up by then."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from .events import ADC, EXTENSION, GX, RF, Adc, Events, Extras, Pulse, Real

_INSTANT_S = 1e-7


@dataclass(frozen=True, eq=False)
class KPath:
    """The moments of an ADC event's samples from its first, in cycles per metre. Equal events share one."""

    k: Real  # [sample, axis]

    @cached_property
    def length(self) -> float:
        """How far it leads from its first sample."""
        return float(np.linalg.norm(self.k, axis=1).max())


@dataclass(frozen=True, slots=True)
class Played:
    """A pulse, at its centre."""

    pulse: Pulse
    time_s: float
    moment: Real  # cycles per metre along (x, y, z), since the sequence began
    gradient: Real  # Hz per metre
    block: int


@dataclass(frozen=True, slots=True)
class Sampled:
    """An ADC event, at its first sample."""

    adc: Adc
    time_s: float
    moment: Real
    path: KPath
    labels: Mapping[str, int]
    block: int


def timeline(events: Events) -> Iterator[Played | Sampled]:
    """Walk through the blocks."""
    table = np.array(events.blocks)
    keys, places = np.unique(table[:, GX:ADC], return_inverse=True)
    areas = np.array([events.gradients[key].area if key else 0.0 for key in keys.tolist()])[places].reshape(-1, 3)
    for index in np.flatnonzero(table[:, EXTENSION]).tolist():
        if (rotation := events.extras[events.blocks[index][EXTENSION]].rotation) is not None:
            areas[index] = rotation @ areas[index]
    moments = np.cumsum(areas, axis=0) - areas
    starts = np.r_[0, np.cumsum(events.durations_s)].tolist()

    @cache
    def within(gradients: tuple[int, ...], turn: int, first_s: float, step_s: float, count: int) -> tuple[Real, KPath]:
        t = first_s + step_s * np.arange(count)
        k = np.stack([events.gradients[key].moment(t) if key else np.zeros(count) for key in gradients], axis=1)
        if turn:
            k = k @ np.transpose(np.asarray(events.extras[turn].rotation))
        return k[0].copy(), KPath(k - k[0])

    labels: dict[str, int] = {}
    plain = Extras()
    for index in np.flatnonzero(table[:, [RF, ADC, EXTENSION]].any(axis=1)).tolist():
        block = events.blocks[index]
        extras, gradients = events.extras.get(block[EXTENSION], plain), tuple(block[GX:ADC])
        turn = 0 if extras.rotation is None else block[EXTENSION]
        for name, adds, value in extras.labels:
            labels = {**labels, name: value + adds * labels.get(name, 0)}
        found: list[Played | Sampled] = []
        if pulse := events.pulses.get(block[RF]):
            moment, path = within(gradients, turn, pulse.centre_s, _INSTANT_S, 2)
            found.append(
                Played(pulse, starts[index] + pulse.centre_s, moments[index] + moment, path.k[1] / _INSTANT_S, index)
            )
        if adc := events.adcs.get(block[ADC]):
            first_s = adc.delay_s + adc.dwell_s / 2
            moment, path = within(gradients, turn, first_s, adc.dwell_s, adc.samples)
            found.append(Sampled(adc, starts[index] + first_s, moments[index] + moment, path, labels, index))
        yield from sorted(found, key=lambda item: item.time_s)

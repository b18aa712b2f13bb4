"""Which pulses excite and which refocus. Files before 1.5 do not say, and a wrong guess misplaces every sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ....errors import PecosError
from .events import Real
from .timeline import Played, Sampled

Role = Literal["excitation", "refocusing", "other"]
_RIGHT_ANGLE_DEG = 91.0  # and what the raster adds to a short pulse
_LONGEST_ECHO_S = 1.0  # from a pulse to the one that refocuses it; a later one begins a new shot
_BALANCED = 1.0  # cycles per metre, far above the rounding of a file
_SAME = 0.05  # relative, for the spacing and the moments of an echo train


@dataclass(frozen=True, slots=True)
class Interval:
    """A pulse and what follows it, up to the next."""

    played: Played
    sampled: list[Sampled]
    next: Played | None


def roles(intervals: Sequence[Interval], refocusing: str | None, notes: list[str]) -> list[Role]:
    """The role of each pulse: as `refocusing` says, else as the file states, else as the echoes show."""
    if refocusing is not None:
        return _by_angle(intervals, refocusing)
    proven: set[tuple[float, ...]] = set()
    found = _guess(intervals, proven)
    if proven:  # a shot whose phase encoding hid the evidence follows the others
        found = _guess(intervals, proven)
    found = _without_preparation(intervals, found)
    guessed = [(i.played.pulse, role) for i, role in zip(intervals, found, strict=True) if _undefined(i)]
    if any(role != "excitation" or pulse.flip_deg > _RIGHT_ANGLE_DEG for pulse, role in guessed):
        said = [
            f"{_angles(angles)} {verb}"
            for wanted, verb in (("excitation", "excite"), ("refocusing", "refocus"), ("other", "only prepare"))
            if (angles := {round(pulse.flip_deg) for pulse, role in guessed if role == wanted})
        ]
        notes.append(
            f"The sequence does not state its pulses' use; it was taken that those of {', '.join(said)}. "
            "--refocusing overrides that."
        )
    return found


def _undefined(interval: Interval) -> bool:
    return interval.played.pulse.use == "undefined"


def _angles(angles: set[int]) -> str:
    return f"{min(angles)}° to {max(angles)}°" if len(angles) > 2 else " and ".join(f"{a}°" for a in sorted(angles))


def _by_angle(intervals: Sequence[Interval], wanted: str) -> list[Role]:
    try:
        words = [] if wanted.strip().lower() == "none" else wanted.replace("°", "").replace(",", " ").split() or [""]
        ranges = [sorted(map(float, word.split("-", 1))) for word in words]
    except ValueError:
        raise PecosError(
            f"--refocusing takes the flip angles that refocus, such as 180, 60,120-160 or none, not {wanted!r}."
        ) from None
    flips = [interval.played.pulse.flip_deg for interval in intervals]
    # Within 1°, as the note rounds them.
    chosen = [any(ends[0] - 1 <= flip <= ends[-1] + 1 for ends in ranges) for flip in flips]
    if flips and (all(chosen) or (ranges and not any(chosen))):
        angles = ", ".join(f"{angle}°" for angle in sorted(set(map(round, flips)))[:20])
        raise PecosError(f"--refocusing {wanted} must name some of the pulses, and not all. They have {angles}.")
    return _without_preparation(intervals, ["refocusing" if refocuses else "excitation" for refocuses in chosen])


def _guess(intervals: Sequence[Interval], proven: set[tuple[float, ...]]) -> list[Role]:
    """Follow the spins through the pulses. The kinds of weak pulse that were seen to refocus go into `proven`."""
    found: list[Role] = []
    # Some pulse must excite, however strong all are.
    weakest = min((i.played.pulse.flip_deg for i in intervals if i.played.pulse.flip_deg > 0), default=0.0)
    excited: Played | None = None
    echo_s, echo_moment, latest_s = 0.0, np.zeros(3), -math.inf  # where the spins were, or will be, in phase
    may_go_on = False  # a train begins before the first sample, and an FID's next pulse begins a new shot
    for interval in intervals:
        played, pulse = interval.played, interval.played.pulse
        alive = excited is not None and played.time_s - latest_s < _LONGEST_ECHO_S
        role: Role = "excitation"
        if not _undefined(interval):
            role = "excitation" if pulse.use == "excitation" else "refocusing" if pulse.use == "refocusing" else "other"
        elif not pulse.flip_deg:
            role = "other"
        elif pulse.flip_deg > max(_RIGHT_ANGLE_DEG, weakest):
            role = "refocusing" if alive else "other"
        elif alive and may_go_on and _echo_follows(interval, played.time_s - echo_s):
            assert excited is not None
            own_kind = pulse.kind != excited.pulse.kind
            if (own_kind and pulse.kind in proven) or _rephases(interval, played.moment - echo_moment):
                role = "refocusing"
                proven.add(pulse.kind)
        if role == "excitation":
            excited, echo_s, echo_moment, may_go_on = played, played.time_s, played.moment, not interval.sampled
        elif role == "refocusing":
            echo_s, echo_moment, may_go_on = 2 * played.time_s - echo_s, 2 * played.moment - echo_moment, True
        if role != "other":
            latest_s = played.time_s
        found.append(role)
    return found


def _echo_follows(interval: Interval, dephased_s: float) -> bool:
    """Whether the timing is that of a spin echo: one is sampled, or the next pulse is as far behind it."""
    echo_s = interval.played.time_s + dephased_s
    if interval.next is not None and interval.next.time_s < echo_s + _SAME * dephased_s:
        return False  # evenly spaced pulses, as in a gradient echo after its dummies
    if interval.sampled:
        first, last = interval.sampled[0], interval.sampled[-1]
        margin_s = 0.25 * dephased_s  # for shifted echoes, and spirals that begin at the echo
        return first.time_s - margin_s < echo_s < last.time_s + last.adc.samples * last.adc.dwell_s + margin_s
    return interval.next is not None and abs(interval.next.time_s - echo_s - dephased_s) < _SAME * dephased_s


def _rephases(interval: Interval, k: Real) -> bool:
    """Whether the gradients are those of a spin echo, for spins that have reached `k`."""
    origin, size = interval.played.moment, float(np.linalg.norm(k))
    if size < _BALANCED:  # as in bSSFP, where both readings give the same k
        return False
    if not interval.sampled:
        assert interval.next is not None
        return bool(np.linalg.norm(interval.next.moment - origin - 2 * k) < _SAME * size)
    fresh = np.concatenate([sampled.moment - origin + sampled.path.k for sampled in interval.sampled])
    return bool(np.linalg.norm(fresh - k, axis=1).min() < np.linalg.norm(fresh, axis=1).min())


def _without_preparation(intervals: Sequence[Interval], found: list[Role]) -> list[Role]:
    """Inversion and saturation: the kinds of pulse that never have a sample before the next excitation."""
    heard: set[tuple[float, ...]] = set()
    sampled = False
    for interval, role in zip(reversed(intervals), reversed(found), strict=True):
        sampled = sampled or bool(interval.sampled)
        if sampled:
            heard.add(interval.played.pulse.kind)
        sampled = sampled and role != "excitation"
    return [role if i.played.pulse.kind in heard else "other" for i, role in zip(intervals, found, strict=True)]

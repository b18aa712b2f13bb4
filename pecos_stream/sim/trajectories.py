"""Paths through k-space, with the time of every sample. k is in cycles per FOV."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import PecosError
from ..mrd.readout import MAX_SAMPLES, Flag
from .checks import Matrix, affordable, as_matrix, at_least, positive
from .patterns import is_scattered, sampling_pattern

Array = NDArray[Any]
GAMMA_HZ_PER_T = 42.577e6
NYQUIST_DWELL_S = 1 / (GAMMA_HZ_PER_T * 0.1 * 0.02)  # 100 mT/m across 2 cm: 11.74 µs
_STILL = np.zeros((1, 1))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """ADC windows of equal length. Arrays are `[window]`, or broadcast to `[window, sample]`."""

    kind: str  # as the header names it
    matrix: Matrix  # the k-space it spans, in Nyquist steps (x, y, z)
    k: tuple[Array, Array, Array]  # (kx, ky, kz)
    dwell_s: float
    oversampling: float
    start_s: Array  # of the first sample, since the excitation
    clock_s: Array  # of the first sample, since the scan began
    counters: dict[str, Array]  # by `ReadoutHead` field, flags included
    stored: bool = True  # whether the readouts carry their k, or are placed by their counters
    sequence_ms: dict[str, float] = field(default_factory=dict)  # TE, TR, echo_spacing
    acceleration: int = 1
    calibration_mode: str = ""

    @property
    def shape(self) -> tuple[int, int]:
        """(windows, samples in each)."""
        return len(self.start_s), self.k[0].shape[1]

    @property
    def time_s(self) -> Array:
        """`[window, sample]`: the time since the excitation."""
        return np.asarray(self.start_s[:, None] + np.arange(self.shape[1]) * self.dwell_s)

    @property
    def duration_s(self) -> float:
        """From the first sample until a repetition could take its own first."""
        return float(self.clock_s[-1]) + max(self.sequence_ms.get("TR", 0) / 1e3, self.shape[1] * self.dwell_s)


def epi(
    duration_s: float,
    oversampling: float = 1,
    *,
    pattern: str = "full",
    centre: int | None = None,
    jitter: float = 0.0,
    nyquist_dwell_s: float = NYQUIST_DWELL_S,
) -> Trajectory:
    """One shot, to and fro without ramps, over the square of k-space whose lines take nearest to `duration_s`.

    `pattern`, `centre` and `jitter` are those of `sampling_pattern`; fewer lines buy a larger square.
    """
    positive(duration_s=duration_s, nyquist_dwell_s=nyquist_dwell_s)
    at_least(1, oversampling=oversampling)
    steps = _nyquist_steps(duration_s, nyquist_dwell_s, oversampling)
    share = len(sampling_pattern(pattern, 1024, centre=0)) / 1024
    sizes = range(max(2, int(math.sqrt(steps))), int(math.sqrt(steps / share)) + 3)
    size = min(sizes, key=lambda n: abs(n * len(sampling_pattern(pattern, n, centre=centre)) - steps))
    ky = sampling_pattern(pattern, size, centre=centre, jitter=jitter)
    forward = np.arange(round(size * oversampling)) / oversampling - size // 2
    kx = np.where(np.arange(len(ky))[:, None] % 2, forward[::-1], forward)
    dwell_s = nyquist_dwell_s / oversampling
    spacing_s = len(forward) * dwell_s
    start_s = np.arange(len(ky)) * spacing_s
    echo = np.argmin(abs(ky))
    te_s = start_s[echo] + np.argmin(abs(kx[echo])) * dwell_s
    return Trajectory(
        "epi",
        (size, size, 1),
        (kx, ky[:, None], _STILL),
        dwell_s,
        oversampling,
        start_s,
        start_s,
        {"step_1": _counter(ky, size)},
        sequence_ms={"TE": 1e3 * te_s, "echo_spacing": 1e3 * spacing_s},
    )


def spiral(
    duration_s: float,
    oversampling: float = 1,
    *,
    acceleration: float = 1,
    interleaves: int = 1,
    rise_s: float = 100e-6,
    nyquist_dwell_s: float = NYQUIST_DWELL_S,
) -> Trajectory:
    """Archimedean spirals k = λθ·exp(iθ) of `duration_s` each, whose turns lie `acceleration` Nyquist steps apart.

    θ(t) is Glover's (Magn Reson Med 42:412, 1999): limited first by the slew rate, which takes the gradient from 0
    to its top in `rise_s`, and then by that top. With `rise_s=0` the spiral runs at full speed from the start.
    """
    positive(duration_s=duration_s, acceleration=acceleration, nyquist_dwell_s=nyquist_dwell_s)
    at_least(1, oversampling=oversampling, interleaves=interleaves)
    at_least(0, rise_s=rise_s)
    steps = _nyquist_steps(duration_s, nyquist_dwell_s, oversampling * interleaves)
    dwell_s = nyquist_dwell_s / oversampling
    pitch = acceleration * interleaves / (2 * np.pi)
    angle = _glover_angle(np.arange(round(steps * oversampling)) * dwell_s, 1 / (pitch * nyquist_dwell_s), rise_s)
    arms = np.arange(interleaves)
    k = pitch * angle * np.exp(1j * np.add.outer(2 * np.pi * arms / interleaves, angle))
    size = 2 * math.floor(pitch * angle[-1] + 1)
    return Trajectory(
        "spiral",
        as_matrix(size),
        (k.real, k.imag, _STILL),
        dwell_s,
        oversampling,
        np.zeros(interleaves),
        arms * duration_s,
        {"step_1": arms},
        sequence_ms={"TE": 0.0},
    )


def radial(
    matrix: int,
    oversampling: float = 1,
    *,
    spokes: int | None = None,
    te_s: float | None = None,
    tr_s: float | None = None,
    nyquist_dwell_s: float = NYQUIST_DWELL_S,
) -> Trajectory:
    """Spokes through the centre, evenly spread over 180°; by default the π/2·`matrix` that Nyquist asks for."""
    size = as_matrix(matrix)
    spokes = math.ceil(np.pi / 2 * matrix) if spokes is None else spokes
    at_least(1, spokes=spokes)
    along, start_s, clock_s, times = _echoes(matrix, spokes, oversampling, te_s, tr_s, nyquist_dwell_s)
    k = along * np.exp(1j * np.pi * np.arange(spokes) / spokes)[:, None]
    return Trajectory(
        "radial",
        size,
        (k.real, k.imag, _STILL),
        nyquist_dwell_s / oversampling,
        oversampling,
        start_s,
        clock_s,
        {"step_1": np.arange(spokes)},
        sequence_ms=times,
    )


def cartesian(
    matrix: int | Sequence[int],
    oversampling: float = 1,
    *,
    lines: str | ArrayLike = "full",
    partitions: str | ArrayLike = "full",
    calibration: int = 0,
    separate_calibration: bool = False,
    te_s: float | None = None,
    tr_s: float | None = None,
    nyquist_dwell_s: float = NYQUIST_DWELL_S,
) -> Trajectory:
    """One line a shot, in 1D, 2D or 3D; `matrix` is (x, y, z).

    `lines` and `partitions` name a `sampling_pattern`, or list ky and kz in the order of play. With all partitions,
    `scattered` lines spread over both axes, and `lines` may list (ky, kz) pairs. Lines on the grid are placed by their
    counters alone; otherwise the readouts carry their k. The `calibration` central lines are measured too and flagged:
    among the others, or all once more beforehand if `separate_calibration`. Without `te_s` a line starts at its
    excitation, and without `tr_s` the next excitation follows at once.
    """
    nx, ny, nz = size = as_matrix(matrix)
    planes = _planes(lines, partitions, ny, nz)
    ky = np.concatenate([each for each, _ in planes])
    if not 0 <= calibration <= ny:
        raise PecosError(f"calibration must be from 0 to the matrix's {ny} lines, not {calibration}.")
    step = round(np.median(np.diff(np.unique(ky)))) if calibration and np.ptp(ky) else 1
    central = np.arange(calibration) - calibration // 2
    flagged = [_with_calibration(each, central, separate_calibration) for each, _ in planes]
    ky, flags = map(np.concatenate, zip(*flagged, strict=True))
    kz = np.repeat([z for _, z in planes], [len(each) for each, _ in flagged])
    if separate_calibration:
        order = np.argsort(flags == 0, kind="stable")
        kz, ky, flags = kz[order], ky[order], flags[order]
    if nx * oversampling > MAX_SAMPLES:
        raise PecosError(f"A line holds at most {MAX_SAMPLES} samples: oversampling can be {MAX_SAMPLES // nx} here.")
    kx, start_s, clock_s, times = _echoes(nx, len(ky), oversampling, te_s, tr_s, nyquist_dwell_s)
    return Trajectory(
        "cartesian",
        size,
        (kx[None], ky[:, None], kz[:, None]),
        nyquist_dwell_s / oversampling,
        oversampling,
        start_s,
        clock_s,
        {"step_1": _counter(ky, ny), "step_2": _counter(kz, nz), "flags": flags},
        stored=bool((ky % 1).any() or (kz % 1).any()),
        sequence_ms=times,
        acceleration=max(step, 1),
        calibration_mode="" if not calibration else "separate" if separate_calibration else "embedded",
    )


def _nyquist_steps(duration_s: float, nyquist_dwell_s: float, samples_per_step: float) -> float:
    steps = duration_s / nyquist_dwell_s
    if steps < 4:
        raise PecosError(f"A duration of {duration_s * 1e3:g} ms is under four Nyquist dwells. Lengthen it.")
    affordable(steps * samples_per_step, "samples", "the duration or the oversampling")
    return steps


def _glover_angle(t: Array, rate: float, rise_s: float) -> Array:
    """θ(t), where θ·dθ/dt = `rate` at the top gradient."""
    if not rise_s:
        return np.asarray(np.sqrt(2 * rate * t))
    beta = rate / rise_s
    a2 = (9 * beta / 4) ** (1 / 3)
    switch_s = (1.5 * rate / a2**2) ** 3
    early = np.minimum(t, switch_s)
    slewing = beta * early**2 / 2 / (1 + beta / (2 * a2) * early ** (4 / 3))  # with Λ = 1
    return np.asarray(np.sqrt(slewing**2 + 2 * rate * (t - early)))


def _echoes(
    size: int, shots: int, oversampling: float, te_s: float | None, tr_s: float | None, nyquist_dwell_s: float
) -> tuple[Array, Array, Array, dict[str, float]]:
    """k along a symmetric echo, each shot's `start_s` and `clock_s`, and the header's times."""
    at_least(1, oversampling=oversampling)
    positive(nyquist_dwell_s=nyquist_dwell_s)
    affordable(size * oversampling * shots, "samples", "the matrix or the oversampling")
    samples, dwell_s = round(size * oversampling), nyquist_dwell_s / oversampling
    lead_s = samples // 2 * dwell_s
    te_s = lead_s if te_s is None else te_s
    end_s = te_s - lead_s + samples * dwell_s
    tr_s = end_s if tr_s is None else tr_s
    for name, value, least in (("TE", te_s, lead_s), ("TR", tr_s, end_s)):
        if not least <= value < math.inf:
            raise PecosError(f"{name} must be at least {least * 1e3:.4g} ms to hold the readout, not {value * 1e3:g}.")
    along = (np.arange(samples) - samples // 2) / oversampling
    return along, np.full(shots, te_s - lead_s), np.arange(shots) * tr_s, {"TE": 1e3 * te_s, "TR": 1e3 * tr_s}


def _planes(lines: str | ArrayLike, partitions: str | ArrayLike, ny: int, nz: int) -> list[tuple[Array, float]]:
    """Runs of lines with their kz, in the order of play."""
    whole = isinstance(partitions, str) and partitions == "full"
    if nz > 1 and whole and is_scattered(lines):
        lines = sampling_pattern(str(lines), (ny, nz))
    if nz == 1 or np.ndim(lines) != 2 or np.shape(lines)[1] != 2:
        ky = _listed("lines", lines, ny)
        return [(ky, kz) for kz in _listed("partitions", partitions, nz)]
    if not whole:
        raise PecosError("These lines are (ky, kz) pairs, which name their own partitions. Leave partitions out.")
    pairs = np.asarray(lines, float)
    ky, kz = _listed("lines", pairs[:, 0], ny), _listed("The kz of lines", pairs[:, 1], nz)
    starts = np.flatnonzero(np.diff(kz)) + 1
    return list(zip(np.split(ky, starts), kz[np.r_[0, starts]], strict=True))


def _listed(name: str, given: str | ArrayLike, size: int) -> Array:
    k = sampling_pattern(given, size) if isinstance(given, str) else np.asarray(given, float).ravel()
    if not len(k) or not (abs(k) <= size / 2 + 1).all():
        raise PecosError(f"{name} must hold at least one k, and each within ±{size // 2} for this matrix.")
    return k


def _with_calibration(ky: Array, central: Array, separate: bool) -> tuple[Array, Array]:
    """The lines with the calibration lines among them, and their flags."""
    if separate or not len(central):
        return np.concatenate([central, ky]), np.repeat([int(Flag.CALIBRATION), 0], [len(central), len(ky)])
    both = np.union1d(ky, central)
    flag = np.where(np.isin(both, ky), int(Flag.CALIBRATION_AND_IMAGING), int(Flag.CALIBRATION))
    return both, flag * np.isin(both, central)


def _counter(k: Array, size: int) -> Array:
    return np.asarray(np.clip(np.floor(k + 0.5) + size // 2, 0, size - 1), int)

"""How the blips along z have moved simultaneous slices against each other, found from the data.

A header gives the size of the blips, but neither their sign nor whether the phase that they add away from the
isocentre has been removed. Each reading is scored by the likelihood of the aliased image, given the calibration's maps
and brightness. That needs no common contrast or phase.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...arrays import Complex, Real
from ...kernels.cores import checkpoint
from . import Lattice, stacked

_LONGEST_PERIOD = 8  # lines after which the blips repeat
_COLUMNS = 16  # of the image, which are plenty to tell the readings apart
_SLACK = 5e-3  # power that the maps may miss, over the object's; they are moved by whole pixels here
_UNSEEN = 1e-2  # power allowed where the calibration shows nothing
_MARGIN, _SHARE = 0.05, 0.05  # by which a later reading must win: in nats for each pixel, and of the misfit


@dataclass(frozen=True)
class Blips:
    """From one line to the next, slice j turns by `-cycles · places[j]` cycles, and all slices by `phases`."""

    cycles: float
    phases: Complex  # of unit size, repeating along the lines of the lattice


def find_blips(
    lattice: Lattice,
    aliased: Complex,
    planes: Sequence[tuple[Complex, Real]],
    places: Sequence[float],
    stated: Sequence[float],
    noise: float,
) -> Blips:
    """The likeliest blips. Those `stated` come first, and hold unless others are clearly better.

    `planes` are unmoved, `places` are the slices' distances from the first in units of the first gap, and `noise` is
    as for `Unfolder`.
    """
    rows, nx, _ = aliased.shape
    columns = slice(None, None, max(1, nx // _COLUMNS))
    ny, aliased = lattice.grid.shape[1], aliased[:, columns]
    waves = np.exp(2j * np.pi * np.outer((np.arange(rows) - ny // 2) / ny, lattice.ky)).astype(np.complex64)
    size = np.float32(np.linalg.norm(aliased.astype(complex)) or 1)
    lines = np.tensordot(waves.conj().T, aliased / size, 1) / rows
    usual = [p / q for q in range(1, _LONGEST_PERIOD - 1) for p in range(q)]
    distinct: dict[float, float] = {}
    for cycles in (*stated, *usual):
        distinct.setdefault(round(cycles % 1, 2) % 1, cycles)
    plain, turned = [], []
    for fraction, cycles in distinct.items():
        checkpoint()
        moves = [round(cycles * place * ny / lattice.factor) for place in places]
        moved = [
            (np.roll(maps[:, columns], by, 0), np.roll(power[:, columns], by, 0))
            for (maps, power), by in zip(planes, moves, strict=True)
        ]
        # Twice the period, since the middle of an even number of slices may be what stays put.
        period = 2 * Fraction(cycles).limit_denominator(_LONGEST_PERIOD).denominator
        classes = np.stack([np.tensordot(waves[:, p::period], lines[p::period], 1) for p in range(period)], axis=3)
        form, volume = _misfit_form(classes, *stacked(moved, lattice.factor), _SLACK + noise)
        plain.append((float(form.sum().real), volume, Blips(cycles, np.ones(1, np.complex64))))
        if fraction:
            undo = _least_phases(form)
            turned.append((float(np.vdot(undo, form @ undo).real), volume, Blips(cycles, undo.conj())))
    least, least_volume, best = plain[0]
    for misfit, volume, blips in plain[1:] + turned:
        if misfit < least and misfit + volume < (1 - _SHARE) * least + least_volume - _MARGIN:
            least, least_volume, best = misfit, volume, blips
    return best


def find_moves(powers: Sequence[Real], choices: Sequence[Sequence[float]]) -> Sequence[float]:
    """Of several lists of shifts along y, in FOVs, the one whose undoing makes the slices' outlines agree best."""
    outlines = [np.minimum(power / (power.max() or 1), 0.05) for power in powers]

    def agreement(shifts: Sequence[float]) -> float:
        moved = (np.roll(one, -round(shift * len(one)), 0) for one, shift in zip(outlines, shifts, strict=True))
        return float(np.square(sum(moved)).sum())

    return max(choices, key=agreement)


def _misfit_form(classes: Complex, maps: Complex, power: Real, slack: float) -> tuple[Complex, float]:
    """aᴴ·K⁻¹·a as a quadratic form in the factors on the classes of lines, and log det K; both for each pixel."""
    pixels = power.shape[0] * power.shape[1]
    scaled = maps * np.sqrt(power + _UNSEEN)[..., None]
    gram = scaled.conj() @ scaled.swapaxes(2, 3) + slack * np.eye(power.shape[2])
    seen = scaled.conj() @ classes
    whole, seen_flat, solved = (a.reshape(-1, classes.shape[3]) for a in (classes, seen, np.linalg.solve(gram, seen)))
    form = (whole.conj().T @ whole - seen_flat.conj().T @ solved) * float(power.sum()) / (slack * pixels)
    return form, float(np.linalg.slogdet(gram)[1].mean())


def _least_phases(form: Complex) -> Complex:
    """The factors of unit size that make the form least, by coordinate descent from the best ramp."""
    period = len(form)
    ramps = np.exp(2j * np.pi * np.outer(np.arange(4 * period), np.arange(period)) / (4 * period))
    phases: Complex = ramps[np.einsum("ri,ij,rj->r", ramps.conj(), form, ramps).real.argmin()]
    others = form - np.diag(form.diagonal())
    for _ in range(40):
        for p in range(period):
            phases[p] = np.exp(1j * np.angle(-others[p] @ phases))
    return phases.astype(np.complex64)

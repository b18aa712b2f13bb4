"""Separate slices that were excited together."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from pecos_stream.chain import Context, Frame, GadgetSettings, gadget
from pecos_stream.chain.readouts import encoding_of
from pecos_stream.recon.arrays import Complex
from pecos_stream.recon.corrections.unfolding import Lattice, NoCentre, Sensitivities, Uneven, Unfolder, relative_noise
from pecos_stream.recon.corrections.unfolding.caipi import Blips, find_blips, find_moves
from pecos_stream.recon.model.kspace import KSpace, Samples
from pecos_stream.recon.model.noise import frame_noise

from .buffer.bands import OVERLAID, Overlaid
from .buffer.repeats import averaged, groups

_UNEXPLAINED = 0.03  # of the signal's power, past which one slice shows in another
_LEAK = 0.1  # amplitude of one slice in another that is plain to see
_NOISY = 2  # factor on the noise that is worth a note
_ZERO = np.zeros(1, np.float32)


class Settings(GadgetSettings):
    """This gadget has no settings."""


class _Inseparable(Exception):
    """Why not, and the cure."""


@dataclass
class _Group:
    """What the frames of one group of slices share."""

    source: list[Complex]  # samples of the calibrations that it was made from
    shape: tuple[int, ...]
    first_ky: float
    blips: Blips
    shifts: list[float]  # of each slice along y, in encoded FOVs
    unfold: Unfolder
    calibrations: list[KSpace]


@gadget
def multiband(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    """Turn each frame of a simultaneous multi-slice scan into one frame for each of its slices.

    It needs the header's `multiband`, single-band calibration lines for every slice, and evenly spaced lines. The CAIPI
    shift is checked against the data. Each slice keeps the scan's lines, so skipped ones are left to the solver.
    """
    known: dict[tuple[int, int], _Group] = {}
    for frame in frames:
        if isinstance(frame, Overlaid):
            attributes = {name: value for name, value in frame.attributes.items() if name != OVERLAID}
            plain = Frame(frame.head, frame.grid, frame.fov_mm, frame.kspace, attributes=attributes)
            try:
                slices = _separated(frame, plain, known, context)
            except _Inseparable as reason:
                context.warn(f"Each image may show {frame.attributes[OVERLAID]} slices on top of each other. {reason}")
                slices = [plain]
            yield from slices
        else:
            yield frame
        del frame


def _separated(frame: Overlaid, plain: Frame, known: dict[tuple[int, int], _Group], context: Context) -> list[Frame]:
    if frame.grid.shape[0] > 1:
        raise _Inseparable(
            "Only 2D scans are separated; if step_2 encodes the slices, the planes are those, misplaced."
        )
    if not frame.bands:
        raise _Inseparable(
            "To separate them, send single-band (separable2D) lines of every slice, flagged as calibration, with the "
            "slice's own counter and position."
        )
    if frame.kspace.coils == 1:
        raise _Inseparable("One coil cannot separate them.")
    try:
        lattice = Lattice(frame.kspace, frame.grid)
    except Uneven:
        raise _Inseparable("They can be separated only if the scan has evenly spaced lines in one plane.") from None
    key, source = (frame.head.encoding_space, frame.bands[0].head.slice), _source(frame)
    group, averages = known.get(key), _takes(frame, lattice)
    if group is None or group.shape != (*lattice.grid.shape, lattice.factor) or not _same(group.source, source):
        group = known[key] = _learn(frame, *averages[0], context)
    # Average by average, since each slice has its own phase in each.
    takes = [_split(kspace, own, group) for kspace, own in averages]
    if len(takes) < len(frame.takes):
        context.note("Repeated lines that are too few or too uneven to separate the slices were left out.")
    places = groups(index for index, take in enumerate(takes) for _ in take[0])
    slices = []
    for index, (band, calibration) in enumerate(zip(frame.bands, group.calibrations, strict=True)):
        readouts = [line for take in takes for line in take[index]]
        if frame.align_takes:
            readouts, _ = averaged(readouts, places, frame.grid, calibration, context)
        head = replace(frame.head, slice=band.head.slice, position=band.head.position)
        slices.append(replace(plain, head=head, kspace=KSpace(tuple(readouts)), calibration=calibration))
    return slices


def _takes(frame: Overlaid, whole: Lattice) -> list[tuple[KSpace, Lattice]]:
    if len(frame.takes) == 1:
        return [(frame.kspace, whole)]
    takes = []
    for places in frame.takes:
        with suppress(Uneven):
            kspace = KSpace(tuple(frame.kspace.readouts[i] for i in places))
            takes.append((kspace, Lattice(kspace, frame.grid, whole)))
    return takes or [(frame.kspace, whole)]


def _split(kspace: KSpace, lattice: Lattice, group: _Group) -> list[list[Samples]]:
    """The readouts of each slice, with the noise that they now have."""
    data = _steady(kspace.data, lattice, group)
    level: float | None
    level, measured = frame_noise(kspace)
    if not measured:
        variance = group.unfold.leftover(lattice.aliased(data))[1]
        level = None if variance is None else min(level, sqrt(variance / lattice.noise_gain / 2))
    return [
        [
            replace(line, k=(_ZERO, *line.k[1:]), noise=level and level * gain)
            for line in kspace.with_data(lattice.samples(images, shift)).readouts
        ]
        for images, shift, gain in zip(group.unfold(lattice, data), group.shifts, group.unfold.noise_gains, strict=True)
    ]


def _source(frame: Overlaid) -> list[Complex]:
    return [band.calibration.readouts[i].data for band in frame.bands for i in (0, -1)]


def _same(one: list[Complex], other: list[Complex]) -> bool:
    return len(one) == len(other) and all(map(np.array_equal, one, other))


def _steady(data: Complex, lattice: Lattice, group: _Group) -> Complex:
    """The samples without the phase that the blips give to all slices."""
    phases = group.blips.phases
    return np.asarray(data * phases.conj()[lattice.line_numbers(group.first_ky) % len(phases)])


def _learn(frame: Overlaid, kspace: KSpace, lattice: Lattice, context: Context) -> _Group:
    bands, encoding = frame.bands, encoding_of(frame.head, context)
    assert encoding.multiband
    try:
        coils = [Sensitivities(lattice.rescaled(band.calibration), lattice.grid) for band in bands]
    except NoCentre:
        raise _Inseparable("To separate them, each slice needs at least 8 neighbouring calibration lines.") from None
    factor, aliased = lattice.factor, lattice.aliased(kspace.data)
    noise = relative_noise(2 * frame_noise(kspace)[0] ** 2 * lattice.noise_gain, aliased)
    gap_mm = bands[1].offset_mm
    places = [band.offset_mm / gap_mm if gap_mm else index for index, band in enumerate(bands)]
    step = encoding.multiband.delta_kz_per_mm * gap_mm
    stated = [step, -step, factor * step, -factor * step]  # for each line that was measured, or for each encoded one
    unmoved = [plane.at() for plane in coils]
    blips = find_blips(lattice, aliased, unmoved, places, stated, noise)
    shifts = [blips.cycles * place / factor for place in places]
    planes = [plane.at(shift) if shift else still for plane, still, shift in zip(coils, unmoved, shifts, strict=True)]
    calibrations = [band.calibration for band in bands]
    if blips.cycles == 0 and blips.cycles not in stated:  # there were no blips, or the calibration had them too
        choices = [[cycles * place / factor for place in places] for cycles in (0, *stated)]
        shifts = list(find_moves([power for _, power in unmoved], choices))
        calibrations = list(map(lattice.moved_back, calibrations, shifts))
    unfold, size = Unfolder(planes, factor, noise), (*lattice.grid.shape, factor)
    group = _Group(_source(frame), size, float(lattice.ky[0]), blips, shifts, unfold, calibrations)
    unexplained, variance = unfold.leftover(lattice.aliased(_steady(kspace.data, lattice, group)))
    if variance is not None and (less := relative_noise(variance, aliased)) < noise / 2:
        group.unfold = Unfolder(planes, factor, less)
    _report(group, stated, unexplained, context)
    return group


def _report(group: _Group, stated: list[float], unexplained: float, context: Context) -> None:
    cycles = group.blips.cycles
    if cycles == 0 and any(group.shifts):
        context.warn(
            "The calibration lines have the CAIPI shift too. It was undone on the guess that a group's first slice has "
            "none, so check where the slices lie along y, or send calibration lines without blips."
        )
    elif cycles not in stated:
        context.note(f"The data show a CAIPI step of {cycles:.3g} cycles for each line, which deltaKz does not give.")
    if (group.blips.phases != 1).any():
        context.note("The CAIPI blips turn all slices of a group, as they do off centre; that phase was removed.")
    if max(group.unfold.noise_gains) > _NOISY:
        context.note(f"Separating the slices raises their noise more than {_NOISY}-fold.")
    if group.unfold.leak > _LEAK:
        context.warn(
            f"The coils hardly tell the simultaneous slices apart, so over {_LEAK:.0%} of one may show in another. "
            "Use a CAIPI shift, a lower factor or more coils."
        )
    elif unexplained > _UNEXPLAINED:
        context.warn(
            f"The calibration lines leave more than {_UNEXPLAINED:.0%} of a slice group's power unexplained, so "
            "slices may show in each other. Check their counters and positions, and whether the subject has moved."
        )

"""Recognise k-space that is made of parallel lines, whose transform needs no NUFFT."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays import Real
from .samples import Samples, speeds

_MOST_FAMILIES = 8
_SAME = 1e-3  # cycles per FOV


@dataclass(frozen=True)
class Lines:
    """Readouts along x that share their kx, in either direction."""

    members: NDArray[np.intp]  # places in `KSpace.readouts`
    backward: NDArray[np.bool_]  # [line], whether its samples run against `kx`
    kx: Real  # [sample]
    weight: Real  # [sample], raw samples that each stands for
    length: Real  # [sample], cycles per FOV that each stands for
    kz: Real  # the distinct values, rising
    ky: Real
    z: NDArray[np.intp]  # [line], into `kz`
    y: NDArray[np.intp]


def _distinct(k: list[float]) -> tuple[Real, NDArray[np.intp]]:
    cells = {value: round(value / _SAME) for value in dict.fromkeys(k)}
    first = {cell: value for value, cell in reversed(cells.items())}
    ranks = {cell: rank for rank, cell in enumerate(sorted(first))}
    places = {value: ranks[cell] for value, cell in cells.items()}
    return np.array([first[cell] for cell in ranks]), np.array([*map(places.__getitem__, k)])


def _family(kx: Real, families: list[list[int]], readouts: Sequence[Samples]) -> tuple[list[int], bool]:
    """The family with this kx and whether it runs the other way, or a new one."""
    for family in families:
        known = readouts[family[0]].k[2]
        for backward in False, True:
            if known.shape == kx.shape and np.abs(known - (kx[::-1] if backward else kx)).max() < _SAME:
                return family, backward
    return [], False


def sort_lines(readouts: Sequence[Samples]) -> list[Lines] | None:
    """Sort the readouts into a few families of lines, or return None if they are no such thing."""
    families: list[list[int]] = []
    by_array: dict[int, tuple[list[int], bool]] = {}
    for i, readout in enumerate(readouts):
        kz, ky, kx = readout.k
        if len(kz) > 1 or len(ky) > 1 or len(kx) != readout.data.shape[1]:
            return None
        if (known := by_array.get(id(kx))) is None:
            by_array[id(kx)] = known = _family(kx, families, readouts)
            if not known[0]:
                step = kx[1:] - kx[:-1]
                if len(families) == _MOST_FAMILIES or not ((step >= 0).all() or (step <= 0).all()):
                    return None
                families.append(known[0])
        known[0].append(i)
    found = []
    for members in families:
        first = readouts[members[0]]
        (kz, z), (ky, y) = (_distinct([readouts[i].k[axis].item() for i in members]) for axis in (0, 1))
        if len(kz) * len(ky) > 64 * len(members) + 4096:
            return None  # scattered lines would leave the table of (kz, ky) nearly empty
        weight = np.ones(len(first), np.float32) if first.weight is None else first.weight
        length = weight * speeds(first.k[2], first.index) if len(first) > 1 else weight
        backward = np.zeros(len(members), bool)
        if any(turned for _, turned in by_array.values()):
            backward = np.array([by_array[id(readouts[i].k[2])][1] for i in members])
        places = np.array(members)
        found.append(Lines(places, backward, first.k[2], weight, length.astype(np.float32), kz, ky, z, y))
    return found

"""The object's own phase, on one footing for all the images of a slice."""

from dataclasses import dataclass

import numpy as np

from pecos_stream.chain import Frame
from pecos_stream.recon.arrays import Complex
from pecos_stream.recon.solvers.elementwise import unit


@dataclass(frozen=True)
class CoilView:
    """How the coils see a frame's pixels."""

    place: tuple[object, ...]  # frames with the same one have the same coil sensitivities
    maps: Complex  # [coil, z, y, x] over the FOV, in any scale
    mix: Complex  # [coil, receiver]

    @classmethod
    def of(cls, frame: Frame, maps: Complex) -> "CoilView":
        """From maps on the frame's grid."""
        mix = np.eye(len(maps), dtype=np.complex64) if frame.coil_mix is None else frame.coil_mix
        place = frame.head.encoding_space, frame.head.slice, frame.grid.matrix, mix.shape[1]
        return cls(place, frame.grid.crop(maps), mix)


class SharedMaps:
    """The first frame of each slice lends its coil maps to the later ones, so that phase differences are true."""

    def __init__(self) -> None:
        self._first: dict[tuple[object, ...], CoilView] = {}

    def phase(self, view: CoilView) -> Complex:
        """exp(iφ) that the view's maps have beyond the slice's shared ones."""
        if len(view.maps) == 1 and view.mix.size == 1:
            return np.asarray(unit(view.maps.copy())[0])
        if view.place not in self._first:
            self._first[view.place] = _without_object(view)
        first = self._first[view.place]
        seen = np.tensordot(first.mix @ view.mix.conj().T, view.maps, 1)
        return np.asarray(unit((first.maps.conj() * seen).sum(axis=0, keepdims=True))[0])


def _without_object(view: CoilView) -> CoilView:
    """Maps whose phase is counted from that of the array's principal mode, which stands in for a volume coil."""
    maps = unit(view.maps.copy())
    some = maps.reshape(len(maps), -1)[:, :: 1 + maps[0].size // 20_000]
    mode = np.linalg.eigh(some @ some.conj().T)[1][:, -1]
    receivers = view.mix.conj().T @ mode
    mode = mode * np.exp(-1j * np.angle(receivers[np.abs(receivers).argmax()]))
    maps *= unit(np.tensordot(mode.conj(), maps, 1)[None]).conj()
    return CoilView(view.place, maps, view.mix)

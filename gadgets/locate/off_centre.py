"""The phase of an off-centre FOV, where the receiver has not taken it out.

An object at r + r0 gives exp(-2πi k·r0) times the signal of one at r. A receiver undoes that for a straight line at
constant speed by a frequency offset. On ramps and spirals it has to follow k sample by sample, and many do not.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import PlacedRun, encoding_of
from pecos_stream.mrd.geometry import k_signs
from pecos_stream.mrd.readout import ReadoutHead
from pecos_stream.recon.arrays import Real
from pecos_stream.recon.model.kspace import Samples

Demodulated = Literal["auto", "fully", "flat_top", "not"]

_NOTICEABLE = 0.03  # cycles of phase that no frequency offset removes: a fifth of a radian
_ISOCENTRE = (0.0, 0.0, 0.0)
_MOST_POSITIONS = 4096


class OffCentre:
    """Demodulates readouts as the setting asks, or notes that they may need it."""

    def __init__(self, demodulated: Demodulated, context: Context) -> None:
        self._demodulated, self._context = demodulated, context
        self._seen: set[tuple[object, ...]] = set()  # positions and kinds of readout

    @property
    def demodulates(self) -> bool:
        """Whether it may change samples."""
        return self._demodulated in ("flat_top", "not")

    def look(self, run: PlacedRun) -> None:
        """Do for a run all that there is to do, unless it `demodulates`."""
        if self._demodulated == "auto":
            for head, samples in zip(run.heads, run.samples, strict=True):
                if head.position != _ISOCENTRE:
                    self(head, samples)

    def __call__(self, head: ReadoutHead, samples: Samples) -> Samples:
        """The samples of an object that is centred on `head.position`."""
        if self._demodulated == "fully" or not any(head.position):
            return samples
        if self._demodulated == "auto":
            self._look(head, samples)
            return samples
        cycles = self._cycles(head, samples)
        if self._demodulated == "flat_top":
            cycles = _beyond_tangent(cycles, samples)
        with np.errstate(invalid="ignore"):
            return replace(samples, data=samples.data * np.exp(2j * np.pi * cycles).astype(np.complex64))

    def _look(self, head: ReadoutHead, samples: Samples) -> None:
        kz, ky, kx = samples.k
        key = head.position, len(kz), len(ky), len(kx)
        if key in self._seen or len(self._seen) >= _MOST_POSITIONS:
            return
        self._seen.add(key)
        if np.abs(_beyond_tangent(self._cycles(head, samples), samples)).max() > _NOTICEABLE:
            self._demodulated = "fully"
            x, y = (abs(float(np.dot(head.position, way))) for way in (head.read_dir, head.phase_dir))
            self._context.note(
                f"The FOV is off centre by {x:.0f} x {y:.0f} mm, and the readouts are curved or sampled on ramps. They "
                "were taken to be demodulated for that. If the image is displaced or smeared, set locate.demodulated."
            )

    def _cycles(self, head: ReadoutHead, samples: Samples) -> Real:
        """k·r0 for each sample."""
        mm = np.dot([head.read_dir, head.phase_dir, head.slice_dir], head.position) * k_signs(self._context.header)
        x, y, z = mm / encoding_of(head, self._context).recon.fov_mm
        kz, ky, kx = (axis.astype(float) for axis in samples.k)
        return np.broadcast_to(kx * x + ky * y + kz * z, len(samples))


def _beyond_tangent(cycles: Real, samples: Samples) -> Real:
    """What is left after the frequency and phase that suit the readout where it is fastest: on its flat top."""
    if len(cycles) < 3:
        return np.zeros(len(cycles))
    speed = np.linalg.norm(np.diff(np.broadcast_arrays(*samples.k, cycles)[:3]), axis=0)
    fastest = np.flatnonzero(speed >= 0.999 * np.nanmax(speed, initial=0.0))
    at = fastest[len(fastest) // 2] if len(fastest) else 0
    return np.asarray(cycles - cycles[at] - (cycles[at + 1] - cycles[at]) * (np.arange(len(cycles)) - at))

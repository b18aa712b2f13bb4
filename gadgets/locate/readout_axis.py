"""kx along a line that carries no trajectory."""

import math
from dataclasses import dataclass

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import REVERSE, ROUND
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header import Encoding
from pecos_stream.mrd.readout import Readout, ReadoutHead, calibration_only
from pecos_stream.recon.arrays import Real
from pecos_stream.recon.corrections.epi import trapezoid

NAVIGATED = 1 << 80  # past the format's flags: navigators have measured this line's ghost


@dataclass(slots=True)
class Delayed(Readout):
    """A readout whose sample n lies where sample n + `delay` was meant to."""

    delay: float = 0.0


def parameter(encoding: Encoding, name: str, default: float | None = None) -> float:
    """A number from the trajectory description, whatever the letter case of its name."""
    value = next((value for key, value in encoding.parameters.items() if key.lower() == name.lower()), default)
    try:
        if value is not None and 0 <= float(value) < 1e12:
            return float(value)
    except ValueError:
        pass
    raise PecosError(
        f"The trajectory description {encoding.description} needs `{name}` as a number that is not negative. "
        "Correct the header, or store the trajectory in the readouts."
    )


def conventional_epi(encoding: Encoding) -> bool:
    """Whether the header describes the readout as a trapezoid."""
    return encoding.description.lower() == "conventionalepi"


def doubt_encoded_fov(encoding: Encoding, context: Context) -> None:
    """Warn if the readout alone is finer than the image's square pixels: some writers oversample and keep the FOV."""
    encoded, recon, shots = encoding.encoded, encoding.recon, encoding.limits.get("step_1")
    (nx, ny, _), pixel_mm = encoded.matrix, recon.fov_mm[1] / recon.matrix[1]
    ratio, rest = divmod(nx, recon.matrix[0])
    same = math.isclose(encoded.fov_mm[0], recon.fov_mm[0], rel_tol=0.01)
    square = math.isclose(recon.fov_mm[0] / recon.matrix[0], pixel_mm, rel_tol=0.05)
    spokes = encoding.trajectory in ROUND and shots is not None and nx != ny == shots.size
    if ratio > 1 and not rest and same and square and (spokes or encoded.fov_mm[1] / ny > 0.95 * pixel_mm):
        context.warn(
            f"The header's encoded space has {ratio} times the image's points along the readout, over the same FOV, "
            f"and was taken at its word. If the object looks too small, multiply the encoded FOV along x by {ratio}."
        )


class ReadoutAxis:
    """Gives kx for every sample on the wire, the discarded ones too, in cycles per reconstructed FOV."""

    def __init__(self, encoding: Encoding, context: Context) -> None:
        self._encoding, self._context = encoding, context
        self._step = encoding.recon.fov_mm[0] / encoding.encoded.fov_mm[0]
        self._forward: set[tuple[int, int]] = set()  # the lengths and centres that forward lines have had

    def kx(self, head: ReadoutHead, count: int) -> Real:
        """`[sample]`."""
        reverse = bool(head.flags & REVERSE)
        if self.ramped(head, count):
            return self._trapezoid(head, count) * (-1 if reverse else 1)
        if not reverse and len(self._forward) < 64:
            self._forward.add((count, head.center_sample))
        first, last = head.discard_pre, count - 1 - head.discard_post
        centre = self._centre(head.center_sample, first, last)
        if reverse and self.mirrors(head, count):
            centre = first + last - centre
        step = self._step / self._oversampling(centre - first, last + 1 - first)
        return (np.arange(count) - centre) * (-step if reverse else step)

    def mirrors(self, head: ReadoutHead, count: int) -> bool:
        """Whether a reversed line's `center_sample` is that of a forward line, and so counts from the far end."""
        if self._forward and any(length == count for length, _ in self._forward):
            return (count, head.center_sample) in self._forward
        return head.center_sample in (0, head.discard_pre + (count - head.discard_pre - head.discard_post) // 2)

    def ramped(self, head: ReadoutHead, count: int) -> bool:
        """Whether the line follows the description. A reference scan of another length does not."""
        if not conventional_epi(self._encoding):
            return False
        return not calibration_only(head.flags) or count == parameter(self._encoding, "numSamples", count)

    def _trapezoid(self, head: ReadoutHead, count: int) -> Real:
        encoding = self._encoding
        up, flat, down = (parameter(encoding, name, 0) for name in ("rampUpTime", "flatTopTime", "rampDownTime"))
        dwell_us = parameter(encoding, "dwellTime", 0) or head.dwell_us
        if not flat:  # how a header says that the ramps are not sampled
            up, flat, down, dwell_us = 0, count, 0, 1
        elif not (0 < dwell_us < math.inf and count * dwell_us < 1.1 * (up + flat + down)):
            raise PecosError(
                f"{count} samples of {dwell_us:g} µs do not fit the gradient lobe of {up + flat + down:g} µs that "
                "ConventionalEPI describes. Correct its dwellTime and ramp times, which are in µs."
            )
        return trapezoid(count, dwell_us, up, flat, down) * (encoding.encoded.matrix[0] * self._step)

    def _centre(self, stated: int, first: int, last: int) -> int:
        kept, matrix = last + 1 - first, self._encoding.encoded.matrix[0]
        half_echo = kept <= 0.6 * matrix or kept == 1
        if stated <= last and (stated > first or half_echo):
            return stated
        centre = first + (kept - matrix // 2 if matrix // 2 < kept < matrix else kept // 2)
        self._context.note(f"center_sample is unset or out of range in lines of {kept} samples; {centre} was assumed.")
        return centre

    def _oversampling(self, before: int, kept: int) -> float:
        """How much denser than the encoded space says a line must be, if it is not to overshoot that space."""
        matrix = self._encoding.encoded.matrix[0]
        ratio = 2 * max(before, kept - before) / matrix
        if ratio < 1.5 or kept < 1.2 * matrix:
            return 1.0
        ratio = round(ratio) if abs(ratio - round(ratio)) < 0.01 * ratio else ratio
        self._context.warn(
            f"Lines have {kept} samples where the encoded matrix has {matrix}; "
            f"they were taken to be oversampled {ratio:.3g} times more than the header says."
        )
        return ratio

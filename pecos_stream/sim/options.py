"""Objects and trajectories by the names that the command line uses."""

import math
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from ..errors import PecosError
from .checks import Matrix, positive
from .patterns import is_scattered, sampling_pattern
from .phantoms import head_3d, shepp_logan
from .subjects import Array, Picture, Spins, Subject
from .trajectories import NYQUIST_DWELL_S, Trajectory, cartesian, epi, radial, spiral

_USES = {
    "epi": {"duration_ms", "pattern", "jitter"},
    "spiral": {"duration_ms", "acceleration"},
    "radial": {"acceleration", "te_ms", "tr_ms"},
    "cartesian": {"pattern", "jitter", "partitions", "calibration", "te_ms", "tr_ms"},
}


@dataclass(frozen=True)
class SequenceOptions:
    """The options that only some trajectories have. `None` is an option that was not given."""

    duration_ms: float | None = None
    pattern: str | None = None
    jitter: float | None = None
    partitions: str | None = None
    calibration: int | None = None
    acceleration: float | None = None
    te_ms: float | None = None
    tr_ms: float | None = None

    def trajectory(self, kind: str, matrix: Matrix, oversampling: float, dwell_us: float | None) -> Trajectory:
        """The trajectory of that kind. An option that it has no use for is refused."""
        self._check(kind, matrix)
        duration_ms = 35.0 if self.duration_ms is None else self.duration_ms
        acceleration = 1.0 if self.acceleration is None else self.acceleration
        dwell_us = NYQUIST_DWELL_S * 1e6 if dwell_us is None else dwell_us
        positive(**{"--duration-ms": duration_ms, "--acceleration": acceleration, "--dwell-us": dwell_us})
        pattern, jitter, dwell_s = self.pattern or "full", self.jitter or 0.0, dwell_us / 1e6
        te_s, tr_s = (None if ms is None else ms / 1e3 for ms in (self.te_ms, self.tr_ms))
        if kind == "epi":
            return epi(duration_ms / 1e3, oversampling, pattern=pattern, jitter=jitter, nyquist_dwell_s=dwell_s)
        if kind == "spiral":
            return spiral(duration_ms / 1e3, oversampling, acceleration=acceleration, nyquist_dwell_s=dwell_s)
        if kind == "radial":
            size = max(matrix)
            spokes = math.ceil(math.pi / 2 * size / acceleration)
            return radial(size, oversampling, spokes=spokes, te_s=te_s, tr_s=tr_s, nyquist_dwell_s=dwell_s)
        both_axes = matrix[2] > 1 and self.partitions in (None, "full") and is_scattered(pattern)
        return cartesian(
            matrix,
            oversampling,
            lines=sampling_pattern(pattern, matrix[1:] if both_axes else matrix[1], jitter=jitter),
            partitions=self.partitions or "full",
            calibration=self.calibration or 0,
            te_s=te_s,
            tr_s=tr_s,
            nyquist_dwell_s=dwell_s,
        )

    def _check(self, kind: str, matrix: Matrix) -> None:
        if kind not in _USES:
            raise PecosError(f"There is no trajectory {kind!r}. Use one of {', '.join(_USES)}.")
        for name in (option.name for option in fields(self)):
            if getattr(self, name) is not None and name not in _USES[kind]:
                users = " or ".join(other for other, uses in _USES.items() if name in uses)
                raise PecosError(f"--{name.replace('_', '-')} goes with --trajectory {users}, not with {kind}.")
        if matrix[2] > 1 and kind != "cartesian":
            raise PecosError(f"A 3D --matrix goes with --trajectory cartesian, not with {kind}.")
        if matrix[2] == 1 and self.partitions:
            raise PecosError("--partitions needs a 3D --matrix, such as 120,120,30.")


def subject_named(text: str) -> Subject:
    """`shepp-logan`, `head`, `spins:X,Y/X,Y` with places in FOVs, or the path of a picture."""
    if text == "shepp-logan":
        return shepp_logan()
    if text == "head":
        return head_3d()
    if text.startswith("spins:"):
        try:
            return Spins([[float(word) for word in place.split(",")] for place in text[6:].split("/")])
        except ValueError:
            raise PecosError(f"Give spins by their places in FOVs, as in spins:0.1,0/-0.2,0.25, not {text}.") from None
    if not Path(text).is_file():
        raise PecosError(f"The object {text!r} is not shepp-logan, head, spins:X,Y or an existing picture file.")
    if Path(text).suffix.lower() == ".npy":
        return Picture(read_array(Path(text)))
    from PIL import Image, UnidentifiedImageError

    try:
        with Image.open(text) as picture:
            grey = np.asarray(picture.convert("F"))
    except (UnidentifiedImageError, Image.DecompressionBombError):
        raise PecosError(f"{text} cannot be read as a picture. Give a .npy array, or a PNG, JPEG or TIFF.") from None
    return Picture(grey / (grey.max() or 1))


def read_array(path: Path) -> Array:
    """The array in a `.npy` file."""
    with path.open("rb") as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except (ValueError, EOFError):
            raise PecosError(f"{path} is not a .npy file of numbers. Write it with numpy.save.") from None

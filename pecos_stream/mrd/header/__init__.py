"""What the XML header says about a scan. Triples are (x, y, z), as in the format."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ..readout import ReadoutHead, Vector

Parameters = Mapping[str, int | float | str]


@dataclass(frozen=True)
class Space:
    """A matrix and the field of view that it spans. Every entry is positive."""

    matrix: tuple[int, int, int]
    fov_mm: Vector


@dataclass(frozen=True)
class CounterRange:
    """The values that an encoding counter takes."""

    minimum: int
    maximum: int
    center: int

    @property
    def size(self) -> int:
        """How many they are."""
        return self.maximum - self.minimum + 1


@dataclass(frozen=True)
class Multiband:
    """Slices that are excited together, and the blips along z that shift them against each other."""

    factor: int
    spacing_mm: tuple[float, ...] = ()  # dZ, as listed
    delta_kz_per_mm: float = 0.0  # the step of kz from one line to the next, in cycles per mm
    calibration: str = "separable2D"  # or full3D, or other
    calibration_encoding: int = 0  # the encoding space of the calibration lines


@dataclass(frozen=True)
class Diffusion:
    """One entry of the diffusion table."""

    b_value: float  # s/mm²
    direction: Vector  # (rl, ap, fh), which is LPS; as stated, so not always of unit length


@dataclass(frozen=True)
class Encoding:
    """One encoding space."""

    encoded: Space
    recon: Space
    trajectory: str = "cartesian"  # lower case
    limits: Mapping[str, CounterRange] = field(default_factory=dict)  # by `ReadoutHead` field: step_1, slice, ...
    description: str = ""  # identifier of the trajectory description, such as ConventionalEPI
    parameters: Parameters = field(default_factory=dict)  # of the trajectory description
    acceleration: tuple[int, int] = (1, 1)  # along step_1 and step_2
    calibration_mode: str = ""  # lower case: embedded, separate, interleaved, ...
    fov_known: bool = True  # False where the FOV is made up, so that physical units of k mean nothing
    interleaving: str = ""  # the counter over which the lines take turns, or "other"
    multiband: Multiband | None = None  # None for a factor of 1 too
    echo_train_length: int | None = None


@dataclass(frozen=True)
class Header:
    """The usable part of a header, and what had to be assumed to make it so."""

    encodings: tuple[Encoding, ...]
    frequency_hz: float | None = None
    field_strength_t: float | None = None
    receiver_channels: int | None = None
    noise_bandwidth: float | None = None  # relativeReceiverNoiseBandwidth
    parameters: Parameters = field(default_factory=dict)  # userParameters
    # TR, TE, TI and echo_spacing in ms, and flipAngle_deg.
    sequence: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    details: Mapping[str, str] = field(default_factory=dict, repr=False)  # patient, study and system; never logged
    assumptions: tuple[str, ...] = ()
    diffusion_counter: str = ""  # diffusionDimension: the `ReadoutHead` counter that indexes `diffusion`
    diffusion: tuple[Diffusion, ...] = ()
    waveforms: tuple[str, ...] = ()  # the announced types, in lower case: ecg, gradientwaveform, ...

    def diffusion_of(self, head: ReadoutHead) -> Diffusion | None:
        """The diffusion weighting of a readout or a frame, where the table tells it."""
        if not self.diffusion_counter:
            return self.diffusion[0] if len(set(self.diffusion)) == 1 else None
        index: int = getattr(head, self.diffusion_counter)
        return self.diffusion[index] if index < len(self.diffusion) else None

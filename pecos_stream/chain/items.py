"""What flows between gadgets, besides the format's own `Readout` and `Image`.

Readout -> locate -> Placed -> buffer -> Frame -> art or fft -> Reconstruction -> finish -> Image
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ..mrd.image import Attributes, ImageType
from ..mrd.readout import ReadoutHead, Vector
from ..recon.arrays import Complex, Real
from ..recon.model.grid import Grid
from ..recon.model.kspace import KSpace, Samples

if TYPE_CHECKING:  # they load numba, which a client does not need
    from ..recon.model.problem import Problem
    from ..recon.model.sampling import Samplings
else:
    Problem = Samplings = Any


@dataclass(slots=True)
class Placed:
    """A readout whose samples each have their k."""

    head: ReadoutHead
    samples: Samples


@dataclass(frozen=True)
class Frame:
    """All that was measured for one image."""

    head: ReadoutHead  # of the readout nearest the centre of k-space
    grid: Grid
    fov_mm: Vector  # (x, y, z), spanned by `grid.matrix`
    kspace: KSpace
    calibration: KSpace | None = None  # lines measured for the coil maps alone
    maps: Complex | None = None  # [coil, z, y, x] on `grid`, of unit norm over the coils; for one coil, exp(iφ)
    refine_radius: float | None = None  # cycles per FOV within which ART may correct `maps`; None keeps them
    field_hz: Real | None = None  # [z, y, x] on `grid`; it adds exp(-2πi·field·t) to the signal
    attributes: Attributes = field(default_factory=dict)  # passed on to the frame's images
    warp: Real | None = None  # [3, z, y, x] on `grid`, in FOVs along (z, y, x): the gradients encode r as r + warp
    problem: Problem | None = field(default=None, repr=False, compare=False)  # `equations`, kept for the next gadget
    folded_maps: Complex | None = None  # like `maps`, for a part of the object that has folded over; zero elsewhere
    coil_mix: Complex | None = None  # [coil, receiver], where the coils are combinations of the scanner's
    spent_s: float = 0.0  # on the frame so far, which counts towards a deadline

    def equations(self, samplings: Samplings | None = None) -> Problem:
        """The normal equations: `problem`, unless a gadget has since replaced what that was made from."""
        from ..recon.model.problem import normal_equations

        source = self.kspace, self.grid, self.field_hz, self.warp
        if self.problem is not None and self.problem.made_from(*source):
            return self.problem
        return normal_equations(*source, samplings)


@dataclass(frozen=True)
class Reconstruction:
    """Pixels on the model's grid, before they are cropped and scaled."""

    head: ReadoutHead
    grid: Grid
    fov_mm: Vector
    pixels: Real | Complex  # [z, y, x] on `grid`; magnitudes are in the data's unit per FOV, phases in radians
    series: str = "pecos"  # images of one name and encoding space form one series
    image_type: ImageType = ImageType.MAGNITUDE
    attributes: Attributes = field(default_factory=dict)

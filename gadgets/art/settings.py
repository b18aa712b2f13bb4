"""The settings of `art`."""

from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from pecos_stream.chain import GadgetSettings
from pecos_stream.recon.priors.weights import Penalty
from pecos_stream.recon.solvers.denoising import Denoise


class Settings(GadgetSettings):
    schedule: Literal["simultaneous", "sequential"] = Field(
        "simultaneous", description="All samples at once, or one after another as published."
    )
    project: bool = Field(True, description="Keep the image real and non-negative under the phase map.")
    denoise: Denoise = Field(
        "normal",
        description="Simultaneous only: how much noise is taken out. `off` returns the samples' own noise; `light` "
        "leaves half of it, `normal` a fifth, and `strong` none, at the cost of faint detail.",
    )
    penalty: Literal["patches", "gentle", "none", "tikhonov", "tv", "wavelet"] | None = Field(
        None,
        description="If unset: `patches` in the simultaneous schedule, `none` in the sequential one, "
        "which also takes `tikhonov` and `tv`.",
    )
    weight: NonNegativeFloat | None = Field(
        None,
        description="Of a penalty other than `patches`. Simultaneous: relative to the object's level, and taken "
        "from the noise if unset. Sequential: the published β for each sample, 1e-6 if unset.",
    )
    iterations: PositiveInt | None = Field(None, description="Simultaneous only. If unset, as many as are needed.")
    relaxation: float = Field(0.1, gt=0, lt=2, description="Sequential only: the step λ.")
    sweeps: PositiveInt = Field(10, description="Sequential only: passes through all samples.")
    deadline_s: PositiveFloat | None = Field(
        None, description="Give up on a frame after this long, and send its conventional image, marked as such."
    )
    complex: bool = Field(False, description="Send complex pixels, with the object's own phase, and not the magnitude.")
    send_fft: bool = Field(False, description="Also send the conventional image, as a series of its own.")
    send_phase: bool = Field(False, description="Also send the phase map (of the first coil), as a series of its own.")
    send_removed: bool = Field(
        False, description="Also send what was removed or filled in: the image less the conventional one."
    )
    send_snr: bool = Field(
        False, description="Also send the image over the noise that its samples put in each pixel, before denoising."
    )

    @model_validator(mode="after")
    def _suits_schedule(self) -> Self:
        if self.schedule == "sequential" and self.penalty in ("patches", "gentle", "wavelet"):
            raise ValueError(f"the sequential schedule has no penalty {self.penalty}: use tikhonov or tv")
        if self.schedule == "simultaneous" and not self.project and self.penalty not in (None, "none"):
            raise ValueError("the simultaneous schedule's penalties need a real image: keep project on")
        if self.penalty == "patches" and self.weight is not None:
            raise ValueError("the penalty patches has no weight: set denoise")
        return self

    @property
    def prior(self) -> Penalty | Literal["patches"]:
        """The penalty in force. A weight alone asks for `gentle`, as it does in chain files of version 0.1."""
        if self.schedule == "sequential" or not self.project:
            return self.penalty or "none"
        return self.penalty or ("patches" if self.weight is None else "gentle")

"""A B0 map and the gradients' non-linearity, put on each frame's grid."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, FiniteFloat, PositiveFloat, field_validator, model_validator

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Frame
from pecos_stream.errors import PecosError
from pecos_stream.mrd.field_file import FieldMap, is_nifti, read_field_map
from pecos_stream.mrd.geometry import K_SIGNS, Signs, is_siemens, k_signs, read_signs, spelt_signs
from pecos_stream.mrd.image import Attributes
from pecos_stream.recon.arrays import Array, Real
from pecos_stream.recon.maps.field.polynomial import TERM, evaluate
from pecos_stream.recon.model.sampling import Samplings

from . import echo, placing, taming

Polynomial = Annotated[dict[str, FiniteFloat], Field(max_length=2000)]  # a full one of degree 20 has 1771 terms

_MUCH = 0.05  # of the signal: worth a warning


class Settings(GadgetSettings):
    """Settings of `field_map`."""

    file: Path | None = Field(
        None,
        description="Off-resonance in Hz, on the server's side, at any resolution. A NIfTI file, or a `.npy` from "
        "`pecos-stream fieldmap`, is placed by its own geometry. Any other `.npy` is `[y, x]`, `[slice, y, x]` or "
        "`[z, y, x]` across the image's own FOV, unless `fov_mm` is set.",
    )
    fov_mm: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = Field(
        None,
        description="If set, `file` is a `[z, y, x]` volume of this size (x, y, z) about the isocentre, along the axes "
        "of the readouts' `position`. One such map serves slices of any place and tilt.",
    )
    scale: FiniteFloat = Field(1.0, description="Factor on `file`: -1 reverses its sign, and 0.159155 is for rad/s.")
    polynomial: Polynomial = Field(
        {},
        description="Off-resonance in Hz as coefficients of x, y and z in mm from the isocentre, such as "
        "`{1 = 12.0, x = 0.4, x2 = 0.03, yz = -0.01}`. It is added to `file`.",
    )
    echo_ms: float | None = Field(
        None,
        ge=-1e4,
        le=1e4,
        description="How long the field has acted when the centre of k-space is sampled: TE for a gradient echo, 0 for "
        "a spin echo. If unset, whichever of 0 and the header's TE leaves the image the smoother phase.",
    )
    warp_x: Polynomial = Field(
        {},
        description="Non-linearity of the x gradient: the mm by which it displaces each point, as a polynomial like "
        "`polynomial`, such as `{x3 = -1e-5, xy2 = 2e-5}`.",
    )
    warp_y: Polynomial = Field({}, description="The same for the y gradient.")
    warp_z: Polynomial = Field({}, description="The same for the z gradient.")
    k_signs: Annotated[Signs, BeforeValidator(read_signs)] | None = Field(
        None,
        description="As `finish.k_signs`, which follows it. Set it where that is needed, or the map lies mirrored.",
    )

    @field_validator("polynomial", "warp_x", "warp_y", "warp_z")
    @classmethod
    def _known_terms(cls, polynomial: dict[str, float]) -> dict[str, float]:
        if not all(TERM.fullmatch(term) for term in polynomial):
            raise ValueError("name each term as 1, or as a product such as x, y2 or x2yz")
        return polynomial

    @model_validator(mode="after")
    def _of_a_file(self) -> Self:
        if self.fov_mm and not self.file:
            raise ValueError("fov_mm is the size of the map in `file`, which is not set")
        if self.scale != 1 and not self.file:
            raise ValueError("scale is a factor on the map in `file`, which is not set")
        return self


@gadget
def field_map(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    """Put a B0 map and the gradients' non-linearity into the encoding model, which gives each point the phase
    exp(-2πi(k·(r + warp) + field·t)).

    Frames pass unchanged unless `file`, `polynomial` or a warp is set. A map is interpolated linearly, and held at its
    edge values where the model reaches past it.
    """
    warped = settings.warp_x or settings.warp_y or settings.warp_z
    if not (settings.file or settings.polynomial or warped):
        yield from frames
        return
    stored = _stored(settings.file, settings, context) if settings.file else None
    signs, samplings = settings.k_signs or k_signs(context.header), Samplings()
    for frame in frames:
        frame = replace(frame, attributes=frame.attributes | {K_SIGNS: spelt_signs(signs)})
        if warped:
            frame = _with_warp(frame, settings, signs, context)
        if stored or settings.polynomial:
            frame = _with_field(frame, stored, settings, signs, samplings, context)
        yield frame


def _stored(file: Path, settings: Settings, context: Context) -> FieldMap:
    found, scale = read_field_map(file), settings.scale
    if is_nifti(file):
        if is_siemens(context.header):
            context.note(
                "On a Siemens scanner the phase grows with the frequency, so the NIfTI map's sign was reversed."
            )
            scale = -scale
        if found.affine is None and not settings.fov_mm:
            context.note("The NIfTI map has no geometry, and was laid across the image's FOV.")
    affine = placing.about_isocentre(found.hz.shape, settings.fov_mm) if settings.fov_mm else found.affine
    return FieldMap(taming.unmasked(found.hz, context) * scale, affine)


def _with_warp(frame: Frame, settings: Settings, signs: Signs, context: Context) -> Frame:
    affine, grid = placing.grid_to_lps(frame, signs, context), frame.grid
    moves_mm = [evaluate(each, affine, grid.shape) for each in (settings.warp_x, settings.warp_y, settings.warp_z)]
    with np.errstate(invalid="ignore"):
        pixels = np.tensordot(np.linalg.inv(affine[:3, :3])[::-1], moves_mm, 1)
    if grid.shape[0] == 1:
        if abs(grid.crop(pixels[0])).max() > 1:
            context.note("The warp bends a slice by more than its thickness. Only the warp within its plane is undone.")
        pixels[0] = 0
    warp = taming.tamed_warp(pixels / np.reshape(grid.matrix, (3, 1, 1, 1)), frame)
    most_mm = np.linalg.norm(grid.crop(warp).T * frame.fov_mm[::-1], axis=-1).max()
    return replace(frame, warp=warp, attributes=frame.attributes | {"PecosWarpMm": f"{most_mm:.3g}"})


def _with_field(
    frame: Frame, stored: FieldMap | None, settings: Settings, signs: Signs, samplings: Samplings, context: Context
) -> Frame:
    if not all(0 < readout.dwell_s < np.inf for readout in frame.kspace.readouts):
        raise PecosError(
            "A field map needs each sample's time, and the readouts give no dwell time. "
            "Fill in sample_time_us, or reconstruct without the map."
        )
    field: Real = np.zeros(frame.grid.shape)
    beyond = None
    if stored and stored.affine is not None:
        field, beyond = placing.in_place(stored.hz, stored.affine, placing.grid_to_lps(frame, signs, context), frame)
    elif stored:
        field = placing.across_fov(stored.hz, frame, signs, context)
    if settings.polynomial:
        field += evaluate(settings.polynomial, placing.grid_to_lps(frame, signs, context), frame.grid.shape)
    field = taming.off_resonance(field, frame, context)
    field, squeezed = taming.tamed_field(field, frame, context, fitted=bool(settings.polynomial))
    frame = replace(frame, field_hz=np.ascontiguousarray(field, np.float32))
    echo_ms = settings.echo_ms
    te_ms = echo.header_ms(frame, context) if echo_ms is None else 0.0
    if te_ms or any(where is not None and where.any() for where in (beyond, squeezed)):
        frame = replace(frame, problem=frame.equations(samplings))
    if echo_ms is None:
        echo_ms = te_ms and echo.found_ms(frame, te_ms, context)
    if _share(frame, beyond) > _MUCH:
        context.warn(
            f"More than {_MUCH:.0%} of the signal lies outside the field map, whose edge values were used there. "
            "Measure a map that covers the image, or check the geometry of both."
        )
    if _share(frame, squeezed) > _MUCH:
        context.warn(
            f"The field piles more than {_MUCH:.0%} of the signal up in places where it cancels the gradient, and no "
            "map can separate that: the image is smeared there. Shim, or use a higher bandwidth."
        )
    attributes: Attributes = {
        "PecosFieldHz": [f"{field.min():.6g}", f"{field.max():.6g}"],
        "PecosFieldEchoMs": f"{echo_ms:g}",
    }
    return echo.after(replace(frame, attributes=frame.attributes | attributes), echo_ms)


def _share(frame: Frame, where: Array | None) -> float:
    """Of the signal that stands out from the noise, within the FOV."""
    if where is None or not (where := frame.grid.crop(where)).any():
        return 0.0
    problem = frame.equations()
    power = frame.grid.crop(problem.magnitude) ** 2 - 2 * problem.noise**2 * frame.kspace.coils
    return float(power[where].sum() / power.sum()) if power.sum() > 0 else 0.0

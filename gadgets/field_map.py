"""A calibrated B0 map, put on each frame's grid."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, field_validator, model_validator

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Frame
from pecos_stream.errors import PecosError
from pecos_stream.mrd.geometry import is_orthonormal, orthonormal
from pecos_stream.mrd.image import Attributes
from pecos_stream.recon.arrays import Array, Real
from pecos_stream.recon.model.field import coherence
from pecos_stream.recon.model.kspace import KSpace
from pecos_stream.recon.model.sampling import Samplings

_TERM = re.compile(r"1|([xyz][1-9]?){1,9}")
_MAX_HZ = 1e7  # far past any receiver's bandwidth


class Settings(GadgetSettings):
    """Settings of `field_map`."""

    file: Path | None = Field(
        None,
        description="A `.npy` array of off-resonance in Hz, on the server's side, at any resolution: `[y, x]`, "
        "`[slice, y, x]` or `[z, y, x]` across the image's own FOV, unless `fov_mm` is set.",
    )
    fov_mm: tuple[PositiveFloat, PositiveFloat, PositiveFloat] | None = Field(
        None,
        description="If set, `file` is a `[z, y, x]` volume of this size (x, y, z) about the isocentre, along the axes "
        "of the readouts' `position`. One such map serves slices of any place and tilt.",
    )
    polynomial: dict[str, float] = Field(
        {},
        max_length=300,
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

    @field_validator("polynomial")
    @classmethod
    def _known_terms(cls, polynomial: dict[str, float]) -> dict[str, float]:
        if not all(_TERM.fullmatch(term) for term in polynomial):
            raise ValueError("name each term as 1, or as a product such as x, y2 or x2yz")
        return polynomial

    @model_validator(mode="after")
    def _size_of_a_file(self) -> Self:
        if self.fov_mm and not self.file:
            raise ValueError("fov_mm is the size of the map in `file`, which is not set")
        return self


@gadget
def field_map(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    """Attach a calibrated B0 map, which adds exp(-2πi·field·t) to each pixel's signal in the encoding model.

    Frames pass unchanged unless `file` or `polynomial` is set. A map is interpolated linearly, and held at its edge
    values where the model reaches past it.
    """
    if not (settings.file or settings.polynomial):
        yield from frames
        return
    stored = _read(settings.file) if settings.file else None
    samplings = Samplings()
    for frame in frames:
        if not all(0 < readout.dwell_s < np.inf for readout in frame.kspace.readouts):
            raise PecosError(
                "A field map needs each sample's time, and the readouts give no dwell time. "
                "Fill in sample_time_us, or reconstruct without the map."
            )
        field = np.zeros(frame.grid.shape)
        if settings.polynomial:
            field += _evaluate(settings.polynomial, _places_mm(frame, context))
        if stored is not None and settings.fov_mm:
            places = _places_mm(frame, context) / np.reshape(settings.fov_mm, (3, 1, 1, 1))
            if abs(frame.grid.crop(places)).max() > 0.5 + 1e-6:
                context.warn("The image reaches past the field map, whose edge values were used there.")
            field += _resample(stored, places[::-1])
        elif stored is not None:
            field += _resample(_own_part(stored, frame, context), _places(frame))
        if not abs(field).max() < _MAX_HZ:
            raise PecosError(
                f"The field map reaches {abs(field).max():.3g} Hz. Give it in Hz from the receiver's frequency, "
                "with positions in mm."
            )
        frame = replace(frame, field_hz=field.astype(np.float32))
        echo_ms = _echo_ms(frame, samplings, context) if settings.echo_ms is None else settings.echo_ms
        attributes: Attributes = {
            "PecosFieldHz": [f"{field.min():.6g}", f"{field.max():.6g}"],
            "PecosFieldEchoMs": f"{echo_ms:g}",
        }
        yield replace(
            frame,
            kspace=_later(frame.kspace, echo_ms),
            calibration=frame.calibration and _later(frame.calibration, echo_ms),
            attributes=frame.attributes | attributes,
        )


def _echo_ms(frame: Frame, samplings: Samplings, context: Context) -> float:
    """A gradient echo has the phase -2π·field·TE, which may wind faster than a phase map can follow."""
    times_ms = context.header.sequence.get("TE", ())
    limits = context.header.encodings[frame.head.encoding_space].limits.get("contrast")
    echo = frame.head.contrast - (limits.minimum if limits else 0) if len(times_ms) > 1 else 0
    if not (0 <= echo < len(times_ms) and 0 < times_ms[echo] <= 1e4):
        return 0.0
    assert frame.field_hz is not None
    images = frame.equations(samplings).images
    if coherence(images, frame.field_hz, 1e-3 * times_ms[echo]) <= coherence(images, frame.field_hz, 0):
        return 0.0
    context.note(
        "The phase is that of a gradient echo, so the field map acts from TE before the echo (field_map.echo_ms)."
    )
    return times_ms[echo]


def _later(kspace: KSpace, by_ms: float) -> KSpace:
    if not by_ms:
        return kspace
    return KSpace(tuple(readout.later(1e-3 * by_ms) for readout in kspace.readouts))


def _read(file: Path) -> Real:
    """`[z, y, x]`. Errors reach the client, so they name the file without its folder."""
    try:
        # Mapping the file unpickles nothing, and allocates nothing on the word of its header.
        stored = np.lib.format.open_memmap(file, mode="r")
    except OSError as error:
        raise PecosError(f"The field map {file.name} cannot be read: {error.strerror}. Check field_map.file.") from None
    except (ValueError, EOFError, SyntaxError, TokenError):
        raise PecosError(
            f"The field map {file.name} is not a whole .npy file of numbers. Write it with numpy.save."
        ) from None
    if stored.dtype.kind not in "fiu" or not 1 <= stored.ndim <= 3 or not stored.size:
        raise PecosError(
            f"The field map {file.name} holds {stored.dtype} of shape {stored.shape}. "
            "It must be real numbers in Hz, as [y, x] or [z, y, x]."
        )
    field = np.array(stored, float, ndmin=3)
    if bad := np.count_nonzero(~np.isfinite(field)):
        raise PecosError(
            f"{bad} values of the field map {file.name} are not finite. "
            "Fill them with a smooth continuation of the field, such as the nearest measured value."
        )
    return field


def _own_part(stored: Real, frame: Frame, context: Context) -> Real:
    """The planes of a map across the FOV that belong to this frame."""
    limits = context.header.encodings[frame.head.encoding_space].limits.get("slice")
    first, slices = (limits.minimum, limits.maximum - limits.minimum + 1) if limits else (0, None)
    planes, index, volume = len(stored), frame.head.slice - first, frame.grid.matrix[0] > 1
    if planes == 1 or volume:
        if (slices or 1) > 1 or index > 0:
            context.warn("One field map was used for every slice. Give one plane a slice, or set field_map.fov_mm.")
        if volume and planes == 1:
            context.warn("The field map has one plane, which was used throughout the volume.")
        return stored
    if slices not in (None, planes) or not 0 <= index < planes:
        raise PecosError(
            f"The field map has {planes} planes, and the scan has {slices or f'a slice {frame.head.slice} among its'} "
            "slice(s). Give one plane a slice, or set field_map.fov_mm if the map is a volume about the isocentre."
        )
    if slices is None:
        context.note("The header does not count the slices; plane n of the field map was used for slice n.")
    return stored[index : index + 1]


def _places(frame: Frame) -> Array:
    """`[3, z, y, x]`: each pixel's (z, y, x) in FOVs from the image's centre."""
    return np.stack(np.meshgrid(*map(frame.grid.positions, range(3)), indexing="ij"))


def _places_mm(frame: Frame, context: Context) -> Array:
    """`[3, z, y, x]`: each pixel's (x, y, z) in mm from the isocentre."""
    head = frame.head
    if not context.header.encodings[head.encoding_space].fov_known:
        raise PecosError(
            "The header gives no FOV, so a field map in mm cannot be placed. "
            "Mend fieldOfView_mm, or give field_map.file alone, as an array across the image."
        )
    if not np.isfinite(head.position).all():
        raise PecosError("The readouts' position is not finite, so a field map in mm cannot be placed. Mend it.")
    directions = head.read_dir, head.phase_dir, head.slice_dir
    if not is_orthonormal(directions):
        context.warn("The readouts' directions are missing or skewed, and were guessed to place the field map.")
    axes = np.transpose(orthonormal(directions)) * frame.fov_mm
    return np.asarray(np.tensordot(axes, _places(frame)[::-1], 1) + np.reshape(head.position, (3, 1, 1, 1)))


def _evaluate(polynomial: dict[str, float], places_mm: Array) -> Real:
    field = np.zeros(places_mm.shape[1:])
    with np.errstate(over="ignore", invalid="ignore"):
        for term, coefficient in polynomial.items():
            powers = re.findall(r"([xyz])(\d?)", term)
            field += coefficient * math.prod(places_mm["xyz".index(axis)] ** int(n or 1) for axis, n in powers)
    return field


def _resample(stored: Real, places: Array) -> Real:
    """The map at `places[3, ...]`, in units of its own size. Its pixel i of n lies at (i - n // 2) / n."""
    from scipy.ndimage import map_coordinates

    indices = [along * n + n // 2 for along, n in zip(places, stored.shape, strict=True)]
    return np.asarray(map_coordinates(stored, indices, order=1, mode="nearest"))

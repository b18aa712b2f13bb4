"""Measure a B0 map, and write it in the forms that are used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...chain.context import Advance, Notice
from ...errors import PecosError
from ...mrd.field_file import FieldMap, encode_field_map, is_nifti
from ...mrd.files.atomic import check_writable, replacing
from ...mrd.geometry import is_siemens
from ...mrd.readout import Scan
from ...recon.arrays import Array, Real
from ...recon.maps.field.measuring import Measured, measure
from ...recon.maps.field.polynomial import evaluate, fit
from ...sources.marge.field_text import write_fit
from .echoes import Echoes, Reporter, gather
from .picture import draw

MOST_DEGREE = 10
_OFF_TUNE = 0.3  # of the range of offsets that the echoes tell apart; at 0.5 the choice is a toss-up
_UNSETTLED = 0.5  # pixels
_MISFIT = 0.05  # of the signal


@dataclass(frozen=True)
class Survey:
    """A measured field. Arrays are `[z, y, x]`, and lie as the scan's images do."""

    field: FieldMap
    inside: Array  # where it was measured; elsewhere it is continued smoothly
    before: Real  # the first echo
    after: Real  # the same under the map
    pixel_mm: Real
    polynomial: dict[str, float] | None  # None if the scan does not say where it lies
    left_hz: Real | None  # the map less the polynomial
    true_sign: int  # the factor that makes it the frequency as the scanner's own maps have it


def survey(
    scans: Sequence[Scan],
    times_ms: Sequence[float] | None = None,
    *,
    degree: int = 4,
    chain: str = "default",
    settings: Mapping[str, Any] | None = None,
    report: Reporter = lambda report: None,
) -> Survey:
    """Measure the field from the echoes of one scan, or of several that differ in their timing alone.

    `times_ms` is how long the field has acted at the centre of each echo's k-space, up to a constant. It defaults to
    the headers' TE.
    """
    if not 0 <= degree <= MOST_DEGREE:
        raise PecosError(f"The polynomial's degree may be from 0 to {MOST_DEGREE}, not {degree}.")
    echoes = gather(scans, times_ms, chain, settings or {}, report)
    first, affine = echoes.frames[0][0], echoes.affine
    pixel_mm = np.divide(first.fov_mm[::-1], first.grid.matrix)
    # Slices that do not say where they lie need not be neighbours, so they are held far apart.
    pixel_mm[0] = abs(echoes.step_mm or 10 * max(first.fov_mm))
    found = measure(
        [[frame.kspace for frame in frames] for frames in echoes.frames],
        [1e-3 * time for time in echoes.times_ms],
        first.grid,
        pixel_mm,
        lambda fraction: report(Advance("field map", fraction)),
    )
    hz, weights, before, after = (
        _finished(each, echoes) for each in (found.hz, found.weights, found.before, found.after)
    )
    inside = weights > 0
    if not inside.any():
        raise PecosError("The object lies outside the FOV, so there is no field to measure in it.")
    _tell(found, hz[inside], echoes, report)
    polynomial = left_hz = None
    if affine is not None:
        # The map is smooth already, so that bright parts need count no more than others.
        polynomial = fit(hz, np.minimum(weights, np.median(weights[inside])), affine, degree)
        left_hz = hz - evaluate(polynomial, affine, hz.shape)
        rms = np.sqrt(np.mean(left_hz[inside] ** 2))
        report(Notice("info", f"A polynomial of degree {degree} follows the map to {rms:.3g} Hz rms in the object."))
    sign = -1 if is_siemens(echoes.header) else 1
    return Survey(FieldMap(hz, affine), inside, before, after, pixel_mm, polynomial, left_hz, sign)


def _finished(values: Real, echoes: Echoes) -> Real:
    """Cropped and mirrored as `finish` does it, except that a map does not repeat past its edge."""
    grid = echoes.frames[0][0].grid
    for axis, (pixels, kept) in enumerate(zip(grid.shape, grid.matrix, strict=True)):
        if pixels > 1:
            values = values.take(
                pixels // 2 + echoes.signs[2 - axis] * (np.arange(kept) - kept // 2), axis, mode="clip"
            )
    return values


def _tell(found: Measured, hz: Real, echoes: Echoes, report: Reporter) -> None:
    low, middle, high = np.percentile(hz, [1, 50, 99])
    times = ", ".join(f"{time:g}" for time in echoes.times_ms)
    report(Notice("info", f"From echoes at {times} ms, the field runs from {low:.0f} to {high:.0f} Hz in the object."))
    doubts = {
        f"The map's median is {middle:.0f} Hz, and these echoes cannot tell it from one {found.range_hz:.0f} Hz higher "
        "or lower. Tune the scanner's frequency, or bring the echoes closer.": abs(middle) > _OFF_TUNE * found.range_hz,
        "The two echoes run in opposite directions, so gradient delays show as a false slope along the readout. "
        "Take them in one direction, or add a third.": found.opposed,
        f"The map did not settle: after {found.rounds} rounds it still moved the image by {found.unsettled:.1f} "
        "pixels. Measure it with more averages, or a higher bandwidth.": found.unsettled > _UNSETTLED,
        f"The map does not explain the phase of {found.misfit:.0%} of the signal: fat, motion, or wraps too close to "
        "follow. Look at its picture, and bring the echoes closer, or into phase for fat.": found.misfit > _MISFIT,
    }
    for doubt in filter(doubts.get, doubts):
        report(Notice("warning", doubt))


def outputs(path: Path, inputs: Sequence[Path] = ()) -> list[Path]:
    """The map's file, its picture, and its polynomial as a chain and for MaRGE, once it is sure they can be written."""
    if not (is_nifti(path) or path.suffix.lower() == ".npy"):
        raise PecosError(f"A field map is written as .npy, .nii or .nii.gz, not as {path.name}.")
    stem = Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
    files = [path, *(path.with_name(stem + ending) for ending in (".png", "-chain.toml", "-marge.txt"))]
    for file in files:
        check_writable(file, inputs)
    return files


def write(found: Survey, path: Path, inputs: Sequence[Path] = ()) -> list[Path]:
    """Write the `outputs` that there are, and name them."""
    import tomli_w

    field = FieldMap(found.field.hz * (found.true_sign if is_nifti(path) else 1), found.field.affine)
    contents = [
        encode_field_map(field, path),
        draw(found.before, found.after, found.field.hz, found.left_hz, found.inside, found.pixel_mm),
    ]
    if found.polynomial is not None:
        chain = {"extends": "default", "gadget": [{"name": "field_map", "polynomial": found.polynomial}]}
        contents += [tomli_w.dumps(chain).encode(), write_fit(found.polynomial).encode()]
    files = outputs(path, inputs)[: len(contents)]
    for file, content in zip(files, contents, strict=True):
        with replacing(file, inputs) as draft:
            draft.write_bytes(content)
    return files

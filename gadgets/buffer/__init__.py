"""Readouts gathered into frames."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Literal

from pydantic import Field

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Frame, Placed
from pecos_stream.chain.readouts import CONTINUED, PlacedRun
from pecos_stream.errors import PecosError
from pecos_stream.mrd.runs import cut
from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.model.kspace import KSpace, Samples

from .bands import OVERLAID, Band, Overlaid, members
from .calibration import centred
from .counters import Numbering, frame_counters
from .frames import Frames
from .interleaved import with_pooled_lines
from .open_frame import LITTLE, OpenFrame
from .repeats import Meaning, Part, Repeats, averaged, first_take, takes_of
from .unmodelled import doubt_frame, doubt_header

FrameCounter = Literal[
    "slice", "contrast", "phase", "repetition", "set", "average", "segment", "step_2",
    "user_0", "user_1", "user_2", "user_3", "user_4", "user_5", "user_6", "user_7",
]  # fmt: skip


class Settings(GadgetSettings):
    """What makes a frame."""

    counters: tuple[FrameCounter, ...] = Field(
        ("slice", "contrast", "phase", "repetition", "set"),
        description="The counters whose values tell one image from another. Readouts that differ only in others "
        "go into one image. The header's `diffusionDimension` is always added; if this is unset, so are the user "
        "counters that have limits.",
    )
    repeated_lines: Meaning = Field(
        "auto",
        description="What it means that every line comes several times with the same counters. `auto` makes separate "
        "images of repeats that differ.",
    )
    align_averages: bool = Field(
        True, description="Bring averages to the phase, frequency and position of the first, where they differ."
    )


@gadget
def buffer(readouts: Iterator[Placed | PlacedRun], settings: Settings, context: Context) -> Iterator[Frame]:
    """Gather readouts into frames, one for each image, and pass each on as soon as it is complete.

    A frame closes on a LAST flag, when it fills the header's limits, when its next repetition begins, or at the end
    of the stream. Averages and segments share a frame, and averages are aligned. Calibration lines go with every frame
    of their slice; in an interleaved scan, the lines of neighbouring frames serve as such.
    """
    counters = frame_counters(settings.counters, "counters" not in settings.model_fields_set, context)
    doubt_header(context)
    frames = _gathered(readouts, counters, settings, context)
    interleaved = any(encoding.calibration_mode == "interleaved" for encoding in context.header.encodings)
    yield from with_pooled_lines(frames, counters, context) if interleaved else frames


def _gathered(
    readouts: Iterator[Placed | PlacedRun], counters: list[str], settings: Settings, context: Context
) -> Iterator[Frame]:
    frames = Frames(counters, context)
    repeats, numbering = Repeats(settings.repeated_lines, context), Numbering(context.header)
    unusable: list[str] = []
    made = split = False

    def closed() -> Iterator[OpenFrame]:
        for placed in cut(readouts, frames.together):
            if isinstance(placed, PlacedRun):
                frames.take_run(placed)
            else:
                yield from frames.take(placed)
        yield from frames.finish()

    for frame in closed():
        if frame.readouts:
            made = True
            split = split or _warn_if_split(frame, frames, context)
            yield from _finished(frame, frames, repeats, numbering, settings.align_averages, context)
        elif len(unusable) < 4:
            unusable.append(frames.named(frame))
    if unusable:  # raised last, so that one bad frame does not cost the others
        raise PecosError(
            f"There is no image for {'; '.join(unusable)}, because no readout has usable samples: they, or their "
            "trajectory, are not finite. Check the receiver and the converter."
        )
    if frames.calibrations and not made:
        context.warn("Every readout is flagged as calibration only, so none is image data.")


def _finished(
    frame: OpenFrame, frames: Frames, repeats: Repeats, numbering: Numbering, align: bool, context: Context
) -> Iterator[Frame]:
    doubt_frame(frame, context)
    layout = frame.layout
    coils = Counter(len(samples.data) for samples in frame.readouts).most_common(1)[0][0]
    readouts = frame.timed(_usable(frame.readouts, coils, "Readouts", context))
    heads = [head for head, samples in zip(frame.heads, frame.readouts, strict=True) if len(samples.data) == coils]
    grid, fov_mm = layout.grid, layout.encoding.recon.fov_mm
    if grid.shape[0] > 1 and _one_plane(readouts):
        context.warn(
            f"The header describes {grid.matrix[0]} planes, but the data have no encoding along z; "
            "each frame was made one plane."
        )
        fov_mm = (fov_mm[0], fov_mm[1], fov_mm[2] / grid.matrix[0])
        grid = Grid((1, *grid.matrix[1:]), (1, *grid.shape[1:]))
    whole, repeated = Part(frame.head, heads, readouts), frame.repeats
    for part in repeats.parts(whole, layout) if repeated else [whole]:
        head, attributes = numbering(part.head, [*frames.counters, part.counter])
        head, readouts = replace(head, flags=head.flags & ~CONTINUED), part.readouts
        takes = takes_of(part, layout) if repeated else [range(len(readouts))]
        if frames.overlaid(frame):
            assert layout.encoding.multiband
            attributes = {**attributes, OVERLAID: str(layout.encoding.multiband.factor)}
            bands, kspace = _bands(frame, frames, coils, context), KSpace(tuple(readouts))
            yield Overlaid(
                head, grid, fov_mm, kspace, attributes=attributes, bands=bands, takes=takes, align_takes=align
            )
            continue
        reference = _reference(frame, frames, coils, context)
        if align and len(takes) > 1:
            first = first_take(reference)
            readouts, changed = averaged(readouts, takes, grid, KSpace(tuple(first)) if first else None, context)
            reference = first if changed else reference  # its later averages would cancel as the image's did
        calibration = KSpace(tuple(reference)) if reference else None
        yield Frame(head, grid, fov_mm, KSpace(tuple(readouts)), calibration, attributes=attributes)


def _usable(lines: list[Samples], coils: int, what: str, context: Context) -> list[Samples]:
    kept = [samples for samples in lines if len(samples.data) == coils]
    if len(kept) < len(lines):
        context.warn(f"{what} that do not have the {coils} channels of their frame were dropped.")
    return kept


def _reference(frame: OpenFrame, frames: Frames, coils: int, context: Context) -> list[Samples]:
    if frame.calibration:
        # In place, so that later frames without lines of their own also get a centre without gaps.
        reference = frame.calibration
        reference += frame.both
        frame.both = []
    else:
        reference = frames.calibrations.nearest(frame.head, frame.layout.encoding)
    return centred(_usable(reference, coils, "Calibration lines", context), context)


def _bands(frame: OpenFrame, frames: Frames, coils: int, context: Context) -> tuple[Band, ...]:
    encoding, bands = frame.layout.encoding, []
    for head, offset_mm in members(frame.head, frames.calibrations.heads(), encoding):
        lines = _usable(frames.calibrations.nearest(head, encoding), coils, "Calibration lines", context)
        if not lines:
            return ()
        bands.append(Band(head, offset_mm, KSpace(tuple(centred(lines, context)), borrowed=True)))
    return tuple(bands)


def _one_plane(readouts: list[Samples]) -> bool:
    first = readouts[0].k[0][0]
    return all(len(samples.k[0]) == 1 and samples.k[0][0] == first for samples in reversed(readouts))


def _warn_if_split(frame: OpenFrame, frames: Frames, context: Context) -> bool:
    """Warn of a frame with too little data, and return whether the counter that split it could be named."""
    if frame.coverage >= 0.55:
        return False
    others = chain(islice(frames.open.values(), 16), islice(reversed(frames.kept.values()), 16))
    neighbours = [other for other in others if other.key[0] == frame.key[0]]
    rest = [other for other in neighbours if frame.lines and other.lines and frame.lines.isdisjoint(other.lines)]
    if not rest and frame.coverage >= LITTLE:
        return False
    differences = [
        {name for name, a, b in zip(frames.counters, frame.key[1:], other.key[1:], strict=False) if a != b}
        for other in rest or neighbours
    ]
    differences.sort(key=len)
    names = sorted(set.intersection(*differences) or differences[0]) if differences else []
    if names:
        kept = ",".join(name for name in frames.counters if name not in names)
        context.warn(
            f"Some frames have too little data for an image, because the counter {' or '.join(names)} splits their "
            f"lines. If those belong to one image, set buffer.counters to [{kept}]."
        )
    else:
        context.warn("A frame has too little data for an image: far less than the header's matrix asks for.")
    return bool(names)

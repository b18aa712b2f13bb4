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
from pecos_stream.chain.readouts import CONTINUED
from pecos_stream.errors import PecosError
from pecos_stream.recon.model.grid import Grid
from pecos_stream.recon.model.kspace import KSpace, Samples

from .calibration import centred
from .frames import Frames
from .open_frame import LITTLE, OpenFrame

FrameCounter = Literal["slice", "contrast", "phase", "repetition", "set", "average", "segment", "step_2"]


class Settings(GadgetSettings):
    """What makes a frame."""

    counters: tuple[FrameCounter, ...] = Field(
        ("slice", "contrast", "phase", "repetition", "set"),
        description="The counters whose values tell one image from another. Readouts that differ only in others "
        "go into one image.",
    )


@gadget
def buffer(readouts: Iterator[Placed], settings: Settings, context: Context) -> Iterator[Frame]:
    """Gather readouts into frames, one for each image, and pass each on as soon as it is complete.

    A frame closes on a LAST flag, when it fills the header's limits, when its next repetition begins, or at the end
    of the stream. Averages and segments share a frame. Calibration lines go with every frame of their slice.
    """
    frames = Frames(settings.counters, context)
    unusable: list[str] = []
    made = split = False

    def closed() -> Iterator[OpenFrame]:
        for placed in readouts:
            yield from frames.take(placed)
        yield from frames.finish()

    for frame in closed():
        if frame.readouts:
            made = True
            split = split or _warn_if_split(frame, frames, context)
            yield _finished(frame, frames, context)
        elif len(unusable) < 4:
            unusable.append(frames.named(frame))
    if unusable:  # raised last, so that one bad frame does not cost the others
        raise PecosError(
            f"There is no image for {'; '.join(unusable)}, because no readout has usable samples: they, or their "
            "trajectory, are not finite. Check the receiver and the converter."
        )
    if frames.calibrations and not made:
        context.warn("Every readout is flagged as calibration only, so none is image data.")


def _finished(frame: OpenFrame, frames: Frames, context: Context) -> Frame:
    encoding, grid = frame.layout.encoding, frame.layout.grid
    counts = Counter(len(samples.data) for samples in frame.readouts)
    coils = counts.most_common(1)[0][0]

    def usable(lines: list[Samples], what: str) -> list[Samples]:
        kept = [samples for samples in lines if len(samples.data) == coils]
        if len(kept) < len(lines):
            context.warn(f"{what} that do not have the {coils} channels of their frame were dropped.")
        return kept

    if frame.moved:
        context.warn(
            "Readouts from different slice positions have the same counters, and went into one image. "
            "Number the slices, or add the counter that tells them apart to buffer.counters."
        )
    readouts = frame.timed(usable(frame.readouts, "Readouts"))
    if frame.calibration:
        # In place, so that later frames without lines of their own also get a centre without gaps.
        reference = frame.calibration
        reference += frame.both
        frame.both = []
    else:
        reference = frames.calibrations.nearest(frame.head, encoding)
    reference = centred(usable(reference, "Calibration lines"), context)
    fov_mm = encoding.recon.fov_mm
    if grid.shape[0] > 1 and _one_plane(readouts):
        context.warn(
            f"The header describes {grid.matrix[0]} planes, but the data have no encoding along z; "
            "each frame was made one plane."
        )
        fov_mm = (fov_mm[0], fov_mm[1], fov_mm[2] / grid.matrix[0])
        grid = Grid((1, *grid.matrix[1:]), (1, *grid.shape[1:]))
    head = replace(frame.head, flags=frame.head.flags & ~CONTINUED)
    return Frame(head, grid, fov_mm, KSpace(tuple(readouts)), KSpace(tuple(reference)) if reference else None)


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

"""Phase-constrained ART."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, pairwise
from time import time

from pecos_stream.chain import Context, Frame, Reconstruction, gadget
from pecos_stream.chain.deadline import deadline
from pecos_stream.chain.memory import frame_bytes, is_small
from pecos_stream.errors import PecosError
from pecos_stream.recon.arrays import Progress, unwatched
from pecos_stream.recon.solvers.denoising import Solution, solve
from pecos_stream.recon.solvers.sequential import estimate_seconds
from pecos_stream.recon.solvers.simultaneous import Schedule
from pecos_stream.recon.solvers.system import System

from .images import Made, failure, fallback, images_of
from .phase import SharedMaps
from .schedules import pixel_updates, slabs
from .settings import Settings

_LONG_S = 60


@dataclass(frozen=True)
class _Slab:
    """A piece of a large volume, which any core or machine can solve."""

    task: tuple[System, Schedule, float]
    start: float  # `time()` at which the work on its frame began
    held_bytes: int  # of its frame's memory: all of it for the last slab, and none for the others


def _bytes(item: Frame | _Slab) -> int:
    return frame_bytes(item) if isinstance(item, Frame) else item.held_bytes


def _work(item: Frame | _Slab, progress: Progress, settings: Settings) -> Made | tuple[Solution | str, bool]:
    if isinstance(item, Frame):
        return images_of(item, progress, settings)
    try:
        with deadline(settings.deadline_s, item.start):
            return solve(*item.task, progress), item.held_bytes > 0
    except Exception as error:  # noqa: BLE001 - `failure` logs it
        return failure(error, settings), item.held_bytes > 0


def _affordable(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Frame]:
    for frame in frames:
        if (work := pixel_updates(frame, settings)) > context.limits.pixel_updates:
            raise PecosError(
                f"These settings ask for {work:.2g} pixel updates on one frame, over the limit pixel_updates = "
                f"{context.limits.pixel_updates:.2g}. Lower art.sweeps or art.iterations, or use the chain default."
            )
        if settings.schedule == "sequential":
            seconds = estimate_seconds(
                frame.kspace.count,
                frame.grid,
                coils=frame.kspace.coils,
                sweeps=settings.sweeps,
                project=settings.project,
                tv=settings.penalty == "tv",
                field=frame.field_hz is not None,
            )
            if seconds > _LONG_S:
                long = f"{seconds / 3600:.1f} hours" if seconds > 3600 else f"{seconds / 60:.0f} minutes"
                context.warn(f"Sequential ART will take about {long} for a frame. The chain default is far faster.")
        yield frame
        del frame


def _solved(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Made]:
    """Small frames go to the executor whole, and large ones in slabs."""
    cut: deque[tuple[Frame, float]] = deque()

    def items() -> Iterator[Frame | _Slab]:
        for frame in frames:
            start, whole = time() - frame.spent_s, True
            for task, following in pairwise(chain(slabs(frame, settings), [None])):
                if whole:
                    cut.append((frame, start))
                whole = False
                assert task is not None
                yield _Slab(task, start, 0 if following else frame_bytes(frame))
            if whole:
                yield frame
            del frame

    pieces: list[Solution | str] = []
    for result in context.map("art", partial(_work, settings=settings), items(), peak_bytes=_bytes, brief=is_small):
        if isinstance(result, Made):
            yield result
            continue
        pieces.append(result[0])
        if result[1]:
            (frame, start), done = cut.popleft(), [piece for piece in pieces if isinstance(piece, Solution)]
            if reason := next((piece for piece in pieces if isinstance(piece, str)), None):
                yield fallback(frame, settings, reason)
            else:
                yield images_of(replace(frame, spent_s=time() - start), unwatched, settings, done)
            del frame, done, pieces[:]


@gadget
def art(frames: Iterator[Frame], settings: Settings, context: Context) -> Iterator[Reconstruction]:
    """Solve for the image that explains the samples, and is real and non-negative under the frame's maps wherever they
    allow it. If that fails or overruns the deadline, send the conventional image, marked `PecosFallback`."""
    context.deadline_s = settings.deadline_s
    shared, said = SharedMaps(), set()
    for made in _solved(_affordable(frames, settings, context), settings, context):
        for notice in made.notices:
            # A warning with a frame's own figures is given once; every image carries them as attributes.
            if (kind := "".join(filter(str.isalpha, notice.text))) not in said:
                said.add(kind)
                (context.warn if notice.level == "warning" else context.note)(notice.text)
        main, *others = made.images
        yield replace(main, pixels=main.pixels * shared.phase(made.view)) if made.view else main
        yield from others

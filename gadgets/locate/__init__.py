"""Where each sample lies in k-space."""

from collections.abc import Iterator
from typing import Literal, cast, get_args

import numpy as np
from pydantic import Field

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.items import Placed
from pecos_stream.chain.readouts import LAST, ROUND, PlacedRun, check_coils, encoding_of, marker, size_bytes
from pecos_stream.errors import PecosError
from pecos_stream.mrd.readout import Readout, calibration_only
from pecos_stream.mrd.runs import ReadoutRun, Readouts, cut
from pecos_stream.recon.model.kspace import Samples

from .columns import Third
from .from_counters import Lines, Spirals
from .from_trajectory import Stored
from .line_counter import numbered
from .non_finite import finite_runs, is_finite
from .off_centre import Demodulated, OffCentre
from .phase_encoding import ZERO
from .placer import Evidence, Placer
from .units import Name

_HELD_BYTES = 256 << 20
_NOTHING = np.zeros((1, 0), np.complex64)


class Settings(GadgetSettings):
    """How to read the readouts, where the guess is wrong."""

    source: Literal["auto", "trajectory", "counters"] = Field(
        "auto",
        description="Where k comes from. `auto` takes the stored trajectory if there is one, and `counters` the "
        "counters and the header's trajectory description.",
    )
    unit: Literal["auto"] | Name = Field(
        "auto",
        description="The unit of a stored trajectory. `auto` takes the one in which it fills the encoded matrix.",
    )
    edge: float | None = Field(
        None,
        ge=1e-9,
        le=1e12,
        description="The value of a stored trajectory at the edge of the encoded matrix, for a unit without a name. "
        "It overrides `unit`.",
    )
    third_column: Third = Field(
        "auto", description="What a trajectory's third column is. With `ignore`, kz comes from step_2."
    )
    demodulated: Demodulated = Field(
        "auto",
        description="How far the scanner demodulated an off-centre FOV: `fully`, for the `flat_top` of the readout "
        "alone, or `not` at all. The rest is done here. `auto` is `fully`, with a note where it matters.",
    )


@gadget
def locate(readouts: Readouts, settings: Settings, context: Context) -> Iterator[Placed | PlacedRun]:
    """Give every sample its k, in cycles per reconstructed FOV, and its time.

    k comes from the stored trajectory, from a ConventionalEPI or HargreavesVDS2000 description, or from the counters,
    `center_sample` and the reverse flag. Discarded and non-finite samples are dropped. Readouts are held back only
    while a trajectory's unit or a counter's centre is in doubt, and every guess is reported.
    """
    ready: dict[tuple[int, int], Placer] = {}  # by encoding space and columns
    learning: dict[tuple[int, int], Placer] = {}
    held: list[tuple[Placer | None, Readout]] = []
    room = 0
    repetitions: set[int] = set()
    use_trajectory = settings.source != "counters"
    off_centre = OffCentre(settings.demodulated, context)
    most_bytes = min(_HELD_BYTES, context.limits.buffered_bytes)

    def key_of(readout: Readout | ReadoutRun) -> tuple[int, int]:
        trajectory = readout.trajectory
        return readout.head.encoding_space, trajectory.shape[-1] if use_trajectory and trajectory is not None else 0

    def together(run: ReadoutRun) -> int:
        if learning or (placer := ready.get(key_of(run))) is None:
            return 1
        return placer.together(run) if not off_centre.demodulates and is_finite(run.data, run.trajectory) else 0

    for readout in cut(numbered(readouts, most_bytes, context), together):
        key = key_of(readout)
        if isinstance(readout, ReadoutRun):
            off_centre.look(run := ready[key].place_run(readout))
            yield run
            continue
        head, (coils, count) = readout.head, readout.data.shape
        placer = ready.get(key)
        if not coils or count <= head.discard_pre + head.discard_post:
            placer, readout = None, marker(head)
        elif placer is None:
            if key not in learning:
                check_coils(coils, context)
                learning[key] = _placer(readout, key[1], settings, context)
            placer = learning[key]
            placer.observe(readout)
        if not learning:
            yield from _place(placer, readout, off_centre, context)
            continue
        if not held:
            room, repetitions = most_bytes, set()
        held.append((placer, readout))
        room -= size_bytes(readout)
        evidence = Evidence.SOME
        if not calibration_only(head.flags):
            if head.flags & LAST or (repetitions and head.repetition not in repetitions):
                evidence = Evidence.FLAGGED
            repetitions.add(head.repetition)
        if room < 0 or (len(repetitions) > 2 and len(held) > 8 * len(repetitions)) or len(repetitions) > 1024:
            evidence = Evidence.CUT
        for settled in [key for key, placer in learning.items() if placer.settle(evidence)]:
            ready[settled] = learning.pop(settled)
        if not learning:
            yield from _release(held, off_centre, context)
    for placer in learning.values():
        placer.settle(Evidence.ALL)
    yield from _release(held, off_centre, context)


def _release(held: list[tuple[Placer | None, Readout]], off_centre: OffCentre, context: Context) -> Iterator[Placed]:
    held.reverse()
    while held:
        yield from _place(*held.pop(), off_centre, context)


def _place(placer: Placer | None, readout: Readout, off_centre: OffCentre, context: Context) -> Iterator[Placed]:
    if placer is None:
        yield Placed(readout.head, Samples(_NOTHING, (ZERO, ZERO, ZERO)))
        return
    placed = Placed(readout.head, off_centre(readout.head, placer.place(readout)))
    if is_finite(placed.samples.data, readout.trajectory):
        yield placed
    else:
        yield from finite_runs(placed, context)


def _placer(readout: Readout, columns: int, settings: Settings, context: Context) -> Placer:
    head = readout.head
    encoding = encoding_of(head, context)
    if not head.dwell_us > 0:
        context.note("The readouts state no dwell, so their samples have no times and a field map has no effect.")
    if columns:
        return Stored(encoding, context, readout, _unit(settings, context), _third(settings, context))
    if settings.source == "trajectory":
        raise PecosError("locate.source is trajectory, but the readouts carry none. Set it to auto.")
    if encoding.description.lower() == "hargreavesvds2000":
        return Spirals(encoding, context)
    if settings.source == "auto" and not calibration_only(head.flags):
        if encoding.trajectory in ROUND:
            described = (
                f"the description {encoding.description} is unknown" if encoding.description else "none is described"
            )
            raise PecosError(
                f"The scan is {encoding.trajectory}, but its readouts carry no trajectory and {described}. "
                "Store the trajectory in the readouts, or set locate.source to counters if the scan is Cartesian."
            )
        if encoding.trajectory not in ("cartesian", "epi"):
            context.warn("The scan's trajectory is neither stored nor of a known type; Cartesian lines were assumed.")
    return Lines(encoding, context)


def _third(settings: Settings, context: Context) -> Third:
    stated = str(context.header.parameters.get("trajectory_columns", "")).lower().replace(" ", "").split(",")
    if settings.third_column != "auto" or stated[:2] != ["kx", "ky"]:
        return settings.third_column
    return "kz" if stated[2:3] == ["kz"] else "ignore"


def _unit(settings: Settings, context: Context) -> Name | float | None:
    if settings.edge is not None:
        return settings.edge
    if settings.unit != "auto":
        return settings.unit
    stated = context.header.parameters.get("trajectory_unit")
    if stated is not None and stated not in get_args(Name):
        context.warn(f"The header's trajectory_unit is none of {', '.join(get_args(Name))}, and was ignored.")
        return None
    return cast(Name | None, stated)

"""Lines whose writer never set their counter, numbered as they arrive."""

from collections import defaultdict
from dataclasses import replace
from statistics import median

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import ROUND, encoding_of, size_bytes
from pecos_stream.mrd.readout import Readout, calibration_only
from pecos_stream.mrd.runs import Opening, Readouts

_PEAKED = 3.0  # the strongest line's energy over the median's; repeats of one line stay near 1
_UNSET = "The line counter kspace_encode_step_1 is 0 in every readout"

Key = tuple[int, ...]


def numbered(given: Readouts, room_bytes: int, context: Context) -> Readouts:
    """The readouts, each with a line counter. They wait only while line 0 keeps repeating."""
    energies: defaultdict[Key, list[float]] = defaultdict(list)  # of each image's lines so far
    held: list[tuple[int, Readout]] = []  # with the number of lines that its image had before it
    readouts, lines, settled = Opening(given), 0, False
    for readout in readouts:
        place = 0
        if key := _image(readout, context):
            lines = _lines(readout, context)
            if readout.head.step_1 or not lines:
                yield from (earlier for _, earlier in held)
                held.clear()
                yield readout
                yield from readouts.rest()
                return
            place = len(energies[key])
            energies[key].append(float(np.nan_to_num(np.vdot(readout.data, readout.data).real, posinf=0)))
            settled = place + 1 == lines and _crosses_centre(energies[key], lines)
        if place or held:
            held.append((place, readout))
        else:
            yield readout
        room_bytes -= size_bytes(readout) if held else 256
        if settled or room_bytes < 0:
            break
    if not any(_crosses_centre(image, lines) for image in energies.values()):
        yield from (earlier for _, earlier in held)
        held, moved = [], False
        for readout in readouts:
            moved = moved or readout.head.step_1 != 0
            yield readout
        if not moved and sum(map(len, energies.values())) > 2:
            context.warn(f"{_UNSET}, and the lines' order does not show in the data. Set it in each readout.")
        return
    context.warn(
        f"{_UNSET}, so the lines were numbered as they came. If they were taken in another order, the image is "
        "mirrored along y or ghosted: set the counter in each readout."
    )
    yield from (_at(place % lines, earlier) for place, earlier in held)
    held.clear()
    counts = defaultdict(int, {key: len(image) for key, image in energies.items()})
    for readout in readouts:
        if (key := _image(readout, context)) and not readout.head.step_1:
            readout = _at(counts[key], readout)
            counts[key] = (counts[key] + 1) % lines
        yield readout


def _image(readout: Readout, context: Context) -> Key:
    """The counters that tell one set of lines from another; none for a readout that is no line of an image."""
    head = readout.head
    if not readout.data.size or calibration_only(head.flags):
        return ()
    partition = head.step_2 if encoding_of(head, context).encoded.matrix[2] > 1 else 0
    return (
        head.encoding_space,
        head.slice,
        head.contrast,
        head.phase,
        head.repetition,
        head.set,
        head.average,
        partition,
    )


def _lines(readout: Readout, context: Context) -> int:
    """How many lines the header gives an image, or 0 where the counter does not place them."""
    encoding = encoding_of(readout.head, context)
    lines, limits = encoding.encoded.matrix[1], encoding.limits.get("step_1")
    if lines == 1 or encoding.trajectory in ROUND or encoding.description.lower() == "hargreavesvds2000":
        return 0
    if readout.trajectory is not None and readout.trajectory[:, 1:2].any():
        return 0
    return limits.size if limits and limits.maximum > limits.minimum else lines


def _crosses_centre(energies: list[float], lines: int) -> bool:
    """Whether lines rise to a peak and fall again. Dummies fall from the first, and so do lines in centric order."""
    energies = energies[:lines]
    if len(energies) < max(4, lines / 2):
        return False
    return max(energies[2:-1]) > _PEAKED * max(median(energies), energies[0], energies[-1])


def _at(line: int, readout: Readout) -> Readout:
    return replace(readout, head=replace(readout.head, step_1=line)) if line else readout

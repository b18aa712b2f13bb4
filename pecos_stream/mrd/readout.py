"""One acquisition, as the scanner sent it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from enum import IntEnum
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = tuple[float, float, float]
MAX_SAMPLES = 65535  # the wire counts a readout's samples in 16 bits
USER_COUNTERS = tuple(f"user_{index}" for index in range(8))  # the header's names for `idx.user`


class Flag(IntEnum):
    """Masks for `ReadoutHead.flags`. The format's flag number n is bit n - 1."""

    FIRST_IN_STEP_1, LAST_IN_STEP_1 = 1 << 0, 1 << 1
    FIRST_IN_STEP_2, LAST_IN_STEP_2 = 1 << 2, 1 << 3
    FIRST_IN_AVERAGE, LAST_IN_AVERAGE = 1 << 4, 1 << 5
    FIRST_IN_SLICE, LAST_IN_SLICE = 1 << 6, 1 << 7
    FIRST_IN_CONTRAST, LAST_IN_CONTRAST = 1 << 8, 1 << 9
    FIRST_IN_PHASE, LAST_IN_PHASE = 1 << 10, 1 << 11
    FIRST_IN_REPETITION, LAST_IN_REPETITION = 1 << 12, 1 << 13
    FIRST_IN_SET, LAST_IN_SET = 1 << 14, 1 << 15
    FIRST_IN_SEGMENT, LAST_IN_SEGMENT = 1 << 16, 1 << 17
    NOISE = 1 << 18
    CALIBRATION = 1 << 19
    CALIBRATION_AND_IMAGING = 1 << 20
    REVERSE = 1 << 21
    NAVIGATOR = 1 << 22
    PHASE_CORRECTION = 1 << 23
    LAST_IN_MEASUREMENT = 1 << 24
    HP_FEEDBACK = 1 << 25
    DUMMY = 1 << 26
    RT_FEEDBACK = 1 << 27
    SURFACE_COIL_SCAN = 1 << 28
    PHASE_STABILISATION_REFERENCE = 1 << 29
    PHASE_STABILISATION = 1 << 30


# Plain integers: these are tested on every readout, and looking up an enum's member costs more than the test.
KINDS = {
    int(Flag.NOISE): "noise",
    int(Flag.PHASE_CORRECTION): "phase correction",
    int(Flag.DUMMY): "dummy",
    int(Flag.HP_FEEDBACK | Flag.RT_FEEDBACK): "feedback",
    int(Flag.NAVIGATOR): "navigator",
    int(Flag.SURFACE_COIL_SCAN): "surface coil",
    int(Flag.PHASE_STABILISATION | Flag.PHASE_STABILISATION_REFERENCE): "phase stabilisation",
}
NOT_IMAGE = sum(KINDS)
_CALIBRATION, _ALSO_IMAGING = int(Flag.CALIBRATION), int(Flag.CALIBRATION_AND_IMAGING)


def calibration_only(flags: int) -> bool:
    """Whether a readout serves the coil maps and not the image."""
    return flags & (_CALIBRATION | _ALSO_IMAGING) == _CALIBRATION


def _user_counter(index: int) -> property:
    return property(lambda head: head.user_counters[index])


@dataclass(slots=True)
class ReadoutHead:
    """The fields of an acquisition header, less the sizes that its arrays carry. The counters are flattened in."""

    flags: int = 0
    measurement_uid: int = 0
    scan_counter: int = 0
    time_stamp: int = 0
    physiology_time_stamp: tuple[int, ...] = (0, 0, 0)
    discard_pre: int = 0
    discard_post: int = 0
    center_sample: int = 0
    encoding_space: int = 0
    dwell_us: float = 0.0
    position: Vector = (0.0, 0.0, 0.0)  # of the image's centre, mm, LPS
    read_dir: Vector = (1.0, 0.0, 0.0)
    phase_dir: Vector = (0.0, 1.0, 0.0)
    slice_dir: Vector = (0.0, 0.0, 1.0)
    table_position: Vector = (0.0, 0.0, 0.0)
    step_1: int = 0
    step_2: int = 0
    average: int = 0
    slice: int = 0
    contrast: int = 0
    phase: int = 0
    repetition: int = 0
    set: int = 0
    segment: int = 0
    user_counters: tuple[int, ...] = (0,) * 8
    user_int: tuple[int, ...] = (0,) * 8
    user_float: tuple[float, ...] = (0.0,) * 8
    # Not on the wire: the inverse of a mix of the coils that is to leave the image's brightness as it was.
    unwhitening: NDArray[np.complexfloating[Any, Any]] | None = field(default=None, repr=False, compare=False)

    # So that every counter can be read by the name that the header gives it.
    user_0, user_1, user_2, user_3, user_4, user_5, user_6, user_7 = map(_user_counter, range(8))

    def copy(self) -> "ReadoutHead":
        """A head to change. It takes a quarter of the time of `dataclasses.replace`, which tells on short readouts."""
        return ReadoutHead(*_fields_of(self))


_fields_of = attrgetter(*(each.name for each in fields(ReadoutHead)))


@dataclass(slots=True)
class Readout:
    """The unfiltered samples of one ADC window. Gadgets make new arrays and leave these unchanged."""

    head: ReadoutHead
    data: NDArray[np.complex64]  # [coil, sample]
    trajectory: NDArray[np.float32] | None = None  # [sample, column], in whatever unit the sender chose
    noise: float | None = None  # standard deviation of a sample's real part, once known; not on the wire


def kept_samples(readout: Readout) -> NDArray[np.complex64]:
    """`[coil, sample]`, less those that the head marks to be discarded."""
    return readout.data[:, readout.head.discard_pre : max(0, readout.data.shape[1] - readout.head.discard_post)]


@dataclass(frozen=True)
class Scan:
    """What every source of raw data gives: a file, the simulator, a console."""

    xml: bytes
    readouts: Iterable[Readout]
    count: int | None = None  # of readouts, where known
    notices: tuple[str, ...] = ()  # warnings about the source, such as a file that is cut off

"""The samples of a Pulseq sequence as a bare array, or as a NumPy file of one."""

import math
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import PecosError
from ..mrd.header import Header
from ..mrd.readout import Scan
from .pulseq.plan import SequencePlan, plan_sequence
from .pulseq.scans import from_samples
from .reader import Options, Reader

_MOST_COILS = 256
_AXES = ("coil", "readout", "sample")


def _open(path: Path, options: Options) -> Scan:
    if not options.seq:
        raise PecosError(f"{path} is a NumPy array, which has no header. Give its Pulseq file with --seq.")
    try:
        array = np.load(path, mmap_mode="r")
    except (ValueError, OSError, EOFError, SyntaxError):
        raise PecosError(f"{path} is cut off, or holds objects. Save the samples as one complex array.") from None
    return scan_of_array(array, str(path), options)


def scan_of_array(array: NDArray[Any], name: str, options: Options, *, column_major: bool = False) -> Scan:
    """The scan of complex samples in the order of `options.seq`. In MATLAB's order the first axis runs fastest."""
    if array.dtype.kind != "c":
        raise PecosError(f"{name} holds {array.dtype.name}, and samples are complex. Save them as I + 1j * Q.")
    plan, notes = plan_sequence(options.seq, options), []
    shape = array.shape
    array = np.squeeze(array.T if column_major else array)
    samples, axes = _by_coil(array, plan)
    if samples is None:
        sizes = sorted({window.adc.samples for window in plan.windows})
        each = f"{sizes[0]}" + f" to {sizes[-1]}" * (len(sizes) > 1)
        raise PecosError(
            f"{name} has the shape {list(shape)}, {math.prod(shape)} samples, but {plan.name} has {plan.samples} "
            f"for each coil, in {len(plan.windows)} ADC events of {each}. Give the sequence that was played, and the "
            "samples as [coil, readout, sample]."
        )
    if len(axes) > 1:
        notes.append(f"The array's axes were taken for [{', '.join(axes[::-1] if column_major else axes)}].")
    return from_samples(plan, samples, Header(()), options, notes=notes)


def _by_coil(array: NDArray[Any], plan: SequencePlan) -> tuple[NDArray[Any] | None, list[str]]:
    """`[coil, sample]`, and what each axis was taken for. Only an axis of its own can count coils."""
    coils, rest = divmod(array.size, plan.samples)
    if rest or not 1 <= coils <= _MOST_COILS:
        return None, []
    lengths = {window.adc.samples for window in plan.windows}
    splits = [(plan.samples,), *([(len(plan.windows), *lengths)] * (len(lengths) == 1))]
    for split in splits:
        wanted = (coils, *split) if coils > 1 else split
        names = [_AXES[0]] * (coils > 1) + list(_AXES[-len(split) :])
        # The usual order comes first, and then those in which samples still follow their readouts.
        orders = sorted(permutations(range(len(wanted))), key=lambda order: order[-1] < order[-len(split)])
        for order in orders if array.ndim == len(wanted) else ():
            if tuple(array.shape[axis] for axis in order) == wanted:
                return array.transpose(order).reshape(coils, -1), [names[order.index(a)] for a in range(array.ndim)]
    if array.ndim > 2 and array.shape[-1] in lengths and coils in (1, array.shape[0]):  # readouts by line, echo, ...
        return array.reshape(coils, -1), ["coil"] * (coils > 1) + ["readouts ...", "sample"]
    return None, []


READER = Reader(lambda path, start: start.startswith(b"\x93NUMPY"), _open)

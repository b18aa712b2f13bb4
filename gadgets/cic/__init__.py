"""The console's receive filter, taken out of the data."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.readouts import size_bytes
from pecos_stream.errors import PecosError
from pecos_stream.mrd.readout import Flag, Readout
from pecos_stream.mrd.runs import Readouts, singly
from pecos_stream.recon.corrections.cic import delay_samples, equalise, equaliser, noise_spectrum

from .echo_offset import EchoSearch, SpokeAligner

_CLOCK_MHZ = 122.88
_MOST_STAGES = 8


class Settings(GadgetSettings):
    """What to assume about the receiver."""

    stages: int | None = Field(
        None,
        ge=0,
        le=_MOST_STAGES,
        description="Stages of the CIC where the header has no `cic_stages`. If unset, such a scan passes unchanged.",
    )
    echo_shift: float | None = Field(
        None,
        ge=-65535,
        le=65535,
        description="Samples by which the data lag their labels, the CIC's delay included. "
        "Found from the data if unset.",
    )
    align_spokes: bool = Field(True, description="Give all spokes of a radial image the same phase at k = 0.")


@gadget
def cic(readouts: Readouts, settings: Settings, context: Context) -> Readouts:
    """Undo a console's CIC decimator, and centre the echo.

    It drops the first samples of each window, which blend in the window before, and equalises the rest, so
    that the passband is flat and the noise white. Noise windows are treated alike. It then moves each sample's
    k by the filter's delay, or by the shift of the echo where the data show one. Radial spokes are given
    one phase at k = 0. Nothing is decimated.
    """
    stages = _parameter(context, "cic_stages", 0, _MOST_STAGES)
    if stages is None and settings.stages is not None:
        stages = settings.stages
        context.note(f"The header names no receive filter; a CIC of {stages} stages was assumed.")
    return readouts if stages is None else _corrected(singly(readouts), int(stages), settings, context)


def _corrected(readouts: Iterator[Readout], stages: int, settings: Settings, context: Context) -> Iterator[Readout]:
    centre = _parameter(context, "cic_centre", -0.5, 0.5) or 0.0
    declared_delay = _parameter(context, "cic_delay_samples", -65535, 65535)
    shift = settings.echo_shift
    held: deque[Readout] = deque()
    if shift is None:
        search = EchoSearch(context.header.encodings[0])
        _hold(readouts, held, search, stages, centre, context.limits.queued_bytes)
        shift = search.shift() if search.applies else None
        if shift is not None:
            context.note(f"The echo was found {shift:+z.1f} samples from its nominal place (cic.echo_shift).")
        elif search.applies and held:
            context.note("The data do not show the echo's centre, so its nominal place was used (cic.echo_shift).")

    aligner = SpokeAligner(context.header.encodings[0])

    def place(readout: Readout) -> Readout:
        lag = declared_delay if shift is None else shift
        readout = _shifted(readout, delay_samples(stages, _rate(readout)) if lag is None else lag, stages)
        if settings.align_spokes:
            readout = aligner(readout)
            if aligner.largest_rad > 0.3:
                context.note("The spokes differ in phase at k = 0, and were aligned there (cic.align_spokes).")
        return readout

    while held:
        yield place(held.popleft())
    for readout in readouts:
        yield place(_equalised(readout, stages, centre))


def _hold(
    readouts: Iterator[Readout], held: deque[Readout], search: EchoSearch, stages: int, centre: float, room_bytes: int
) -> None:
    """Keep readouts back until the echo is known, and at most for one repetition."""
    for readout in readouts:
        held.append(_equalised(readout, stages, centre))
        room_bytes -= size_bytes(readout)
        head = readout.head
        if head.encoding_space == 0 and search.look(held[-1]):
            return
        if room_bytes < 0 or head.flags & Flag.LAST_IN_REPETITION or head.repetition > held[0].head.repetition + 1:
            return


def _parameter(context: Context, name: str, lowest: float, highest: float) -> float | None:
    value = context.header.parameters.get(name)
    if value is not None and (isinstance(value, str) or not lowest <= value <= highest):
        raise PecosError(f"The header's user parameter {name} must be a number from {lowest} to {highest}.")
    return value


def _rate(readout: Readout) -> int:
    """The decimation rate. The response hardly depends on it above 30, so an unknown dwell counts as long."""
    clocks = readout.head.dwell_us * _CLOCK_MHZ
    return round(clocks) if 3.5 <= clocks <= 4095 else 4095


def _equalised(readout: Readout, stages: int, centre: float) -> Readout:
    """The readout with its spoilt samples zeroed and the others equalised."""
    if not stages or readout.data.shape[1] <= stages or not len(readout.data):
        return readout
    rate = _rate(readout)
    data = np.zeros_like(readout.data)
    data[:, stages:] = equalise(readout.data[:, stages:], equaliser(stages, rate, centre))
    noise = readout.noise
    if noise is not None:
        noise /= math.sqrt(noise_spectrum(np.fft.fftfreq(64), stages, rate).mean())
    return Readout(readout.head, data, readout.trajectory, noise)


def _shifted(readout: Readout, shift: float, spoilt: int) -> Readout:
    """The usable samples, with sample j labelled as sample j - shift was."""
    head, count, trajectory = readout.head, readout.data.shape[1], readout.trajectory
    if head.flags & Flag.NOISE:
        return Readout(replace(head, discard_pre=0, discard_post=0), readout.data[:, spoilt:], None, readout.noise)
    whole = round(shift)
    start = max(spoilt, head.discard_pre + whole)
    stop = max(start, min(count, count - head.discard_post + whole))
    if trajectory is not None and count > 1:
        index = np.arange(count)[start:stop] - shift
        left = np.clip(np.floor(index).astype(int), 0, count - 2)
        slope = trajectory[left + 1] - trajectory[left]
        trajectory = (trajectory[left] + (index - left)[:, None] * slope).astype(np.float32)
    elif trajectory is not None:
        trajectory = trajectory[start:stop]
    head = head.copy()
    head.discard_pre, head.discard_post, head.center_sample = 0, 0, max(head.center_sample + whole - start, 0)
    return Readout(head, readout.data[:, start:stop], trajectory, readout.noise)

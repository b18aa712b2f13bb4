"""Noise decorrelation, and the noise level."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.readouts import check_coils
from pecos_stream.mrd.readout import NOT_IMAGE, Flag, Readout
from pecos_stream.recon.corrections.whitening import Covariance, Whitener

_NOISE = int(Flag.NOISE)
_MOST_ARRAYS = 8  # coil counts among the noise scans


class Settings(GadgetSettings):
    """This gadget has no settings."""


@dataclass
class _Noise:
    """What the noise scans of one coil count say, referred to the dwell of the first."""

    covariance: Covariance
    dwell_us: float

    def ratio(self, dwell_us: float) -> float:
        """The variance at `dwell_us` over that at the reference dwell; 1 if either is unknown."""
        return self.dwell_us / dwell_us if 0 < dwell_us < math.inf and 0 < self.dwell_us < math.inf else 1.0


@gadget
def prewhiten(readouts: Iterator[Readout], settings: Settings, context: Context) -> Iterator[Readout]:
    """Mix the channels so that their noise is equal and independent, and give each readout its noise level.

    It uses the noise scans that come before the image data and have its coil count; their dwell and length may
    differ. Channels without noise are dead, and are zeroed. Without a noise scan, the data pass unchanged.
    """
    scans: dict[int, _Noise] = {}
    # Fixed at the first use: the lines of a frame, and the frames of a series, must all be mixed alike.
    whiteners: dict[int, Whitener | None] = {}
    bandwidth = context.header.noise_bandwidth or 1.0
    for readout in readouts:
        head, coils = readout.head, len(readout.data)
        if head.flags & _NOISE:
            if coils not in whiteners:
                _learn(scans, readout, context)
            elif whiteners[coils] is None:
                context.note("Noise scans that came after the first image data were not used.")
            yield readout
            continue
        if coils not in whiteners:
            if coils not in scans and head.flags & NOT_IMAGE:
                yield readout
                continue
            whiteners[coils] = _settle(scans, coils, context)
        if (whitener := whiteners[coils]) is not None:
            # The receiver's filter takes some of a noise scan's power, but none from the band that holds the image.
            noise = math.sqrt(whitener.variance * scans[coils].ratio(head.dwell_us) / bandwidth / 2)
            readout = Readout(head, whitener(readout.data), readout.trajectory, noise)
        yield readout


def _learn(scans: dict[int, _Noise], readout: Readout, context: Context) -> None:
    head, (coils, count) = readout.head, readout.data.shape
    if coils not in scans:
        check_coils(coils, context)
        if not coils or len(scans) >= _MOST_ARRAYS:
            return
        scans[coils] = _Noise(Covariance(coils), head.dwell_us)
    kept = readout.data[:, head.discard_pre : max(count - head.discard_post, 0)]
    scans[coils].covariance.add(kept, 1 / scans[coils].ratio(head.dwell_us))


def _settle(scans: dict[int, _Noise], coils: int, context: Context) -> Whitener | None:
    if coils not in scans:
        if scans:
            counts = " or ".join(map(str, scans))
            context.note(f"Data of {coils} channels were not prewhitened, because the noise scans have {counts}.")
        elif "noiseDependency" in context.header.details:
            context.note("The header names a separate noise scan, which was not sent; the data were not prewhitened.")
        return None
    whitener = scans[coils].covariance.whitener()
    if whitener is None:
        context.note("The noise scans are empty or too short, and were not used.")
    elif not whitener.live.all():
        dead = ", ".join(str(coil) for coil, live in enumerate(whitener.live) if not live)
        context.warn(f"Channel {dead} (counted from 0) shows no noise, and was left out as dead.")
    elif whitener.matrix is None and coils > 1:
        context.note("The noise scans are too short to tell the channels apart, and gave only the noise level.")
    return whitener

"""Noise decorrelation, and the noise level."""

import math
from dataclasses import dataclass
from itertools import chain

import numpy as np
from pydantic import Field

from pecos_stream.chain.context import Context
from pecos_stream.chain.gadget import GadgetSettings, gadget
from pecos_stream.chain.readouts import LAST, check_coils
from pecos_stream.mrd.readout import NOT_IMAGE, Flag, Readout, ReadoutHead, kept_samples
from pecos_stream.mrd.runs import Opening, ReadoutRun, Readouts, cut
from pecos_stream.recon.arrays import Complex
from pecos_stream.recon.corrections.whitening import Covariance, Whitener, lines_needed, outside_fov

_NOISE = int(Flag.NOISE)
_MOST_ARRAYS = 8  # coil counts among the noise scans
_MOST_HELD = 64  # readouts, while their noise is measured
_AMPLE = 32  # samples for each channel, with which a later measurement's noise replaces an earlier one's
_UNLIKE = 2.0  # ratio of noise powers; below it, whitening gains less than 6 % of the SNR


class Settings(GadgetSettings):
    """Where the noise is measured."""

    from_data: bool = Field(
        True,
        description="Measure the noise outside the FOV of the first oversampled readouts, where there is no noise scan "
        "or only a separate one.",
    )


@dataclass
class _Noise:
    """What the noise scans of one coil count say, referred to the dwell of the first."""

    covariance: Covariance
    dwell_us: float
    measurement: int
    latest: "_Noise | None" = None  # of the last measurement alone, if there were several

    def ratio(self, dwell_us: float) -> float:
        """The variance at `dwell_us` over that at the reference dwell; 1 if either is unknown."""
        return self.dwell_us / dwell_us if 0 < dwell_us < math.inf and 0 < self.dwell_us < math.inf else 1.0


@gadget
def prewhiten(readouts: Readouts, settings: Settings, context: Context) -> Readouts:
    """Mix the channels so that their noise is equal and independent, and give each readout its noise level.

    It uses the noise scans that come before the image data and have its coil count; their dwell and length may
    differ. Channels without noise are dead, and are zeroed. Without a noise scan, the channels are mixed only if
    oversampled readouts show that their noise is clearly unequal or correlated.
    """
    scans: dict[int, _Noise] = {}
    # Fixed at the first use: the lines of a frame, and the frames of a series, must all be mixed alike.
    whiteners: dict[int, Whitener | None] = {}
    bandwidth = context.header.noise_bandwidth or 1.0
    heard: dict[int, _Noise] = {}
    # An estimate differs from scan to scan, and must not show in the brightness.
    undo: dict[int, Complex | None] = {}
    readouts = _listening(Opening(readouts), scans, heard, context) if settings.from_data else readouts
    for readout in cut(readouts, lambda run: len(run) if run.data.shape[1] in whiteners else 1):
        head, coils = readout.head, readout.data.shape[-2]
        if isinstance(readout, Readout) and head.flags & _NOISE:
            if coils not in whiteners:
                _learn(scans, readout, context)
            elif whiteners[coils] is None:
                context.note("Noise scans that came after the first image data were not used.")
            yield readout
            continue
        if coils not in whiteners:
            if coils not in scans and coils not in heard and head.flags & NOT_IMAGE:
                yield readout
                continue
            whiteners[coils] = _settle(scans, heard.get(coils), coils, context)
            if coils not in scans and (whitener := whiteners[coils]):
                undo[coils] = whitener.inverse()
        if (whitener := whiteners[coils]) is not None:
            # The receiver's filter takes some of a noise scan's power, but none from the band that holds the image.
            scan = scans.get(coils)
            noise = math.sqrt(whitener.variance * scan.ratio(head.dwell_us) / bandwidth / 2) if scan else None
            if isinstance(readout, Readout):
                readout = Readout(_with(head, undo.get(coils)), whitener(readout.data), readout.trajectory, noise)
            else:
                heads = [_with(head, undo[coils]) for head in readout.heads] if coils in undo else readout.heads
                readout = ReadoutRun(heads, whitener(readout.data), readout.trajectory, noise)
        yield readout


def _with(head: ReadoutHead, unwhitening: Complex | None) -> ReadoutHead:
    if unwhitening is not None:
        head = head.copy()
        head.unwhitening = unwhitening
    return head


def _listening(readouts: Opening, scans: dict[int, _Noise], heard: dict[int, _Noise], context: Context) -> Readouts:
    """The readouts, of which the first are held back until the noise outside their FOV is in `heard`."""
    first = None
    for readout in readouts:
        if not readout.head.flags & _NOISE:
            first = readout
            break
        yield readout
    if first is None:
        return
    held, (coils, count), encodings = [first], first.data.shape, context.header.encodings
    encoding = encodings[first.head.encoding_space if first.head.encoding_space < len(encodings) else 0]
    oversampling = encoding.encoded.fov_mm[0] / encoding.recon.fov_mm[0]
    wanted = "noiseDependency" in context.header.details if coils in scans else 1 < coils <= context.limits.coils
    if wanted and encoding.trajectory != "spiral" and (needed := lines_needed(coils, count, oversampling)):
        held, lines = [], list[Readout]()
        for readout in chain([first], readouts):
            held.append(readout)
            head = readout.head
            if not head.flags & NOT_IMAGE and _kind(readout) == _kind((lines or [readout])[0]):
                lines.append(readout)
            if len(lines) == needed or len(held) == _MOST_HELD or (lines and head.flags & LAST):
                break
        kept = [kept_samples(line) for line in lines]
        if len(kept) > 1 and (found := outside_fov(kept, oversampling)):
            heard[len(kept[0])] = _Noise(found, lines[0].head.dwell_us, lines[0].head.measurement_uid)
    yield from held
    del held, first
    yield from readouts.rest()


def _kind(readout: Readout) -> tuple[object, ...]:
    return kept_samples(readout).shape, readout.head.dwell_us, readout.head.encoding_space


def _learn(scans: dict[int, _Noise], readout: Readout, context: Context) -> None:
    head, coils = readout.head, len(readout.data)
    if coils not in scans:
        check_coils(coils, context)
        if not coils or len(scans) >= _MOST_ARRAYS:
            return
        scans[coils] = _Noise(Covariance(coils), head.dwell_us, head.measurement_uid)
    pooled = scans[coils]
    if head.measurement_uid != (pooled.latest or pooled).measurement:
        pooled.latest = _Noise(Covariance(coils), head.dwell_us, head.measurement_uid)
    for noise in filter(None, (pooled, pooled.latest)):
        noise.covariance.add(kept_samples(readout), 1 / noise.ratio(head.dwell_us))


def _settle(scans: dict[int, _Noise], heard: _Noise | None, coils: int, context: Context) -> Whitener | None:
    """Leave in `scans` the noise to go by, if any, and return its whitener."""
    if (scan := scans.get(coils)) and scan.latest and scan.latest.covariance.samples >= _AMPLE * coils:
        scan = scans[coils] = scan.latest
    if heard and scan and scan.covariance.samples:
        expected = scan.covariance.matrix * scan.ratio(heard.dwell_us) / (context.header.noise_bandwidth or 1.0)
        if heard.covariance.differs(expected, scan.covariance.samples, _UNLIKE):
            context.note("The separate noise scan does not fit the data's own noise, which was used instead.")
            del scans[coils]
            return heard.covariance.whitener()
    elif heard:
        white = np.median(heard.covariance.matrix.diagonal()) * np.eye(coils)
        if heard.covariance.differs(white, math.inf, _UNLIKE):
            context.note("There is no noise scan; the channels were prewhitened by the noise outside the FOV.")
            scans.pop(coils, None)
            return heard.covariance.whitener()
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

"""What a scan offers to tell its noise from its anatomy: a second file, repetitions, averages, or its noise level."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from math import sqrt

import numpy as np

from ...chain.context import Notice
from ...errors import PecosError
from ...mrd.readout import Scan
from ...recon.arrays import Real
from ...serve.client import Reporter, run_scan
from ..trial import run_trial, stacked
from .dropping import is_line, measured_share
from .yardstick import Magnitudes, Probe, Yardstick, coil_variance, object_in

_WHOLE = 0.9  # of the matrix's lines
_UNLIKE = 1.5  # times the noise, by which takes of a still subject may differ: its estimate can be a quarter off


def magnitudes_by(chain: str, settings: Mapping[str, str] | None = None) -> Magnitudes:
    """The chain as a function, which keeps its notices to itself."""
    return lambda scan: np.abs(run_trial(scan, chain, settings=settings).pixels).astype(float)


def halves(scan: Scan) -> tuple[list[Scan], float] | None:
    """The scan with every second average, and with the others, and the first's share. None unless both are whole."""
    lines = [readout.head for readout in scan.readouts if is_line(readout)]
    first = set(sorted({head.average for head in lines})[::2])
    places: tuple[set[tuple[int, ...]], ...] = set(), set()
    for head in lines:
        places[head.average in first].add((head.step_1, head.step_2, head.slice, head.contrast, head.repetition))
    if places[0] != places[1]:
        return None
    parts = [
        [readout for readout in scan.readouts if not is_line(readout) or (readout.head.average in first) == side]
        for side in (True, False)
    ]
    share = sum(head.average in first for head in lines) / len(lines)
    return [replace(scan, readouts=part, count=len(part)) for part in parts], share


def _noise_variance(scan: Scan, plain: Real) -> tuple[float, bool] | None:
    """Of a pixel in the object, as the default chain finds it, and whether it was measured outside the image."""
    images = list(run_scan(scan, "default", {"art.send_snr": True}))
    series = [
        [each for each in images if each.attributes.get("SeriesDescriptionAdditional") == n] for n in ("PECOS", "SNR")
    ]
    if not all(series) or (pair := [stacked(each).astype(float) for each in series])[1].shape != plain.shape:
        return None
    where = object_in(plain) & (pair[1] > 0)
    if pair[0].shape != plain.shape or not where.any():
        return None
    measured = all(image.attributes.get("PecosNoiseSource") == "measured" for image in series[0])
    return float(np.mean((pair[0][where] / pair[1][where]) ** 2)), measured


def _spread(first: Real, second: Real) -> float:
    return float(np.mean((first - second)[object_in(first + second)] ** 2))


def _takes(scan: Scan, plain: Real, noisy: Magnitudes) -> Iterator[tuple[str, Real | None, float]]:
    """The scan's own: their name, another take's image if it is as long as the scan, and the noise's variance."""
    count = len({readout.head.repetition for readout in scan.readouts if is_line(readout)})
    if count > 1 and len(plain) % count == 0:
        neighbours = plain.reshape(count, -1, *plain.shape[1:])[[*range(1, count), count - 2]].reshape(plain.shape)
        yield "repetitions", neighbours, _spread(plain, neighbours) / 2
    if split := halves(scan):
        (first, second), share = map(noisy, split[0]), split[1]
        if first.shape == second.shape:
            yield "averages", None, _spread(first, second) * share * (1 - share)


def find_yardstick(scan: Scan, again: Scan | None, report: Reporter) -> Yardstick | None:
    """The best that there is for this scan. `again` is the same scan, taken once more."""
    noisy, truth = magnitudes_by("fft"), "the full FFT"
    if (share := measured_share(scan)) < _WHOLE:  # its FFT is blurred or aliased
        noisy, truth = magnitudes_by("default", {"art.denoise": "off"}), "the default chain's undenoised image"
        text = (
            f"This scan has {share:.0%} of its lines. What default gets wrong in the others is left out of the errors."
        )
        report(Notice("info", text))
    plain = noisy(scan)
    noise, coils = _noise_variance(scan, plain), max(len(each.data) for each in scan.readouts if is_line(each))

    def excess(variance: float) -> float:
        return sqrt(variance / noise[0]) if noise and noise[0] else 1.0

    def build(other: Real | None, variance: float, how: str) -> Yardstick:
        method = f"Error is the distance from {truth} as it would be without noise, estimated {how}."
        return Yardstick(
            plain, Probe(scan, noisy, plain, variance) if other is None else other, variance, coils, method
        )

    if again is not None:
        other = _second_file(plain, noisy(again), noise[0] if noise else 0.0)
        if (times := excess(variance := _spread(plain, other) / 2)) > _UNLIKE:
            text = (
                f"The two takes differ {times:.1f} times as much as noise would make them, so every error is "
                "overstated, and a shorter scan looks better than it is. Did the subject move? Try without --again."
            )
            report(Notice("warning", text))
        return build(other, coil_variance(plain, variance, coils), "against the second take")
    for name, neighbours, variance in _takes(scan, plain, noisy):
        if (times := excess(variance)) <= _UNLIKE:
            how = "from the noise between the averages" if neighbours is None else "against the next repetition"
            return build(neighbours, coil_variance(plain, variance, coils), how)
        report(Notice("info", f"The {name} differ {times:.1f} times as much as noise would, and were not used."))
    if noise is None:
        report(Notice("info", "The noise level is unknown, so errors were not estimated. Give a second take: --again."))
        return None
    rough = "a noise level read off the image. That flatters a clean scan, and a second take (--again) is surer"
    return build(None, noise[0], "from one take and " + ("its measured noise level" if noise[1] else rough))


def _second_file(plain: Real, other: Real, variance: float) -> Real:
    """The second take's image, on the first's scale."""
    if other.shape != plain.shape:
        raise PecosError(
            f"--again must be the same scan taken once more, but it gives [image, z, y, x] = {list(other.shape)}, "
            f"and the first gives {list(plain.shape)}."
        )
    inside = object_in(plain)
    other = other * (plain[inside].mean() / (other[inside].mean() or 1))
    if _spread(plain, other) < 1e-3 * variance:
        raise PecosError("--again holds the very same noise as the first file. Give another take of the scan.")
    return np.asarray(other)

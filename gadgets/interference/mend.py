"""Lines and spikes, taken out of a block of readouts."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.readouts import RADIAL, REVERSE, central_line, encoding_of
from pecos_stream.mrd.readout import NOT_IMAGE, Flag, Readout, ReadoutHead
from pecos_stream.recon.arrays import Array, Complex
from pecos_stream.recon.corrections.interference import lines as narrow
from pecos_stream.recon.corrections.interference import spikes as bursts
from pecos_stream.recon.corrections.interference.levels import power
from pecos_stream.recon.corrections.interference.line_search import (
    LEAST_READOUTS,
    LEAST_SAMPLES,
    MOST_BANDS,
    Band,
    Spectra,
)

_NOISE = int(Flag.NOISE)
_MOST_NOISE_WINDOWS = 32
_NOISE_PIECE = 256
_QUICK_SAMPLES = 512  # of each readout, in a search that every scan pays for
_STRETCH = 24  # readouts that are searched by themselves, for a source that drifts or is not always on
_CAUTION = 2.5  # in so few, an object's edge can pass the usual limits
_MOST_LINES = 8192
_image_of = attrgetter("slice", "contrast", "phase", "repetition", "set", "average")


class Mender:
    """Remembers what one scan's noise windows held, and what was found."""

    def __init__(self, context: Context, *, lines: bool, spikes: bool, sensed: bool) -> None:
        """`sensed` says that sensors have already taken out what they could."""
        self._context, self.lines, self.spikes, self._sensed = context, lines, spikes, sensed
        self._noise: list[Readout] = []
        self._mended_lines = False
        self._spike_count = 0

    @property
    def found(self) -> bool:
        """Whether the scan has shown any interference."""
        return self._mended_lines or self._spike_count > 0

    def listen(self, readout: Readout) -> None:
        """Keep a noise window, in which any line is the room's."""
        if len(self._noise) < _MOST_NOISE_WINDOWS and readout.data.size and np.isfinite(readout.data).all():
            self._noise.append(readout)

    def shows_lines(self, readouts: Sequence[Readout]) -> bool:
        """A quick search, in one channel."""
        lines = [readout for readout in readouts if not readout.head.flags & NOT_IMAGE and readout.data.size]
        lines = [readout for readout in lines if readout.data.shape == lines[-1].data.shape]
        if not self.lines or len(lines) < LEAST_READOUTS:
            return False
        channel = int(np.abs(lines[0].data).max(axis=1).argmax())
        data = np.array([readout.data[channel] for readout in lines])
        step = -(-data.shape[1] // _QUICK_SAMPLES)
        if step > 1:  # so long a readout is oversampled, and sums of its samples keep the image's band
            data = np.add.reduceat(data, np.arange(0, data.shape[1] - step + 1, step), axis=1)
        heads = [readout.head for readout in lines]
        return bool(np.isfinite(data).all() and self._bands(data, heads, step, doubtful=True))

    def mend(self, earlier: list[Readout], held: list[Readout]) -> list[Readout]:
        """`held`, mended with the help of the `earlier` readouts as they came."""
        readouts = earlier + held
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for number, readout in enumerate(readouts):
            head, data = readout.head, readout.data
            if data.any() and np.isfinite(data).all():
                groups[bool(head.flags & _NOISE), data.shape, head.encoding_space, head.dwell_us].append(number)
        bands_mhz: list[Band] = []
        # Noise windows come last, and lose the lines that the image's readouts have lost.
        for numbers in sorted(groups.values(), key=lambda numbers: readouts[numbers[0]].head.flags & _NOISE):
            self._context.check()
            new = np.array(numbers) >= len(earlier)
            if new.any():
                heads = [readouts[number].head for number in numbers]
                given = data = np.stack([readouts[number].data for number in numbers], axis=1)
                data = self._without_lines(data, heads, new, bands_mhz) if self.lines else data
                data = self._without_spikes(data, heads, new) if self.spikes else data
                for row in np.flatnonzero((data != given).any(axis=(0, 2)) & new).tolist():
                    readouts[numbers[row]] = replace(readouts[numbers[row]], data=data[:, row].copy())
        return readouts[len(earlier) :]

    def tell(self) -> None:
        """Report the spikes, which are counted only at the scan's end."""
        if self._spike_count:
            self._context.note(f"{self._spike_count} spike(s) were taken out of the readouts (interference.spikes).")

    def _without_lines(self, data: Complex, heads: list[ReadoutHead], new: Array, mhz: list[Band]) -> Complex:
        dwell_us = _dwell_us(heads[0]) or 1.0
        if heads[0].flags & _NOISE:
            bands = [(low * dwell_us, high * dwell_us) for low, high in mhz if abs(low + high) * dwell_us <= 1]
            return _noise_without(data, bands) if bands and data.shape[2] >= LEAST_SAMPLES else data
        rows = np.flatnonzero([not head.flags & NOT_IMAGE for head in heads])
        bands, clean = list[Band](), data
        for _ in range(3):  # a strong line hides weak ones
            self._context.check()
            # What stands out beside a line that is gone may be a broad hump, whose removal would blur the image.
            more = self._search(clean, heads, rows)
            if bands or self._sensed:
                more = [(low, high) for low, high in more if (high - low) * data.shape[2] < 3.5]
            known, bands = bands, _merged(bands + more, data.shape[2])
            if bands == known:
                break
            clean = narrow.remove(data, bands)
        if clean is not data and not self._mended_lines and (clean != data).any():
            self._mended_lines = True
            self._tell_lines(data, clean, bands, heads[0], new)
        mhz += [(low / dwell_us, high / dwell_us) for low, high in bands]
        return clean

    def _search(self, data: Complex, heads: list[ReadoutHead], rows: Array) -> list[Band]:
        """In the channels with the most power, over all readouts or else over stretches of them."""
        channels = np.argsort(-np.median(power(data[:, :: len(heads) // 16 + 1]), axis=(1, 2)))[:3]
        for channel in channels:
            if bands := self._bands(data[channel, rows], [heads[row] for row in rows]):
                return bands
        for some in np.array_split(rows, len(rows) // _STRETCH) if len(rows) >= 2 * _STRETCH else ():
            bands += self._bands(data[channels[0], some], [heads[row] for row in some], caution=_CAUTION)
        if not bands:
            return []
        # So few lines cannot tell a row of points from a line, but all of them together can.
        own = [heads[row] for row in rows]
        whole, planes = Spectra(data[channels[0], rows]), _planes(own)
        return [band for band in bands if whole.fills_column(round(sum(band) / 2 * data.shape[2]), planes) is not False]

    def _bands(
        self, data: Complex, heads: list[ReadoutHead], step: int = 1, *, caution: float = 1.0, doubtful: bool = False
    ) -> list[Band]:
        """The lines in `[readout, sample]` that cannot be the subject's. `doubtful` keeps those that may be either."""
        if len(data) < LEAST_READOUTS or data.shape[1] < LEAST_SAMPLES:
            return []
        encoding, spectra, bands = encoding_of(heads[0], self._context), Spectra(data, caution), []
        fov = min(step * encoding.recon.fov_mm[0] / encoding.encoded.fov_mm[0], 1.0)
        if encoding.trajectory in RADIAL:
            fov = min(max(encoding.recon.matrix) / data.shape[1], fov)
        for peak, band in spectra.peaks(fov):
            verdict = self._heard((band[0] / step, band[1] / step), heads[0]) or spectra.fills_column(
                peak, _planes(heads)
            )
            if verdict or (verdict is None and doubtful and encoding.trajectory == "cartesian"):
                bands.append(band)
        return bands[:MOST_BANDS]

    def _heard(self, band: Band, head: ReadoutHead) -> bool:
        """Whether the noise windows have the line too."""
        windows = [window for window in self._noise if window.data.shape == self._noise[0].data.shape]
        if not windows or windows[0].data.shape[1] < LEAST_SAMPLES:
            return False
        own_us, other_us = _dwell_us(head), _dwell_us(windows[0].head)
        scale = other_us / own_us if own_us and other_us else 1.0
        data = np.stack([window.data for window in windows], axis=1)
        spectra = Spectra(data[power(data).sum(axis=(1, 2)).argmax()])
        ratio = spectra.prominence
        low, high = (edge * scale * len(ratio) for edge in band)
        if abs(low + high) > len(ratio):
            return False
        bins = np.arange(math.floor(low - len(ratio) / 128), math.ceil(high + len(ratio) / 128) + 1)
        return bool(ratio.take(bins, mode="wrap").max() > spectra.threshold)

    def _tell_lines(self, data: Complex, clean: Complex, bands: list[Band], head: ReadoutHead, new: Array) -> None:
        dwell_us, centres = _dwell_us(head), sorted(sum(band) / 2 for band in bands)
        places = ", ".join(f"{1e3 * centre / dwell_us if dwell_us else centre:+.3g}" for centre in centres)
        places += " kHz" if dwell_us else " cycles per sample"
        self._context.note(f"Narrow lines of interference were taken out, at {places} (interference.lines).")
        taken = power(data - clean).sum(axis=(0, 2))
        if missed := int((taken[~new] > np.median(taken[new]) / 3).sum()):
            self._context.warn(
                f"Interference at {places} was noticed late, and stays in about {missed} readouts. It may show as a "
                "faint line across the readout direction. Set interference.hold=true to take it out of all."
            )

    def _without_spikes(self, data: Complex, heads: list[ReadoutHead], new: Array) -> Complex:
        first, noise = heads[0], bool(heads[0].flags & _NOISE)
        kept = slice(first.discard_pre, max(data.shape[2] - first.discard_post, 0))
        if data[..., kept].shape[2] < bursts.LEAST_SAMPLES:
            return data
        origin = (
            *central_line(encoding_of(first, self._context)),
            (first.center_sample or data.shape[2] // 2) - kept.start,
        )
        mended, counts = bursts.remove(data[..., kept], [] if noise else _images(heads), np.array(origin))
        self._spike_count += int(counts[new].sum())
        data = data.copy()
        data[:, counts > 0, kept] = mended[:, counts > 0]
        return data


def _dwell_us(head: ReadoutHead) -> float:
    return head.dwell_us if 1e-6 < head.dwell_us < 1e9 else 0.0


def _noise_without(windows: Complex, bands: list[Band]) -> Complex:
    """Long windows are cut into pieces, of which there are then enough to learn the lines from."""
    coils, rows, count = windows.shape
    size = min(count, _NOISE_PIECE)
    at = np.minimum(np.arange(0, count, size), count - size)[:, None] + np.arange(size)
    clean = windows.copy()
    clean[:, :, at] = narrow.remove(windows[:, :, at].reshape(coils, -1, size), bands).reshape(coils, rows, -1, size)
    return clean


def _merged(bands: list[Band], samples: int) -> list[Band]:
    """The first bands, with those that nearly touch made one."""
    merged: list[Band] = []
    for band in bands:
        touching = [other for other in merged if max(other[0] - band[1], band[0] - other[1]) * samples < 2.5]
        if touching or len(merged) < MOST_BANDS:
            lows, highs = zip(band, *touching, strict=True)
            merged = [other for other in merged if other not in touching] + [(min(lows), max(highs))]
    return sorted(merged)


def _images(heads: Sequence[ReadoutHead]) -> list[tuple[Array, Array]]:
    """For each image, the numbers of its readouts and their places. Without counters, the order stands for those."""
    rows: dict[Hashable, list[int]] = defaultdict(list)
    for row, head in enumerate(heads):
        rows[_image_of(head), head.flags & (REVERSE | NOT_IMAGE)].append(row)
    images = []
    for own in rows.values():
        places = np.array([(heads[row].step_1, heads[row].step_2) for row in own])
        if 2 * len(np.unique(places, axis=0)) <= len(own) or np.ptp(places[:, 0]) > _MOST_LINES:
            places = np.stack([np.arange(len(own)), np.zeros(len(own), int)], axis=1)
        images.append((np.array(own), places))
    return images


def _planes(heads: Sequence[ReadoutHead]) -> list[tuple[Array, Array]]:
    """The images cut into their partitions: the numbers of each one's readouts, and their lines."""
    parts = ((rows, places, places[:, 1] == at) for rows, places in _images(heads) for at in np.unique(places[:, 1]))
    return [(rows[own], places[own, 0] - places[own, 0].min()) for rows, places, own in parts]

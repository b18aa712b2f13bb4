"""A comparison's table, its conclusion and its picture."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...recon.arrays import Array
from ...sim.durations import lasting
from ..metrics import fitted, psnr, ssim
from ..plots import canvas, label, save, show
from ..trial import Trial
from .yardstick import Error

_DIFFERENCE_GAIN = 5
_DROWNED = 0.35  # error at which noise lifts the magnitudes so much that blur alone scores well


@dataclass(frozen=True)
class Row:
    """All the chains on one choice of lines."""

    pattern: str
    kept: float  # the fraction of the lines
    trials: Sequence[Trial]
    errors: Sequence[Error]  # of the trials, against the noise-free image; none where that cannot be estimated
    doubted: Collection[str]  # the chains that warned of these lines, and not of the whole scan

    def as_good_as(self, baseline: Error) -> list[tuple[Trial, Error]]:
        """The trials whose error is no larger. A false arc adds little to it, so a warning rules a trial out too."""
        pairs = zip(self.trials, self.errors, strict=True)
        return [(t, error) for t, error in pairs if error.share <= baseline.share and t.chain not in self.doubted]


@dataclass(frozen=True)
class Comparison:
    """Images to be held against `reference`, the FFT of the whole scan, and against their own chain's of it.

    The first counts any noise that a chain removes as an error, and the second hides what the chain does to every
    image. The rows' `errors` do neither. `baseline` is the reference's own, and `method` says how they were found.
    """

    reference: Trial
    whole: Row
    dropped: Sequence[Row]
    baseline: Error | None = None
    method: str = ""

    def table(self) -> str:
        """The scores and times, as Markdown that also reads well as text."""
        cells = [["Lines", "Kept", "Chain", "Against full FFT", "Against own full image", "Time"]]
        cells[0] += ["Error", "Gain on full FFT"] * bool(self.baseline)
        for row in (self.whole, *self.dropped):
            for index, (trial, own) in enumerate(zip(row.trials, self.whole.trials, strict=True)):
                scores = _scores(trial, self.reference), _scores(trial, own)
                cells.append([row.pattern, f"{100 * row.kept:.0f} %", trial.chain, *scores, lasting(trial.seconds)])
                if self.baseline:
                    error = row.errors[index]
                    known = not (trial is self.reference or error.bound or self.baseline.bound)
                    cells[-1] += [str(error), f"{error.gain_db(self.baseline):+.1f} dB" if known else "-"]
        if not self.dropped:
            cells = [[*row[2:4], *row[5:]] for row in cells]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        return "\n".join([lines[0], "|" + "|".join("-" * (width + 2) for width in widths) + "|", *lines[1:]])

    def conclusion(self) -> str:
        """What the errors mean, and how much shorter the scan can be."""
        if not self.baseline:
            return "Against the full FFT, noise that a chain removes counts as error: look at the picture."
        text = self.method
        if not self.dropped:
            return text
        if self.baseline.share > _DROWNED:
            return f"{text}\nThe scan is too noisy to tell how much shorter it can be."
        good = [(row, *pair) for row in self.dropped for pair in row.as_good_as(self.baseline)]
        if not good:
            return f"{text}\nEach shorter scan drew a warning, or has more error than the full FFT ({self.baseline})."
        row, trial, error = min(good, key=lambda each: (each[0].kept, each[2].share))
        return (
            f"{text}\nThe scan can be {100 * (1 - row.kept):.0f} % shorter: {trial.chain} with {row.pattern} has an "
            f"error of {error}, and the full FFT {self.baseline}. Fine detail goes first, so look at the picture."
        )

    def draw(self, path: Path, title: str, plane: int | None = None) -> None:
        """Save one plane: for each choice of lines its images, and under them a profile and the differences."""
        whole = planes_of(self.reference.pixels)
        plane = int(np.argmax((whole.astype(float) ** 2).sum((1, 2)))) if plane is None else plane
        truth, (width_mm, height_mm, _) = whole[plane], self.reference.fov_mm
        top, aspect = float(np.percentile(truth, 99.8)), height_mm / width_mm * truth.shape[1] / truth.shape[0]
        column = int(np.argmax(np.convolve(truth.sum(0), np.ones(5), "same")))  # across the lines, where aliases fall
        drawn = self.dropped or [self.whole]
        rows = [[trial for trial in row.trials if trial is not self.reference] for row in drawn]
        title += f", plane {plane} of 0 to {len(whole) - 1}" * (len(whole) > 1)
        figure, axes = canvas(2 * len(rows), 1 + max(map(len, rows)), title, (2.8, 2.9))
        for images, below, row, trials in zip(axes[::2], axes[1::2], drawn, rows, strict=True):
            caption = f"error {self.baseline}, " * bool(self.baseline) + lasting(self.reference.seconds)
            show(images[0], truth, f"fft, all lines\n{caption}", top, aspect=aspect)
            images[0].axvline(column, color="y", lw=0.5, ls=":")
            below[0].plot(truth[:, column] / top, "k", lw=1.2, label="fft, all lines")
            for panel in (*images[1:], *below[1:]):
                panel.set_axis_off()
            for panel, difference, trial in zip(images[1:], below[1:], trials, strict=False):
                pixels, name = planes_of(fitted(trial.pixels, self.reference.pixels))[plane], Path(trial.chain).stem
                errors = [f"error {e}" for t, e in zip(row.trials, row.errors, strict=False) if t is trial]
                score = errors[0] if errors else _scores(trial, self.reference)
                caption = f"{name}, {row.pattern} ({100 * row.kept:.0f} %)\n{score}"
                show(panel, pixels, f"{caption}, {lasting(trial.seconds)}", top, aspect=aspect)
                caption = f"difference × {_DIFFERENCE_GAIN}; red is brighter"
                show(difference, pixels - truth, caption, top / _DIFFERENCE_GAIN, signed=True, aspect=aspect)
                below[0].plot(pixels[:, column] / top, lw=0.7, label=name)
            label(below[0], "row", "", f"column {column}")
        save(figure, path)


def _scores(trial: Trial, reference: Trial) -> str:
    """The mean SSIM of the images that are not black, and the PSNR of all of them under one scale."""
    pairs = [pair for pair in zip(trial.pixels, reference.pixels, strict=True) if pair[1].any()]
    if trial is reference or not pairs:
        return "-"
    return f"SSIM {np.mean([ssim(*pair) for pair in pairs]):.3f}, {psnr(trial.pixels, reference.pixels):.1f} dB"


def planes_of(pixels: Array) -> Array:
    """Magnitudes, as `[plane, y, x]`."""
    return np.abs(pixels).reshape(-1, *pixels.shape[-2:])

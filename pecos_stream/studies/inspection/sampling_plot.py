"""A picture of where and when a frame was sampled."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...chain import Frame
from ...errors import PecosError
from ...mrd.files.atomic import check_writable, replacing
from ...recon.arrays import Array

MAX_POINTS = 60_000  # in one panel
CENTRE = 6  # cycles per FOV shown to either side in the close-up
_ENDINGS = (".png", ".pdf", ".svg")


def check_plot(path: Path, inputs: Iterable[Path]) -> None:
    """Raise now what `plot_sampling` would raise about its path."""
    if path.suffix.lower() not in _ENDINGS:
        raise PecosError(f"Cannot tell the format of the plot {path}. End its name in one of {', '.join(_ENDINGS)}.")
    check_writable(path, inputs)


def plot_sampling(path: Path, frames: Sequence[Frame], inputs: Iterable[Path] = ()) -> None:
    """A row for each frame: all of k-space, its centre sample by sample, and the third axis or the order of lines."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.2 * len(frames)), layout="constrained")
    for frame, (whole, centre, third) in zip(frames, figure.subplots(len(frames), 3, squeeze=False), strict=True):
        kz, ky, kx = frame.kspace.k
        order = np.repeat(np.arange(len(frame.kspace.readouts)), [len(r) for r in frame.kspace.readouts])
        dots = _scatter(whole, kx, ky, order, np.ones(len(kx), bool), 1)
        title = "All samples" if len(kx) <= MAX_POINTS else f"{MAX_POINTS} of {len(kx)} samples, at random"
        whole.set(title=title, xlabel="kx (cycles per FOV)", ylabel="ky", aspect="equal")
        _scatter(centre, kx, ky, order, (abs(kx) <= CENTRE) & (abs(ky) <= CENTRE) & (abs(kz) <= 0.5), 6)
        centre.set(title="The centre", xlabel="kx", ylabel="ky", xlim=(-CENTRE, CENTRE), ylim=(-CENTRE, CENTRE))
        centre.set(aspect="equal", xticks=range(-CENTRE, CENTRE + 1), yticks=range(-CENTRE, CENTRE + 1))
        centre.grid(alpha=0.25)
        if np.ptp(kz):
            _scatter(third, ky, kz, order, np.ones(len(kx), bool), 3)
            third.set(title="Seen along kx", xlabel="ky", ylabel="kz", aspect="equal")
        else:
            _scatter(third, order, ky, order, np.ones(len(kx), bool), 3)
            third.set(title="Order", xlabel="readout", ylabel="ky")
        if frame.calibration:
            _, y, x = frame.calibration.k[:, :: 1 + frame.calibration.count // MAX_POINTS]
            whole.scatter(x, y, s=0.3, color="crimson", linewidths=0, label="calibration", rasterized=True)
            whole.legend(loc="upper right", markerscale=10)
        figure.colorbar(dots, ax=third, label="readout")
    with replacing(path, inputs) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=110)


def _scatter(axes: Any, x: Array, y: Array, order: Array, shown: Array, size: float) -> Any:
    chosen = np.flatnonzero(shown)
    if len(chosen) > MAX_POINTS:  # at random, since a stride would draw patterns that are not there
        chosen = np.sort(np.random.default_rng(0).choice(chosen, MAX_POINTS, replace=False))
    top = max(1, order[-1])
    return axes.scatter(x[chosen], y[chosen], c=order[chosen], s=size, vmin=0, vmax=top, linewidths=0, rasterized=True)

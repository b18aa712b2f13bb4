"""A picture by which to judge a measured map."""

import io

import numpy as np

from ...recon.arrays import Array, Real

_MOST_PLANES = 3


def draw(before: Real, after: Real, hz: Real, left_hz: Real | None, inside: Array, pixel_mm: Real) -> bytes:
    """A PNG with a row for each of a few planes through the object. The map is pale where it was not measured."""
    from matplotlib.figure import Figure

    filled = np.cumsum(inside.sum(axis=(1, 2))) / inside.sum()
    planes = np.unique(np.searchsorted(filled, (np.arange(_MOST_PLANES) + 0.5) / _MOST_PLANES))
    images = {"First echo": before, "Under the map": after}
    maps = {"Field, Hz": hz} | ({} if left_hz is None else {"Less the polynomial, Hz": left_hz})
    figure = Figure((3.3 * (len(images) + len(maps)), 2.9 * len(planes) + 0.3), layout="constrained")
    table = figure.subplots(len(planes), len(images) + len(maps), squeeze=False)
    for column, (title, values) in zip(table.T, (images | maps).items(), strict=True):
        top = float(np.percentile(abs(after if title in images else values)[inside], 99.5)) or 1.0
        for axes, plane in zip(column, planes, strict=True):
            if title in images:
                axes.imshow(values[plane], "gray", vmin=0, vmax=top)
            else:
                shown = axes.imshow(values[plane], "RdBu_r", vmin=-top, vmax=top, alpha=0.45 + 0.55 * inside[plane])
            axes.set(xticks=[], yticks=[], aspect=pixel_mm[1] / pixel_mm[2])
        column[0].set_title(title)
        if title in maps:
            figure.colorbar(shown, ax=column, shrink=0.8)
    for axes, plane in zip(table[:, 0], planes, strict=True):
        axes.set_ylabel(f"Plane {plane}" if len(hz) > 1 else "")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=90)
    return picture.getvalue()

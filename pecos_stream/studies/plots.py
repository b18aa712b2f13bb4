"""The look that all pictures share."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import PecosError
from ..export import check_output
from ..recon.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LETTERS_PER_INCH = 11  # in a title


def canvas(rows: int, columns: int, title: str, cell: Sequence[float] = (2.5, 2.8)) -> tuple["Figure", Any]:
    """A figure and its axes `[row, column]`, each about `cell` inches. It needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(columns * cell[0], rows * cell[1] + 0.35), layout="constrained")
    # Matplotlib's own wrapping reads `$` as mathematics whatever it is told.
    figure.suptitle(textwrap.fill(title, round(_LETTERS_PER_INCH * columns * cell[0])), fontsize=11, parse_math=False)
    axes = figure.subplots(rows, columns, squeeze=False)
    for one in axes.flat:
        one.tick_params(labelsize=8)
    return figure, axes


def show(axes: "Axes", image: Array, title: str, top: float, *, signed: bool = False, aspect: float = 1.0) -> None:
    """Draw a plane with its first row on top, from black at 0 to white at `top`, or blue to red if `signed`."""
    colours, bottom = ("RdBu_r", -top) if signed else ("gray", 0)
    axes.imshow(np.squeeze(image), cmap=colours, vmin=bottom, vmax=top, interpolation="nearest", aspect=aspect)
    axes.set_title(title, fontsize=9, parse_math=False)
    axes.set_axis_off()


def label(axes: "Axes", x: str, y: str, title: str = "") -> None:
    """Name a graph's axes, and its curves if they have labels."""
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)
    axes.set_title(title, fontsize=9)
    if axes.get_legend_handles_labels()[0]:
        for text in axes.legend(fontsize=7, frameon=False).get_texts():
            text.set_parse_math(False)


def check_picture(path: Path, inputs: Sequence[Path] = ()) -> None:
    """Refuse, before the work starts, a path that `save` could not or should not write."""
    if path.suffix.lower() != ".png":
        raise PecosError(f"The picture is a PNG, so its name must end in .png, unlike {path}.")
    check_output(path, inputs=inputs)


def save(figure: "Figure", path: Path) -> None:
    """Write a PNG."""
    figure.savefig(path, format="png", dpi=100, pil_kwargs={"optimize": True})

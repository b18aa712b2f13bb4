"""The live feed as text, as a picture in the terminal, and as a file."""

from pathlib import Path

import numpy as np
from PIL import Image
from rich.color import Color
from rich.style import Style
from rich.text import Text

from ...errors import printable
from ...mrd.files.atomic import replacing
from ...serve.live import View

_FILE_HEIGHT = 512


def describe(view: View, endpoint: str) -> list[str]:
    """The state, a line for each fact. The text comes from a peer, so it cannot steer the terminal."""
    lines = [] if view.connected else [f"Waiting for {endpoint}."]
    if view.connected and not view.scans:
        lines.append("No scan yet.")
    for scan in view.scans:
        step = f", {scan.step} {scan.fraction:.0%}" if scan.state == "running" and scan.step else ""
        counts = f"{scan.readout_count} readouts, {scan.image_count} images"
        lines.append(f"scan {scan.number} ({scan.chain}) {scan.state}: {counts}{step}")
        if scan.state == "running" or scan is view.scans[-1]:
            lines += [f"scan {scan.number} warning: {text}" for text in scan.warnings]
            lines += [f"scan {scan.number} error: {scan.error}"] * bool(scan.error)
    if view.pixels is not None:
        size = " x ".join(map(str, view.pixels.shape[::-1]))
        kind = "preview" if view.about["preview"] else "image"
        lines.append(f"{kind} {view.about['image']} of scan {view.about['scan']}: {size}")
    return list(map(printable, lines))


def render(view: View, endpoint: str, columns: int, rows: int) -> Text:
    """The state above the image. A character cell shows two pixels, one above the other."""
    lines = describe(view, endpoint)
    text = Text("\n".join(lines))
    if view.pixels is not None:
        picture = _picture(view)
        free = 2 * (rows - 1 - sum(len(line) // columns + 1 for line in lines))
        scale = min(columns / picture.width, max(free, 8) / picture.height)
        size = max(int(scale * picture.width), 1), max(int(scale * picture.height / 2), 1) * 2
        levels = np.asarray(picture.resize(size, Image.Resampling.BOX)).tolist()
        greys = [Color.from_rgb(level, level, level) for level in range(256)]
        for upper, lower in zip(levels[::2], levels[1::2], strict=True):
            text.append("\n")
            for above, below in zip(upper, lower, strict=True):
                text.append("▀", Style.from_color(greys[above], greys[below]))
    return text


def save_png(path: Path, view: View) -> None:
    """Replace the file in one step, so that a viewer which reloads it never reads half a picture."""
    with replacing(path) as draft:
        _picture(view).save(draft, "PNG")


def _picture(view: View) -> Image.Image:
    """A slice, or the three central planes of a volume side by side, true to scale."""
    assert view.pixels is not None
    volume, (x_mm, y_mm, z_mm) = np.nan_to_num(view.pixels), view.about["fov_mm"]
    nz, ny, nx = volume.shape
    planes = [(volume[nz // 2], x_mm, y_mm)]
    if nz > 1:
        planes += [(volume[:, ny // 2], x_mm, z_mm), (volume[:, :, nx // 2], y_mm, z_mm)]
    white = float(np.percentile(volume, 99.8)) or float(volume.max()) or 1.0
    longest_mm = max(max(width, height) for _, width, height in planes)
    sizes = [
        (max(round(_FILE_HEIGHT * width / longest_mm), 16), max(round(_FILE_HEIGHT * height / longest_mm), 16))
        if 0 < min(width, height) <= longest_mm < np.inf
        else (_FILE_HEIGHT, _FILE_HEIGHT)
        for _, width, height in planes
    ]
    picture, left = Image.new("L", (sum(width for width, _ in sizes), max(height for _, height in sizes))), 0
    for (plane, _, _), size in zip(planes, sizes, strict=True):
        levels = Image.fromarray((np.clip(plane / white, 0, 1) * 255).astype(np.uint8))
        picture.paste(levels.resize(size, Image.Resampling.NEAREST), (left, (picture.height - size[1]) // 2))
        left += size[0]
    return picture

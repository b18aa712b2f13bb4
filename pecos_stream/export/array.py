"""NumPy arrays."""

import io
from functools import partial
from pathlib import Path

import numpy as np

from .series import File, Files, Job, Series, in_order, numbered


def files(job: Job) -> Files:
    """One array `[image, z, y, x]` for each series."""
    for tag, series in zip(numbered(len(job.series)), job.series, strict=True):
        yield File(tag, partial(_write, series))


def _write(series: Series, path: Path) -> None:
    # Written to a file, NumPy would lose the cause of a failure.
    np.save(content := io.BytesIO(), np.concatenate([image.data for image in in_order(series)]))
    path.write_bytes(content.getbuffer())

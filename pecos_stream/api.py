"""A file or arrays in, images out."""

import logging
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .chain.context import Notice, Report
from .errors import PecosError
from .mrd.header import CounterRange, Encoding, Header, Space
from .mrd.header.writer import write_header
from .mrd.image import Image
from .mrd.readout import MAX_SAMPLES, Readout, ReadoutHead, Scan
from .serve.client import run_scan
from .sources.arrays import scan_of_array
from .sources.opening import open_any
from .sources.pulseq import with_sequence
from .sources.reader import Files, Options, paths

_log = logging.getLogger("pecos_stream")


class ScanWarning(UserWarning):
    """A reason to doubt an image."""


def reconstruct(
    source: str | os.PathLike[str] | Scan | NDArray[Any],
    chain: str | os.PathLike[str] = "default",
    settings: Mapping[str, Any] | None = None,
    *,
    to: str | None = None,
    seq: Files | None = None,
) -> list[Image]:
    """The images of a raw file or a `Scan`. Each has its pixels in `data`, as `[channel, z, y, x]`.

    `chain` is a name or a chain file, and `settings` are as in `{"art.penalty": "tv"}`. The work is done in this
    process, unless `to` names a server as `HOST:PORT`. Doubts come as `ScanWarning`s, guesses about the data go to
    the logger `pecos_stream` at level INFO, and bad input raises `PecosError`.

    `seq` is the Pulseq file that was played, or several in their order. `source` may then also be an array of the
    samples in order, as `[coil, readout, sample]` or with fewer axes.
    """
    scan = _scan(source, seq)
    doubts: list[str] = []

    def report(item: Report) -> None:
        if isinstance(item, Notice):
            (doubts.append if item.level == "warning" else _log.info)(item.text)

    try:
        return list(run_scan(scan, chain, settings, to=to, report=report))
    finally:
        for doubt in doubts:  # from the caller's thread, where the caller's filters hold
            warnings.warn(doubt, ScanWarning, stacklevel=2)


def _scan(source: object, seq: Files | None) -> Scan:
    if isinstance(source, str | os.PathLike):
        return open_any(source, seq=seq)
    if isinstance(source, Scan):
        return source if seq is None else with_sequence(source, Options(seq=paths(seq)))
    if isinstance(source, np.ndarray) and seq is not None:
        return scan_of_array(source, "The array", Options(seq=paths(seq)))
    raise PecosError(
        f"Give a path or a Scan, not {type(source).__name__}. Arrays go through scan_from_arrays, or come with seq."
    )


def scan_from_arrays(
    data: ArrayLike,
    matrix: Sequence[int],
    *,
    k: ArrayLike | None = None,
    fov_mm: Sequence[float] | None = None,
    dwell_us: float = 10.0,
) -> Scan:
    """A scan of one image, whose `matrix` is (x, y) or (x, y, z). The signal is s = Σ ρ·exp(-2πi k·r).

    Without `k`, `data` is Cartesian k-space `[coil, z, y, sample]`, with k = 0 at index n // 2 of each axis. More
    samples than `matrix[0]` are readout oversampling, and lines of zeros were not measured.

    `k` is `[readout, sample, axis]` or `[sample, axis]`, with (kx, ky[, kz]) in cycles per FOV. `data` then has
    the shape of `k` without its last axis. Either way, the leading coil axis is optional.

    Pixels are 1 mm unless `fov_mm` is given. `dwell_us` matters only with a field map.
    """
    if not (np.ndim(matrix) == 1 and len(matrix) in (2, 3) and all(n >= 1 and n % 1 == 0 for n in matrix)):
        raise PecosError(f"matrix must be (x, y) or (x, y, z) in whole pixels, not {matrix}.")
    fov = np.asarray(matrix if fov_mm is None else fov_mm, float)
    if fov.shape != (len(matrix),) or not (np.isfinite(fov) & (fov > 0)).all():
        raise PecosError(f"fov_mm must be {len(matrix)} positive lengths, as matrix has {len(matrix)} axes.")
    if not 0 < dwell_us < np.inf:
        raise PecosError(f"dwell_us must be positive, not {dwell_us}.")
    x, y, z = (*map(int, matrix), 1)[:3]
    width, height, depth = (*fov.tolist(), 1.0)[:3]
    recon = Space((x, y, z), (width, height, depth))
    samples = np.asarray(data, np.complex64)
    if k is None:
        header, readouts = _cartesian(samples, recon, len(matrix), dwell_us)
    else:
        header, readouts = _along(np.asarray(k), samples, recon, len(matrix), dwell_us)
    return Scan(write_header(header), readouts, len(readouts))


def _cartesian(data: NDArray[np.complex64], recon: Space, axes: int, dwell_us: float) -> tuple[Header, list[Readout]]:
    x, y, z = recon.matrix
    lines = (z, y)[3 - axes :]
    if data.ndim - axes not in (0, 1) or data.shape[-axes:-1] != lines or not x <= data.shape[-1] <= MAX_SAMPLES:
        raise PecosError(
            f"For this matrix, Cartesian data is [coil, {', '.join(map(str, lines))}, {x} to {MAX_SAMPLES} samples], "
            f"with or without the coil axis, not {list(data.shape)}. Give k for any other sampling."
        )
    count = data.shape[-1]
    data = data.reshape(-1, z, y, count)
    readouts = [
        Readout(
            ReadoutHead(center_sample=count // 2, dwell_us=dwell_us, step_1=line, step_2=partition),
            data[:, partition, line].copy(),
        )
        for partition, line in np.argwhere(data.any(axis=(0, 3))).tolist()
    ]
    encoded = Space((count, y, z), (recon.fov_mm[0] * count / x, *recon.fov_mm[1:]))
    limits = {"step_1": CounterRange(0, y - 1, y // 2), "step_2": CounterRange(0, z - 1, z // 2)}
    return Header((Encoding(encoded, recon, limits=limits),)), readouts


def _along(
    k: NDArray[Any], data: NDArray[np.complex64], recon: Space, axes: int, dwell_us: float
) -> tuple[Header, list[Readout]]:
    if k.ndim not in (2, 3) or k.shape[-1] != axes or k.dtype.kind not in "fiu" or not k.size:
        raise PecosError(f"k must be real, and [readout, sample, {axes}] or [sample, {axes}], not {list(k.shape)}.")
    if k.shape[:-1] not in (data.shape, data.shape[1:]):
        raise PecosError(f"To go with k, data must be {list(k.shape[:-1])} for each coil, not {list(data.shape)}.")
    if np.abs(k).max() <= 0.5 < max(recon.matrix) / 4:
        raise PecosError("k is in cycles per FOV, and this k stays within ±0.5. Multiply each axis by its matrix.")
    k = k.reshape(-1, *k.shape[-2:]).astype(np.float32)
    data = data.reshape(-1, *k.shape[:2])
    readouts = [
        Readout(
            ReadoutHead(dwell_us=dwell_us, step_1=shot & 0xFFFF),
            data[:, shot, start : start + MAX_SAMPLES].copy(),
            k[shot, start : start + MAX_SAMPLES],
        )
        for shot in range(len(k))
        for start in range(0, k.shape[1], MAX_SAMPLES)
    ]
    return Header((Encoding(recon, recon, "other"),), parameters={"trajectory_unit": "cycles_per_fov"}), readouts

"""The undecimated samples in MaRGE's `.mat` files, one function for each layout."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...errors import PecosError
from ...mrd.readout import Scan
from ..layout import Layout, Plan
from ..matfile import MatFile
from ..windows import MARCOS_CIC
from .placement import Placement, assemble, axes_of, cartesian_geometry

Phases = Callable[[NDArray[np.int64]], NDArray[np.float64]]  # the RF phase in radians, by repetition in its batch


class UnknownBatches(PecosError):
    """The file does not show where its batches end."""


def mainstream_rare(file: MatFile) -> Scan:
    """`RarePyPulseq` and its kin: runs by batch and scan, each with its noise and dummy windows.

    `RareDoubleImage` reads each line with an odd and an even echo. Their phases differ, so they are two contrasts.
    """
    samples, scans = file.samples("data_over").ravel(), file.integer("nScans", least=1)
    matrix, fov_mm, placement = cartesian_geometry(file)
    padding = file.integer("add_rd_points", "addRdPoints", default=10)
    points, width = np.array(file.integers("n_readouts", least=1)), matrix[0] + 2 * padding
    oversampling = _oversampling(file, samples, scans * int(points.sum()))
    echoes = 2 if file.text("seqName") == "RareDoubleImage" or file.has("kSpace3D_odd_echoes") else 1
    lines = np.repeat(_lines(file, matrix, len(samples)), echoes, axis=0)
    noise = np.array([file.integer("nNoise", default=1)] + [1] * (len(points) - 1))
    # Only the last dummy train is recorded, and of it only the echoes that the image would use.
    dummies, odd = divmod(int((points // width - noise).sum()) - len(lines), len(points))
    most = file.integer("etl", least=1) if file.integer("dummyPulses", default=0) else 0
    if (points % width).any() or odd or not 0 <= dummies <= most:
        raise PecosError(
            f"Its n_readouts add up to {points.sum() / width:g} windows of {width} points, which is not its "
            f"{len(lines)} lines, {noise.sum()} noise windows and {most} dummy echoes in each batch."
        )
    layout = Layout(
        matrix=matrix,
        fov_mm=fov_mm,
        dwell_us=_nominal_dwell_us(file) / oversampling,
        oversampling=oversampling,
        padding=padding,
        lines=lines,
        batches=(points // width - noise - dummies).tolist(),
        averages=scans,
        noise_windows=noise.tolist(),
        dummy_windows=dummies,
        contrasts=np.arange(len(lines)) % echoes,
    )
    runs = np.split(samples, np.cumsum(np.repeat(points * oversampling, scans))[:-1])
    receiver = {**MARCOS_CIC, "cic_delay_samples": 0.0}  # the sequence opens its windows late by the delay
    return assemble(file, layout, ((run, None) for run in runs), placement, receiver, recentre=True)


def older_rare(file: MatFile) -> Scan:
    """`RARE`: image windows only, with the noise windows under another key."""
    return _stripped(file, "overData", "noiseData", "dataFull", lambda repetition: np.zeros(len(repetition)))


def gradient_echo(file: MatFile) -> Scan:
    """`GRE3D`: laid out as the older RARE, with the RF phase still in the samples."""
    mode = file.integer("mode", default=0)

    def phases(repetition: NDArray[np.int64]) -> NDArray[np.float64]:
        degrees = 180 * ((repetition + 1) % 2) if mode == 4 else 117 * (mode in (1, 3)) * repetition
        return np.radians(degrees, dtype=np.float64)

    return _stripped(file, "over_data", "noise_data", "data_full", phases)


def radial(file: MatFile) -> Scan:
    """The radial gradient echo of the MaSeq fork: `Nr` spokes over half a turn, without padding."""
    samples, scans = file.samples("data_over").ravel(), file.integer("nScans", least=1)
    spokes, (size, _, slices) = file.integer("Nr", least=1), file.integers("nPoints", count=3, least=1)
    if slices > 1 or file.integer("n_batches", default=1) > 1:
        raise PecosError("Radial files of several slices or batches are not known. Describe the scan to the bridge.")
    oversampling = _oversampling(file, samples, scans * spokes * size)
    angle = np.pi * np.arange(spokes) / spokes
    radius = np.arange(size * oversampling) / oversampling - size / 2
    fov_mm = file.number("fovInPlane")
    layout = Layout(
        matrix=(size, size),
        fov_mm=(fov_mm, fov_mm, file.number("thickness", default=fov_mm / size)),
        dwell_us=_nominal_dwell_us(file) / oversampling,
        oversampling=oversampling,
        trajectory=radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)[:, None],
        averages=scans,
    )
    # Here dfov is by the image's axes, and the excitation has already put the slice in its place.
    placement = Placement(axes_of(file), (1, 1, 1), (0.0, 0.0, file.numbers("dfov", count=3, default=(0, 0, 0))[2]))
    runs = ((run, None) for run in np.split(samples, scans))
    return assemble(file, layout, runs, placement, MARCOS_CIC, recentre=False)


def _stripped(file: MatFile, key: str, noise_key: str, decimated_key: str, phases: Phases) -> Scan:
    samples, scans = file.samples(key).ravel(), file.integer("nScans", least=1)
    matrix, fov_mm, placement = cartesian_geometry(file)
    padding, lines = file.integer("addRdPoints", default=10), _lines(file, matrix, len(samples))
    oversampling = _oversampling(file, samples, scans * len(lines) * (matrix[0] + 2 * padding))
    rows = samples.reshape(scans * len(lines), -1)
    noise = file.samples(noise_key).ravel() if file.has(noise_key) else samples[:0]
    batches, odd = divmod(len(noise), scans * rows.shape[1])  # each run gave one noise window
    if odd:
        raise PecosError(f"Its {noise_key} has {len(noise)} samples, not a window of {rows.shape[1]} for each run.")
    layout = Layout(
        matrix=matrix,
        fov_mm=fov_mm,
        dwell_us=_nominal_dwell_us(file) / oversampling,
        oversampling=oversampling,
        padding=padding,
        lines=lines,
        averages=scans,
        noise_windows=min(batches, 1),
    )
    if batches != 1 and (scans > 1 or phases(np.arange(2)).any()):
        layout = replace(layout, batches=_batch_size(file, decimated_key, rows, Plan(layout), batches, phases))
    elif batches > 1:  # the order is the same wherever the batches end, and one noise window will do
        noise = noise[: rows.shape[1]]
    sizes = [len(run.readouts) for run in Plan(layout).runs]
    pairs = zip(np.split(noise, len(sizes)), np.split(rows, np.cumsum(sizes)[:-1]), strict=True)
    runs = ((np.concatenate([quiet, run.ravel()]), phases(np.arange(len(run)))) for quiet, run in pairs)
    return assemble(file, layout, runs, placement, MARCOS_CIC, recentre=True)


def _batch_size(file: MatFile, key: str, rows: NDArray[np.complex128], plan: Plan, batches: int, phases: Phases) -> int:
    """The readouts in a full batch, which are not saved: the number that reproduces the sorted, decimated array."""
    from scipy.signal import decimate

    total, scans, size = len(plan.lines), plan.averages, plan.matrix[0]
    if file.has(key) and file.samples(key).size == scans * total * size:
        # The last scan is the only one that the GRE sequence sorts correctly.
        stored = file.samples(key).reshape(scans, total, size)[
            -1, plan.lines[:, 1] * plan.matrix[1] + plan.lines[:, 0], 0
        ]
        flat = rows.ravel() if plan.oversampling == 1 else decimate(rows.ravel(), plan.oversampling, ftype="fir")
        starts = flat.reshape(len(rows), -1)[:, : plan.samples // plan.oversampling - size + 1]  # of each possible crop
        tolerance = 1e-6 * np.abs(stored).max()

        def fits(full: int, line: NDArray[np.int64]) -> bool:
            batch, within = np.divmod(line, full)
            row = batch * full * scans + (scans - 1) * np.minimum(full, total - batch * full) + within
            error = np.abs(starts[row] * np.exp(-1j * phases(within))[:, None] - stored[line, None])
            return bool(error.max(axis=0).min() <= tolerance)

        for full in range(total, 0, -1):
            count_fits = batches in (0, -(-total // full))
            if count_fits and fits(full, np.array([0, total - 1])) and fits(full, np.arange(total)):
                return full
    raise UnknownBatches(f"The ends of its batches are not saved, and no choice of them reproduces its {key}.")


def _lines(file: MatFile, matrix: list[int], samples: int) -> NDArray[np.int64]:
    """`[readout, 2]`: partitions rise from the edge and may stop early; within each, lines go in the echo order."""
    _, ny, nz = matrix
    acquired = 1
    if nz > 1:
        acquired = nz // 2 + file.integer("partialAcquisition", "partial_acquisition", least=-nz, default=nz - nz // 2)
    if not 0 < ny * acquired <= samples:
        raise PecosError(f"Its {samples} undecimated samples cannot be {acquired} partitions of {ny} lines.")
    order = file.integers("sweepOrder", count=ny) if file.has("etl") else list(range(ny))
    return np.stack([np.tile(order, acquired), np.repeat(np.arange(acquired), ny)], axis=1)


def _oversampling(file: MatFile, samples: NDArray[np.complex128], points: int) -> int:
    """Raw samples for each nominal point. Only newer files state it."""
    factor = file.integer("oversampling_factor", least=1, default=max(round(len(samples) / points), 1))
    if len(samples) != factor * points:
        raise PecosError(
            f"It holds {len(samples)} undecimated samples, but its settings call for {factor * points} "
            f"({points} points, oversampled {factor} times). The scan was probably stopped early."
        )
    return factor


def _nominal_dwell_us(file: MatFile) -> float:
    rate_mhz = file.number("bw_MHz", "bw")
    if rate_mhz <= 0:
        raise PecosError(f"Its bandwidth must be above zero, not {rate_mhz}.")
    return 1 / rate_mhz

"""Sequential ART with the modulus after every sample (Galve, Alonso, Algarín and Benlloch, arXiv:2007.15674)."""

import math

import numpy as np

from ....errors import PecosError
from ...arrays import Array, Complex, Progress, Real, Shape, unwatched
from ...kernels.simd import padded
from ...model.grid import Grid
from .general import solve_general
from .lockstep import ROW_OVERHEAD
from .paired import solve_paired
from .rows import Rows


def sequential_art(
    k: Real,
    data: Complex,
    grid: Grid,
    maps: Complex | None = None,
    *,
    relaxation: float = 0.1,
    sweeps: int = 10,
    project: bool = True,
    tikhonov: float = 0.0,
    tv: float = 0.0,
    field_hz: Real | None = None,
    time_s: Real | None = None,
    progress: Progress = unwatched,
) -> Array:
    """Solve s = Σ ρ·maps·exp(-2πi(k·r + field·t)) for `ρ[z, y, x]`: float32 if projected, else complex64.

    From ρ = 0, in each sweep, for each sample and then each coil, with M that row of the model:

        ρ ← | ρ + relaxation·(s - M·ρ)/‖M‖²·conj(M) - tikhonov·ρ - tv·max|ρ|·∇TV(ρ) |

    where TV(ρ) = Σ √(|∇ρ|² + (max|ρ|/10⁴)²). Without `project` the modulus is left out. `k` is `[3, sample]`, (kz, ky,
    kx) in cycles per FOV; `data` is `[coil, sample]`; `maps` is `[coil, z, y, x]`. `progress` is called every few tens
    of milliseconds, and stops the work by raising. Any number of threads may call this at once.
    """
    _check_settings(relaxation, sweeps, tikhonov, tv)
    _check_arrays(k, data, grid, maps, field_hz, time_s)
    maps = np.ones((1, *grid.shape), np.complex64) if maps is None else maps
    # A step does not change when its row and its sample are scaled alike, and the image scales with the data.
    strengths = np.array([math.sqrt(np.square(abs(each), dtype=float).mean()) for each in maps])
    live = strengths > 0
    data = data[live] / strengths[live, None]
    unit = float(abs(data).max(initial=0)) / grid.size
    if unit == 0:
        progress(1.0)
        return np.zeros(grid.shape, np.float32 if project else np.complex64)
    order, gain = _axis_order(grid.shape), relaxation / grid.size
    maps = _flushed(maps[live] / strengths[live, None, None, None])
    rows = Rows(
        k=np.ascontiguousarray((k.T / grid.matrix)[:, order], np.float32),
        data=_flushed(data.T / unit) * np.float32(gain),
        maps=maps.transpose(0, *(1 + axis for axis in order)),
        gain=gain,
        field_hz=None if field_hz is None else field_hz.transpose(order),
        time_s=time_s,
    )
    if project and not (tikhonov or tv) and field_hz is None and len(maps) == 1 and abs(abs(maps) - 1).max() < 1e-6:
        image = solve_paired(rows, sweeps, progress)
    else:
        image = solve_general(rows, sweeps, bool(project), tikhonov, tv, progress)
    return np.multiply(image.transpose(np.argsort(order)), unit, order="C")


def estimate_seconds(
    samples: int,
    grid: Grid,
    *,
    coils: int = 1,
    sweeps: int = 10,
    project: bool = True,
    tv: bool = False,
    field: bool = False,
) -> float:
    """About how long `sequential_art` takes for `samples` in each coil: good to a factor of three.

    The rates are those of one core of a recent x86 processor.
    """
    nz, ny, nx = (grid.shape[axis] for axis in _axis_order(grid.shape))
    plain = project and coils == 1 and not (tv or field)
    nanoseconds = 0.25 if plain else 0.5 + 0.4 * field + 0.5 * tv
    return 1e-9 * nanoseconds * samples * coils * sweeps * (nz * ny * padded(nx) + ROW_OVERHEAD)


def warm() -> None:
    """Compile the kernels, or load them from the cache."""
    for project in True, False:
        sequential_art(np.zeros((3, 1)), np.ones((1, 1), np.complex64), Grid((1, 2, 2), (1, 2, 2)), project=project)


def _axis_order(shape: Shape) -> list[int]:
    """Lines run along x, the readout, unless that would fill the vectors much worse than another axis."""
    waste = [padded(n) / n for n in shape]
    last = 2 if waste[2] <= 1.5 * min(waste) else waste.index(min(waste))
    return [*(axis for axis in range(3) if axis != last), last]


def _flushed(values: Complex) -> Complex:
    """As complex64, without values so small that their products would be denormal, which is slow."""
    single = values.astype(np.complex64, order="C")
    parts = single.view(np.float32)
    parts[abs(parts) < 1e-12] = 0
    return single


def _check_settings(relaxation: float, sweeps: int, tikhonov: float, tv: float) -> None:
    if not 0 < relaxation <= 2:
        raise PecosError(f"ART diverges with a relaxation of {relaxation}. Choose one above 0 and at most 2.")
    if sweeps < 1:
        raise PecosError(f"ART needs at least one sweep, not {sweeps}.")
    # The divergence of unit vectors stays below 5, so that a step of TV at this bound moves no pixel past the peak.
    if not (0 <= tikhonov <= 1 and 0 <= tv <= 0.1):
        raise PecosError(
            "Sequential ART applies a penalty at every sample, so its weight must be small: try 1e-6. "
            f"Tikhonov's may be from 0 to 1 and is {tikhonov}; TV's may be from 0 to 0.1 and is {tv}."
        )


def _check_arrays(
    k: Real, data: Complex, grid: Grid, maps: Complex | None, field_hz: Real | None, time_s: Real | None
) -> None:
    """The kernels check no bounds."""
    if data.ndim != 2:
        raise PecosError(f"The samples must be [coil, sample], not of shape {data.shape}.")
    coils, samples = data.shape
    if maps is None and coils != 1:
        raise PecosError(f"Sequential ART needs coil maps for {coils} coils. Put phase_map before art in the chain.")
    if field_hz is not None and time_s is None:
        raise PecosError("A field map needs each sample's time. Give time_s as well.")
    expected = {
        "data": (data, data.shape),
        "k": (k, (3, samples)),
        "maps": (maps, (coils, *grid.shape)),
        "field_hz": (field_hz, grid.shape),
        "time_s": (time_s, (samples,)),
    }
    for name, (values, shape) in expected.items():
        if values is not None and values.shape != tuple(shape):
            raise PecosError(f"{name} has shape {values.shape}, where the samples and the grid call for {shape}.")
        if values is not None and not np.isfinite(values).all():
            raise PecosError(f"{name} holds values that are not finite. Drop or mend them before ART.")

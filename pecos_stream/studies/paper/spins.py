"""Figures 1 and 2: how sharp a single spin comes out."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ... import sim
from ...recon.arrays import Array
from ...recon.model.grid import Grid
from ...recon.solvers.sequential import sequential_art
from ...sim.trajectories import NYQUIST_DWELL_S
from ..plots import canvas, label, show
from .claims import Claim, Finding, listed, rising
from .lab import FOV_MM, MATRIX, Drawing, Lab, against_dwell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINE = Grid((1, 1, MATRIX), (1, 1, MATRIX))
_X = _LINE.positions(2)


def width_mm(profile: Array) -> float:
    """The full width at half maximum of the highest peak, in a profile across the FOV."""
    peak = int(np.argmax(profile))
    half, width = profile[peak] / 2, 0.0
    for side in (profile[peak:], profile[peak::-1]):
        below = np.flatnonzero(side < half)
        if len(below):
            width += below[0] - (half - side[below[0]]) / (side[below[0] - 1] - side[below[0]])
        else:
            width += len(side) - 1
    return float(width * FOV_MM / len(profile))


def side_lobe(profile: Array) -> float:
    """The highest value past the first minimum on either side of the peak, as a fraction of the peak."""
    peak = int(np.argmax(profile))
    beyond = [side[1:][np.cumsum(np.diff(side) > 0) > 0] for side in (profile[peak:], profile[peak::-1])]
    return float(np.concatenate(beyond).max(initial=0) / profile[peak])


def line(lab: Lab) -> Drawing:
    """Figure 1: one spin in 1D, by four methods."""
    sweeps = lab.pick(100_000, 10_000)
    methods: dict[str, Callable[[Array, Array], Array]] = {
        "DFT": _dft,
        "matrix inversion": _inverse,
        "fit of real pixels": _fit,
        "ART": partial(_art, lab, sweeps),
    }
    jobs = {
        (factor, name): lab.order(partial(method, *_decay(25e-6, factor)), factor * sweeps * 3e-7 * (name == "ART"))
        for factor in (1, 100)
        for name, method in methods.items()
    }

    def draw() -> tuple["Figure", list[Claim]]:
        figure, axes = canvas(1, 2, f"Figure 1. One spin at 2 mm, 25 µs of signal; ART (0.1, {sweeps})", (4.5, 3.2))
        widths = {key: width_mm(job.result) for key, job in jobs.items()}
        longer = _dft(*_decay(100e-6, 1))
        for graph, factor in zip(axes[0], (1, 100), strict=True):
            for name in methods:
                profile = jobs[factor, name].result
                graph.plot(_X * FOV_MM, profile / profile.max(), label=f"{name}: {widths[factor, name]:.2f} mm")
            graph.plot(_X * FOV_MM, longer / longer.max(), "k:", label=f"DFT of 100 µs: {width_mm(longer):.2f} mm")
            label(
                graph,
                "x (mm)",
                "magnitude",
                f"Dwell {NYQUIST_DWELL_S * 1e6 / factor:.3g} µs, and widths at half height",
            )
        in_place = all(abs(_X[jobs[100, name].result.argmax()] - 0.1) < 0.02 for name in methods)
        dft, *fits, art = (widths[100, name] for name in methods)
        return figure, [
            Claim(
                "Fits of oversampled data are far sharper than the DFT, which needs 100 µs to match",
                "widths of inversion and fit under half the DFT's, and within 1.5 times that of the DFT of 100 µs",
                [
                    Finding(
                        f"{listed(fits, 2)} mm against {dft:.2f} and {width_mm(longer):.2f} mm",
                        in_place and max(fits) < min(dft / 2, 1.5 * width_mm(longer)),
                    )
                ],
            ),
            Claim("Projected ART is sharpest", "least width", [Finding(f"{art:.2f} mm", art < min(dft, *fits))]),
        ]

    return draw


def plane(lab: Lab) -> Drawing:
    """Figure 2: one spin in 2D, against dwell and sweeps."""
    factors = lab.pick((1, 3, 10, 30, 100), (1, 3, 10))
    runs = [(10, False), *((sweeps, True) for sweeps in lab.pick((10, 100, 1000), (10, 100)))]
    paths: dict[str, Callable[[float, float], sim.Trajectory]] = {"EPI": sim.epi, "Spiral": sim.spiral}
    spin = sim.Spins([(0.25, 0.25)])
    images = {
        (kind, run): [lab.art(lab.scan(path(1e-3, f), subject=spin), 0.1, run[0], project=run[1]) for f in factors]
        for kind, path in paths.items()
        for run in runs
    }

    def draw() -> tuple["Figure", list[Claim]]:
        figure, axes = canvas(2, 4, "Figure 2. One spin at (5, 5) mm, 1 ms of signal, λ = 0.1", (2.9, 2.8))
        profiles = {key: [image.pixels[MATRIX * 3 // 4] for image in row] for key, row in images.items()}
        widths = {key: [width_mm(profile) for profile in row] for key, row in profiles.items()}
        for (linear, projected, *graphs), kind in zip(axes, paths, strict=True):
            for panel, run, name in ((linear, runs[0], "unprojected"), (projected, runs[1], "projected")):
                pixels = images[kind, run][-1].pixels
                show(panel, pixels, f"{kind} ×{factors[-1]}, 10 sweeps, {name}", pixels.max() / 2)
            for run in runs:
                name = f"{run[0]} sweeps" + ", unprojected" * (not run[1])
                against_dwell(graphs[0], factors, widths[kind, run], name)
                against_dwell(graphs[1], factors, [side_lobe(profile) for profile in profiles[kind, run]], name)
            label(graphs[0], "dwell (µs)", "width at half height (mm)", kind)
            label(graphs[1], "dwell (µs)", "highest side lobe", kind)
        claims = []
        for kind in paths:
            linear, projected = widths[kind, runs[0]], widths[kind, runs[1]]
            lobes = [side_lobe(profiles[kind, runs[1]][at]) for at in (0, -1)]
            found = Finding(
                f"{projected[0]:.2f} to {projected[-1]:.2f} mm, lobe {lobes[0]:.3f} to {lobes[1]:.3f}; "
                f"unprojected {linear[0]:.2f} to {linear[-1]:.2f} mm",
                rising(projected[::-1], by=0.2 * projected[0]) and lobes[1] < lobes[0] and linear[-1] > 0.8 * linear[0],
            )
            test = f"from ×1 to ×{factors[-1]} at 10 sweeps, the width falls by a fifth only if projected"
            claims.append(Claim(f"{kind}: the peak narrows and side lobes fall, only with projection", test, [found]))
        return figure, claims

    return draw


def _decay(duration_s: float, oversampling: int) -> tuple[Array, Array]:
    """k from 0 on, and the signal of a spin at a tenth of the FOV."""
    k = np.arange(0, duration_s / NYQUIST_DWELL_S, 1 / oversampling)
    return k, sim.Spins([(0.1,)]).signal((k, 0 * k, 0 * k), (MATRIX, 1, 1))


def _rows(k: Array) -> Array:
    return np.asarray(np.exp(-2j * np.pi * np.outer(k, _X)))


def _dft(k: Array, signal: Array) -> Array:
    return np.asarray(abs(signal @ _rows(k).conj()))


def _inverse(k: Array, signal: Array) -> Array:
    return np.abs(np.linalg.lstsq(_rows(k), signal)[0])


def _fit(k: Array, signal: Array) -> Array:
    """Real pixels that fit the signal, by a general non-linear solver started from zero."""
    from scipy.optimize import least_squares

    rows, wanted = np.vstack([_rows(k).real, _rows(k).imag]), np.concatenate([signal.real, signal.imag])
    fit = least_squares(lambda rho: rows @ rho - wanted, np.zeros(MATRIX), lambda rho: rows, tr_solver="lsmr")
    return np.asarray(abs(fit.x))


def _art(lab: Lab, sweeps: int, k: Array, signal: Array) -> Array:
    where = np.stack([0 * k, 0 * k, k]).astype(np.float32)
    return sequential_art(where, signal[None].astype(np.complex64), _LINE, sweeps=sweeps, progress=lab.watch).ravel()

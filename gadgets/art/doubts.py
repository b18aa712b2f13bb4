"""When an image may mislead, and how to say so."""

from math import sqrt

import numpy as np

from pecos_stream.chain import Frame
from pecos_stream.recon.model.problem import Problem
from pecos_stream.recon.solvers.checks import remaining_alias
from pecos_stream.recon.solvers.denoising import Solution
from pecos_stream.recon.solvers.system import System

_VISIBLE = 0.05  # of the object's level: an alias this strong can be taken for anatomy
_SPARSE = 0.3  # of k-space, with mirror images and coils: below this the prior shapes the image as much as the data do
_STRAY = 0.3  # of the signal; coil maps miss a few per cent of any real scan


def _place(frame: Frame, pixel: tuple[int, int, int]) -> str:
    """As distances, since the image may yet be mirrored."""
    z, y, x = (frame.grid.positions(axis)[at] for axis, at in enumerate(pixel))
    parts = zip((x, y, z), frame.fov_mm, ("readout", "phase axis", "slice axis"), frame.grid.shape[::-1], strict=True)
    distances = [f"{abs(at) * fov:.0f} mm along the {name}" for at, fov, name, pixels in parts if pixels > 1]
    return f"in slice {frame.head.slice}, off its centre by " + " and ".join(distances)


def doubts(frame: Frame, problem: Problem, system: System, solution: Solution) -> tuple[float, list[str]]:
    """The strength of the remaining alias, and the warnings."""
    warnings, coils, lines = [], frame.kspace.coils, bool(frame.kspace.lines)
    more = "Acquire more lines" if lines else "Acquire more spokes or interleaves"
    alias = remaining_alias(system, solution.image, problem.sampling.encoding.filled)
    if alias and alias.strength > _VISIBLE:
        cure = f'{more}, or those of sim.sampling_pattern("scattered")' if lines and coils == 1 else more
        warnings.append(
            f"The gaps are regular, and aliasing may remain: false detail of up to {alias.strength:.0%} of the "
            f"object's brightness, most of all {_place(frame, alias.pixel)}. {cure}."
        )
    elif (filled := problem.sampling.encoding.filled * coils) < _SPARSE:
        look = "smeared along the phase axis" if lines else "streaked"
        warnings.append(
            f"The samples fill {filled:.0%} of k-space, even with their mirror images and the coils, so aliasing may "
            f"remain all over the image, and fine detail may be lost or {look}. {more}."
        )
    if coils > 1:
        noise = 2 * problem.noise**2 * problem.images.size
        signal = float(np.vdot(problem.magnitude, problem.magnitude)) - noise
        if signal > noise / coils and (lost := sqrt(max(solution.stray - 1.5 * noise, 0) / signal)) > _STRAY:
            warnings.append(
                f"In slice {frame.head.slice}, {lost:.0%} of the signal fits no image under the coil maps, and was "
                "left out. Motion, interference or a wrong calibration can do that. Compare with art.send_fft = true."
            )
    return alias.strength if alias else 0.0, warnings

"""The spiral of Hargreaves' design (2000) at constant density: as fast as slew rate and amplitude allow."""

import math
from functools import lru_cache

import numpy as np

from pecos_stream.recon.arrays import Complex

_GAMMA_HZ_PER_G = 4258.0  # the design's own rounding, on which the scanner's waveform depends


@lru_cache(maxsize=8)
def hargreaves(
    interleaves: int,
    fov_cm: float,
    edge_per_cm: float,
    gradient_g_per_cm: float,
    slew_g_per_cm_s: float,
    step_s: float,
    most: int,
) -> Complex:
    """kx + i·ky of the first interleaf in cycles per cm: at most `most` points, one a step, from k = 0 to the edge.

    The path is k = r·exp(i·a·r) with a = 2π·FOV / interleaves, so that

        |k'|² = (1 + a²r²)·r'²    and    |k''|² = (1 + a²r²)·r''² + 2a²·r·r'²·r'' + (4 + a²r²)·a²·r'⁴.

    The steps are Euler's, as on the scanner: a better integrator would give a path that was not played.
    """
    a = 2 * math.pi * fov_cm / interleaves
    speed = min(_GAMMA_HZ_PER_G * gradient_g_per_cm, 1 / (fov_cm * step_s))  # also one Nyquist step a sample
    slew = _GAMMA_HZ_PER_G * slew_g_per_cm_s
    r, rate = 0.0, 0.0
    radii: list[float] = []
    while r < edge_per_cm and len(radii) < most:
        radii.append(r)
        stretch = 1 + (a * r) ** 2
        fastest = speed / math.sqrt(stretch)
        if rate > fastest:
            rate = fastest
        else:
            half = (a * rate) ** 2 * r / stretch
            rest = ((3 + stretch) * a**2 * rate**4 - slew**2) / stretch
            rate += (math.sqrt(max(half**2 - rest, 0.0)) - half) * step_s
        r += rate * step_s
    radius = np.array(radii)
    k: Complex = radius * np.exp(1j * a * radius)
    k.flags.writeable = False
    return k

"""How a scanner departs from the ideal, and the signal it then receives."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import PecosError
from .checks import Matrix, affordable, at_least
from .subjects import Array, Subject, Transform, Triple
from .trajectories import Trajectory

Map = Callable[[Array, Array, Array], Array | float]  # of x, y and z in FOVs


@dataclass(frozen=True)
class Faults:
    """All is ideal by default. A field of f Hz multiplies the signal by exp(-2πi·f·t), t since the excitation."""

    # The standard deviation of a pixel's real part in one coil's FFT image, were the image's whole matrix measured at
    # this gradient. That fixes the density: a sample n times shorter is √n times noisier.
    noise: float = 0.0
    noise_scans: int = 1  # readouts of noise alone that open a noisy scan
    noise_correlation: float = 0.0  # between neighbouring coils
    coils: int = 1
    phase: float | Map = 0.0  # of the object, in radians
    shim_hz: tuple[float, float, float] = (0.0, 0.0, 0.0)  # residual gradients: the field at the FOV's x, y and z edge
    field_hz: Map | Array | None = None  # any further field; an array, [y, x] or [z, y, x], spans the FOV
    interference: float = 0.0  # from the room, in the unit of `noise`: half in a narrow line, half white
    sensors: int = 0  # channels after the coils, which see the room and have noise of their own
    sensor_leak: float = 0.0  # the share of the first coil's signal that each sensor picks up

    def __post_init__(self) -> None:
        at_least(0, noise=self.noise, noise_scans=self.noise_scans, interference=self.interference)
        if not (0 <= self.sensors <= 64 and 0 <= self.sensor_leak <= 1):
            raise PecosError("sensors must be from 0 to 64, and sensor_leak from 0 to 1.")
        if not 1 <= self.coils <= 256:
            raise PecosError(f"coils must be from 1 to 256, not {self.coils}.")
        if not 0 <= self.noise_correlation < 1:
            raise PecosError(f"noise_correlation must be at least 0 and below 1, not {self.noise_correlation}.")
        if not np.isfinite([*self.shim_hz, 0 if callable(self.phase) else self.phase]).all():
            raise PecosError("shim_hz and phase must be finite numbers.")
        if not (self.field_hz is None or callable(self.field_hz)):
            array = np.asarray(self.field_hz)
            if array.dtype.kind not in "iuf" or array.ndim not in (2, 3) or not array.size:
                raise PecosError(f"A field map is real Hz as [y, x] or [z, y, x], not {array.dtype} {array.shape}.")

    def maps(self, r: Triple) -> Array:
        """`[coil, ...]`: each coil's sensitivity times exp(i·phase). Their squares sum to 1 everywhere.

        The coils stand in a ring about z, by turns above and below the middle. Each sees less with distance, and
        adds the phase of the direction in which it sees a point.
        """
        x, y, z = np.broadcast_arrays(*r)
        turn = np.exp(1j * np.broadcast_to(self.phase(x, y, z) if callable(self.phase) else self.phase, x.shape))
        if self.coils == 1:
            return np.asarray(turn[None])
        maps = np.empty((self.coils, *x.shape), np.complex64)
        for coil in range(self.coils):
            towards = x + 1j * y - 0.72 * np.exp(2j * np.pi * (coil + 0.25) / self.coils)
            maps[coil] = towards.conj() / (abs(towards) ** 2 + (z - 0.25 * (-1) ** coil) ** 2) ** 1.5
        maps *= turn / np.linalg.norm(maps, axis=0)
        return maps

    def field(self, r: Triple) -> Array:
        """The whole field in Hz, with the residual gradients."""
        shim = 2 * (self.shim_hz[0] * r[0] + self.shim_hz[1] * r[1] + self.shim_hz[2] * r[2])
        return np.asarray(shim + _values(self.field_hz, r))


def _values(field_hz: Map | Array | None, r: Triple) -> Array | float:
    if field_hz is None or callable(field_hz):
        return field_hz(*r) if field_hz else 0.0
    from scipy.ndimage import map_coordinates

    volume = np.array(field_hz, float, ndmin=3)
    index = np.broadcast_arrays(*(axis * n + n // 2 for axis, n in zip(r[::-1], volume.shape, strict=True)))
    return np.asarray(map_coordinates(volume, index, order=1, mode="nearest"))


def received(subject: Subject, trajectory: Trajectory, faults: Faults, matrix: Matrix) -> Array:
    """`[coil, window, sample]`: the signal without noise."""
    affordable(faults.coils * math.prod(trajectory.shape), "samples", "the coils, the matrix or the oversampling")
    # A residual gradient only moves the samples in k-space, so it keeps the closed form.
    kx, ky, kz = (
        k + 2 * hz * trajectory.time_s if hz else k for k, hz in zip(trajectory.k, faults.shim_hz, strict=True)
    )
    signal = np.empty((faults.coils, *trajectory.shape), np.complex64)
    if faults.coils == 1 and faults.field_hz is None and not callable(faults.phase):
        signal[0] = subject.signal((kx, ky, kz), matrix) * np.exp(1j * faults.phase)
        return signal
    r, mass, transform = subject.masses((kx, ky, kz), matrix)
    affordable(faults.coils * mass.size, "dense pixels", "the coils or the matrix")
    if faults.field_hz is not None:
        transform = _in_field(transform, np.broadcast_to(_values(faults.field_hz, r), mass.shape), trajectory.time_s)
    for coil, seen in enumerate(faults.maps(r)):
        signal[coil] = transform(mass * seen)
    return signal


def _in_field(transform: Transform, field_hz: Array, time_s: Array) -> Transform:
    """The transform with exp(-2πi·f·t) in it, interpolated in t through Chebyshev nodes to about 1e-7."""
    if not np.isfinite(field_hz).all():
        raise PecosError("The field map must be finite everywhere.")
    middle_hz, half_s = (field_hz.max() + field_hz.min()) / 2, max(np.ptp(time_s) / 2, 1e-12)
    swing = np.pi * np.ptp(field_hz) * half_s  # the largest phase either way, in radians
    if swing > 2000:
        raise PecosError(f"The field map winds {swing / np.pi:.0f} turns in one shot. Weaken it or shorten the shot.")
    count = math.ceil(swing + 6 * swing ** (1 / 3)) + 4
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes_s = time_s.min() + half_s * (1 + np.cos(angles))
    weights = (-1) ** np.arange(count) * np.sin(angles)

    def detuned(mass: Array) -> Array:
        above, below = np.zeros(time_s.shape, complex), np.zeros(time_s.shape)
        for node_s, weight in zip(nodes_s, weights, strict=True):  # the barycentric formula
            share = weight / np.where(time_s == node_s, 1e-30, time_s - node_s)
            above += share * transform(mass * np.exp(-2j * np.pi * (field_hz - middle_hz) * node_s))
            below += share
        return np.asarray(above / below * np.exp(-2j * np.pi * middle_hz * time_s))

    return detuned

"""A simulated scanner: an object, a trajectory and faults in; MRD readouts and the true image out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..errors import PecosError
from ..mrd.header import CounterRange, Encoding, Header, Space
from ..mrd.header.writer import write_header
from ..mrd.readout import MAX_SAMPLES, Flag, Readout, ReadoutHead, Scan, Vector
from ..mrd.sensors import declaring
from ..mrd.timing import TICK_MS
from .checks import Matrix, as_matrix, at_least, positive
from .durations import lasting
from .faults import Faults, received
from .room import Room
from .subjects import Array, Subject, positions
from .trajectories import GAMMA_HZ_PER_T, Trajectory

_FIELD_T = 0.07
_TICK_S = TICK_MS / 1e3
_NOISE_SAMPLES = 4096
_END_OF_FRAME = Flag.LAST_IN_SLICE | Flag.LAST_IN_REPETITION


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated scan and what is true of it. Iterating gives its readouts, the same ones each time."""

    subject: Subject
    trajectory: Trajectory
    faults: Faults
    matrix: Matrix
    fov_mm: Vector
    repetitions: int
    seed: int
    signal: Array  # [coil, window, sample], without noise

    @cached_property
    def truth(self) -> Array:
        """`[z, y, x]`: the object's density on the image's pixels."""
        return self.subject.truth(self.matrix)

    @property
    def maps(self) -> Array:
        """`[coil, z, y, x]`: the coils' sensitivities times the object's phase, on the image's pixels."""
        return self.faults.maps(positions(self.matrix))

    @property
    def field_hz(self) -> Array:
        """`[z, y, x]`: the field, residual gradients included, on the image's pixels."""
        return self.faults.field(positions(self.matrix))

    @property
    def sample_noise(self) -> float:
        """The standard deviation of a sample's real part."""
        return self.faults.noise * math.sqrt(self.trajectory.oversampling / math.prod(self.matrix))

    @cached_property
    def scan(self) -> Scan:
        """The header and the readouts. Repetitions are made as they are read, so that many take no more memory."""
        count = self._noise_scans + self.repetitions * self.trajectory.shape[0] * len(self._pieces)
        return Scan(write_header(self.header), self, count)

    @property
    def header(self) -> Header:
        """What the scan's XML says."""
        path, (x_mm, y_mm, z_mm) = self.trajectory, self.fov_mm
        nx, ny, nz = path.matrix
        if not path.stored:  # lines placed by counters declare their oversampling as a wider encoded FOV
            nx, x_mm = path.shape[1], x_mm * path.oversampling
        steps = path.shape[0] if path.kind in ("spiral", "radial") else ny
        limits = {"repetition": CounterRange(0, self.repetitions - 1, 0)}
        for name, size in (("step_1", steps), ("step_2", nz)):
            last = int(path.counters[name].max()) if name in path.counters else 0
            limits[name] = CounterRange(0, last, size // 2 if path.kind in ("cartesian", "epi") else 0)
        encoding = Encoding(
            Space((nx, ny, nz), (x_mm, y_mm, z_mm)),
            Space(self.matrix, self.fov_mm),
            path.kind,
            limits,
            acceleration=(path.acceleration, 1),
            calibration_mode=path.calibration_mode,
        )
        return Header(
            (encoding,),
            frequency_hz=round(_FIELD_T * GAMMA_HZ_PER_T),
            field_strength_t=_FIELD_T,
            receiver_channels=self.faults.coils + self.faults.sensors,
            parameters=declaring(range(self.faults.coils, self.faults.coils + self.faults.sensors)),
            noise_bandwidth=1.0,
            sequence={name: (float(value),) for name, value in path.sequence_ms.items()},
        )

    def __str__(self) -> str:
        (windows, samples), size_mb = self.trajectory.shape, self.signal.nbytes * self.repetitions / 1e6
        seconds = self.trajectory.duration_s * self.repetitions
        return (
            f"{self.trajectory.kind}: {windows * self.repetitions} × {samples} samples at "
            f"{self.trajectory.dwell_s * 1e6:.3g} µs, {size_mb:,.2f} MB; the scan lasts {lasting(seconds)}."
        )

    def __iter__(self) -> Iterator[Readout]:
        return self._in_room() if self.faults.interference or self.faults.sensors else self._shielded()

    def _in_room(self) -> Iterator[Readout]:
        """The room draws its own random numbers, so the coils' noise is the same with it and without."""
        faults, random = self.faults, np.random.default_rng([self.seed, 1])
        room = Room(faults, self.trajectory.oversampling, random)
        level = faults.interference * math.sqrt(self.trajectory.oversampling / math.prod(self.matrix))
        for number, readout in enumerate(self._shielded()):
            samples = readout.data.shape[1]
            sensed = self.sample_noise * random.standard_normal((faults.sensors, 2 * samples)).view(complex)
            if number >= self._noise_scans:
                window, piece = divmod(number - self._noise_scans, len(self._pieces))
                sensed += faults.sensor_leak * self.signal[0, window % self.signal.shape[1], self._pieces[piece]]
            heard = level * room.heard(samples, number / (self.scan.count or 1))
            readout.data = (np.concatenate([readout.data, sensed]) + heard).astype(np.complex64)
            yield readout

    def _shielded(self) -> Iterator[Readout]:
        random, path = np.random.default_rng(self.seed), self.trajectory
        for number in range(self._noise_scans):
            head = ReadoutHead(flags=int(Flag.NOISE), scan_counter=number, dwell_us=path.dwell_s * 1e6)
            yield Readout(head, self._noise(random, _NOISE_SAMPLES))
        number, last = self._noise_scans, (path.shape[0] - 1, len(self._pieces) - 1)
        for repetition, window in np.ndindex(self.repetitions, path.shape[0]):
            k = np.stack([np.broadcast_to(axis, path.shape)[window] for axis in path.k], 1) if path.stored else None
            for segment, piece in enumerate(self._pieces):
                data = self.signal[:, window, piece]
                clock_s = repetition * path.duration_s + path.clock_s[window] + piece.start * path.dwell_s
                head = ReadoutHead(
                    scan_counter=number,
                    time_stamp=int(clock_s / _TICK_S),
                    center_sample=data.shape[1] // 2 if k is None else int(np.argmin(abs(k[piece]).sum(1))),
                    dwell_us=path.dwell_s * 1e6,
                    repetition=repetition,
                    segment=segment,
                )
                for name, values in path.counters.items():
                    setattr(head, name, int(values[window]))
                if (window, segment) == last:
                    head.flags |= _END_OF_FRAME | (Flag.LAST_IN_MEASUREMENT * (repetition == self.repetitions - 1))
                data = data + self._noise(random, data.shape[1]) if self.faults.noise else data.copy()
                # The format's convention: ±0.5 across the encoded matrix.
                columns = 3 if path.matrix[2] > 1 else 2
                stored = None if k is None else (k[piece] / path.matrix)[:, :columns].astype(np.float32)
                yield Readout(head, data, stored)
                number += 1

    @property
    def _noise_scans(self) -> int:
        return self.faults.noise_scans if self.faults.noise else 0

    @cached_property
    def _pieces(self) -> list[slice]:
        """A window cut evenly into as few acquisitions as the wire allows."""
        samples = self.trajectory.shape[1]
        length = math.ceil(samples / math.ceil(samples / MAX_SAMPLES))
        return [slice(at, at + length) for at in range(0, samples, length)]

    @cached_property
    def _mixing(self) -> Array:
        coil = np.arange(self.faults.coils)
        covariance = self.faults.noise_correlation ** abs(np.subtract.outer(coil, coil))
        return np.asarray(self.sample_noise * np.linalg.cholesky(covariance), np.float32)

    def _noise(self, random: np.random.Generator, samples: int) -> Array:
        white = random.standard_normal((self.faults.coils, 2 * samples), np.float32)
        return np.asarray(self._mixing @ white).view(np.complex64)


def simulate(
    subject: Subject,
    trajectory: Trajectory,
    faults: Faults | None = None,
    *,
    matrix: int | Sequence[int] | None = None,
    fov_mm: Vector | None = None,
    repetitions: int = 1,
    seed: int = 0,
) -> Simulation:
    """Scan `subject` along `trajectory`.

    `matrix` is the image's, (x, y, z), and by default the trajectory's own. `fov_mm` only goes into the header; by
    default it is 20 mm across, and a slice is 2 mm thick. Each repetition has fresh noise.
    """
    size = trajectory.matrix if matrix is None else as_matrix(matrix)
    if (size[2] > 1) != (trajectory.matrix[2] > 1):
        raise PecosError(f"The image's matrix {size} and the trajectory's {trajectory.matrix} must both be 2D or 3D.")
    fov_mm = fov_mm or (20.0, 20.0, 20.0 if size[2] > 1 else 2.0)
    for length in fov_mm:
        positive(fov_mm=length)
    at_least(0, seed=seed)
    if not 1 <= repetitions <= 65536:
        raise PecosError(f"repetitions must be from 1 to 65536, not {repetitions}.")
    faults = faults or Faults()
    signal = received(subject, trajectory, faults, size)
    return Simulation(subject, trajectory, faults, size, fov_mm, repetitions, seed, signal)

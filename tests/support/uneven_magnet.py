"""Cartesian scans in an uneven magnet, as direct sums over a fine grid. Places are in mm along LPS."""

from dataclasses import dataclass, replace

import numpy as np

from pecos_stream.mrd.header import CounterRange, Encoding, Header, Space
from pecos_stream.mrd.header.writer import write_header
from pecos_stream.mrd.readout import Flag, Readout, ReadoutHead, Scan

AXIAL = ((1, 0, 0), (0, 1, 0), (0, 0, 1))


def ball(x, y, z):
    """Of 70 mm, with a soft edge, a bright spot and a dark one."""

    def spot(at_x, at_y, radius):
        return 0.5 - 0.5 * np.tanh((np.sqrt((x - at_x) ** 2 + (y - at_y) ** 2 + z**2 / 4) - radius) / 3)

    return spot(0, 0, 70) + 0.8 * spot(30, -20, 14) - 0.6 * spot(-25, 25, 18)


@dataclass(frozen=True)
class Magnet:
    field: object = lambda x, y, z: 0 * x
    subject: object = ball
    warp: object = None  # the displacement (x, y, z) within the plane
    n: int = 40
    fov_mm: float = 200.0
    readout_ms: float = 5.0  # 200 Hz a pixel
    oversampling: int = 2
    centres: tuple = ((0, 0, 0),)  # of the slices
    directions: tuple = AXIAL
    siemens: bool = False  # whose k and time both run the other way
    noise: float = 0.003
    coils: int = 1
    frequency_hz: float | None = None

    def places(self, fine=1):
        """`[3, slice, y, x]`."""
        along = (np.arange(self.n * fine) / fine - self.n // 2) * self.fov_mm / self.n
        read, phase, _ = np.array(self.directions)[:, :, None, None, None]
        return np.transpose(self.centres)[:, :, None, None] + read * along + phase * along[:, None]

    @property
    def truth(self):
        return self.subject(*self.places())

    def scan(self, times_ms=(0.0,), *, stated=True, backward=(), odd_phase=0.0, seed=0):
        random, count, readouts = np.random.default_rng(seed), self.n * self.oversampling, []
        kx, ky = (np.arange(count) - count // 2) / self.oversampling, np.arange(self.n) - self.n // 2
        read, phase, normal = self.directions
        for index, (centre, r) in enumerate(zip(self.centres, self.places(2).swapaxes(0, 1), strict=True)):
            r = r[:, self.subject(*r) > 2e-3]
            seen = (r + (np.array(self.warp(*r)) if self.warp else 0)).T - centre
            x, y = seen @ read / self.fov_mm, seen @ phase / self.fov_mm
            turn = np.exp(2j * np.pi * np.arange(self.coils) / self.coils)[:, None]
            coils = (1 + (self.coils > 1) * (x + 1j * y) * turn) * turn * np.exp(0.7j + 2j * x)
            mass = coils * self.subject(*r) / (2 * self.n) ** 2
            for echo, time_ms in enumerate(times_ms):
                k = kx[::-1] if echo in backward else kx
                t = 1e-3 * (time_ms + np.sign(k[-1]) * k * self.readout_ms / self.n)
                along = np.exp(-2j * np.pi * (np.outer(x, k) + np.outer(self.field(*r), t)).astype(np.float32))
                data = (np.exp(-2j * np.pi * np.outer(ky, y)) * mass[:, None]).astype(np.complex64) @ along
                data = data * np.exp(1j * odd_phase * (echo in backward))
                data += self.noise * count**0.5 / self.n**1.5 * random.normal(size=(*data.shape, 2)) @ [1, 1j]
                head = ReadoutHead(
                    flags=Flag.REVERSE * (echo in backward),
                    center_sample=count // 2,
                    dwell_us=1e3 * self.readout_ms / count,
                    position=centre,
                    read_dir=read,
                    phase_dir=phase,
                    slice_dir=normal,
                    slice=index,
                    contrast=echo,
                )
                data = (data.conj() if self.siemens else data).astype(np.complex64)
                readouts += [Readout(replace(head, step_1=line), data[:, line].copy()) for line in range(self.n)]
        counts = {"step_1": self.n, "slice": len(self.centres), "contrast": len(times_ms)}
        encoding = Encoding(
            Space((count, self.n, 1), (self.fov_mm * self.oversampling, self.fov_mm, 5)),
            Space((self.n, self.n, 1), (self.fov_mm, self.fov_mm, 5)),
            limits={name: CounterRange(0, n - 1, n // 2) for name, n in counts.items()},
        )
        header = Header(
            (encoding,),
            frequency_hz=self.frequency_hz,
            sequence={"TE": tuple(times_ms)} if stated else {},
            details={"systemVendor": "SIEMENS"} if self.siemens else {},
        )
        return Scan(write_header(header), readouts, len(readouts))

"""Large 3D scans with a closed-form signal, quick to make at any size. The other benchmarks import them."""

import numpy as np

from pecos_stream.mrd.header import CounterRange, Encoding, Header, Space
from pecos_stream.mrd.header.writer import write_header
from pecos_stream.mrd.readout import Readout, ReadoutHead, Scan

# Centre (x, y, z) and radius in FOVs, and density.
BALLS = [((0, 0, 0), 0.4, 1.0), ((0.12, -0.1, 0.05), 0.12, -0.5), ((-0.15, 0.1, -0.1), 0.07, 0.8)]
NOISE = 3e-5


def signal(kx, ky, kz, coils, random):
    """`[coil, ...]` of the balls. Each coil sees them under a gain that rises to one side."""

    def plain(kx, ky):
        total = 0
        for (x, y, z), radius, density in BALLS:
            u = np.maximum(2 * np.pi * radius * np.sqrt(kx**2 + ky**2 + kz**2), 0.05, dtype=np.float32)
            turn = (-2 * np.pi * (kx * x + ky * y + kz * z)).astype(np.float32)
            ball = density * 4 * np.pi * radius**3 * (np.sin(u) - u * np.cos(u)) / u**3
            total = total + ball * (np.cos(turn) + 1j * np.sin(turn))
        return total

    data = plain(kx, ky)[None]
    if coils > 1:  # a gain of sin(2π·0.4·x) is a difference of two shifts in k
        along_x, along_y = ((plain(kx - x, ky - y) - plain(kx + x, ky + y)) / 2j for x, y in ((0.4, 0), (0, 0.4)))
        turns = np.exp(2j * np.pi * np.arange(coils) / coils).astype(np.complex64)
        data = np.stack([turn * (data[0] + turn.real * along_x + turn.imag * along_y) for turn in turns])
    noise = random.standard_normal((*data.shape, 2), np.float32).view(np.complex64)[..., 0]
    return (data + NOISE * noise).astype(np.complex64)


def cartesian(matrix, coils, oversampling=1):
    x, y, z = matrix
    random, count = np.random.default_rng(0), x * oversampling
    kx, ky = (np.arange(count) - count // 2) / oversampling, np.arange(y)[:, None] - y // 2
    readouts = []
    for partition in range(z):
        plane = signal(kx, ky, partition - z // 2, coils, random)
        for line in range(y):
            head = ReadoutHead(center_sample=count // 2, dwell_us=10.0, step_1=line, step_2=partition)
            readouts.append(Readout(head, plane[:, line].copy()))
    limits = {"step_1": CounterRange(0, y - 1, y // 2), "step_2": CounterRange(0, z - 1, z // 2)}
    encoding = Encoding(Space((count, y, z), (count, y, z)), Space(matrix, matrix), limits=limits)
    return Scan(write_header(Header((encoding,))), readouts, len(readouts))


def radial(pixels, spokes, samples, coils=1):
    """Spokes through the centre, along the 3D golden means (Chan et al., MRM 61:354, 2009)."""
    height, turn = (np.arange(spokes) * mean % 1 for mean in (0.465571, 0.682328))
    around = np.sqrt(1 - height**2) * np.exp(2j * np.pi * turn)
    directions = np.stack([around.real, around.imag, height], axis=1)
    k = (directions[:, None] * ((np.arange(samples) - samples // 2) * pixels / samples)[:, None]).astype(np.float32)
    data = signal(*np.moveaxis(k, -1, 0), coils, np.random.default_rng(0))
    readouts = [
        Readout(ReadoutHead(center_sample=samples // 2, dwell_us=10.0, step_1=i), data[:, i].copy(), k[i] / pixels)
        for i in range(spokes)
    ]
    space = Space((pixels,) * 3, (4.0 * pixels,) * 3)
    return Scan(write_header(Header((Encoding(space, space, "radial"),))), readouts, spokes)

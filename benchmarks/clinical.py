"""A clinical volume, 256 × 256 × 160 with 16 coils and R = 2 × 2: its time and memory, and a slab of it beside BART.

    python benchmarks/clinical.py [slab] [whole]

The object is a textured head under a smooth phase, in two rings of eight coils. The slab is 32 pixels of the readout.
"""

import sys
from pathlib import Path

import numpy as np
from harness import Bart, encoded, exchange, row, server, table
from scipy import fft

from pecos_stream.mrd import CounterRange, Encoding, Flag, Header, Readout, ReadoutHead, Scan, Space, write_header
from pecos_stream.studies import psnr

NY, NZ, COILS, NOISE = 256, 160, 16, 0.04


def head(columns):
    """`[z, y, x]`, and its coordinates in FOVs."""
    z, y, x = (np.float32((np.arange(n) - n // 2) / whole) for n, whole in ((NZ, NZ), (NY, NY), (columns, 256)))
    z, y = z[:, None, None], y[:, None]
    spectrum = fft.rfftn(np.random.default_rng(0).standard_normal((NZ, NY, columns), np.float32))
    k = np.sqrt(fft.fftfreq(NZ)[:, None, None] ** 2 + fft.fftfreq(NY)[:, None] ** 2 + fft.rfftfreq(columns) ** 2)
    texture = fft.irfftn(spectrum / (k**2 + 0.03**2).astype(np.float32))
    radius = np.sqrt((z / 0.44) ** 2 + (y / 0.42) ** 2 + (x / 0.45) ** 2)
    brain = (0.8 + 0.25 * np.tanh(3 * texture / texture.std())) * np.clip((0.88 - radius) * 100, 0, 1)
    return brain + 1.5 * np.clip((0.035 - abs(radius - 0.96)) * 100, 0, 1), (z, y, x)


def volume(columns):
    """The scan, its zero-filled k-space, and the truth."""
    truth, (z, y, x) = head(columns)
    random, turns = np.random.default_rng(1), np.exp(2j * np.pi * (np.arange(COILS) + 0.5) / COILS).astype(np.complex64)
    away = [y + 1j * z - np.float32(0.65) * turn for turn in turns]

    def coil(number):
        return away[number].conj() / (abs(away[number]) ** 2 + (x - np.float32(0.2 * (-1) ** number)) ** 2)

    seen = truth * np.exp(1j * (1 + 4 * y - 3 * z + 9 * y * x)) / np.sqrt(sum(abs(coil(n)) ** 2 for n in range(COILS)))
    kz, ky = np.ogrid[-NZ // 2 : NZ // 2, -NY // 2 : NY // 2]
    kept = ((kz % 2 == 0) & (ky % 2 == 0)) | ((abs(kz) <= 12) & (abs(ky) <= 12))
    k = np.zeros((COILS, NZ, NY, columns), np.complex64)
    for number in range(COILS):
        lines = fft.fftshift(fft.fftn(fft.ifftshift(seen * coil(number)), norm="ortho"))[kept]
        k[number, kept] = lines + NOISE * random.standard_normal((len(lines), 2 * columns)).view(complex)
    noise = NOISE * random.standard_normal((COILS, 8192), np.float32).view(np.complex64)
    readouts = [Readout(ReadoutHead(flags=Flag.NOISE, dwell_us=10.0), noise)]
    for partition, line in np.argwhere(kept).tolist():
        place = ReadoutHead(center_sample=columns // 2, dwell_us=10.0, step_1=line, step_2=partition)
        readouts.append(Readout(place, k[:, partition, line].copy()))
    space = Space((columns, NY, NZ), (columns, NY, NZ))
    limits = {"step_1": CounterRange(0, NY - 1, NY // 2), "step_2": CounterRange(0, NZ - 1, NZ // 2)}
    return Scan(write_header(Header((Encoding(space, space, limits=limits),))), readouts), k, truth


def slab():
    scan, k, truth = volume(32)
    table("32 × 256 × 160, 16 coils", "Seconds", "Ratio", "PSNR, dB")
    with server() as running:
        messages = encoded(scan, "default")
        ours = min((exchange(running.port, messages) for _ in range(2)), key=lambda reply: reply.total_s)
    row("`default`", f"{ours.total_s:.1f}", "", f"{psnr(ours.pixels, truth):.1f}")
    with Bart(kspace=k) as bart:
        # BART gets the same compression to eight coils, without which it is slower still.
        first, maps_s = ["cc -p 8 kspace few", "ecalib -m1 few maps"], None
        for penalty, steps in ("W:7:0:0.015", 30), ("W:7:0:0.03", 30):
            if maps_s is None:
                maps_s = bart.run(*first, "slice 3 0 maps image")[1]
            image, seconds = bart.run(f"pics -S -w 1 -R {penalty} -i {steps} few maps image")
            seconds += maps_s
            row(
                f"BART, `{penalty} -i {steps}`",
                f"{seconds:.1f}",
                f"{seconds / ours.total_s:.1f}",
                f"{psnr(image, truth):.1f}",
            )


def whole():
    scan, _, truth = volume(256)
    table("256 × 256 × 160, 16 coils", "Seconds", "Server's peak memory, GB", "PSNR, dB")
    with server() as running:
        reply = exchange(running.port, encoded(scan, "default"))
        status = Path(f"/proc/{running.process.pid}/status").read_text().split()
        peak_gb = int(status[status.index("VmHWM:") + 1]) * 1024 / 1e9
    row("`default`", f"{reply.total_s:.0f}", f"{peak_gb:.1f}", f"{psnr(reply.pixels, truth):.1f}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("slab", "whole"):
        {"slab": slab, "whole": whole}[name]()

"""Scans made from measured k-space, each with a reference to score it against. The benchmarks use them too.

Arrays are `[coil, z, y, x]`, and their transforms unitary. The public files' sources are in docs/performance.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from pecos_stream import scan_from_arrays
from pecos_stream.mrd import Flag, Readout, ReadoutHead, Scan

AXES = (1, 2, 3)


def load(folder, name):
    """`[take, coil, z, y, x]`."""
    return np.load(folder / "anatomy" / f"{name}.npy").astype(complex)


def to_image(k):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(k, AXES), axes=AXES, norm="ortho"), AXES)


def to_k(image):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, AXES), axes=AXES, norm="ortho"), AXES)


def magnitude(k):
    return np.linalg.norm(to_image(k), axis=0)


def one_coil(k):
    """As a volume coil would see it: the matched sum of the coils, which keeps the object's phase."""
    ky, kx = np.ogrid[: k.shape[2], : k.shape[3]]
    blurred = to_image(k * np.exp(-((ky - k.shape[2] // 2) ** 2 + (kx - k.shape[3] // 2) ** 2) / 200))
    flat = blurred.reshape(len(k), -1)
    body = np.tensordot(np.linalg.eigh(flat @ flat.conj().T)[1][:, -1].conj(), blurred, 1)
    maps = blurred / np.linalg.norm(blurred, axis=0) * np.exp(-1j * np.angle(body))
    return to_k((maps.conj() * to_image(k)).sum(0, keepdims=True))


def folded(k, rows):
    """The same scan with a phase FOV of that many pixels."""
    images, small = to_image(k), np.zeros((*k.shape[:2], rows, k.shape[3]), complex)
    for row in range(k.shape[2]):
        small[:, :, (row - k.shape[2] // 2 + rows // 2) % rows] += images[:, :, row]
    return to_k(small)


def pattern(count, name):
    """The lines of a named pattern, counted from 0."""
    k = np.arange(count) - count // 2
    centre = abs(k) <= max(8, count // 12)
    if name == "random":  # half of them, the inner ones more often
        chance = ~centre / (1 + (5 * k / count) ** 2)
        drawn = np.random.default_rng(1).choice(count, count // 2 - centre.sum(), False, chance / chance.sum())
        return np.union1d(np.flatnonzero(centre), drawn)
    rules = {"full": k == k, "partial": k >= -(count // 8), "mirrored": centre | ((k > 0) == (k % 2 == 1))}
    return np.flatnonzero(rules[name] if name in rules else (abs(k) <= 12) | (k % int(name[1:]) == 0))


@dataclass
class Case:
    scan: Scan
    k: np.ndarray  # zero where nothing was measured
    sigma: float  # of a sample's real part
    truth: np.ndarray  # the object's mean level is 1
    truth_variance: float


def inside(image):
    blurred = gaussian_filter(image, (0, 1.5, 1.5))
    return blurred > max(0.15 * np.quantile(blurred, 0.99), 2.5 * np.quantile(blurred, 0.05))


def _case(k, truth, sigma, variance, lines, noise_scan):
    level, (coils, nz, ny, nx) = truth[inside(truth)].mean(), k.shape
    kept = np.isin(np.arange(ny), pattern(ny, lines) if isinstance(lines, str) else lines)
    k, sigma = k * kept[:, None] / level, sigma / level
    whole = scan_from_arrays(np.ones((nz, ny, nx)), (nx, ny, nz))
    readouts = [
        Readout(each.head, k[:, each.head.step_2, each.head.step_1].astype(np.complex64))
        for each in whole.readouts
        if kept[each.head.step_1]
    ]
    if noise_scan:
        noise = sigma * np.random.default_rng(2).standard_normal((coils, 8192)).view(complex)
        head = ReadoutHead(flags=Flag.NOISE, dwell_us=readouts[0].head.dwell_us)
        readouts.insert(0, Readout(head, noise.astype(np.complex64)))
    return Case(Scan(whole.xml, readouts), k, sigma, truth / level, variance / level**2)


def taken_twice(takes, lines="full"):
    """The first take with its own noise and no noise scan. The second is the reference."""
    first, second = map(magnitude, takes[:2])
    variance = np.mean((first - second)[inside(second)] ** 2) / 2
    return _case(takes[0], second, variance**0.5, variance, lines, False)


def degraded(k, snr, lines="full"):
    """A clean scan with noise added, and a noise scan. The clean one is the reference."""
    images = to_image(k)
    own = np.sqrt(min(np.mean(abs(images[..., :10, x]) ** 2) for x in (slice(10), slice(-10, None))) / 2)
    floor = 2 * (len(k) - 1) * own**2  # that the other coils add
    truth = np.sqrt(np.maximum(magnitude(k) ** 2 - floor, 0))
    level = truth[inside(truth)].mean()
    added = level / snr * np.random.default_rng(0).standard_normal((*k.shape, 2)).view(complex)[..., 0]
    return _case(k + added, truth, np.hypot(level / snr, min(own, 0.04 * level)), 0.0, lines, True)


def quality_db(image, case):
    """Signal over error inside the object, after one scale, with the reference's own noise taken out."""
    where = inside(case.truth)
    ours, true = (gaussian_filter(each.astype(float), (0, 2, 2))[where] for each in (image, case.truth))
    error = (image * (ours @ true) / (ours @ ours) - case.truth)[where]
    return -10 * np.log10(max(np.mean(error**2) - case.truth_variance, 1e-9))


def gain_db(image, case):
    """Over the zero-filled FFT of the same samples."""
    return quality_db(image, case) - quality_db(magnitude(case.k), case)

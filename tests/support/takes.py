"""Noisy takes of k-space `[coil, z, y, x]` whose noise-free image is known. The benchmarks use them too."""

from dataclasses import replace

import numpy as np
from anatomy import inside, magnitude
from scipy.ndimage import gaussian_filter

from pecos_stream import scan_from_arrays
from pecos_stream.mrd import Flag, Readout, ReadoutHead, Scan


def cropped(k, *sizes):
    """The centre of the last axes."""
    starts = np.array(k.shape[-len(sizes) :]) // 2 - np.array(sizes) // 2
    return k[(..., *map(slice, starts, starts + sizes))]


def noisy_take(k, snr, seed, noise_scan=True, **counters):
    truth, random = magnitude(k), np.random.default_rng(seed)

    def noise(*shape):
        return truth[inside(truth)].mean() / snr * random.standard_normal((*shape, 2)).view(complex)[..., 0]

    scan = scan_from_arrays(k + noise(*k.shape), k.shape[:0:-1])
    lines = [Readout(replace(line.head, **counters), line.data) for line in scan.readouts]
    first = Readout(ReadoutHead(flags=Flag.NOISE, dwell_us=10.0), noise(len(k), 8192).astype(np.complex64))
    return Scan(scan.xml, [first] * noise_scan + lines)


def together(first, second):
    return Scan(first.xml, first.readouts + [line for line in second.readouts if not line.head.flags])


def true_error(images, k):
    """Of `[image, z, y, x]`: the root mean square inside the object over its mean, after one scale."""
    truth = magnitude(k)
    ours, true = (gaussian_filter(each.astype(float), (0, 2, 2)) for each in (images[0], truth))
    where = gaussian_filter(truth, (0, 1.5, 1.5)) > 0.15 * np.quantile(true, 0.99)
    scale = (ours[where] @ true[where]) / (ours[where] @ ours[where])
    return np.sqrt(np.mean((scale * images[0] - truth)[where] ** 2)) / truth[where].mean()

"""Simulated scans through whole chains."""

from dataclasses import dataclass

import numpy as np

from pecos_stream import sim
from pecos_stream.serve import run_scan

HEAD = sim.shepp_logan()


def curved(x, y, z):
    """A smooth phase that wraps."""
    return 0.7 + 5 * x - 3 * y + 12 * x * y


def textured(size=96, seed=0):
    """A disc of tissue with a spectrum like anatomy's, on a dark background."""
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(size, 1 / size)] * 2))
    texture = np.fft.ifft2(np.fft.fft2(np.random.default_rng(seed).normal(size=k.shape)) / (k + 4)).real
    radius = np.hypot(*np.meshgrid(*[np.arange(size) / size - 0.5] * 2))
    return (1 + 0.2 * texture / texture.std()) * np.clip((0.42 - radius) * 30, 0, 1)


@dataclass
class Result:
    images: list
    warnings: str
    notes: str

    @property
    def pixels(self):
        return self.images[0].data[0]

    @property
    def attributes(self):
        return self.images[0].attributes


def result(scan, chain="default", settings=None, **options):
    """The outcome of a scan or a simulation. A fallback fails the test, unless `fallback` allows it."""
    fallback, reports = options.pop("fallback", False), []
    images = list(run_scan(getattr(scan, "scan", scan), chain, settings, report=reports.append, **options))
    assert fallback or not [image.attributes for image in images if "PecosFallback" in image.attributes]
    said = ("\n".join(r.text for r in reports if getattr(r, "level", "") == level) for level in ("warning", "info"))
    return Result(images, *said)


def error(pixels, truth, where=None):
    """The relative root-mean-square error, with no scale fitted; by default over the object."""
    where = truth > 0.05 * truth.max() if where is None else where
    return np.linalg.norm((pixels - truth)[where]) / np.linalg.norm(truth[where])

"""Hand-made readouts for the gadgets ahead of the frame. Signals come from closed forms."""

import importlib
from dataclasses import replace

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.mrd.header import CounterRange, Encoding, Header, Space
from pecos_stream.mrd.readout import Readout, ReadoutHead

FRONT = "prewhiten epi_ghost select locate buffer"


def encoding(matrix=(32, 32, 1), fov=(200, 200, 5), recon=None, recon_fov=None, kind="cartesian", limits=None, **more):
    """`limits` maps counters to (minimum, maximum, centre); by default the steps span the matrix."""
    if limits is None:
        limits = {f"step_{axis}": (0, matrix[axis] - 1, matrix[axis] // 2) for axis in (1, 2)}
    ranges = {name: CounterRange(*values) for name, values in limits.items()}
    return Encoding(Space(matrix, fov), Space(recon or matrix, recon_fov or fov), kind, ranges, **more)


def context(*encodings, **more):
    return Context(Header(encodings or (encoding(),), **more))


def stream(readouts, context, gadgets=FRONT, **settings):
    items = iter(readouts)
    for name in gadgets.split():
        gadget = getattr(importlib.import_module(f"pecos_gadgets.{name}"), name)
        items = gadget(items, gadget.settings(**settings.get(name, {})), context)
    return items


def run(*args, **settings):
    return list(stream(*args, **settings))


def timeline(readouts, *args, **settings):
    """Each output, with the number of readouts that had been taken when it came; one more means the end."""
    taken = 0

    def counted():
        nonlocal taken
        for readout in readouts:
            taken += 1
            yield readout
        taken += 1

    return [(taken, item) for item in stream(counted(), *args, **settings)]


def said(context, level=None):
    return " | ".join(notice.text for notice in context.notices if level in (None, notice.level))


def readout(data, trajectory=None, **head):
    data = np.atleast_2d(data).astype(np.complex64)
    head = {"dwell_us": 10.0, "center_sample": data.shape[1] // 2} | head
    return Readout(ReadoutHead(**head), data, None if trajectory is None else np.asarray(trajectory, np.float32))


def changed(original, **head):
    return replace(original, head=replace(original.head, **head))


def labels(kx, ky=0.0, kz=0.0):
    """Three channels that hold each sample's true kz, ky and kx, so that a placement can be checked against them."""
    return np.array(np.broadcast_arrays(kz, ky, kx), float)


def misplacement(kspace):
    return np.abs(kspace.k - kspace.data.real).max()


def blobs(kx, ky, tilt=0.0):
    """The signal of a few Gaussians; `tilt` gives each its own phase."""
    total = 0
    for value, width, x, y in ((1, 0.09, 0.05, -0.1), (0.7, 0.05, -0.2, 0.15), (0.9, 0.03, 0.22, 0.25)):
        phase = tilt * (x + 2 * y) - 2 * np.pi * (kx * x + ky * y)
        total = total + value * width**2 * np.exp(-2 * (np.pi * width) ** 2 * (kx**2 + ky**2) + 1j * phase)
    return total


def lines(steps=range(32), samples=32, centre=16, **head):
    """Labelled Cartesian lines."""
    kx = np.arange(samples) - samples // 2
    return [readout(labels(kx, step - centre), step_1=step, **head) for step in steps]


def ended(readouts, flags):
    return [*readouts[:-1], changed(readouts[-1], flags=readouts[-1].head.flags | flags)]

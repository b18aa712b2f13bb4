"""Tiny scans that make the first real one as fast as the rest: they import, compile and plan what it will need."""

import logging
from collections.abc import Iterator
from importlib import import_module
from itertools import product

import numpy as np

from ..errors import PecosError
from ..mrd.header import CounterRange, Encoding, Header, Space
from ..mrd.readout import Flag, Readout, ReadoutHead
from ..recon.arrays import Real
from .catalog import Catalog
from .context import Context

_log = logging.getLogger(__name__)
_SIZE = 16
_FOV_MM = 160.0
_RANDOM_SEED = 0
# Settings that no installed chain has, and that load a library of their own when a client asks for them.
_REQUESTS = ({"art.penalty": "wavelet"}, {"field_map.polynomial": {"x": 1.0}})
# What only some scans need, and so is imported where it is used.
_ON_DEMAND = ("scipy.fft", "scipy.linalg", "scipy.ndimage", "scipy.special")


def warm_up(catalog: Catalog | None = None) -> None:
    """Run a scan of each kind through each chain, by default the installed ones. One that does not load is an error."""
    for library in _ON_DEMAND:
        import_module(library)
    installed = Catalog()
    catalog = catalog or installed
    chains = [catalog.named(name) for name in catalog.names()]
    chains += [installed.named("default", settings) for settings in _REQUESTS]
    for chain, (kind, header, readouts) in product(chains, list(tiny_scans())):
        try:
            for _ in chain.run(readouts, Context(header)):
                pass
        except PecosError as error:  # a chain may be made for one kind of scan
            _log.debug("Chain %s does not take the %s warm-up scan: %s", chain.name, kind, error)
        except Exception as error:  # noqa: BLE001 - one faulty gadget must not keep the other chains from serving
            _log.warning("Chain %s failed on the %s warm-up scan: %r", chain.name, kind, error)


def tiny_scans() -> Iterator[tuple[str, Header, list[Readout]]]:
    """One scan for each path through the numerics."""
    full = range(_SIZE)
    yield "Cartesian", *_cartesian(full, oversampling=1)
    yield "oversampled", *_cartesian([line for line in full if line % 2 or abs(line - _SIZE // 2) < 4])
    yield "multi-coil", *_cartesian([line for line in full if line % 2 or abs(line - _SIZE // 2) < 5], coils=4)
    yield "3D", *_cartesian(full, partitions=4)
    yield "EPI", *_cartesian(full, alternating=True)
    yield "radial", *_radial(coils=1)
    yield "multi-coil radial", *_radial(coils=2)


def _header(trajectory: str, oversampling: int, partitions: int) -> Header:
    depth_mm = _FOV_MM * partitions / _SIZE
    encoded = Space((_SIZE * oversampling, _SIZE, partitions), (_FOV_MM * oversampling, _FOV_MM, depth_mm))
    recon = Space((_SIZE, _SIZE, partitions), (_FOV_MM, _FOV_MM, depth_mm))
    limits = {
        "step_1": CounterRange(0, _SIZE - 1, _SIZE // 2),
        "step_2": CounterRange(0, partitions - 1, partitions // 2),
    }
    return Header((Encoding(encoded, recon, trajectory, limits if trajectory == "cartesian" else {}),))


def _cartesian(
    lines: range | list[int], oversampling: int = 4, coils: int = 1, partitions: int = 1, alternating: bool = False
) -> tuple[Header, list[Readout]]:
    random = np.random.default_rng(_RANDOM_SEED)
    count = _SIZE * oversampling
    kx = (np.arange(count) - count // 2) / oversampling
    readouts = []
    if coils > 1:
        readouts.append(
            Readout(ReadoutHead(flags=Flag.NOISE, dwell_us=10.0), _signal(kx + _SIZE * 9, 0, 0, coils, random))
        )
    for partition, line in product(range(partitions), lines):
        head = ReadoutHead(center_sample=count // 2, dwell_us=10.0, step_1=line, step_2=partition)
        along = kx
        if alternating and line % 2:
            head.flags, head.center_sample, along = Flag.REVERSE, count // 2 - 1, kx[::-1]
        readouts.append(Readout(head, _signal(along, line - _SIZE // 2, partition - partitions // 2, coils, random)))
    return _header("cartesian", oversampling, partitions), readouts


def _radial(coils: int) -> tuple[Header, list[Readout]]:
    random = np.random.default_rng(_RANDOM_SEED)
    radius = np.arange(-4 * _SIZE, 4 * _SIZE) / 8
    readouts = []
    for spoke, angle in enumerate(np.linspace(0, np.pi, 24, endpoint=False)):
        kx, ky = radius * np.cos(angle), radius * np.sin(angle)
        head = ReadoutHead(center_sample=len(radius) // 2, dwell_us=10.0, step_1=spoke)
        trajectory = (np.stack([kx, ky], axis=1) / _SIZE).astype(np.float32)
        readouts.append(Readout(head, _signal(kx, ky, 0, coils, random), trajectory))
    return _header("radial", 1, 1), readouts


def _signal(
    kx: Real, ky: Real | int, kz: int, coils: int, random: np.random.Generator
) -> np.ndarray[tuple[int, ...], np.dtype[np.complex64]]:
    """A box with a linear phase that differs by coil, and a little noise."""
    turn = 2 * np.pi * np.arange(coils)[:, None] / coils
    box = np.sinc(0.6 * (kx - 0.4 * np.cos(turn))) * np.sinc(0.5 * (ky - 0.4 * np.sin(turn))) * np.sinc(0.6 * kz)
    noise = random.standard_normal((coils, 2 * len(kx))).view(np.complex128)
    return np.asarray(box + 1e-3 * noise, np.complex64)

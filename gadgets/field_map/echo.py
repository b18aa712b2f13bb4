"""How long the field has acted when the centre of k-space is sampled."""

from dataclasses import replace

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Frame
from pecos_stream.recon.arrays import Complex, Real
from pecos_stream.recon.maps.coils import absorb
from pecos_stream.recon.model.field.echo_shift import ECHO_SHIFT, echo_shift, moved
from pecos_stream.recon.model.field.pace import steady_pace

_ASTRAY = 0.06  # of the lines: partial Fourier and a coil's own phase move the middle of the signal by less


def header_ms(frame: Frame, context: Context) -> float:
    """The frame's TE, or 0."""
    times_ms = context.header.sequence.get("TE", ())
    limits = context.header.encodings[frame.head.encoding_space].limits.get("contrast")
    echo = frame.head.contrast - (limits.minimum if limits else 0) if len(times_ms) > 1 else 0
    return times_ms[echo] if 0 <= echo < len(times_ms) and 0 < times_ms[echo] <= 1e4 else 0.0


def found_ms(frame: Frame, te_ms: float, context: Context) -> float:
    """TE or 0. A gradient echo has the phase -2π·field·TE, which may wind faster than a phase map can follow."""
    assert frame.field_hz is not None
    images, grid = frame.equations().images, frame.grid
    z, y, x = (shift * grid.positions(axis) for axis, shift in enumerate(echo_shift(frame.attributes)))
    cycles = (z[:, None, None] + y[:, None] + x).astype(np.float32)
    spin, gradient = (_agreement(images, cycles + np.float32(1e-3 * ms) * frame.field_hz) for ms in (0, te_ms))
    if (pace := steady_pace(frame.kspace, grid)) and pace.axis != 2:
        astray = min(abs(np.angle(each[pace.axis])) for each in (spin, gradient)) / (2 * np.pi)
        if astray > _ASTRAY:
            context.warn(
                f"The echo comes over {_ASTRAY:.0%} of the lines from where the field map puts it. If the shim has "
                "changed since, the image stays about that much stretched or squeezed. Measure the map again."
            )
    if gradient.real.sum() <= spin.real.sum():
        return 0.0
    context.note(
        "The phase is that of a gradient echo, so the field map acts from TE before the echo (field_map.echo_ms)."
    )
    return te_ms


def after(frame: Frame, echo_ms: float) -> Frame:
    """The frame that much later. The field then explains an echo off the centre, so k goes back to where it was."""
    if not echo_ms:
        return frame
    kspace, calibration, shift = frame.kspace, frame.calibration, echo_shift(frame.attributes)
    if any(shift):  # embedded calibration lines go along, and a separate reference scan stays
        kspace, calibration = absorb(kspace, calibration, frame.grid)
    return replace(
        frame,
        kspace=moved(kspace, shift, 1e-3 * echo_ms),
        calibration=calibration and moved(calibration, (0, 0, 0), 1e-3 * echo_ms),
        attributes={name: value for name, value in frame.attributes.items() if name != ECHO_SHIFT},
    )


def _agreement(images: Complex, cycles: Real) -> Complex:
    """The product of neighbours along z, y and x, once the phase -2π·cycles is undone."""
    undone = images * np.exp(np.complex64(2j * np.pi) * cycles)
    along = (np.moveaxis(undone, axis, 0) for axis in (1, 2, 3))
    return np.array([np.vdot(each[:-1], each[1:]) for each in along])

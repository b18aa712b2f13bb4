"""What a chain makes of a scan before it reconstructs: geometry, coils, sampling, frames and assumptions."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...chain import Chain, Context, Frame, Notice
from ...errors import PecosError
from ...mrd.header import Header, Space
from ...mrd.header.reader import parse_header
from ...mrd.readout import Flag, Readout, Scan
from ...recon.model.kspace import KSpace

_COUNTERS = ("slice", "contrast", "phase", "repetition", "set")
_ROLES = {
    Flag.NOISE: "noise",
    Flag.PHASE_CORRECTION: "phase correction",
    Flag.NAVIGATOR: "navigator",
    Flag.DUMMY: "dummy",
    Flag.HP_FEEDBACK | Flag.RT_FEEDBACK: "feedback",
    Flag.SURFACE_COIL_SCAN: "surface coil scan",
    Flag.PHASE_STABILISATION | Flag.PHASE_STABILISATION_REFERENCE: "phase stabilisation",
    Flag.CALIBRATION_AND_IMAGING: "imaging and calibration",
    Flag.CALIBRATION: "calibration",
}


@dataclass
class Frames:
    """The frames of one encoding space. Only the fullest is kept, so a long scan takes no more memory."""

    fullest: Frame
    sizes: Counter[int] = field(default_factory=Counter)  # how many frames have so many readouts
    counters: dict[str, set[int]] = field(default_factory=lambda: {name: set() for name in _COUNTERS})


@dataclass
class Inspection:
    """What was understood, up to `error` if there was one."""

    header: Header
    readouts: Counter[tuple[str, int, int, float]] = field(default_factory=Counter)  # by role, coils, samples, dwell
    frames: dict[int, Frames] = field(default_factory=dict)  # by encoding space
    notices: list[Notice] = field(default_factory=list)
    error: PecosError | None = None


def inspect_scan(scan: Scan, chain: Chain) -> Inspection:
    """Run the chain's own gadgets until they give frames."""
    found = Inspection(parse_header(scan.xml), notices=[Notice("warning", text) for text in scan.notices])
    context = Context(found.header)
    for assumption in found.header.assumptions:
        context.note(assumption)
    last = next((at for at, step in enumerate(chain.steps) if step.gadget.gives is Frame), None)
    if last is None:
        raise PecosError(f"The chain {chain.name} makes no frames to inspect. Choose one with the `buffer` gadget.")
    items: Iterator[Any] = _counted(scan.readouts, found)
    for step in chain.steps[: last + 1]:
        if step.name != "fold":  # it would hide the samples that are to be shown
            items = step.gadget(items, step.settings, context)
    try:
        for frame in items:
            frames = found.frames.setdefault(frame.head.encoding_space, Frames(frame))
            frames.fullest = max(frames.fullest, frame, key=lambda frame: frame.kspace.count)
            frames.sizes[len(frame.kspace.readouts)] += 1
            for name, values in frames.counters.items():
                values.add(getattr(frame.head, name))
        if not found.frames:
            raise PecosError("The scan would give no image: it holds no usable imaging readouts.")
    except PecosError as error:
        found.error = error
    found.notices += context.notices
    return found


def describe(found: Inspection) -> list[tuple[str, str]]:
    """Rows of label and text. They hold nothing about the patient, so they can go into a bug report."""
    header = found.header
    system = [" ".join(header.details.get(name, "") for name in ("systemVendor", "systemModel")).strip()[:80]]
    system.append(f"{header.field_strength_t:.4g} T" if header.field_strength_t else "")
    system.append(f"{header.frequency_hz / 1e6:.6g} MHz" if header.frequency_hz else "")
    rows = [("system", ", ".join(filter(None, system)) or "not given")]
    kinds = found.readouts.most_common()
    for (role, coils, samples, dwell_us), count in kinds[:8]:
        dwell = f"dwell {dwell_us:.4g} us" if dwell_us else "no dwell"
        rows.append(("readouts", f"{count} {role}: {_plural(coils, 'coil')} x {samples} samples, {dwell}"))
    if kinds[8:]:
        rows.append(("readouts", f"{sum(count for _, count in kinds[8:])} of other sizes"))
    for space in sorted({*range(len(header.encodings)), *found.frames}):
        if len(header.encodings) > 1 or space:
            rows.append((f"space {space}", "" if space in found.frames else "gives no image"))
        if space < len(header.encodings):
            encoding = header.encodings[space]
            rows.append(("trajectory", f"{encoding.trajectory} {encoding.description}".strip()))
            rows.append(("encoded", _space(encoding.encoded)))
            if space not in found.frames:
                rows.append(("image", _space(encoding.recon)))
        if space in found.frames:
            rows += _frame_rows(found.frames[space])
    rows += [("warning" if notice.level == "warning" else "assumed", notice.text) for notice in found.notices]
    return rows if found.notices else [*rows, ("assumed", "nothing")]


def _counted(readouts: Iterable[Readout], found: Inspection) -> Iterator[Readout]:
    for readout in readouts:
        role = next((name for mask, name in _ROLES.items() if readout.head.flags & mask), "imaging")
        dwell_us = readout.head.dwell_us if np.isfinite(readout.head.dwell_us) else 0.0
        found.readouts[role, len(readout.data), readout.data.shape[1], dwell_us] += 1
        yield readout


def _frame_rows(frames: Frames) -> list[tuple[str, str]]:
    frame, head = frames.fullest, frames.fullest.head
    matrix, shape = frame.grid.matrix[::-1], frame.grid.shape[::-1]
    pixel_mm = [fov / n for fov, n in zip(frame.fov_mm, matrix, strict=True)]
    directions = {"read": head.read_dir, "phase": head.phase_dir, "slice": head.slice_dir}
    given = ", ".join(f"{name} {_vector(vector)}" for name, vector in directions.items())
    oversampling = [f"{_along_readout(frame.kspace):.3g} x along the readout"]
    oversampling += [f"{m / n:.3g} x along {axis}" for axis, m, n in zip("xyz", shape, matrix, strict=True) if m > n]
    low, high = frame.kspace.k.min(axis=1)[::-1], frame.kspace.k.max(axis=1)[::-1]
    extent = [f"k{axis} {a:.4g} to {b:.4g}" for axis, a, b in zip("xyz", low, high, strict=True) if b > a]
    split = [f"{name} {min(seen)} to {max(seen)}" for name, seen in frames.counters.items() if len(seen) > 1]
    size = " to ".join(map(str, sorted({min(frames.sizes), max(frames.sizes)})))
    rows = [
        ("image", f"{_space(Space(matrix, frame.fov_mm))}, pixels of {_by(pixel_mm)} mm"),
        ("position", f"{_vector(head.position)} mm, LPS"),
        ("directions", given if any(map(any, directions.values())) else "not given"),
        ("coils", str(frame.kspace.coils)),
        ("oversampling", ", ".join(oversampling)),
        ("k-space", f"{', '.join(extent)} cycles per FOV" if extent else "one point"),
        ("frames", f"{frames.sizes.total()} of {size} readouts" + (f": {', '.join(split)}" if split else "")),
    ]
    if all(readout.k[0].size == readout.k[1].size == 1 for readout in frame.kspace.readouts):
        lines = len({(readout.k[0].item(), readout.k[1].item()) for readout in frame.kspace.readouts})
        rows.append(("lines", f"{lines} different ones in a frame, of {shape[1] * shape[2]} that fill its matrix"))
    if frame.calibration:
        rows.append(("calibration", f"{_plural(len(frame.calibration.readouts), 'readout')} for the coil maps alone"))
    return rows


def _along_readout(kspace: KSpace) -> float:
    """Samples for each cycle per FOV that k travels, which is 1 at the Nyquist rate."""
    steps = np.linalg.norm(np.diff(kspace.k[:, :1_000_000], axis=1), axis=0)
    moving = steps[steps > 0]
    return float(1 / np.median(moving)) if moving.size else 1.0


def _space(space: Space) -> str:
    return f"{_by(space.matrix)} over {_by(space.fov_mm)} mm"


def _by(values: Iterable[float]) -> str:
    return " x ".join(str(value) if isinstance(value, int) else f"{float(f'{value:.4g}'):g}" for value in values)


def _vector(values: Iterable[float]) -> str:
    return f"({', '.join(f'{round(value, 3) + 0.0:g}' for value in values)})"


def _plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"

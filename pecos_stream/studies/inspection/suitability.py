"""Whether a Pulseq sequence suits the method, judged before any scan from where and when it samples."""

from dataclasses import dataclass, replace

import numpy as np

from ...chain import Catalog, Notice
from ...mrd.header import Header
from ...mrd.readout import NOT_IMAGE, Flag, Readout, ReadoutHead, Scan
from ...recon.arrays import Array
from ...sim.durations import lasting
from ...sources.pulseq.pairing import Paired
from ...sources.pulseq.plan import SequencePlan
from ...sources.pulseq.scans import header_xml
from . import Inspection, describe, inspect_scan

_NEAR = 0.75  # cycles per FOV: at the Nyquist rate no point of a plane is further from a sample
_WHOLE = 0.95  # of k-space; the rest is its very edge
_ENOUGH_AT_RANDOM = 0.4  # of k-space, mirror images included, for gaps that alias as noise does
_LEAST_CENTRE = 3  # cycles per FOV, for the smoothest of phase maps
_PROBES = 20_000  # points at random, which tell a share to within 1 %
_CENTRAL = 28  # points along each axis, of which every one is tried
_LONG_S = 0.02  # in which 25 Hz make half a turn
_PLACING = ("select", "locate", "buffer", "fft", "finish")  # the gadgets that do not judge the samples
_SKETCH = 64, 16  # characters across and down


@dataclass(frozen=True)
class Coverage:
    """Shares of the ellipse that the matrix spans."""

    measured: float
    with_mirror: float  # a real image has s(-k) = conj(s(k))
    centre: float  # cycles per FOV out to which nothing is missing
    alternating: bool  # whether the gaps come every second or third line


def inspect_sequence(plan: SequencePlan) -> tuple[Inspection, list[tuple[str, str]]]:
    """The frames that a sequence would give, and rows of label and text that end in the verdict."""
    raw = [Readout(ReadoutHead(), np.ones((1, window.adc.samples), np.complex64)) for window in plan.windows]
    scan = Scan(header_xml(plan, Header(())), Paired(plan, raw, None, siemens=False))
    chain = Catalog().load("fft")
    chain = replace(chain, steps=tuple(step for step in chain.steps if step.name in _PLACING))
    found = inspect_scan(scan, chain)
    # What the chain makes of these made-up samples says nothing about the scan.
    found.notices = [*(Notice("warning", t) for t in plan.warnings), *(Notice("info", t) for t in plan.notes)]
    file = plan.files[0]
    rows = [
        ("sequence", f"{file.name or 'no name'}, Pulseq {'.'.join(map(str, file.version))}, {file.signature}"),
        ("timing", ", ".join([*_timing(plan), f"{lasting(plan.duration_s)} in all"])),
        *(
            (label, text.replace("1 coil x ", ""))
            for label, text in describe(found)
            if label not in ("system", "coils", "position")
        ),
    ]
    if found.frames:
        k = found.frames[0].fullest.kspace.k[::-1].T
        rows += [*_sketch(k, plan), *_advice(plan, coverage(k, plan))]
    return found, rows


def _timing(plan: SequencePlan) -> list[str]:
    names = {"TE": "ms", "TR": "ms", "TI": "ms", "echo_spacing": "ms", "flipAngle_deg": "degrees"}
    return [
        f"{name.replace('Angle_deg', '').replace('_', ' ')} {' / '.join(f'{value:.4g}' for value in values[:8])} {unit}"
        for name, unit in names.items()
        if (values := plan.timing.get(name))
    ]


def _encoded_axes(plan: SequencePlan) -> list[int]:
    """The axes along which gaps alias. A line has none along itself."""
    return list(range(int(plan.axes.lines is not None), 2 + plan.axes.volume))


def coverage(k: Array, plan: SequencePlan) -> Coverage:
    """How well `[sample, axis]`, in cycles per FOV, covers the image's k-space."""
    from scipy.spatial import KDTree

    axes = _encoded_axes(plan)
    encoded, recon = plan.encoding.encoded, plan.encoding.recon
    sizes = np.array(encoded.matrix)[axes]
    points = np.unique((4 * (k * encoded.fov_mm / recon.fov_mm)[:, axes]).round(), axis=0) / 4
    cells = np.indices(np.minimum(sizes, _CENTRAL).tolist()).reshape(len(axes), -1).T
    everywhere = np.random.default_rng(0).integers(0, sizes, (_PROBES, len(axes)))
    if sizes.prod() <= _PROBES:
        everywhere = np.indices(sizes.tolist()).reshape(len(axes), -1).T
    probes, central = everywhere - sizes // 2, cells - cells.max(axis=0) // 2
    probes = probes[np.linalg.norm(probes / np.maximum(sizes / 2 - 0.5, 1), axis=1) <= 1]
    near, tree = _NEAR * (len(axes) / 2) ** 0.5 if len(axes) > 2 else _NEAR, KDTree(points)

    def hit(where: Array) -> Array:
        return np.asarray(tree.query(where, distance_upper_bound=near)[0] < np.inf)

    own, central = hit(probes), central[(np.abs(central) < np.maximum(sizes / 2 - 0.5, 1)).all(axis=1)]
    gaps = np.linalg.norm(np.r_[probes[~own], central[~hit(central)]], axis=1)
    centre = float(np.ceil(gaps.min(initial=sizes.max() / 2 + 1)) - 1)
    steps, missing = np.eye(len(axes)), probes[~own]
    alternating = len(missing) > 3 and any(
        hit(missing + step).mean() > 0.3 and min(hit(missing + n * step).mean() for n in (2, 3)) < 0.2 for step in steps
    )
    return Coverage(float(own.mean()), float((own | hit(-probes)).mean()), centre, alternating)


def _advice(plan: SequencePlan, covered: Coverage) -> list[tuple[str, str]]:
    encoding, advice = plan.encoding, []
    wanted = max(_LEAST_CENTRE, encoding.recon.matrix[1] // 12)
    centred = covered.centre >= _LEAST_CENTRE or covered.measured >= _WHOLE
    regular = max(encoding.acceleration) > 1
    if not centred:
        verdict = "poorly: without a fully sampled centre there is no phase map, and no coil map."
    elif covered.measured >= _WHOLE:
        verdict = "yes: k-space is fully sampled, or nearly."
        advice.append("It could be shorter: sampling_pattern('scattered') chooses which lines to keep.")
    elif covered.with_mirror >= _WHOLE and covered.alternating:
        verdict = "partly: the gaps have their mirror images measured, but with one coil regular gaps leave arcs."
        advice.append("Take the lines from sampling_pattern('scattered').")
    elif covered.with_mirror >= _WHOLE:
        verdict = "yes: the centre is full, and what is left out has its mirror image measured."
    elif covered.with_mirror >= _ENOUGH_AT_RANDOM and not regular:
        verdict = "yes: the centre is full and the gaps are irregular. The finest detail rests on the prior."
    else:
        verdict = "only with several coils: too many of the gaps mirror one another."
        advice.append("For one coil, take the lines from sampling_pattern('scattered').")
    if covered.centre < wanted and covered.measured < _WHOLE:
        advice.append(f"Sample the centre fully, out to {wanted} cycles per FOV.")
    imaging = [trace for trace in plan.traces if not trace.flags & NOT_IMAGE]
    if imaging[0].kx is not None and np.abs(np.diff(imaging[0].kx)).max() > 0.75:
        advice.append("Halve the dwell and double the samples: it takes no time, and nothing folds in along x.")
    windows = {id(trace.window): trace.window for trace in imaging}.values()
    longest_s = max(max(-w.dephased_s, w.dephased_s + w.adc.samples * w.adc.dwell_s) for w in windows)
    if longest_s > _LONG_S:
        advice.append(f"Spins dephase for up to {lasting(longest_s)}: shim well, or measure a field map.")
    if not any(trace.flags & Flag.NOISE for trace in plan.traces):
        advice.append("Begin with an ADC event before any pulse, to measure the noise.")
    centre = f"full out to {covered.centre:.0f} cycles per FOV" if covered.centre >= 0 else "the centre is missing"
    summary = f"{covered.measured:.0%} of k-space, {covered.with_mirror:.0%} with its mirror image; {centre}"
    return [("coverage", summary), ("suits PECOS", verdict), *(("advice", text) for text in advice)]


def _sketch(k: Array, plan: SequencePlan) -> list[tuple[str, str]]:
    """The sampling in characters, each as dark as the share of its k-space that is measured."""
    axes = _encoded_axes(plan)[:2]
    sizes = np.array(plan.encoding.recon.matrix)[axes]
    cells = np.floor(k[:, axes] + 0.55).astype(int) + sizes // 2
    measured = np.zeros(sizes)
    measured[tuple(cells[((cells >= 0) & (cells < sizes)).all(axis=1)].T)] = 1
    measured = measured.reshape(sizes[0], -1)
    for axis, most in enumerate(_SKETCH):
        pieces = np.array_split(measured, min(most, measured.shape[axis]), axis)
        measured = np.stack([piece.mean(axis) for piece in pieces], axis)
    shades = [["|", *(" .:+#"[int(np.ceil(3 * share)) + int(share == 1)] for share in row), "|"] for row in measured.T]
    names = " across, ".join(f"k{'xyz'[axis]}" for axis in axes) + (" down" if len(axes) > 1 else " across")
    return [("sampling", f"{names}; # is fully measured"), *(("", "".join(row)) for row in shades)]

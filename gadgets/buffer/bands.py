"""Which single-band calibrations belong to a frame of slices that were excited together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from pecos_stream.chain.items import Frame
from pecos_stream.mrd.header import Encoding, Header, Multiband
from pecos_stream.mrd.readout import ReadoutHead
from pecos_stream.recon.model.kspace import KSpace

OVERLAID = "PecosOverlaidSlices"  # the attribute of a frame whose slices are yet to be separated


@dataclass(frozen=True)
class Band:
    """One slice of a group."""

    head: ReadoutHead  # with its own counter and position
    offset_mm: float  # from the group's first, along `slice_dir`
    calibration: KSpace


@dataclass(frozen=True)
class Overlaid(Frame):
    """A frame that holds the sum of several slices."""

    bands: tuple[Band, ...] = ()  # empty if their calibrations were not found
    takes: Sequence[Sequence[int]] = ()  # the places of each average's readouts
    align_takes: bool = True


def single_band_spaces(header: Header) -> set[int]:
    """The encoding spaces that others name as their calibration. A 0 may be just the element's default."""
    named = ((index, space.multiband) for index, space in enumerate(header.encodings))
    spaces = {bands.calibration_encoding for index, bands in named if bands and bands.calibration_encoding != index}
    return spaces - {0} if header.encodings[0].multiband else spaces


def offsets_mm(bands: Multiband) -> list[float]:
    """Each slice's distance from the first. Writers list one gap, all the gaps, or the distances themselves."""
    listed, count = list(bands.spacing_mm) or [0.0], bands.factor
    rising = all(abs(a) < abs(b) for a, b in pairwise(listed))
    if len(listed) >= count and len(set(listed[:count])) == count:
        return [value - listed[0] for value in listed[:count]]
    if len(listed) == count - 1 and not (rising and listed[-1] / (listed[0] or 1) > count - 1.5):
        return list(accumulate([0.0, *listed]))
    return [0.0, *listed] if len(listed) == count - 1 else [index * listed[0] for index in range(count)]


def members(
    head: ReadoutHead, calibrated: Sequence[ReadoutHead], encoding: Encoding
) -> list[tuple[ReadoutHead, float]]:
    """The group's slices among the calibrated ones: each as the frame's head at its own place, with its offset."""
    assert encoding.multiband
    count, offsets = encoding.multiband.factor, offsets_mm(encoding.multiband)
    normal, near = np.array(head.slice_dir), encoding.recon.fov_mm[2] / 2
    height = {other.slice: float(normal @ other.position) for other in calibrated}
    position = {other.slice: other.position for other in calibrated}
    span = encoding.limits.get("slice")
    complete = len(height) % count == 0 and len(height) >= (span.size if span else count)
    if len(set(height.values())) < count:  # no positions, so the counters run through the stack
        order, step = sorted(height), len(height) // count
        if not complete or head.slice not in order:
            return []
        places = [tuple((head.position + offset * normal).tolist()) for offset in offsets]
        group = order[order.index(head.slice) % step :: step]
        return [
            (replace(head, slice=s, position=p), offset) for s, p, offset in zip(group, places, offsets, strict=True)
        ]
    order = sorted(height, key=height.__getitem__)
    heights, candidates = np.array([height[s] for s in order]), []
    for first in order:
        group = [order[np.abs(heights - height[first] - offset).argmin()] for offset in offsets]
        if len(set(group)) == count and np.allclose([height[s] - height[first] for s in group], offsets, 0, near):
            candidates.append(group)
    if complete and len(candidates) * count != len(order):  # the spacing is not in mm, or leaves the groups open
        step = len(order) // count
        candidates = [order[first::step] for first in range(step)]
    own = float(normal @ head.position)
    counted = [group for group in candidates if head.slice in group]
    placed = [group for group in candidates if any(abs(height[s] - own) < near for s in group)]
    centred = [group for group in candidates if abs(np.mean([height[s] for s in group]) - own) < near]
    agreed = [group for group in counted if group in placed + centred or not any(head.position)]
    group = next(iter(agreed + placed + centred + counted), [])
    return [(replace(head, slice=s, position=position[s]), height[s] - height[group[0]]) for s in group]

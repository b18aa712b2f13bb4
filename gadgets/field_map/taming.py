"""A field that cannot be right is refused, and one that runs wild outside the object is held.

A fitted polynomial holds only where it was measured. Further out it throws empty pixels on top of the object, where
they would take a share of its signal.
"""

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.chain.items import Frame
from pecos_stream.errors import PecosError
from pecos_stream.recon.arrays import Array, Real
from pecos_stream.recon.model.condensing import REACH
from pecos_stream.recon.model.field.pace import steady_pace
from pecos_stream.recon.model.sampling import lattice, pixel_shifts, warp_window

_MOST_HZ = 2e5  # no receiver is tuned further from its subject
_LEAST_HZ = 0.5  # a map that stays below it is in tesla or the like
_STEEPEST = 3.0  # cycles across a pixel during a shot: its signal is long gone by then
_SQUEEZED = 0.25  # of its width: such a pixel cannot be told from its neighbours
_LOST = 0.02  # of the middle of the FOV, where there is surely something to see
_MASKED = 0.1  # of a map's values: so many are not exactly zero by chance
_FEW_VALUES = 16  # a map with fewer is drawn, as one of fat and water is, and means its zeros
_CURE = "Check that the map is in Hz, with positions in mm; field_map.scale converts it."


def unmasked(hz: Real, context: Context) -> Real:
    """A map that is zero outside its mask, continued there: the step would lay empty pixels on the object's rim."""
    masked = hz == 0
    if masked.mean() < _MASKED or len(np.unique(hz)) < _FEW_VALUES:
        return hz
    from scipy.ndimage import distance_transform_edt

    context.note("The field map's zeros were taken as not measured, and filled with the nearest value.")
    # Planes may be slices that lie far apart, so a plane's own values come first.
    nearest = distance_transform_edt(masked, (max(hz.shape), 1, 1), return_distances=False, return_indices=True)
    return np.asarray(hz[*nearest])


def off_resonance(field_hz: Real, frame: Frame, context: Context) -> Real:
    """The field from the receiver's frequency, if it is plausible in the middle of the FOV."""
    middle = _middle(field_hz)
    level, receiver_hz, most = float(np.median(middle)), context.header.frequency_hz, _bandwidth_hz(frame)
    if receiver_hz and abs(level - receiver_hz) <= most < level:
        context.warn(
            f"The field map holds whole frequencies, so the header's {receiver_hz:.0f} Hz was taken off. If the "
            "receiver ran at another, the image is shifted or blurred. Give the map in Hz from the receiver's."
        )
        field_hz = field_hz - receiver_hz
    elif not abs(level) <= most or not np.isfinite(field_hz).all():
        raise PecosError(
            f"The field map is about {level:.7g} Hz in the middle of the image, and the scan takes in ±{most / 2:.3g} "
            "Hz. Give it in Hz from the receiver's frequency, with positions in mm."
        )
    if (turns := float(np.median(_dephasing(middle, frame)))) > _STEEPEST:
        raise PecosError(
            f"In the middle of the image the field map would turn the phase by {turns:.3g} cycles across one pixel, "
            f"which leaves no signal. {_CURE}"
        )
    if 0 < abs(field_hz).max() < _LEAST_HZ:
        context.warn(f"The field map stays below {_LEAST_HZ} Hz, and so corrects next to nothing. {_CURE}")
    return field_hz


def tamed_warp(warp: Real, frame: Frame) -> Real:
    """Without folds: a gradient coil does not turn back within the space that it is made for."""
    if not (
        np.isfinite(warp).all() and np.median(abs(np.stack([_middle(each) for each in warp])), (1, 2, 3)).max() < 1
    ):
        raise PecosError(
            "field_map.warp_x, warp_y and warp_z move the middle of the image by more than the FOV. "
            "Give the displacement alone, in mm, of positions in mm."
        )
    tamed = np.zeros(warp.shape, np.float32)
    for axis, shift in pixel_shifts(frame.grid, warp).items():
        tamed[axis] = _unfolded(shift, frame, axis, everywhere=True) / frame.grid.matrix[axis]
    return tamed


def tamed_field(field_hz: Real, frame: Frame, context: Context, *, fitted: bool) -> tuple[Real, Array | None]:
    """The field to model, and the pixels that it squeezes or folds over, if it moves any.

    A measured map may rightly fold the image within the object, so only folds that last to the edge are undone.
    """
    if pace := steady_pace(frame.kspace, frame.grid):
        warped = pixel_shifts(frame.grid, frame.warp).get(pace.axis, 0)
        shift = _unfolded(warped + field_hz * pace.pixels_per_hz, frame, pace.axis, everywhere=fitted)
        window = warp_window(frame.kspace, frame.grid, pace.axis, shift)
        own = frame.grid.matrix[pace.axis] * frame.grid.positions(pace.axis).reshape(-1, *[1] * (2 - pace.axis))
        if window.lattice is None and np.mean(abs(_middle(shift + own)) > window.pixels / 2) > _LOST:
            context.warn(
                f"The field throws over {_LOST:.0%} of the middle of the FOV out of the band that was received, so the "
                "image is dark there. Check the map's offset, or scan with a higher bandwidth."
            )
        return (shift - warped) / pace.pixels_per_hz, 1 + np.gradient(shift, axis=pace.axis) < _SQUEEZED
    if fitted and not (gentle := _dephasing(field_hz, frame) <= _STEEPEST).all():
        from scipy.ndimage import label

        parts, _ = label(gentle)
        trusted = field_hz[parts == np.bincount(_middle(parts).ravel(), _middle(gentle).ravel()).argmax()]
        field_hz = np.clip(field_hz, trusted.min(), trusted.max())
    return field_hz, None


def _middle(values: Array) -> Array:
    return values[tuple(slice(n // 4, n - n // 4) for n in values.shape)]


def _bandwidth_hz(frame: Frame) -> float:
    """The frequency that moves a point by a whole FOV along the readout."""
    readout = max(frame.kspace.readouts[:: 1 + len(frame.kspace.readouts) // 16], key=len)
    path = np.sqrt(sum(np.diff(k) ** 2 for k in readout.k if len(k) > 1)).sum()
    return min(float(path / np.ptp(readout.time_s)), _MOST_HZ) if path else _MOST_HZ


def _dephasing(field_hz: Real, frame: Frame) -> Real:
    """The cycles by which the phase turns during a shot, across the finest pixel's width."""
    pixel_mm = np.divide(frame.fov_mm[::-1], frame.grid.matrix)
    axes = [axis for axis in range(3) if field_hz.shape[axis] > 1]
    steps = (np.gradient(field_hz, pixel_mm[axis] / pixel_mm[axes].min(), axis=axis) for axis in axes)
    return np.asarray(np.sqrt(sum((step**2 for step in steps), np.zeros(field_hz.shape))) * np.ptp(frame.kspace.time_s))


def _unfolded(shift: Real, frame: Frame, axis: int, *, everywhere: bool) -> Real:
    """Shifts in pixels under which, going outward from the centre, no pixel lands short of the one before it."""
    pixels, grid = shift.shape[axis], frame.grid
    centre, own = pixels // 2, np.arange(pixels) - pixels // 2
    reach = REACH * grid.matrix[axis] + 2  # the model sees nothing that lands further out
    landing = np.clip(np.moveaxis(shift, axis, -1) + own, -2 * reach, 2 * reach)
    right, left = landing[..., centre:], landing[..., centre::-1]
    for outward, furthest in (right, np.maximum), (left, np.minimum):
        held = furthest.accumulate(outward, axis=-1)
        folded = held != outward
        np.copyto(
            outward, held, where=folded if everywhere else np.minimum.accumulate(folded[..., ::-1], -1)[..., ::-1]
        )
    if lattice(frame.kspace, grid, axis) is not None:
        # The image repeats, so pixels that land more than a period apart would lie on each other. The outer ones yield.
        pairs = min(right.shape[-1], left.shape[-1])
        last = pairs - 1 - (right[..., :pairs] - left[..., :pairs] <= pixels - 1)[..., ::-1].argmax(-1, keepdims=True)
        middle = (np.take_along_axis(right, last, -1) + np.take_along_axis(left, last, -1)) / 2
        outer = abs(own) > last
        np.copyto(landing, np.clip(landing, middle - (pixels + 1) / 2, middle + pixels / 2), where=outer)
    return np.asarray(np.moveaxis(landing - own, -1, axis))

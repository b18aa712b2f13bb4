"""Integer pixels on one scale for a whole series, chosen before the series is over."""

from collections.abc import Iterator

import numpy as np

from pecos_stream.chain.context import Context
from pecos_stream.mrd.image import Image, ImageType, is_quantitative

HELD_BYTES = 256 << 20
HELD_EMPTY_IMAGES = 16


class Quantiser:
    """Turns one series into integers.

    The first slice of a stack may be nearly empty, and a scale taken from it would clip all the others. So images wait
    until each slice and contrast that the header announces has come once, and a little longer while they show only
    noise. Their peak then goes to half the range, which leaves room for later repetitions. After that nothing waits.
    """

    def __init__(self, context: Context, encoding_space: int, scale: float | None) -> None:
        self.context, self.scale = context, scale
        bits = context.header.parameters.get("BitsStored", 12)
        if bits not in range(8, 17):
            context.note("The header's BitsStored is not between 8 and 16; 12 was assumed.")
            bits = 12
        self.levels: int = 2 ** int(bits)
        encodings = context.header.encodings
        limits = encodings[encoding_space if encoding_space < len(encodings) else 0].limits
        self.expected = 1
        for counter in ("slice", "contrast"):
            self.expected *= span.size if (span := limits.get(counter)) else 1
        self.held: list[Image] = []
        self.seen: set[tuple[int, int]] = set()
        self.has_object = False

    def take(self, image: Image) -> Iterator[Image]:
        """Yield the images that need not wait any longer."""
        if self.scale or image.head.image_type == ImageType.PHASE:
            yield self._convert(image)
            return
        self.held.append(image)
        self.seen.add((image.head.slice, image.head.contrast))
        self.has_object = self.has_object or image.head.image_type != ImageType.MAGNITUDE or _shows_object(image)
        whole = len(self.seen) >= self.expected or len(self.seen) < len(self.held)  # or the second round has begun
        worth_scaling = self.has_object or len(self.held) >= self.expected + HELD_EMPTY_IMAGES
        if (whole and worth_scaling) or len(self.held) * image.data.nbytes >= HELD_BYTES:
            yield from self.release()

    def release(self) -> Iterator[Image]:
        """Fix the scale by the images that wait, and yield them."""
        held, self.held = self.held, []
        if peak := max((float(np.abs(image.data).max()) for image in held), default=0.0):
            signed = held[0].head.image_type != ImageType.MAGNITUDE
            self.scale = self.levels / (4 if signed else 2) / peak
        yield from map(self._convert, held)

    def _convert(self, image: Image) -> Image:
        kind, half = image.head.image_type, self.levels // 2
        scale = half / np.pi if kind == ImageType.PHASE else self.scale or 1.0
        offset = 0 if kind == ImageType.MAGNITUDE else half
        values = np.rint(image.data.astype(float) * scale + offset)
        if kind != ImageType.PHASE and (values.max() >= self.levels or (offset and values.min() < 0)):
            cure = "" if is_quantitative(image) else f"finish.scale below {scale:.3g}, or "
            self.context.warn(
                f"Series {image.head.series_index} outgrew its intensity scale, and its brightest pixels are clipped. "
                f"Set {cure}finish.pixels=float32."
            )
        width = self.levels if offset else half
        attributes = image.attributes | {
            "WindowCenter": str(width // 2),
            "WindowWidth": str(width),
            "PecosScale": f"{scale:.9g}",
            "PecosOffset": str(offset),
        }
        if is_quantitative(image) and kind != ImageType.PHASE:
            # A viewer then shows the quantity itself. The window is in that unit, in whole numbers.
            attributes |= {
                "RescaleSlope": f"{1 / scale:.9g}",
                "RescaleIntercept": f"{-offset / scale:.9g}",
                "WindowCenter": str(round((width / 2 - offset) / scale)),
                "WindowWidth": str(max(round(width / scale), 1)),
            }
        dtype = np.int16 if self.levels <= 2**15 else np.uint16
        return Image(image.head, values.clip(0, self.levels - 1).astype(dtype), attributes)


def _shows_object(image: Image) -> bool:
    """Noise is unrelated to itself a few pixels away, even when interpolated; an object is not."""
    pixels = image.data.astype(float)
    pixels -= pixels.mean()
    lag = 3 if pixels.shape[-1] > 32 else 1
    related, total = (pixels[..., lag:] * pixels[..., :-lag]).sum(), (pixels * pixels).sum()
    # Point-like objects fail that test, but stand further above the rest than noise ever does.
    return bool(related > 0.2 * total or pixels.max() ** 2 * pixels.size > 100 * total)

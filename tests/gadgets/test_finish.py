import numpy as np
import pytest
from headers import document, encoding, limit, parameter
from pecos_gadgets.finish import Settings, finish

from pecos_stream.chain import Context, Reconstruction
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.image import ImageType
from pecos_stream.mrd.readout import ReadoutHead
from pecos_stream.mrd.wire import encode_image
from pecos_stream.recon.model.grid import Grid

y, x = np.mgrid[-24:24, -32:32]
BLOB = np.exp(-((x - 9) ** 2 + (y + 4) ** 2) / 200)[None] * 3e-6
NOISE = np.hypot(*np.random.default_rng(0).normal(size=(2, *BLOB.shape))) * 1e-8


def made(pixels=BLOB, matrix=None, series="pecos", kind=ImageType.MAGNITUDE, **head):
    grid = Grid(matrix or pixels.shape, pixels.shape)
    return Reconstruction(ReadoutHead(**head), grid, (64.0, 48.0, 5.0), pixels, series, kind, {"PecosNoise": "1"})


def scene(slices=1, bits=None):
    bits = f"<userParameters>{parameter('Long', 'BitsStored', bits)}</userParameters>" if bits else ""
    return Context(parse_header(document(encoding(limits=limit("slice", 0, slices - 1, 0)), bits).encode()))


def run(items, context=None, **settings):
    return list(finish(iter(items), Settings(**settings), context or scene()))


def test_the_crop_keeps_the_centre_and_flips_nothing():
    pixels = np.zeros((6, 9, 12))
    pixels[3 + 1, 4 - 2, 6 + 1] = 7e-9
    (image,) = run([made(pixels, (3, 6, 5), position=(1.0, 2.0, 3.0), slice=4, contrast=1)])
    assert (image.data.shape, image.data.dtype) == ((1, 3, 6, 5), np.float32)
    assert image.data[0, 1 + 1, 3 - 2, 2 + 1] == np.float32(7e-9) == image.data.sum()
    head = image.head
    assert (head.position, head.fov_mm, head.slice, head.contrast) == ((1, 2, 3), (64, 48, 5), 4, 1)
    assert {"DataRole": "Image", "Keep_image_geometry": "1", "PecosNoise": "1"}.items() <= image.attributes.items()
    assert list(map(float, image.attributes["ImageColumnDir"])) == [0, 1, 0]
    assert encode_image(image)


def test_a_series_has_one_matrix_and_one_kind():
    items = [made(), made(series="fft"), made(matrix=(1, 8, 8)), made(encoding_space=1), made(kind=ImageType.PHASE)]
    indices = [(image.head.series_index, image.head.image_index) for image in run(items * 2)]
    assert indices == [(series, number) for number in (1, 2) for series in range(5)]


@pytest.mark.parametrize(("slices", "first"), [(3, NOISE), (3, BLOB / 50), (1, NOISE), (1, 0 * NOISE)])
def test_a_nearly_empty_first_image_does_not_set_the_scale(slices, first):
    context = scene(slices)
    items = [made(pixels, slice=at % slices) for at, pixels in enumerate((first, BLOB, 1.5 * BLOB))]
    images = run(items, context, pixels="12bit")
    scale = float(images[0].attributes["PecosScale"])
    for image, item in zip(images, items, strict=True):
        assert image.data.dtype == np.int16
        assert abs(image.data[0] - item.pixels * scale).max() <= 0.501
    assert 2048 <= images[2].data.max() < 4096
    assert context.notices == []


@pytest.mark.parametrize(
    ("settings", "slices", "waits"),
    [({}, 2, 1), ({"pixels": "12bit"}, 2, 2), ({"pixels": "12bit"}, 90, 3), ({"pixels": "12bit", "scale": 1e8}, 2, 1)],
)
def test_images_wait_no_longer_than_their_scale_needs(settings, slices, waits):
    taken = []
    source = (taken.append(at) or made(slice=at % 2, repetition=at // 2) for at in range(6))
    when = [len(taken) for _ in finish(source, Settings(**settings), scene(slices))]
    assert when == [max(waits, at + 1) for at in range(6)]


def test_clipping_is_warned_of_and_never_wraps():
    context = scene()
    _, bright = run([made(), made(100 * BLOB, repetition=1)], context, pixels="12bit")
    assert (bright.data.min() >= 0, bright.data.max()) == (True, 4095)
    assert [(notice.level, "clipped" in notice.text) for notice in context.notices] == [("warning", True)]


@pytest.mark.parametrize(("bits", "peak", "dtype"), [(10, 512, np.int16), (16, 32768, np.uint16), (99, 2048, np.int16)])
def test_bits_stored_is_honoured(bits, peak, dtype):
    (image,) = run([made()], scene(bits=bits), pixels="12bit")
    assert (image.data.max(), image.data.dtype, image.attributes["WindowWidth"]) == (peak, dtype, str(peak))


def test_phase_keeps_its_own_scale():
    phase = made(np.array([[[-np.pi, 0, np.pi / 2, np.pi]]]), kind=ImageType.PHASE)
    assert run([phase], pixels="12bit", scale=5)[0].data.ravel().tolist() == [0, 2048, 3072, 4095]
    assert np.allclose(run([phase], scale=5)[0].data, phase.pixels)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_non_finite_pixels_are_an_error_that_costs_no_earlier_image(bad):
    images = finish(iter([made(), made(BLOB + bad, slice=1)]), Settings(pixels="12bit"), scene(3))
    assert next(images).data.max() == 2048
    with pytest.raises(PecosError, match=r"slice 1.*not finite"):
        next(images)


ZERO = (0.0, 0.0, 0.0)


@pytest.mark.parametrize(
    ("given", "mended", "levels"),
    [
        (((0, 1, 0), (1, 0, 0), (0, 0, 1)), ((0, 1, 0), (1, 0, 0), (0, 0, 1)), []),  # left-handed, as scanners send
        ((ZERO, ZERO, ZERO), np.eye(3), ["info"]),
        (((0, 2, 0), (0, 0.3, 3), ZERO), ((0, 1, 0), (0, 0, 1), (1, 0, 0)), ["warning"]),
        (((1, 0, 0), (1, 0, 0), (0, 1, 0)), ((1, 0, 0), (0, 0, -1), (0, 1, 0)), ["warning"]),
        (((np.nan, 0, 0), ZERO, (1, 0, 0)), ((0, 1, 0), (0, 0, 1), (1, 0, 0)), ["warning"]),
    ],
)
def test_directions_are_mended_and_reported(given, mended, levels):
    context = scene()
    (image,) = run([made(read_dir=given[0], phase_dir=given[1], slice_dir=given[2])], context)
    assert np.allclose((image.head.read_dir, image.head.phase_dir, image.head.slice_dir), mended)
    assert [notice.level for notice in context.notices] == levels

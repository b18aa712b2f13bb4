from dataclasses import replace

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


def scene(slices=1, bits=None, more="", limits=""):
    bits = f"<userParameters>{parameter('Long', 'BitsStored', bits)}</userParameters>" if bits else ""
    return Context(
        parse_header(document(encoding(limits=limit("slice", 0, slices - 1, 0) + limits), bits, more).encode())
    )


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
    assert len(context.notices) == (not first.any())  # nothing is clipped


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


def vendor(name, protocol="gre"):
    return (
        f"<acquisitionSystemInformation><systemVendor>{name}</systemVendor></acquisitionSystemInformation>"
        f"<measurementInformation><protocolName>{protocol}</protocolName></measurementInformation>"
    )


@pytest.mark.parametrize(
    ("says", "asked", "of_map", "signs", "notices"),
    [
        ("", None, None, (1, 1, 1), []),
        (vendor("Siemens Healthineers"), None, None, (-1, -1, -1), ["as Siemens"]),
        (vendor("SIEMENS", "pulseq_gre"), None, None, (-1, -1, -1), ["Give --seq", "as Siemens"]),
        (vendor("GE MEDICAL SYSTEMS"), None, None, (1, 1, 1), ["not proven"]),
        (vendor("SIEMENS"), "1, −1, +1", None, (1, -1, 1), ["finish.k_signs says"]),
        (vendor("SIEMENS"), None, "-1,1,1", (-1, 1, 1), ["field_map.k_signs says"]),
        ("", [1, 1, -1], "1,1,1", (1, 1, -1), ["field_map.k_signs=1,1,-1", "finish.k_signs says"]),
    ],
)
def test_the_signs_of_k_mirror_about_the_centre_pixel_and_are_told(says, asked, of_map, signs, notices):
    pixels, context = np.zeros((6, 9, 12)), scene(more=says)
    pixels[3 + 1, 4 - 2, 6 + 3] = 1
    (image,) = run(
        [replace(made(pixels), attributes={"PecosKSigns": of_map} if of_map else {})], context, k_signs=asked
    )
    assert np.argwhere(image.data[0]).tolist() == [[3 + signs[2], 4 - 2 * signs[1], 6 + 3 * signs[0]]]
    assert all(words in notice.text for words, notice in zip(notices, context.notices, strict=True))
    assert image.attributes["PecosKSigns"] == ",".join(map(str, signs))


def test_a_mirrored_edge_never_shows_the_far_side_of_an_oversampled_image():
    ramp = np.arange(12.0)[None, None]
    wide, narrow = run([made(ramp, (1, 1, 8)), made(ramp[..., 2:10])], k_signs=(-1, 1, 1))
    assert wide.data.ravel().tolist() == [10, 9, 8, 7, 6, 5, 4, 3]
    assert narrow.data.ravel().tolist() == [9, 9, 8, 7, 6, 5, 4, 3]


def test_bad_signs_are_refused():
    with pytest.raises(ValueError, match="three signs"):
        Settings(k_signs="1,0,1")
    with pytest.raises(PecosError, match=r"PecosKSigns.*three signs"):
        run([made()], scene(more=f"<userParameters>{parameter('Long', 'PecosKSigns', -1)}</userParameters>"))


@pytest.mark.parametrize("settings", [{"parts": "magnitude_phase"}, {"pixels": "12bit"}])
def test_a_complex_image_is_sent_whole_or_as_magnitude_and_phase(settings):
    item = made(BLOB * np.exp(0.09j * x), kind=ImageType.COMPLEX)
    (whole,) = run([item], scale=2)
    assert (whole.data.dtype, whole.head.image_type) == (np.complex64, ImageType.COMPLEX)
    assert np.allclose(whole.data, 2 * item.pixels, rtol=1e-6, atol=0)
    parts = run([item], **settings)
    assert [(part.head.series_index, part.head.image_type) for part in parts] == [(0, 1), (1, 2)]
    magnitude, phase = (
        (part.data - float(part.attributes.get("PecosOffset", 0))) / float(part.attributes.get("PecosScale", 1))
        for part in parts
    )
    assert abs(magnitude * np.exp(1j * phase) - item.pixels).max() < 1e-3 * BLOB.max()


def test_asking_a_magnitude_chain_for_phase_is_warned_of():
    run([made()], context := scene(), parts="magnitude_phase")
    assert ["chain complex" in notice.text for notice in context.notices] == [True]


def test_a_quantity_keeps_its_own_unit_and_a_signed_image_its_sign():
    snr = replace(made(BLOB * 2e7, series="snr"), attributes={"DataRole": "Quantitative"})
    removed = made(NOISE - 1.2e-8, series="removed", kind=ImageType.REAL)
    assert [image.data.max() for image in run([snr, removed], scale=5)] == pytest.approx([60, 5 * removed.pixels.max()])
    quantity, signed = run([snr, removed], pixels="12bit", scale=1e10)
    assert abs(quantity.data * float(quantity.attributes["RescaleSlope"]) - snr.pixels).max() < 0.02
    assert quantity.attributes["WindowWidth"] == "60"
    assert abs(signed.data - 2048 - removed.pixels * 1e10).max() <= 0.501


def test_planes_count_through_the_slabs():
    slabs = [made(BLOB * np.arange(1, 5)[:, None, None], slice=at, position=(0, 0, 5.0 * at)) for at in range(2)]
    images = run(slabs, scene(2), pixels="12bit")
    assert [(i.head.slice, i.head.image_index, i.head.position[2], i.head.fov_mm[2], i.data.max()) for i in images] == [
        (at, at + 1, 1.25 * (at - 2), 1.25, 512 * (at % 4 + 1)) for at in range(8)
    ]
    assert len(run(slabs, scene(2), pixels="12bit", planes=False)) == 2


def test_an_image_carries_its_own_times_and_weighting():
    table = "".join(
        f"<diffusion><gradientDirection><rl>0</rl><ap>{b}</ap><fh>0</fh></gradientDirection><bvalue>{b}</bvalue></diffusion>"
        for b in (0, 800)
    )
    times = "<TR>9</TR><TE>2</TE><TE>4.5</TE><TI>700</TI><TI>2500</TI><diffusionDimension>user_1</diffusionDimension>"
    limits = limit("contrast", 0, 1, 0) + limit("set", 0, 1, 0)
    context = scene(more=f"<sequenceParameters>{times}{table}</sequenceParameters>", limits=limits)
    head = {"time_stamp": 26_546_719, "physiology_time_stamp": (121, 0, 0), "user_counters": (0, 1, 0, 0, 0, 0, 0, 0)}
    one, other = run([made(contrast=1, **head), made(set=1, physiology_time_stamp=(1_073_892, 0, 0))], context)
    names = "RepetitionTime", "EchoTime", "InversionTime", "TriggerTime", "AcquisitionTime", "DiffusionBValue"
    assert [one.attributes.get(name) for name in names] == ["9", "4.5", "700", "302.5", "182606.7975", "800"]
    assert [other.attributes.get(name) for name in names] == ["9", "2", "2500", None, None, "0"]
    assert list(map(float, one.attributes["DiffusionGradientOrientation"])) == [0, 1, 0]


@pytest.mark.parametrize(("series", "warned"), [("pecos", True), ("fft", True), ("removed", False)])
def test_an_image_of_zeros_is_not_sent_without_a_word(series, warned):
    said = []
    run([made(0 * BLOB, series=series)], Context(scene().header, report=said.append))
    assert any(notice.level == "warning" and "zero in every pixel" in notice.text for notice in said) == warned

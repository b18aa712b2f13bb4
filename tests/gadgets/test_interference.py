from dataclasses import replace

import numpy as np
import pytest
from pecos_gadgets.interference import Settings, interference
from scipy.signal import lfilter

from pecos_stream import reconstruct, scan_from_arrays, sim
from pecos_stream.chain import Catalog
from pecos_stream.chain.context import Context
from pecos_stream.errors import PecosError
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.readout import Flag, Readout, ReadoutHead

LINES, SIZE, NOISE = 64, 64, 1.0
norm = np.linalg.norm


def kspace(oversampling):
    """Of a disc with a brighter one off its centre."""
    y, x = np.ogrid[-32:32, -32 * oversampling : 32 * oversampling]
    image = 1.0 * (np.hypot(x, y) < 24) + (np.hypot(x - 9, y + 6) < 7)
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image)))


def white(random, *shape):
    return random.standard_normal((*shape, 2)) @ [1, 1j] * NOISE / np.sqrt(2)


def tone(random, pixels, samples):
    return np.exp(2j * np.pi * (random.random((LINES, 1)) + pixels * np.arange(samples) / samples))


def mended(data, first=(), **settings):
    """The readouts' samples as `[coil, line, sample]`, those of `first` as a list, and the notices."""
    scan = scan_from_arrays(data, (SIZE, data.shape[-2]))
    context = Context(parse_header(scan.xml))
    out = [readout.data for readout in interference(iter([*first, *scan.readouts]), Settings(**settings), context)]
    return np.stack(out[len(first) :], axis=1), out[: len(first)], context.notices


def scale(found, signal):
    return np.vdot(signal, found) / np.vdot(signal, signal)


@pytest.mark.parametrize(("leak", "change"), [(0, "none"), (0, "step"), (0.05, "drift"), (0.2, "none")])
def test_sensors_take_the_room_out_and_leave_the_signal(leak, change):
    random, signal = np.random.default_rng(0), kspace(2)
    source = 10 * white(random, LINES, 148)
    first, second = (lfilter(taps, 1, source)[:, 10:-10] for taps in ([0.3, 1, -0.4j], [-0.8j, 0.2, 0.5]))
    line = np.arange(LINES)[:, None]
    heard = {"none": first, "step": np.where(line < 29, first, second), "drift": first * np.exp(1.5j * line / LINES)}
    noise = white(random, LINES, 128)
    sensor = source[:, 9:-11] + 0.1 * white(random, LINES, 128) + leak * signal
    found, _, notices = mended(np.array([sensor, signal + noise + heard[change]]), sensors=0)
    assert found.shape == (1, LINES, 128)
    assert norm(found - signal) < 1.45 * norm(noise) < norm(heard[change]) / 6
    assert abs(scale(found, signal) - 1) < 0.015
    (notice,) = notices
    assert notice.level == "info"
    assert "gain of" in notice.text
    assert ("subject" in notice.text) == bool(leak)


@pytest.mark.parametrize("leak", [0, 0.1])
def test_a_sensor_that_hears_no_room_costs_nothing(leak):
    random, signal = np.random.default_rng(1), 30 * kspace(1)
    data = signal + white(random, LINES, SIZE)
    found, _, (notice,) = mended(np.array([data, white(random, LINES, SIZE) + leak * signal]), sensors=[1])
    assert norm(found - signal) < 1.05 * norm(data - signal)
    assert "next to none" in notice.text


@pytest.mark.parametrize("sensors", ["2", "0,1"])
def test_sensors_must_exist_and_leave_a_channel(sensors):
    with pytest.raises(PecosError, match="has 2 channel"):
        reconstruct(scan_from_arrays(np.ones((2, 8, 8)), (8, 8)), "fft", {"interference.sensors": sensors})


def test_every_built_in_chain_takes_sensors():
    catalog = Catalog()
    for name in ("default", "art", "fft", "tv", "marcos", "complex", "openrecon"):
        assert catalog.load(name, {"interference.sensors": "1,2"}).steps[0].settings.sensors == (1, 2)


def test_the_simulator_names_its_sensors_and_its_room_is_taken_out():
    def image(settings=None, **room):
        faults = sim.Faults(noise=0.02, coils=2, **room)
        scan = sim.simulate(sim.shepp_logan(), sim.cartesian(48, 2), faults).scan
        return reconstruct(scan, "fft", settings)[0].data[0, 0]

    def background(pixels):
        return pixels[:, :5].mean() / pixels[14:34, 19:29].mean()

    quiet = background(image())
    assert background(image({"interference.enabled": False}, interference=0.3)) > 2 * quiet
    assert background(image(interference=0.3, sensors=2, sensor_leak=0.02)) < 1.5 * quiet


@pytest.mark.parametrize(("oversampling", "pixels", "height"), [(1, 9.3, 5), (3, -11.5, 200), (3, 50.5, 100)])
def test_a_line_is_taken_out(oversampling, pixels, height):
    random, signal = np.random.default_rng(2), kspace(oversampling) / 3
    noise = white(random, 2, *signal.shape)
    coils = np.array([1, 0.5j])[:, None, None]
    line = coils[::-1] * height * tone(random, pixels, signal.shape[1])
    found, _, (notice,) = mended(coils * signal + noise + line)
    assert norm(found - coils * signal) < 1.2 * norm(noise)
    assert abs(scale(found[0], signal) - 1) < 0.01
    assert notice.level == "info"
    assert "Narrow lines" in notice.text


def test_a_line_in_step_with_the_scan_is_told_from_a_point_by_the_noise_window():
    random, signal = np.random.default_rng(3), kspace(2) / 3
    dot = 4 * np.exp(2j * np.pi * (0.21 * np.arange(LINES)[:, None] + 9.3 * np.arange(128) / 128))
    data = signal + white(random, LINES, 128) + dot
    np.testing.assert_array_equal(mended(data)[0][0], data.astype(np.complex64))
    samples = white(random, 1, 512) + 4 * np.exp(2j * np.pi * 9.3 * np.arange(512) / 128)
    window = Readout(ReadoutHead(flags=int(Flag.NOISE), dwell_us=10.0), samples.astype(np.complex64))
    found, (quiet,), _ = mended(data, [window])
    assert norm(found - signal) < 1.2 * NOISE * np.sqrt(signal.size)
    assert quiet.std() == pytest.approx(NOISE, rel=0.1)


def test_a_line_that_starts_late_draws_a_warning_unless_all_is_held():
    random = np.random.default_rng(4)
    data = white(random, 192, SIZE)
    data[70:] += 5 * np.vstack([tone(random, 7.4, SIZE), tone(random, 7.4, SIZE)])[:122]
    assert "stays in about 25 readouts" in mended(data)[2][-1].text
    found, _, notices = mended(data, hold=True)
    assert [notice.level for notice in notices] == ["info"]
    assert found.std() < 1.02 * NOISE


@pytest.mark.parametrize(("oversampling", "places"), [(1, [(5, 50), (44, 9)]), (4, [(32, 140), (60, 3)])])
def test_spikes_are_taken_out(oversampling, places):
    random, signal = np.random.default_rng(5), kspace(oversampling)
    clean = signal + white(random, *signal.shape)
    data = clean.copy()
    for line, sample in places:
        data[line, sample : sample + 2] += [3000j, -1000]
    found, _, (notice,) = mended(data)
    assert norm(found - clean) < 0.6 * norm(clean - signal)
    assert notice.text.startswith("2 spike")


def awkward_objects():
    y, x = np.mgrid[:SIZE, :SIZE]
    yield np.ones((SIZE, SIZE))  # a lone peak at k = 0
    yield 1 + np.cos(2 * np.pi * (9 * x + 14 * y) / SIZE)  # and two more, which mirror one another
    yield 1.0 * (x % 8 < 4)
    yield 1.0 * (x == 20)  # as steady along the readout as a line
    yield 1.0 * ((x == 20) & (y == 40))
    yield 1.0 * (abs(np.hypot(x - 32, y - 32) - 25) < 1)


@pytest.mark.parametrize("image", list(awkward_objects()))
@pytest.mark.parametrize("share", [1.0, 0.6])
def test_objects_that_look_like_interference_are_left_alone(image, share):
    random = np.random.default_rng(6)
    data = np.fft.fftshift(np.fft.fft2(image)) + 0.01 * white(random, SIZE, SIZE)
    kept = (random.random(LINES) < share) | (abs(np.arange(LINES) - 32) < 4) | (abs(np.arange(LINES) - 32) == 14)
    found, _, notices = mended(data * kept[:, None], hold=True)
    assert not notices
    np.testing.assert_array_equal(found[0], data[kept].astype(np.complex64))


def test_a_clean_scan_is_not_held_past_its_opening_nor_copied():
    scan = scan_from_arrays(kspace(2) + white(np.random.default_rng(7), LINES, 128), (SIZE, LINES))
    sent = []

    def arriving():
        for readout in scan.readouts:
            sent.append(readout)
            yield readout

    for number, readout in enumerate(interference(arriving(), Settings(), Context(parse_header(scan.xml)))):
        assert readout is sent[number]
        assert len(sent) == max(number + 1, LINES // 2)


def test_odd_readouts_keep_their_place_and_values():
    random = np.random.default_rng(8)
    scan = scan_from_arrays(white(random, 2, LINES, SIZE), (SIZE, LINES))
    readouts = list(scan.readouts)
    readouts[3].data[0, 5], readouts[4].data[1, 5] = np.nan, np.inf
    readouts[6].data[:] = 0
    readouts[9] = replace(readouts[9], data=readouts[9].data[:, :1])
    readouts[10] = replace(readouts[10], data=readouts[10].data[:, :0])
    out = list(interference(iter(readouts), Settings(sensors=[1], hold=True), Context(parse_header(scan.xml))))
    assert [readout.head for readout in out] == [readout.head for readout in readouts]
    assert sum((~np.isfinite(readout.data)).sum() for readout in out) == 1
    assert not out[6].data.any()


def test_the_measured_zipper_goes_and_the_clean_take_stays(data):
    folder = data / "anatomy"
    raw, clean = (np.load(folder / f"lowfield_flair{name}.npy")[0, 0, 1] for name in ("_zipper", ""))

    def image(samples, **settings):
        return reconstruct(scan_from_arrays(samples, (128, 117)), "fft", settings)[0].data[0, 0]

    off = {"interference.enabled": False}
    reference = image(clean, **off)
    np.testing.assert_array_equal(image(clean), reference)
    before, after = (norm((pixels - reference)[:, 55:62]) for pixels in (image(raw, **off), image(raw)))
    assert after < 0.6 * before

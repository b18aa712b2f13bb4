"""However a scan's bytes are split, and so whatever runs they form, the frames and the messages are the same."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from pecos_stream.chain import Catalog, Chain, Context, Frame, GadgetSettings, Placed, gadget
from pecos_stream.chain.runner import Step
from pecos_stream.errors import PecosError
from pecos_stream.limits import Limits
from pecos_stream.mrd import wire
from pecos_stream.mrd.header import CounterRange, Encoding, Header, Space
from pecos_stream.mrd.image import Image
from pecos_stream.mrd.readout import Flag, Readout, ReadoutHead
from pecos_stream.mrd.runs import Run, singly

N, PARTITIONS = 48, 8
DEFAULT = Catalog().named("default").steps
GATHERING = DEFAULT[: [step.name for step in DEFAULT].index("buffer") + 1]


def signal(kx, ky, kz, coils, rng):
    clean = np.exp(-(kx**2 + ky**2 + kz**2) / 30) * (1 + 0.3j * np.arange(coils)[:, None])
    noise = rng.standard_normal((coils, 2 * len(kx))).view(complex) * 3.0 ** np.arange(coils)[:, None]
    return (clean + 1e-3 * noise).astype(np.complex64)


def lines(oversampling=1, coils=1, stored=False, **head):
    rng, count = np.random.default_rng(0), N * oversampling
    kx, readouts = (np.arange(count) - count // 2) / oversampling, []
    for z, y in product(range(PARTITIONS), range(N)):
        k = np.stack(np.broadcast_arrays(kx, y - N // 2, z - PARTITIONS // 2), axis=1).astype(np.float32)
        own = ReadoutHead(center_sample=count // 2, dwell_us=10.0, step_1=y, step_2=z, scan_counter=z * N + y, **head)
        readouts.append(Readout(own, signal(*k.T, coils, rng), k if stored else None))
    limits = {"step_1": CounterRange(0, N - 1, N // 2), "step_2": CounterRange(0, PARTITIONS - 1, PARTITIONS // 2)}
    spaces = (Space((n, N, PARTITIONS), (4.0 * n, 4.0 * N, 4.0 * PARTITIONS)) for n in (count, N))
    return Header((Encoding(*spaces, limits=limits),), parameters={"trajectory_unit": "cycles_per_fov"}), readouts


def spokes(columns=3, stack=False, pieces=1, oversampling=2, **head):
    rng, readouts = np.random.default_rng(0), []
    radius = np.arange(N * oversampling) / oversampling - N / 2
    for spoke in range(400):
        way = rng.standard_normal(3) * (1, spoke % 57 > 0, columns == 3 and not stack)
        k = np.outer(radius, way / np.linalg.norm(way)) + np.array([0, 0, (spoke // 50 - 4) * stack])
        for part in np.split(k, pieces):
            own = ReadoutHead(center_sample=len(radius) // 2, dwell_us=10.0, step_1=spoke, step_2=spoke // 50, **head)
            readouts.append(Readout(own, signal(*part.T, 1, rng), part[:, :columns].astype(np.float32)))
    depth = PARTITIONS if stack else N if columns == 3 else 1
    space = Space((N, N, depth), (4.0 * N, 4.0 * N, 4.0 * depth))
    limits = {"step_2": CounterRange(0, depth - 1, depth // 2)} if stack else {}
    return Header((Encoding(space, space, "radial", limits),)), readouts


def changed(scan, change):
    """`change(number, readout)` alters a readout in place."""
    for number, readout in enumerate(scan[1]):
        change(number, readout)
    return scan


def spiked(number, readout):
    readout.data[:, 9] += 3.0 * (number in (70, 71, 301))


def humming(number, readout):
    readout.data += 0.02 * (number > 120) * np.exp(1j * (0.9 * np.arange(readout.data.shape[1]) + number**2))


def not_finite(number, readout):
    if number in (100, 333):
        readout.data[:, 5] = np.nan


def moving(number, readout):
    readout.head.position = (0.0, 0.0, 40.0 * (number > 200))


def flagged(number, readout):
    readout.head.flags = Flag.CALIBRATION_AND_IMAGING * (16 <= number % N < 32) | Flag.CALIBRATION * (number < 30)


def running_away(number, readout):
    readout.trajectory *= 1 + 9 * (number == 290)


def as_point(number, readout):
    readout.trajectory[:] = readout.trajectory[30] if number in (150, 260) else readout.trajectory


def in_a_train(number, readout):
    if number % 2:
        readout.data, readout.head.center_sample = readout.data[:, ::-1], readout.head.center_sample - 1
        readout.trajectory = None if readout.trajectory is None else readout.trajectory[::-1]


def repeated(counter, times=3, in_turn=False):
    header, readouts = lines()
    pairs = [(value, readout) for value in range(times) for readout in readouts]
    pairs = sorted(pairs, key=lambda pair: pair[1].head.scan_counter) if in_turn else pairs
    limits = {**header.encodings[0].limits, counter: CounterRange(0, times - 1, 0)}
    header = replace(header, encodings=(replace(header.encodings[0], limits=limits),))
    return header, [replace(readout, head=replace(readout.head, **{counter: value})) for value, readout in pairs]


def after_noise(scan):
    far = np.full(512, 1e3)
    noise = signal(far, 0, 0, len(scan[1][0].data), np.random.default_rng(1))
    return scan[0], [Readout(ReadoutHead(flags=Flag.NOISE, dwell_us=10.0), noise), *scan[1]]


PLAIN = {
    "lines": lines,
    "oversampled, with discards": lambda: lines(8, discard_pre=5, discard_post=3),
    "whitened by a noise scan": lambda: after_noise(lines(8, coils=3)),
    "whitened by its own noise": lambda: lines(4, coils=3),
    "stored lines": lambda: lines(stored=True),
    "oversampled stored lines": lambda: lines(8, stored=True, discard_pre=3),
    "stored echo trains": lambda: changed(lines(8, stored=True), in_a_train),
    "spokes in a volume": lambda: spokes(discard_pre=2),
    "spokes in a plane, off centre": lambda: spokes(columns=2, position=(30.0, 5.0, 0.0)),
    "oversampled spokes": lambda: spokes(oversampling=8),
    "stack of stars": lambda: spokes(stack=True),
    "stack of stars by its counter": lambda: spokes(columns=2, stack=True),
    "slices": lambda: repeated("slice"),
    "repetitions": lambda: repeated("repetition"),
    "averages": lambda: repeated("average"),
}
ODD = {
    "slices in turn": lambda: repeated("slice", in_turn=True),
    "two centres": lambda: changed(lines(), in_a_train),
    "spokes in pieces": lambda: spokes(pieces=2),
    "spikes": lambda: changed(lines(2), spiked),
    "a hum that starts late": lambda: changed(lines(2), humming),
    "samples that are not finite": lambda: changed(lines(), not_finite),
    "a slice that moves": lambda: changed(lines(), moving),
    "calibration lines": lambda: changed(lines(), flagged),
    "a spoke out of bounds": lambda: changed(spokes(), running_away),
    "single points": lambda: changed(spokes(), as_point),
    "no line counter": lambda: changed(lines(), lambda number, readout: setattr(readout.head, "step_1", 0)),
}


def decoded(readouts, chunk_bytes):
    stream = b"".join(map(wire.encode_readout, readouts)) + wire.CLOSE
    chunks = (stream[at : at + chunk_bytes] for at in range(0, len(stream), chunk_bytes))
    return list(wire.Decoder(Limits()).read_runs(chunks))[:-1]


def values(kspace):
    if kspace is None:
        return None
    arrays = kspace.data, kspace.k, kspace.time_s, kspace.weight, kspace.starts
    return [array.tobytes() for array in arrays], [(line.noise, *map(len, line.k)) for line in kspace.readouts]


def outcome(header, items, steps=GATHERING):
    context, frames = Context(header), []

    @gadget
    def keep(given: Iterator[Frame], settings: GadgetSettings) -> Iterator[Image]:
        for frame in given:
            frames.append((frame.head, frame.grid, values(frame.kspace), values(frame.calibration)))
        yield from ()

    try:
        list(Chain("gathering", "", (*steps, Step("keep", keep, GadgetSettings()))).run(items, context))
    except PecosError as error:
        frames.append(str(error))
    return frames, sorted(notice.text for notice in context.notices)


def with_spy(spy, before):
    at = [step.name for step in GATHERING].index(before)
    return (*GATHERING[:at], Step("spy", spy, GadgetSettings()), *GATHERING[at:])


@pytest.mark.parametrize("name", PLAIN | ODD)
def test_runs_give_what_single_readouts_give(name):
    header, readouts = (PLAIN | ODD)[name]()
    expected = outcome(header, singly(decoded(readouts, 1 << 30)))
    assert expected[0]
    for chunk_bytes in 1 << 30, 100_003, 23_000:
        assert outcome(header, decoded(readouts, chunk_bytes)) == expected


@pytest.mark.parametrize("name", PLAIN)
def test_most_readouts_of_a_plain_scan_reach_the_buffer_in_runs(name, monkeypatch):
    from pecos_gadgets.buffer.frames import Frames

    (header, readouts), lengths, take = PLAIN[name](), [], Frames.take_run
    monkeypatch.setattr(Frames, "take_run", lambda self, run: (lengths.append(len(run)), take(self, run)))
    outcome(header, decoded(readouts, 1 << 30))
    assert sum(lengths) > 0.6 * len(readouts)


@pytest.mark.parametrize(("kind", "before"), [(Readout, "interference"), (Readout, "locate"), (Placed, "buffer")])
def test_other_gadgets_see_single_readouts(kind, before):
    (header, readouts), seen = lines(), []

    @gadget
    def spy(items: Iterator[kind], settings: GadgetSettings) -> Iterator[kind]:
        for item in items:
            seen.append((type(item), item.head.scan_counter))
            yield item

    assert outcome(header, decoded(readouts, 1 << 30), with_spy(spy, before)) == outcome(header, readouts)
    assert seen == [(kind, number) for number in range(len(readouts))]


def test_a_run_holds_the_readouts_that_were_sent_and_ends_where_they_differ():
    _, readouts = lines(coils=2, stored=True)
    changes = {"dwell_us": 5.0, "discard_post": 1, "encoding_space": 1, "contrast": 1, "repetition": 1, "flags": 1}
    for number, (name, value) in enumerate(changes.items(), 1):
        setattr(readouts[21 * number - 1].head, name, value)
    items = decoded(readouts, 1 << 30)
    assert [len(item) if isinstance(item, Run) else 1 for item in items] == [20, 1] * 6 + [len(readouts) - 126]
    assert list(map(wire.encode_readout, singly(items))) == list(map(wire.encode_readout, readouts))


def test_no_readout_waits_for_a_run():
    _, readouts = lines()
    sent = []
    chunks = (sent.append(readout) or wire.encode_readout(readout) for readout in readouts)
    items = wire.Decoder(Limits()).read_runs(chunks)
    assert [(next(items).head.step_1, len(sent)) for _ in range(N)] == [(line, line + 1) for line in range(N)]

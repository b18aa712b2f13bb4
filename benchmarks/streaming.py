"""What the `default` chain leaves to do after the last readout, and what its intake and memory cost.

python benchmarks/streaming.py [paced frames volumes samples readouts]
"""

import gc
import io
import socket
import sys
import time
from collections.abc import Iterator
from statistics import median
from threading import Event, Thread

import numpy as np
from against_bart import SLICES, slice_of
from harness import encoded, exchange, row, server, table
from volumes import cartesian, radial

from pecos_stream import sim
from pecos_stream.chain import Catalog, Chain, Frame, GadgetSettings, gadget
from pecos_stream.chain.runner import Step
from pecos_stream.limits import Limits, collect_seldom
from pecos_stream.mrd.image import Image, ImageHead
from pecos_stream.mrd.wire import encode_header
from pecos_stream.serve.session import Session
from pecos_stream.serve.setup import Setup


def wait_ms(port, messages, rounds=15):
    return 1e3 * median(exchange(port, messages, paced=True).wait_s for _ in range(rounds))


def with_peak_mb(process, work):
    """The result of `work`, and the process's largest resident size meanwhile."""
    sizes, done = [], Event()

    def watch():
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    (watcher := Thread(target=watch)).start()
    result = work()
    done.set()
    watcher.join()
    return result, max(sizes) / 1e6


def paced(running):
    table("Scan", "Lasts, ms", "Last readout to image, ms", "Ratio")
    for work, path in SLICES.items():
        wait = wait_ms(running.port, encoded(slice_of(path).scan, "default"))
        row(work, f"{1e3 * path.duration_s:.0f}", f"{wait:.0f}", f"{wait / (1e3 * path.duration_s):.2f}")


def frames(running):
    table("Frames of EPI 35 ms, ×12", "Last readout to last image, ms", "Server's peak memory, MB")
    for count in 1, 10, 100, 1000:
        scan = sim.simulate(sim.shepp_logan(), sim.epi(35e-3, 12), matrix=120, repetitions=count).scan
        messages, rounds = encoded(scan, "default"), max(1, min(15, 300 // count))
        wait, peak = with_peak_mb(running.process, lambda: wait_ms(running.port, messages, rounds))  # noqa: B023
        row(count, f"{wait:.0f}", f"{peak:.0f}")


def volumes(running):
    table(
        "120 × 120 × 30, 70 % of the partitions", "Million samples", "Seconds", "Million samples a second", "Peak, MB"
    )
    for oversampling in 6, 60:
        path = sim.cartesian((120, 120, 30), oversampling, partitions="partial:0.7")
        messages = encoded(sim.simulate(sim.head_3d(), path, sim.Faults(noise=0.03)).scan, "default")
        seconds, peak = with_peak_mb(running.process, lambda: median_s(running.port, messages))  # noqa: B023
        millions = path.shape[0] * path.shape[1] / 1e6
        row(f"×{oversampling}", f"{millions:.1f}", f"{seconds:.2f}", f"{millions / seconds:.0f}", f"{peak:.0f}")


def median_s(port, messages):
    return median(exchange(port, messages).total_s for _ in range(3))


def samples(running):
    """One small frame with many averages, so that taking the readouts in is nearly all of the work."""
    table("Samples in a readout", "Readouts", "Million samples a second, first byte to image")
    for oversampling in 6, 12, 120:
        lines = list(range(-60, 60)) * (1200 // oversampling)
        scan = sim.simulate(sim.shepp_logan(), sim.cartesian(120, oversampling, lines=lines)).scan
        seconds = median_s(running.port, encoded(scan, "default"))
        row(120 * oversampling, len(lines), f"{120 * oversampling * len(lines) / seconds / 1e6:.0f}")


@gadget
def stop(frames: Iterator[Frame], settings: GadgetSettings) -> Iterator[Image]:
    for _ in frames:
        yield Image(ImageHead(), np.zeros((1, 1, 1, 1), np.float32))


def gathering_s(setup, stream):
    """A session on a socket, from the first byte to its end."""
    scanner, link = socket.socketpair()
    session, sender = Session(setup, link), Thread(target=scanner.sendall, args=(stream,))
    start = time.perf_counter()
    sender.start()
    session.run()
    seconds = time.perf_counter() - start
    sender.join()
    scanner.close()
    session.linger()
    assert not session.error, session.error
    return seconds


def reading_s(stream):
    from ismrmrd.serialization import ProtocolDeserializer

    start = time.perf_counter()
    list(ProtocolDeserializer(io.BytesIO(stream)).deserialize())
    return time.perf_counter() - start


def readouts(running):
    """The `default` chain up to and including `buffer`, in this process, beside `ismrmrd` only reading the bytes."""
    steps = Catalog().named("default").steps
    steps = steps[: [step.name for step in steps].index("buffer") + 1]
    setup = Setup(Catalog(), Limits(), fixed_chain=Chain("intake", "", (*steps, Step("stop", stop, GadgetSettings()))))
    scans = {
        "Lines of 128 samples": lambda: cartesian((128, 128, 128), 1),
        "Lines of 128 samples, ×2": lambda: cartesian((64, 128, 128), 1, 2),
        "Lines of 384 samples, ×6, which are folded": lambda: cartesian((64, 128, 128), 1, 6),
        "3D spokes of 128 samples": lambda: radial(64, 30_000, 128),
    }
    collect_seldom()  # as the server does
    sys.setswitchinterval(5e-4)
    table("One coil", "Socket to frame, µs a readout", "`ismrmrd` reading it, µs", "Ratio")
    for name, make in scans.items():
        _, *messages = encoded(scan := make(), "default")
        stream, count = encode_header(scan.xml) + b"".join(message for _, message in messages), len(messages)
        del scan, messages
        gc.collect()
        gc.freeze()
        ours, theirs = 1e6 / count * np.min([(gathering_s(setup, stream), reading_s(stream)) for _ in range(7)], axis=0)
        row(name, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paced, frames, volumes, samples, readouts)}
    with server() as running:
        time.sleep(0.5)
        print(f"Idle server: {running.process.memory_info().rss / 1e6:.0f} MB")
        for name in sys.argv[1:] or parts:
            parts[name](running)

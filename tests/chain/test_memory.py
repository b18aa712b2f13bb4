"""One budget for the frames of all scans: turns, refusals, and where its size comes from."""

import gc
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from threading import Event, Lock
from time import sleep

import numpy as np
import pytest

from pecos_stream import reconstruct, scan_from_arrays
from pecos_stream.chain import Chain, Context, Frame, GadgetSettings, Grid, KSpace, Samples, gadget, memory
from pecos_stream.chain.executors import local_executor
from pecos_stream.chain.runner import Step
from pecos_stream.errors import Cancelled, PecosError
from pecos_stream.limits import GIB, MIB, Limits, container_bytes
from pecos_stream.mrd import write_scan
from pecos_stream.mrd.header import Encoding, Header, Space
from pecos_stream.mrd.image import Image, ImageHead
from pecos_stream.mrd.readout import Readout, ReadoutHead
from pecos_stream.recon.model.footprint import peak_bytes

PATIENCE_S = 30  # only a failing test waits this long
SPACE = Space((8, 8, 1), (8.0, 8.0, 1.0))


def frame(pixels, samples=1024):
    k = np.zeros(1, np.float32), np.zeros(1, np.float32), np.arange(samples, dtype=np.float32)
    kspace, shape = KSpace((Samples(np.ones((1, samples), np.complex64), k),)), (1, pixels, pixels)
    return Frame(ReadoutHead(), Grid(shape, shape), (1.0, 1.0, 1.0), kspace)


ONE = peak_bytes(frame(256).kspace, frame(256).grid)


@gadget
def framing(sizes: Iterator[Readout], settings: GadgetSettings) -> Iterator[Frame]:
    return map(frame, sizes)


@gadget
def keeping(frames: Iterator[Frame], settings: GadgetSettings) -> Iterator[Frame]:
    yield from list(frames)


@gadget
def doubling(frames: Iterator[Frame], settings: GadgetSettings) -> Iterator[Frame]:
    for each in frames:
        yield from (each, replace(each))


def scan(sizes, budget, work=lambda: None, between=(), **fields):
    """The widths of the images of such frames, which go through two stages of `work`."""

    def worked(last, each, progress):
        work()
        return Image(ImageHead(), np.zeros((1, 1, 1, each.grid.shape[2]))) if last else each

    @gadget
    def first(frames: Iterator[Frame], settings: GadgetSettings, context: Context) -> Iterator[Frame]:
        yield from context.map("first", partial(worked, False), frames)

    @gadget
    def second(frames: Iterator[Frame], settings: GadgetSettings, context: Context) -> Iterator[Image]:
        yield from context.map("second", partial(worked, True), frames)

    steps = tuple(Step(str(i), each, GadgetSettings()) for i, each in enumerate((framing, first, *between, second)))
    limits, header = Limits(memory_bytes=int(budget)), Header((Encoding(SPACE, SPACE),))
    context = Context(header, limits=limits, executor=local_executor(4), **fields)
    return (image.data.size for image in Chain("", "", steps).run(sizes, context))


@pytest.fixture(autouse=True)
def _every_claim_lapses():
    yield
    gc.collect()
    with memory._changed:
        assert memory._changed.wait_for(lambda: not (memory._admitted.held or memory._working.held), PATIENCE_S)
    assert not memory._gathered


@pytest.mark.parametrize("between", [(), (keeping,), (doubling,)], ids=["plain", "kept", "doubled"])
@pytest.mark.parametrize("room", [1, 2])
def test_scans_take_turns_and_all_finish(room, between):
    lock, running = Lock(), [0]

    def work():
        for change in 1, -1:
            with lock:
                running.append(running[-1] + change)
            sleep(0.002)

    with ThreadPoolExecutor(4) as clients:
        scans = [clients.submit(list, scan([256] * 4, (room + 0.5) * ONE, work, between)) for _ in range(4)]
        assert [each.result(PATIENCE_S) for each in scans] == [[256] * (8 if doubling in between else 4)] * 4
    assert max(running) == room


def test_a_small_frame_passes_one_that_waits_and_a_waiting_one_can_leave():
    started, finish, waiting, left = Event(), Event(), Event(), Event()
    with ThreadPoolExecutor(2) as clients:
        first = clients.submit(list, scan([256], 1.5 * ONE, lambda: (started.set(), finish.wait(PATIENCE_S))))
        assert started.wait(PATIENCE_S)

        def report(advance):
            if advance.step == "waiting for memory":
                waiting.set()

        second = clients.submit(list, scan([256], 1.5 * ONE, report=report, cancelled=left))
        assert waiting.wait(PATIENCE_S)
        assert list(scan([32], 1.5 * ONE)) == [32]
        left.set()
        assert isinstance(second.exception(PATIENCE_S), Cancelled)
        assert not first.done()
        finish.set()
        assert first.result() == [256]


def test_a_client_that_does_not_read_its_image_holds_up_nobody():
    stalled = scan([256], 1.5 * ONE)
    assert next(stalled) == 256
    assert list(scan([256], 1.5 * ONE)) == [256]
    stalled.close()


@pytest.mark.parametrize("share", [0.9, 0.1])
def test_a_frame_that_can_never_fit_is_refused_before_any_work(share):
    worked = []
    with pytest.raises(PecosError, match=r"256 x 256 x 1 pixels needs .* over the limit memory_bytes"):
        list(scan([256], share * ONE, lambda: worked.append(1)))
    assert not worked


def test_a_frame_with_almost_no_data_does_not_cost_the_others():
    made = []
    with pytest.raises(PecosError, match=r"1024 x 1024 x 1 pixels has almost no data.*pixels_per_sample"):
        made.extend(scan([64, 1024, 512], GIB))
    assert made == [64, 512]


def test_of_the_scans_whose_samples_fill_the_memory_the_largest_is_refused():
    small, large = (memory.ScanMemory(Limits(memory_bytes=100 * MIB), None, None) for _ in range(2))
    large.gathering(70 * MIB)
    small.gathering(35 * MIB)
    with pytest.raises(PecosError, match="110 MiB of samples, 75 MiB of them this scan's"):
        large.gathering(75 * MIB)
    small.close()
    large.close()


def sparse(matrix):
    k = np.zeros((8, 64, len(matrix)))
    k[..., 0], k[..., 1] = np.arange(-32, 32), np.arange(-4, 4)[:, None]
    return scan_from_arrays(np.ones((8, 64)), matrix, k=k)


def test_a_stored_chain_file_is_guarded_too(tmp_path):
    chain = tmp_path / "old.toml"
    chain.write_text("".join(f'[[gadget]]\nname = "{name}"\n' for name in ("locate", "buffer", "fft", "finish")))
    with pytest.raises(PecosError, match="almost no data"), pytest.warns(match="too little data"):
        reconstruct(sparse((2048, 2048)), chain)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_under_a_cap_a_large_header_is_refused_in_one_line(tmp_path):
    write_scan(tmp_path / "raw.mrd", sparse((512, 512, 512)))
    code = f"import resource as r; r.setrlimit(r.RLIMIT_AS, ({3 * GIB},) * 2); import pecos_stream.cli as c; c.main()"
    line = [sys.executable, "-c", code, "replay", tmp_path / "raw.mrd", "-o", tmp_path / "image.npy"]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "512 x 512 x 512 needs at least" in done.stderr
    assert "memory_bytes = 1.6 GiB" in done.stderr


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/\n", {"memory.max": "2000\n"}, [2000]),
        ("0::/pods/a\n", {"pods/a/memory.max": "max\n", "pods/memory.max": "3000\n"}, [3000]),
        ("5:cpu:/x\n4:memory:/docker/a\n", {"memory/memory.limit_in_bytes": "4000\n"}, [4000]),
        ("0::/\n", {}, []),
    ],
    ids=["container", "parent", "version 1", "none"],
)
def test_a_containers_limit_is_found(tmp_path, groups, files, expected):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(container_bytes(tmp_path)) == expected

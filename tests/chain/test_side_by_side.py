import gc
import threading
import weakref
from itertools import count
from queue import Queue
from threading import Barrier, Event, Thread

import pytest
from threadpoolctl import threadpool_info, threadpool_limits
from toy_gadgets import HEADER, readout

from pecos_stream import sim
from pecos_stream.chain import Advance, Catalog, Context
from pecos_stream.chain.executors import local_executor
from pecos_stream.errors import Cancelled
from pecos_stream.limits import Limits

PATIENCE_S = 30  # only a failing test waits this long


def context(width=2, **fields):
    return Context(HEADER, executor=local_executor(width), **fields)


def same(item, progress):
    return item


@pytest.fixture(autouse=True)
def _no_feeder_is_left():
    before = set(threading.enumerate())
    yield
    for thread in set(threading.enumerate()) - before:
        if thread.name == "pecos-feed":
            thread.join(PATIENCE_S)
            assert not thread.is_alive()


def test_results_keep_their_order_when_later_items_finish_first():
    done = [Event() for _ in range(3)]

    def work(item, progress):
        assert item == 2 or done[item + 1].wait(PATIENCE_S)
        done[item].set()
        return item

    assert list(context(3).map("step", work, range(3))) == [0, 1, 2]


def test_an_image_does_not_wait_for_the_next_readout(toys):
    scanner = Queue()
    images = Catalog([toys]).named("double").run(iter(lambda: scanner.get(timeout=PATIENCE_S), None), context())
    for value in (1, 2, 3):
        scanner.put(readout(value))
        assert next(images).data.item() == 2 * value
    scanner.put(None)
    assert not list(images)


def test_items_in_flight_are_bounded_and_delivered_ones_are_let_go():
    class Item: ...

    alive, most = weakref.WeakSet(), 0

    def items():
        nonlocal most
        for _ in range(200):
            alive.add(item := Item())
            most = max(most, len(alive))
            yield item

    gc.disable()  # frames must go by reference counting alone
    try:
        assert sum(1 for _ in context(3).map("step", same, items())) == 200
    finally:
        gc.enable()
    assert most <= 3 + 3 + 2  # in flight; on threads that are just finishing; at the feeder and the consumer


def test_an_upstream_error_comes_after_the_results_before_it():
    failed = Event()

    def items():
        yield from (0, 1)
        failed.set()
        raise ValueError("cut off")

    results = context().map("step", lambda item, progress: failed.wait(PATIENCE_S) and item, items())
    assert [next(results), next(results)] == [0, 1]
    with pytest.raises(ValueError, match="cut off"):
        next(results)


def test_a_failing_frame_ends_a_scan_whose_scanner_is_silent(toys):
    scanner, shared = Queue(), context()
    for value in (1, -1):
        scanner.put(readout(value))
    images = Catalog([toys]).named("double").run(iter(lambda: scanner.get(timeout=PATIENCE_S), None), shared)
    assert next(images).data.item() == 2
    with pytest.raises(ValueError, match="negative"):
        next(images)
    assert not shared.cancelled.is_set()  # the client is still there, to be told
    scanner.put(None)


def test_closing_a_run_stops_reading(toys):
    images = Catalog([toys]).named("double").run(map(readout, count()), context())
    assert next(images).data.item() == 0
    images.close()


@pytest.mark.parametrize("how", ["cancel", "close"])
def test_running_work_is_stopped(how):
    running, stopped, scan = Event(), Event(), context()

    def work(item, progress):
        try:
            while item:
                progress(0.5)
                running.set()
                stopped.wait(0.001)
        except Cancelled:
            stopped.set()
            raise

    results = scan.map("step", work, [0, 1])
    next(results)
    assert running.wait(PATIENCE_S)
    if how == "close":
        results.close()
    else:
        scan.cancelled.set()
        with pytest.raises(Cancelled):
            next(results)
    assert stopped.wait(PATIENCE_S)


def thread_of(item, progress):
    return threading.current_thread()


@pytest.mark.parametrize("brief", [True, False])
def test_only_a_brief_first_item_is_worked_on_by_the_reader(brief):
    threads = list(context(input_stops=True).map("step", thread_of, range(3), brief=lambda item: brief))
    assert [thread is threading.current_thread() for thread in threads] == [brief, False, False]
    assert not list(context(input_stops=True).map("step", thread_of, [], brief=lambda item: brief))


def test_a_brief_item_that_lasts_does_not_hold_up_the_next():
    second_done = Event()

    def work(item, progress):
        if item:
            second_done.set()
        for _ in range(100 * PATIENCE_S):
            progress(0.5)
            if second_done.wait(0.01):
                return item

    assert list(context(input_stops=True).map("step", work, range(2), brief=lambda item: True)) == [0, 1]


def test_a_brief_item_that_fails_gives_its_memory_back():
    def work(item, progress):
        raise ValueError("faulty")

    limits, whole = Limits(memory_bytes=1000), {"peak_bytes": lambda item: 1000, "brief": lambda item: True}
    with pytest.raises(ValueError, match="faulty"):
        list(context(input_stops=True, limits=limits).map("step", work, range(2), **whole))
    waits = []
    later = context(
        input_stops=True, limits=limits, report=lambda report: (waits.append(report), later.cancelled.set())
    )
    assert (list(later.map("step", same, [7], **whole)), waits) == ([7], [])


def test_a_built_in_chain_is_cancelled_while_its_first_readout_is_awaited():
    released, spoke = Event(), Event()
    scan = Context(sim.simulate(sim.shepp_logan(), sim.cartesian(8)).header)

    def silent():
        scan.cancelled.set()
        released.wait(PATIENCE_S)
        spoke.set()
        yield from ()

    with pytest.raises(Cancelled):
        list(Catalog().named("fft").run(silent(), scan))
    assert not spoke.is_set()
    released.set()


def test_a_long_scan_does_not_hold_up_another():
    busy, release = Barrier(9), Event()

    def work(item, progress):
        busy.wait(PATIENCE_S)
        release.wait(PATIENCE_S)

    slow = Thread(target=lambda: list(context(8).map("slow", work, range(8))))
    slow.start()
    busy.wait(PATIENCE_S)
    assert list(context().map("quick", same, range(5))) == [0, 1, 2, 3, 4]
    assert slow.is_alive()
    release.set()
    slow.join()


def test_progress_follows_the_oldest_frame():
    reports, second_done = [], Event()

    def work(item, progress):
        assert item or second_done.wait(PATIENCE_S)
        progress(0.9 if item else 0.1)
        second_done.set()

    list(context(report=reports.append).map("art", work, range(2)))
    assert reports == [Advance("art", 0.1)]


def test_blas_has_one_thread_until_the_last_chain_ends():
    def threads():
        return min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")

    scan = sim.simulate(sim.shepp_logan(), sim.cartesian(8), repetitions=2)
    with threadpool_limits(2, "blas"):
        first, second = (Catalog().named("fft").run(scan, Context(scan.header)) for _ in range(2))
        next(first), next(second)
        first.close()
        assert threads() == 1
        second.close()
        assert threads() == 2

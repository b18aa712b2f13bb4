"""A real scheduler and two worker processes, on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import boxes
import numpy as np
import pytest
import toy_gadgets

from pecos_stream import PecosError, sim
from pecos_stream.chain import Catalog, Context
from pecos_stream.chain.executors import cluster_executor
from pecos_stream.mrd.header.reader import parse_header

distributed = pytest.importorskip("distributed")

WORKER = """
import asyncio, sys, distributed
async def main():
    async with distributed.Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard_address="127.0.0.1:0") as worker:
        await worker.finished()
asyncio.run(main())
"""


def scheduler(port=0):
    return distributed.LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        scheduler_port=port,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=50,
    )


def start_worker(stack, address):
    path = {"PYTHONPATH": str(Path(toy_gadgets.__file__).parent)}
    worker = stack.enter_context(subprocess.Popen([sys.executable, "-c", WORKER, address], env=os.environ | path))
    stack.callback(worker.kill)
    return worker


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def repetitions(count):
    scan = boxes.scan()
    return parse_header(scan.xml), [
        replace(readout, head=replace(readout.head, repetition=number), data=readout.data * (1 + number))
        for number in range(count)
        for readout in scan.readouts
    ]


def test_a_cluster_from_full_strength_to_nothing(tmp_path, caplog, monkeypatch):
    with ExitStack() as stack:
        cluster = stack.enter_context(scheduler())
        workers = {worker.pid for worker in [start_worker(stack, cluster.scheduler_address) for _ in range(2)]}
        wait_until(lambda: len(cluster.scheduler.workers) == 2)
        executor = stack.enter_context(closing(cluster_executor(cluster.scheduler_address)))
        header, readouts = repetitions(6)
        context = Context(header, executor=executor)

        # The same pixels, in order, and none of them made here.
        chain = Catalog().named("default")
        there, here = list(chain.run(readouts, context)), list(chain.run(readouts, Context(header)))
        assert [image.head.repetition for image in there] == list(range(6))
        np.testing.assert_array_equal([image.data for image in there], [image.data for image in here])
        assert "locally" not in caplog.text

        # So does a volume that goes out in slabs.
        monkeypatch.setattr("pecos_gadgets.art.schedules._LARGE", 0)
        scan = sim.simulate(sim.head_3d(), sim.cartesian((40, 16, 8), 2, lines="partial"), sim.Faults(0.02, coils=2))
        there, here = (list(chain.run(scan, Context(scan.header, **at))) for at in ({"executor": executor}, {}))
        np.testing.assert_array_equal(there[0].data, here[0].data)
        assert "PecosFallback" not in there[0].attributes
        assert "locally" not in caplog.text

        # A bounded number in flight, and nothing left on the scheduler.
        pulled = []
        for item, pid in context.map("step", toy_gadgets.where, (pulled.append(n) or n for n in range(16))):
            assert pid in workers
            assert len(pulled) <= item + 1 + executor.width + 1
        assert executor.width == 4
        wait_until(lambda: not cluster.scheduler.tasks)

        # An error of the work is raised as it is without a cluster.
        with pytest.raises(ValueError, match="negative"):
            list(context.map("step", toy_gadgets.total_of, [toy_gadgets.readout(-1)]))

        # A worker dies with a frame in hand, and the other takes it over.
        results = list(context.map("step", partial(toy_gadgets.die_once, tmp_path / "died", os.getpid()), range(8)))
        (survivor,) = workers - {int((tmp_path / "died").read_text())}
        assert [item for item, _ in results] == list(range(8))
        assert results[3] == (3, survivor)

        # The last one dies too.
        work = partial(toy_gadgets.die_once, tmp_path / "died too", os.getpid())
        assert list(context.map("step", work, [3])) == [(3, os.getpid())]
        assert "no workers" in caplog.text


def test_the_scheduler_goes_and_comes_back(monkeypatch):
    monkeypatch.setattr("pecos_stream.chain.executors.cluster._ANSWER_S", 1.0)
    with ExitStack() as stack:
        with scheduler() as first:
            address = first.scheduler_address
            executor = stack.enter_context(closing(cluster_executor(address)))
        context = Context(toy_gadgets.HEADER, executor=executor)
        assert list(context.map("step", toy_gadgets.where, [0])) == [(0, os.getpid())]
        wait_until(lambda: executor._client.status == "closed")
        stack.enter_context(scheduler(int(address.rpartition(":")[2])))
        worker = start_worker(stack, address)
        wait_until(lambda: list(context.map("step", toy_gadgets.where, [0])) == [(0, worker.pid)])


def test_workers_are_prepared_at_the_start_and_as_they_join(tmp_path):
    marks = tmp_path / "marks"
    with ExitStack() as stack:
        cluster = stack.enter_context(scheduler())
        first = start_worker(stack, cluster.scheduler_address)
        wait_until(lambda: cluster.scheduler.workers)
        executor = stack.enter_context(closing(cluster_executor(cluster.scheduler_address)))
        executor.prepare(partial(subprocess.check_call, ["sh", "-c", 'echo $PPID >> "$0"', marks]))
        assert marks.read_text() == f"{first.pid}\n"
        second = start_worker(stack, cluster.scheduler_address)
        wait_until(lambda: marks.read_text() == f"{first.pid}\n{second.pid}\n")


def test_no_scheduler(monkeypatch):
    monkeypatch.setattr("pecos_stream.chain.executors.cluster._ANSWER_S", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(PecosError, match="No Dask scheduler answers"):
            cluster_executor(f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(PecosError, match="cluster extra"):
        cluster_executor("unused")

"""At which frame size do Dask workers pay? Run as `python benchmarks/cluster.py`; it needs the cluster extra.

The same scans go through a chain with local threads, and with a scheduler and one worker process a core on loopback.
On one machine the workers add no cores, so the cluster cannot win there. What carries over to more machines is the
processor time that a frame still costs the server and the scheduler: no number of workers takes that away.
"""

import subprocess
import sys
import time
from contextlib import ExitStack, closing

import clinical
import numpy as np
import psutil

from pecos_stream import sim
from pecos_stream.chain import Catalog, Context
from pecos_stream.chain.executors import Executor, cluster_executor, local_executor
from pecos_stream.mrd import parse_header

SCHEDULER = """
import asyncio, distributed
async def main():
    async with distributed.Scheduler(host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0") as node:
        print(node.address, flush=True)
        await node.finished()
asyncio.run(main())
"""
WORKER = """
import asyncio, sys, distributed, scipy.linalg, threadpoolctl
threadpoolctl.threadpool_limits(1)
async def main():
    async with distributed.Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard_address="127.0.0.1:0") as node:
        print(flush=True)
        await node.finished()
asyncio.run(main())
"""
# Label, chain, matrix, oversampling, coils, frames.
CASES = [
    ("64², 1 coil", "default", 64, 4, 1, 24),
    ("128², 1 coil", "default", 128, 4, 1, 16),
    ("256², 1 coil", "default", 256, 2, 1, 12),
    ("128², 8 coils", "default", 128, 2, 8, 8),
    ("256², 16 coils", "default", 256, 2, 16, 6),
    ("120 × 120 × 30, 1 coil", "default", (120, 120, 30), 2, 1, 4),
    ("64 × 256 × 160, 16 coils, in slabs", "default", 64, 1, 16, 1),
    ("128², 1 coil, field map", "default", 128, 4, 1, 4),
    ("64², 1 coil", "art", 64, 4, 1, 4),
    ("128², 1 coil", "art", 128, 4, 1, 4),
]
RUNS = 3


def start(stack: ExitStack, script: str, *arguments: str) -> tuple[psutil.Process, str]:
    """A process that ends with the stack, and the line that it prints once it is ready."""
    command = [sys.executable, "-c", script, *arguments]
    child = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True))
    stack.callback(child.kill)
    assert child.stdout
    return psutil.Process(child.pid), child.stdout.readline().strip()


def main() -> None:
    with ExitStack() as stack:
        scheduler, address = start(stack, SCHEDULER)
        cores = local_executor().width
        for _ in range(cores):
            start(stack, WORKER, address)
        executors = local_executor(), stack.enter_context(closing(cluster_executor(address)))
        print(f"{cores} cores. Milliseconds a frame, best of {RUNS}.\n")
        print("| Frame | Chain | Threads | Cluster | Server CPU | Scheduler CPU | Ceiling |\n" + "|---" * 7 + "|")
        for case in (case for case in CASES if case[0].startswith(tuple(sys.argv[1:]) or "")):
            print(row(*case, executors=executors, scheduler=scheduler), flush=True)


def row(
    label: str,
    name: str,
    matrix: int | tuple[int, int, int],
    oversampling: int,
    coils: int,
    frames: int,
    *,
    executors: tuple[Executor, Executor],
    scheduler: psutil.Process,
) -> str:
    edge_hz = 5000 * ("field map" in label)  # at the edge of a FOV of 20 mm
    if "slabs" in label:
        scan = clinical.volume(matrix)[0]
    else:
        subject = sim.shepp_logan() if isinstance(matrix, int) else sim.head_3d()
        trajectory = sim.cartesian(matrix, oversampling, lines="scattered")
        faults = sim.Faults(noise=0.02, coils=coils, shim_hz=(edge_hz, 0, 0))
        scan = sim.simulate(subject, trajectory, faults, matrix=matrix, repetitions=frames).scan
    settings = {"field_map.polynomial": {"x": edge_hz / 10}} if edge_hz else {}
    header, readouts, chain = parse_header(scan.xml), list(scan.readouts), Catalog().named(name, settings)

    def clocks() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time(), sum(scheduler.cpu_times()[:2])])

    best, pixels = [], []
    for executor in executors:
        times = []
        for _ in range(1 + min(RUNS, frames)):  # the first run warms up
            before = clocks()
            images = [image.data for image in chain.run(readouts, Context(header, executor=executor))]
            times.append(1e3 * (clocks() - before) / frames)
        best.append(np.min(times[1:], axis=0))
        pixels.append(images)
    np.testing.assert_array_equal(*pixels)
    (threads, _, _), (cluster, server_cpu, scheduler_cpu) = best
    ceiling = threads / max(server_cpu, scheduler_cpu)
    figures = " | ".join(f"{time_ms:.0f}" for time_ms in (threads, cluster, server_cpu, scheduler_cpu))
    return f"| {label} | `{name}` | {figures} | {ceiling:.1f}× |"


if __name__ == "__main__":
    main()

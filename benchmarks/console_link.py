"""One scan through each transport to the same server, and the `cic` gadget beside the FIR that it replaces.

python benchmarks/console_link.py
"""

import tempfile
from collections import deque
from pathlib import Path
from time import perf_counter

import numpy as np
from harness import server
from pecos_gadgets.cic import Settings, cic
from scipy.signal import decimate

from pecos_stream.chain import Context
from pecos_stream.consoles import Layout
from pecos_stream.mrd.header.reader import parse_header
from pecos_stream.mrd.readout import Scan
from pecos_stream.serve.client import run_scan
from pecos_stream.serve.zmq.keys import make_keys
from pecos_stream.sources.layout import Plan
from pecos_stream.sources.windows import MARCOS_CIC, Cutter, header_xml

ZMQ = "--zmq", "tcp://127.0.0.1:*"
PLAN = Plan(Layout(matrix=(120, 120, 30), fov_mm=(200, 200, 150), dwell_us=5.0, oversampling=6, padding=10))


def best_s(work):
    times = []
    for _ in range(3):
        start = perf_counter()
        work()
        times.append(perf_counter() - start)
    return min(times)


def main():
    samples = np.random.default_rng(0).standard_normal(2 * len(PLAN.lines) * PLAN.samples).view(complex)
    scan = Scan(header_xml(PLAN, MARCOS_CIC), Cutter(PLAN).cut(samples[None]))

    def send(to, keys=None):
        return best_s(lambda: list(run_scan(scan, "fft", to=to, keys=keys)))

    with tempfile.TemporaryDirectory() as folder:
        make_keys(keys := Path(folder))
        with server(*ZMQ) as running:
            endpoint, address = running.announced
            links = {"MRD over TCP": send(address), "ZeroMQ": send(endpoint)}
        with server(*ZMQ, "--keys", keys / "server") as running:
            links["ZeroMQ with CURVE"] = send(running.announced[0], keys / "client")
    header = parse_header(scan.xml)
    filters = {
        "SciPy's FIR decimation": best_s(lambda: decimate(samples, PLAN.oversampling, ftype="fir")),
        "cic": best_s(lambda: deque(cic(iter(scan.readouts), Settings(), Context(header)), 0)),
    }
    print(f"{len(samples) / 1e6:.1f} million samples. A transport's time includes the fft chain.\n")
    print("| | Seconds | Relative |\n|---|---|---|")
    for group in (links, filters):
        for name, seconds in group.items():
            print(f"| {name} | {seconds:.2f} | {seconds / next(iter(group.values())):.2f} |")


if __name__ == "__main__":
    main()

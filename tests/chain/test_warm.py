"""After the warm-up, a realistic scan neither compiles nor imports anything."""

import gc
import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import numpy as np
from peers import exchange, name, sized

REQUESTS = [
    ("default", {}),
    ("fft", {}),
    ("tv", {}),
    ("openrecon", {}),
    ("marcos", {"preview.enabled": True}),
    ("art", {"art.sweeps": 1}),
    ("art", {"art.sweeps": 1, "art.penalty": "tv"}),
    ("default", {"art.penalty": "wavelet", "art.send_fft": True, "art.send_phase": True}),
    ("default", {"field_map.polynomial": {"x": 4}, "art.iterations": 3}),
]


def test_no_scan_adds_a_signature_or_a_module(tmp_path):
    from pecos_stream import sim
    from pecos_stream.mrd import write_scan

    noisy, calibrated = sim.Faults(noise=0.03), {"lines": "skipped:2", "calibration": 8, "separate_calibration": True}
    scans = {
        "folded": (sim.cartesian(24, 12, lines="partial"), sim.Faults(noise=0.03, noise_scans=0)),
        "epi": (sim.epi(6e-3, 12, pattern="mirrored", jitter=0.2), noisy),
        "spiral": (sim.spiral(5e-3, 12), noisy),
        "relaxed": (sim.cartesian(24, 2), sim.Faults(phase=lambda x, y, z: 3 * np.sin(40 * x) * np.cos(31 * y))),
        "volume": (sim.cartesian((12, 10, 6), 6), noisy),
        "array": (sim.cartesian(20, 2, **calibrated), sim.Faults(noise=0.01, coils=12)),
    }
    for kind, (trajectory, faults) in scans.items():
        subject = sim.head_3d() if kind == "volume" else sim.shepp_logan()
        write_scan(tmp_path / kind, sim.simulate(subject, trajectory, faults).scan, stream=True)
    # In a process of its own, which has loaded nothing for the simulator or for other tests.
    code = "import sys; sys.path += sys.argv[1:3]; import test_warm; test_warm.serve_all(sys.argv[3:])"
    here = Path(__file__).parent
    subprocess.run([sys.executable, "-c", code, here, here.parent / "support", *tmp_path.iterdir()], check=True)


def loaded():
    from numba.core.dispatcher import Dispatcher

    kernels = [each for each in gc.get_objects() if issubclass(type(each), Dispatcher)]
    signatures = {(kernel.py_func, signature) for kernel in kernels for signature in kernel.signatures}
    assert signatures
    return signatures | set(sys.modules)


def serve_all(files):
    from numba.core.dispatcher import Dispatcher

    from pecos_stream import recon
    from pecos_stream.chain import warm_up
    from pecos_stream.serve import Server

    warm_up()
    for module in walk_packages(recon.__path__, "pecos_stream.recon."):
        kernels = [each for each in vars(import_module(module.name)).values() if isinstance(each, Dispatcher)]
        assert not (cold := [each for each in kernels if each.targetoptions.get("nogil") and not each.signatures]), cold
    with Server() as server:
        warm = loaded()
        for chain, settings in REQUESTS:
            for file in files:
                parameters = sized(5, json.dumps({"parameters": settings}))
                reply = exchange(server.port, name(chain), parameters, Path(file).read_bytes())
                assert (reply.error, bool(reply.images)) == (None, True), (chain, file)
        assert not (new := loaded() - warm), new

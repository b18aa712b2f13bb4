"""What a short run does not have to wait for, and what it says when it must."""

import os
import subprocess
import sys

import numpy as np

from pecos_stream import scan_from_arrays
from pecos_stream.mrd import write_scan

HEAVY = {"scipy.fft", "scipy.linalg", "scipy.ndimage", "scipy.special", "finufft", "numba.np.linalg"}


def test_a_replay_says_when_it_compiles_and_a_later_one_loads_no_compiler(tmp_path):
    k = np.arange(-16, 16)
    write_scan(tmp_path / "raw.h5", scan_from_arrays(np.outer(np.sinc(0.6 * k), np.sinc(0.5 * k)), (32, 32)))
    line = [sys.executable, "-X", "importtime", "-m", "pecos_stream", "replay", "raw.h5", "-o", "image.npy"]
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True}
    first, later = (
        subprocess.run([*line, "--chain", "fft"], check=True, capture_output=True, **options).stderr for _ in range(2)
    )
    assert (first.count("Compiling for this processor"), later.count("Compiling")) == (1, 0)
    assert "numba.np.linalg" not in later


def test_the_default_chain_loads_without_heavy_libraries():
    code = "import sys; from pecos_stream.chain import Catalog; Catalog().named('default'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert not HEAVY.intersection(loaded)

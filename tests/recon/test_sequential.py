"""The tuned kernels of sequential ART against the formula, in float64 on a stored matrix."""

import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dense_art import mismatch, problem
from documented import ROOT

from pecos_stream.errors import Cancelled, PecosError
from pecos_stream.recon.solvers.sequential import lockstep as sequential_lockstep
from pecos_stream.recon.solvers.sequential import sequential_art

SHAPES = [(1, 1, 1), (1, 1, 37), (1, 19, 1), (1, 8, 16), (1, 9, 17), (1, 40, 3), (3, 5, 14), (4, 6, 33), (5, 1, 7)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("path", ["scattered", "lines"])
@pytest.mark.parametrize("maps", ["none", "phase", 3])
@pytest.mark.parametrize("project", [True, False])
def test_any_matrix_and_trajectory(shape, path, maps, project):
    assert mismatch(problem(shape, maps, path), project=project) < 1e-4


@pytest.mark.parametrize("shape", [(1, 1, 21), (1, 9, 17), (3, 5, 14)], ids=str)
@pytest.mark.parametrize("project", [True, False])
@pytest.mark.parametrize("penalty", [{}, {"tikhonov": 1e-2}, {"tv": 1e-4}], ids=str)
@pytest.mark.parametrize("field", [False, True])
def test_penalties_and_a_field_map(shape, project, penalty, field):
    assert mismatch(problem(shape, field=field), project=project, **penalty) < 2e-3


def test_a_model_wider_than_the_fov():
    assert mismatch(problem((1, 15, 20), matrix=(1, 10, 16))) < 1e-4


def test_total_variation_descends():
    def variation(**penalty):
        image = sequential_art(**problem((1, 12, 16)), relaxation=0.5, **penalty)
        return abs(np.diff(image, axis=1)).sum() + abs(np.diff(image, axis=2)).sum()

    assert variation(tv=1e-3) < 0.7 * variation()


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_unit_of_the_data_does_not_matter(unit):
    arguments = problem((1, 9, 17))
    assert mismatch(arguments | {"data": arguments["data"] * unit}) < 1e-4


@pytest.mark.parametrize("maps", ["phase", 2])
def test_threads_change_no_bit(maps, monkeypatch):
    def solve(cores):
        monkeypatch.setattr(sequential_lockstep, "cores", lambda: cores)
        return sequential_art(**arguments, sweeps=6)

    arguments = problem((1, 70, 70), maps)
    monkeypatch.setattr(sequential_lockstep, "_CHUNK", 300_000)
    alone = solve(1)
    np.testing.assert_array_equal(solve(64), alone)
    with ThreadPoolExecutor(3) as pool:
        for image in pool.map(lambda _: sequential_art(**arguments, sweeps=6), range(3)):
            np.testing.assert_array_equal(image, alone)


def test_progress_rises_and_can_stop_the_work():
    def progress(fraction):
        seen.append(fraction)
        if len(seen) == 3:
            raise Cancelled

    seen = []
    with pytest.raises(Cancelled):
        sequential_art(**problem((1, 64, 64)), sweeps=10**7, progress=progress)
    assert 0 < seen[0] < seen[1] < seen[2] < 0.01


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"relaxation": 3}, "diverges"),
        ({"tv": 1}, "must be small"),
        ({"k": np.zeros((2, 90))}, "k has shape"),
        ({"data": np.full((1, 90), np.nan)}, "not finite"),
        ({"field_hz": np.zeros((1, 4, 4))}, "time_s"),
    ],
)
def test_what_the_kernels_cannot_take_is_refused(change, words):
    with pytest.raises(PecosError, match=words):
        sequential_art(**problem((1, 4, 4)) | change)


ELSEWHERE = """
import numba, numpy as np
from dense_art import mismatch, problem
from pecos_stream.recon.model.convolution import Convolution
assert "+avx512f" not in numba.core.registry.cpu_target.target_context.codegen().magic_tuple()[2]
for path in "lines", "scattered":
    assert mismatch(problem((2, 9, 17), path=path)) < 1e-4
assert mismatch(problem((1, 9, 17), 2, field=True), tv=1e-4) < 2e-3
image, transfer = np.random.default_rng(0).random((2, 1, 24, 20))
assert np.allclose(Convolution(transfer, image.shape)(image), np.fft.ifftn(np.fft.fftn(image) * transfer), atol=1e-5)
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 processors")
def test_without_avx512():
    env = os.environ | {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "", "PYTHONPATH": str(ROOT / "tests/support")}
    subprocess.run([sys.executable, "-c", ELSEWHERE], env=env, check=True)

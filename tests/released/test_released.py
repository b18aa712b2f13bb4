"""What each release offered and stored still works. A release adds a folder here, made with its own code."""

import runpy
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np
import pytest

from pecos_stream import reconstruct

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/surface.txt"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_names_arguments_flags_and_settings_are_still_there(release):
    promised = set((release / "surface.txt").read_text().splitlines())
    imports = {line for line in promised if line.startswith("import ")}
    for _, module, name in map(str.split, imports):
        assert hasattr(import_module(module), name), f"{module}.{name}"
    offered = set(runpy.run_path(str(HERE / "surface.py"))["surface"]())
    assert not promised - imports - offered
    known = {tuple(line.split()[1:3]) for line in promised if line.startswith("takes ")}
    for words in (line.split() for line in offered - promised if line.startswith("takes ")):
        if any(words[1] == function for function, _ in known) and tuple(words[1:3]) not in known:
            assert f"takes {words[1]} {words[2]} optionally" in offered, "a new argument needs a default"


@pytest.mark.parametrize("chain", sorted(HERE.glob("*/*.toml")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_spooled_scan_runs_through_a_stored_chain_and_its_namesake(chain):
    with h5py.File(chain.parent / "image.h5") as file:
        then = file["dataset/image_0/data"][()].ravel()
    for each in str(chain), chain.stem:
        (image,) = reconstruct(chain.parent / "spool.mrd", each)
        assert np.corrcoef(np.abs(image.data).ravel(), then)[0, 1] > 0.95

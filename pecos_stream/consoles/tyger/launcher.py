"""The script named `tyger` that MaRGE finds on its PATH."""

import os
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from ...errors import PecosError

NAME = "tyger"
_OPENING = b"#!/bin/sh\n# pecos-stream stands in for the Tyger client here.\n"


def install(folder: Path, options: Sequence[str], *, hide_real: bool = False) -> Path:
    """Write the launcher, which passes `options` to `pecos-stream tyger`. A real client is never overwritten."""
    if os.name == "nt":
        raise PecosError("On Windows, MaRGE can start only a tyger.exe, and the launcher is a script. Use WSL.")
    path = folder.absolute() / NAME
    if os.path.lexists(path) and not is_ours(path):
        raise PecosError(f"{path} exists and is not the stand-in, so it was left alone. Choose another --dir.")
    if (real := real_clients()) and not hide_real:
        raise PecosError(
            f"A real Tyger client is on the PATH, at {real[0]}. Add --hide-real to install the stand-in all the same."
        )
    # -P keeps MaRGE's working folder out of the search for modules.
    command = shlex.join([sys.executable, "-P", "-m", "pecos_stream", NAME, *options])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(_OPENING + os.fsencode(f'exec {command} "$@"\n'))
    path.chmod(0o755)
    return path


def uninstall(folder: Path) -> Path:
    """Remove the launcher, and nothing else."""
    path = folder.absolute() / NAME
    if not is_ours(path):
        raise PecosError(f"{path} is not the stand-in, so nothing was removed. Give its folder with --dir.")
    path.unlink()
    return path


def is_ours(path: Path) -> bool:
    """Whether a file is a launcher that `install` wrote."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(_OPENING)) == _OPENING
    except OSError:
        return False


def on_path() -> list[Path]:
    """Every `tyger` on the PATH. MaRGE runs the first."""
    paths = (Path(folder).absolute() / NAME for folder in os.get_exec_path())
    return [path for path in paths if os.path.isfile(path) and os.access(path, os.X_OK)]


def real_clients() -> list[Path]:
    """Those that are not launchers of ours."""
    return [path for path in on_path() if not is_ours(path)]

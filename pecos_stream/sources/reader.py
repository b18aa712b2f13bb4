"""What every reader of a file format is given, and what it offers."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from ..errors import PecosError
from ..mrd.readout import Scan

Files = str | PathLike[str] | Sequence[str | PathLike[str]]


@dataclass(frozen=True)
class Options:
    """What the user says about a file. `open_any` describes the fields."""

    fov_mm: Sequence[float] | None = None
    matrix: Sequence[int] | None = None
    group: str | None = None
    seq: tuple[Path, ...] = ()
    refocusing: str | None = None
    adc_phase: str = "auto"


@dataclass(frozen=True)
class Reader:
    """One file format. A new one is a module with such an object, and its entry in `opening.py`."""

    recognises: Callable[[Path, bytes], bool]  # from the file's name and its first bytes
    open: Callable[[Path, Options], Scan]  # reads only, and applies the options


def paths(files: Files | None) -> tuple[Path, ...]:
    """None, one or several files."""
    return (Path(files),) if isinstance(files, str | PathLike) else tuple(map(Path, files or ()))


def from_extra(module: str, purpose: str) -> Any:
    """Import a module that the extra `pulseq` installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise PecosError(
            f"{purpose} needs {module.partition('.')[0]}. Install it with: pip install 'pecos-stream[pulseq]'"
        ) from None

"""A streaming MRI reconstruction server. `reconstruct` does the same work in a script or a notebook."""

import sys
from typing import TYPE_CHECKING

from .errors import PecosError
from .moved import Finder

if TYPE_CHECKING:
    from .api import ScanWarning, reconstruct, scan_from_arrays

__all__ = ["PecosError", "ScanWarning", "reconstruct", "scan_from_arrays"]

sys.meta_path.append(Finder())


def __getattr__(name: str) -> object:
    # On demand, so that the command line and the console bridge start without the numerics.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

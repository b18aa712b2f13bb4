"""One BLAS thread while any chain runs.

Frames and scans already fill the cores. BLAS workers spin for one another after each small product, and on a busy
machine that makes a reconstruction ten times slower.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import RLock
from typing import Any

_lock = RLock()  # an abandoned chain may be collected, and so end, in a thread that holds it
_held = ExitStack()
_chains = 0


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The last chain to end gives the process its own setting back."""
    global _chains
    with _lock:
        _chains += 1
        if _chains == 1:
            _held.enter_context(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _chains -= 1
            if not _chains:
                _held.close()

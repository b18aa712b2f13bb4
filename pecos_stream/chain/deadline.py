"""A time limit on the work for one frame."""

from contextlib import AbstractContextManager, nullcontext
from time import time

from ..recon.kernels.cores import stoppable


class Overrun(Exception):
    """The deadline has passed."""


def deadline(limit_s: float | None, start: float) -> AbstractContextManager[None]:
    """Within the block, every checkpoint raises once the limit has passed. `start` is a `time()`."""
    if limit_s is None:
        return nullcontext()

    def check() -> None:
        if time() - start > limit_s:
            raise Overrun

    return stoppable(check)

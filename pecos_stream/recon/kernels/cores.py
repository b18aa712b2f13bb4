"""The processor's cores, for work on one large frame, and the points at which such work can be stopped."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

One = TypeVar("One")
Other = TypeVar("Other")

_WORTHWHILE = 100_000  # complex values in a share, below which waking a thread costs more than it gains
_PIECE = 2_000_000  # complex values between checkpoints: a tenth of a second at 50 ns each

_checks: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("checks", default=())


@contextmanager
def stoppable(check: Callable[[], None]) -> Iterator[None]:
    """Within the block, each `checkpoint` calls `check`, which stops the work by raising. Blocks may be nested.

    The chain runs every gadget in such a block, so the mathematics need not be handed a scan's context.
    """
    token = _checks.set((*_checks.get(), check))
    try:
        yield
    finally:
        _checks.reset(token)


def checkpoint() -> None:
    """Raise if the work is no longer wanted. Any loop that can last a second calls this, or `share_out`."""
    for check in _checks.get():
        check()


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """A forked child has none of its parent's threads."""
    return ThreadPoolExecutor(max(1, cores() - 1), "pecos-share")


def _cut(start: int, stop: int, parts: int) -> list[tuple[int, int]]:
    return list(pairwise(start + (stop - start) * part // parts for part in range(parts + 1)))


def is_large(values: int) -> bool:
    """Whether work on that many is worth sharing out."""
    return values >= 2 * _WORTHWHILE


def share_out(work: Callable[[int, int], None], count: int, values: int) -> None:
    """Call `work(start, stop)` over `range(count)`, which stands for that many `values`, on the cores that are free.

    There is a `checkpoint` before each call, and a large range is cut into many.
    """
    if count < 2 or not is_large(values):
        checkpoint()
        work(0, count)
        return
    shares = min(count, values // _WORTHWHILE, cores())

    def share(start: int, stop: int) -> None:
        for bounds in _cut(start, stop, min(stop - start, 1 + values // (shares * _PIECE))):
            checkpoint()
            work(*bounds)

    first, *others = _cut(0, count, shares)
    jobs = [_helpers(os.getpid()).submit(copy_context().run, share, start, stop) for start, stop in others]
    share(*first)
    for job, bounds in zip(jobs, others, strict=True):
        if job.cancel():  # the helpers are busy with another frame
            share(*bounds)
        else:
            job.result()


def side_by_side(one: Callable[[], One], other: Callable[[], Other], values: int) -> tuple[One, Other]:
    """The results of two pieces of work on that many `values`."""
    results: list[Any] = [one, other]

    def work(start: int, stop: int) -> None:
        for at in range(start, stop):
            results[at] = results[at]()

    share_out(work, 2, values)
    return results[0], results[1]

"""The processor's cores, for work on one large frame."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

_WORTHWHILE = 100_000  # complex values in a share, below which waking a thread costs more than it gains


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """A forked child has none of its parent's threads."""
    return ThreadPoolExecutor(max(1, cores() - 1), "pecos-share")


def share_out(work: Callable[[int, int], None], count: int, values: int) -> None:
    """Call `work(start, stop)` over `range(count)`, which stands for that many `values`, on the cores that are free."""
    shares = min(count, values // _WORTHWHILE)
    if shares < 2 or (shares := min(shares, cores())) < 2:
        work(0, count)
        return
    first, *others = pairwise(count * share // shares for share in range(shares + 1))
    jobs = [_helpers(os.getpid()).submit(work, *bounds) for bounds in others]
    work(*first)
    for job, bounds in zip(jobs, others, strict=True):
        if job.cancel():  # the helpers are busy with another frame
            work(*bounds)
        else:
            job.result()

"""What an executor is, and the one made of this process's threads."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache
from typing import Protocol, TypeVar

from ...recon.arrays import Progress
from ...recon.kernels.cores import cores

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    """Works on items side by side. All scans of a server share one."""

    @property
    def width(self) -> int:
        """How many items one gadget of one scan may have in flight."""

    def submit(self, work: Callable[[Item, Progress], Result], item: Item, progress: Progress, /) -> Future[Result]:
        """Start `work(item, progress)`."""

    def prepare(self, work: Callable[[], None], /) -> None:
        """Run `work` once in each other process that takes items: now, and in those that join later."""

    def close(self) -> None:
        """Let go of what the executor holds."""


@cache
def _pool() -> ThreadPoolExecutor:
    # Threads are made on demand and reused. With only one a core, two long reconstructions would make every other
    # client wait for their end; the bound that counts is each scan's `width`.
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="pecos-work")


@dataclass(frozen=True)
class _Local:
    width: int

    def submit(self, work: Callable[[Item, Progress], Result], item: Item, progress: Progress, /) -> Future[Result]:
        return _pool().submit(copy_context().run, work, item, progress)  # it stops when its caller does

    def prepare(self, work: Callable[[], None], /) -> None:
        """There is no other process."""

    def close(self) -> None:
        """The pool belongs to the process."""


def is_local(executor: Executor) -> bool:
    """Whether its work might as well be done by whoever hands it over."""
    return isinstance(executor, _Local)


def local_executor(width: int | None = None) -> Executor:
    """Threads of this process: `width` for each gadget and scan, by default as many as there are cores."""
    return _Local(width or cores())

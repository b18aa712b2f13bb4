"""What the operator decides for every session."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from ..chain.catalog import Catalog
from ..chain.context import Report
from ..chain.executors import Executor, local_executor
from ..chain.runner import Chain
from ..limits import Limits
from ..mrd.adapting import Adapter
from .noise import NoiseStore
from .spool import Spool


class Feed(Protocol):
    """Follows one scan. Its methods neither block nor raise."""

    def report(self, report: Report, /) -> None: ...
    def readouts(self, count: int, /) -> None: ...
    def end(self, error: str | None, /) -> None: ...


@dataclass(frozen=True)
class Setup:
    """All sessions of a server share one."""

    catalog: Catalog = field(default_factory=Catalog)
    limits: Limits = field(default_factory=Limits)
    executor: Executor = field(default_factory=local_executor)
    spool: Spool | None = None
    observer: Callable[[int, str], Feed] | None = None  # called with a scan's number and chain when it starts
    default_chain: str = "default"  # for a client that names none
    fixed_chain: Chain | None = None  # runs whatever the stream asks for; a local user's choice
    progress_s: float = 0.5  # between reports of progress
    pipe: bool = False  # the reply is a stream file, so it starts with the header; and the log is its user's
    adapters: tuple[Adapter, ...] = ()  # the first that knows a scan rewrites it
    noise: NoiseStore | None = field(default_factory=NoiseStore)  # None where no other scan can follow

"""Frames on Dask workers. What the cluster cannot do is done here, since a scan cannot be repeated."""

import asyncio
import logging
import pickle
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from threading import Event, Semaphore, Thread
from typing import Any, TypeVar

from ...errors import Cancelled, PecosError
from ...recon.arrays import Progress, unwatched
from .local import Executor

Item = TypeVar("Item")
Result = TypeVar("Result")

_log = logging.getLogger(__name__)
_ANSWER_S = 5.0  # for the scheduler to answer
_TRANSFER_S = 120.0  # for a finished result to arrive
_WATCH_S = 0.5


class Cluster:
    """An `Executor` on a Dask scheduler whose workers have the same gadgets installed.

    Dask itself gives a dead worker's task to another. After any other failure the item is worked on locally: a
    fault of the cluster goes away, and one of the data is raised just as it would be without a cluster.
    """

    def __init__(self, address: str, local: Executor) -> None:
        self._address, self._local = address, local
        self._local_places = Semaphore(local.width)
        self._client = self._connect()
        self._preparation: Callable[[], None] | None = None
        self._workers = self._find_workers()
        self._closed = Event()
        self._watcher = Thread(target=self._watch, name="pecos-cluster", daemon=True)
        self._watcher.start()

    @property
    def width(self) -> int:
        """One item at work on each worker thread, and one on its way there."""
        return 2 * sum(self._workers.values()) or self._local.width

    def submit(self, work: Callable[[Item, Progress], Result], item: Item, progress: Progress, /) -> Future[Result]:
        """Start `work` on a worker, where it reports no progress. A local thread attends to it."""
        return self._local.submit(partial(self._attend, work), item, progress)

    def prepare(self, work: Callable[[], None], /) -> None:
        """Wait while the present workers run `work`. Later ones run it as they join."""
        self._preparation = work
        self._prepare(list(self._find_workers()), wait=True)

    def close(self) -> None:
        """Leave the scheduler."""
        self._closed.set()
        self._watcher.join()
        self._client.close()

    def _attend(self, work: Callable[[Item, Progress], Result], item: Item, progress: Progress) -> Result:
        try:
            return self._ask(work, item, progress)
        except Cancelled:
            raise
        except PecosError:
            pass  # a worker's refusal says nothing against the cluster
        except Exception as error:  # noqa: BLE001
            _log.warning("A frame is worked on locally, since the cluster failed: %.200r", error)
        while not self._local_places.acquire(timeout=_WATCH_S):
            progress(0.0)  # raises once nobody waits
        try:
            progress(0.0)
            return work(item, progress)
        finally:
            self._local_places.release()

    def _ask(self, work: Callable[[Item, Progress], Result], item: Item, progress: Progress) -> Result:
        if not self._workers:
            raise ConnectionError("no workers")
        # As bytes, so that Dask does not search a frame's thousands of arrays for tasks.
        task = self._client.submit(_run, pickle.dumps((work, item), pickle.HIGHEST_PROTOCOL), pure=False)
        try:
            while not _has_ended(task):
                progress(0.0)  # raises once nobody waits
                if not self._workers:
                    raise ConnectionError("no workers left")
            result: Result = pickle.loads(task.result(_TRANSFER_S))
            return result
        finally:
            task.release()

    def _connect(self) -> Any:
        try:
            import dask
            from distributed import Client
        except ImportError:
            raise PecosError("A scheduler needs the cluster extra. In the checkout: pip install '.[cluster]'") from None
        # A frame travels inside its task, so that the scheduler can send it again when a worker dies.
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
        try:
            return Client(self._address, timeout=_ANSWER_S, set_as_default=False)  # type: ignore[no-untyped-call]
        except (OSError, ValueError) as error:
            raise PecosError(f"No Dask scheduler answers at {self._address}: {error}.") from None

    def _prepare(self, workers: list[str], wait: bool) -> None:
        if self._preparation and workers:
            try:
                self._client.run(_beside_the_loop, self._preparation, workers=workers, wait=wait)
            except Exception as error:  # noqa: BLE001 - a cold worker is only slow
                _log.warning("A worker could not be warmed up: %.200r", error)

    def _find_workers(self) -> dict[str, int]:
        """Their threads, by address."""
        if self._client.status == "running":
            with suppress(Exception):  # however it failed, there is no cluster to use
                return dict(self._client.sync(self._client.scheduler.ncores, callback_timeout=_ANSWER_S))
        return {}

    def _watch(self) -> None:
        """Follow the workers, and find the scheduler again after a restart."""
        while not self._closed.wait(_WATCH_S):
            known, self._workers = self._workers, self._find_workers()
            self._prepare([address for address in self._workers if address not in known], wait=False)
            if self._client.status == "closed":
                with suppress(Exception):
                    self._client.close()
                    self._client = self._connect()


def _has_ended(task: Any) -> bool:
    try:
        task.exception(_WATCH_S)
    except TimeoutError:
        return False
    return True


async def _beside_the_loop(work: Callable[[], None]) -> None:
    """A worker whose event loop is blocked misses its heartbeats."""
    await asyncio.to_thread(work)


def _run(payload: bytes) -> bytes:
    work, item = pickle.loads(payload)
    return pickle.dumps(work(item, unwatched), pickle.HIGHEST_PROTOCOL)

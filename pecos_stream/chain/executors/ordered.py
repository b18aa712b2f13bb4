"""Work on a stream's items side by side, with the results in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from itertools import count, islice
from queue import Empty, SimpleQueue
from threading import Lock, Semaphore, Thread
from time import monotonic
from typing import Generic, TypeVar

from ...errors import Cancelled
from ...recon.arrays import Progress
from ...recon.kernels.cores import stoppable
from ..memory import Reservation
from .local import Executor

Item = TypeVar("Item")
Result = TypeVar("Result")

_CHECK_S = 0.1  # how soon a wait notices that the scan was cancelled; results wake it at once
_SILENT_WAITS = 5  # between reports that the work goes on
_ALONE_S = 0.02  # that a brief first item may keep the next ones waiting


class OrderedMap(Generic[Item, Result]):
    """A feeder thread pulls the items and submits them, so a result never waits for the next item to arrive.

    `check` raises once the results are no longer wanted. `progress` hears of the oldest item in flight. `reserve`
    waits for the memory that an item needs.

    Waking threads would take a tenth of a small scan's time. So if `brief` is given, the reader pulls the first item
    itself, and works on it too if that holds for it. The feeder then starts only once it is needed.
    """

    def __init__(
        self,
        executor: Executor,
        work: Callable[[Item, Progress], Result],
        items: Iterable[Item],
        progress: Progress,
        check: Callable[[], None],
        reserve: Callable[[Item], Reservation],
        brief: Callable[[Item], bool] | None = None,
    ) -> None:
        self._executor, self._work, self._progress, self._check = executor, work, progress, check
        self._items, self._reserve, self._brief = items, reserve, brief
        self._reserved: deque[Reservation] = deque()  # of the items in flight, oldest first
        self._jobs: SimpleQueue[Future[Result] | BaseException | None] = SimpleQueue()  # None is the end
        self._places = Semaphore(executor.width)
        self._submitted = self._delivered = 0
        self._fraction = 0.0  # of the oldest item
        self._closed = False
        # A daemon, since nothing can wake it while it waits for the scanner.
        self.feeder = Thread(target=copy_context().run, args=(self._feed,), name="pecos-feed", daemon=True)
        self._starting = Lock()

    def __iter__(self) -> Iterator[Result]:
        job = None
        try:
            if not (self._brief and self._do_first(self._brief)):
                self._start_feeder()
            while (job := self._next_job()) is not None:
                self._wait(job)
                self._delivered += 1
                self._places.release()
                yield job.result()
                job = None  # or the result would stay in memory until the next frame comes
                self._reserved.popleft().passed_on()
                self._start_feeder()
        finally:
            self._closed = True
            self._places.release()
            if job is not None:
                job.cancel()
            self._drop_jobs()

    def _do_first(self, brief: Callable[[Item], bool]) -> bool:
        """Whether there was a first item, and it has been worked on in this thread."""
        self._items = iter(self._items)
        for item in islice(self._items, 1):
            if brief(item):
                self._work_here(item)
                return True
            self._submit(item, self._executor.submit)
        return False

    def _work_here(self, item: Item) -> None:
        job, due = self._submit(item, lambda *task: Future()), monotonic() + _ALONE_S

        def relieve() -> None:
            if monotonic() > due:
                with suppress(RuntimeError):  # out of threads, which is no fault of this item
                    self._start_feeder()

        def progress(fraction: float) -> None:
            relieve()
            self._advance(0, fraction)

        try:
            with stoppable(relieve):
                job.set_result(self._work(item, progress))
        finally:
            job.cancel()  # if it has failed

    def _start_feeder(self) -> None:
        with self._starting:
            if self.feeder.ident is None:
                self.feeder.start()

    def _feed(self) -> None:
        items, self._items = self._items, ()
        try:
            with stoppable(self._check):  # the gadgets before this one run here
                for item in items:
                    self._submit(item, self._executor.submit)
                    del item
            self._jobs.put(None)
        except BaseException as error:  # noqa: BLE001 - raised in the consumer, after the results before it
            self._jobs.put(error)
        if self._closed:
            self._drop_jobs()

    def _submit(self, item: Item, submit: Callable[..., Future[Result]]) -> Future[Result]:
        self._take_place()
        self._reserved.append(reservation := self._reserve(item))
        try:
            job = submit(self._work, item, partial(self._advance, self._submitted))
        except BaseException:
            reservation.worked(None)
            raise
        self._submitted += 1
        job.add_done_callback(
            lambda job: reservation.worked(None if job.cancelled() or job.exception() else job.result())
        )
        self._jobs.put(job)
        return job

    def _take_place(self) -> None:
        while not self._places.acquire(timeout=_CHECK_S):
            self._check_open()
        self._check_open()

    def _next_job(self) -> Future[Result] | None:
        while True:
            try:
                job = self._jobs.get(timeout=_CHECK_S)
            except Empty:
                self._check()
                continue
            if isinstance(job, BaseException):
                try:
                    raise job
                finally:
                    del job  # the error's traceback holds this frame
            return job

    def _wait(self, job: Future[Result]) -> None:
        """Work that says nothing of its progress is still shown to be under way."""
        self._fraction = 0.0
        for waits in count(1):
            self._check()
            with suppress(TimeoutError):
                job.exception(_CHECK_S)
                break
            if waits % _SILENT_WAITS == 0:
                self._progress(self._fraction)
        if waits > _SILENT_WAITS:
            self._progress(1.0)

    def _advance(self, number: int, fraction: float) -> None:
        self._check_open()
        if number == self._delivered:
            self._fraction = fraction
            self._progress(fraction)

    def _check_open(self) -> None:
        if self._closed:
            raise Cancelled
        self._check()

    def _drop_jobs(self) -> None:
        for reservation in self._reserved.copy():
            reservation.passed_on()
        with suppress(Empty):
            while True:
                job = self._jobs.get_nowait()
                if isinstance(job, Future):
                    job.cancel()

"""Feeding chunks to a dask cluster through a bounded window, so that memory does not grow with the sweep."""

import asyncio
import logging
import queue
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import count
from typing import Any

from distributed import Client, KilledWorker

from ..errors import ClusterError, InputError
from .attempts import ChunkQueue, Failure
from .workers import remote
from .workers.registry import QUICK_POLL, SLOW_POLL, WorkerRegistry

WINDOW_PER_THREAD = 2  # one chunk running and one at hand, so that no worker waits for a round trip
# dask sizes an adaptive cluster by the work that it can see, and aims at 5 s of it for each worker.
ADAPTIVE_WINDOW_PER_THREAD = 32
SPARE_KEYS = 1000  # a task's key is used again once this many others have finished after it
FAREWELL_SECONDS = 1  # for withdrawing chunks from a cluster that stays up
REMINDER_SECONDS = 300  # between the lines that say that the run is waiting for workers

log = logging.getLogger(__name__)


class SchedulerLost(Exception):
    """The chunks that were in flight are back in the queue of chunks."""

    def __init__(self, silent: bool) -> None:
        self.silent = silent  # as against having closed the connection


def is_adaptive(client: Client) -> bool:
    """Whether `adapt` was called on the client's cluster. dask has no public way to ask."""
    return getattr(client.cluster, "_adaptive", None) is not None


class Dispatcher:
    """The calling thread keeps the queue. All that can block on the network runs on the client's event loop."""

    def __init__(self, client: Client, pickled_probe: bytes, pickled_task: bytes, timeout: float) -> None:
        self._client = client
        self._loop: asyncio.AbstractEventLoop = getattr(client.loop, "asyncio_loop")  # noqa: B009 (tornado's, untyped)
        self._timeout = timeout
        self._registry = WorkerRegistry(client, pickled_probe, pickled_task)
        self._chunk = remote.chunk_runner(self._registry.run)
        self._outcomes: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._following: set[asyncio.Task[None]] = set()
        self._new_keys = count()
        self._spare_keys: deque[int] = deque()
        self._window = ADAPTIVE_WINDOW_PER_THREAD if is_adaptive(client) else WINDOW_PER_THREAD
        self._demand: Any = None

    def run(self, chunk_queue: ChunkQueue, tend: Callable[[list[str]], None], worker_seconds: float) -> None:
        """Finish the queue, or fail after `worker_seconds` with no worker. `tend` keeps getting the workers' names."""
        watching = asyncio.run_coroutine_threadsafe(self._registry.watch(), self._loop)
        had_workers = reminded = time.monotonic()
        try:
            while not chunk_queue.finished:
                now = time.monotonic()
                if watching.done():
                    watching.result()
                if self._client.status != "running" or now - self._registry.last_answer > self._timeout:
                    for number in sorted(chunk_queue.in_flight):
                        chunk_queue.give_back(number)
                    raise SchedulerLost(silent=self._client.status == "running")
                tend(self._registry.names)
                if self._registry.threads or (self._registry.names and self._registry.first_complaints is None):
                    had_workers = reminded = now
                elif now - had_workers > worker_seconds:
                    raise ClusterError(
                        f"There has been no usable worker for {worker_seconds:g} s. Start some, or raise --timeout."
                    )
                elif now - reminded > REMINDER_SECONDS:
                    log.warning("Still waiting for workers, after %.0f minutes.", (now - had_workers) / 60)
                    reminded = now
                self._loop.call_soon_threadsafe(self._show_demand, not chunk_queue.in_flight)
                self._fill_window(chunk_queue)
                self._collect(chunk_queue)
        finally:
            watching.cancel()
            with suppress(Exception):
                asyncio.run_coroutine_threadsafe(self._withdraw(), self._loop).result(FAREWELL_SECONDS)

    def uninstall(self) -> None:
        """Free the memory that the task takes on workers that outlive the run."""

        async def tell_workers() -> None:
            told: Any = self._client.run(
                remote.uninstaller(self._registry.run), workers=self._registry.passed, on_error="ignore"
            )
            await told

        if self._registry.passed:
            with suppress(Exception):
                asyncio.run_coroutine_threadsafe(tell_workers(), self._loop).result(FAREWELL_SECONDS)

    def _show_demand(self, is_waiting: bool) -> None:
        """An adaptive cluster starts its first worker only for a task. This one can run nowhere, and so stays."""
        if is_waiting and self._demand is None and not self._registry.threads:
            with suppress(Exception):  # the scheduler is lost, as the run will notice
                name = f"{self._registry.run}-waiting"
                self._demand = self._client.submit(int, key=name, resources={name: 1})
        elif not is_waiting and self._demand is not None:
            self._demand.release()
            self._demand = None

    def _fill_window(self, chunk_queue: ChunkQueue) -> None:
        if self._registry.first_complaints is None:
            return
        if self._registry.first_complaints:
            raise InputError(
                f"These workers cannot take part in the sweep:\n{self._registry.first_complaints}\n"
                "Every worker needs the same installation as this process, and the store on a shared disk or at a URL."
            )
        while len(chunk_queue.in_flight) < self._window * self._registry.threads:
            number = chunk_queue.take()
            if number is None:
                break
            self._loop.call_soon_threadsafe(self._start, number)

    def _collect(self, chunk_queue: ChunkQueue) -> None:
        try:
            number, outcome = self._outcomes.get(timeout=SLOW_POLL if chunk_queue.in_flight else QUICK_POLL)
        except queue.Empty:
            return
        if isinstance(outcome, KilledWorker):
            chunk_queue.record(number, Failure("each worker that tried it died, perhaps for lack of memory"))
        elif isinstance(outcome, ClusterError):
            raise outcome
        elif isinstance(outcome, CancelledError | OSError):  # the task's own OSErrors arrive as a Failure
            chunk_queue.give_back(number)
        elif isinstance(outcome, BaseException):
            raise outcome
        else:
            chunk_queue.record(number, outcome)

    def _start(self, number: int) -> None:
        following = self._loop.create_task(self._follow(number))
        self._following.add(following)
        following.add_done_callback(self._following.discard)

    async def _follow(self, number: int) -> None:
        run = self._registry.run
        # dask caches something for each key that it has seen, so ever new keys would make the scheduler grow.
        key = self._spare_keys.popleft() if len(self._spare_keys) > SPARE_KEYS else next(self._new_keys)
        future = None
        try:
            future = self._client.submit(self._chunk, number, key=(run, key), resources={run: 1})
            outcome = await future
            self._spare_keys.append(key)
        except Exception as error:
            outcome = error if self._client.status == "running" else CancelledError()
        finally:
            if future is not None:
                future.release()
        self._outcomes.put((number, outcome))

    async def _withdraw(self) -> None:
        self._show_demand(False)
        for following in self._following:
            following.cancel()
        await asyncio.gather(*self._following, return_exceptions=True)

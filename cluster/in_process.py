"""Running chunks in the calling process: the first alone, and the rest on threads if its time says that they pay."""

import ctypes
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from .attempts import ChunkQueue, attempt

MOST_THREADS = 4  # kernels and files leave the interpreter free, but the NumPy between them lets no more keep busy
GPU_THREADS = 2  # one chunk is written while the next is computed
THREADED_SECONDS = 0.25  # the least work left for which threads are started
IMPORT_SECONDS = 3  # of the first chunk's time, what may have gone into importing JAX
_WAKE_SECONDS = 0.5  # Windows does not interrupt a wait for Ctrl-C


def run_in_process(
    task: Callable[[int], Any],
    chunk_queue: ChunkQueue,
    count: int,
    threads: int,
    seconds_compiling: Callable[[], float],
    most_seconds: float,
) -> float:
    """Work on a queue of `count` chunks until it is finished, or until the rest would take over `most_seconds`.

    Returns how long the rest would take here.
    """
    began, done = time.monotonic() - seconds_compiling(), 0

    def seconds_left(allowance: float) -> float:
        worked = time.monotonic() - seconds_compiling() - began - allowance
        return max(worked, 0) / done * max(count - done, 0) if done else 0

    with _Threads(task) as pool:
        while not chunk_queue.finished:
            is_long = seconds_left(IMPORT_SECONDS) > most_seconds
            if is_long and not chunk_queue.in_flight:
                return seconds_left(IMPORT_SECONDS)
            if chunk_queue.in_flight or (threads > 1 and seconds_left(0) > THREADED_SECONDS):
                while not is_long and len(chunk_queue.in_flight) < threads and (new := chunk_queue.take()) is not None:
                    pool.start(new)
                number, outcome = pool.next_outcome()
            else:
                number = chunk_queue.take()
                assert number is not None
                outcome = attempt(task, number)
            chunk_queue.record(number, outcome)
            done += 1
    return 0


class _Threads:
    """A thread for each chunk in flight. Leaving the block interrupts them, as Ctrl-C does the main thread."""

    def __init__(self, task: Callable[[int], Any]) -> None:
        self._task = task
        self._running: dict[int, threading.Thread] = {}
        self._outcomes: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()

    def __enter__(self) -> "_Threads":
        return self

    def __exit__(self, *_: object) -> None:
        for thread in self._running.values():
            if thread.is_alive():
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
                )
        for thread in self._running.values():
            if thread.is_alive():
                thread.join()

    def start(self, number: int) -> None:
        self._running[number] = threading.Thread(target=self._work, args=(number,), name="ecosweep-chunk")
        self._running[number].start()

    def next_outcome(self) -> tuple[int, Any]:
        while True:
            with suppress(queue.Empty):
                number, outcome = self._outcomes.get(timeout=_WAKE_SECONDS)
                break
        self._running.pop(number).join()
        if isinstance(outcome, BaseException):
            raise outcome
        return number, outcome

    def _work(self, number: int) -> None:
        try:
            self._outcomes.put((number, attempt(self._task, number)))
        except BaseException as error:
            self._outcomes.put((number, error))

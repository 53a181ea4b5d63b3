"""Running numbered tasks wherever the placement says. dask is imported only if workers take part."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TypeVar

from ..errors import InputError
from .attempts import ChunkQueue, attempt
from .devices import capacity
from .in_process import GPU_THREADS, MOST_THREADS, run_in_process
from .placement import Placement
from .stopping import sigterm_interrupts
from .workers.launching import Launcher, srun_prefix

SMALL_SWEEP_SECONDS = 4  # of one core's work; starting workers takes about half as long
SECONDS_PER_WORKER = 1  # the least work for which one more worker is started unasked
HAND_OVER_SECONDS = 20  # of work left to this process and its threads, from which workers finish it sooner
LONG_SWEEP_SECONDS = 120  # worth a worker even on one core, where all it adds is that a crash costs only a chunk

R = TypeVar("R")
log = logging.getLogger(__name__)
_started_early: ContextVar[list[Launcher]] = ContextVar("started_early")


def run_tasks(
    task: Callable[[int], R],
    numbers: Iterable[int],
    placement: Placement,
    *,
    probe: Callable[[], None],
    on_result: Callable[[int, R], None],
    estimated_seconds: float,
    count: int = 0,
    seconds_compiling: Callable[[], float] = float,
) -> dict[int, str]:
    """Run `task` for each number, and return the numbers that were given up, with the cause.

    `task` is sent once to each worker, and may run twice for one number. A worker gets work only if `probe` does
    not raise there. `on_result` is called in this thread, once for each number that succeeds. `numbers` is read as
    the work proceeds. Ctrl-C and SIGTERM stop the workers and raise KeyboardInterrupt.

    The estimate only decides how the work begins. Given the `count` of the numbers, the time of the first chunks, less
    what `seconds_compiling` has grown by, decides whether threads or local workers take over.
    """
    chunk_queue = ChunkQueue(numbers, on_result)
    if chunk_queue.finished:
        return {}
    with sigterm_interrupts():
        workers = local_workers(placement, estimated_seconds) if placement.is_local else None
        if workers == 0:
            threads, most_seconds = _in_process_limits(placement)
            left = run_in_process(task, chunk_queue, count, threads, seconds_compiling, most_seconds)
            workers = local_workers(placement, left * threads)
        if not chunk_queue.finished:
            if workers and placement.workers and workers < placement.workers:
                unit = "GPU" if placement.device == "gpu" else "core"
                log.warning("Starting %d of the %d workers asked for: one a %s.", workers, placement.workers, unit)
            _run_on_workers(chunk_queue, (_pickled(probe), _pickled(partial(attempt, task))), placement, workers)
    return chunk_queue.given_up


def _in_process_limits(placement: Placement) -> tuple[int, float]:
    """How many threads this process may use, and for how long a sweep."""
    if placement.device == "gpu":
        return GPU_THREADS, math.inf
    room = min(capacity(placement.device), placement.workers or MOST_THREADS)
    return room, HAND_OVER_SECONDS if room > 1 else LONG_SWEEP_SECONDS


def local_workers(placement: Placement, estimated_seconds: float) -> int:
    """How many workers to start on this machine. With 0, the tasks run in this process."""
    room = capacity(placement.device)
    if placement.device == "gpu" and min(room, placement.workers or room) <= 1:
        return 0
    if placement.workers is not None:
        return 0 if placement.workers == 1 and estimated_seconds < LONG_SWEEP_SECONDS else min(placement.workers, room)
    if estimated_seconds < (SMALL_SWEEP_SECONDS if room > 1 else LONG_SWEEP_SECONDS):
        return 0
    return math.ceil(min(room, estimated_seconds / SECONDS_PER_WORKER))


@contextmanager
def head_start(placement: Placement, estimated_seconds: float = 0) -> Iterator[None]:
    """Let local workers import their libraries while the caller plans the sweep that it then runs in this block.

    The estimate may be rough. If it is too low, the workers only start later, and if too high, they are not used.
    """
    wanted = placement.is_local and local_workers(placement, estimated_seconds) > 0
    launchers = [Launcher(placement.device)] if wanted else []
    token = _started_early.set(launchers)
    try:
        yield
    finally:
        _started_early.reset(token)
        for unused in launchers:
            unused.close()


def _run_on_workers(
    chunk_queue: ChunkQueue, pickled: tuple[bytes, bytes], placement: Placement, workers: int | None
) -> None:
    if placement.client is not None or placement.scheduler:
        from .connecting import run_on_client, run_on_scheduler

        (run_on_scheduler if placement.scheduler else run_on_client)(chunk_queue, pickled, placement)
        return
    if placement.queue:
        from .queues.jobs import Jobs

        supply = Jobs(placement)
    elif placement.srun:
        supply = Launcher(placement.device, srun_prefix())
    else:
        early = _started_early.get([])
        supply = early.pop() if early else Launcher(placement.device)
        supply.workers = workers
    with closing(supply):
        from .connecting import run_on_own_scheduler

        run_on_own_scheduler(chunk_queue, pickled, placement, supply)


def _pickled(function: Callable[..., object]) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(
            f"The sweep cannot be sent to workers ({error}). "
            "A model that is a Python function must not refer to open files, locks or the like."
        ) from error

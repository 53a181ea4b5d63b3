"""The process that keeps one machine's workers alive: `python -m ecosweep.cluster.node`.

It imports the heavy libraries once, starts one pinned worker for each core or GPU, and replaces those that die.
Unless it is given a file, it reads the connection details from standard input and ends when that is closed, which also
happens when the run is killed outright.
"""

import argparse
import gc
import multiprocessing
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
from importlib import import_module
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import NamedTuple

import psutil

from .. import platforms
from .cores import claim_cores
from .devices import shared_environment, worker_environments
from .in_process import GPU_THREADS
from .workers.connection_details import ConnectionDetails

NEVER_JOINED = 75  # the exit status of a worker that would fare no better if it were started again
RESTART_PAUSE = (
    0.2  # seconds between looks at the workers, so that workers that keep dying do not take the whole machine
)

# Importing JAX starts no thread, so forking is still safe here. Nothing in this process may run a computation.
_SHARED_IMPORTS = {"cpu": ("numcodecs", "jax"), "gpu": ("numcodecs",)}


class WorkerPlace(NamedTuple):
    """A worker's place on this machine."""

    name: str
    core: int | None
    environment: dict[str, str]
    threads: int


def main() -> int:
    args = _arguments()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    os.environ.update(shared_environment(args.device))
    platforms.keep_freed_memory()
    psutil.cpu_percent(percpu=True)  # starts the interval over which the cores' load is taken
    if platforms.can_fork():
        _import_once(args.device)
    line = args.connection_details.read_text() if args.connection_details else sys.stdin.readline()
    if not line:
        return 0
    connection_details = ConnectionDetails.from_line(line)
    environments = worker_environments(args.device, args.workers or connection_details.workers)
    if not environments:
        print(f"ecosweep: {socket.gethostname()} has no GPU that this job may use.", file=sys.stderr)
        return 1
    load = dict(enumerate(psutil.cpu_percent(percpu=True)))
    claims = claim_cores(len(environments), load) if args.device != "gpu" else []
    threads = GPU_THREADS if args.device == "gpu" else 1
    places = [
        WorkerPlace(f"{args.name}/{index}", claims[index].core if claims else None, environment, threads)
        for index, environment in enumerate(environments)
    ]
    _keep_running(places, connection_details, watch_input=args.connection_details is None)
    return 0


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--connection-details", type=Path)
    parser.add_argument("--name", default=f"{socket.gethostname()}-{os.getpid()}")
    return parser.parse_known_args()[0]  # dask-jobqueue adds the flags of `dask worker`


def _import_once(device: str) -> None:
    gc.disable()  # imports make no garbage, and looking for it takes a fifth of their time
    for module in (".workers.servers", *_SHARED_IMPORTS["gpu" if device == "gpu" else "cpu"]):
        import_module(module, __package__)
    gc.freeze()
    gc.enable()


def _keep_running(places: list[WorkerPlace], connection_details: ConnectionDetails, watch_input: bool) -> None:
    context = multiprocessing.get_context("fork") if platforms.can_fork() else multiprocessing.get_context("spawn")
    scratch, parent = tempfile.mkdtemp(prefix="ecosweep-"), os.getppid()
    running: dict[BaseProcess, WorkerPlace] = {}
    input_closed = threading.Event()

    def start(place: WorkerPlace) -> None:
        process = context.Process(target=_work, args=(place, connection_details, scratch))
        process.start()
        running[process] = place

    try:
        for place in places:
            start(place)
        if watch_input:
            _set_at_end_of_input(input_closed)
        # A child that the run has forked can hold the pipe open after the run's death: hence the look at the parent.
        while running and not input_closed.wait(RESTART_PAUSE) and not (watch_input and os.getppid() != parent):
            for process in [process for process in running if not process.is_alive()]:
                place = running.pop(process)
                if process.exitcode != NEVER_JOINED:
                    start(place)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        for process in running:
            process.kill()  # safe at any moment, since a chunk counts only once its status is written
        for process in running:
            process.join()
        shutil.rmtree(scratch, ignore_errors=True)


def _set_at_end_of_input(event: threading.Event) -> None:
    """A thread reads, since Windows cannot wait on a pipe. Children get another input, or they would hang there."""
    descriptor = os.dup(sys.stdin.fileno())
    os.dup2(os.open(os.devnull, os.O_RDONLY), sys.stdin.fileno())

    def read() -> None:
        while os.read(descriptor, 4096):
            pass
        event.set()

    threading.Thread(target=read, daemon=True).start()


def _work(place: WorkerPlace, connection_details: ConnectionDetails, scratch: str) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ.update(place.environment)
    if place.core is not None:
        platforms.pin(place.core)
    threading.Thread(target=_end_with_parent, daemon=True).start()

    import asyncio

    from .workers.servers import quiet_dask, serve_as_worker

    with quiet_dask():
        # The process id keeps the name apart from that of a predecessor whom the scheduler has not yet missed.
        serving = serve_as_worker(connection_details, f"{place.name}/{os.getpid()}", scratch, place.threads)
        try:
            asyncio.new_event_loop().run_until_complete(serving)
        except Exception as error:
            print(f"ecosweep: worker {place.name} cannot join {connection_details.address}: {error}", file=sys.stderr)
            os._exit(NEVER_JOINED)
    os._exit(0)  # without waiting for the chunk in hand


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


if __name__ == "__main__":
    os._exit(main())  # the run is waiting, and unloading the libraries is slow

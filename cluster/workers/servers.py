"""dask's scheduler and worker as ecosweep starts them: TLS only, no web server, and little work in the background."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask.config
from distributed import Scheduler, Worker
from distributed.comm.addressing import get_address_host
from distributed.stealing import WorkStealing
from distributed.utils import get_ip

from .connection_details import ConnectionDetails
from .security import Credentials

SILENT_WORKER_SECONDS = 60  # after which a worker's chunks go to others
DEATHS_FORGIVEN = 1  # a chunk is put off when a second worker dies with it

# The profiler and the monitors wake many times a second, on the core that a worker is pinned to.
_CONFIGURATION = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.diagnostics.nvml": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "200ms",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
_CHATTY_LOGGERS = ("distributed", "distributed.client", "tornado.application", "tornado.general")


class _NoWebServer:
    """Even with its dashboard off, dask serves logs and a proxy over plain HTTP to anyone who connects."""

    def start_http_server(self, *args: Any, **kwargs: Any) -> None:
        pass


class _Scheduler(_NoWebServer, Scheduler):
    pass


class _Worker(_NoWebServer, Worker):
    pass


@contextmanager
def quiet_dask() -> Iterator[None]:
    """dask logs a traceback for each fault that it then recovers from. ecosweep reports those that matter itself."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _CHATTY_LOGGERS)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL + 1)
        with dask.config.set(_CONFIGURATION):
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


async def start_scheduler(host: str, credentials: Credentials) -> Scheduler:
    return await _Scheduler(
        host=host,
        port=0,
        protocol="tls",
        security=credentials.for_dask(),
        dashboard=False,
        allowed_failures=DEATHS_FORGIVEN,
        extensions={"stealing": WorkStealing},  # of the others none is needed, and one keeps a record of every task
        worker_ttl=SILENT_WORKER_SECONDS,
    )


async def serve_as_worker(connection_details: ConnectionDetails, name: str, scratch: str, threads: int) -> None:
    """Work until the scheduler is lost. Raises if it cannot be joined."""
    worker = _Worker(
        connection_details.address,
        host=str(
            get_ip(get_address_host(connection_details.address))
        ),  # the address from which it reaches the scheduler
        security=connection_details.credentials.for_dask(),
        name=name,
        nthreads=threads,
        extensions={},
        memory_limit=0,
        dashboard=False,
        local_directory=scratch,
        death_timeout=connection_details.timeout,
    )
    await worker
    while worker.status.name not in ("closing", "closed", "failed"):  # closing would wait for the chunk in hand
        await asyncio.sleep(0.5)

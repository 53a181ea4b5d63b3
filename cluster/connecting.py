"""Getting a dask client: for a scheduler started here, for one at an address or in a file, or the caller's own."""

import json
import logging
import math
import os
import socket
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Protocol

from distributed import Client
from distributed.comm.addressing import parse_address, parse_host_port
from distributed.security import Security
from distributed.utils import get_ip_interface
from distributed.versions import VersionMismatchWarning

from ..errors import ClusterError, InputError
from ..platforms import raise_open_file_limit
from .attempts import ChunkQueue, without_secrets
from .dispatch import Dispatcher, SchedulerLost, is_adaptive
from .loop import CLOSE_SECONDS, event_loop
from .placement import Placement
from .workers.connection_details import ConnectionDetails
from .workers.security import new_credentials
from .workers.servers import quiet_dask, start_scheduler

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 5  # for one try, after which the scheduler file is read again
RETRY_PAUSE = 0.2
FILES_PER_WORKER, OTHER_FILES = 3, 64  # the connections and files that a scheduler's process keeps open
# A short timeout must not fail workers that are only slow to start, on a busy machine or from a cluster's file system.
LEAST_LOCAL_SECONDS, LEAST_REMOTE_SECONDS = 60, 600

log = logging.getLogger(__name__)


class Supply(Protocol):
    """Where the workers of a scheduler started here come from."""

    @property
    def expected_workers(self) -> int: ...
    def attach(self, connection_details: ConnectionDetails) -> None: ...
    def tend(self, workers: list[str]) -> None: ...
    def close(self) -> None: ...


def run_on_own_scheduler(
    chunk_queue: ChunkQueue, pickled: tuple[bytes, bytes], placement: Placement, supply: Supply
) -> None:
    _allow_connections(supply.expected_workers)
    host = LOOPBACK if placement.is_local else _reachable_host(placement.interface)
    credentials = new_credentials()
    timeout = max(placement.timeout, LEAST_LOCAL_SECONDS if placement.is_local else LEAST_REMOTE_SECONDS)
    with quiet_dask(), event_loop() as call, ExitStack() as stack:
        scheduler = call(start_scheduler(host, credentials), timeout)
        stack.callback(_close, call, scheduler)
        stack.callback(supply.close)  # first, or the workers would be replaced as the scheduler dismisses them
        supply.attach(ConnectionDetails(scheduler.address, credentials, placement.timeout))
        client = call(_connect(scheduler.address, credentials.for_dask(), timeout), None)
        stack.callback(_close, call, client)
        try:
            # The scheduler is in this process, so it is silent only while this process is suspended.
            Dispatcher(client, *pickled, math.inf).run(
                chunk_queue, supply.tend, math.inf if placement.queue else timeout
            )
        except SchedulerLost:
            raise ClusterError("The scheduler has stopped.") from None


def _allow_connections(workers: int) -> None:
    limit = raise_open_file_limit()
    if limit is not None and workers > (most := (limit - OTHER_FILES) // FILES_PER_WORKER):
        raise InputError(
            f"This process may open {limit:,} files (ulimit -Hn), enough for the connections of {max(most, 0):,} "
            f"workers and not of {workers:,}. Have the limit raised, ask for fewer, or use `ecosweep batch --array`."
        )


def run_on_scheduler(chunk_queue: ChunkQueue, pickled: tuple[bytes, bytes], placement: Placement) -> None:
    assert placement.scheduler is not None
    with quiet_dask(), event_loop() as call:
        while not chunk_queue.finished:
            client = _wait_for_scheduler(call, placement.scheduler, placement.timeout)
            try:
                _run_as_guest(chunk_queue, pickled, client, placement.timeout)
            finally:
                _close(call, client)


def run_on_client(chunk_queue: ChunkQueue, pickled: tuple[bytes, bytes], placement: Placement) -> None:
    client = placement.client
    if not isinstance(client, Client) or client.asynchronous:
        raise InputError(f"client= takes a dask.distributed.Client that is not asynchronous, but got {client!r}.")
    if client.status == "closed":
        raise InputError("The dask client is closed. Pass one that is connected.")
    answered = True
    while not chunk_queue.finished:
        deadline = time.monotonic() + placement.timeout
        while client.status == "connecting" and time.monotonic() < deadline:  # it reconnects by itself
            time.sleep(RETRY_PAUSE)
        if client.status != "running" or not answered:
            raise ClusterError("The client has lost its scheduler. Repeat the call with a new client to go on.")
        answered = _run_as_guest(chunk_queue, pickled, client, placement.timeout)


def _run_as_guest(chunk_queue: ChunkQueue, pickled: tuple[bytes, bytes], client: Client, timeout: float) -> bool:
    """Work until the queue of chunks is finished or the scheduler is lost. False if it was lost by falling silent."""
    dispatcher = Dispatcher(client, *pickled, timeout)
    try:
        dispatcher.run(chunk_queue, lambda workers: None, math.inf if is_adaptive(client) else timeout)
    except SchedulerLost as lost:
        log.warning("The scheduler is lost. The run goes on if it comes back.")
        return not lost.silent
    finally:
        dispatcher.uninstall()
    return True


def _wait_for_scheduler(call: Callable[..., Any], scheduler: str, timeout: float) -> Client:
    deadline, announced, name = time.monotonic() + timeout, False, without_secrets(scheduler)
    while True:
        seconds = min(CONNECT_SECONDS, max(deadline - time.monotonic(), RETRY_PAUSE))
        try:
            address = _address_of(scheduler)
            return call(_connect(address, _configured_security(address), seconds), seconds + CLOSE_SECONDS)
        except OSError as error:
            cause = without_secrets(str(error.__cause__ or error)).rpartition(">: ")[2] or "no answer"
        if time.monotonic() >= deadline:
            raise ClusterError(
                f"The scheduler {name} did not answer within {timeout:g} s ({cause}). "
                "Check that it is running, or raise --timeout."
            )
        if not announced:
            log.warning("Waiting up to %g s for the scheduler %s (%s).", timeout, name, cause)
            announced = True
        time.sleep(RETRY_PAUSE)


def _address_of(scheduler: str) -> str:
    """The address itself, or the one in a scheduler file, which may be stale, half written or not there yet."""
    if "://" not in scheduler and (":" not in scheduler or os.path.exists(scheduler)):
        try:
            scheduler = str(json.loads(Path(scheduler).read_bytes())["address"])
        except (ValueError, KeyError, TypeError):
            raise OSError("the file holds no scheduler's address") from None
    try:
        scheme, location = parse_address(scheduler)
        sound = scheme in ("tcp", "tls", "ws", "wss", "ucx") and 0 < parse_host_port(location)[1] < 2**16
    except ValueError:
        sound = False
    if not sound:
        raise InputError(f"'{without_secrets(scheduler)}' is no scheduler's address. Write it as tcp://HOST:PORT.")
    return scheduler


def _configured_security(address: str) -> Security:
    security = Security()
    if address.startswith("tls://") and not (security.tls_ca_file and security.tls_client_cert):
        raise InputError(
            f"The scheduler {address} uses TLS, but dask's configuration names no certificate. Set "
            "distributed.comm.tls.ca-file, distributed.comm.tls.client.cert and distributed.comm.tls.client.key."
        )
    return security


async def _connect(address: str, security: Security, seconds: float) -> Client:
    client = Client(address, security=security, timeout=seconds, asynchronous=True, set_as_default=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VersionMismatchWarning)  # the registry names the differences that matter
        try:
            return await client
        except BaseException:
            client.status = "closed"  # or it tries to close itself when it is collected, on a loop that has ended
            raise


def _reachable_host(interface: str | None) -> str:
    try:
        host = get_ip_interface(interface) if interface else socket.gethostbyname(socket.gethostname())
    except (ValueError, OSError) as error:
        raise InputError(f"Found no address for the scheduler ({error}). Name a network with --interface.") from None
    if host.startswith("127.") and not interface:
        log.warning("This machine's name stands for %s, which other nodes cannot reach. See --interface.", host)
    return host


def _close(call: Callable[..., Any], server: Any) -> None:
    async def close() -> None:
        await server.close()

    with suppress(Exception):
        call(close(), CLOSE_SECONDS)

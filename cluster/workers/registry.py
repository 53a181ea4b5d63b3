"""Who is in the cluster. Each worker is checked before it gets a chunk, whenever it joins."""

import asyncio
import logging
import platform
import time
import uuid
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from distributed import Client

from ..attempts import without_secrets
from . import remote

QUICK_POLL, SLOW_POLL = 0.03, 0.5  # seconds between looks at the scheduler: while there is no worker, and later
CHECKS_AT_ONCE = 32  # each sends the task through the scheduler
CHECK_SECONDS = 120  # importing from a cluster's file system is slow
NAMED_WORKERS = 8  # for each complaint

log = logging.getLogger(__name__)


class WorkerRegistry:
    """`watch` keeps it up to date on the client's event loop. Other threads only read it."""

    def __init__(self, client: Client, pickled_probe: bytes, pickled_task: bytes) -> None:
        self.run = f"ecosweep-{uuid.uuid4().hex}"
        self.names: list[str] = []  # of all workers, sound or not
        self.passed: list[str] = []  # addresses
        self.threads = 0  # of the workers that have passed
        self.first_complaints: str | None = None  # about the first workers seen, once all of them are checked
        self.last_answer = time.monotonic()
        self._client = client
        self._pickled = pickled_probe, pickled_task
        self._versions = remote.version_reader()()
        self._complaints: dict[str, str] = {}
        self._first_workers: set[str] = set()
        self._checks: dict[str, asyncio.Task[None]] = {}
        self._turns = asyncio.Semaphore(CHECKS_AT_ONCE)
        self._changed = asyncio.Event()

    async def watch(self) -> None:
        try:
            while True:
                self._changed.clear()
                try:
                    scheduler: Any = self._client.scheduler
                    workers = (await scheduler.identity(n_workers=-1))["workers"]
                except (OSError, RuntimeError, AttributeError):  # the client is reconnecting, or has given up
                    await asyncio.sleep(SLOW_POLL)
                    continue
                self.last_answer = time.monotonic()
                self._update(workers)
                await asyncio.sleep(QUICK_POLL)
                if workers:
                    await _wait(self._changed, SLOW_POLL)
        finally:
            for check in self._checks.values():
                check.cancel()

    def _update(self, workers: Mapping[str, Mapping[str, Any]]) -> None:
        self.names = [str(worker["name"]) for worker in workers.values()]
        addresses = _labels(workers)
        passed = {label for label, address in addresses.items() if self.run in workers[address]["resources"]}
        self._complaints = {label: text for label, text in self._complaints.items() if label in addresses}
        self.passed = [addresses[label] for label in passed]
        self.threads = sum(workers[address]["nthreads"] for address in self.passed)
        for label in addresses.keys() - passed - self._checks.keys() - self._complaints.keys():
            self._checks[label] = asyncio.create_task(self._check(label, addresses[label]))
        if self.first_complaints is None:
            # Those who come later are not waited for, or a steady trickle of workers would hold up the start.
            self._first_workers = (self._first_workers & addresses.keys()) or set(addresses)
            if self._first_workers and self._first_workers <= passed | self._complaints.keys():
                self.first_complaints = _listed(self._complaints)

    async def _check(self, label: str, address: str) -> None:
        try:
            async with self._turns:
                complaint = await asyncio.wait_for(self._examine(address), CHECK_SECONDS)
        except TimeoutError:
            complaint = f"did not answer within {CHECK_SECONDS} s"
        except (OSError, KeyError):  # it has left; if not, it is checked again
            complaint = None
            await asyncio.sleep(SLOW_POLL)
        except Exception as error:
            complaint = f"cannot be checked ({type(error).__name__}: {error})"
        if complaint:
            self._complaints[label] = without_secrets(complaint)
            if self.first_complaints is not None:
                log.warning("A worker that joined gets no work: %s %s.", label, self._complaints[label])
        del self._checks[label]
        self._changed.set()

    async def _examine(self, address: str) -> str | None:
        async def ask(function: Any, *args: Any) -> Any:
            answers: Any = self._client.run(function, *args, workers=[address])
            return (await answers)[address]

        # First, since the other questions are sent as bytecode, which would crash another version of Python.
        python = await ask(platform.python_version)
        if python.split(".")[:2] != platform.python_version().split(".")[:2]:
            return f"runs Python {python}, not {platform.python_version()}"
        for package, version in (await ask(remote.version_reader())).items():
            if version != self._versions[package]:
                return f"has {package} {version}, not {self._versions[package]}" if version else f"lacks {package}"
        return await ask(remote.installer(self.run), *self._pickled)


def _labels(workers: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """The address of each worker, by what a message calls it."""
    return {
        address if worker["name"] == address else f"{worker['name']} ({address})": address
        for address, worker in workers.items()
    }


async def _wait(event: asyncio.Event, seconds: float) -> None:
    try:
        async with asyncio.timeout(seconds):
            await event.wait()
    except TimeoutError:
        pass


def _listed(complaints: Mapping[str, str]) -> str:
    alike = defaultdict(list)
    for label, complaint in sorted(complaints.items()):
        alike[complaint].append(label)
    lines = []
    for complaint, labels in alike.items():
        others = f" and {len(labels) - NAMED_WORKERS} more" if len(labels) > NAMED_WORKERS else ""
        lines.append(f"  {', '.join(labels[:NAMED_WORKERS])}{others}: {complaint}")
    return "\n".join(lines)

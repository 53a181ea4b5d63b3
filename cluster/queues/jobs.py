"""Workers submitted to a batch queue through dask-jobqueue, and submitted again when their jobs end early."""

import asyncio
import logging
import os
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any

from ...errors import ClusterError, InputError
from ..loop import event_loop
from ..placement import Placement
from ..workers.connection_details import ConnectionDetails

LOG_FOLDER = "ecosweep-logs"
GIB_PER_CORE = 2  # for the queue systems that must be told an amount
CANCEL_SECONDS = 20
POLL_SECONDS = 5  # between looks at the jobs while none has a worker
BUSY_POLL_SECONDS = 30  # and otherwise, since sites ask that squeue be called seldom
ABSENT_SECONDS = 90  # a job whose workers have all been gone this long has ended
FALSE_STARTS = 2  # in a row for each job: endings before any worker has joined

_JOB_CLASSES = {"htcondor": "HTCondorJob", "moab": "MoabJob"}  # the others are in capitals

log = logging.getLogger(__name__)


@dataclass
class _Slot:
    """A share of the workers, and the job that provides it now."""

    workers: int
    job: Any = None
    last_seen: float | None = None
    false_starts: int = 0


class Jobs:
    def __init__(self, placement: Placement) -> None:
        assert placement.queue is not None
        try:
            module = import_module(f"dask_jobqueue.{placement.queue}")
        except ImportError:
            raise InputError("--queue needs dask-jobqueue. Install ecosweep with its extra 'queue'.") from None
        self._job_class = getattr(module, _JOB_CLASSES.get(placement.queue, f"{placement.queue.upper()}Job"))
        self._placement = placement
        per_job = placement.gpus_per_job or placement.cores or self._configured("cores") or 1
        total = placement.workers or per_job
        self._slots = [_Slot(min(per_job, total - first)) for first in range(0, total, per_job)]
        self._serials = count(1)
        self._address = self._connection_details_file = ""
        self._polled = time.monotonic()
        self._stack = ExitStack()
        self._call = self._stack.enter_context(event_loop())

    def attach(self, connection_details: ConnectionDetails) -> None:
        # In the working directory, since the nodes do not share the temporary one. Only the owner can read it.
        try:
            Path(LOG_FOLDER).mkdir(exist_ok=True)
            handle, self._connection_details_file = tempfile.mkstemp(
                prefix=".connection-", dir=os.path.abspath(LOG_FOLDER)
            )
        except OSError as error:
            raise InputError(f"Jobs need a working directory that they share and can write to ({error}).") from None
        self._stack.callback(Path(self._connection_details_file).unlink, missing_ok=True)
        with open(handle, "w") as file:
            file.write(connection_details.as_line())
        self._address = connection_details.address
        try:
            self._submit(self._slots[0])
        except (RuntimeError, OSError, ValueError) as error:
            raise InputError(f"No job could be submitted to {self._placement.queue}: {_reason(error)}") from None
        log.warning("Waiting for %d job(s) in the queue. Their logs go to %s/.", len(self._slots), LOG_FOLDER)

    def tend(self, workers: list[str]) -> None:
        now = time.monotonic()
        present = {name.partition("/")[0] for name in workers}
        for slot in self._slots:
            if slot.job is not None and slot.job.name in present:
                slot.last_seen, slot.false_starts = now, 0
        if now - self._polled > (BUSY_POLL_SECONDS if workers else POLL_SECONDS):
            self._polled = now
            self._retire([slot for slot in self._slots if slot.job is not None and slot.job.name not in present])
        hopeful = [slot for slot in self._slots if slot.false_starts < FALSE_STARTS]
        if not hopeful:
            raise ClusterError(f"The jobs end or are refused before any of their workers joins. See {LOG_FOLDER}/.")
        # One at a call, so that the first workers get chunks while the rest are still being submitted.
        if slot := next((slot for slot in hopeful if slot.job is None), None):
            try:
                self._submit(slot)
            except (RuntimeError, OSError, ValueError) as error:
                slot.false_starts += 1
                log.warning("A job was refused: %s", _reason(error))

    def close(self) -> None:
        self._cancel(self._slots)
        self._stack.close()

    def _retire(self, absent: list[_Slot]) -> None:
        """Free the slots whose jobs have ended. Only Slurm is asked; elsewhere the workers' absence has to tell."""
        queued = _slurm_jobs() if absent and self._placement.queue == "slurm" else None
        if queued is not None:
            ended = [slot for slot in absent if slot.job.job_id not in queued]
        else:
            ended = [slot for slot in absent if slot.last_seen and time.monotonic() - slot.last_seen > ABSENT_SECONDS]
        for slot in ended:
            slot.false_starts += slot.last_seen is None
        self._cancel(ended)

    def _cancel(self, slots: list[_Slot]) -> None:
        jobs = [slot.job for slot in slots if slot.job is not None]

        async def cancel() -> None:
            await asyncio.gather(*(job.close() for job in jobs), return_exceptions=True)

        if jobs:
            with suppress(TimeoutError):  # a job that is left finds no scheduler, and ends
                self._call(cancel(), CANCEL_SECONDS)
        for slot in slots:
            slot.job = slot.last_seen = None

    def _submit(self, slot: _Slot) -> None:
        job = self._job_class(self._address, name=f"job-{next(self._serials)}", **self._job_options(slot.workers))
        self._call(job.start(), None)
        slot.job = job

    def _job_options(self, workers: int) -> dict[str, Any]:
        """dask-jobqueue fills in what is None from its own configuration."""
        placement = self._placement
        cores = max(placement.cores or 1, workers) if placement.gpus_per_job else workers
        memory = placement.memory or self._configured("memory")
        flags = [
            f"--device={placement.device}",
            f"--workers={workers}",
            f"--connection-details={self._connection_details_file}",
        ]
        directives = [*(self._configured("job-extra-directives") or ()), *placement.directive]
        options: dict[str, Any] = {
            "cores": cores,
            "processes": workers,
            "memory": memory or f"{GIB_PER_CORE * cores}GiB",
            "python": shlex.quote(sys.executable),
            "worker_command": "ecosweep.cluster.node",
            "worker_extra_args": [shlex.quote(flag) for flag in flags],
            "job_name": "ecosweep-worker",
            "log_directory": LOG_FOLDER,
            "job_script_prologue": [f"cd {shlex.quote(os.getcwd())}", *(self._configured("job-script-prologue") or ())],
            "job_extra_directives": directives,
        }
        options["job_script_prologue"] += placement.setup
        if placement.queue == "htcondor":  # which has none of the settings below, and takes directives as a table
            pairs = (directive.partition("=") for directive in placement.directive)
            options["job_extra_directives"] = (self._configured("job-extra-directives") or {}) | {
                key.strip(): value.strip() for key, _, value in pairs
            }
            return options | {"disk": self._configured("disk") or "1GB"}
        if placement.queue == "slurm":
            directives += [f"--gres=gpu:{workers}"] * bool(placement.gpus_per_job)
            if not memory and not self._configured("job-mem"):  # leave it to the site's default
                options["job_directives_skip"] = [*(self._configured("job-directives-skip") or ()), "--mem"]
        account = "account" if placement.queue in ("slurm", "pbs", "moab") else "project"
        return options | {"queue": placement.partition, "walltime": placement.walltime, account: placement.account}

    def _configured(self, key: str) -> Any:
        import dask.config

        return dask.config.get(f"jobqueue.{self._placement.queue}.{key}", None)


def _slurm_jobs() -> set[str] | None:
    """The user's pending and running jobs, or None if Slurm does not say."""
    command = ["squeue", "--noheader", "--all", f"--user={os.getuid()}", "--format=%A"]
    try:
        return set(subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout.split())
    except (OSError, subprocess.SubprocessError):
        return None


def _reason(error: Exception) -> str:
    """What the submitting command said, without the report that dask-jobqueue wraps around it."""
    return " ".join(str(error).rpartition("stderr:")[2].split())

"""Workers submitted to a batch queue through dask-jobqueue, and submitted again when their jobs end early."""

import asyncio
import logging
import math
import os
import re
import shlex
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import count
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_bytes

from ...errors import ClusterError, InputError
from ..loop import event_loop
from ..placement import Placement
from ..workers.connection_details import ConnectionDetails
from . import slurm

LOG_FOLDER = "ecosweep-logs"
GIB_PER_CORE = 2  # for the queue systems that must be told an amount
CANCEL_SECONDS = 20
POLL_SECONDS = 5  # between looks at the jobs while none has a worker
BUSY_POLL_SECONDS = 30  # and otherwise, since sites ask that squeue be called seldom
ABSENT_SECONDS = 90  # a job whose workers have all been gone this long has ended
FALSE_STARTS = 2  # in a row for each job: endings before any worker has joined
FIRST_PAUSE, LONGEST_PAUSE = 2, 300  # seconds after a refused submission; the pause doubles with each further one
MOST_REFUSALS = 10  # in a row, which take a quarter of an hour; they end the run only if it has no job at all

_JOB_CLASSES = {"htcondor": "HTCondorJob", "moab": "MoabJob"}  # the others are in capitals
_BUSY = re.compile("timed out|temporarily|unable to contact|try again|QOSMax|AssocMax", re.IGNORECASE)

log = logging.getLogger(__name__)


@dataclass
class _Slot:
    """A share of the workers, and the job that provides it now."""

    workers: int
    job: Any = None
    cluster: str | None = None  # of a site that has several under Slurm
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
        self._polled = self._next_try = time.monotonic()
        self._refusals = 0
        self._stack = ExitStack()
        self._call = self._stack.enter_context(event_loop())

    @property
    def expected_workers(self) -> int:
        return sum(slot.workers for slot in self._slots)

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
        with open(handle, "w", encoding="ascii") as file:
            file.write(connection_details.as_line())
        self._address = connection_details.address
        try:
            self._submit(self._slots[0])
        except (RuntimeError, OSError, ValueError) as error:
            if not _BUSY.search(_reason(error)):
                raise InputError(f"No job could be submitted to {self._placement.queue}: {_reason(error)}") from None
            self._back_off(error)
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
            raise ClusterError(f"The jobs end before any of their workers joins. See {LOG_FOLDER}/.")
        # One at a call, so that the first workers get chunks while the rest are still being submitted.
        if now >= self._next_try and (slot := next((slot for slot in hopeful if slot.job is None), None)):
            try:
                self._submit(slot)
            except (RuntimeError, OSError, ValueError) as error:
                self._back_off(error)

    def _back_off(self, error: Exception) -> None:
        pause = min(FIRST_PAUSE * 2 ** min(self._refusals, MOST_REFUSALS), LONGEST_PAUSE)
        self._refusals, self._next_try = self._refusals + 1, time.monotonic() + pause
        if self._refusals >= MOST_REFUSALS and all(slot.job is None for slot in self._slots):
            raise ClusterError(f"The queue has refused {self._refusals} jobs in a row: {_reason(error)}")
        log.warning("A job was refused, and the next try is in %g s: %s", pause, _reason(error))

    def close(self) -> None:
        self._cancel(self._slots)
        self._stack.close()

    def _retire(self, absent: list[_Slot]) -> None:
        """Free the slots whose jobs have ended. Only Slurm is asked; elsewhere the workers' absence has to tell."""
        clusters = {slot.cluster for slot in absent} if self._placement.queue == "slurm" else ()
        queued = {cluster: slurm.live_jobs(cluster) for cluster in clusters}

        def has_ended(slot: _Slot) -> bool:
            if (live := queued.get(slot.cluster)) is not None:
                return slot.job.job_id not in live
            return slot.last_seen is not None and time.monotonic() - slot.last_seen > ABSENT_SECONDS

        ended = list(filter(has_ended, absent))
        for slot in ended:
            slot.false_starts += slot.last_seen is None
        self._cancel(ended)

    def _cancel(self, slots: list[_Slot]) -> None:
        jobs = [slot.job for slot in slots if slot.job is not None]

        async def cancel() -> None:
            await asyncio.gather(*(job.close() for job in jobs), return_exceptions=True)

        if self._placement.queue == "slurm":
            numbered = [slot for slot in slots if slot.job is not None and slot.job.job_id]
            for cluster in {slot.cluster for slot in numbered}:
                slurm.cancel([slot.job.job_id for slot in numbered if slot.cluster == cluster], cluster)
        elif jobs:
            with suppress(TimeoutError):  # a job that is left finds no scheduler, and ends
                self._call(cancel(), CANCEL_SECONDS)
        for slot in slots:
            slot.job = slot.last_seen = None

    def _submit(self, slot: _Slot) -> None:
        job = self._job_class(self._address, name=f"job-{next(self._serials)}", **self._job_options(slot.workers))
        read_number = job._job_id_from_submit_output

        def read_reply(reply: str) -> str:  # of which dask-jobqueue keeps only the number
            if self._placement.queue == "slurm":
                slot.cluster = slurm.cluster_of(reply, job.job_extra_directives)
            return read_number(reply)

        job._job_id_from_submit_output = read_reply
        self._call(job.start(), None)
        slot.job, self._refusals = job, 0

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
        mebibytes = math.ceil(parse_bytes(options["memory"]) / 2**20)
        if placement.queue == "sge":  # for which dask-jobqueue asks for neither cores nor memory
            directives[:0] = ["-S /bin/bash"]
            directives += [f"-pe smp {cores}"] * (cores > 1 and not any("-pe" in text.split() for text in directives))
            options["resource_spec"] = self._configured("resource-spec") or f"mem_free={math.ceil(mebibytes / cores)}M"
        if placement.queue == "moab":  # which does not know the `select` of PBS Pro
            options["resource_spec"] = self._configured("resource-spec") or f"nodes=1:ppn={cores},mem={mebibytes}mb"
        walltime = placement.walltime and _walltime_for(placement.queue, placement.walltime)
        account = "account" if placement.queue in ("slurm", "pbs", "moab") else "project"
        return options | {"queue": placement.partition, "walltime": walltime, account: placement.account}

    def _configured(self, key: str) -> Any:
        return dask.config.get(f"jobqueue.{self._placement.queue}.{key}", None)


def _walltime_for(queue: str | None, text: str) -> str:
    """A time written as Slurm takes it, in the form of this queue."""
    if queue == "slurm":
        return text
    days, _, clock = text.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    seconds = 86400 * int(days or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    if queue == "lsf":
        return "{:02}:{:02}".format(*divmod(math.ceil(seconds / 60), 60))
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _reason(error: Exception) -> str:
    """What the submitting command said, without the report that dask-jobqueue wraps around it."""
    return " ".join(str(error).rpartition("stderr:")[2].split())

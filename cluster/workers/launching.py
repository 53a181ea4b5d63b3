"""Starting node processes from the run: one on this machine, or one for each task of a Slurm job."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from typing import Any

from ...errors import ClusterError, InputError
from ...platforms import own_process_group
from ..cores import granted_cores
from .connection_details import ConnectionDetails

STOP_SECONDS = 3  # for the nodes to end by themselves


class Launcher:
    """A command that runs node processes. They live for as long as its standard input stays open."""

    def __init__(self, device: str, prefix: tuple[str, ...] = ()) -> None:
        # A fresh interpreter, unlike multiprocessing, never runs the caller's script again.
        self._command = [*prefix, sys.executable, "-P", "-m", "ecosweep.cluster.node", f"--device={device}"]
        self.workers: int | None = None  # may be set until the connection details go out
        self._connection_details: ConnectionDetails | None = None
        self._process = self._start()

    @property
    def expected_workers(self) -> int:
        return self.workers or granted_cores(os.environ)

    def _start(self) -> subprocess.Popen[Any]:
        return subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            bufsize=0,
            # The workers find the modules that the caller finds, such as the one that defines its model.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in sys.path)},
            **own_process_group(),  # Ctrl-C goes to the run alone, which then stops the workers
        )

    def attach(self, connection_details: ConnectionDetails) -> None:
        assert self._process.stdin is not None
        self._connection_details = connection_details
        with suppress(OSError):  # the pipe is broken, and `tend` finds out why
            self._process.stdin.write(connection_details._replace(workers=self.workers).as_line().encode())

    def tend(self, workers: list[str]) -> None:
        """Start the command again if it was killed. If it ended by itself, it has said why."""
        status = self._process.poll()
        if status is None or self._connection_details is None:
            return
        if 0 <= status <= 128:  # srun reports a signal as a shell does
            raise ClusterError(f"The workers ended with status {status} before the sweep was done. See their messages.")
        self.close()
        self._process = self._start()
        self.attach(self._connection_details)

    def close(self) -> None:
        assert self._process.stdin is not None
        self._process.stdin.close()
        if self._connection_details is None or self._command[0] == sys.executable:
            self._process.terminate()  # it may still be importing, and so not reading
        try:
            self._process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def srun_prefix() -> tuple[str, ...]:
    """Runs a command once for each task of the present job, passing standard input to all, and outlives lost nodes."""
    if "SLURM_JOB_ID" not in os.environ or not shutil.which("srun"):
        raise InputError(
            "--srun works only inside a Slurm job. Write a job script with `ecosweep batch`, "
            "or submit workers from here with --queue slurm."
        )
    prefix = ("srun", "--input=all", "--export=ALL", "--kill-on-bad-exit=0", "--no-kill", "--wait=0", "--mpi=none")
    prefix += ("--cpu-bind=none",)  # or a task may be bound to one core, and with it all the workers of its node
    cores = os.environ.get("SLURM_CPUS_PER_TASK")  # which some versions of srun do not inherit
    return (*prefix, f"--cpus-per-task={cores}") if cores else prefix

"""Slurm scripts for the user to read and submit: one job across several nodes, or an array with no scheduler."""

import math
import shlex
from collections.abc import Sequence

from ..placement import Placement

WARNING_SECONDS = 20  # before the wall time, to stop and requeue; Slurm may send it up to a minute earlier
MOST_REQUEUES = 20  # so that a job that gets nowhere does not come back for ever

_BODY = """\
{setup}cd {folder} || exit 1

# Slurm sends USR1 shortly before the wall time. The job then stops the sweep and puts itself back in the queue,
# at most {most} times. Each start goes on from what the store holds, and so does submitting this script again.
out_of_time() {{
    kill -TERM "$sweep"
    wait "$sweep" && exit 0
    if [ "${{SLURM_RESTART_COUNT:-0}}" -lt {most} ]; then
        scontrol requeue "{job}"
    fi
    exit 1
}}
trap out_of_time USR1

{command} &
sweep=$!
wait "$sweep"
"""


def nodes_script(command: Sequence[str], folder: str, placement: Placement, nodes: int) -> str:
    """The run and its scheduler live in the batch step, and start one task on each node to keep its workers."""
    cores = _cores(placement, nodes)
    shape = [f"--nodes={nodes}", "--ntasks-per-node=1", f"--cpus-per-task={cores}" if cores else "--exclusive"]
    shape += ["--no-kill", "--output=ecosweep-%j.log"]
    where = ["--srun", *([f"--interface={placement.interface}"] if placement.interface else [])]
    if placement.timeout != Placement.timeout:
        where.append(f"--timeout={placement.timeout:g}")
    return _script(shape, _continued([*command, *where]), folder, placement, "$SLURM_JOB_ID")


def array_script(command: Sequence[str], folder: str, placement: Placement, parts: int) -> str:
    cores = _cores(placement, parts) or 1
    shape = [f"--array=1-{parts}", "--ntasks=1", f"--cpus-per-task={cores}", "--output=ecosweep-%A_%a.log"]
    where = ["--queue=none", f"--workers={placement.gpus_per_job or cores}"]  # whatever the sweep file says
    line = _continued([*command, *where]) + f' \\\n    --part="$SLURM_ARRAY_TASK_ID/{parts}"'
    return _script(shape, line, folder, placement, "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID")


def _cores(placement: Placement, jobs: int) -> int | None:
    if placement.gpus_per_job:
        return max(placement.cores or 1, placement.gpus_per_job)
    return placement.cores or (placement.workers and math.ceil(placement.workers / jobs))


def _script(shape: list[str], command: str, folder: str, placement: Placement, job: str) -> str:
    optional = {
        "gres": placement.gpus_per_job and f"gpu:{placement.gpus_per_job}",
        "mem": placement.memory and _mebibytes(placement.memory),
        "time": placement.walltime,
        "partition": placement.partition,
        "account": placement.account,
    }
    directives = ["--job-name=ecosweep", *shape, *(f"--{key}={value}" for key, value in optional.items() if value)]
    directives += ["--requeue", "--open-mode=append", f"--signal=B:USR1@{WARNING_SECONDS}", *placement.directive]
    header = "".join(f"#SBATCH {directive}\n" for directive in directives)
    setup = "".join(f"{line}\n" for line in placement.setup)
    body = _BODY.format(setup=setup, folder=shlex.quote(folder), most=MOST_REQUEUES, job=job, command=command)
    return f"#!/bin/bash\n{header}\n{body}"


def _continued(words: Sequence[str]) -> str:
    """A shell command with a line for each flag."""
    return "".join((" \\\n    " if word.startswith("--") else " ") + shlex.quote(word) for word in words).lstrip()


def _mebibytes(amount: str) -> str:
    from dask.utils import parse_bytes

    return f"{math.ceil(parse_bytes(amount) / 2**20)}M"

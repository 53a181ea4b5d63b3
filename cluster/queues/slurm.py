"""Asking Slurm about the jobs of a run, on whichever of the site's clusters they are."""

import os
import re
import shlex
import subprocess
from collections.abc import Iterable

from ...platforms import user_id

ANSWER_SECONDS = 30


def cluster_of(reply: str, directives: Iterable[str]) -> str | None:
    """Where a job went, if not to the default cluster: as sbatch replied, or else as a directive asked."""
    if named := re.search(r"\d(?: on cluster |;)(\S+)", reply):
        return named[1]
    asked = re.findall(r"(?:^|\s)(?:-M\s*|--clusters?[=\s]\s*)(\S+)", " ".join(directives))
    return "".join(shlex.split(asked[-1])) if asked else None


def live_jobs(cluster: str | None) -> set[str] | None:
    """The user's pending and running jobs, or None if Slurm does not say."""
    reply = _call(["squeue", "--noheader", "--all", f"--user={user_id()}", "--format=%A"], cluster)
    return None if reply is None else {line.strip() for line in reply.splitlines()}


def cancel(jobs: Iterable[str], cluster: str | None) -> None:
    _call(["scancel", *jobs], cluster)


def _call(command: list[str], cluster: str | None) -> str | None:
    # The user's own defaults for these commands would hide jobs from them.
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("SQUEUE_", "SCANCEL_"))}
    command = [command[0], *[f"--clusters={cluster}"] * (cluster is not None), *command[1:]]
    try:
        return subprocess.run(
            command, env=environment, capture_output=True, errors="replace", check=True, timeout=ANSWER_SECONDS
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None

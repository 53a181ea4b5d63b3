"""What the benchmarks share. Each topic's `jobs(settings)` yields rows; a row's two figures come from one run."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import psutil

ECOSWEEP = (sys.executable, "-m", "ecosweep.cli")
ALL_CORES = tuple(sorted(os.sched_getaffinity(0)))


@dataclass(frozen=True)
class Settings:
    device: str = "cpu"
    quick: bool = False  # tiny jobs, which show only that the benchmark runs
    repeats: int = 3


@dataclass(frozen=True)
class Row:
    job: str
    peer: str
    ours: float
    theirs: float
    unit: str
    at_least: float | None = None  # the target for ours / theirs
    at_most: float | None = None
    note: str = ""  # errors, and whatever else was checked

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs


class Usage(NamedTuple):
    seconds: float
    peak_bytes: int  # of the largest single process
    stdout: str


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    """The shortest wall time of several calls. Call `work` once beforehand to compile it."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def measure(command: Sequence[str], cores: int = 1) -> Usage:
    """Run a command to its end, pinned to that many cores."""
    pinned = ["taskset", "-c", ",".join(map(str, ALL_CORES[:cores])), *command]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(pinned, stdout=out, stderr=err)
        while True:
            try:
                process.wait(0.1)
                break
            except (psutil.TimeoutExpired, subprocess.TimeoutExpired):
                with suppress(psutil.Error):
                    peak = max(peak, *(p.memory_info().rss for p in (process, *process.children(recursive=True))))
        seconds = time.perf_counter() - began
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise RuntimeError(f"{' '.join(command)} failed:\n{err.read()}")
        return Usage(seconds, peak, out.read())


def import_jax_seconds(repeats: int) -> float:
    return min(measure([sys.executable, "-c", "import jax"]).seconds for _ in range(repeats))

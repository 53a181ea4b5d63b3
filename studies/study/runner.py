"""Runs a study's computations in worker processes, which can be stopped at a time limit, and keeps their results."""

import hashlib
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from ...models.parsed import ParsedModel
from ...version import __version__

NOT_APPLICABLE, OUT_OF_TIME, FAILED = "does not apply", "ran out of time", "failed"


class NoResultError(Exception):
    """A computation has no result. `outcome` is one of the three words above."""

    def __init__(self, outcome: str, why: str) -> None:
        super().__init__(why)
        self.outcome = outcome


class Computed(NamedTuple):
    value: Any
    warnings: list[str]


class Runner:
    """A result is kept under a digest of all that decides it, so a study with other ranges reuses what it can."""

    def __init__(
        self, model: ParsedModel, folder: Path, workers: int, time_limit: float, tell: Callable[[str], None]
    ) -> None:
        self.folder, self.time_limit, self.tell = folder, time_limit, tell
        starts = {f"initial_{state}": value for state, value in model.initial.items()}
        self._model = {"name": model.name, "text": model.text, "values": {**model.parameters, **starts}}
        self._pool, self._lock, self._own = ThreadPoolExecutor(workers), threading.Lock(), threading.local()
        self._jobs: dict[str, Future[Computed]] = {}
        self._processes: list[subprocess.Popen[str]] = []
        self._closed = False

    def submit(self, words: str, job: str, **arguments: Any) -> "Future[Computed]":
        """`job` names a function of jobs.py. Asking twice computes once."""
        request = {"version": __version__, "model": self._model, "job": job, "arguments": arguments}
        key = f"{job}-{hashlib.sha256(json.dumps(request).encode()).hexdigest()[:16]}"
        with self._lock:
            if key not in self._jobs:
                path = self.folder / f"{key}.json"
                if (kept := _read(path)) is None:
                    self._jobs[key] = self._pool.submit(self._compute, words, request | {"path": str(path)})
                else:
                    self._jobs[key] = Future()
                    self._jobs[key].set_result(kept)
            return self._jobs[key]

    def _worker(self) -> "subprocess.Popen[str]":
        with self._lock:
            if self._closed:
                raise NoResultError(FAILED, "the study was stopped.")
            if getattr(self._own, "process", None) is None or self._own.process.poll() is not None:
                command = [sys.executable, "-P", "-m", f"{__package__}.worker"]
                environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
                with open(self.folder / "log.txt", "ab") as log:
                    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
                    self._own.process = subprocess.Popen(command, env=environment, encoding="utf-8", **pipes)
                self._processes.append(self._own.process)
            return self._own.process

    def _compute(self, words: str, request: dict[str, Any]) -> Computed:
        process, began = self._worker(), time.monotonic()
        assert process.stdin and process.stdout
        self.tell(f"computing {words}")
        timer = threading.Timer(self.time_limit, _stop, [process])
        timer.start()
        try:
            print(json.dumps(request), file=process.stdin, flush=True)
            reply = process.stdout.readline()
        except OSError:
            reply = ""
        finally:
            timer.cancel()
        if not reply:
            _stop(process)
        if (kept := _read(Path(request["path"]))) is not None:
            return kept
        if reply:
            raise NoResultError(*json.loads(reply))
        if time.monotonic() - began >= self.time_limit:
            advice = "Run the study again with a larger --time-limit: what is finished is kept."
            raise NoResultError(OUT_OF_TIME, f"it takes more than {self.time_limit:g} s. {advice}")
        raise NoResultError(
            FAILED, f"its process ended with status {process.returncode}. See {self.folder.name}/log.txt."
        )

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._processes:
            _stop(process)
        self._pool.shutdown(cancel_futures=True)
        for pipe in (pipe for process in self._processes for pipe in (process.stdin, process.stdout) if pipe):
            with suppress(OSError):
                pipe.close()


def _read(path: Path) -> Computed | None:
    """None if the file is missing or damaged, or if the store that it names is gone."""
    try:
        kept = Computed(**json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    is_store = isinstance(kept.value, dict) and "store" in kept.value
    return None if is_store and not (path.parent / kept.value["store"]).is_dir() else kept


def _stop(process: "subprocess.Popen[str]") -> None:
    """With whatever it has started."""
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        process.kill()
    process.wait()

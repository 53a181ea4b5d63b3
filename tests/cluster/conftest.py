"""Real processes for the cluster tests. Each listens on the loopback address or in a namespace, and is ended here."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest
import xarray as xr

TIMEOUT = 120  # seconds before a test gives up waiting; far more than anything takes, for the sake of busy machines
NO_DASHBOARD = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]

# Logs each try of a chunk. While the file `hold` exists, chunks from 4 on wait, so that a test can strike mid-chunk.
TOY_RUN = """
import json, os, sys, time
from ecosweep.cluster.placement import from_settings
from ecosweep.cluster.running import run_tasks

folder, done = os.getcwd(), []
print("script started", flush=True)

def task(number):
    with open(f"{folder}/tries", "a") as log:
        print(number, os.getpid(), file=log)
    while number >= 4 and os.path.exists(f"{folder}/hold"):
        time.sleep(0.05)
    time.sleep(0.05)

try:
    given_up = run_tasks(task, range(24), from_settings(json.loads(sys.argv[1])), probe=lambda: None,
                         on_result=lambda number, _: done.append(number), estimated_seconds=1000)
except KeyboardInterrupt:
    sys.exit("interrupted")
assert (given_up, sorted(done)) == ({}, list(range(24))), (given_up, done)
"""


class Lab:
    """Starts processes in a folder, and kills them and their descendants afterwards."""

    ecosweep = [sys.executable, "-m", "ecosweep.cli"]
    sweep = ["fishery.toml", "--vary=r=0.5:1.5:12", "--vary=K=50:150:8", "--chunk-points=8"]

    def __init__(self, folder):
        self.folder = folder
        self.started = []
        model = "[equations]\nx = 'r*x*(1 - x/K) - h*x'\n[parameters]\nr = 1\nK = 100\nh = 0.75\n[initial]\nx = 10\n"
        (folder / self.sweep[0]).write_text(model)

    @staticmethod
    def need(present, what):
        if not present:
            (pytest.fail if os.environ.get("ECOSWEEP_TEST_ALL") == "1" else pytest.skip)(f"needs {what}")

    @staticmethod
    def free_port():
        with socket.create_server(("127.0.0.1", 0)) as server:
            return server.getsockname()[1]

    def until(self, condition):
        deadline = time.monotonic() + TIMEOUT
        while not (found := condition()):
            assert time.monotonic() < deadline, "\n".join(self.log(process) for process in self.started)
            time.sleep(0.1)
        return found

    def start(self, command, **environment):
        with open(self.folder / f"process-{len(self.started)}.log", "w") as log:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self.started.append(process)
        return process

    def log(self, process):
        return (self.folder / f"process-{self.started.index(process)}.log").read_text()

    def finish(self, process, status=0):
        self.until(lambda: process.poll() is not None)
        assert process.returncode == status, self.log(process)
        return self.log(process)

    def run(self, *arguments, status=0):
        return self.finish(self.start([*self.ecosweep, *arguments]), status)

    def scheduler(self, host="127.0.0.1", prefix=(), **environment):
        """A `dask scheduler` process, and its address, which is also in scheduler.json."""
        file = self.folder / "scheduler.json"
        file.unlink(missing_ok=True)
        flags = [f"--host={host}", "--port=0", f"--scheduler-file={file}", *NO_DASHBOARD]
        process = self.start([*prefix, sys.executable, "-m", "dask", "scheduler", *flags], **environment)
        self.until(lambda: file.exists() and file.read_text().endswith("}"))
        return process, json.loads(file.read_text())["address"]

    def worker(self, address, name, *flags, host="127.0.0.1", prefix=(), **environment):
        flags = [f"--host={host}", f"--name={name}", "--nthreads=1", "--no-nanny", *NO_DASHBOARD, *flags]
        flags.append(f"--local-directory={self.folder}")
        return self.start([*prefix, sys.executable, "-m", "dask", "worker", address, *flags], **environment)

    def joined(self, *workers):
        self.until(lambda: all("Registered to" in self.log(worker) for worker in workers))

    def toy_run(self, prefix=(), **settings):
        """A script with no main guard that runs 24 chunks, and stalls after the first four until `release`."""
        (self.folder / "hold").touch()
        (self.folder / "toy.py").write_text(TOY_RUN)
        return self.start([*prefix, sys.executable, "toy.py", json.dumps(settings)])

    def release(self):
        (self.folder / "hold").unlink()

    def tries(self):
        """The chunk and the process id of each try."""
        file = self.folder / "tries"
        return [tuple(map(int, line.split())) for line in file.read_text().splitlines()] if file.exists() else []

    def stalled(self, count=1):
        """Wait until that many workers are in the middle of a held chunk, and give each one's chunk."""

        def held():
            chunks = {pid: number for number, pid in self.tries() if number >= 4}
            return len(chunks) >= count and chunks

        return self.until(held)

    def gone(self, processes):
        def alive(process):
            with suppress(psutil.NoSuchProcess):
                return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

        self.until(lambda: not any(map(alive, processes)))

    def close(self):
        for process in reversed(self.started):
            if process.poll() is None:
                for member in [process, *psutil.Process(process.pid).children(recursive=True)]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
                process.wait()


@pytest.fixture
def lab(tmp_path):
    lab = Lab(tmp_path)
    yield lab
    lab.close()


@pytest.fixture(scope="module")
def module_lab(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("lab"))
    yield lab
    lab.close()


@pytest.fixture(scope="session")
def assert_same_store(tmp_path_factory):
    """Compares a store of `Lab.sweep` with one computed in a single process, which is checked against a closed form."""
    lab = Lab(tmp_path_factory.mktemp("reference"))
    lab.run("run", *lab.sweep, "-o", "map.zarr")
    expected = xr.open_zarr(lab.folder / "map.zarr").load()
    stock = (expected["K"] * (1 - 0.75 / expected["r"])).clip(0)
    assert abs(expected["equilibrium"].max(["slot", "state"]) - stock).max() < 1e-9
    return lambda store, **options: xr.testing.assert_equal(xr.open_zarr(store, **options).load(), expected)

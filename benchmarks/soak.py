"""Ten million points under a seeded schedule of faults must end with the bits of a quiet run.

One sweep goes through a throwaway Slurm onto a disk, and one through local workers into moto's S3 server, all on the
loopback address. Workers and the run itself, which holds the scheduler, get SIGKILL. Refused writes and the full disk
are made up where they would show: in fsync, and in the server's replies.
"""

import logging
import os
import random
import runpy
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import psutil
from harness import ALL_CORES, ECOSWEEP, Row, Settings, measure

SEED = 0
FAULTS = ("killed worker", "killed worker", "refused write", "refused write", "killed scheduler", "full disk")
TIMEOUT = 600  # seconds, after which something has hung
MODEL = '[equations]\nx = "r*x*(1 - x/K) - 0.75*x"\n[parameters]\nr = 1\nK = 100\n[initial]\nx = 10\n'
# Every process of the run loads this. While a file named after a fault exists, no chunk reaches the disk.
SITECUSTOMIZE = """
import errno, os, pathlib
def fsync(descriptor, real=os.fsync, folder=pathlib.Path(__file__).parent):
    for name, code in (("refused write", errno.EACCES), ("full disk", errno.ENOSPC)):
        if (folder / name).exists() and os.path.isfile(descriptor):
            (folder / "struck").touch()
            raise OSError(code, os.strerror(code))
    real(descriptor)
os.fsync = fsync
"""
PINNED = ("taskset", "-c", ",".join(map(str, ALL_CORES[:2])))


class Site(NamedTuple):
    flags: Sequence[str]
    environment: dict[str, str]
    chunks: Callable[[], int]  # that are stored so far
    files: Callable[[], dict[str, bytes]]
    clear: Callable[[], object] = int  # removes the jobs that a killed run leaves


def until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the soak hangs")
        time.sleep(0.02)


def files_in(store: Path) -> dict[str, bytes]:
    return {path.relative_to(store).as_posix(): path.read_bytes() for path in store.rglob("*") if path.is_file()}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def started(command: Sequence[str], folder: Path, environment: dict[str, str]) -> Iterator[subprocess.Popen[bytes]]:
    with (folder / f"{Path(command[0]).name}.log").open("w") as log:
        process = subprocess.Popen([*PINNED, *command], cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextmanager
def slurm(folder: Path) -> Iterator[Site]:
    configuration = runpy.run_path(str(Path(__file__).parents[1] / "tests/cluster/queues/test_slurm.py"))[
        "CONFIGURATION"
    ]
    host, ports = socket.gethostname().split(".")[0], [free_port() for _ in range(3)]
    (folder / "slurm.conf").write_text(configuration.format(host=host, ports=ports, folder=folder))
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("SLURM_", "SBATCH_", "SQUEUE_", "SCANCEL_"))
    }
    environment["SLURM_CONF"] = str(folder / "slurm.conf")
    environment["PYTHONPATH"] = os.pathsep.join([str(folder), *filter(None, [os.environ.get("PYTHONPATH")])])
    (folder / "sitecustomize.py").write_text(SITECUSTOMIZE)

    def ask(*command: str) -> list[str]:
        return subprocess.run(command, env=environment, capture_output=True, text=True).stdout.split()

    def clear() -> None:
        ask("scancel", "--partition=main")
        until(lambda: not ask("squeue", "-h"))

    with ExitStack() as stack:
        stack.enter_context(started(["slurmctld", "-D"], folder, environment))
        for node in ("n1", "n2"):
            (folder / node).mkdir()
            stack.enter_context(started(["slurmd", "-D", "-N", node], folder, environment))
        until(lambda: ask("sinfo", "-hN", "-o%t") == ["idle", "idle"])
        stack.callback(clear)
        store = folder / "map.zarr"
        flags = ["-o", str(store), "--queue=slurm", "--workers=2", "--cores=2", "--interface=lo", "--memory=1GB"]
        yield Site(flags, environment, lambda: len(list(store.glob("status/c.*"))), lambda: files_in(store), clear)


@contextmanager
def s3(folder: Path) -> Iterator[Site]:
    from moto.server import DomainDispatcherApplication, create_backend_app
    from s3fs import S3FileSystem
    from werkzeug.serving import make_server

    moto, stored = DomainDispatcherApplication(create_backend_app), set()
    replies = {"refused write": ("403 Forbidden", "AccessDenied"), "full disk": ("507 Full", "XMinioStorageFull")}

    def application(request: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        if request["REQUEST_METHOD"] == "PUT":
            for fault, (status, code) in replies.items():
                if (folder / fault).exists():
                    (folder / "struck").touch()
                    request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
                    respond(status, [("Content-Type", "application/xml")])
                    return [f"<Error><Code>{code}</Code><Message>{fault}</Message></Error>".encode()]
            if "/status/c." in request["PATH_INFO"]:
                stored.add(request["PATH_INFO"])
        return moto(request, respond)

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, application, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    own = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(folder / "absent"),
        "AWS_SHARED_CREDENTIALS_FILE": str(folder / "absent"),
        "no_proxy": "127.0.0.1",
    }
    environment = {key: value for key, value in os.environ.items() if not key.startswith("AWS_")} | own
    try:
        with mock.patch.dict(os.environ, environment, clear=True):
            bucket = S3FileSystem(
                key="dummy", secret="dummy", endpoint_url=own["AWS_ENDPOINT_URL"], skip_instance_cache=True
            )
            bucket.mkdir("soak")

            def files() -> dict[str, bytes]:
                return {
                    name.removeprefix("soak/map.zarr/"): data for name, data in bucket.cat(bucket.find("soak")).items()
                }

            yield Site(["-o", "s3://soak/map.zarr", "--workers=2"], environment, lambda: len(stored), files)
    finally:
        server.shutdown()


def workers_in(folder: Path) -> list[psutil.Process]:
    """This soak's workers, which alone work in its folder. Slurm's are no descendants of the run."""
    nodes = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if "ecosweep.cluster.node" in process.cmdline() and Path(process.cwd()) == folder.resolve():
                nodes.append((process, process.ppid()))
    return [process for process, parent in nodes if parent in {node.pid for node, _ in nodes}]


def soak(sweep: Sequence[str], chunks: int, site: Site, folder: Path) -> Counter[str]:
    """Run the sweep to its end, again whenever a fault has stopped it. Returns the faults that struck."""
    rng, struck, log = random.Random(SEED), Counter[str](), folder / f"{Path(sweep[0]).name}.log"
    schedule = zip(
        sorted(rng.sample(range(1, chunks * 2 // 3), len(FAULTS))), rng.sample(FAULTS, len(FAULTS)), strict=True
    )
    with ExitStack() as runs:
        run = runs.enter_context(started([*sweep, *site.flags], folder, site.environment))

        def meanwhile(condition: Callable[[], object]) -> None:
            until(lambda: condition() or run.poll() is not None)
            if not condition():
                raise RuntimeError(f"the run ended before its next fault:\n{log.read_text()}")

        for moment, fault in schedule:
            goal = max(moment, site.chunks() + 1)
            meanwhile(lambda goal=goal: site.chunks() >= goal)
            if fault == "killed worker":
                meanwhile(lambda: workers_in(folder))
                rng.choice(workers_in(folder)).kill()
            elif fault == "killed scheduler":
                run.kill()
            else:
                (folder / fault).touch()
                meanwhile((folder / "struck").exists)
                if fault == "full disk" and (run.wait(TIMEOUT) != 1 or "disk is full" not in log.read_text()):
                    raise RuntimeError(f"the run did not report the full disk:\n{log.read_text()}")
                (folder / fault).unlink()
                (folder / "struck").unlink()
            if fault in ("killed scheduler", "full disk"):
                run.wait(TIMEOUT)
                site.clear()
                until(lambda: not workers_in(folder))
                run = runs.enter_context(started([*sweep, *site.flags], folder, site.environment))
            struck[fault] += 1
        if run.wait(TIMEOUT):
            raise RuntimeError(f"the last run failed:\n{log.read_text()}")
    return struck


def sites() -> Iterator[tuple[str, Callable[[Path], AbstractContextManager[Site]]]]:
    is_loopback = socket.gethostbyname(socket.gethostname().split(".")[0]).startswith("127.")
    if os.geteuid() == 0 and is_loopback and shutil.which("slurmctld") and find_spec("dask_jobqueue"):
        yield "Slurm", slurm
    else:
        print("The soak on Slurm needs root, Slurm, dask-jobqueue and a host name on the loopback.", file=sys.stderr)
    if find_spec("moto") and find_spec("s3fs"):
        yield "S3", s3
    else:
        print("The soak on S3 needs moto[server] and s3fs.", file=sys.stderr)


def jobs(settings: Settings) -> Iterator[Row]:
    chunks, rows, columns = 100, *((100, 100) if settings.quick else (4000, 2500))
    with tempfile.TemporaryDirectory(prefix="soak-") as name:
        (model := Path(name) / "fishery.toml").write_text(MODEL)
        sweep = [*ECOSWEEP, "run", str(model), f"--vary=r=0.5:1.5:{rows}", f"--vary=K=50:150:{columns}"]
        sweep += [f"--chunk-points={rows * columns // chunks}", "--omit=perturbed,hurwitz,kind,n_equilibria,n_stable"]
        quiet = measure([*sweep, "-o", f"{name}/quiet.zarr"], cores=2)
        expected = files_in(Path(name) / "quiet.zarr")
        for title, prepared in sites():
            (folder := Path(name) / title).mkdir()
            with prepared(folder) as site:
                began = time.perf_counter()
                struck = soak(sweep, chunks, site, folder)
                seconds, found = time.perf_counter() - began, site.files()
            if unequal := sorted(key for key in {*found, *expected} if found.get(key) != expected.get(key)):
                raise RuntimeError(f"on {title}, {len(unequal)} files differ from a quiet run's: {unequal[:5]}")
            faults = ", ".join(f"{count} x {fault}" for fault, count in sorted(struck.items()))
            job = f"{rows * columns:,} points on {title}, with faults"
            yield Row(job, "a quiet local run", seconds, quiet.seconds, "s", note=f"the same bytes after {faults}")

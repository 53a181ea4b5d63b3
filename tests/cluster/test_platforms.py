"""What Windows and macOS lack is taken away here, and ecosweep must do without."""

import errno
import os
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from ecosweep import InputError, platforms
from ecosweep.cluster import connecting
from ecosweep.cluster.cores import granted_cores

# As sitecustomize, this reaches every process of a run.
LACKING = """
import multiprocessing.connection, os, signal, sys, psutil, asyncio, subprocess, tempfile, locket
def only_for_dask(name, user=os.getuid() if hasattr(os, "getuid") else 0):  # which goes by the system's name
    if name == "getuid" and sys._getframe(1).f_globals["__name__"].startswith("distributed"):
        return lambda: user
    raise AttributeError(name)
os.__getattr__ = only_for_dask
for name in ("getuid", "sched_getaffinity", "sched_setaffinity", "fork", "setsid", "killpg"):
    vars(os).pop(name, None)
os.process_cpu_count = os.cpu_count  # as Python 3.13 defines it where there is no affinity
vars(signal).pop("pthread_kill", None)
wait = multiprocessing.connection.wait
def no_standard_input(objects, timeout=None):
    assert 0 not in objects, "Windows cannot wait on a descriptor"
    return wait(objects, timeout)
multiprocessing.connection.wait = no_standard_input
sys.modules["fcntl"] = None
"""
INTERRUPTED = """
import time
from ecosweep.cluster.stopping import interrupts_kept
class Dropper:
    def __del__(self):
        raise KeyboardInterrupt
try:
    with interrupts_kept():
        Dropper()
        for _ in range(6000):
            time.sleep(0.01)
except KeyboardInterrupt:
    print("kept")
"""


@pytest.fixture
def lacking(lab):
    (lab.folder / "site").mkdir()
    (lab.folder / "site" / "sitecustomize.py").write_text(LACKING)
    return {"PYTHONPATH": os.pathsep.join([str(lab.folder / "site"), *filter(None, [os.environ.get("PYTHONPATH")])])}


@pytest.mark.slow
def test_local_workers_give_the_same_store_without_fork_affinity_locks_or_user_ids(lab, lacking, assert_same_store):
    lab.finish(lab.start([*lab.ecosweep, "run", *lab.sweep, "--workers=2", "-o", "map.zarr"], **lacking))
    assert_same_store(lab.folder / "map.zarr")


def test_a_dropped_interrupt_is_sent_again_without_pthread_kill(lab, lacking):
    assert lab.finish(lab.start([sys.executable, "-c", INTERRUPTED], **lacking)) == "kept\n"


@pytest.mark.parametrize(
    ("environment", "expected"), [({}, "β".encode()), ({"PYTHONIOENCODING": "cp1252"}, b"\\u03b2")]
)
def test_a_greek_name_is_printed_where_redirected_output_has_a_western_code_page(tmp_path, environment, expected):
    model = tmp_path / "greek.toml"
    model.write_text('[equations]\nx = "-β*x"\n[parameters]\n"β" = 1\n[initial]\nx = 1\n', encoding="utf-8")
    program = (
        "import sys; from ecosweep.cli.main import main; sys.stdout.reconfigure(encoding='cp1252');"
        "sys.exit(main(['convert', sys.argv[1]]))"
    )
    done = subprocess.run([sys.executable, "-c", program, model], env=os.environ | environment, capture_output=True)
    assert done.returncode == 0 and expected in done.stdout, done.stderr


def windows_locks():
    """msvcrt's locking, which raises where the byte is taken, on top of flock."""
    fcntl = pytest.importorskip("fcntl")

    def locking(descriptor, mode, size):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise PermissionError(errno.EACCES, "locked") from None

    return {"fcntl": None, "msvcrt": SimpleNamespace(locking=locking, LK_NBLCK=2)}


def nfs_locks():
    """Other machines see a lock only on a regular file that is open for writing."""
    fcntl = pytest.importorskip("fcntl")

    def flock(descriptor, operation):
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE:
            fcntl.flock(descriptor, operation)

    return {"fcntl": SimpleNamespace(**vars(fcntl) | {"flock": flock})}


@pytest.mark.parametrize("modules", [dict, windows_locks, nfs_locks])
def test_runs_take_turns_on_a_store_and_leave_no_lock_behind(tmp_path, monkeypatch, modules):
    from ecosweep.storage.folders import folder_at
    from ecosweep.storage.presence import alone_in

    for name, module in modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    inside = threading.Lock()

    def turn(_):
        with alone_in(folder_at(tmp_path)):
            assert inside.acquire(blocking=False)
            time.sleep(0.002)
            inside.release()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(turn, range(24)))
    assert os.listdir(tmp_path) == []


def test_the_limit_of_open_files_is_raised_and_too_many_workers_are_refused_first(monkeypatch):
    limits = [1024, 4096]
    resource = SimpleNamespace(RLIMIT_NOFILE=7, RLIM_INFINITY=-1, getrlimit=lambda _: tuple(limits))
    resource.setrlimit = lambda _, new: limits.__setitem__(slice(None), new)
    monkeypatch.setitem(sys.modules, "resource", resource)
    connecting._allow_connections(1000)
    assert limits == [4096, 4096]
    with pytest.raises(InputError, match="4,096 files.* not of 1,476"):
        connecting._allow_connections(granted_cores({"SLURM_JOB_CPUS_PER_NODE": "72(x20),36"}))
    monkeypatch.setitem(sys.modules, "resource", None)
    assert platforms.raise_open_file_limit() is None

"""The real command, stopped by real signals at seeded moments and run again."""

import os
import random
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import pytest
import xarray as xr

pytestmark = pytest.mark.slow

MODEL = '[equations]\nx = "r*x*(1 - x/10) - h*x/(1 + x)"\n[parameters]\nr = 1\nh = 1\n[initial]\nx = 5\n'
CHUNKS = 96
TIMEOUT = 300  # seconds, after which a test has hung


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """The command for a store, with more flags."""
    model = tmp_path_factory.mktemp("model") / "harvest.toml"
    model.write_text(MODEL)
    flags = f"--vary r=0.5:2:{CHUNKS} --vary h=0.1:4:32 --chunk-points 32".split()
    return lambda path, *more: [sys.executable, "-m", "ecosweep.cli", "run", model, *flags, "-o", path, *more]


@pytest.fixture(scope="module")
def unbroken(sweep, tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "map.zarr"
    finish(sweep(path, "--workers", "1"))
    return path


def finish(command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stderr


@contextmanager
def started(command):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def stamps(path):
    return {file.name: file.stat().st_mtime_ns for file in path.glob("status/c.*")}


def wait_for_a_moment(process, path, rng):
    """Until a few more chunks are stored, and a little longer. Returns the processes that the run has started."""
    goal = len(stamps(path)) + rng.randint(1, 8)
    wait_until(lambda: len(stamps(path)) >= goal or process.poll() is not None)
    assert process.poll() is None, process.stderr.read()
    children = psutil.Process(process.pid).children(recursive=True)
    time.sleep(rng.uniform(0, 0.02))
    return children


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def assert_partly_computed(path, unbroken):
    found, wanted = xr.open_zarr(path, chunks=None), xr.open_zarr(unbroken, chunks=None)
    computed = found["status"].values != 0
    assert computed.any() and not computed.all()
    for name in wanted.data_vars:
        np.testing.assert_array_equal(found[name].values[computed], wanted[name].values[computed], err_msg=name)


def test_runs_killed_at_random_moments_add_up_to_the_bits_of_an_unbroken_one(sweep, unbroken, path, files):
    rng, kept = random.Random(0), {}
    for workers in ("1", "2", "1"):
        with started(sweep(path, "--workers", workers)) as process:
            children = wait_for_a_moment(process, path, rng)
            process.kill()
            wait_until(lambda: not any(map(is_running, children)))  # noqa: B023
        assert kept.items() <= stamps(path).items()
        kept = stamps(path)
    assert_partly_computed(path, unbroken)
    finish(sweep(path, "--workers", "2"))
    assert kept.items() <= stamps(path).items()
    assert files(path) == files(unbroken)


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, "2"), (signal.SIGTERM, "2"), (signal.SIGTERM, "1")])
def test_a_signal_stops_the_run_with_no_worker_left_and_says_how_to_go_on(sweep, unbroken, path, number, workers):
    with started(sweep(path, "--workers", workers)) as process:
        children = wait_for_a_moment(process, path, random.Random(number))
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)  # Ctrl-C reaches the whole group
        error = process.communicate(timeout=TIMEOUT)[1]
        assert not any(map(is_running, children))
    assert process.returncode == 1 and "same command again" in error and "Traceback" not in error
    assert_partly_computed(path, unbroken)


def test_parts_and_a_whole_run_that_start_at_once_give_the_same_bits(sweep, unbroken, path, files):
    first, second, whole = (sweep(path, "--workers", "1", *more) for more in (["--part=1/2"], ["--part=2/2"], []))
    with started(first) as a, started(second) as b, started(whole) as c:
        errors = [process.communicate(timeout=TIMEOUT)[1] for process in (a, b, c)]
    assert [a.returncode, b.returncode, c.returncode] == [0, 0, 0], errors
    assert files(path) == files(unbroken)


def test_a_write_that_the_system_cuts_short_fails_the_run_and_is_redone(sweep, unbroken, path, files):
    finish(sweep(path, "--workers", "1", "--part", "1/8"))
    command = sweep(path, "--workers", "1", "--part", f"2/{CHUNKS}")
    limited = ["env", "PYTHONDONTWRITEBYTECODE=1", "prlimit", "--fsize=100", *command]
    done = subprocess.run(limited, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 1 and "cannot write to" in done.stderr and "Traceback" not in done.stderr
    assert_partly_computed(path, unbroken)
    finish(sweep(path, "--workers", "1"))
    assert files(path) == files(unbroken)

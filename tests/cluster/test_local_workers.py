import asyncio
import os
import signal
import sys
import threading
import time

import psutil
import pytest
from distributed import Scheduler, get_worker
from distributed.comm import connect

from ecosweep import InputError
from ecosweep.cluster import dispatch
from ecosweep.cluster.cores import available_cores
from ecosweep.cluster.placement import Placement
from ecosweep.cluster.running import head_start, run_tasks
from ecosweep.cluster.workers import launching
from ecosweep.cluster.workers.security import new_credentials

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux, to look at the workers")
WORKERS = min(2, available_cores())


def run_on_workers(task, numbers, placement=None, on_result=None):
    results = {}
    given_up = run_tasks(
        task,
        numbers,
        placement or Placement(workers=WORKERS),
        probe=lambda: None,
        on_result=on_result or results.__setitem__,
        estimated_seconds=1000,
    )
    return given_up, results


def meeting(folder, count, report):
    """A task that waits until `count` workers have come, or for a while, so that no worker gets all the chunks."""

    def task(number):
        (folder / str(os.getpid())).touch()
        for _ in range(20):
            if len(list(folder.iterdir())) < count:
                time.sleep(0.05)
        return report()

    return task


@pytest.mark.slow
def test_workers_have_a_core_each_and_start_under_a_running_loop_as_in_a_notebook(tmp_path):
    def report():
        threads = psutil.Process().threads()
        return os.getpid(), frozenset().union(*(os.sched_getaffinity(thread.id) for thread in threads))

    async def cell():
        with head_start(Placement(workers=WORKERS), 1000):
            return run_on_workers(meeting(tmp_path, WORKERS, report), range(60))

    before = set(psutil.Process().children())
    given_up, results = asyncio.run(cell())
    assert (given_up, sorted(results)) == ({}, list(range(60)))
    pinned = dict(results.values())
    assert [len(cores) for cores in pinned.values()] == [1] * WORKERS
    assert len(set(pinned.values())) == WORKERS
    assert not any(map(psutil.pid_exists, pinned)) and set(psutil.Process().children()) <= before


def test_workers_started_early_and_not_needed_are_dropped():
    before = set(psutil.Process().children())
    with head_start(Placement(workers=2)):
        (node,) = set(psutil.Process().children()) - before
    assert not node.is_running()


@pytest.mark.slow
def test_each_gpu_is_assigned_before_jax_is_imported(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5,6")
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)

    def report():
        return os.getenv("CUDA_VISIBLE_DEVICES"), os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE"), "jax" in sys.modules

    _, results = run_on_workers(meeting(tmp_path, 2, report), range(60), Placement(workers=2, device="gpu"))
    assert set(results.values()) == {("3", "false", False), ("5", "false", False)}


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_chunk_that_kills_every_worker_is_given_up_and_the_rest_finish(tmp_path, workers):
    def task(number):
        if number == 3:
            (tmp_path / str(os.getpid())).touch()
            os.kill(os.getpid(), signal.SIGKILL)

    given_up, results = run_on_workers(task, range(12), Placement(workers=workers))
    assert list(given_up) == [3] and "died" in given_up[3]
    assert sorted(results) == [0, 1, 2, *range(4, 12)]
    assert 2 <= len(list(tmp_path.iterdir())) <= 4


@pytest.mark.slow
def test_a_huge_plan_is_read_as_the_work_proceeds_and_the_scheduler_forgets_finished_chunks(monkeypatch):
    monkeypatch.setattr(dispatch, "SPARE_KEYS", 30)
    read, done, held, keys = [], [], [], set()

    def numbers():
        for number in range(10**10):
            read.append(number)
            yield number

    def on_result(number, result):
        assert result[0] == number
        keys.add(result[1])
        done.append(number)
        held.append(sum(len(scheduler.tasks) for scheduler in Scheduler._instances))
        assert len(read) - len(done) <= 2 * WORKERS + 1
        if len(done) == 120:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_on_workers(lambda number: (number, get_worker().get_current_task()), numbers(), on_result=on_result)
    assert 0 < max(held) < 30 and len(keys) < 40


@pytest.mark.slow
def test_only_holders_of_the_key_get_in_and_nothing_listens_beyond_loopback(monkeypatch):
    sent, attach = [], launching.Launcher.attach
    monkeypatch.setattr(launching.Launcher, "attach", lambda self, one: (sent.append(one), attach(self, one)))

    def listening():
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {link.laddr for member in family for link in member.net_connections() if link.status == "LISTEN"}

    async def admitted(address, **arguments):
        try:
            await (await connect(address, timeout=5 if arguments.pop("expected", False) else 0.3, **arguments)).close()
        except OSError:
            return False
        return True

    def inspect(*_):
        (connection_details,) = sent
        own = connection_details.credentials.for_dask().get_connection_args("client")
        stranger = new_credentials().for_dask()
        stranger.tls_ca_file = connection_details.credentials.certificate  # so that any refusal is the server's
        opened = listening() - before
        assert len(opened) == 2  # the scheduler and the worker, and no web server
        for host, port in opened:
            assert host == "127.0.0.1"
            assert asyncio.run(admitted(f"tls://{host}:{port}", expected=True, **own))
            assert not asyncio.run(admitted(f"tls://{host}:{port}", **stranger.get_connection_args("client")))
            assert not asyncio.run(admitted(f"tcp://{host}:{port}"))
        for child in psutil.Process().children(recursive=True):
            assert "PRIVATE KEY" not in str((child.cmdline(), child.environ()))

    before = listening()
    assert run_on_workers(lambda number: None, [0], Placement(workers=1), inspect) == ({}, {})
    assert len(sent) == 1 and listening() == before


@pytest.mark.slow
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_stops_the_run_mid_chunk_and_leaves_no_worker(lab, sent):
    run = lab.toy_run(workers=WORKERS)
    lab.stalled(WORKERS)
    family = psutil.Process(run.pid).children(recursive=True)
    os.killpg(run.pid, sent)
    if sent != signal.SIGKILL:
        assert lab.finish(run, status=1) == "script started\ninterrupted\n"
        assert not any(member.is_running() for member in family)
    lab.gone(family)


@pytest.mark.slow
def test_killing_a_worker_and_then_their_keeper_costs_only_time(lab):
    run = lab.toy_run(workers=WORKERS)
    victim, chunk = lab.stalled(WORKERS).popitem()
    keeper = psutil.Process(victim).parent()
    os.kill(victim, signal.SIGKILL)
    workers = lab.until(
        lambda: not psutil.pid_exists(victim) and len(keeper.children()) == WORKERS and keeper.children()
    )
    keeper.kill()
    lab.gone(workers)
    lab.release()
    assert lab.finish(run) == "script started\n"
    assert [number for number, _ in lab.tries()].count(chunk) >= 2


def test_a_task_that_cannot_be_pickled_is_refused():
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent to workers"):
        run_on_workers(lambda number: lock, range(3))

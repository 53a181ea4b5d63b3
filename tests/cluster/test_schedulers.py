"""Clusters that the user started: real `dask scheduler` and `dask worker` processes."""

import json
import os
import shutil
import signal
import socket
import subprocess
import time
import uuid

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

import ecosweep
from ecosweep import InputError
from ecosweep.cluster.placement import Placement
from ecosweep.cluster.running import run_tasks
from ecosweep.cluster.workers.security import new_credentials
from ecosweep.errors import ClusterError

LACKS_ECOSWEEP = "--preload=import sys; sys.modules['ecosweep'] = None"
OTHER_VERSION = "--preload=import ecosweep; ecosweep.__version__ = '0.0.1'"


def run_one(**settings):
    options = {"probe": lambda: None, "on_result": lambda number, result: None, "estimated_seconds": 1}
    return run_tasks(lambda number: None, [0], Placement(**settings), **options)


def need_namespaces(lab, kind):
    lab.need(os.geteuid() == 0 and shutil.which("unshare") and shutil.which("ip"), "root, unshare and ip")
    if subprocess.run(["unshare", kind, "true"], capture_output=True).returncode:
        pytest.skip(f"this machine forbids `unshare {kind}`")


@pytest.mark.slow
def test_an_address_a_file_and_a_client_give_the_same_store(lab, assert_same_store):
    _, address = lab.scheduler()
    lab.joined(lab.worker(address, "two-threads", "--nthreads=2"))
    lab.run("run", *lab.sweep, "-o", "address.zarr", "--scheduler", address)
    lab.run("run", *lab.sweep, "-o", "file.zarr", "--scheduler", "scheduler.json")
    with Client(address, set_as_default=False) as client:
        axes = {"r": np.linspace(0.5, 1.5, 12), "K": np.linspace(50, 150, 8)}
        model = ecosweep.load_model(lab.folder / lab.sweep[0])
        ecosweep.sweep(model, axes, store=lab.folder / "client.zarr", client=client)
        assert client.submit(abs, -1).result() == 1  # still the caller's to use
        lab.until(lambda: list(client.run(lambda dask_worker: len(dask_worker.ecosweep_tasks)).values()) == [0])
    for name in ("address", "file", "client"):
        assert_same_store(lab.folder / f"{name}.zarr")


@pytest.mark.slow
def test_unfit_workers_are_named_in_one_message_before_any_work(lab):
    _, address = lab.scheduler()
    flags = {"sound": [], "bare": [LACKS_ECOSWEEP], "old": [OTHER_VERSION]}
    lab.joined(*(lab.worker(address, name, *extra) for name, extra in flags.items()))
    message = lab.run("run", *lab.sweep, "-o", "map.zarr", "--scheduler", address, status=2)
    lines = {line.split()[0]: line for line in message.splitlines()}
    assert lines["bare"].endswith("lacks ecosweep") and "has ecosweep 0.0.1" in lines["old"]
    assert "sound" not in message and "Traceback" not in message
    assert (ecosweep.open_store(lab.folder / "map.zarr")["status"] == 0).all()


@pytest.mark.slow
def test_a_worker_with_a_disk_of_its_own_at_the_same_path_is_refused(lab):
    need_namespaces(lab, "--mount")
    (lab.folder / "disk").mkdir()
    _, address = lab.scheduler()
    own_disk = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none disk && exec "$@"', "sh"]
    lab.joined(lab.worker(address, "apart", prefix=own_disk))
    message = lab.run("run", *lab.sweep, "-o", "disk/map.zarr", "--scheduler", address, status=2)
    assert "apart (" in message and "cannot reach the store" in message


@pytest.mark.slow
def test_workers_come_and_go_and_an_unfit_latecomer_gets_no_work(lab):
    _, address = lab.scheduler()
    run = lab.toy_run(scheduler=address, timeout=180)
    first = lab.worker(address, "first")
    lab.stalled()
    old = lab.worker(address, "old", OTHER_VERSION)
    lab.until(lambda: "gets no work: old" in lab.log(run))
    first.kill()
    lab.release()
    last = lab.worker(address, "last")
    lab.finish(run)
    assert {pid for _, pid in lab.tries()} == {first.pid, last.pid} and old.poll() is None


@pytest.mark.slow
def test_a_run_follows_its_scheduler_file_to_a_new_scheduler(lab):
    scheduler, address = lab.scheduler()
    worker = lab.worker(address, "before")
    run = lab.toy_run(scheduler="scheduler.json", timeout=180)
    lab.stalled()
    scheduler.kill()
    worker.kill()
    lab.release()
    lab.worker(lab.scheduler()[1], "after")
    assert "The scheduler is lost" in lab.finish(run)
    assert len(lab.tries()) < 24 + 4  # the first chunks were not computed again


@pytest.mark.slow
def test_a_scheduler_that_falls_silent_ends_the_run(lab):
    scheduler, address = lab.scheduler()
    lab.joined(lab.worker(address, "only"))
    run = lab.toy_run(scheduler=address, timeout=4)
    lab.stalled()
    scheduler.send_signal(signal.SIGSTOP)
    assert "did not answer within 4 s" in lab.finish(run, status=1)


@pytest.mark.slow
def test_a_tls_scheduler_takes_credentials_from_dask_and_having_no_workers_is_an_error(lab):
    (pem := lab.folder / "both.pem").write_text("".join(new_credentials()))
    names = ("CA_FILE", "SCHEDULER__CERT", "CLIENT__CERT")
    environment = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": str(pem) for name in names}
    _, address = lab.scheduler(host="tls://127.0.0.1", **environment)
    with pytest.raises(InputError, match="names no certificate"):
        run_one(scheduler=address)
    run = lab.toy_run(prefix=["env", *map("=".join, environment.items())], scheduler=address, timeout=3)
    assert "no usable worker for 3 s" in lab.finish(run, status=1)


@pytest.mark.parametrize("kind", ["closed", "mute", "no file", "stale file", "empty file", "other file"])
def test_a_scheduler_that_never_answers_is_an_error(tmp_path, kind):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if kind == "mute":
            port.listen()
        address, file = f"tcp://127.0.0.1:{port.getsockname()[1]}", tmp_path / "scheduler.json"
        contents = {"stale file": json.dumps({"address": address}), "empty file": "", "other file": "[1]"}
        if kind in contents:
            file.write_text(contents[kind])
        with pytest.raises(ClusterError, match="did not answer within 0.3 s"):
            run_one(scheduler=str(file) if "file" in kind else address, timeout=0.3)


@pytest.mark.parametrize("address", ["tcp://127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:port", "127.0.0.1:99999"])
def test_a_malformed_address_is_refused_at_once(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        run_one(scheduler=address)


def test_something_that_is_no_client_is_refused():
    with pytest.raises(InputError, match="takes a dask.distributed.Client"):
        run_one(client="a string")


@pytest.fixture
def hosts(lab):
    """Three network namespaces, with `a` and `b` each wired to `hub` and to nothing else."""
    need_namespaces(lab, "--net")
    names = {host: f"ecosweep-{uuid.uuid4().hex[:8]}-{host}" for host in ("hub", "a", "b")}

    def ip(host, command):
        subprocess.run(["ip", "-n", names[host], *command.split()], check=True)

    try:
        for host, name in names.items():
            subprocess.run(["ip", "netns", "add", name], check=True)
            ip(host, "link set lo up")
        ip("hub", "address add 10.77.0.1/32 dev lo")
        for number, host in enumerate("ab", 1):
            ip("hub", f"link add to-{host} type veth peer name uplink netns {names[host]}")
            ip("hub", f"address add 10.77.{number}.1/24 dev to-{host}")
            ip("hub", f"link set to-{host} up")
            ip(host, f"address add 10.77.{number}.2/24 dev uplink")
            ip(host, "link set uplink up")
            ip(host, f"route add 10.77.0.1/32 via 10.77.{number}.1")
        yield {host: ["ip", "netns", "exec", name] for host, name in names.items()}
    finally:
        for name in names.values():
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


@pytest.mark.slow
def test_the_chunks_of_a_host_that_is_cut_off_go_to_another(lab, hosts):
    _, address = lab.scheduler("10.77.0.1", hosts["hub"], DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP="11s")  # its least
    a, b = (lab.worker(address, host, host=f"10.77.{n}.2", prefix=hosts[host]) for n, host in enumerate("ab", 1))
    lab.joined(a, b)
    run = lab.toy_run(hosts["hub"], scheduler=address)
    stranded = lab.stalled(2)[a.pid]
    subprocess.run([*hosts["a"], "ip", "link", "set", "uplink", "down"], check=True)
    lab.release()
    lab.finish(run)
    assert (stranded, b.pid) in lab.tries()


@pytest.mark.slow
def test_an_adaptive_cluster_that_starts_with_no_worker_grows_with_the_sweep():
    options = {
        "processes": False,
        "protocol": "tcp",
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=2, interval="100ms", target_duration="200ms", wait_count=30)
        workers = set()

        def task(number):
            time.sleep(0.05)
            return get_worker().name

        def on_result(number, name):
            workers.add(name)
            if len(workers) == 2:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            run_tasks(task, range(1000), Placement(client=client), probe=int, on_result=on_result, estimated_seconds=1)

"""A throwaway Slurm of two nodes on the loopback address, with authentication off."""

import os
import shutil
import socket
import stat
import subprocess
from importlib.util import find_spec

import psutil
import pytest

from ecosweep.cluster.placement import Placement
from ecosweep.cluster.queues.scripts import array_script

pytestmark = pytest.mark.slow

# Slurm would hold a requeued job for two minutes, and refuses one that restarts within the second that it ended.
RESTART = "StartTime=now+3"
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=2 RealMemory=4000
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=2 RealMemory=4000
PartitionName=main Nodes=ALL Default=YES
"""


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


@pytest.fixture(scope="module")
def daemons(module_lab):
    lab = module_lab
    lab.need(os.geteuid() == 0 and all(map(shutil.which, ("slurmctld", "slurmd", "sbatch"))), "root and Slurm")
    host = socket.gethostname().split(".")[0]
    if not socket.gethostbyname(host).startswith("127."):
        pytest.skip("Slurm listens on the address of the machine's name, which here is not a loopback address")
    ports = [lab.free_port() for _ in range(3)]
    (lab.folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=lab.folder))
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("SLURM_", "SBATCH_"))]:
            patch.delenv(name)
        patch.setenv("SLURM_CONF", str(lab.folder / "slurm.conf"))
        lab.start(["slurmctld", "-D"])
        for node in ("n1", "n2"):
            (lab.folder / node).mkdir()
            lab.start(["slurmd", "-D", "-N", node])
        lab.until(lambda: ask("sinfo", "-hN", "-o%t") == ["idle", "idle"])
        yield


@pytest.fixture
def slurm(daemons, lab):
    yield lab
    ask("scancel", "--partition=main")
    lab.until(lambda: not ask("squeue", "-h"))


def logs(lab):
    return "".join(file.read_text() for file in lab.folder.glob("ecosweep-*.log"))


def test_workers_submitted_from_a_login_node_give_the_same_store(slurm, assert_same_store):
    slurm.need(find_spec("dask_jobqueue"), "dask-jobqueue")
    where = ["--queue=slurm", "--workers=2", "--cores=2", "--interface=lo", "--memory=1GB", "--setup=touch prologue"]
    slurm.run("run", *slurm.sweep, "-o", "map.zarr", *where)
    assert_same_store(slurm.folder / "map.zarr")
    assert (slurm.folder / "prologue").exists() and not list(slurm.folder.glob("ecosweep-logs/.*"))
    slurm.until(lambda: not ask("squeue", "-h"))


def test_a_worker_job_that_ends_is_submitted_again_and_holds_no_key(slurm):
    slurm.need(find_spec("dask_jobqueue"), "dask-jobqueue")
    run = slurm.toy_run(queue="slurm", interface="lo")
    slurm.stalled()
    (job,) = ask("squeue", "-h", "-o%A")
    (connection_details,) = slurm.folder.glob("ecosweep-logs/.connection-*")
    assert stat.S_IMODE(connection_details.stat().st_mode) == 0o600 and "PRIVATE" in connection_details.read_text()
    script = ask("scontrol", "write", "batch_script", job, "-")
    assert "ecosweep.cluster.node" in script and "PRIVATE" not in script
    ask("scancel", job)
    slurm.until(lambda: job not in ask("squeue", "-h", "-o%A"))
    slurm.release()
    slurm.finish(run)
    assert len({pid for _, pid in slurm.tries()}) == 2


def test_jobs_that_are_refused_or_never_bring_a_worker_end_the_run(slurm):
    slurm.need(find_spec("dask_jobqueue"), "dask-jobqueue")
    refused = slurm.toy_run(queue="slurm", interface="lo", partition="absent")
    assert "invalid partition" in slurm.finish(refused, status=1)
    broken = slurm.toy_run(queue="slurm", interface="lo", setup="exit 3")
    assert "before any of their workers joins" in slurm.finish(broken, status=1)


def test_srun_starts_workers_on_every_node_within_the_grant(slurm):
    run = slurm.toy_run(["salloc", "--nodes=2", "--ntasks-per-node=1", "--cpus-per-task=1"], srun=True, interface="lo")
    workers = [psutil.Process(pid) for pid in slurm.stalled(2)]
    assert sorted(worker.environ()["SLURMD_NODENAME"] for worker in workers) == ["n1", "n2"]
    assert [len(worker.parent().children()) for worker in workers] == [1, 1]
    slurm.release()
    slurm.finish(run)
    slurm.gone(workers)


def test_a_job_across_nodes_requeues_itself_at_its_wall_time_and_goes_on(slurm, assert_same_store):
    slurm.run("run", *slurm.sweep, "-o", "map.zarr", "--part=1/2")
    # On its first start the job's srun hangs, so that the warning surely finds the sweep unfinished.
    (slurm.folder / "slow").mkdir()
    (slurm.folder / "slow/srun").write_text("#!/bin/sh\ntouch under-way\nexec cat > /dev/null\n")
    (slurm.folder / "slow/srun").chmod(0o755)
    setup = f'--setup=[ -n "$SLURM_RESTART_COUNT" ] || PATH={slurm.folder}/slow:$PATH'
    where = ["--nodes=2", "--cores=1", "--interface=lo", "--walltime=10", setup]
    slurm.run("batch", *slurm.sweep, "-o", "map.zarr", *where, "--script=job.sh")
    job = slurm.finish(slurm.start(["sbatch", "--parsable", "job.sh"])).strip()
    slurm.until((slurm.folder / "under-way").exists)
    ask("scancel", "--batch", "--signal=USR1", job)
    slurm.until(lambda: ask("squeue", "-h", "-o%T") == ["PENDING"])
    ask("scontrol", "update", f"JobId={job}", RESTART)
    slurm.until(lambda: not ask("squeue", "-h"))
    assert {"JobState=COMPLETED", "Restarts=1"} <= set(ask("scontrol", "show", "job", job)), logs(slurm)
    assert "stopped" in logs(slurm) and "48 points in" in logs(slurm)
    assert_same_store(slurm.folder / "map.zarr")


def test_the_jobs_of_an_array_start_at_once_and_fill_one_store(slurm, assert_same_store):
    slurm.run("batch", *slurm.sweep, "-o", "my map.zarr", "--array=3", "--memory=1GB", "--script=job.sh")
    slurm.finish(slurm.start(["sbatch", "job.sh"]))
    slurm.until(lambda: not ask("squeue", "-h"))
    assert logs(slurm).count("32 points in") == 3, logs(slurm)
    assert_same_store(slurm.folder / "my map.zarr")


def test_a_job_of_an_array_requeues_only_itself(slurm):
    command = ["sh", "-c", 'touch "started-$SLURM_ARRAY_TASK_ID"; exec sleep 600']
    (slurm.folder / "job.sh").write_text(array_script(command, str(slurm.folder), Placement(), 2))
    job = slurm.finish(slurm.start(["sbatch", "--parsable", "job.sh"])).strip()
    slurm.until(lambda: len(list(slurm.folder.glob("started-*"))) == 2)
    ask("scancel", "--batch", "--signal=USR1", f"{job}_2")  # the last, whose job id is that of the whole array
    slurm.until(lambda: sorted(ask("squeue", "-hr", "-o%K:%T")) == ["1:RUNNING", "2:PENDING"])

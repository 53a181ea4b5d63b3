"""What is said to the queue's commands, with stand-ins for them that note their calls."""

import os
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

from ecosweep.cluster.placement import Placement
from ecosweep.cluster.queues import jobs
from ecosweep.cluster.workers.connection_details import ConnectionDetails
from ecosweep.cluster.workers.launching import srun_prefix
from ecosweep.cluster.workers.security import new_credentials
from ecosweep.errors import ClusterError

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="queues and their stand-ins need a shell")
# Job 7 exists only on the cluster "other", and the user's variables hide it.
SEES_IT = 'case "$*" in *--clusters=other*) [ -z "$SQUEUE_STATES$SCANCEL_STATE" ] && {};; esac; true'


@pytest.fixture
def site(lab, monkeypatch):
    lab.need(find_spec("dask_jobqueue"), "dask-jobqueue")
    monkeypatch.chdir(lab.folder)
    monkeypatch.setenv("PATH", f"{lab.folder}{os.pathsep}{os.environ['PATH']}")
    site = SimpleNamespace(now=0.0, calls=lambda: (lab.folder / "calls").read_text().split())
    monkeypatch.setattr(jobs, "time", SimpleNamespace(monotonic=lambda: site.now))

    def command(name, body):
        (lab.folder / name).write_text(f"#!/bin/sh\necho {name} >> calls\n{body}\n")
        (lab.folder / name).chmod(0o755)

    def submit(**settings):
        supply = jobs.Jobs(Placement(**{"queue": "slurm"} | settings))
        supply.attach(ConnectionDetails("tls://127.0.0.1:1", new_credentials(), 1))
        return supply

    site.command, site.submit = command, submit
    for name in ("squeue", "scancel", "srun"):
        command(name, "")
    return site


@pytest.mark.parametrize(
    ("directive", "reply"), [("-M big,other", "7 on cluster other"), ("--clusters=other", "7"), ("-Mother", "7")]
)
def test_a_job_on_another_cluster_is_looked_for_and_cancelled_there(site, monkeypatch, directive, reply):
    monkeypatch.setenv("SQUEUE_STATES", "COMPLETED")
    monkeypatch.setenv("SCANCEL_STATE", "SUSPENDED")
    site.command("sbatch", f"echo Submitted batch job {reply}")
    site.command("squeue", SEES_IT.format('printf "CLUSTER: other\\n7\\n"'))
    site.command("scancel", SEES_IT.format("echo cancelled >> calls"))
    supply = site.submit(directive=(directive,))
    site.now += 60
    supply.tend([])
    supply.close()
    assert site.calls() == ["sbatch", "squeue", "scancel", "cancelled"]


def test_a_refused_job_is_tried_again_after_ever_longer_pauses(site):
    site.command("sbatch", "echo 'Socket timed out on send/recv operation' >&2; exit 1")
    supply, tries = site.submit(), []
    with pytest.raises(ClusterError, match="refused 10 jobs.*timed out"):
        for site.now in range(2000):
            supply.tend([])
            tries += [site.now] * (len(site.calls()) > len(tries))
    supply.close()
    assert tries == [0, 2, 6, 14, 30, 62, 126, 254, 510]


@pytest.mark.filterwarnings("ignore:OAR Job memory")
@pytest.mark.parametrize(
    ("queue", "settings", "lines"),
    [
        ("slurm", {}, ["#SBATCH --cpus-per-task=4", "#SBATCH --mem=8G", "#SBATCH -t 1-02:30:10"]),
        ("sge", {}, ["#$ -pe smp 4", "#$ -l mem_free=2048M", "#$ -l h_rt=26:30:10", "#$ -S /bin/bash"]),
        ("sge", {"directive": ("-pe openmp 4",), "walltime": "90"}, ["#$ -pe openmp 4", "#$ -l h_rt=01:30:00"]),
        ("lsf", {}, ["#BSUB -n 4", '#BSUB -R "span[hosts=1]"', "#BSUB -W 26:31"]),
        ("lsf", {"walltime": "04:00:00"}, ["#BSUB -W 04:00"]),
        ("pbs", {}, ["#PBS -l select=1:ncpus=4:mem=8192MB", "#PBS -l walltime=26:30:10"]),
        ("moab", {}, ["#PBS -l nodes=1:ppn=4,mem=8192mb", "#PBS -l walltime=26:30:10"]),
        ("oar", {"walltime": "2-12"}, ["#OAR -l /nodes=1/core=4,walltime=60:00:00"]),
        ("htcondor", {}, ["MY.DaskWorkerCores = 4", f"MY.DaskWorkerMemory = {8 * 2**30}"]),
    ],
)
def test_each_queue_gets_cores_memory_and_time_in_its_own_form(site, monkeypatch, queue, settings, lines):
    supply = jobs.Jobs(Placement(**{"queue": queue, "cores": 4, "memory": "8GiB", "walltime": "1-02:30:10"} | settings))
    script = supply._job_class("tls://127.0.0.1:1", name="job", **supply._job_options(4)).job_script()
    supply.close()
    assert set(lines) <= set(script.splitlines()) and script.count(" -pe ") == (queue == "sge")


def test_srun_leaves_the_binding_of_workers_to_their_node(site, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    assert "--cpu-bind=none" in srun_prefix()

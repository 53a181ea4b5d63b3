import subprocess
from importlib.util import find_spec

import pytest

from ecosweep.cli.main import main
from ecosweep.cluster.placement import QUEUES, Placement
from ecosweep.cluster.queues.jobs import Jobs
from ecosweep.cluster.queues.scripts import array_script, nodes_script
from ecosweep.cluster.workers.connection_details import ConnectionDetails
from ecosweep.cluster.workers.security import new_credentials


def test_the_shell_passes_awkward_arguments_on_unchanged_and_keeps_the_exit_status(tmp_path):
    (folder := tmp_path / "it's $HERE").mkdir()
    words = ["--set=β=1 + 2", "a 'b' \"c\" $(d) {e}"]
    command = ["sh", "-c", 'printf "%s\\n" "$PWD" "$@"; exit 7', "sh", *words]
    script = array_script(command, str(folder), Placement(cores=4), 16)
    ran = subprocess.run(["bash", "-c", f"SLURM_ARRAY_TASK_ID=3\n{script}"], capture_output=True, text=True)
    assert ran.stdout.splitlines() == [str(folder), *words, "--queue=none", "--workers=4", "--part=3/16"]
    assert ran.returncode == 7


@pytest.mark.parametrize(
    ("placement", "expected"),
    [
        (Placement(), {"--nodes=4", "--exclusive", "--requeue"}),
        (Placement(workers=30, memory="2GiB"), {"--cpus-per-task=8", "--mem=2048M"}),
        (Placement(device="gpu", gpus=2, directive=("--qos=a",)), {"--gres=gpu:2", "--cpus-per-task=2", "--qos=a"}),
    ],
)
def test_settings_become_directives(placement, expected):
    lines = nodes_script(["true"], "/", placement, 4).splitlines()
    assert expected <= {line.removeprefix("#SBATCH ") for line in lines if line.startswith("#SBATCH")}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "m.zarr", "--overwrite"], "erase its own work"),
        (["-o", "m.zarr", "--part=1/2"], "--array"),
        (["-o", "m.zarr", "--array=0"], "1 or more"),
        (["-o", "m.zarr", "--array=2", "--nodes=2"], "not allowed with"),
        (["-o", "m.zarr", "--queue=pbs"], "for Slurm"),
        (["-o", "m.zarr", "--script=absent/job.sh"], "absent"),
        (["-o", "memory://user:hunter2@folder/m.zarr"], "credential"),
        ([], "nowhere to go"),
    ],
)
def test_batch_refuses_what_would_fail_or_do_harm_in_the_queue(lab, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(lab.folder)
    assert main(["batch", *lab.sweep, *flags]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and "hunter2" not in printed.err and printed.out == ""


def test_srun_outside_a_job_is_refused(lab, monkeypatch, capsys):
    monkeypatch.chdir(lab.folder)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    assert main(["run", *lab.sweep, "-o", "m.zarr", "--srun"]) == 2
    assert "only inside a Slurm job" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:OAR Job memory")
@pytest.mark.parametrize("queue", QUEUES)
def test_each_queue_system_gets_a_script_for_each_share_of_the_workers(lab, monkeypatch, queue):
    lab.need(find_spec("dask_jobqueue"), "dask-jobqueue")
    monkeypatch.chdir(lab.folder)
    scripts = []

    async def start(job):
        scripts.append(job.job_script())

    jobs = Jobs(Placement(queue=queue, workers=6, cores=4, account="lab7", setup=("module load x",)))
    monkeypatch.setattr(jobs._job_class, "start", start)
    jobs.attach(ConnectionDetails("tls://127.0.0.1:1", new_credentials(), 1))
    jobs.tend([])
    jobs.tend([])
    jobs.close()
    assert ["--workers=4" in scripts[0], "--workers=2" in scripts[1], len(scripts)] == [True, True, 2]
    assert "module load x" in scripts[0] and "PRIVATE" not in scripts[0]
    assert "lab7" in scripts[0] or queue == "htcondor"

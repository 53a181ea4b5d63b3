import os
import sys
import uuid

import pytest

from ecosweep.cluster import cores, devices
from ecosweep.cluster.placement import Placement
from ecosweep.cluster.running import local_workers


@pytest.fixture
def eight_cores(monkeypatch):
    monkeypatch.setattr(cores, "allowed_cores", lambda: list(range(8)))
    monkeypatch.setattr(cores, "cgroup_cores", lambda: None)
    monkeypatch.setattr(cores, "_is_second_thread", lambda core: core % 2 == 1)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "350000 100000", "cpu.max": "800000 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/a", {"a/cpu.max": "max 100000"}, None),
        ("3:cpu,cpuacct:/a", {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "50000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
        ("3:cpuset:/", {}, None),
    ],
)
def test_the_tightest_cgroup_quota_counts(tmp_path, membership, files, expected):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.cgroup_cores(tmp_path / "membership", tmp_path) == expected


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, 8),
        ({"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "6"}, 3),
        ({"SLURM_CPUS_ON_NODE": "6", "SLURM_GTIDS": "0"}, 6),
        ({"SLURM_CPUS_ON_NODE": "6", "SLURM_GTIDS": "3,4,5"}, 2),
        ({"SLURM_CPUS_PER_TASK": "64"}, 8),
        ({"SLURM_CPUS_PER_TASK": ""}, 8),
    ],
)
def test_cores_stay_within_what_slurm_granted(eight_cores, monkeypatch, environment, expected):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert cores.available_cores() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux, where workers are pinned")
def test_runs_share_a_core_only_when_none_is_free(eight_cores):
    label = uuid.uuid4().hex
    first, second, third = (cores.claim_cores(3, {0: 99.0}, label) for _ in range(3))
    assert [[claim.core for claim in run] for run in (first, second, third)] == [[2, 4, 6], [1, 3, 5], [7, 0, 2]]
    for claim in second:
        claim.marker.close()
    fourth = cores.claim_cores(20, {}, label)
    assert [claim.core for claim in fourth] == [1, 3, 5, 0, 4, 6, 7, 2]
    for claim in first + third + fourth:
        claim.marker.close()


@pytest.mark.parametrize(
    ("workers", "seconds", "expected"),
    [(None, 0.5, 0), (None, 5, 5), (None, 1e9, 8), (1, 0.5, 0), (1, 60, 0), (1, 600, 1), (2, 0.5, 2), (100, 60, 8)],
)
def test_workers_are_started_when_they_repay_it_or_are_asked_for(eight_cores, workers, seconds, expected):
    assert local_workers(Placement(workers=workers), seconds) == expected


@pytest.mark.parametrize(
    ("granted", "expected"),
    [("2,5", ["2", "5"]), ("GPU-a, MIG-b", ["GPU-a", "MIG-b"]), ("", []), ("NoDevFiles", []), ("0,-1,1", ["0"])],
)
def test_each_granted_gpu_gets_one_worker(monkeypatch, granted, expected):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", granted)
    assert [own["CUDA_VISIBLE_DEVICES"] for own in devices.worker_environments("gpu", None)] == expected


def test_the_driver_is_asked_when_no_gpus_are_named(monkeypatch, tmp_path):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert devices.visible_gpus() == []
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho GPU-a; echo GPU-b\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    assert devices.visible_gpus() == ["GPU-a", "GPU-b"]

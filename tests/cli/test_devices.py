import json

import pytest

import ecosweep as es
from ecosweep.analyses.devices import check, listing
from ecosweep.cli.main import main
from ecosweep.errors import ClusterError
from ecosweep.kernels.backends.fused import launching
from ecosweep.kernels.backends.fused.driver import CudaSurvey, Gpu


def test_every_gpu_is_listed_with_the_reason_if_it_cannot_be_used(monkeypatch, capsys):
    gpus = [Gpu("New card", 90, 80 * 2**30, 132, None), Gpu("Old card", 61, 2**33, 20, "it is too old")]
    monkeypatch.setattr(listing, "survey_cuda", lambda: CudaSurvey("1.20.1", "13.4", "13.0", gpus, None, None))
    assert main(["devices", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found == es.devices() and found["checks"] == []
    usable = [(device["device"], device["usable"]) for device in found["devices"]]
    assert usable == [("cpu", True), ("gpu", True), ("gpu", False), ("gpu-emulated", True)]
    assert main(["devices"]) == 0
    text = capsys.readouterr().out
    assert "New card, sm_90, 132 multiprocessors, 80 GiB" in text and "gpu: it is too old." in text


@pytest.mark.slow
def test_the_check_compares_and_times_and_reports_a_failure(monkeypatch, capsys):
    pytest.importorskip("warp")
    monkeypatch.setattr(check, "_JOBS", {"stiff solver": check._JOBS["stiff solver"]})
    monkeypatch.setattr(check, "TIMED_POINTS", dict.fromkeys(check.TIMED_POINTS, 64))
    assert main(["devices", "--check", "--json"]) == 0
    (result,) = json.loads(capsys.readouterr().out)["checks"]
    assert result["agrees"] and result["points_per_second"] > 0 and result["cpu_points_per_second"] > 0

    def fail(*_):
        raise ClusterError("the driver is gone")

    monkeypatch.setattr(launching.FusedKernel, "__call__", fail)
    assert main(["devices", "--check"]) == 1
    assert "stiff solver: the driver is gone" in capsys.readouterr().out

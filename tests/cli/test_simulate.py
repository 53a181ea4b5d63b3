import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecosweep.cli.main import main

CYCLE = ["simulate", "leslie-gower-effort", "--set", "a1=0.55", "--t-end", "200"]


@pytest.mark.slow
def test_json_has_the_end_state_and_the_cycle(capsys):
    assert main([*CYCLE, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["status"], result["behaviour"], result["extinct"]["w"]) == ("ok", "cycle", False)
    assert result["final"] == pytest.approx({"u": 1.2290209662, "v": 1.6131049100, "w": 0.7983677440}, rel=1e-7)
    assert result["period"] == pytest.approx(13.78720655, rel=1e-6)
    assert result["minimum"]["u"] < result["average"]["u"] < result["maximum"]["u"]


@pytest.mark.slow
def test_a_picture_comes_with_the_table(tmp_path, capsys):
    assert main([*CYCLE, "-o", str(tmp_path / "run.png")]) == 0
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    text = capsys.readouterr().out
    assert "1.229021" in text and "cycle; period 13.7872" in text


def test_a_collapse_ends_the_csv_and_is_explained(tmp_path, capsys):
    (tmp_path / "quota.toml").write_text('[equations]\nx = "-0.3"\n[initial]\nx = 1\n[outputs]\ndouble = "2*x"\n')
    command = ["simulate", str(tmp_path / "quota.toml"), "--t-end", "10", "--json", "-o", str(tmp_path / "run.csv")]
    assert main(command) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert (result["status"], result["behaviour"], result["average"]) == ("collapsed", "collapse", {"x": None})
    assert "leaves the domain at t = 3.33333" in err
    rows = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert rows.dtype.names == ("t", "x", "double") and rows["t"][[0, -1]] == pytest.approx([0, 10 / 3])
    assert_allclose(rows["double"], 2 - 0.6 * rows["t"], atol=1e-12)


@pytest.mark.parametrize(("output", "message"), [("run.xlsx", "names no format"), ("missing/run.csv", "no folder")])
def test_a_bad_output_is_refused_before_the_work(tmp_path, capsys, output, message):
    assert main([*CYCLE, "-o", str(tmp_path / output)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_pulses_are_counted_and_a_swept_interval_must_be_positive(tmp_path, capsys):
    path = tmp_path / "stocked.toml"
    path.write_text(
        '[equations]\nN = "-N"\n[parameters]\ngap = 1\n[initial]\nN = 0\n'
        '[pulses.add]\nevery = "gap"\nset = { N = "N + 1" }'
    )
    assert main(["simulate", str(path), "--t-end", "3", "--no-behaviour", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["pulses"] == {"add": 3} and result["final"]["N"] == pytest.approx(1 + np.exp(-1) + np.exp(-2))
    assert main(["run", str(path), "--vary", "gap=0:2:3", "--t-end", "3", "-o", str(tmp_path / "a.zarr")]) == 2
    assert "gap = 0" in capsys.readouterr().err

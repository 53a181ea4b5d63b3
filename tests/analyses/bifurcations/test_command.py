import json
import shlex

import numpy as np
import pytest
from pytest import approx

import ecosweep as es
from ecosweep.cli.main import main

MODEL = "leslie-gower-effort"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"bifurcations {MODEL}", "one parameter or of two"),
        (f"bifurcations {MODEL} --vary a1=0:1 --vary c=0:1 --vary m=0:1", "one parameter or of two"),
        (f"bifurcations {MODEL} --vary a1=0:1:50", "no count"),
        (f"bifurcations {MODEL} --vary a1=0.5", "LOW:HIGH"),
        (f"bifurcations {MODEL} --vary a1=1:1", "empty"),
        (f"bifurcations {MODEL} --vary a1=0:inf", "not finite"),
        (f"bifurcations {MODEL} --vary lamda=0:1", "'lambda'"),
        (f"bifurcations {MODEL} --vary u=0:1", "is a state"),
        (f"bifurcations {MODEL} --vary delta=0:1", "do not hold"),
        (f"bifurcations {MODEL} --vary a1=0:1 --plot a.txt", "picture format"),
        ("bifurcations threshold-delay --vary tau=0:1 --vary h=1:2 --cycles", "one parameter only"),
        ("bifurcations threshold-delay --vary tau=-1:1", "delay"),
        (f"run {MODEL} --vary c=1,2 --analyses threshold -o a.zarr", "--threshold NAME=FROM:TO"),
        (f"run {MODEL} --vary c=1,2 --threshold c=0:1 -o a.zarr", "both varied"),
        (f"run {MODEL} --vary c=1,2 --threshold a1=0:1 --threshold-steps 0 -o a.zarr", "threshold_steps"),
    ],
)
def test_a_bad_request_gets_one_message(command, line, words):
    status, out, err = command(line)
    assert (status, out) == (2, "")
    assert words in err


@pytest.mark.slow
def test_the_summary_and_the_json_give_the_hopf_point(command):
    status, out, _ = command(f"bifurcations {MODEL} --vary a1=0.4:0.7 --no-cycles --plot diagram.svg")
    assert status == 0
    assert "hopf at a1 = 0.525628795793" in out
    assert "l1 = -0.059758848: supercritical, with a cycle at larger a1" in out
    result = json.loads(command(f"bifurcations {MODEL} --vary a1=0.7:0.4 --json")[1])
    assert result["curves"] == []
    assert result["points"][1]["parameters"] == {"a1": approx(0.525628795793)}


@pytest.mark.slow
def test_the_diagram_is_solid_just_where_the_equilibrium_is_stable():
    (ax,) = es.plot(es.bifurcations(MODEL, {"a1": (0.45, 0.7)}), "w").axes
    solid = np.concatenate([line.get_xdata() for line in ax.lines if line.get_linestyle() == "-"])
    assert (solid.min(), solid.max()) == approx((0.45, 0.5256288), abs=1e-4)
    assert [text.get_text() for text in ax.texts] == ["H"]


@pytest.mark.slow
def test_curves_are_drawn_over_a_map_of_the_same_parameters_and_refused_over_another(command, tmp_path):
    store = es.sweep(MODEL, {"c": np.linspace(0.5, 1, 8), "a1": np.linspace(0.45, 0.7, 8)}, store="map.zarr")
    curves = command(f"bifurcations {MODEL} --vary a1=0.45:0.7 --vary c=0.5:1 --json")[1]
    (line,) = es.plot(store, curves=json.loads(curves)).axes[0].lines
    order = np.argsort(line.get_xdata())
    assert np.interp(0.7, *line.get_xydata()[order].T) == approx(0.5256288, abs=1e-5)

    (tmp_path / "curves.json").write_text(curves)
    assert command("plot map.zarr --curves curves.json -o read.png")[0] == 0
    assert command("plot map.zarr --bifurcations -o computed.png")[0] == 0
    for text, words in [
        (curves.replace('"c"', '"m"'), "map is over"),
        (curves[:99], "not JSON"),
        ("[]", "not a result"),
        (curves.replace('"hopf"', '"x"'), "not a result"),
    ]:
        (tmp_path / "curves.json").write_text(text)
        status, _, err = command("plot map.zarr --curves curves.json -o read.png")
        assert status == 2
        assert words in err

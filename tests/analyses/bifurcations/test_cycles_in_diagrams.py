import csv
import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import ecosweep as es
from ecosweep.analyses.bifurcations.cycles import cycles_at
from ecosweep.cli.main import main

CASES = Path(__file__).parents[2] / "cases"
FOLD, HOPF = 0.11586735227, 0.1226501119


@pytest.fixture(scope="module")
def fear():
    return es.bifurcations(CASES / "fear.toml", {"r0": (0.1, 0.2)}, cycles=True)


@pytest.mark.slow
def test_a_cycle_and_an_equilibrium_coexist_between_the_fold_of_cycles_and_the_hopf_point(fear):
    assert fear["coexistence"] == [approx([FOLD, HOPF], abs=1e-9)]
    (branch,) = fear["cycle_branches"]
    turn = int(np.argmin(branch["parameters"]["r0"]))
    assert branch["stable"] == [False] * turn + [True] * (len(branch["stable"]) - turn)
    assert "cycle-fold at r0 = 0.1158673523" in str(fear)


@pytest.mark.slow
def test_the_diagram_draws_unstable_cycles_apart_and_is_not_flattened_by_the_prey_alone(fear):
    prey, _, period = es.plot(json.loads(json.dumps(fear))).axes
    dashed, solid = (line.get_xdata() for line in period.lines if len(line.get_xdata()) > 1)
    assert [min(dashed), max(dashed), min(solid), max(solid)] == approx([FOLD, HOPF, FOLD, 0.2])
    assert [line.get_linestyle() for line in period.lines[:2]] == ["--", "-"]
    assert sorted(text.get_text() for text in period.texts) == ["H", "LPC"]
    assert prey.get_ylim()[1] < 2.1 * max(fear["cycle_branches"][0]["maximum"]["u"]) < 19


@pytest.mark.slow
def test_an_unstable_cycle_is_found_where_its_branch_meets_nothing_within_the_range(case):
    result = es.bifurcations(case("fear"), {"r0": (0.118, 0.121)}, cycles=True)
    assert sorted(set(branch["stable"]) == {True} for branch in result["cycle_branches"]) == [False, True]
    inner, outer = sorted(cycles_at(case("fear")), key=lambda cycle: max(cycle["state"]["u"]))
    assert (inner["stable"], outer["stable"]) == (False, True)


@pytest.mark.slow
def test_the_command_finds_the_growth_rate_that_a_yearly_cull_eradicates_and_writes_its_branches(tmp_path, capsys):
    table = tmp_path / "cull.csv"
    assert (
        main(["bifurcations", str(CASES / "yearly-cull.ode"), "--vary", "r=0.1:1", "--json", "--csv", str(table)]) == 0
    )
    (point,) = json.loads(capsys.readouterr().out)["cycle_points"]
    assert (point["type"], point["species"]) == ("cycle-branch", ["n"])
    assert point["parameters"]["r"] == approx(-np.log(0.7), abs=1e-9)
    with table.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["part"] == "cycle_branch" and row["stable"] == "True"]
    r, lowest = (np.array([float(row[key]) for row in rows]) for key in ("r", "minimum.n"))
    assert lowest == approx(np.maximum(100 * (0.7 * np.exp(r) - 1) / np.expm1(r), 0), abs=1e-6)
    assert r.min() == 0.1 and r.max() == 1


@pytest.mark.parametrize("forcing", ["t", "sin(t) + sin(2^0.5*t)", "exp(-t/100)*sin(t)"])
def test_a_forcing_that_does_not_repeat_is_refused(written, forcing):
    with pytest.raises(es.InputError, match="do not repeat"):
        es.bifurcations(written({"x": f"{forcing} - p*x"}, {"p": 1}), {"p": (0.5, 1)})

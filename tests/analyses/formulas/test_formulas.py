import copy
import json

import numpy as np
import pytest

from ecosweep import InputError
from ecosweep.analyses.formulas.checks import check_formulas
from ecosweep.analyses.formulas.report import derive_formulas
from ecosweep.analyses.stability.analyze import analyze
from ecosweep.cli.main import main
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.parser import parse
from ecosweep.models.files.loading import read_model

MODEL = read_model("leslie-gower-effort")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def derived():
    return derive_formulas(MODEL, analyze, 3600).text


def test_every_equilibrium_has_a_formula_that_agrees(derived):
    found = [e for e in derived["equilibria"] if e["points"]]
    assert (len(found), derived["without_formula"], derived["complete"]) == (6, [], True)
    assert {part["check"] for part in [derived, *found]} == {"agrees"}


def test_the_formulas_hold_at_other_values(derived):
    other = MODEL.with_values({"a1": 0.9, "c": 0.31, "k2": 0.7, "lambda": 0.4})
    verdicts = check_formulas(other, derived, analyze(other)["equilibria"])
    assert (verdicts.general, verdicts.without_formula) == ("agrees", [])
    assert "disagrees" not in [verdict["check"] for verdict in verdicts.equilibria]
    (u,) = (step["value"] for step in derived["equilibria"][-1]["state"] if step["name"] == "u")
    assert evaluate([parse(u)], other.parameters, np) == [pytest.approx(0.31 / (0.9 * 0.6 * 0.9))]


@pytest.mark.parametrize("part", ["state", "jacobian", "coefficients", "conditions", "existence"])
def test_a_wrong_formula_is_caught(derived, part):
    wrong = copy.deepcopy(derived)
    interior = wrong["equilibria"][-1]["short"]
    if part in ("conditions", "existence"):
        interior[part][0] = f"-({interior[part][0]})"
    else:
        interior[part][0]["value"] = f"1.00001*({interior[part][0]['value']})"
    assert check_formulas(MODEL, wrong, analyze(MODEL)["equilibria"]).equilibria[-1]["check"] == "disagrees"


def test_past_the_time_limit_the_command_says_what_is_missing(capsys):
    assert main(["analyze", "leslie-gower-effort", "--symbolic", "--json", "--time-limit", "0.001"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["complete"], len(result["without_formula"])) == (False, 6) and "time limit" in result["notes"][0]
    with pytest.raises(InputError, match="positive"):
        derive_formulas(MODEL, analyze, time_limit=float("nan"))

"""Equilibria and eigenvalues that were computed apart from ecosweep, at 40 digits or from closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest

from ecosweep import InputError
from ecosweep.analyses.stability.analyze import analyze
from ecosweep.cli.main import main
from ecosweep.models.files.loading import read_model

CASES = Path(__file__).parents[2] / "cases"
LESLIE = {
    (0, 0, 0): [0.7, 0.5, -1.05],
    (50, 0, 0): [35.4, 0.7, -0.5],
    (0, 0.0875, 0): [0.4125, -0.7, -1.05],
    (1.4403292181, 0, 0.8992531626): [0.7, -0.0072016461 + 0.7140200834j],
    (3.6608060797, 3.2907053197, 0): [1.6187276321, -0.1692351222 + 0.1844935594j],
    (1.4403292181, 1.3477880658, 0.1652822514): [-0.0105533554 + 0.3981627306j, -0.4135053305],
}
SIX = {(x, 0): False for x in (24.0567352635, 71.6650548199, 228.3349451801)} | {
    (x, 0.009 * x): stable for x, stable in ((23.9560001892, True), (83.2857601332, False), (158.065808652, True))
}
BISTABLE = {
    (1.706139461, 4.4269792736, 0): True,
    (0.6432876386, 3.4360782679, 7.4897673832): True,
    (1.5545145592, 4.3053351364, 1.8405928352): False,
}
PREDATOR_FREE = (238.6506005, 247.1380783, 0, 0)


def at(result, state):
    (match,) = (e for e in result["equilibria"] if np.allclose(list(e["state"].values()), state, rtol=1e-8, atol=0))
    return match


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "preset", "values", "count", "expected"),
    [
        ("leslie-gower-effort", None, {}, 6, LESLIE),
        slow(
            "variable-capacity", None, {}, 6, {(6.8965517241, 800, 2.5490487515): [0.0013864943 + 0.2138490378j, -0.01]}
        ),
        slow(
            "variable-capacity",
            None,
            {"h1": 0.2},
            6,
            {(6.8965517241, 800, 0.82491082045): [-0.000280172414 + 0.121654928j, -0.01]},
        ),
        slow(
            "stage-reserve",
            None,
            {},
            5,
            {
                (96.875, 205.8786764154, 1196.2552707121, 638.0028110465): [
                    -0.0954211423,
                    -0.6285677887 + 0.2967592071j,
                    -1.5628710538,
                ]
            },
        ),
        slow(
            "threshold-delay",
            None,
            {},
            2,
            {(51.1945392491, 9.2150170648): [-0.1938566553 + 0.4271060725j], (228.3349451801, 0): False},
        ),
        slow("threshold-delay", "slow-predator", {}, 2, {(158.065808652, 1.4225922779): [-0.017727297, -0.1922586019]}),
        slow("threshold-delay", "slow-predator", {"T1": 20, "T2": 30}, 6, SIX),
        slow(
            "toxic-reserve",
            None,
            {},
            3,
            {
                (0.163939899, 2.7934375579, 18.6336401786): [-1.048763684 + 0.3702369482j, -15.6202161276],
                (0, 0, 0): False,
                (1.706139461, 4.4269792736, 0): False,
            },
        ),
        slow(
            "toxic-reserve",
            "predator-free",
            {},
            2,
            {(1.6081386137, 2.7252313049, 0): [-0.9812516731, -1.2164492831, -2.7583852654]},
        ),
        slow("toxic-reserve", None, {"beta": 2}, 4, BISTABLE),
        slow(
            CASES / "lorenz.toml",
            None,
            {},
            3,
            {(0, 0, 0): False, (72**0.5, 72**0.5, 27): False, (-(72**0.5), -(72**0.5), 27): False},
        ),
    ],
)
def test_equilibria_and_their_eigenvalues_or_verdicts(name, preset, values, count, expected):
    result = analyze(read_model(name, preset, values))
    assert len(result["equilibria"]) == count
    for state, truth in expected.items():
        found = at(result, state)
        if not isinstance(truth, bool):
            upper_half = [complex(*pair) for pair in found["eigenvalues"] if pair[1] >= 0]
            np.testing.assert_allclose(upper_half, truth, rtol=0, atol=1e-9)
            truth = truth[0].real < 0
        assert found["stable"] is truth
        assert found["hurwitz"]["stable"] is truth


@pytest.mark.parametrize(("a1", "stable"), [(0.52489, True), (0.52562879579, True), (0.5256287958, False)])
def test_the_verdict_is_sharp_at_a_hopf_point(a1, stable):
    interior = [
        e
        for e in analyze(read_model("leslie-gower-effort", values={"a1": a1}))["equilibria"]
        if all(e["state"].values())
    ]
    assert [(e["stable"], e["hurwitz"]["stable"]) for e in interior] == [(stable, stable)]


@pytest.mark.slow
def test_lines_are_listed_once_and_zero_over_zero_is_singular():
    result = analyze("stage-reserve")
    lines = [e for e in result["equilibria"] if e["kind"] == "non-isolated"]
    assert [(round(e["state"]["x1"], 4), e["state"]["y2"], e["stable"]) for e in lines] == [
        (0, 0, None),
        (238.6506, 0, None),
    ]
    point = at(result, PREDATOR_FREE)
    assert (point["kind"], point["eigenvalues"], point["hurwitz"]["stable"]) == ("singular", [], None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effort", "lost"),
    [(5, False), (26, False), (26.95, False), (26.9523, False), (26.955, True), (28, True), (90, True)],
)
def test_perturbations_show_that_predators_are_lost_beyond_their_threshold(effort, lost):
    result = analyze(read_model("stage-reserve", values={"E2": effort}))
    point = at(result, PREDATOR_FREE)
    assert (point["stable"], point["perturbed"]) == (lost, True)
    assert result["regime"] == ("x1+x2" if lost else "x1+x2+y1+y2")


def test_a_model_that_depends_on_time_is_told_why_it_has_no_equilibria():
    with pytest.raises(InputError, match="depend on t.*trajectories"):
        analyze(CASES / "seasonal-harvest.toml")


def test_the_command_prints_a_table_and_the_same_as_json(capsys):
    assert main(["analyze", "leslie-gower-effort"]) == 0
    table = capsys.readouterr().out
    assert "6 equilibria in the nonnegative domain" in table
    assert "-0.010553355 +/- 0.39816273i, -0.41350533" in table

    assert main(["analyze", "leslie-gower-effort", "--json"]) == 0
    first = json.loads(capsys.readouterr().out)["equilibria"][0]
    one, a1, a2, a3 = np.poly([complex(*pair) for pair in first["eigenvalues"]])
    assert first["kind"] == "stable focus"
    np.testing.assert_allclose(first["hurwitz"]["coefficients"], [one, a1, a2, a3], rtol=1e-12)
    np.testing.assert_allclose(first["hurwitz"]["minors"], [a1, a1 * a2 - a3, a3 * (a1 * a2 - a3)], rtol=1e-11)

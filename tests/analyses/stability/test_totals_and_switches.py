"""Equilibria on the level set of the start and on switches, against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest

import ecosweep as es
from ecosweep.cli.main import main
from ecosweep.models.files.toml_reader import model_from_text

CASES = Path(__file__).parents[2] / "cases"


def model_of(equations, **starts):
    lines = ["[equations]", *(f'{x} = "{rate}"' for x, rate in equations.items()), "[initial]"]
    return model_from_text("\n".join(lines + [f"{x} = {starts.get(x, 1)}" for x in equations]), "test")


def states(result):
    return [list(e["state"].values()) for e in result["equilibria"]]


def test_an_endemic_disease_is_stable_at_the_total_of_the_start():
    result = es.analyze(CASES / "sir-births.toml")
    np.testing.assert_allclose(states(result), [[220, 780 / 11, 7800 / 11], [1000, 0, 0]], rtol=1e-12)
    endemic, healthy = result["equilibria"]
    assert (result["regime"], result["complete"], healthy["stable"]) == ("S+I+R", True, False)
    assert result["conserved"] == [{"weights": {"S": 1, "I": 1, "R": 1}, "total": 1000}]
    np.testing.assert_allclose(healthy["eigenvalues"], [[0.39, 0], [-0.01, 0]], atol=1e-14)
    np.testing.assert_allclose(endemic["hurwitz"]["coefficients"], [1, 0.5 / 11, 0.0039], rtol=1e-12)
    assert "S + I + R = 1000" in str(result)


def test_a_counter_is_left_out():
    result = es.analyze(CASES / "landings-counter.toml")
    assert states(result) == [[pytest.approx(70), None], [0, None]]
    assert (result["regime"], result["counters"]) == ("N", ["landed"])
    np.testing.assert_allclose(result["equilibria"][0]["eigenvalues"], [[-0.7, 0]])


def test_a_clock_and_a_pulse_are_refused():
    with pytest.raises(es.InputError, match="time, which .* stands for"):
        es.analyze(CASES / "measles-clock.toml")
    with pytest.raises(es.InputError, match="simulate"):
        es.analyze(CASES / "yearly-cull.ode")


def test_a_stock_held_at_its_threshold_is_stable_and_yields_its_growth():
    result = es.analyze(CASES / "on-off.toml")
    held, origin = result["equilibria"]
    assert (result["regime"], result["complete"], held["sliding"], origin["sliding"]) == ("N", True, True, False)
    assert (held["state"], held["eigenvalues"]) == ({"N": pytest.approx(40)}, [])
    assert held["outputs"] == {"harvest": pytest.approx(12, rel=1e-12)}


@pytest.mark.slow
def test_the_eliminated_state_can_be_absent_or_tiny():
    result = es.analyze(model_of({"N": "1e-14*P - N*P", "P": "N*P - 1e-14*P"}))
    np.testing.assert_allclose(states(result), [[1e-14, 2], [2, 0]], rtol=1e-12)
    result = es.analyze(model_of({"a": "a*b/(1 + b)", "b": "-a*b/(1 + b)"}))
    assert (states(result), result["regime"]) == ([[2, 0], [0, 2]], "a")


@pytest.mark.slow
def test_a_total_does_not_take_the_place_of_the_rate_that_rules_a_face_out():
    result = es.analyze(CASES / "robertson.toml")
    assert (states(result), result["complete"]) == ([[0, 0, pytest.approx(1)]], True)
    assert result["equilibria"][0]["kind"] == "non-hyperbolic"


@pytest.mark.slow
def test_a_total_with_a_delay_has_no_root_at_zero():
    result = es.analyze(model_of({"S": "I(t - 1) - 2*S*I", "I": "2*S*I - I(t - 1)"}))
    np.testing.assert_allclose(states(result), [[0.5, 1.5], [2, 0]], rtol=1e-14)
    assert result["regime"] == "S+I"
    root = complex(*result["equilibria"][0]["eigenvalues"][0])
    assert abs(root + 2 + np.exp(-root)) < 1e-9


@pytest.mark.slow
def test_the_motion_along_a_switch_decides_with_the_push_towards_it():
    # On x = 1 the harvest takes what x gains, and y' = y (1 - y) + (2 - y)/2 is left.
    flux = "where(x > 1, 9, 0)"
    result = es.analyze(model_of({"x": f"3 - x - y - {flux}", "y": f"y*(1 - y) + {flux}/2"}))
    (held,) = (e for e in result["equilibria"] if e["sliding"])
    y = (0.5 + 4.25**0.5) / 2
    np.testing.assert_allclose([held["state"]["y"], *held["eigenvalues"][0]], [y, 0.5 - 2 * y, 0], rtol=1e-12)
    assert (len(held["eigenvalues"]), held["stable"], held["hurwitz"]["stable"]) == (1, True, True)

    repelled = es.analyze(model_of({"x": "2*heaviside(x - 1) - x", "y": "x - y"}))["equilibria"][-1]
    assert (repelled["sliding"], repelled["kind"], repelled["stable"]) == (True, "saddle", False)


@pytest.mark.slow
def test_two_stocks_can_be_held_at_once_however_their_rules_are_written():
    equations = {
        "x": "x*(1 - x) - where(x > 0.5, 0.45*x, 0) - where(2*x < 1, 0, 0.45*x) + 0.01*(y - x)",
        "y": "y*(1 - y) - where(y > 0.4, 0.9*y, 0) + 0.01*(x - y)",
    }
    result = es.analyze(model_of(equations))
    np.testing.assert_allclose(states(result), [[0.5, 0.4], [0, 0]])
    assert (result["regime"], result["complete"]) == ("x+y", True)


@pytest.mark.slow
def test_varying_a_start_varies_the_total_and_a_stored_point_can_be_analyzed(tmp_path, capsys):
    store = str(tmp_path / "herd.zarr")
    vary = {"S": [100, 800], "beta": [1, 4]}
    data = es.sweep(CASES / "sis-closed.toml", vary, store=store, analyses=["stability"], keep_eigenvalues=True)
    model = es.load_model(CASES / "sis-closed.toml")
    total = np.array(vary["S"])[:, None] + model.initial["I"]
    endemic = total - 1000 * model.parameters["gamma"] / np.array(vary["beta"])
    assert (data.complete.values == 1).all() and data.sizes["mode"] == 1
    np.testing.assert_array_equal(data.n_equilibria, 1 + (endemic > 0))
    np.testing.assert_allclose(data.equilibrium.sel(state="I").max("slot"), np.maximum(endemic, 0), rtol=1e-12)

    capsys.readouterr()
    assert main(["analyze", store, "--at", "S=800", "--at", "beta=4", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["equilibria"][0]["state"]["I"] == pytest.approx(endemic[1, 1])
    assert main(["analyze", "toxic-reserve", "--at", "E=1"]) == 2


@pytest.mark.slow
def test_a_map_counts_the_stock_that_is_held(tmp_path):
    effort, threshold = np.array([1, 2.9, 3.1, 7]), np.array([10, 40, 90])
    data = es.sweep(CASES / "on-off.toml", {"E": effort, "T": threshold}, analyses=["stability"])
    free = 100 * (1 - effort[:, None] / 5)
    assert (data.complete.values == 1).all() and (data.n_stable.values == 1).all()
    np.testing.assert_array_equal(data.sliding.max("slot"), free < threshold)
    stock = np.maximum(free, threshold)
    np.testing.assert_allclose(data.equilibrium_output.max("slot")[..., 0], stock * (1 - stock / 100) / 2, rtol=1e-11)


@pytest.mark.slow
def test_forty_patches_are_proved_to_have_one_positive_equilibrium():
    result = es.analyze(CASES / "coast.toml")
    assert (result["complete"], [e["stable"] for e in result["equilibria"]]) == (True, [True, False])

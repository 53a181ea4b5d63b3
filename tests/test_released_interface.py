"""A program written against the first release, using each public name as its manual did. Add to it; never edit it."""

import inspect
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ecosweep as es
from ecosweep.cli.main import main

FISHERY = """
[equations]
x = "r*x*(1 - x/K) - q*E*x"
[parameters]
r = 1
K = 10
q = 1
E = 0.25
p = 2
c = 4
delta = 0.1
[initial]
x = 1
[presets.closed]
E = 0
[economics]
catch = "q*E*x"
rent = "(p*q*x - c)*E"
discount = "delta"
controls = { E = [0, 2] }
"""
RELEASED_FLAGS = Path(__file__).with_name("released-flags.txt").read_text(encoding="utf-8").splitlines()


@pytest.fixture
def fishery(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fishery.toml").write_text(FISHERY, encoding="utf-8")
    return "fishery.toml"


def test_models(fishery):
    model = es.load_model(fishery, preset="closed", values={"K": 20, "x": 8})
    assert isinstance(model, es.Model) and es.load_model(model).parameters == model.parameters
    assert (model.name, model.states, model.outputs) == ("fishery", ("x",), ("catch", "rent"))
    assert (model.parameters["E"], model.parameters["K"], model.initial["x"]) == (0, 20, 8)
    assert (model.domain, model.bounds["x"], model.presets) == ("nonnegative", (0, np.inf), {"closed": {"E": 0}})
    assert (model.text, model.description, model.source) == (FISHERY, "", "")
    assert model.with_values({"initial_x": 3}, preset="closed").initial["x"] == 3
    assert pickle.loads(pickle.dumps(model)).parameters == model.parameters
    assert "x' = " in repr(model) and "<math" in model._repr_html_()
    with pytest.raises(es.InputError) as refusal:
        es.load_model("no-such-model")
    assert isinstance(refusal.value, ValueError) and es.__version__


def test_a_python_function():
    model = es.model_from_function(
        lambda t, state, p: p["r"] * state * (1 - p["A"] @ state),
        initial={"x": 0.1, "y": 0.2},
        parameters={"r": 1.0, "A": np.array([[1.0, 0.5], [0.6, 1.0]])},
        name="pair",
        domain="nonnegative",
        bounds={"x": (0, 5)},
        outputs={"total": lambda t, state, p: jnp.sum(state)},
    )
    assert isinstance(model, es.Model) and model.parameters["A_1_0"] == 0.6 and "total" in model.text


def test_one_parameter_set(fishery):
    found = es.analyze(fishery, search_effort=1)
    assert isinstance(found, dict) and "Regime" in str(found)
    released = ["model", "parameters", "domain", "bounds", "status", "regime", "equilibria"]
    assert [key for key in found if key in released] == released
    stable = found["equilibria"][0]
    assert {"state", "outputs", "eigenvalues", "stable", "perturbed", "kind", "dimension", "hurwitz"} <= stable.keys()
    assert (found["regime"], stable["state"]["x"], stable["kind"]) == ("x", pytest.approx(7.5), "stable node")

    run = es.simulate(fishery, t_end=100, times=[0, 2, 100], rtol=1e-9)
    assert (run["status"].item(), run["behaviour"].item()) == ("ok", "equilibrium")
    expected = 7.5 / (1 + 6.5 * np.exp(-0.75 * np.array([0, 2, 100])))
    np.testing.assert_allclose(run["trajectory"].sel(state="x"), expected, rtol=1e-7)
    assert es.plot(run, output="series.png").axes and Path("series.png").stat().st_size

    diagram = es.bifurcations(fishery, {"E": (0, 2)})
    assert [point["parameters"]["E"] for point in diagram["points"]] == [pytest.approx(1)]
    assert diagram["branches"] and es.plot(diagram, "x").axes


@pytest.mark.slow
def test_harvests(fishery):
    assert es.optimize(fishery, "bionomic")["solutions"][0]["state"]["x"] == pytest.approx(2)
    largest = es.optimize(fishery, "msy", persist=True)
    assert largest["solutions"][0]["controls"]["E"] == pytest.approx(0.5) and es.plot(largest).axes
    best = es.optimize(fishery, "steady")["solutions"][0]
    assert best["state"]["x"] == pytest.approx(2.5 * (1.1 + np.sqrt(1.21 + 0.16))) and best["shadow_prices"]
    path = es.optimize(fishery, "path", t_end=10, floor={"x": 0.5}, compare=[{"E": 0.2}])["solutions"][0]
    assert path["value"] > 0 and path["arcs"]


def test_sweeps_stores_and_queries(fishery):
    vary = {"E": np.array([0.25, 0.5, 1.5]), "K": [10, 20]}
    result = es.sweep(fishery, vary, t_end=100, store="map.zarr", workers=1, overwrite=True, progress=False)
    assert float(result.final.sel(state="x", E=0.5, K=20)) == pytest.approx(10)
    assert es.open_store("map.zarr")["status"].values.tolist() == [[1, 1]] * 3
    assert es.plot(result, "average.catch", x="E", y="K", log=False, output="catch.png").axes
    assert es.plot("map.zarr", "equilibrium", at={"K": 10}).axes

    best = es.query("map.zarr", "stable and catch > 0", columns="E,K,catch", sort="catch", top=1)
    assert (best.count(), best.missing, best.points) == (4, 0, 6)
    assert best.to_pandas()["catch"].tolist() == [pytest.approx(5)] and best.export("best.csv") == 1
    catch = es.follow("map.zarr", "stable x", rank=0)["equilibrium_output"].sel(output="catch", K=10)
    np.testing.assert_allclose(catch, [1.875, 2.5, np.nan])

    sample = es.sweep(fishery, {"E": (0.1, 0.9), "K": (1, 100, "log")}, sample="sobol", points=8, seed=1)
    assert sample["n_stable"].values.tolist() == [1] * 8
    assert es.sweep(fishery, pd.DataFrame({"E": [0.5, 1.5], "initial_x": [1, 2]}))["regime"].size == 2


@pytest.mark.parametrize(
    ("name", "positional"),
    [
        ("load_model", "model preset values"),
        ("model_from_function", "f initial parameters"),
        ("analyze", "model"),
        ("simulate", "model t_end"),
        ("bifurcations", "model vary"),
        ("optimize", "model goal"),
        ("sweep", "model vary"),
        ("open_store", "location"),
        ("query", "source expression"),
        ("follow", "source equilibrium rank"),
        ("plot", "source variable"),
    ],
)
def test_positional_arguments_keep_their_names_and_places(name, positional):
    names = positional.split()
    assert list(inspect.signature(getattr(es, name)).parameters)[: len(names)] == names


@pytest.mark.parametrize("line", RELEASED_FLAGS, ids=lambda line: line.split()[0])
def test_every_released_flag_is_still_offered(line, capsys):
    command, *flags = line.split()
    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = capsys.readouterr().out.replace(",", " ").replace("[", " ").replace("]", " ").split()
    assert [flag for flag in flags if flag not in offered] == []

"""Steady harvests that are proved complete, and those of models with totals, counters, jumps and data."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import ecosweep as es

CASES = Path(__file__).parents[2] / "cases"
pytestmark = pytest.mark.slow


def sample(model, ranges, **options):
    vary = {name: (*ends, "log") for name, ends in ranges.items()}
    return es.sweep(model, vary, sample="sobol", points=128, analyses="steady", workers=1, **options)


def test_a_quota_follows_the_golden_rule():
    result = es.optimize(CASES / "quota.toml", "steady")
    (best,) = result["solutions"]
    assert [best["state"]["x"], best["controls"]["h"], best["shadow_prices"]["x"]] == approx([0.45, 0.12375, 0.901])
    assert result["complete"] and "It is proved" in str(result)

    swept = sample(CASES / "quota.toml", {"r": (0.2, 1), "K": (0.3, 3), "b": (0.05, 0.6), "delta": (0.01, 0.15)})
    assert swept["steady_state"].values[:, 0] == approx((swept["K"] / 2 * (1 - swept["delta"] / swept["r"])).values)
    assert (swept["complete"] == 1).all() and (swept["steady_complete"] == 1).all()


def lake_states(b, c, rho):
    """Where the loading that holds x still also has the marginal benefit that the adjoint equation asks for."""

    def condition(x):
        return 2 * c * x * (b * x - x * x / (1 + x * x)) - (rho + b - 2 * x / (1 + x * x) ** 2)

    x = np.geomspace(1e-3, 20, 20_000)
    roots = [brentq(condition, x[k], x[k + 1], xtol=1e-14) for k in np.flatnonzero(np.diff(condition(x) > 0))]
    return [x for x in roots if 0.001 < b * x - x * x / (1 + x * x) < 1]


def test_a_lake_keeps_all_its_steady_states():
    def interior(result):
        return sorted(s["state"]["x"] for s in result["solutions"] if s["control_kinds"]["u"] == "interior")

    result = es.optimize(CASES / "lake-loading.toml", "steady")
    assert interior(result) == approx([0.3443348879, 0.8771169567, 1.695051400]) and result["complete"]

    swept = sample(CASES / "lake-loading.toml", {"b": (0.45, 0.7), "c": (0.3, 2), "rho": (0.01, 0.2)}, solutions=6)
    loading, state = swept["steady_control"].values[..., 0], swept["steady_state"].values[..., 0]
    for k, values in enumerate(zip(*(swept[name].values for name in ("b", "c", "rho")), strict=True)):
        assert sorted(state[k, (loading[k] > 0.001) & (loading[k] < 1)]) == approx(lake_states(*values))


def test_persist_gives_the_best_steady_state_with_both_species():
    result = es.optimize(CASES / "fear-harvest.toml", "steady", persist=True)
    (best,) = result["solutions"]
    assert result["complete"]
    assert [*best["controls"].values(), best["rent"]] == approx([2.553325754, 3.711969481, 7.338994907])
    swept = es.sweep(CASES / "fear-harvest.toml", {"delta": [0.05]}, analyses="steady", persist=True, workers=1)
    assert swept["steady_rent"].item() == approx(7.338994907)


def test_the_textbook_fishery_is_proved_complete_for_every_goal(gordon):
    assert [es.optimize(gordon, goal)["complete"] for goal in ("bionomic", "msy", "steady")] == [True] * 3
    unprofitable = es.optimize(gordon.with_values({"c": 10}), "bionomic")
    assert unprofitable["cases"][0]["reason"].startswith("none exists")


def test_without_a_proof_nothing_found_is_not_worded_as_none(gordon, monkeypatch):
    monkeypatch.setattr("ecosweep.kernels.harvest.proof.MOST_UNKNOWNS", 0)
    result = es.optimize(gordon.with_values({"c": 10}), "bionomic")
    assert not result["complete"] and "none exists" not in str(result) and "not proved" in str(result)
    assert es.optimize(gordon, "steady")["solutions"][0]["state"]["x"] == approx(45.8429551)


def test_a_closed_system_is_harvested_on_the_level_set_of_its_start(written):
    """Space is free or taken, so this is the logistic fishery with K the total, and `landed` only counts."""
    equations = {"free": "q*E*x - b*x*free", "x": "b*x*free - q*E*x", "landed": "q*E*x"}
    economics = 'rent = "(q*x - 1.5)*E"; catch = "q*E*x"; discount = 0.05; controls = { E = [0, 10] }'
    model = written(equations, {"b": 0.71 / 80.5, "q": 0.1, "E": 1}, {"free": 60.5, "x": 20, "landed": 0}, economics)
    result = es.optimize(model, "steady")
    state = result["solutions"][0]["state"]
    assert [state["x"], state["free"]] == approx([45.8429551, 80.5 - 45.8429551]) and np.isnan(state["landed"])
    assert result["conserved"] == [{"weights": {"free": 1, "x": 1}, "total": 80.5}] and result["counters"] == ["landed"]
    assert result["solutions"][0]["stable"] is True

    swept = es.sweep(model, {"x": [10.0, 20.0]}, analyses="msy", workers=1)
    assert swept["msy_catch"].values == approx(0.71 / 80.5 * np.array([70.5, 80.5]) ** 2 / 4)


def test_a_stock_held_at_its_threshold_counts_among_the_steady_harvests(written):
    equations = {"N": "0.5*N*(1 - N/100) - where(N > 70, 0.1*E*N, 0)"}
    economics = (
        'rent = "where(N > 70, 0.1*E*N, 0) - 2*E"; catch = "where(N > 70, 0.1*E*N, 0)"; discount = 0.05;'
        " controls = { E = [0, 10] }"
    )
    model = written(equations, {"E": 4}, {"N": 90}, economics)
    held = 0.5 * 70 * 0.3
    entered = es.optimize(model, "bionomic")["solutions"][0]
    assert [entered["state"]["N"], entered["controls"]["E"], entered["catch"]] == approx([70, held / 2, held])
    assert entered["stable"] is True
    catch, rent = es.optimize(model, "msy")["solutions"]
    assert [catch["catch"], rent["rent"]] == approx([held, held - 2 * 1.5], rel=1e-6)


def test_a_path_reads_a_table_of_data_as_it_would_the_formula(tmp_path):
    text = (CASES / "gordon-schaefer.toml").read_text(encoding="utf-8")
    (tmp_path / "formula.toml").write_text(text.replace("(p*q*x", "((1 + min(t, 4)/8)*q*x"), encoding="utf-8")
    table = "[data.price]\ntimes = [0, 1, 4, 10]\nvalues = [1, 1.125, 1.5, 1.5]\n"
    (tmp_path / "table.toml").write_text(text.replace("(p*q*x", "(price(t)*q*x") + table, encoding="utf-8")
    paths = [es.optimize(tmp_path / f"{name}.toml", "path", t_end=8)["solutions"][0] for name in ("formula", "table")]
    assert paths[1]["value"] == approx(paths[0]["value"], rel=1e-6) and paths[1]["verified"]
    with pytest.raises(es.InputError, match="covers 0 to 10"):
        es.optimize(tmp_path / "table.toml", "path", t_end=12)


def test_a_pulsed_model_is_refused(gordon_file, tmp_path):
    pulse = '[pulses.cull]\nevery = 1\nset = { x = "0.9*x" }\n'
    (tmp_path / "pulsed.toml").write_text(gordon_file.read_text(encoding="utf-8") + pulse, encoding="utf-8")
    with pytest.raises(es.InputError, match="pulses.*--t-end"):
        es.optimize(tmp_path / "pulsed.toml", "path", t_end=5)

"""Sensitivities against closed forms."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ecosweep as es
from ecosweep.cli.main import main

CASES = Path(__file__).parents[1] / "cases"
FISHERY = CASES / "gordon-schaefer.toml"


def model(folder, equations, parameters, initial, top=""):
    tables = {"equations": equations, "parameters": parameters, "initial": initial}
    lines = [f"[{title}]\n" + "".join(f"{k} = {v!r}\n" for k, v in table.items()) for title, table in tables.items()]
    (folder / "model.toml").write_text("\n".join([top, *lines]))
    return folder / "model.toml"


def column(result, key="elasticity"):
    return {name: entry[key] for name, entry in result["parameters"].items()}


def closed_form(function, values):
    """Elasticities by a complex step, which has no truncation error."""
    return {k: function(**values | {k: v * (1 + 1e-30j)}).imag / 1e-30 / function(**values) for k, v in values.items()}


def assert_exact(result, function, source=FISHERY, tolerance=1e-9):
    values = {name: es.load_model(source).parameters[name] for name in result["parameters"]}
    assert column(result) == pytest.approx(closed_form(function, values), abs=tolerance)
    assert all(column(result, "exact").values())


def stock(r, K, q, E, **_):
    return K * (1 - q * E / r)


def golden_rule(r, K, q, p, c, delta, **_):
    b = c / (p * q * K) + 1 - delta / r
    return K / 4 * (b + np.sqrt(b**2 + 8 * c * delta / (p * q * K * r)))


def logistic(r, K, q, E, **_):
    start, level = es.load_model(FISHERY).initial["x"], stock(r, K, q, E)
    return level / (1 + (level / start - 1) * np.exp(-(r - q * E) * 3))


@pytest.mark.parametrize(
    ("of", "function"),
    [
        ("x", stock),
        ("catch/K", lambda K, q, E, r: q * E * stock(r, K, q, E) / K),
        ("max_real", lambda r, q, E, K: q * E - r),
    ],
)
def test_elasticities_of_an_equilibrium_are_exact(of, function):
    assert_exact(es.sensitivity(FISHERY, of), function)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("of", "function", "settings"),
    [
        ("final.x", logistic, {"t_end": 3}),
        ("msy_catch", lambda r, K, **_: r * K / 4, {}),
        ("bionomic_control.E", lambda r, K, q, p, c, **_: r / q * (1 - c / (p * q * K)), {}),
        ("steady_state.x", golden_rule, {}),
    ],
)
def test_elasticities_of_trajectories_and_harvests_are_exact(of, function, settings):
    assert_exact(es.sensitivity(FISHERY, of, **settings), function)


@pytest.mark.slow
def test_the_period_and_the_average_of_a_cycle_have_exact_elasticities(tmp_path):
    """The cycle is a circle of radius sqrt(mu/a) about (c, c), run through at the speed w + b mu/a."""
    growth, speed = "(mu - a*((x - c)^2 + (y - c)^2))", "(w + b*((x - c)^2 + (y - c)^2))"
    equations = {"x": f"{growth}*(x - c) - {speed}*(y - c)", "y": f"{growth}*(y - c) + {speed}*(x - c)"}
    values = {"mu": 0.5, "a": 0.8, "w": 1.1, "b": 0.3, "c": 2.0}
    path = model(tmp_path, equations, values, {"x": 2.1, "y": 2})
    result = es.sensitivity(path, "period*long_run_average.x", t_end=60)
    assert_exact(result, lambda mu, a, w, b, c: 2 * np.pi / (w + b * mu / a) * c, path, 1e-8)


@pytest.mark.slow
def test_a_conserved_total_stays_fixed(tmp_path):
    path = model(tmp_path, {"S": "g*I - b*S*I", "I": "b*S*I - g*I"}, {"b": 0.002, "g": 0.5}, {"S": 990, "I": 10})
    assert_exact(es.sensitivity(path, "I"), lambda b, g: 1000 - g / b, path)


@pytest.mark.slow
def test_across_a_jump_differences_stand_in_and_say_so(tmp_path):
    path = model(tmp_path, {"x": "where(x < T, a, b)*x"}, {"a": 1.0, "b": 0.25, "T": 2.0}, {"x": 1})
    result = es.sensitivity(path, "final.x", t_end=2)
    expected = closed_form(lambda a, b, T: T * np.exp(b * (2 - np.log(T) / a)), {"a": 1.0, "b": 0.25, "T": 2.0})
    assert column(result) == pytest.approx(expected, abs=1e-7) and not any(column(result, "exact").values())
    assert "differences" in str(result)


def test_sobol_indices_of_ishigamis_function(tmp_path):
    equation = {"x": "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a) - x"}
    path = model(tmp_path, equation, dict.fromkeys("abc", 0), {"x": 0}, 'domain = "real"')
    result = es.sensitivity(path, "x", method="sobol", vary=dict.fromkeys("abc", (-np.pi, np.pi)))
    for key, expected in {"first": [0.3139, 0.4424, 0], "total": [0.5576, 0.4424, 0.2437]}.items():
        assert list(column(result, key).values()) == pytest.approx(expected, abs=0.01)
        for (low, high), value in zip(column(result, f"{key}_interval").values(), expected, strict=True):
            assert low < value < high < low + 0.12
    assert (result["samples"], result["missing"]) == (5 * 4096, 0)
    widths = [bar.get_width() for bar in es.plot(result).axes[0].patches]
    assert widths == [*(result["parameters"][name][key] for key in ("first", "total") for name in "abc")]


def test_partial_rank_correlations_agree_with_the_inverse_of_the_correlation_matrix():
    ranges = {"r": (0.6, 1), "K": (50, 100), "E": (1, 3), "p": (1, 2)}
    result = es.sensitivity(FISHERY, "x", method="prcc", vary=ranges, points=300, seed=4)
    points = stats.qmc.scale(stats.qmc.LatinHypercube(4, rng=4).random(300), *np.transpose(list(ranges.values())))
    values = stock(points[:, 0], points[:, 1], 0.1, points[:, 2])
    inverse = np.linalg.inv(stats.spearmanr(np.c_[points, values]).statistic)
    expected = -inverse[4, :4] / np.sqrt(np.diag(inverse)[:4] * inverse[4, 4])
    assert list(column(result, "prcc").values()) == pytest.approx(expected, abs=1e-9)
    low, high = result["parameters"]["p"]["prcc_interval"]
    assert low < 0 < high


@pytest.mark.parametrize("method", ["sobol", "prcc"])
def test_samples_without_the_species_are_counted(method, capsys):
    flags = ["--vary", "E=0:14.2", "--vary", "K=50:100", "--method", method, "--points", "256", "--json"]
    assert main(["sensitivity", str(FISHERY), "--of", "x", *flags]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)  # the stock is lost above E = r/q = 7.1
    assert result["missing"] == result["samples"] / 2 and f"at {result['missing']} of the" in printed.err
    if method == "sobol":
        assert column(result, "existence") == pytest.approx({"E": 1, "K": 0}, abs=0.1)


@pytest.mark.parametrize(
    ("of", "keywords", "words"),
    [
        ("cacth", {}, "catch"),
        ("final.x", {}, "--t-end"),
        ("x", {"t_end": 5}, "no effect"),
        ("x", {"method": "elasticity", "points": 100}, "no sample"),
        ("x", {"vary": {"E": (8, 9)}, "follow": "x"}, "none of the"),
        ("x", {"follow": "unstable x"}, "no equilibrium is"),
        ("r", {}, "names no result"),
    ],
)
def test_bad_requests(of, keywords, words):
    with pytest.raises(es.InputError, match=words):
        es.sensitivity(FISHERY, of, **keywords)

import numpy as np
import pytest
import sympy

from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.functions import FUNCTIONS
from ecosweep.models.expressions.parser import parse
from ecosweep.models.expressions.tree import names_in
from ecosweep.models.symbolic.abbreviations import LONGEST, Abbreviations, lumped
from ecosweep.models.symbolic.derivation import _Derivation, _hurwitz_conditions
from ecosweep.models.symbolic.forms import symbol, to_sympy, written
from ecosweep.models.symbolic.job import DerivationJob


def derivation(rates, low=-np.inf):
    trees = [parse(rate) for rate in rates.values()]
    parameters = dict.fromkeys(names_in(trees) - rates.keys(), 0.5)
    return _Derivation(
        DerivationJob(list(rates), trees, parameters, dict.fromkeys(rates, (low, np.inf)), {}, {})
    ).results()


def equilibria(low=-np.inf, **rates):
    results = list(derivation(rates, low))
    return [result["equilibrium"] for result in results if "equilibrium" in result], results[-1]["complete"]


def points(found, **parameters):
    for equilibrium in found:
        values = dict(parameters)
        for step in equilibrium["state"]:
            (values[step["name"]["text"]],) = evaluate([parse(step["value"]["text"])], values, np)
        if all(evaluate([parse(test["text"]) for test in equilibrium["region"]], values, np)):
            yield tuple(round(values[key], 9) for key in sorted(values.keys() - parameters.keys()))


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ({"x": "y - x", "y": "x*(a - z) - y", "z": "x*y - 3*z"}, [(-3, -3, 3), (0, 0, 0), (3, 3, 3)]),
        ({"x": "x^2 + y^2 - a - 1", "y": "x^2 - y^2 - a + 1"}, [(-2, -1), (-2, 1), (2, -1), (2, 1)]),
        ({"x": "x*(a - x) - y", "y": "y*(1 - y/x)"}, [(3, 3), (4, 0)]),  # 0/0 at the origin
        ({"x": "x*(a - x) - min(3*x, 1.75)"}, [(0,), (3.5,)]),
    ],
)
def test_the_closed_forms_are_all_the_equilibria(rates, expected):
    found, complete = equilibria(**rates)
    assert complete and sorted(points(found, a=4.0)) == expected


@pytest.mark.parametrize(
    "rates",
    [
        {"x": "x*(r - d - x - y/(h + x))", "y": "y*((1 - m)*x/(h + x) - q - d*r)"},
        {"x": "x*(r*(1 - x) - q/(h + x))"},
        {"x": "r*x*(1 - x) - q + d"},
        {"x": "r - x^2 - q", "y": "(d - h)*y^2 + x*y - m"},
    ],
)
def test_the_conditions_of_existence_hold_just_where_the_formulas_give_a_point_in_the_domain(rates):
    random, seen = np.random.default_rng(0), set()
    parameters = {label: random.uniform(0, 1, 2000) ** 2 for label in "rdhmq"}
    for equilibrium in equilibria(0.0, **rates)[0]:
        short, values, inside = equilibrium["short"], dict(parameters), np.full(2000, True)
        for step in equilibrium["state"]:
            (values[step["name"]["text"]],) = evaluate([parse(step["value"]["text"])], values, np)
            inside &= values[step["name"]["text"]] >= 0
        for part in short["definitions"]:
            (values[part["name"]["text"]],) = evaluate([parse(part["value"]["text"])], values, np)
        exists = np.full(2000, short["existence"] is not None)
        for condition in short["existence"] or []:
            exists &= evaluate([parse(condition["text"])], values, np)[0] > 0
        assert (exists == inside).all()
        seen |= set(inside.tolist())
    assert seen == {True, False}


def test_a_point_that_cannot_lie_on_its_branch_never_exists():
    found, _ = equilibria(0.0, x="x*(1 - x) - where(x > T, q*x, 0)")
    assert [e["existence"] for e in found if e["state"][0]["value"]["text"] == "0"] == [None, []]


def test_a_long_formula_is_cut_into_named_parts_that_fit_a_line():
    a, b, c, d, e = sympy.symbols("a b c d e")
    long = sympy.sqrt(sympy.expand((a + b * c - d) ** 4)) / sympy.expand((a - e + c**2) ** 3 + 1) + sum(
        sympy.symbols("k:60")
    )
    names = Abbreviations("Q", {})
    short = names.short(long)
    assert max(map(sympy.count_ops, [short, *names.meanings.values()])) <= LONGEST
    point = {x: sympy.Rational(i + 2, 7) for i, x in enumerate(sorted(long.free_symbols, key=str))}
    assert names.in_full(short).xreplace(point) == long.xreplace(point)


def test_parameters_are_lumped_only_where_no_relation_is_lost():
    x, y = sympy.symbols("x y")
    _, lumps = lumped(to_sympy([parse("(1 - p)*y - (g + m)*x - u*x^2 - q*E*x^2"), parse("p*y + g*x - m")]), [x, y])
    assert list(map(str, lumps.values())) == ["E*q + u"]


def test_what_has_no_closed_form_is_left_as_an_equation_or_admitted():
    (only,), _ = equilibria(x="a - x - x^5", y="x - y")
    assert only["state"][0]["root_of"]["text"] == "-a + x^5 + x"
    assert equilibria(x="sin(x) + exp(y) - 2", y="exp(x) + sin(y) - a") == ([], False)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_the_conditions_hold_exactly_when_every_root_lies_to_the_left(order):
    names = sympy.symbols(f"A1:{order + 1}")
    conditions = [parse(written(condition)["text"]) for condition in _hurwitz_conditions(names)]
    matrices = np.random.default_rng(order).normal(size=(100, order, order)) - np.eye(order)
    values = dict(zip(map(str, names), np.array([np.poly(matrix)[1:] for matrix in matrices]).T, strict=True))
    stable = np.linalg.eigvals(matrices).real.max(axis=1) < 0
    assert 0 < stable.sum() < 100 and ((np.array(evaluate(conditions, values, np)) > 0).all(axis=0) == stable).all()


@pytest.mark.parametrize("op", [op for op in FUNCTIONS if op not in ("floor", "ceil", "mod")])
def test_each_function_survives_the_way_to_sympy_and_back(op):
    tree = parse(f"exp(1)*(x < 1 or not E > 2)*{op}({', '.join(['x', 'E', 'I'][: FUNCTIONS[op]])})")
    values = {"x": 1.5 if op == "acosh" else 0.5, "E": 0.7, "I": 0.9}
    again = parse(written(to_sympy([tree])[0])["text"])
    assert evaluate([again], values, np) == pytest.approx(evaluate([tree], values, np), rel=1e-14)


@pytest.mark.parametrize(
    ("name", "latex"), [("lambda", r"\lambda"), ("β2", r"\beta_{2}"), ("harm", r"\mathit{harm}"), ("A_0_1", "A_{0,1}")]
)
def test_names_are_typeset_as_they_read(name, latex):
    assert written(symbol(name))["latex"] == latex


@pytest.mark.parametrize(("a", "b"), [("k1", "k_1"), ("P", "P_"), ("β", "beta")])
def test_two_names_of_a_model_never_look_alike(a, b):
    results = derivation({"x": f"{a}*x", "y": f"{b}*y"})
    next(results)
    first, second = (entry["value"] for entry in next(results)["jacobian"])
    assert (first["text"], second["text"]) == (a, b) and first["latex"] != second["latex"]

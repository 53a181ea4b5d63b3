"""Conserved totals, counters and clocks are found however they are written, and the reduced model is the same model."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.parser import parse
from ecosweep.models.expressions.printer import show
from ecosweep.models.expressions.tree import ONE, names_in
from ecosweep.models.files.loading import catalogue, read_model
from ecosweep.models.files.toml_reader import model_from_text
from ecosweep.models.parsed import Pulse
from ecosweep.models.structure.reduction import structure_of

CASES = Path(__file__).parents[2] / "cases"


def model_of(**rates):
    labels = sorted(names_in(parse(rate, states=rates) for rate in rates.values()) - {"t", *rates})
    lines = ["[equations]", *(f'{state} = "{rate}"' for state, rate in rates.items())]
    lines += ["[parameters]", *(f"{label} = 0.5" for label in labels), "[initial]", *(f"{s} = 1" for s in rates)]
    return model_from_text("\n".join(lines), "model")


def totals(model, **options):
    return [show(law.total) for law in structure_of(model, **options).laws]


def assert_same_motion(model):
    """At random values, each law's total stands still, and the reduced rates are the model's."""
    found, random = structure_of(model), np.random.default_rng(1)
    values = {label: random.uniform(0.2, 2, 20) for label in [*model.parameters, *model.states]} | {"t": 0.0}
    rates = dict(zip(model.states, evaluate(model.rates, values, np), strict=True))
    for law in found.laws:
        weights = evaluate(list(law.weights.values()), values, np)
        assert np.all(abs(sum(w * rates[s] for s, w in zip(law.weights, weights, strict=True))) < 1e-10)
    reduced = found.reduced_parameters(values) | {s: values[s] for s in [*found.reduced.states, "t"]}
    for state, rate in zip(found.reduced.states, evaluate(found.reduced.rates, reduced, np), strict=True):
        np.testing.assert_allclose(rate, rates[state], atol=1e-10)
    for state, value in zip(model.states, found.all_states(reduced), strict=True):
        np.testing.assert_allclose(value, np.nan if state in found.counters else values[state], atol=1e-10)


def test_a_total_written_as_a_definition_becomes_a_parameter():
    found = structure_of(read_model(CASES / "sir-births.toml"))
    assert found.conserved() == [{"weights": {"S": 1, "I": 1, "R": 1}, "total": 1000}]
    assert show(found.reduced.rates[0]) == "beta*(total - I - R)*I/total - (gamma + mu)*I"
    assert found.reduced.parameters["total"] == 1000


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ({"S": "-m*S*x/(k + S)/Y + d*x/Y", "x": "x*(m*S/(S + k) - d)"}, ["S + x/Y"]),
        ({"x": "-a*x/(h + x) + y", "y": "a - a*h/(x + h) - y"}, ["x + y"]),
        ({"x": "y - a*x/(1 + a*h*x)", "y": "x/(1/a + h*x) - y"}, ["x + y"]),
        ({"x": "y - 0.3*x", "y": "0.1*x + 0.2*x - y"}, ["x + y"]),
        ({"a": "2*(k*b - a^2)", "b": "a*a - k*b"}, ["a + 2*b"]),
        ({"x": "(a + b)*(c + d)*(y - x^n)", "y": "(a + b)*(1 - e)*(x^n - y)"}, ["x + (c + d)*y/(1 - e)"]),
        ({"x": "y - where(x > T, q*x, 0)*cos(t)", "y": "cos(t)*where(x <= T, 0, x)*q - y"}, ["x + y"]),
        ({"E": "(b + c)*C - a*E*S", "S": "b*C - a*E*S + r*P", "C": "a*E*S - (b + c)*C", "P": "c*C - r*P"},
         ["E + C", "S + C + P"]),
        ({"C": "a*A*B - C", "A": "C - a*A*B", "B": "C - a*A*B"}, ["C + A", "C + B"]),
        ({"N": "(1 - e)*g*P*Z + m*Z/p - u*N*P", "P": "u*N*P - g*P*Z", "Z": "p*e*g*P*Z - m*Z"}, ["N + P + Z/p"]),
        ({"x": "1 - x*y", "y": "1 - x*y"}, ["x - y"]),
        ({"x": "x*(K - x)", "K": "0"}, ["K"]),
        ({"x": "y - a*x", "y": "b*x - y"}, []),  # conserved only where a = b, as the defaults have it
        ({"x": "y - x", "y": "x*(1 + 1e-12) - y"}, []),
        ({"x": "y - x", "y": "x - y + where(x > 1e9, 1, 0)"}, []),
        ({"x": "y - x", "y": "x - y + heaviside(t - 1e6)"}, []),
    ],
)  # fmt: skip
def test_laws_are_found_that_hold_at_all_values_and_no_others(rates, expected):
    model = model_of(**rates)
    assert sorted(totals(model)) == sorted(expected)
    assert_same_motion(model)


def test_a_delay_or_a_pulse_or_a_control_can_break_a_law():
    assert totals(model_of(x="y - x", y="x(t - 1) - y")) == []
    assert totals(model_of(x="y(t - 1) - x", y="x - y(t - 1)")) == ["x + y"]
    model = model_of(x="y - x", y="E*(x - y)")
    assert (totals(model), totals(model, varying=["E"])) == (["x + y/E"], [])
    moved = Pulse("move", {"x": parse("x/2"), "y": parse("y + E*x/2")}, ONE, ONE)
    assert totals(replace(model, pulses=(moved,))) == ["x + y/E"]
    assert totals(replace(model, pulses=(replace(moved, changes={"x": parse("x/2")}),))) == []


@pytest.mark.parametrize(
    ("rates", "counters", "eliminated"),
    [
        ({"N": "N*(1 - N) - E*N", "landed": "E*N", "paid": "p*E*N", "sum": "landed"}, ("landed", "paid", "sum"), ()),
        ({"N": "N*(1 - N) - E*N", "grown": "N*(1 - N)", "landed": "E*N"}, ("grown", "landed"), ()),
        ({"N": "r*N - E*N", "landed": "E*N"}, ("landed",), ()),
        ({"N": "-m*N - E*N", "landed": "E*N"}, ("landed",), ()),
        ({"x": "x*(1 - x)", "top": "x - d*top"}, (), ()),
        ({"S": "-b*S*I", "I": "b*S*I - g*I", "R": "g*I"}, (), ("R",)),
        ({"S": "-b*S*I", "I": "b*S*I - (g + m)*I", "R": "g*I", "D": "m*I"}, (), ("R", "D")),
        ({"S": "g*I - b*S*I", "I": "b*S*I - g*I", "cases": "b*S*I"}, ("cases",), ("S",)),
        ({"I": "b*S*I - g*I", "S": "g*I - b*S*I", "age": "1"}, ("age",), ("S",)),
        ({"x": "cos(t)"}, (), ()),
    ],
)
def test_a_state_that_nothing_reads_is_a_counter_unless_a_total_fixes_it(rates, counters, eliminated):
    found = structure_of(model := model_of(**rates))
    assert (found.counters, found.eliminated, len(found.laws)) == (counters, eliminated, len(eliminated))
    assert_same_motion(model)


def test_the_plain_sum_is_among_the_laws():
    assert totals(model_of(S="-b*S*I", I="b*S*I - (g + m)*I", R="g*I", D="m*I"))[0] == "S + I + R + D"


def test_a_clock_becomes_time_from_its_start():
    found = structure_of(model_of(x="x*(sin(c) - x)", c="2*w").with_values({"c": 3}))
    assert show(found.reduced.rates[0]) == "x*(sin(start_c + 2*w*t) - x)"
    assert (found.reduced.parameters["start_c"], show(found.clocks["c"])) == (3, "2*w")
    reset = Pulse("reset", {"c": parse("0")}, when=parse("c > 1"))
    assert not structure_of(replace(found.model, pulses=(reset,))).is_reduced


@pytest.mark.parametrize("name", catalogue())
def test_a_model_with_no_such_state_is_left_as_it_is(name):
    model = read_model(name)
    assert structure_of(model).reduced is model


def test_weights_that_are_determinants_are_given_up_quickly_and_the_plain_total_is_kept():
    flows = {i: "".join(f" + k{j}_{i}*x{j} - k{i}_{j}*x{i}" for j in range(10) if j != i) for i in range(10)}
    rates = {f"x{i}": f"-d{i}*x{i}{flow}" for i, flow in flows.items()}
    found = structure_of(model_of(**rates, lost="d0*x0", u="v - u/Y", v="u - Y*v"))
    assert (found.counters, [show(law.total) for law in found.laws]) == (("lost",), ["u + v/Y"])


def test_a_closed_web_of_forty_states_with_quotas_keeps_its_nutrient():
    random = np.random.default_rng(0)
    rates = {f"x{i}": "0" for i in range(40)}
    for i in range(40):
        for j in {(i + 1) % 40, *random.choice(40, 4).tolist()} - {i}:
            flow = f"a{i}_{j}*x{i}" + (f"*x{j}/(1 + h{j}*x{i})" if j % 2 else "")
            rates[f"x{i}"] += f" - {flow}/q{i // 4}"
            rates[f"x{j}"] += f" + {flow}/q{j // 4}"
    (law,) = structure_of(model := model_of(**rates)).laws
    assert show(law.weights["x39"]) == "q9/q0"
    assert_same_motion(model)

import math
import pickle
import subprocess
import sys

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ecosweep import InputError
from ecosweep.models.expressions.algebra import fingerprint, substitute, without_delays
from ecosweep.models.expressions.calculus import derivative
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.functions import FUNCTIONS
from ecosweep.models.expressions.parser import INFIX, constant, parse
from ecosweep.models.expressions.printer import show
from ecosweep.models.expressions.tree import ZERO, call, delayed, name, number

SEEDED = settings(max_examples=300, deadline=None, derandomize=True, database=None)


def value(text, **values):
    return evaluate([parse(text)], values, np)[0]


def slope(text, **values):
    return evaluate(derivative([parse(text)], "x"), values, np)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4), ("2^3^2", 512), ("2**-1*4", 2), ("8/4/2", 1), ("1 - 2 - 3", -4), ("2*-3", -6), ("(-2)^3", -8),
        ("1 < 2 < 3", 1), ("3 > 2 > 2", 0), ("(3 > 2) > 0.5", 1), ("(1 < 2) + (1 < 3)", 2), ("1 + 1 > 1 + 0.5", 1),
        ("not 1 > 2 and 0 or 0", 0), ("1 or 1 and 0", 1), ("max(1, 5, 3)", 5), ("heaviside(0)", 1), ("mod(-1, 3)", 2),
        ("heaviside(0, 0.5)", 0.5), ("ln(1) + pow(2, 3)", 8), (".5e1 + 1.", 6), ("cos(π)", -1), ("clip(5, 0, 2)", 2),
    ],
)  # fmt: skip
def test_operators_bind_as_in_mathematics(text, expected):
    assert constant(text) == expected


@pytest.mark.parametrize(
    ("pasted", "typed"),
    [
        ("r·x×(1 − x÷K)", "r*x*(1 - x/K)"),
        ("a₁₂*x² – x⁻¹", "a12*x^2 - x^-1"),
        ("xⁿ/(1 + xⁿ⁺¹)", "x^n/(1 + x^(n + 1))"),
        ("3·10⁻⁴ + 1e−3", "3*10^-4 + 0.001"),
        ("𝑟*[1 − {𝑥/𝐾}]", "r*(1 - x/K)"),
        ("µ\u00a0*\u2009β\u200b", "μ*β"),
        ("x(t − τ) ≥ x(t)", "x(t - τ) >= x"),
        ("x(t - a - b)", "x(t - (a + b))"),
    ],
)
def test_pasted_equations_read_as_typed_ones(pasted, typed):
    assert parse(pasted) is parse(typed)


@pytest.mark.parametrize(
    ("text", "position", "advice"),
    [
        ("2x", 2, "2*x"),
        ("r(1 - x)", 2, "r*(...)"),
        ("x(1 - x)", 1, "x*(...)"),
        ("x(2*t - 1)", 1, "x(t - tau)"),
        ("(1 - x)(1 + x)", 8, ")*("),
        ("r x", 3, "r*x"),
        ("rx", 1, "r*x"),
        ("r*(1 - x", 3, "never closed"),
        ("r*[1 - x)", 3, "Add ']'"),
        ("x)", 2, "closes nothing"),
        ("x + * 2", 5, "missing before '*'"),
        ("x +", 4, "ends after '+'"),
        ("0,5*x", 2, "0.5"),
        ("0·5*x", 2, "0.5 or 0*5"),
        ("e^x", 1, "exp(x)"),
        ("sqr(x)", 1, "Did you mean 'sqrt'"),
        ("sin x", 1, "sin(x)"),
        ("clip(x, 1)", 1, "3 arguments, not 2"),
        ("1 + lamda", 5, "Did you mean 'lambda'"),
        ("λ", 1, "Did you mean 'lambda'"),
        ("½*x", 1, "1/2"),
        ("1e999", 1, "too large"),
        ("np.exp(x)", 3, "no prefix"),
        ("x if x > 0 else 0", 3, "where("),
    ],
)
def test_a_slip_is_shown_with_its_position_and_what_to_write(text, position, advice):
    with pytest.raises(InputError) as caught:
        parse(text, known=["r", "x", "t", "lambda"], states=["x"])
    message, _, mark = str(caught.value).split("\n")
    assert message.startswith(f"at character {position}:") and advice in message
    assert mark == " " * (3 + position) + "^"


def test_queries_have_dotted_names_and_strings():
    query = parse("1 < final.u <= 2 & regime != 'u | v'", query=True)
    values = {"final.u": np.array([1.5, 1.5, 3]), "regime": np.array(["u", "u | v", "u"])}
    assert evaluate([query], values, np)[0].tolist() == [1, 0, 0]


def test_a_node_stands_in_for_its_subtree_and_precision_is_kept():
    x = np.ones(2, np.float32)
    (result,) = evaluate(
        [parse("sqrt(4)*y(t - tau) + (a + b)*x")], {parse("y(t - tau)"): x, parse("a + b"): 3.0, "x": x}, np
    )
    assert result.tolist() == [5, 5] and result.dtype == np.float32


def test_rewriting_never_hides_zero_over_zero():
    (replaced,) = substitute(without_delays([parse("a*x(t - 1)/x")]), {name("a"): ZERO})
    assert math.isnan(evaluate([replaced], {"x": 0.0}, np)[0])


@pytest.mark.parametrize("op", [op for op, arity in FUNCTIONS.items() if arity == 1 and op != "heaviside"])
def test_each_function_and_its_slope_agree_with_mpmath(op):
    exact = {"log2": lambda x: mpmath.log(x, 2), "abs": abs}.get(op) or getattr(mpmath, op)
    x = 1.7 if op == "acosh" else 0.6
    assert value(f"{op}(x^2)", x=x) == pytest.approx(float(exact(x**2)), rel=1e-14)
    assert slope(f"{op}(x^2)", x=x) == pytest.approx(float(mpmath.diff(lambda x: exact(x**2), x)), rel=1e-12)


@pytest.mark.parametrize("x", [0.3, 0.9, 2.2])
@pytest.mark.parametrize(
    "text",
    ["x^x", "2^x/x^-3", "atan2(x, 1 - x)", "mod(5*x, x + 1)", "min(x^2, 1/x)*max(x, 0.5)", "clip(x^2, x/2, 1 + x)",
     "clip(x, 2*x, x^2)", "x*heaviside(x - 1)", "where(x > 1, x^3, -x)", "x/(1 + exp(-3*x))"],
)  # fmt: skip
def test_slopes_agree_with_differences(text, x):
    assert slope(text, x=x) == pytest.approx((value(text, x=x + 1e-6) - value(text, x=x - 1e-6)) / 2e-6, rel=1e-7)


@pytest.mark.parametrize(
    "text",
    ["where(x > 0, sqrt(x), 0)", "sqrt(max(x, 0))", "clip(x, 0, 1)^0.5", "sqrt(2*min(max(x, 0), 1))",
     "1/(1 + exp(-1000*x))", "0^(-x)"],
)  # fmt: skip
def test_a_flat_branch_has_slope_zero_and_not_nan(text):
    assert slope(text, x=-1.0) == 0


def test_a_delayed_state_is_a_variable_of_its_own():
    rate = parse("x*x(t - 1)^2")
    values = {"x": 2.0, parse("x(t - 1)"): 3.0}
    assert evaluate(derivative([rate], "x") + derivative([rate], parse("x(t - 1)")), values, np) == [9, 12]


def _operations(children):
    arities = {**FUNCTIONS, **{op: 2 for op, _ in INFIX.values()}, "neg": 1, "not": 1}
    calls = [
        st.tuples(st.just(op), *[children] * arity) for op, arity in arities.items() if op not in FUNCTIONS or arity > 1
    ]
    return st.one_of(calls).filter(lambda c: c[0] != "neg" or c[1].op != "number").map(lambda c: call(*c))


LEAVES = st.sampled_from([name("x"), name("β"), delayed("x", parse("a + b"))])


@SEEDED
@given(st.recursive(LEAVES | st.floats(allow_nan=False, allow_infinity=False).map(number), _operations, max_leaves=12))
def test_printed_text_reads_back_as_the_same_tree(tree):
    assert parse(show(tree)) is tree


def test_a_long_sum_needs_no_deep_stack():
    tree = parse(" + ".join(f"{i}*x" for i in range(2000)))
    assert evaluate(derivative([tree], "x"), {}, np) == [2000 * 1999 / 2]
    assert pickle.loads(pickle.dumps(tree)) is parse(show(tree)) is tree


def test_fingerprints_depend_on_the_trees_alone_and_models_need_no_jax():
    code = (
        "import sys, ecosweep; from ecosweep.models.expressions import algebra, parser;"
        "ecosweep.load_model('toxic-reserve');"
        "print(algebra.fingerprint([parser.parse('a*(x - 1)')]), 'jax' in sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert output.split() == [fingerprint([parse("a * (x-1.0)")]), "False"]
    assert len({fingerprint([parse(text)]) for text in ("a*(x - 1)", "a*(1 - x)", "a*(y - 1)", "a*(x - 2)")}) == 4

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ecosweep import InputError
from ecosweep.kernels.backends import tracing
from ecosweep.models.expressions.calculus import derivative
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.files.toml_reader import model_from_text
from ecosweep.models.model import parsed_of


def model_from_function(*arguments, **keywords):
    return parsed_of(tracing.model_from_function(*arguments, **keywords))


START = {"x": 0.5, "y": 1.5, "z": 2.5}
DAYS = np.arange(365.0)
MATRIX = np.array([[-1.0, 0.3, 0.0], [0.2, -0.7, 0.1], [0.0, 0.4, -0.9]])


def lorenz(t, state, p):
    x, y, z = state
    return p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z


def counted_loop(t, s, p):
    return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.sin(c[1]) * p["a"]), (0, s))[1]


FUNCTIONS = {
    "matrix": lambda t, s, p: s * (p["a"] + MATRIX @ s),
    "dict": lambda t, s, p: {"z": 1, "x": s[1] ** p["a"], "y": jnp.abs(s[0] - 1) ** -2},
    "einsum": lambda t, s, p: jnp.einsum("ij,kj,k->i", MATRIX, jnp.outer(s, s), s),
    "batched product": lambda t, s, p: jax.vmap(jnp.dot)(MATRIX * s, jnp.outer(s, s).T),
    "reductions": lambda t, s, p: [
        s.mean() + s.var(),
        s.prod() + jnp.linalg.norm(s),
        s.max() - s.min() * (s > 1).any(),
    ],
    "running sums": lambda t, s, p: jnp.cumsum(s) * jnp.cumprod(s[::-1]) + lax.cummax(s, reverse=True),
    "moves": lambda t, s, p: jnp.roll(s, 1) + jnp.diff(jnp.pad(s, 1, constant_values=t), 2) + jnp.tile(s[-1], 3),
    "gather": lambda t, s, p: (
        s[np.array([2, 2, 0])] + jnp.diag(jnp.outer(s, s)) + s.at[np.array([0, 5, 1])].get(mode="fill", fill_value=2)
    ),
    "scatter": lambda t, s, p: jnp.zeros(3).at[0].set(t).at[np.array([1, 1])].add(s[:2]).at[1:].multiply(s[2]),
    "choices": lambda t, s, p: jnp.where((s > 1) & ~(s > 2), jnp.clip(s, 0.2, 1.7), jnp.heaviside(s - 0.6, 0.5) * t),
    "cond": lambda t, s, p: lax.cond(s[0] > 1, lambda: s * p["a"], lambda: -jnp.sqrt(s)),
    "switch": lambda t, s, p: lax.switch(s[0].astype(int), [jnp.sin, jnp.cos, jnp.exp], s),
    "scan": lambda t, s, p: lax.scan(lambda c, u: (c * u + p["a"], c), t, s, reverse=True)[1],
    "fori": lambda t, s, p: lax.fori_loop(0, 3, lambda i, v: v.at[i].add(v[i - 1] * s[i]), s),
    "while": counted_loop,
    "nn": lambda t, s, p: jax.nn.softmax(s) + jax.nn.sigmoid(s) * jax.nn.relu(s - 1) + jax.nn.softplus(s),
    "nested": lambda t, s, p: jax.jit(lambda v, q: jax.checkpoint(jnp.tanh)(v) * q["a"])(s, p),
    "gradient": lambda t, s, p: -jax.grad(lambda v: jnp.sum(v**4) + jnp.log(v[0] + v[1]))(s),
    "interp": lambda t, s, p: jnp.interp(s, np.array([0.5, 1, 2, 2.2]), jnp.array([1.0, 3, p["a"], -1])),
    "seasons": lambda t, s, p: (
        s * jnp.array([1.0, 4, 2])[(t % 3).astype(int)] + jnp.round(s) + jnp.fmod(-s, 0.7) + s // 0.4
    ),
}


@pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
def test_values_and_jacobian_are_those_of_the_function(f):
    model = model_from_function(f, START, {"a": 0.7})
    points = np.random.default_rng(1).uniform(0.1, 3, (5, 40))

    def rates(t, s, a):
        result = f(t, s, {"a": a})
        return jnp.array([result[key] for key in START] if isinstance(result, dict) else result, dtype=float)

    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(lambda *args: (rates(*args), jax.jacfwd(rates, 1)(*args))))
        expected, jacobian = map(np.asarray, both(points[0], points[1:4].T, points[4]))
    values = dict(zip(["t", *START, "a"], points, strict=True))

    def table(roots):
        return np.array([np.broadcast_to(column, 40) for column in evaluate(roots, values, np)]).T

    np.testing.assert_allclose(table(model.rates), expected, rtol=1e-11, atol=1e-12)
    for i, state in enumerate(START):
        np.testing.assert_allclose(table(derivative(model.rates, state)), jacobian[..., i], rtol=1e-10, atol=1e-11)


def test_a_function_gives_the_same_trees_as_the_file_and_leaves_jax_alone():
    before = jnp.ones(1).dtype
    model = model_from_function(
        lorenz, {"x": 1, "y": 0, "z": 0}, {"sigma": 10, "rho": 28, "beta": "8/3"}, domain="real"
    )
    assert 'y = "x*(rho - z) - y"' in model.text
    assert (model.name, model.bounds["x"], model.parameters["beta"]) == ("lorenz", (-math.inf, math.inf), 8 / 3)
    assert model_from_text(model.text, "again").rates == pickle.loads(pickle.dumps(model)).rates
    assert jnp.ones(1).dtype == before


def test_array_parameters_outputs_and_bounds():
    model = model_from_function(
        lambda t, s, p: s * (p["r"] + p["A"] @ s),
        START,
        {"r": [1, 2, 3], "A": MATRIX},
        outputs={"total": lambda t, s, p: s.sum()},
        bounds={"x": (0, 1)},
    )
    assert (model.parameters["A_2_1"], model.parameters["r_1"], model.bounds["x"]) == (0.4, 2, (0, 1))
    found = evaluate([*model.rates, model.outputs["total"]], {**model.parameters, **START}, np)
    start = np.array(list(START.values()))
    np.testing.assert_allclose(found, [*(start * ([1, 2, 3] + MATRIX @ start)), 4.5])


def test_long_constant_arrays_become_tables_of_data():
    def forced(t, s, p):
        wrapped, indexed = jnp.interp(t, DAYS, np.cos(DAYS), period=365), jnp.asarray(DAYS**2)[t.astype(int)]
        return [jnp.interp(t - 1, DAYS, np.sin(DAYS)) + jnp.interp(t, DAYS, np.sin(DAYS)), wrapped, indexed]

    model, t = model_from_function(forced, START), np.linspace(0, 800, 999)
    assert len(model.data) == 3
    wanted = [
        np.interp(t - 1, DAYS, np.sin(DAYS)) + np.interp(t, DAYS, np.sin(DAYS)),
        np.interp(t, DAYS, np.cos(DAYS), period=365),
        np.minimum(np.floor(t), 364) ** 2,
    ]
    np.testing.assert_allclose(evaluate(model.rates, {"t": t}, np), wanted, atol=1e-12)
    with pytest.warns(UserWarning, match="covers 0 to 364"):
        model.check_data_covers(400)


def test_pulses_are_given_as_functions_or_as_text():
    pulses = {
        "cull": {"every": lambda t, s, p: 2 * p["a"], "first": 0, "set": {"x": lambda t, s, p: s[0] * p["a"]}},
        "spray": {"when": lambda t, s, p: (s[1] > 3) & (t > 1), "set": lambda t, s, p: s.at[1].set(0)},
        "stock": {"at": np.array([1, 2.5]), "set": lambda t, s, p: {"z": s[2] + 1}},
        "text": {"at": ["a"], "set": {"z": "z + x"}},
    }
    assert list(map(str, model_from_function(lambda t, s, p: s, START, {"a": 0.5}, pulses=pulses).pulses)) == [
        "cull, every 2*a from t = 0: x -> x*a",
        "spray, when y > 3 and t > 1: y -> 0",
        "stock, at t = 1, 2.5: z -> z + 1",
        "text, at t = a: z -> z + x",
    ]


def test_shared_and_deep_parts_keep_the_text_short():
    def iterated(t, s, p):
        for _ in range(150):
            s = jnp.sin(s) * jnp.cos(s)
        for _ in range(300):
            s = jnp.tanh(s)
        return s

    assert len(model_from_function(iterated, {"x": 1}).text) < 10_000


def test_zero_over_zero_survives():
    model = model_from_function(lambda t, s, p: 0 * (s / s), {"x": 1})
    assert math.isnan(evaluate(model.rates, {"x": 0.0}, np)[0])


def test_a_constant_rounded_to_single_precision_is_pointed_out():
    rates = np.array([0.1, 0.2, 0.3], dtype=np.float32)
    with pytest.warns(UserWarning, match="single precision"):
        model_from_function(lambda t, s, p: rates * s, START)


def test_a_function_that_changes_between_calls_is_refused():
    calls = iter(range(1, 10))
    with pytest.raises(InputError, match="arguments alone"):
        model_from_function(lambda t, s, p: s * next(calls), START)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t, s, p: s if s[0] > 1 else -s, r"line \d+ of .*test_tracing.py.*jnp.where"),
        (lambda t, s, p: np.exp(s), "jax.numpy in place of"),
        (lambda t, s, p: s * math.sin(t), "jax.numpy in place of"),
        (lambda t, s, p: s * p["alpah"], "Did you mean 'alpha'"),
        (lambda t, s, p: s[:2], "2 rate"),
        (lambda t, s, p: {"x": 1, "y": 1, "w": 1}, "the states are x, y, z"),
        (lambda t, s, p: None, "returns nothing"),
        (lambda t, s, p: [s, s, s], "one real number"),
        (lambda s, p: s, r"f\(t, state, parameters\)"),
        (lambda t, s, p: jnp.sort(s), "'sort' has no counterpart"),
        (lambda t, s, p: jnp.linalg.solve(MATRIX * t, s), "no counterpart"),
        (lambda t, s, p: s.astype(jnp.float32), "float32"),
        (lambda t, s, p: jnp.exp(1j * s).real, "complex"),
        (lambda t, s, p: s.at[t.astype(int)].set(0), "index that depends"),
        (lambda t, s, p: s * jax.random.normal(jax.random.key(0)), "random"),
        (lambda t, s, p: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((3,), float), s), "calls back"),
        (lambda t, s, p: lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * v, s), "fixed length"),
        (lambda t, s, p: jnp.interp(s, np.arange(2.0), np.ones(2), left=3), "without left"),
        (lambda t, s, p: s * jnp.interp(t, np.array([0, 2, 1]), np.ones(3)), r"xp\[2\] = 1 is out of order"),
        (lambda t, s, p: s * jnp.interp(t, DAYS, np.where(DAYS == 9, np.nan, 1)), "row 10 holds nan"),
        (lambda t, s, p: s * jnp.interp(t, DAYS, p["alpha"] * DAYS), "scale or shift the result"),
        (lambda t, s, p: lax.fori_loop(0, 10**6, lambda i, v: jnp.sin(v), s), "limit"),
    ],
)
def test_what_cannot_be_translated_is_refused(f, message):
    with pytest.raises(InputError, match=message):
        model_from_function(f, START, {"alpha": 1})

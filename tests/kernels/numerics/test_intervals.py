import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from ecosweep.kernels.backends.compiling import tracing_settings
from ecosweep.kernels.numerics.intervals import Interval, enclose
from ecosweep.models.expressions.evaluation import evaluate
from ecosweep.models.expressions.functions import COMPARISONS, FUNCTIONS
from ecosweep.models.expressions.tree import call, name, number

X, Y, Z = name("x"), name("y"), name("z")
OPERATIONS = {**FUNCTIONS, **dict.fromkeys(("add", "sub", "mul", "div", "pow", "and", "or", *COMPARISONS), 2), "not": 1}
TREES = [call(op, *(X, Y, Z)[:count]) for op, count in OPERATIONS.items()]
TREES += [call("pow", X, number(p)) for p in (-3, -2, 0.5, 2, 3, 100, 101)]
TREES += [call("where", call("gt", call("sqrt", X), Y), call("log", Z), Z), call("mul", X, X)]


def test_every_operation_stays_within_its_bounds():
    random = np.random.default_rng(1)
    ends = random.choice([-1, 1], (3, 2, 4000)) * 10 ** random.uniform(-2, 1.5, (3, 2, 4000))
    ends = np.where(random.random(ends.shape) < 0.3, np.round(ends), ends)
    ends[:, 1] = np.where(random.random((3, 4000)) < 0.5, ends[:, 0] + random.choice([0, 0.1], (3, 4000)), ends[:, 1])
    low, high = ends.min(1) + 0.0, ends.max(1) + 0.0
    share = np.clip(random.uniform(-0.3, 1.3, (3, 20, 4000)), 0, 1)
    points = np.clip(low[:, None] + share * (high - low)[:, None], low[:, None], high[:, None])
    bounds = enclose(TREES, {s: Interval(a, b) for s, a, b in zip("xyz", low, high, strict=True)}, np)
    for tree, bound, value in zip(
        TREES, bounds, evaluate(TREES, dict(zip("xyz", points, strict=True)), np), strict=True
    ):
        finite = np.isfinite(value)
        assert np.all(bound.low <= bound.high), tree.op
        assert np.all(~finite | ((bound.low <= value) & (value <= bound.high))), tree.op
        assert not np.any(bound.defined & np.isnan(value)), tree.op
        assert not np.any(bound.empty & finite), tree.op
        assert np.mean(bound.high - bound.low <= 1e-9 * (1 + abs(bound.low))) > 0.01, tree.op


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_bounds_cover_the_rounding_of_xla(precision):
    ops = [op for op, count in FUNCTIONS.items() if count == 1 and op not in ("abs", "heaviside", "cbrt", "log2")]
    random = np.random.default_rng(2)
    x = np.concatenate([random.uniform(-1, 1, 60), 10 ** random.uniform(-30, 2.8, 60)]).astype(precision)
    with tracing_settings():
        bounds = jax.jit(lambda x: [b[:2] for b in enclose([call(op, X) for op in ops], {"x": x}, jnp)])(x)
    with mpmath.workdps(60):
        for op, (low, high) in zip(ops, bounds, strict=True):
            assert low.dtype == precision
            for point, below, above in zip(x.tolist(), low.tolist(), high.tolist(), strict=True):
                exact = getattr(mpmath, op)(mpmath.mpf(point))
                assert isinstance(exact, mpmath.mpc) or below <= exact <= above, (op, point)


def test_overflow_underflow_and_nan_give_no_false_bound():
    product, ratio = enclose([call("mul", X, Y), call("div", X, Z)], {"x": 1e-200, "y": -1e-200, "z": np.nan}, np)
    assert product.low < 0 == product.high
    assert (ratio.low, ratio.high, ratio.defined) == (-np.inf, np.inf, False)
    (difference,) = enclose([call("sub", call("exp", X), call("exp", Y))], {"x": 800.0, "y": 900.0}, np)
    assert difference.low == -np.inf


def test_a_jump_inside_the_box_is_reported():
    trees = [call("heaviside", X), call("mod", X, number(1)), call("where", call("gt", X, number(0)), X, number(2))]
    box = Interval(np.array([-0.1, 0.1]), np.array([0.1, 0.2]))
    for bound in enclose(trees, {"x": box}, np):
        assert bound.continuous.tolist() == [False, True]

"""The translator against XLA, primitive by primitive. Each kernel holds many cases, since compiling is the cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from ecosweep.kernels.backends.compiling import tracing_settings
from ecosweep.kernels.backends.device import Device
from ecosweep.kernels.backends.fused.driver import compile_for
from ecosweep.kernels.backends.fused.launching import fused_kernel
from ecosweep.kernels.backends.fused.programs import Untranslatable
from ecosweep.kernels.backends.fused.translation import ArrayType, translate

pytestmark = pytest.mark.slow
pytest.importorskip("warp")

EDGES = [0.0, -0.0, 1, -1, 0.5, -0.5, 2.5, -3.5, 1e-9, -1e-20, 0.3, 40.25, 1e12, -1e30, np.inf, -np.inf, np.nan]


@pytest.fixture
def translated(request, tmp_path):
    """Runs a function of one item on the emulated device, after compiling it for a GPU as well."""

    def run(function, *items, precision="float64"):
        def in_lanes(*arrays):
            return jax.tree.map(lambda x: jnp.asarray(x)[..., None], function(*(a[..., 0] for a in arrays)))

        key = f"{request.node.name} {tmp_path}"
        kernel = fused_kernel(key, lambda: in_lanes, items, [], Device("gpu-emulated", precision))
        compile_for(kernel.translation.source, 80, str(tmp_path / "cuda"), ptx=True)
        return kernel(items, [])

    return run


def item_by_item(function, *items):
    each = [function(*(a[..., i] for a in items)) for i in range(items[0].shape[-1])]
    return {name: np.stack([result[name] for result in each], -1) for name in each[0]}


def by_xla(function, *items):
    with tracing_settings():
        return item_by_item(jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}), *items)


def assert_same(found, expected, rtol=0.0, atol=0.0):
    assert found.keys() == expected.keys()
    for name, wanted in expected.items():
        assert found[name].dtype == wanted.dtype, name
        if wanted.dtype.kind == "f":
            assert_allclose(found[name], wanted, rtol, atol, err_msg=name)
        else:
            assert_array_equal(found[name], wanted, err_msg=name)


def pairs(values, dtype):
    return [grid.ravel() for grid in np.meshgrid(*[np.array(values, dtype)] * 2)]


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_exact_operations_on_reals_give_xlas_bits(translated, precision):
    whole = np.int64 if precision == "float64" else np.int32

    def function(x, y):
        binary = ["add", "sub", "mul", "div", "rem", "max", "min", "lt", "le", "gt", "ge", "eq", "ne"]
        results = {name: getattr(lax, name)(x, y) for name in binary}
        results |= {
            name: getattr(lax, name)(x)
            for name in ["neg", "abs", "sign", "floor", "ceil", "round", "sqrt", "is_finite"]
        }
        results |= {f"to {kind}": x.astype(kind) for kind in ("int8", "int32", "int64", "uint32", "bool", "float32")}
        bits = lax.bitcast_convert_type(x, whole)
        return results | {
            "even": jnp.rint(x),
            "clamp": lax.clamp(x.dtype.type(-1), x, y),
            "modulo": x % y,
            "copysign": jnp.copysign(x, y),
            "next": lax.bitcast_convert_type(jnp.where(jnp.isnan(x + y), 0, jnp.nextafter(x, y)), whole),
            "exponent": lax.bitcast_convert_type(bits & -(2**23), x.dtype),
            "powers": jnp.stack([x**0, x**2, x**5, jnp.square(x)]),
        }

    items = pairs([x for x in EDGES if precision == "float64" or not 0 < abs(x) < 1e-6], precision)
    assert_same(translated(function, *items, precision=precision), by_xla(function, *items))


@pytest.mark.parametrize(("precision", "rtol"), [("float64", 2e-15), ("float32", 1e-6)])
def test_elementary_functions_agree_with_scipy(translated, precision, rtol):
    names = "exp exp2 expm1 log log1p cbrt sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
    others = {"erf": lax.erf, "erfc": lax.erfc, "erfinv": lax.erf_inv, "expit": lax.logistic, "gammaln": lax.lgamma}

    def function(x):
        return {name: getattr(jnp, name)(x) for name in names.split()} | {k: f(x) for k, f in others.items()}

    x = np.r_[EDGES, np.random.default_rng(0).normal(size=200) * np.logspace(-6, 1, 200)].astype(precision)
    found = translated(function, x, precision=precision)
    with np.errstate(all="ignore"):
        for name, values in found.items():
            wanted = getattr(special if name in others else np, name)(x.astype(float)).astype(precision)
            slack = {"gammaln": 10 * rtol, "erfc": 1e-30}.get(name, 0)  # near its zeros, and far out in its tail
            usable = np.isfinite(x) | (name != "gammaln")
            assert_allclose(values[usable], wanted[usable], 10 * rtol if slack else rtol, slack, err_msg=name)


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64", "uint32"])
def test_integers_wrap_and_divide_as_xlas_do(translated, dtype):
    def function(x, y):
        binary = "add sub mul div rem max min lt bitwise_and bitwise_or bitwise_xor shift_left"
        binary += " shift_right_logical shift_right_arithmetic"
        results = {name: getattr(lax, name)(x, y) for name in binary.split()}
        results |= {name: getattr(lax, name)(x) for name in ["neg", "sign", "bitwise_not", "population_count", "clz"]}
        return results | {"abs": abs(x), "cube": x**3, "real": x.astype(float), "floor": x // y, "not": ~(x > y)}

    ends = np.iinfo(dtype)
    items = pairs([v for v in (0, 1, -1, 3, -7, 31, 64, 100, ends.min, ends.max) if v >= ends.min], dtype)
    assert_same(translated(function, *items), by_xla(function, *items))


def matrices(n):
    """Whole numbers, so that no order of summation rounds, and indices that go out of range."""
    random = np.random.default_rng(n)
    return random.integers(-4, 5, (n, n + 1, 12)).astype(float), random.integers(-n - 2, n + 3, (3, 12), np.int32)


@pytest.mark.parametrize("n", [3, 7, 34])  # all in scalars, matrices in memory, and vectors too
def test_moving_and_reducing_arrays(translated, n):
    table = np.cumsum(np.arange(200.0) % 7 + 1)

    def function(a, k):
        gapped = a.at[1, 2].set(jnp.nan)
        return {
            "reshape": (a + 1).T.reshape(n, n + 1) * a,
            "slices": a[::-1, 1::2] + a[0, 0],
            "joined": jnp.concatenate([a, 2 * a[:1], jnp.zeros((0, n + 1)), a[1:]]),
            "stacked": jnp.stack(list(a)[:3], 1),
            "split": jnp.split(a, [1], 1)[1],
            "tiled": jnp.tile(a[:2], (2, 2)),
            "padded": lax.pad(a, a[0, 0], [(1, -1, 0), (-1, 2, 1)]),
            "outer": a[0][:, None] * a[:, 1] + jnp.eye(n + 1, n),
            "diagonal": jnp.diagonal(a),
            "sums": jnp.stack([a.sum(), a.max(), jnp.sign(a[0] + 0.5).prod()]),
            "rows": gapped.min(1) + (a * a).sum(1),
            "logic": (a > 3).any(0) ^ (a > -4).all(0),
            "arg": jnp.stack([jnp.argmax(a, 1), jnp.argmin(gapped, 1), jnp.argmax(a > 2, 1)]),
            "running": jnp.cumsum(a, 1) + lax.cummax(a, 0, reverse=True),
            "dot": a @ a.T + jnp.einsum("ij,ij->i", a, a),
            "window": lax.dynamic_slice(a, k[:2], (2, 2)),
            "update": lax.dynamic_update_slice(a, 3 * a[1:, :2], k[:2]) - a,
            "gather": a[k] + jnp.take(a, k, 0, mode="fill") + jnp.take_along_axis(a[:3], k[:, None], 1, mode="clip"),
            "scatter": a.at[k].add(a[:3]).at[:, k[0]].set(9.0).at[k[1], k[2]].max(2.0, mode="clip"),
            "counts": jnp.zeros(3).at[a.astype(int).ravel()].add(1),
            "table": jnp.take(table, 9 * k, mode="clip") + jnp.array([1, np.inf, 3, np.nan, 5, 6, -np.inf, 8])[k],
            "search": jnp.searchsorted(table, 50 * gapped[1], side="right") + jnp.searchsorted(table, 50 * a[0]),
            "choice": lax.select_n(k % 3, k, 2 * k, -k),
        }

    assert_same(translated(function, *matrices(n)), by_xla(function, *matrices(n)))


@pytest.mark.parametrize("n", [3, 7, 34])
def test_loops_and_branches_never_overwrite_what_is_still_needed(translated, n):
    def function(a, k):
        square = a[:, :n] + 1

        def swap(carry):
            i, x, y, z, kept = carry
            changed = lax.dynamic_update_index_in_dim(square, x[0], i, 0)  # of an array from outside the loop
            z = lax.dynamic_update_slice(z, z[:-1], (1, 0))  # with a part of itself
            return i + 1, y + changed, x.T, z.at[i, 0].add(1), kept

        def row(carry, x):
            inner = lax.fori_loop(0, k[1], lambda i, m: m.at[i].set(m[i - 1] + x[:n]), carry)
            return jnp.where(x[0] > 0, inner, carry[::-1]) % 11, (inner.sum(0), x[1])

        _, x, y, z, kept = lax.while_loop(lambda c: c[0] < abs(k[0]) % 4, swap, (0, square, -square, square, a))
        last, (sums, seconds) = lax.scan(row, square, a, reverse=True)
        branches = [lambda m: m.T, lambda m: m.at[0].set(0), lambda m: m @ m]
        chosen = lax.switch(k[2], branches, square) + square
        return {"x": x, "y": y, "z": z, "kept": kept, "last": last, "sums": sums, "2nd": seconds, "chosen": chosen}

    assert_same(translated(function, *matrices(n)), by_xla(function, *matrices(n)))


def random_program(seed, arrays, k, depth):
    """Operations on a few arrays of one shape, each of which replaces one of them, so that buffers change hands."""
    random, arrays, n = np.random.default_rng(seed), list(arrays), len(arrays[0])

    def nested(arrays, outer, i, salt):
        """It reads the arrays from outside too, and hands its own back in another order."""
        results = random_program([*seed, *salt], [*arrays, outer], k + i, depth - 1)
        return [results[j] for j in np.random.default_rng(salt).permutation(len(results))[: len(arrays)]]

    for step in range(5):
        x, y = (arrays[j] for j in random.integers(len(arrays), size=2))
        salt = [step, int(random.integers(99))]
        match random.integers(13 if depth else 9):
            case 0:
                new = x + 2 * y
            case 1:
                new = x.T
            case 2:
                new = x[::-1] - y.reshape(-1).reshape(n, n)
            case 3:
                new = lax.dynamic_update_slice(x, y[1:], (k, 0))
            case 4:
                new = x.at[k % n].add(y[0])
            case 5:
                new = jnp.where(x > y.sum(0) // n, x, y)
            case 6:
                new = jnp.roll(x, 1, 0)
            case 7:
                new = lax.dynamic_update_slice(x.reshape(-1), y[:, 1], (3 * k,)).reshape(n, n)
            case 8:
                new = x
            case 9:
                new, arrays[0] = lax.fori_loop(0, k % 3, lambda i, c, y=y, s=salt: nested(c, y, i, s), [x, arrays[0]])
            case 10:
                new, arrays[0] = lax.fori_loop(0, 2, lambda i, c, y=y, s=salt: nested(c, y, 1, s), [x, arrays[0]])
            case 11:
                new, arrays[1] = lax.cond(k % 2, lambda c, y=y, s=salt: nested(c, y, 1, s), lambda c: c[::-1], [x, y])
            case _:
                (arrays[0],), new = lax.scan(lambda c, r, s=salt: (nested(c, c[0] + r, 0, s), c[0][1]), [x], y)
        arrays[random.integers(len(arrays))] = new
    return arrays


@pytest.mark.parametrize("seed", range(1))
def test_random_programs_give_what_their_operations_do_one_by_one(translated, seed):
    def function(a, k):
        arrays = [a[:, :7].astype(int) * factor + factor for factor in (1, 2, 3)]
        return {f"{seed} {i}": jnp.stack(random_program([seed, i], arrays, k[0].astype(int), 2)) for i in range(4, 8)}

    items = [array[..., :4] for array in matrices(7)]
    with tracing_settings(), jax.disable_jit():  # since XLA, compiling them whole, gets one of them wrong
        expected = item_by_item(function, *map(jnp.asarray, items))
    assert_same(translated(function, *items), expected)


def test_the_source_grows_neither_with_a_loops_length_nor_with_an_arrays_size():
    def translation(n, rounds):
        def function(a):
            def step(i, a):
                for _ in range(rounds):
                    a = jnp.sin(a.at[i].set(a[i - 1]) * a)
                return a

            return lax.fori_loop(0, n, step, a)

        with tracing_settings():
            return translate(function, [ArrayType((n, 40), np.dtype(float))], [])

    assert translation(40, 2).source.count(";") == translation(80, 2).source.count(";")
    assert translation(40, 20).thread_bytes == translation(40, 4).thread_bytes


@pytest.mark.parametrize(
    ("function", "cause"), [(jnp.sort, "'sort'"), (lambda x: abs(x * 1j), "complex"), (jnp.sum, "last axis")]
)
def test_what_cannot_be_translated_is_named(function, cause):
    with tracing_settings(), pytest.raises(Untranslatable, match=cause):
        translate(function, [ArrayType((3,), np.dtype(float))], [])

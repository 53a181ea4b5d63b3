"""JAX's primitives as operations on arrays of expression nodes.

An operand is a NumPy array: of numbers if it is constant, and of nodes if it depends on the time, a state or a
parameter. Conditions and integers among the nodes are numbers like any other.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from ...errors import InputError
from ...models.expressions import algebra
from ...models.expressions.functions import COMPARISONS, FUNCTIONS
from ...models.expressions.tree import ONE, ZERO, Node, call, number
from ...models.limits import MAX_OPERATIONS

Rule = Callable[..., Node]


def as_nodes(array: np.ndarray) -> np.ndarray:
    return array if array.dtype == object else elementwise(number, array)


def elementwise(rule: Rule, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), dtype=object)


def refuse_size(operations: int) -> None:
    if operations > MAX_OPERATIONS:
        raise InputError(f"written out, it passes the limit of {MAX_OPERATIONS:,} operations. Make it smaller.")


def _mul(a: Node, b: Node) -> Node:
    """Keeps 0*x, which is NaN where x is."""
    return call("mul", a, b) if ZERO in (a, b) and (a.args or b.args) else algebra.mul(a, b)


def _div(a: Node, b: Node) -> Node:
    return call("div", a, b) if a is ZERO else algebra.div(a, b)


def _truncated(x: Node) -> Node:
    return call("mul", call("sign", x), call("floor", call("abs", x)))


def _remainder(a: Node, b: Node) -> Node:
    return call("sub", a, call("mul", b, _truncated(call("div", a, b))))


def _rounded(x: Node, to_even: bool) -> Node:
    size, half = call("abs", x), number(0.5)
    up = call("floor", call("add", size, half))
    if to_even:
        up = call("sub", up, call("eq", call("mod", size, number(2)), half))
    return call("mul", call("sign", x), up)


def select(index: Node, *cases: Node) -> Node:
    """The case with this number, where a number out of range means the nearest."""
    return piecewise(index, [number(i) for i in range(1, len(cases))], cases)


def piecewise(x: Node, breaks: Sequence[Node], pieces: Sequence[Node]) -> Node:
    """The piece that lies between the breaks around x, found by bisection."""
    if not breaks:
        return pieces[0]
    i = len(breaks) // 2
    below, above = piecewise(x, breaks[:i], pieces[: i + 1]), piecewise(x, breaks[i + 1 :], pieces[i + 1 :])
    return algebra.where(algebra.apply("lt", x, breaks[i]), below, above)


_SAME_NAME = (*(op for op in FUNCTIONS if op not in ("clip", "mod")), *COMPARISONS, "add", "sub", "neg", "pow")
_SCALAR: dict[str, Rule] = {
    **{op: partial(algebra.apply, op) for op in _SAME_NAME},
    "add_any": algebra.add,
    "mul": _mul,
    "div": _div,
    "rem": _remainder,
    "square": lambda x: algebra.power(x, number(2)),
    "rsqrt": lambda x: call("div", ONE, call("sqrt", x)),
    "exp2": lambda x: call("pow", number(2), x),
    "erfc": lambda x: call("sub", ONE, call("erf", x)),
    "logistic": lambda x: call("div", ONE, call("add", ONE, call("exp", algebra.neg(x)))),
    "is_finite": lambda x: call("lt", call("abs", x), number(math.inf)),
    "clamp": lambda low, x, high: call("clip", x, low, high),
    **dict.fromkeys(("copy", "stop_gradient", "real", "conj", "name"), lambda x: x),
}
_LOGICAL = {"and": "and", "or": "or", "not": "not", "xor": "ne"}
_REDUCERS: dict[str, tuple[Rule, float]] = {
    "sum": (algebra.add, 0),
    "prod": (_mul, 1),
    "max": (_SCALAR["max"], -math.inf),
    "min": (_SCALAR["min"], math.inf),
    "and": (partial(algebra.apply, "and"), 1),
    "or": (partial(algebra.apply, "or"), 0),
}
# Primitives that only move elements about, with the number of leading operands that hold them (None: all).
_MOVES: dict[str, int | None] = {
    **dict.fromkeys(("slice", "squeeze", "reshape", "broadcast_in_dim", "transpose", "rev", "tile"), 1),
    **dict.fromkeys(("split", "unstack", "gather", "dynamic_slice"), 1),
    **dict.fromkeys(("pad", "dynamic_update_slice"), 2),
    **dict.fromkeys(("concatenate", "stack"), None),
}
_SCATTERS: dict[str, Rule] = {
    "scatter": lambda old, new: new,
    **{f"scatter-{op}": _SCALAR[op] for op in ("add", "sub", "mul", "min", "max")},
}


def run(equation: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The equation's results for operands that are plain numbers."""
    results = equation.primitive.bind(*map(jax.numpy.asarray, operands), **equation.params)
    return [np.asarray(result) for result in (results if equation.primitive.multiple_results else [results])]


def translate(equation: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The equation's results for operands of which some hold nodes."""
    op, params = equation.primitive.name.replace("scatter_", "scatter-"), equation.params
    result = equation.outvars[0].aval
    if np.issubdtype(result.dtype, np.complexfloating):
        raise InputError("it computes with complex numbers. Write the real and imaginary parts separately.")
    if op in _MOVES:
        return _move(equation, operands, _MOVES[op])
    if op in _SCATTERS:
        return [_scatter(equation, _SCATTERS[op], *operands)]
    nodes = [as_nodes(operand) for operand in operands]
    if op == "dot_general":
        return [_contract(nodes[0], nodes[1], params["dimension_numbers"]).reshape(result.shape)]
    if op.removeprefix("reduce_") in _REDUCERS and "axes" in params:
        return [_reduce(nodes[0], params["axes"], *_REDUCERS[op.removeprefix("reduce_")])]
    if op.startswith("cum") and op[3:] in _REDUCERS:
        flip = partial(np.flip, axis=params["axis"]) if params["reverse"] else np.asarray
        return [flip(np.frompyfunc(_REDUCERS[op[3:]][0], 2, 1).accumulate(flip(nodes[0]), axis=params["axis"]))]
    return [elementwise(_scalar_rule(op, params, equation.invars[0].aval.dtype, result.dtype), *nodes)]


def _scalar_rule(op: str, params: dict[str, Any], source: np.dtype, target: np.dtype) -> Rule:
    if op == "convert_element_type":
        return _conversion(source, target)
    if op == "integer_pow":
        return lambda x: algebra.power(x, number(params["y"]))
    if op == "select_n":
        return (lambda test, no, yes: algebra.where(test, yes, no)) if source == np.bool_ else select
    if op == "round":
        return partial(_rounded, to_even=params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    if op == "div" and np.issubdtype(target, np.integer):
        return lambda a, b: _truncated(call("div", a, b))
    if op in _LOGICAL and target == np.bool_:
        return partial(algebra.apply, _LOGICAL[op])
    if op in _SCALAR:
        return _SCALAR[op]
    raise InputError(
        f"the operation '{op}' has no counterpart in the expression language. Write that step with arithmetic,"
        " elementary functions, jnp.where, sums and matrix products."
    )


def _conversion(source: np.dtype, target: np.dtype) -> Rule:
    if target == np.bool_:
        return lambda x: call("ne", x, ZERO)
    if source != np.float64 or target == np.float64:
        return lambda x: x
    if np.issubdtype(target, np.integer):
        return _truncated
    raise InputError(f"it rounds a value to {target}. Remove that dtype: a sweep has a precision of its own.")


def _move(equation: Any, operands: Sequence[np.ndarray], count: int | None) -> list[np.ndarray]:
    """Runs the primitive on the elements' positions, to see where each goes."""
    sources = [as_nodes(operand) for operand in operands[:count]]
    indices = operands[len(sources) :]
    if equation.primitive.name == "dynamic_slice" and (axes := [i for i, x in enumerate(indices) if x.dtype == object]):
        axis = axes[0]
        starts = range(sources[0].shape[axis] - equation.params["slice_sizes"][axis] + 1)
        fixed = [np.asarray(start, equation.invars[1].aval.dtype) for start in starts]
        cases = [_move(equation, [*sources, *indices[:axis], start, *indices[axis + 1 :]], 1)[0] for start in fixed]
        chosen = [select(indices[axis].item(), *options) for options in zip(*map(np.ravel, cases), strict=True)]
        return [np.array(chosen, dtype=object).reshape(cases[0].shape)]
    _require_constant(indices)
    ends = np.cumsum([source.size for source in sources])
    positions = [
        np.arange(end - s.size, end, dtype=float).reshape(s.shape) for s, end in zip(sources, ends, strict=True)
    ]
    fill = equation.params.get("fill_value")
    elements = np.concatenate([*map(np.ravel, sources), as_nodes(np.array([math.nan if fill is None else fill]))])
    if "fill_value" in equation.params:
        equation = equation.replace(params={**equation.params, "fill_value": -1.0})
    return [np.asarray(elements[moved.astype(int)], dtype=object) for moved in run(equation, [*positions, *indices])]


def _require_constant(indices: Sequence[np.ndarray]) -> None:
    if any(index.dtype == object for index in indices):
        raise InputError("it uses an index that depends on the time, a state or a parameter. Use jnp.where instead.")


def _scatter(equation: Any, combine: Rule, array: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
    _require_constant([indices])
    layout, mode = equation.params["dimension_numbers"], equation.params["mode"]
    # The transpose of a scatter reads, for each update, the element that it goes to: here its position, from 1.
    _, transposed = jax.vjp(
        lambda values: jax.lax.scatter_add(np.zeros(array.shape), indices, values, layout, mode=mode),
        np.zeros(updates.shape),
    )
    (targets,) = transposed(np.arange(1.0, array.size + 1).reshape(array.shape))
    result = as_nodes(array).flatten()
    for target, update in zip(np.asarray(targets).astype(int).flat, as_nodes(updates).flat, strict=True):
        if target:
            result[target - 1] = combine(result[target - 1], update)
    return result.reshape(array.shape)


def _reduce(array: np.ndarray, axes: Sequence[int], combine: Rule, empty: float) -> np.ndarray:
    kept = [axis for axis in range(array.ndim) if axis not in axes]
    rows = _grouped(array, kept, axes)
    totals = [reduce(combine, row) if len(row) else number(empty) for row in rows]
    return np.array(totals, dtype=object).reshape([array.shape[axis] for axis in kept])


def _contract(left: np.ndarray, right: np.ndarray, dimensions: Any) -> np.ndarray:
    """Sums of products, flat. The zeros of a constant matrix drop out, so a sparse one stays cheap."""
    sides = []
    for array, summed, batch in zip((left, right), *dimensions, strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        sides.append(_grouped(array, batch, free, summed))
    totals, products = [], 0
    for rows, columns in zip(*sides, strict=True):
        for row, column in ((row, column) for row in rows for column in columns):
            terms = [algebra.mul(a, b) for a, b in zip(row, column, strict=True) if ZERO not in (a, b)]
            products += len(terms)
            refuse_size(products)
            totals.append(reduce(algebra.add, terms, ZERO))
    return np.array(totals, dtype=object)


def _grouped(array: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
    """The array with each group of axes merged into one."""
    shape = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(shape)

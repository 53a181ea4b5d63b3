"""JAX's elementwise primitives as C expressions, with XLA's results wherever C leaves them undefined.

A kernel computes both sides of every selection, so a division by zero or a conversion of NaN must be harmless.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .programs import Untranslatable

Let = Callable[[np.dtype, str], str]  # gives an expression a name

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)

_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_ARITHMETIC = {"add": "+", "add_any": "+", "sub": "-", "mul": "*"}
_BITWISE = {"and": "&", "or": "|", "xor": "^"}
_FOLDED: dict[str, Any] = {"add": np.add, "sub": np.subtract, "lt": np.less, "ge": np.greater_equal, "eq": np.equal}
_LIBRARY = {
    **{name: name for name in ("exp", "exp2", "log", "log2", "sqrt", "cbrt", "floor", "ceil", "erf", "erfc")},
    **{name: name for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "pow")},
    **{"abs": "fabs", "rem": "fmod", "erf_inv": "erfinv"},
}
_REAL = {
    "neg": "-{0}",
    "div": "{0} / {1}",
    "square": "{0} * {0}",
    "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}",
    "max": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "min": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "lt_to": "{0} < {1} || ({0} == {0} && {1} != {1})",  # the order of a search, with NaN last
    "le_to": "{0} <= {1} || {1} != {1}",
    "rsqrt": "1 / sqrt{f}({0})",
    "logistic": "1 / (1 + exp{f}(-{0}))",
    "one_minus_square": "(1 + {0}) * (1 - {0})",
    "is_finite": "fabs{f}({0}) <= {largest}",
    "nextafter": "next_after({0}, {1}, ({unsigned})0)",
    **{name: f"own_{name}({{0}})" for name in ("log1p", "expm1", "asinh", "acosh", "atanh", "lgamma")},
}
_WHOLE = {
    "neg": "0 - ({wide}){0}",
    "abs": "{0} < 0 ? 0 - ({wide}){0} : ({wide}){0}",
    "square": "({wide}){0} * ({wide}){0}",
    "sign": "({0} > 0) - ({0} < 0)",
    "max": "{0} > {1} ? {0} : {1}",
    "min": "{0} < {1} ? {0} : {1}",
    "lt_to": "{0} < {1}",
    "le_to": "{0} <= {1}",
    "not": "~{0}",
    "div": "{1} == 0 ? ~({wide})0 : {1} < 0 && {1} == -1 ? 0 - ({wide}){0} : ({wide})({0} / {1})",
    "rem": "{1} == 0 ? {0} : {1} < 0 && {1} == -1 ? 0 : {0} % {1}",
    "shift_left": "({unsigned}){1} < {bits} ? ({wide}){0} << {1} : 0",
    "shift_right_logical": "({unsigned}){1} < {bits} ? ({unsigned}){0} >> {1} : 0",
    "shift_right_arithmetic": "({signed}){0} >> (({unsigned}){1} < {bits} ? {1} : {bits} - 1)",
    "population_count": "count_ones(({unsigned}){0})",
    "clz": "{bits} - bit_length(({unsigned}){0})",
}
# Warp's compiler for the CPU has no library for these. The GPU gets the same text, so that the tests cover it.
# Each may call those above it.
_FUNCTIONS = {
    "same_bits": """(auto from, auto to) {
        union { decltype(from) in; decltype(to) out; } both; both.in = from; return both.out; }""",
    "next_after": """(auto x, auto towards, auto none) {
        if (x != x || towards != towards) return x + towards;
        if (x == towards) return towards;
        if (x == 0) return (towards > 0 ? 1 : -1) * same_bits(none + 1, x);
        return same_bits((x < towards) == (x > 0) ? same_bits(x, none) + 1 : same_bits(x, none) - 1, x); }""",
    "count_ones": "(uint64_t x) { int count = 0; for (; x; x &= x - 1) ++count; return count; }",
    "bit_length": "(uint64_t x) { int count = 0; for (; x; x >>= 1) ++count; return count; }",
    # In the next two, the rounding error of u cancels in the quotient.
    "own_log1p": "(double x) { double u = 1 + x; return u == 1 ? x : x > 1e17 ? log(x) : log(u) * (x / (u - 1)); }",
    "own_expm1": """(double x) {
        double u = exp(x); return u == 1 ? x : fabs(x) < 1 ? (u - 1) * (x / log(u)) : u - 1; }""",
    "own_asinh": """(double x) {
        double a = fabs(x), y = a > 1e9 ? log(a) + log(2.0) : own_log1p(a + a * a / (1 + sqrt(1 + a * a)));
        return x == 0 ? x : x < 0 ? -y : y; }""",
    "own_acosh": """(double x) {
        return x > 1e9 ? log(x) + log(2.0) : own_log1p(x - 1 + sqrt(x - 1) * sqrt(x + 1)); }""",
    "own_atanh": """(double x) {
        double a = fabs(x), y = own_log1p(2 * a / (1 - a)) / 2; return x == 0 ? x : x < 0 ? -y : y; }""",
    # Stirling's series beyond 15, with the recurrence below that and the reflection formula below zero.
    "own_lgamma": """(double x) {
        const double pi = 3.14159265358979323846;
        double z = x < 0 ? 1 - x : x, product = 1;
        if (z > DBL_MAX) return z;
        for (; z < 15; z += 1) product *= z;
        double w = 1 / (z * z), series = 1./12 - w * (1./360 - w * (1./1260 - w * (1./1680 - w * (1./1188))));
        double y = (z - 0.5) * log(z) - z + log(2 * pi) / 2 + series / z - log(product);
        return x < 0 ? log(pi / fabs(sin(pi * (x - rint(x))))) - y : y; }""",
}


class Literal(str):
    """The text of a constant, which remembers its value."""

    value: Any


def c_type(dtype: np.dtype) -> str:
    return {"float64": "double", "float32": "float", "bool": "bool"}.get(dtype.name, f"{dtype.name}_t")


def literal(value: Any, dtype: np.dtype) -> Literal:
    value = dtype.type(value)
    if dtype.kind != "f":
        digits = f"{int(value)}" if abs(int(value)) < 2**31 else f"{int(value) % 2**64}ULL"
    elif np.isfinite(value):
        digits = repr(float(value))
    else:
        digits = from_bits(bits_of(value), dtype)
    text = Literal(f"(({c_type(dtype)}){digits})")
    text.value = value
    return text


def bits_of(value: Any) -> Literal:
    """CUDA's compiler takes neither infinity nor NaN as a constant, so they are written as their bits."""
    whole = np.dtype(f"uint{8 * value.itemsize}")
    return literal(value.view(whole), whole)


def from_bits(x: str, dtype: np.dtype) -> str:
    return f"same_bits({x}, ({c_type(dtype)})0)"


def functions_for(source: str) -> list[str]:
    """The definitions that the source needs."""
    definitions = []
    for name, text in reversed(_FUNCTIONS.items()):
        if f"{name}(" in source or any(f"{name}(" in later for later in definitions):
            definitions.append(f"auto {name} = [&]{text};")
    return definitions[::-1]


def apply(let: Let, name: str, params: dict[str, Any], source: np.dtype, target: np.dtype, x: Sequence[str]) -> str:
    """The name of the primitive's result for these scalars, the first of which has the type `source`."""
    known = [a.value for a in x if isinstance(a, Literal)]
    if name == "select_n" and isinstance(x[0], Literal):
        return x[1 + min(max(int(x[0].value), 0), len(x) - 2)]
    if source.kind != "f" and len(known) == len(x):  # so that a constant index stays one
        if name == "convert_element_type":
            return literal(known[0].astype(target), target)
        if name in _FOLDED:
            return literal(_FOLDED[name](*known), target)
    if name == "clamp":
        return apply(let, "min", {}, target, target, [apply(let, "max", {}, target, target, x[:2]), x[2]])
    if name == "integer_pow":
        return _power(let, x[0], params["y"], target)
    if name == "mul" and source != target:
        x, source = [let(target, a) for a in x], target
    return let(target, _expression(name, params, source, target, x))


def _power(let: Let, base: str, exponent: int, dtype: np.dtype) -> str:
    if exponent <= 0:
        return let(dtype, f"1 / {_power(let, base, -exponent, dtype)}") if exponent else literal(1, dtype)
    if exponent == 1:
        return base
    even = _power(let, apply(let, "mul", {}, dtype, dtype, [base, base]), exponent // 2, dtype)
    return apply(let, "mul", {}, dtype, dtype, [base, even]) if exponent % 2 else even


def _expression(name: str, params: dict[str, Any], source: np.dtype, target: np.dtype, x: Sequence[str]) -> str:
    bits, single = 8 * source.itemsize, "f" * (source == np.float32)
    types = {"unsigned": f"uint{bits}_t", "signed": f"int{bits}_t", "wide": f"uint{max(bits, 32)}_t"}
    if name == "select_n":
        cases = [f"{x[0]} <= {i} ? {case} : " for i, case in enumerate(x[1:-1])]
        return f"{x[0]} ? {x[2]} : {x[1]}" if source == BOOL else "".join(cases) + x[-1]
    if name == "convert_element_type":
        return _converted(x[0], source, target)
    if name == "bitcast_convert_type" and source.itemsize == target.itemsize:
        return from_bits(x[0], target)
    if operator := _COMPARISONS.get(name) or _BITWISE.get(name):
        return f"{x[0]} {operator} {x[1]}"
    if name in _ARITHMETIC:
        wrapping = f"({types['wide']})" * (source.kind != "f")
        return f"{wrapping}{x[0]} {_ARITHMETIC[name]} {wrapping}{x[1]}"
    if source.kind == "f":
        if name == "round":
            return f"{'rint' if int(params['rounding_method']) else 'round'}{single}({x[0]})"
        if name in _LIBRARY:
            return f"{_LIBRARY[name]}{single}({', '.join(f'({c_type(source)}){a}' for a in x)})"
        if name in _REAL:
            return _REAL[name].format(*x, f=single, largest=literal(np.finfo(source).max, source), **types)
    elif name in _WHOLE:
        return f"!{x[0]}" if name == "not" and source == BOOL else _WHOLE[name].format(*x, bits=bits, **types)
    raise Untranslatable(f"the operation '{name}'")


def _converted(x: str, source: np.dtype, target: np.dtype) -> str:
    if source.kind != "f" or target.kind not in "iu":
        return x
    low, high = np.iinfo(target).min, np.iinfo(target).max
    ends = f"{x} <= {literal(low, source)} ? {literal(low, target)} : {x} >= {literal(high, source)}"
    return f"{x} != {x} ? 0 : {ends} ? {literal(high, target)} : ({c_type(target)}){x}"

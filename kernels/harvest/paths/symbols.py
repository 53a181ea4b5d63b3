"""Trees as CasADi expressions, with the corners and jumps rounded off that would stall a Newton-type optimiser."""

from collections.abc import Mapping, Sequence
from math import factorial
from threading import RLock
from types import SimpleNamespace
from typing import Any

import numpy as np

from ....errors import InputError
from ....models.expressions.algebra import add, div, mul, neg, sub
from ....models.expressions.data import DataTable, Lookup
from ....models.expressions.evaluation import evaluate
from ....models.expressions.tree import ONE, ZERO, Node, call, name, number, walk

_HALF = number(0.5)
# A dask worker has several threads, and neither CasADi's expressions nor IPOPT's linear solver may be used by two.
CASADI_LOCK = RLock()


def import_casadi() -> Any:
    try:
        import casadi
    except ImportError:
        raise InputError("an optimal path needs CasADi, for its optimisers. Install it: pip install casadi") from None
    return casadi


def symbolic(roots: Sequence[Node], values: Mapping[Any, Any]) -> Any:
    """The roots as one column."""
    casadi = import_casadi()
    same = "exp expm1 log log1p log10 sqrt sin cos tan sinh cosh tanh sign floor ceil power"
    inverse = "arcsin arccos arctan arctan2 arcsinh arccosh arctanh"
    functions = SimpleNamespace(
        __name__="casadi",
        **{label: getattr(casadi, label) for label in f"{same} {inverse}".split()},
        **{f"logical_{op}": getattr(casadi, f"logic_{op}") for op in ("and", "or", "not")},
        where=casadi.if_else,
        minimum=casadi.fmin,
        maximum=casadi.fmax,
        abs=casadi.fabs,
        divide=lambda a, b: a / b,
        log2=lambda x: casadi.log(x) / casadi.log(2),
        cbrt=lambda x: casadi.sign(x) * casadi.fabs(x) ** (1 / 3),
        mod=lambda a, b: a - b * casadi.floor(a / b),
        heaviside=lambda x, _: x >= 0,
    )
    values = dict(values)
    for node in walk(roots):
        if isinstance(node.op, Lookup):
            values[node] = _looked_up(node.op.table, evaluate(node.args, values, functions)[0], casadi)
    return casadi.vertcat(casadi.SX(0, 1), *evaluate(roots, values, functions))


def _looked_up(table: DataTable, moment: Any, casadi: Any) -> Any:
    """The table's polynomial on the row that holds the moment."""
    times, first = table.times, float(table.times[0])
    if table.repeat:
        times = np.r_[times[times < first + table.repeat], first + table.repeat]
        moment = moment - table.repeat * casadi.floor((moment - first) / table.repeat)
    moment, rows = casadi.fmin(casadi.fmax(casadi.SX(moment), first), times[-1]), np.arange(len(times), dtype=float)
    row = casadi.floor(casadi.interpolant("row", "linear", [times], rows)(moment))
    slopes = [table.look_up(Lookup(table, order=order), times, np) / factorial(order) for order in range(4)]
    columns = casadi.interpolant("piece", "linear", [rows], np.array([times, *slopes]).T.ravel())(row)
    origin, *coefficients = casadi.vertsplit(columns)
    return sum(coefficient * (moment - origin) ** power for power, coefficient in enumerate(coefficients))


def size_name(index: int) -> str:
    return f"#size{index}"


def rounded(roots: Sequence[Node], variables: Sequence[str]) -> tuple[list[Node], list[Node]]:
    """Smooth stand-ins for the roots, and the gap whose sign sets each switch.

    In both, size_name(k) stands for a smooth form of the magnitude of gap k, such as sqrt(gap^2 + width^2).
    """
    gaps: dict[Node, Node] = {}
    varying = set(map(name, variables))

    def size(gap: Node) -> Node:
        return gaps.setdefault(gap, name(size_name(len(gaps))))

    def smooth(op: str, args: tuple[Node, ...]) -> Node:
        match op, args:
            case "abs", (x,):
                return size(x)
            case "sign", (x,):
                return div(x, size(x))
            case "heaviside", (x,):
                return mul(_HALF, add(ONE, smooth("sign", (x,))))
            case "max", (a, b):
                return mul(_HALF, add(add(a, b), size(sub(a, b))))
            case "min", (a, b):
                return neg(smooth("max", (neg(a), neg(b))))
            case "clip", (x, low, high):
                return smooth("min", (smooth("max", (x, low)), high))
            case (("gt" | "ge"), (a, b)) | (("lt" | "le"), (b, a)):
                return smooth("heaviside", (sub(a, b),))
        return call(op, *args)

    new: dict[Node, Node] = {}
    shares: set[Node] = set()  # conditions that have become numbers between 0 and 1
    for node in walk(roots):
        if node.op == "delay" or node in varying or not any(arg in varying for arg in node.args):
            new[node] = node
            varying.update([node] if node.op == "delay" else [])
            continue
        varying.add(node)
        args = tuple(new[arg] for arg in node.args)
        truths = [new[arg] if arg in shares else call("ne", new[arg], ZERO) for arg in node.args]
        if node.op == "where" and node.args[0] in shares:
            new[node] = add(mul(args[0], args[1]), mul(sub(ONE, args[0]), args[2]))
        elif node.op == "not":
            new[node] = sub(ONE, truths[0])
        elif node.op in ("and", "or"):
            new[node] = mul(*truths) if node.op == "and" else sub(add(*truths), mul(*truths))
        else:
            new[node] = smooth(node.op, args)
        if node.op in ("gt", "ge", "lt", "le", "heaviside", "and", "or", "not"):
            shares.add(node)
    return [new[root] for root in roots], list(gaps)

"""Our trees as SymPy expressions, and those as text in our own language or as LaTeX."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import sympy
from sympy.printing.str import StrPrinter

from ..expressions.functions import COMPARISONS, CONDITIONS
from ..expressions.tree import Node, walk

Expr = Any

_GREEK = {
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu", "nu"),
    *("xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega"),
    *("Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"),
}
_RULES: dict[str, Any] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "neg": lambda x: -x,
    "expm1": lambda x: sympy.exp(x) - 1,
    "log1p": lambda x: sympy.log(1 + x),
    "log2": lambda x: sympy.log(x, 2),
    "log10": lambda x: sympy.log(x, 10),
    "abs": lambda x: sympy.Piecewise((-x, x < 0), (x, True)),
    "sign": lambda x: sympy.Piecewise((-1, x < 0), (1, x > 0), (0, True)),
    "heaviside": lambda x: sympy.Piecewise((0, x < 0), (1, True)),
    "min": lambda a, b: sympy.Piecewise((a, a <= b), (b, True)),
    "max": lambda a, b: sympy.Piecewise((a, a >= b), (b, True)),
    "clip": lambda x, low, high: sympy.Piecewise((low, x < low), (high, x > high), (x, True)),
}


def symbol(label: str) -> Expr:
    return sympy.Symbol(label)


def to_sympy(roots: Sequence[Node]) -> list[Expr]:
    """Built node by node, so that no text reaches SymPy's parser. A decimal number becomes the fraction it spells."""
    values: dict[Node, Expr] = {}
    truths: dict[Node, Expr] = {}
    for node in walk(roots):
        op, args = node.op, [values[arg] for arg in node.args]
        tests = (truths[arg] if arg in truths else sympy.Ne(values[arg], 0) for arg in node.args)
        if op == "number":
            values[node] = sympy.pi if node.value == float(sympy.pi) else sympy.Rational(repr(node.value))
        elif op == "name":
            values[node] = symbol(node.label)
        elif op in CONDITIONS:
            truths[node] = getattr(sympy, op.title())(*(args if op in COMPARISONS else tests))
            values[node] = sympy.Piecewise((1, truths[node]), (0, True))
        elif op == "where":
            values[node] = sympy.Piecewise((args[1], next(tests)), (args[2], True))
        else:
            values[node] = (_RULES.get(op) or getattr(sympy, op))(*args)
    return [values[root] for root in roots]


def written(expression: Expr, labels: Collection[str] = ()) -> dict[str, str]:
    """Those of `labels` that would look alike in LaTeX, such as k1 and k_1, are set letter by letter."""
    looks = Counter(map(_latex_name, labels))
    names = {each: _latex_name(each.name) for each in expression.free_symbols}
    names |= {each: _latex_letters(each.name) for each, look in names.items() if looks[look] > 1}
    return {
        "text": _TextPrinter().doprint(expression).replace("**", "^"),
        "latex": sympy.latex(expression, symbol_names=names),
    }


class _TextPrinter(StrPrinter):
    def _print_Piecewise(self, expr: Expr) -> str:
        *choices, (text, _) = [(self._print(value), self._print(test)) for value, test in expr.args]
        for value, test in reversed(choices):
            text = f"where({test}, {value}, {text})"
        return text

    def _print_Relational(self, expr: Expr) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"

    def _print_And(self, expr: Expr) -> str:
        return "(" + " and ".join(map(self._print, expr.args)) + ")"

    def _print_Or(self, expr: Expr) -> str:
        return "(" + " or ".join(map(self._print, expr.args)) + ")"

    def _print_Not(self, expr: Expr) -> str:
        return f"(not {self._print(expr.args[0])})"

    def _print_ITE(self, expr: Expr) -> str:
        return f"where({', '.join(map(self._print, expr.args))})"

    def _print_Abs(self, expr: Expr) -> str:
        return f"abs({self._print(expr.args[0])})"

    def _print_Exp1(self, expr: Expr) -> Any:
        return "exp(1)"

    def _print_ImaginaryUnit(self, expr: Expr) -> Any:
        return "sqrt(-1)"


def _latex_name(label: str) -> str:
    """SymPy's own rule finds accents and fonts in the endings of names, and would set `harm` as an upright `ha`."""
    stem, *subscripts = re.findall(r"[^\W\d_]+|\d+", label) or [r"\_"]
    return _latex_word(stem) + (f"_{{{','.join(map(_latex_word, subscripts))}}}" if subscripts else "")


def _latex_letters(label: str) -> str:
    return "\\mathtt{" + " ".join(map(_latex_word, label)).replace("_", r"\_") + "}"


def _latex_word(word: str) -> str:
    if len(word) == 1 and (title := unicodedata.name(word, "")).startswith("GREEK"):
        spelt = title.split()[-1].lower().replace("lamda", "lambda")
        word = spelt.title() if word.isupper() else spelt
    return f"\\{word}" if word in _GREEK else word if len(word) == 1 or word.isdigit() else f"\\mathit{{{word}}}"

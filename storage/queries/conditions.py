"""A query's expressions, evaluated with three truth values: what depends on a NaN is neither true nor false."""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...models.expressions.evaluation import evaluate
from ...models.expressions.functions import COMPARISONS, CONDITIONS
from ...models.expressions.parser import parse
from ...models.expressions.printer import show
from ...models.expressions.tree import Node, names_in, walk
from .vocabulary import Chunk, Vocabulary


class Truth(NamedTuple):
    holds: Any
    fails: Any


class Expression:
    """Parsed and checked against a store's names. The text is never executed."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self.root, self.vocabulary = parse(text, query=True), vocabulary
        self._order = walk([self.root])
        self.names = [node.label for node in self._order if node.op == "name"]
        for name in self.names:
            vocabulary.check(name)
        self.per_slot = any(vocabulary.terms[name].per_slot for name in self.names)
        self._with_words = {
            node: self._code_comparison(node)
            for node in self._order
            if node.op != "text" and any(arg.op == "text" for arg in node.args)
        }
        for node in self._order:
            if node.op in COMPARISONS and node not in self._with_words:
                self._refuse_unquoted_regime(node)
        if self.root.op == "text":
            raise InputError(
                f'text stands alone here. Compare a variable with it, as in regime == "{self.root.label}".'
            )

    def _code_comparison(self, node: Node) -> tuple[Node, int]:
        other, text = sorted(node.args, key=lambda arg: arg.op == "text") if len(node.args) == 2 else (node, node)
        if node.op not in ("eq", "ne") or other.op != "name" or not self.vocabulary.has_words(other.label):
            raise InputError(
                f"{show(node, width=80)} treats text as a number. "
                "Text can only be compared, by == or !=, with a coded variable such as regime, status or kind."
            )
        return other, self.vocabulary.code(other.label, text.label)

    def _refuse_unquoted_regime(self, node: Node) -> None:
        """regime == u+v would compare a code with a sum of populations, and match nothing."""
        for one, other in (node.args, node.args[::-1]):
            if (one.op, one.label) == ("name", "regime") and names_in([other]):
                words = show(other, width=80).replace(" + ", "+")
                raise InputError(f'a regime is compared with words, in quotes. Write regime == "{words}".')

    def equalities(self) -> Iterator[tuple[str, float]]:
        """Each name that is compared by == or != with a constant, and the constant."""
        for node in self._order:
            if node.op in ("eq", "ne") and node not in self._with_words:
                for one, other in (node.args, node.args[::-1]):
                    if one.op == "name" and not names_in([other]):
                        yield one.label, float(evaluate([other], {}, np)[0])

    def check_is_condition(self) -> None:
        operands = [self.root, *(arg for node in self._order if node.op in ("and", "or", "not") for arg in node.args)]
        for node in operands:
            is_name = node.op == "name" and not self._is_verdict(node)
            if is_name or node.op not in (*CONDITIONS, "name", "number", "where"):
                shown = show(node, width=80)
                raise InputError(f"{shown} is a value, not a condition. Compare it with another, as in {shown} > 0.")

    def _is_verdict(self, node: Node) -> bool:
        return node.op == "name" and self.vocabulary.terms[node.label].flags.keys() - {-1} == {0, 1}

    def holds(self, chunk: Chunk) -> Any:
        return self._truth(self.root, self._evaluate(chunk)).holds

    def value(self, chunk: Chunk) -> Any:
        return _number(self._evaluate(chunk))

    def _evaluate(self, chunk: Chunk) -> Any:
        results: dict[Node, Any] = {}
        for node in self._order:
            if node.op == "name":
                results[node] = chunk.value(node.label)
            elif node.op in ("number", "text"):
                results[node] = node.value
            elif node in self._with_words:
                variable, code = self._with_words[node]
                results[node] = _compare(node.op, results[variable], code)
            else:
                results[node] = self._apply(node, [results[arg] for arg in node.args])
        return results[self.root]

    def _apply(self, node: Node, args: list[Any]) -> Any:
        if node.op in COMPARISONS:
            return _compare(node.op, *(_number(arg) if isinstance(arg, Truth) else arg for arg in args))
        if node.op == "where":
            choice = self._truth(node.args[0], args[0])
            return np.where(choice.holds, _number(args[1]), np.where(choice.fails, _number(args[2]), np.nan))
        if node.op not in CONDITIONS:
            return evaluate([node], dict(zip(node.args, map(_number, args), strict=True)), np)[0]
        a, b = self._truth(node.args[0], args[0]), self._truth(node.args[-1], args[-1])
        if node.op == "not":
            return Truth(a.fails, a.holds)
        if node.op == "and":
            return Truth(a.holds & b.holds, a.fails | b.fails)
        return Truth(a.holds | b.holds, a.fails & b.fails)

    def _truth(self, node: Node, value: Any) -> Truth:
        if isinstance(value, Truth):
            return value
        return Truth(value == 1, value == 0) if self._is_verdict(node) else _compare("ne", value, 0)


def _compare(op: str, a: Any, b: Any) -> Truth:
    # A whole number as an int lets NumPy compare an integer array without converting it.
    a, b = (int(x) if type(x) is float and x.is_integer() and abs(x) < 2**53 else x for x in (a, b))
    holds = np.asarray(getattr(operator, op)(a, b))
    fails = ~holds
    for side in (a, b):
        if np.asarray(side).dtype.kind == "f" and (unknown := np.isnan(side)).any():
            holds, fails = holds & ~unknown, fails & ~unknown
    return Truth(holds, fails)


def _number(value: Any) -> Any:
    if isinstance(value, Truth):
        return np.where(value.holds, 1.0, np.where(value.fails, 0.0, np.nan))
    return np.asarray(value, np.float64)

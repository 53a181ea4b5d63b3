"""Reads XPPAUT's formulas into trees, with XPPAUT's own order of operations."""

import math
import re
from collections.abc import Mapping
from functools import reduce
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..expressions.algebra import add, mul
from ..expressions.evaluation import evaluate
from ..expressions.functions import COMPARISONS, FUNCTIONS
from ..expressions.tree import ONE, TIME, ZERO, Node, call, delayed, name, names_in, number
from ..limits import MAX_ARRAY_LENGTH, MAX_NESTING, MAX_OPERATIONS
from ..spelling import plain_name, suggest
from ..values import located
from .declarations import NUMBER, Declarations, Formula, plain_number
from .statements import refusal
from .tables import LookupTable, file_table, formula_table

_MOST_TOKENS = 4 * MAX_OPERATIONS  # an operation comes with an operand, and perhaps two brackets
_TOKEN = re.compile(rf"{NUMBER}|[iI]'|[^\W\d]\w*|\*\*|[<>=!]=|\S")
# Comparisons bind as tightly as powers, and every operator groups from the left.
_SUM, _PRODUCT, _POWER = 1, 2, 3
_INFIX = {
    **{"+": ("add", _SUM), "-": ("sub", _SUM), "|": ("or", _SUM)},
    **{"*": ("mul", _PRODUCT), "/": ("div", _PRODUCT), "&": ("and", _PRODUCT)},
    **{"^": ("pow", _POWER), "**": ("pow", _POWER)},
    **{symbol: (op, _POWER) for op, symbol in COMPARISONS.items()},
}
# How tightly the same operators bind in most other languages.
_USUAL = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 3),
    "add": 4,
    "sub": 4,
    "mul": 5,
    "div": 5,
    "neg": 5,
    "pow": 6,
}
_SAME = "sin cos tan asin acos atan atan2 sinh cosh tanh exp log log10 sqrt abs sign ceil max min mod erf"
_FUNCTIONS = {op: op for op in _SAME.split()} | {"ln": "log", "heav": "heaviside", "flr": "floor", "erfc": "erfc"}
_REFUSED = {
    **{word: f"noise (the random numbers of {word}) is" for word in ("ran", "normal", "poisson")},
    **{word: f"special functions ({word}) are" for word in ("besselj", "bessely", "besseli", "lgamma")},
    "hom_bcs": "boundary conditions (hom_bcs) are",
}


class FormulaReader:
    """Reads the formulas of one file. A user's function, or the body of a sum, is read afresh wherever it is used."""

    def __init__(self, file: Declarations, labels: Mapping[str, str], folder: Path) -> None:
        """`labels` has the model's name for each key that is a quantity or a table. Tables' files are in `folder`."""
        self.file, self.folder, self.table_labels = file, folder, {key: labels[key] for key in file.of_kind("table")}
        self.labels = labels = {key: label for key, label in labels.items() if key not in self.table_labels}
        self.tables: dict[str, LookupTable] = {}
        self.lags: list[tuple[int, Node]] = []  # with their lines
        self.keys = {label: key for key, label in labels.items()}
        self.numbers = {labels[key]: float(symbol.formula.text) for key, symbol in file.of_kind("number").items()}
        self.calls: dict[tuple[str, tuple[Node, ...]], Node] = {}
        # `shift` counts along the states and then the fixed quantities, or along the constants.
        rows = [[*file.of_kind("state"), *file.of_kind("fixed")], list(file.of_kind("parameter", "number"))]
        self.places = {name(labels[key]): (row, i) for row in rows for i, key in enumerate(row)}
        self.depth = self.count = 0

    def read(self, formula: Formula, local: Mapping[str, Node] | None = None) -> Node:
        return _Formula(self, formula, dict(local or {})).whole()

    def table(self, key: str) -> LookupTable:
        if key not in self.tables:
            line, text = self.file.symbols[key].formula
            parts = re.fullmatch(r"%\s*([0-9]{1,9})\s+(\S+)\s+(\S+)\s+(.+)", text)
            formula = parts and self.read(Formula(line, parts[4]))
            with located(f"line {line}"):
                if parts and formula:
                    constants = {self.labels[key] for key in self.file.of_kind("parameter", "number", "derived")}
                    if not names_in([formula]) <= {"t", *constants}:
                        raise InputError("a table's formula may hold t and parameters only. Write a function instead.")
                    low, high = (plain_number(end, key) for end in parts.group(2, 3))
                    self.tables[key] = formula_table(int(parts[1]), low, high, formula)
                elif text and text[0] not in "%@":
                    self.tables[key] = file_table(self.table_labels[key], self.folder / text.strip('"'))
                else:
                    raise InputError("write table NAME FILE, or table NAME % ROWS LOW HIGH FORMULA.")
        return self.tables[key]


class _Formula:
    def __init__(self, reader: FormulaReader, formula: Formula, local: dict[str, Node]) -> None:
        self.reader, self.line, self.local = reader, formula.line, local
        self.tokens, self.position = [*_TOKEN.findall(formula.text), ""], 0

    def error(self, message: object) -> InputError:
        return InputError(f"line {self.line}: {message}")

    @property
    def next(self) -> str:
        return self.tokens[self.position].lower()

    def take(self, *expected: str) -> str:
        token = self.tokens[self.position]
        if expected and token.lower() not in expected:
            before = "".join(self.tokens[max(0, self.position - 8) : self.position])[-60:]
            wanted = f"'{expected[0]}'" if expected[0] else "an operator such as *"
            raise self.error(
                f"{wanted} is missing after '{before}', before {f'{token[:40]!r}' if token else 'the end'}."
            )
        self.position = min(self.position + 1, len(self.tokens) - 1)
        self.reader.count += 1
        self.refuse_length(self.reader.count)
        return token

    def refuse_length(self, tokens: int) -> None:
        if tokens > _MOST_TOKENS:
            raise self.error(f"written out, the model passes the limit of {MAX_OPERATIONS:,} operations. Shorten it.")

    def whole(self) -> Node:
        node = self.expression()
        self.take("")
        return node

    def expression(self) -> Node:
        return self.chain(_SUM)[0]

    def chain(self, weakest: int) -> tuple[Node, str | None]:
        """A run of operators that bind at least so tightly, and the outermost of them."""
        self.reader.depth += 1
        if self.reader.depth > MAX_NESTING:
            raise self.error(f"brackets and functions nest more than {MAX_NESTING} deep. Does a function use itself?")
        if self.next in ("-", "+"):
            negative, (left, inner) = self.take() == "-", self.chain(_POWER)
            outer = "neg" if negative else inner
            if negative:
                self.note_order("neg", None, inner)
                left = number(-left.value) if left.op == "number" else call("neg", left)
        else:
            left, outer = self.operand(), None
        while self.next in _INFIX and _INFIX[self.next][1] >= weakest:
            op, level = _INFIX[self.take()]
            right, inner = self.chain(level + 1)
            self.note_order(op, outer, inner)
            left, outer = call(op, left, right), op
        self.reader.depth -= 1
        return left, outer

    def note_order(self, op: str, left: str | None, right: str | None) -> None:
        if op == left == "pow" or any(_USUAL[side] < _USUAL[op] for side in (left, right) if side and side != "neg"):
            note = "as in XPPAUT, a+b>c is read as a+(b>c) and a^b^c as (a^b)^c. Add brackets to say what you mean."
            self.reader.file.notes.append((self.line, note))

    def operand(self) -> Node:
        token = self.take()
        if token == "(":
            node = self.expression()
            self.take(")")
            return node
        if re.fullmatch(NUMBER, token) and math.isfinite(float(token)):
            return number(float(token))
        if not token[:1].isidentifier():
            raise self.error(f"a number, a name or '(' is missing before {f'{token[:40]!r}' if token else 'the end'}.")
        key = plain_name(token).lower()
        return self.application(key, token) if self.next == "(" else self.variable(key, token)

    def variable(self, key: str, token: str) -> Node:
        if key in self.local:
            return self.local[key]
        if key in self.reader.labels:
            return name(self.reader.labels[key])
        if key in ("t", "pi"):
            return TIME if key == "t" else number(math.pi)
        if any(key == output.lower() for output, _ in self.reader.file.outputs):
            raise self.error(f"'{token}' is an aux quantity, which formulas cannot use. Define it without aux too.")
        raise self.error(f"unknown name '{token[:100]}'.{suggest(token, self.reader.keys) or ' Declare it with par.'}")

    def arguments(self, count: int, function: str) -> list[Node]:
        self.take("(")
        args = [self.expression()]
        while self.take(")", ",") == ",":
            args.append(self.expression())
        if len(args) != count:
            raise self.error(f"'{function}' takes {count} argument{'s' * (count > 1)}, not {len(args)}.")
        return args

    def application(self, key: str, token: str) -> Node:
        reader = self.reader
        if (symbol := reader.file.symbols.get(key)) and symbol.kind == "function":
            args = tuple(self.arguments(len(symbol.arguments), token))
            if (key, args) not in reader.calls:
                local = {f"arg{i}": arg for i, arg in enumerate(args, 1) if f"arg{i}" not in reader.labels}
                reader.calls[key, args] = reader.read(
                    symbol.formula, local | dict(zip(symbol.arguments, args, strict=True))
                )
            return reader.calls[key, args]
        if symbol and symbol.kind == "table":
            return reader.table(key).at(*self.arguments(1, token))
        if symbol and symbol.kind == "special":
            return _Formula(reader, symbol.formula, {}).convolution(self.integer(*self.arguments(1, token)))
        if key in _FUNCTIONS:
            args = self.arguments(FUNCTIONS.get(_FUNCTIONS[key], 1), token)
            return call("sub", ONE, call("erf", *args)) if key == "erfc" else call(_FUNCTIONS[key], *args)
        match key:
            case "not":
                return call("not", *self.arguments(1, token))
            case "if":
                parts = self.arguments(1, token)
                for word in ("then", "else"):
                    parts += self.arguments(1, self.take(word))
                return call("where", *parts)
            case "sum":
                return self.sum(*map(self.integer, self.arguments(2, token)))
            case "shift":
                return self.shifted(*self.arguments(2, token))
            case "delay":
                return self.delayed(*self.arguments(2, token))
            case "del_shft":
                first, offset, lag = self.arguments(3, token)
                return self.delayed(self.shifted(first, offset), lag)
        if key in _REFUSED:
            raise self.error(refusal(_REFUSED[key]))
        advice = suggest(token, [*_FUNCTIONS, *reader.file.of_kind("function")]) if symbol is None else ""
        raise self.error(f"'{token[:100]}' is not a function.{advice} For a product, write {token[:100]}*(...).")

    def integer(self, node: Node) -> int:
        if not names_in([node]) <= self.reader.numbers.keys():
            raise self.error("the ends of a sum and the offset of a shift must be fixed. Declare them with number.")
        value = evaluate([node], self.reader.numbers, np)[0]
        if not abs(value) <= MAX_ARRAY_LENGTH:
            raise self.error(f"an index comes to {value:g}, and the limit is {MAX_ARRAY_LENGTH:,}. Use a smaller one.")
        return int(value)

    def sum(self, first: int, last: int) -> Node:
        self.take("of")
        start, outside, terms = self.position, self.local, []
        for index in range(first, max(first, last) + 1):  # an empty sum's body is read too, to get past it
            self.position, self.local = start, {**outside, "i'": number(index)}
            before = self.reader.count
            terms += self.arguments(1, "of")
            if index == first + 1:  # the first term also paid for functions that are now remembered
                self.refuse_length(before + (self.reader.count - before) * (last - first))
        self.local = outside
        return reduce(add, terms) if first <= last else ZERO

    def convolution(self, index: int) -> Node:
        """One entry of conv(ENDS, length, reach, weights, first): a weighted sum over the neighbours in an array."""
        words = "".join(self.tokens).lower()
        parts = re.fullmatch(r"conv\(([epz0])\w*,([0-9]{1,4}),([0-9]{1,4}),(\w+),(\w+)\)", words)
        if parts is None or parts[4] not in self.reader.table_labels:
            raise self.error(refusal("network sums (special), other than conv with a table, are"))
        length, reach, weights = int(parts[2]), int(parts[3]), self.reader.table(parts[4])
        if not 0 <= index < length or weights.rows <= 2 * reach or reach >= length:
            raise self.error(f"conv needs {2 * reach + 1} weights, and a reach and an index below {length}.")
        self.reader.count += 4 * (2 * reach + 1)
        self.refuse_length(self.reader.count)
        first, total = self.variable(parts[5], parts[5]), ZERO
        for row, place in enumerate(range(index - reach, index + reach + 1)):
            place = {"p": place % length, "e": min(abs(place), 2 * length - 2 - place)}.get(parts[1], place)
            if 0 <= place < length:
                total = add(total, mul(weights.row(row), self.shifted(first, number(place))))
        return total

    def shifted(self, first: Node, offset: Node) -> Node:
        row, place = self.reader.places.get(first, ([], 0))
        if 0 <= (index := place + self.integer(offset)) < len(row):
            return name(self.reader.labels[row[index]])
        raise self.error("shift(x, n) needs a declared x, and n more of its kind declared after it.")

    def delayed(self, state: Node, lag: Node) -> Node:
        key = self.reader.keys.get(state.label) if state.op == "name" else None
        if key is None or self.reader.file.symbols[key].kind != "state":
            raise self.error("only a state can be delayed. Write delay(x, tau), where x has a differential equation.")
        self.reader.lags.append((self.line, lag))
        return delayed(state.label, lag)

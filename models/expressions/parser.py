"""Reads an expression into a tree, by precedence climbing. Nothing is simplified, and nothing is executed."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import reduce

import numpy as np

from ...errors import InputError
from ..limits import MAPS, MAX_NESTING, NOISE, VARIABLE_DELAYS
from ..spelling import as_product, suggest
from .algebra import add, neg, sub
from .evaluation import evaluate
from .functions import ALIASES, COMPARISONS, FOREIGN, FUNCTIONS, RANDOM
from .tokens import Token, error_at, refuse_too_long, tokenize
from .tree import TIME, ZERO, Node, call, delayed, name, names_in, number, quoted

OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(1, 10)
INFIX: dict[str, tuple[str, int]] = {
    "or": ("or", OR),
    "and": ("and", AND),
    **{symbol: (op, COMPARISON) for op, symbol in COMPARISONS.items()},
    "+": ("add", SUM),
    "-": ("sub", SUM),
    "*": ("mul", PRODUCT),
    "/": ("div", PRODUCT),
    "^": ("pow", POWER),
}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}


def parse(
    text: str,
    query: bool = False,
    *,
    known: Collection[str] | None = None,
    states: Collection[str] | None = None,
    tables: Mapping[str, Callable[[Node], Node]] | None = None,
) -> Node:
    """The tree of an expression.

    A query may also hold dotted names and quoted strings, but no delay. If `known` is given, any other name is
    refused. If `states` is given, only those names can be delayed. `tables` are further functions of one argument.
    """
    refuse_too_long([text])
    return _Parser(text, query, known, () if query else states, tables or {}).whole()


def constant(text: str) -> float:
    """The finite value of an expression with no names in it, such as "8/3"."""
    value = float(evaluate([parse(text, known=(), states=())], {}, np)[0])
    if not math.isfinite(value):
        raise InputError(f"'{text[:80]}' comes to {value}. Give a finite number.")
    return value


class _Parser:
    def __init__(
        self,
        text: str,
        query: bool,
        known: Collection[str] | None,
        states: Collection[str] | None,
        tables: Mapping[str, Callable[[Node], Node]],
    ) -> None:
        self.text, self.query, self.known, self.states, self.tables = text, query, known, states, tables
        self.tokens = tokenize(text, query)
        self.next = self.last = next(self.tokens)
        self.depth = 0

    def whole(self) -> Node:
        if self.next.kind == "end":
            raise InputError("the expression is empty. Write 0 if that is what you mean.")
        node = self.expression(OR)
        if self.next.kind != "end":
            raise self.unexpected()
        return node

    def take(self) -> Token:
        self.last, self.next = self.next, next(self.tokens, self.next)
        return self.last

    def at(self, *symbols: str) -> bool:
        return self.next.kind == "symbol" and self.next.text in symbols

    def error(self, token: Token, message: str) -> InputError:
        return error_at(self.text, token.start, message)

    def expression(self, weakest: int) -> Node:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(self.next, f"nested more than {MAX_NESTING} deep. Move inner parts to [definitions].")
        left, compared = self.operand(), None
        while self.at(*INFIX) and INFIX[self.next.text][1] >= weakest:
            op, level = INFIX[self.take().text]
            right = self.expression(SIGN if level == POWER else level + 1)
            if level == COMPARISON and compared is not None:  # a < b < c means a < b and b < c
                left = call("and", left, call(op, compared, right))
            else:
                left = call(op, left, right)
            compared = right if level == COMPARISON else None
        self.depth -= 1
        return left

    def operand(self) -> Node:
        before, token = self.last, self.take()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self.error(token, "this number is too large. The largest is about 1.8e308.")
            return number(float(token.text))
        if token.kind == "text":
            return quoted(token.text)
        if token.kind == "name":
            return self.application(token) if self.at("(") else self.variable(token)
        if token.text in _BRACKETS:
            node = self.expression(OR)
            self.close(token)
            return node
        if token.text == "-":
            node = self.expression(SIGN)
            return number(-node.value) if node.op == "number" else call("neg", node)
        if token.text == "+":
            return self.expression(SIGN)
        if token.text == "not":
            return call("not", self.expression(NOT))
        if token.kind == "end":
            raise self.error(token, f"the expression ends after '{before.text}'. Add a number or a name.")
        raise self.error(token, f"a number, a name or '(' is missing before '{token.text}'.")

    def close(self, opening: Token) -> None:
        closing = _BRACKETS[opening.text]
        if self.next.kind == "end" or (self.at(*_BRACKETS.values()) and not self.at(closing)):
            raise self.error(opening, f"this '{opening.text}' is never closed. Add '{closing}'.")
        if not self.at(closing):
            raise self.unexpected()
        self.take()

    def unexpected(self) -> InputError:
        a, b = self.last.text, self.next.text
        if self.at(*_BRACKETS.values()):
            return self.error(self.next, f"this '{b}' closes nothing. Remove it, or add the opening bracket.")
        if self.at(","):
            return self.error(self.next, "a comma only separates a function's arguments. Write 0.5 and not 0,5.")
        if self.query:
            return self.error(self.next, f"an operator such as '*', '==' or 'and' is missing before '{b}'.")
        if b == "[" and a in (self.states or ()):
            return self.error(self.next, f"for a product, write {a}*[...]. If this counts generations: {MAPS}")
        if b == "if":
            return self.error(self.next, "write where(condition, a, b) for a choice.")
        if self.last.kind == self.next.kind == "number":
            return self.error(self.next, f"two numbers follow each other. Join them, or write {a}*{b}.")
        return self.error(self.next, f"an operator is missing between '{a}' and '{b}'. For a product, write {a}*{b}")

    def variable(self, token: Token) -> Node:
        label, known = token.text, self.known
        if label == "pi" or (label == "π" and (known is None or label not in known)):
            return number(math.pi)
        if known is None or label in known:
            return name(label)
        if label in self.tables:
            raise self.error(token, f"'{label}' is a table of data. Say when to read it, as in {label}(t).")
        if label in FUNCTIONS or label in ALIASES:
            raise self.error(token, f"'{label}' is a function. Put its argument in brackets, as in {label}(x).")
        if not known:
            advice = "Give a number, or a constant such as 8/3. What depends on other names belongs in [definitions]."
            raise self.error(token, f"'{label}' is not a number. {advice}")
        if label == "e":
            raise self.error(token, "unknown name 'e'. Write exp(x) for e^x, or give 'e' a value.")
        if label.lower() in RANDOM and not self.query:
            raise self.error(token, f"unknown name '{label}'. If it is random: {NOISE}")
        if label == "time" and "t" in known:
            raise self.error(token, "unknown name 'time'. Write t.")
        product = as_product(label, known)
        advice = suggest(label, known) * (not product or product.count("*") == 1)
        advice += f" For a product, write {product}." * bool(product)
        raise self.error(token, f"unknown name '{label}'.{advice or ' Add it to [parameters] or [definitions].'}")

    def application(self, token: Token) -> Node:
        label = token.text
        is_function = label in FUNCTIONS or label in ALIASES or label in self.tables
        is_state = label in self.states if self.states is not None else not is_function
        if not (is_function or is_state):
            if label in ("pi", "π") or label in (self.known or ()):
                message = f"'{label}' is neither a function nor a state with a delay. For a product, write {label}*("
                raise self.error(self.next, message + "...).")
            if label.lower() in RANDOM:
                raise self.error(token, NOISE)
            if label.lower() in FOREIGN:
                raise self.error(token, f"unknown function '{label}'. Write {FOREIGN[label.lower()]}.")
            if product := as_product(label, [*(self.known or ()), *FUNCTIONS]):
                bracket = "(" if product.rpartition("*")[2] in FUNCTIONS else "*("
                raise self.error(token, f"unknown function '{label}'. For a product, write {product}{bracket}...).")
            advice = suggest(label, [*FUNCTIONS, *ALIASES, *self.tables, *(self.states or ())])
            raise self.error(token, f"unknown function '{label}'.{advice} For a product, write {label}*(...).")
        opening = self.take()
        args = [self.expression(OR)]
        while self.at(","):
            self.take()
            args.append(self.expression(OR))
        self.close(opening)
        return self.delay(token, args) if is_state else self.function(token, args)

    def function(self, token: Token, args: list[Node]) -> Node:
        op = ALIASES.get(token.text, token.text)
        arity = 1 if op in self.tables else FUNCTIONS.get(op, 2)
        if op in ("min", "max") and len(args) > 2:
            return reduce(lambda a, b: call(op, a, b), args)
        if op == "heaviside" and len(args) == 2:  # NumPy's form, which gives the value at zero
            return call("where", call("eq", args[0], ZERO), args[1], call(op, args[0]))
        if len(args) != arity:
            forms = {"where": "condition, a, b", "clip": "x, low, high"}
            form = f"{token.text}({forms.get(op, 'x' if arity == 1 else 'a, b')})"
            raise self.error(token, f"{form} takes {arity} argument{'s' * (arity > 1)}, not {len(args)}.")
        return self.tables[op](*args) if op in self.tables else call(op, *args)

    def delay(self, token: Token, args: list[Node]) -> Node:
        label = token.text
        if args == [TIME]:
            return name(label)
        lag = _lag_in(args[0]) if len(args) == 1 else None
        if lag is None and len(args) == 1 and "t" in names_in(args) and args[0].op in ("sub", "mul", "div", "floor"):
            raise self.error(token, f"{VARIABLE_DELAYS}, as in {label}(t - tau). For a product, write {label}*(...).")
        if lag is None:
            message = f"for a product, write {label}*(...). For a delay, write {label}(t - tau) with a constant tau."
            raise self.error(token, f"'{label}(...)' is ambiguous: {message}")
        return delayed(label, lag)


def _lag_in(moment: Node) -> Node | None:
    """What a sum such as `t - a - b` takes from t, or None if it is no such sum."""
    lag, times, terms = ZERO, 0, [(moment, True)]
    while terms:
        term, positive = terms.pop()
        if term.op in ("add", "sub") and (positive or term.args[0] is TIME):
            terms += [(term.args[1], positive == (term.op == "add")), (term.args[0], positive)]
        elif term is TIME and positive:
            times += 1
        elif "t" in names_in([term]):
            return None
        elif lag is ZERO:
            lag = neg(term) if positive else term
        else:
            lag = sub(lag, term) if positive else add(lag, term)
    return lag if times == 1 else None

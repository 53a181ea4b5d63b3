"""Equations as MathML, which browsers and notebooks typeset with no script, font or network."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from html import escape
from typing import Any

from ..files.text_files import parse_toml
from ..spelling import plain_name
from .parser import AND, ATOM, COMPARISON, NOT, OR, POWER, PRODUCT, SIGN, SUM, parse
from .tree import Node, call, number, walk

_LONGEST_EXPRESSION = 2000  # characters; a longer one is shown as text, cut short
_MOST_LINES = 100
_INFIX = {
    "or": ("or", OR),
    "and": ("and", AND),
    "add": ("+", SUM),
    "sub": ("−", SUM),
    **{op: (sign, COMPARISON) for op, sign in zip(("lt", "le", "gt", "ge", "eq", "ne"), "<≤>≥=≠", strict=True)},
}
_THIN_SPACE = '<mspace width="0.17em"></mspace>'

_Set = tuple[int, str]  # how tightly a piece binds, and its markup


def _tag(name: str, *parts: str) -> str:
    return f"<{name}>{''.join(parts)}</{name}>"


def _operator(sign: str) -> str:
    return _tag("mo", escape(sign))


def _letter(word: str) -> str:
    """The Greek letter that a word such as "beta" or "Delta" spells, or else the word."""
    with suppress(KeyError):
        if word.isascii() and word[1:].islower():
            case = "CAPITAL" if word[0].isupper() else "SMALL"
            return unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    return word


def symbol(name: str) -> str:
    """A name, with its last digits or what follows an underscore set below the line."""
    match = re.fullmatch(r"([^_]+)_([^_]+)|([^\d_]+)(\d+)", name)
    if match is None:
        return _tag("mi", escape(_letter(name)))
    base, below = (part for part in match.groups() if part)
    return _tag("msub", _tag("mi", escape(_letter(base))), _tag("mn" if below.isdigit() else "mi", escape(below)))


def _number(value: float) -> _Set:
    if value == math.pi:
        return ATOM, _tag("mi", "π")
    digits, _, exponent = repr(abs(value)).partition("e")
    level, markup = ATOM, _tag("mn", digits.removesuffix(".0"))
    if exponent:
        power = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(exponent)).replace("-", "−")))
        level, markup = PRODUCT, _tag("mrow", markup, _operator("×"), power)
    return (SUM, _tag("mrow", _operator("−"), markup)) if value < 0 else (level, markup)


def _fenced(markup: str, left: str = "(", right: str = ")") -> str:
    tall = str("<mfrac>" in markup).lower()  # without a mathematical font, stretchy brackets grow for no reason
    return f'<mrow><mo stretchy="{tall}">{left}</mo>{markup}<mo stretchy="{tall}">{right}</mo></mrow>'


def _within(piece: _Set, weakest: int) -> str:
    return piece[1] if piece[0] >= weakest else _fenced(piece[1])


def _set(node: Node, args: list[_Set]) -> _Set:
    op = node.op
    if op == "number":
        return _number(node.value)
    if op == "name":
        return ATOM, symbol(node.label)
    if op == "delay":
        moment = _tag("mrow", symbol("t"), _operator("−"), _within(args[0], PRODUCT))
        return ATOM, _tag("mrow", symbol(node.label), _fenced(moment))
    if op == "neg":
        return SUM, _tag("mrow", _operator("−"), _within(args[0], PRODUCT))
    if op == "not":
        return NOT, _tag("mrow", _operator("not"), _within(args[0], NOT))
    if op == "mul":
        signed = args[0][0] == SUM and node.args[0].op not in ("add", "sub")  # −a b needs no brackets of its own
        left, right = _within(args[0], SUM if signed else PRODUCT), _within(args[1], PRODUCT)
        # Side by side, two numbers would read as one, and a number and a fraction as a mixed number.
        needs_dot = re.match(r"(<m(row|sup|frac)>)*<mn>", right) is not None
        return SUM if signed else PRODUCT, _tag("mrow", left, _operator("⋅") if needs_dot else _THIN_SPACE, right)
    if op == "div":
        return SIGN, _tag("mfrac", args[0][1], args[1][1])
    if op == "pow":
        return POWER, _tag("msup", _within(args[0], ATOM), args[1][1])
    if op in _INFIX:
        sign, level = _INFIX[op]
        return level, _tag(
            "mrow", _within(args[0], level + (level == COMPARISON)), _operator(sign), _within(args[1], level + 1)
        )
    if op == "sqrt":
        return POWER, _tag("msqrt", args[0][1])
    if op == "abs":
        return ATOM, _fenced(args[0][1], "|", "|")
    listed = _operator(",").join(markup for _, markup in args)
    return POWER, _tag("mrow", _tag("mi", escape(op)), _fenced(listed))


def _formula(left: str, root: Node) -> str:
    """One element for each term of a sum, since a browser breaks no line inside MathML."""
    pieces: dict[Node, _Set] = {}
    for node in walk([root]):
        pieces[node] = _set(node, [pieces[arg] for arg in node.args])
    terms = []
    while root.op in ("add", "sub"):
        terms.append(f'<mo form="infix">{_INFIX[root.op][0]}</mo>{_within(pieces[root.args[1]], PRODUCT)}')
        root = root.args[0]
    terms.append(left + _operator("=") + _within(pieces[root], SUM))
    return "<wbr>".join(f'<math displaystyle="true">{term}</math>' for term in reversed(terms))


def _line(left: str, value: Any, states: list[str], tables: Iterable[str] = ()) -> str:
    if isinstance(value, str) and len(value) > _LONGEST_EXPRESSION:
        shown = f"<math>{left}{_operator('=')}</math> <code>{escape(value[:_LONGEST_EXPRESSION])} …</code>"
    else:
        functions = {label: partial(call, label) for label in tables}
        shown = _formula(
            left, parse(value, states=states, tables=functions) if isinstance(value, str) else number(value)
        )
    return f'<div style="margin: 0.6em 0">{shown}</div>'


def equations_html(text: str) -> str:
    """The equations, definitions and outputs of a model file, as its author wrote them."""
    file = parse_toml(text)
    states = [plain_name(key) for key in file["equations"]]
    tables = [plain_name(key) for key in file.get("data", {})]
    upright_d = '<mi mathvariant="normal">d</mi>'
    lines = [
        (_tag("mfrac", _tag("mrow", upright_d, symbol(state)), _tag("mrow", upright_d, symbol("t"))), value)
        for state, value in zip(states, file["equations"].values(), strict=True)
    ]
    economics = {key: value for key, value in file.get("economics", {}).items() if key in ("catch", "rent")}
    named = {**file.get("definitions", {}), **file.get("outputs", {})}
    lines += [(symbol(plain_name(key)), value) for key, value in {**economics, **named}.items()]
    rest = f"<p>and {len(lines) - _MOST_LINES:,} more</p>" if len(lines) > _MOST_LINES else ""
    return "".join(_line(left, value, states, tables) for left, value in lines[:_MOST_LINES]) + rest


def values_html(values: Mapping[str, float], suffix: str = "") -> str:
    start = _fenced(_tag("mn", suffix)) if suffix else ""
    shown = [
        _tag("math", symbol(name), start, _operator("="), _number(float(f"{value:.10g}"))[1])
        for name, value in list(values.items())[:_MOST_LINES]
    ]
    return ",&ensp;".join(shown) + (f" and {len(values) - _MOST_LINES:,} more" if len(values) > _MOST_LINES else "")


def model_html(name: str, text: str, parameters: Mapping[str, float], initial: Mapping[str, float]) -> str:
    description = escape(parse_toml(text).get("description", ""))
    values = f"<p>{values_html(parameters)}</p><p>{values_html(initial, '0')}</p>"
    return f"<div><p><strong>{escape(name)}</strong> {description}</p>{equations_html(text)}{values}</div>"

"""Equations as MathML, which browsers and notebooks typeset with no script, font or network."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from html import escape
from itertools import islice
from typing import Any

from ...errors import InputError
from ..files.text_files import parse_toml
from ..spelling import plain_name
from .parser import AND, ATOM, COMPARISON, NOT, OR, POWER, PRODUCT, SIGN, SUM, parse
from .tree import Node, call, names_in, number, walk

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


def _look_alikes(names: Iterable[str]) -> set[str]:
    """The names that would be set like another, such as k1 and k_1, or beta and β."""
    looks = {name: symbol(name) for name in names}
    counts = Counter(looks.values())
    return {name for name, look in looks.items() if counts[look] > 1}


def symbol(name: str, typed: Container[str] = ()) -> str:
    """A name, with its last digits or what follows an underscore set below the line, unless it is in `typed`."""
    if name in typed:
        return f'<mtext style="font-family: monospace">{escape(name)}</mtext>'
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


def _set(node: Node, args: list[_Set], typed: Container[str]) -> _Set:
    op = node.op
    if op == "number":
        return _number(node.value)
    if op == "name":
        return ATOM, symbol(node.label, typed)
    if op == "delay":
        moment = _tag("mrow", symbol("t"), _operator("−"), _within(args[0], PRODUCT))
        return ATOM, _tag("mrow", symbol(node.label, typed), _fenced(moment))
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


def _set_all(root: Node, typed: Container[str]) -> dict[Node, _Set]:
    pieces: dict[Node, _Set] = {}
    for node in walk([root]):
        pieces[node] = _set(node, [pieces[arg] for arg in node.args], typed)
    return pieces


def _formula(left: str, root: Node, typed: Container[str]) -> str:
    """One element for each term of a sum, since a browser breaks no line inside MathML."""
    pieces, terms = _set_all(root, typed), []
    while root.op in ("add", "sub"):
        terms.append(f'<mo form="infix">{_INFIX[root.op][0]}</mo>{_within(pieces[root.args[1]], PRODUCT)}')
        root = root.args[0]
    terms.append(left + _within(pieces[root], SUM if left or terms else OR))
    return "<wbr>".join(f'<math displaystyle="true">{term}</math>' for term in reversed(terms))


def _row(markup: str) -> str:
    return f'<div style="margin: 0.6em 0">{markup}</div>'


class _FileSetter:
    """Typesets the expressions of one model file."""

    def __init__(self, text: str) -> None:
        self.file = parse_toml(text)
        self.states = list(self.section("equations"))
        self.tables = {label: partial(call, label) for label in self.section("data")}
        named = (
            label for title in ("equations", "parameters", "definitions", "outputs") for label in self.section(title)
        )
        self.typed = _look_alikes(named)

    def section(self, title: str) -> dict[str, Any]:
        return {plain_name(key): value for key, value in self.file.get(title, {}).items()}

    def formula(self, left: str, value: Any) -> str:
        if isinstance(value, str) and len(value) > _LONGEST_EXPRESSION:
            return f"<math>{left}</math> <code>{escape(value[:_LONGEST_EXPRESSION])} …</code>"
        root = parse(value, states=self.states, tables=self.tables) if isinstance(value, str) else number(value)
        return _formula(left, root, self.typed)

    def lines(self) -> Iterator[str]:
        upright_d, equals = '<mi mathvariant="normal">d</mi>', _operator("=")
        for state, value in self.section("equations").items():
            rate = _tag("mfrac", *(_tag("mrow", upright_d, symbol(label, self.typed)) for label in (state, "t")))
            yield self.formula(rate + equals, value)
        economics = {key: value for key, value in self.section("economics").items() if key in ("catch", "rent")}
        outputs = {
            key: value for key, value in self.section("outputs").items() if key not in self.section("definitions")
        }
        for label, value in (economics | self.section("definitions") | outputs).items():
            yield self.formula(symbol(label, self.typed) + equals, value)
        yield from (self.pulse(label, entry) for label, entry in self.section("pulses").items())
        for label, entry in self.section("data").items():
            rows = f"{len(entry['times']):,} rows" if "times" in entry else "a file"
            yield f"{self.formula('', f'{label}(t)')} is read from {rows}"

    def pulse(self, label: str, entry: Mapping[str, Any]) -> str:
        words = {"every": "every", "first": "from", "at": "at", "when": "when"}
        schedule = [
            f"{word} " + ", ".join(self.formula("", value) for value in _as_list(entry[key])[:_MOST_LINES])
            for key, word in words.items()
            if key in entry
        ]
        changes = [
            self.formula(symbol(plain_name(state), self.typed) + _operator("→"), value)
            for state, value in entry["set"].items()
        ]
        return f"{escape(label)}, {' '.join(schedule)}:&ensp;{',&ensp;'.join(changes)}"

    def html(self) -> str:
        lines = list(islice(self.lines(), _MOST_LINES + 1))
        return "".join(map(_row, lines[:_MOST_LINES])) + "<p>and more</p>" * (len(lines) > _MOST_LINES)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def equations_html(text: str) -> str:
    """The equations, definitions, outputs and pulses of a model file, as its author wrote them."""
    return _FileSetter(text).html()


def formula_html(text: str, names: Iterable[str] = ()) -> str:
    """A line such as "x = a/b" or "r - d > 0". `names` are all those of its model, which must not look alike."""
    left, equals, right = text.partition(" = ")
    with suppress(InputError):
        if len(text) <= _LONGEST_EXPRESSION:
            roots = [parse(side, states=()) for side in (left, right) if side]
            typed = _look_alikes({*names, *names_in(roots)})
            return _formula(_set_all(roots[0], typed)[roots[0]][1] + _operator("=") if equals else "", roots[-1], typed)
    return f"<code>{escape(text)}</code>"


def values_html(values: Mapping[str, float], suffix: str = "", names: Iterable[str] = ()) -> str:
    start, typed = _fenced(_tag("mn", suffix)) if suffix else "", _look_alikes({*names, *values})
    shown = [
        _tag("math", symbol(name, typed), start, _operator("="), _number(float(f"{value:.10g}"))[1])
        for name, value in list(values.items())[:_MOST_LINES]
    ]
    return ",&ensp;".join(shown) + (f" and {len(values) - _MOST_LINES:,} more" if len(values) > _MOST_LINES else "")


def model_html(name: str, text: str, parameters: Mapping[str, float], initial: Mapping[str, float]) -> str:
    setter = _FileSetter(text)
    description = escape(setter.file.get("description", ""))
    values = f"<p>{values_html(parameters, '', setter.typed)}</p><p>{values_html(initial, '0', setter.typed)}</p>"
    return f"<div><p><strong>{escape(name)}</strong> {description}</p>{setter.html()}{values}</div>"

"""Splits an expression, typed or pasted from a paper, into tokens that remember their place."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from ...errors import InputError
from ..limits import MAX_NAME_LENGTH, MAX_OPERATIONS
from ..spelling import SUPERSCRIPTS, plain_name

DASHES = "−–‐‑‒﹣－"
INVISIBLE = "\u200b\u200c\u200d\u2060\ufeff\u00ad\u2061"
# One character for one, so that positions hold.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys(DASHES, "-")
    | dict.fromkeys("×·⋅∙•∗＊\u2062", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys(INVISIBLE, " ")
    | dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’′", "'")
    | {"＋": "+", "（": "(", "）": ")", "ˆ": "^"}
)
_SAME_AS = {"**": "^", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
_LOGIC = {"&": "and", "&&": "and", "|": "or", "||": "or", "~": "not", "!": "not"}
_NAME = rf"(?![0-9{SUPERSCRIPTS}])(?:(?![{SUPERSCRIPTS}])[\w\u0300-\u036f])+"
_COMMON = (
    r"(?P<space>\s+)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<raised>[{SUPERSCRIPTS}]+)|(?P<symbol>\*\*|[<>=!]=|[-+*/^<>,()\[\]{{}}≤⩽≥⩾≠])"
)
_IN_MODEL = re.compile(rf"{_COMMON}|(?P<name>{_NAME})")
_IN_QUERY = re.compile(
    rf"""{_COMMON}|(?P<name>{_NAME}(?:\.(?:{_NAME}|[0-9]+))*)|(?P<text>"[^"]*"|'[^']*')|(?P<logic>&&?|\|\|?|[~!])"""
)
# Older British journals print 0.5 as 0·5, while others print 2×10³ as 2·10³.
_RAISED_POINT = re.compile(rf"(?<![\w.^])([0-9]+)·(?!10(?:\^|\*\*|[{SUPERSCRIPTS}]))([0-9]+)")
_OPERATION = re.compile(rf"[-+*/^,<>=≤⩽≥⩾≠&|~!{SUPERSCRIPTS}]+|\w\(|\b(?:and|or|not)\b")
_ADVICE = {
    "=": "Write '==' to compare. An equation holds its right-hand side only.",
    "|": "Write abs(x) for an absolute value, and 'or' between conditions.",
    "&": "Write 'and' between conditions.",
    "%": "Write mod(a, b) for a remainder, and 0.05 for 5%.",
    "√": "Write sqrt(x) for a square root.",
    "\\": "Write a LaTeX formula as plain text, such as a*x/(b + x).",
    "?": "Write where(condition, a, b) for a choice.",
    "'": "Check that every quotation mark is closed, and that no derivative stands on a right-hand side.",
    '"': "Check that every quotation mark is closed.",
    "#": "Put a comment after the closing quotation mark.",
    ".": "Write '*' for a product. A name cannot hold a full stop, and functions need no prefix such as 'np.'.",
}
_EXCERPT_REACH = 50


class Token(NamedTuple):
    kind: Literal["number", "name", "text", "symbol", "end"]
    text: str
    start: int


def error_at(text: str, position: int, message: str) -> InputError:
    """The message, with the place as a number and as a mark under an excerpt of the text."""
    first, last = max(0, position - _EXCERPT_REACH), position + _EXCERPT_REACH
    excerpt = "".join(c if c.isprintable() else " " for c in text[first:last])
    lead, tail = "..." * (first > 0), "..." * (last < len(text))
    mark = " " * (len(lead) + position - first) + "^"
    return InputError(f"at character {position + 1}: {message}\n    {lead}{excerpt}{tail}\n    {mark}")


def plain_symbols(text: str) -> str:
    """The text with typographic signs and quotation marks replaced by those of a keyboard."""
    return text.translate(_TYPOGRAPHY)


def is_name(word: str) -> bool:
    """Whether a word, already in its plain spelling, reads as one name."""
    return word.isidentifier() and re.fullmatch(_NAME, plain_symbols(word)) is not None


def refuse_too_long(texts: Iterable[str]) -> None:
    """Counts the operations in the texts without parsing them, which keeps the refusal quick."""
    if sum(1 + _OPERATION.subn("", plain_symbols(text))[1] for text in texts) > MAX_OPERATIONS:
        raise InputError(f"there are more operations than the limit of {MAX_OPERATIONS:,}. Use fewer terms.")


def tokenize(text: str, query: bool = False) -> Iterator[Token]:
    if point := _RAISED_POINT.search(text):
        a, b = point.groups()
        raise error_at(text, point.end(1), f"'{point[0]}' is ambiguous. Write {a}.{b} or {a}*{b}.")
    plain, pattern, position = plain_symbols(text), _IN_QUERY if query else _IN_MODEL, 0
    while position < len(plain):
        match = pattern.match(plain, position)
        if match is None:
            character = plain[position]
            shown = f"'{character}'" if character.isprintable() else f"the character U+{ord(character):04X}"
            advice = _ADVICE.get(character, "Remove it, or write what it stands for with + - * / ^ and functions.")
            raise error_at(text, position, f"{shown} has no meaning here. {advice}")
        yield from _tokens_of(match, text)
        position = match.end()
    yield Token("end", "", len(text))


def _tokens_of(match: re.Match[str], text: str) -> Iterator[Token]:
    word, start = match[0], match.start()
    match match.lastgroup:
        case "number":
            yield Token("number", word, start)
        case "symbol":
            yield Token("symbol", _SAME_AS.get(word, word), start)
        case "logic":
            yield Token("symbol", _LOGIC[word], start)
        case "text":
            yield Token("text", text[start + 1 : match.end() - 1], start)
        case "name":
            label = plain_name(word)
            if max(map(len, label.split("."))) > MAX_NAME_LENGTH:
                raise error_at(text, start, f"this name is longer than {MAX_NAME_LENGTH} characters. Shorten it.")
            if not all(is_name(part) or (i > 0 and part.isdigit()) for i, part in enumerate(label.split("."))):
                raise error_at(text, start, f"'{word}' is neither a name nor a number. Write a fraction as 1/2.")
            yield Token("symbol" if label in ("and", "or", "not") else "name", label, start)
        case "raised":
            exponent = unicodedata.normalize("NFKC", word)
            if re.search(r"[^\W\d]\w", exponent):
                raise error_at(text, start, "this exponent is ambiguous. Write it as ^(a*b).")
            yield from (token._replace(start=start) for token in tokenize(f"^({exponent})") if token.kind != "end")

"""Splits an XPPAUT .ode file into statements, with continued lines joined and arrays written out."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ...errors import InputError
from ..expressions.tokens import plain_symbols
from ..limits import MAX_ARRAY_LENGTH, MAX_FILE_BYTES, MAX_OPERATIONS
from ..spelling import plain_name
from ..values import located

_RANGE = re.compile(r"\[\s*([0-9]{1,9})\s*\.\.\s*([0-9]{1,9})\s*\]")
_SUBSCRIPT = re.compile(r"\[([^\[\]]*)\]")
_INDEX = re.compile(r"([0-9]{1,9})|j(?:([-+*])([0-9]{1,9}))?", re.IGNORECASE)
_INTEGRAL = re.compile(r"\bint\s*(?:\{|\[[-0-9.e ]*\]\s*\{)", re.IGNORECASE)
_END = re.compile(r"d|do|don|done(?![\w'(\[/])(?!\s*=).*", re.IGNORECASE)


class Statement(NamedTuple):
    line: int
    text: str


def refusal(feature: str) -> InputError:
    return InputError(f"{feature} not supported. ecosweep runs ordinary differential equations and constant delays.")


def pairs(text: str) -> Iterator[tuple[str, str]]:
    """The names and values of `a=1, b = 2 c`. A name alone has the value 0, unless it is text after a semicolon."""
    in_remark = False
    for item in "=".join(part.strip() for part in text.split("=")).replace(",", " ").split():
        name, equals, value = item.lstrip(";").partition("=")
        in_remark = in_remark or item.startswith(";")
        if name and (equals or not in_remark):
            yield plain_name(name), value.rstrip(";") if equals else "0"
        in_remark = in_remark or item.endswith(";")


def statements(text: str) -> Iterator[Statement]:
    """The statements up to `done`, without comments."""
    size = 0
    for count, statement in enumerate(_expanded(_joined(text))):
        size += len(statement.text)
        if count > MAX_OPERATIONS or size > MAX_FILE_BYTES:
            raise InputError(
                f"line {statement.line}: with its arrays written out, the file passes the limit of"
                f" {MAX_OPERATIONS:,} lines or {MAX_FILE_BYTES / 1e6:.0f} MB. Use shorter arrays."
            )
        yield statement


def opening_comment(text: str) -> str:
    """The first comment above the statements that says more than the file's name."""
    for line in map(str.strip, text.split("\n", 20)[:20]):
        if line and line[0] not in '#"':
            break
        if " " in (comment := line.strip('#" \t*-=')):
            return comment
    return ""


def _joined(text: str) -> Iterator[Statement]:
    pieces: list[str] = []
    for number, line in enumerate(map(str.strip, [*plain_symbols(text).split("\n"), ""]), 1):
        with located(f"line {number}"):
            if re.match(r"#include\s", line):
                raise InputError("#include is not supported. Paste that file's lines in its place.")
            code = "" if line.startswith(('"', "''")) and not pieces else line.partition("#")[0].strip()
            if _INTEGRAL.search(code):
                raise refusal("integral equations (int{...}) are")
        pieces.append(code.removesuffix("\\"))
        if not code.endswith("\\"):
            statement = Statement(number + 1 - len(pieces), "".join(pieces).strip())
            if _END.fullmatch(statement.text):
                return
            if statement.text:
                yield statement
            pieces = []


def _expanded(lines: Iterator[Statement]) -> Iterator[Statement]:
    for line, text in lines:
        span = _RANGE.search(text)
        if not text.startswith("%"):
            if span is not None:
                # x[1..5](0)=... gives no history in XPPAUT, unlike x1(0)=..., so it is marked as a start alone.
                text = text[: span.start()] + "[j]" + re.sub(r"^\(0\)", "(0+)", text[span.end() :])
            block = [Statement(line, text)]
        elif span is None:
            continue  # XPPAUT passes over such a line, and some files use it for comments
        else:
            block = []
            while (inner := next(lines, None)) is not None and not inner.text.startswith("%"):
                block.append(inner)
            if inner is None or _RANGE.search(inner.text):
                raise InputError(f"line {line}: this block is never closed. Add a line with % alone after it.")
        if span is not None and int(span[1]) > int(span[2]):
            raise InputError(f"line {line}: the range {span[0]} is empty. Put the lower end first.")
        if span is not None and int(span[2]) - int(span[1]) >= MAX_ARRAY_LENGTH:
            raise InputError(f"line {line}: {span[0]} passes the limit of {MAX_ARRAY_LENGTH:,}. Use a shorter array.")
        for j in range(int(span[1]), int(span[2]) + 1) if span and block else [None]:
            yield from (_with_index(statement, j) for statement in block)


def _with_index(statement: Statement, j: int | None) -> Statement:
    def value(subscript: re.Match[str]) -> str:
        index = _INDEX.fullmatch(subscript[1].replace(" ", ""))
        if index and index[1]:
            return str(int(index[1]))
        if index is None or j is None:
            raise InputError(
                f"line {statement.line}: {subscript[0][:40]} is no index here. Use one range such as x[1..5] in a line,"
                " and then [j], [j+1], [j-1], [j*2] or a whole number."
            )
        offset = int(index[3] or 0)
        result = j * offset if index[2] == "*" else j - offset if index[2] == "-" else j + offset
        if result >= 0:
            return str(result)
        if re.match(r"\w", subscript.string[subscript.start() - 1 : subscript.start()]):
            raise InputError(f"line {statement.line}: {subscript[0]} is negative for j = {j}. Start the range later.")
        return f"({result})"

    return statement._replace(text=_SUBSCRIPT.sub(value, statement.text))

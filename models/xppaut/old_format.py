"""XPPAUT's old format: the number of columns, then lines that are known by their first letter."""

import re
from collections.abc import Iterator

from ...errors import InputError
from .statements import Statement, pairs

# The words of today's format for those letters that only declare something.
_WORDS = {"p": "par", "n": "number", "g": "global", "t": "table", "b": "bdry", "x": "set", "c": "options"}
_WORDS |= {"w": "wiener", "m": "markov", "r": "markov", "k": "volterra", "i": "volterra"}


def in_todays_format(lines: Iterator[Statement]) -> Iterator[Statement]:
    first = next(lines, None)
    if first is not None and (count := re.fullmatch(r"([1-9][0-9]{0,5})(?:\s[^=]*)?", first.text)):
        yield from _translated(lines, first.line, int(count[1]))
    elif first is not None:
        yield first
        yield from lines


def _translated(lines: Iterator[Statement], first: int, columns: int) -> Iterator[Statement]:
    states, fixed, outputs, formulas = [], [], [], []
    for line, text in lines:
        letter, rest = text[0].lower(), re.sub(r"^[^\s,]*[\s,]*", "", text)
        if letter == "d":
            break
        if letter == "@":
            yield Statement(line, text)
        elif letter in _WORDS:
            yield Statement(line, f"{_WORDS[letter]} {rest}")
        elif letter == "o":
            formulas.append(Statement(line, rest))
        elif letter in "vfa":
            {"v": states, "f": fixed, "a": outputs}[letter].extend(label for label, _ in pairs(rest))
            if letter == "v":
                yield Statement(line, f"init {rest}")
        elif letter == "u":
            if (function := re.fullmatch(r"(\S+)\s+([1-9])\s+(.*)", rest)) is None:
                raise InputError(f"line {line}: write a function as u NAME COUNT FORMULA, in arg1, arg2 and so on.")
            arguments = ",".join(f"arg{i + 1}" for i in range(int(function[2])))
            yield Statement(line, f"{function[1]}({arguments})={function[3]}")
    if len(states) > columns or len(formulas) != columns + len(fixed):
        raise InputError(
            f"line {first}: in the old format this counts the variables and the aux quantities. Each of them, and each"
            f" fixed quantity, needs a line 'o FORMULA'. There are {len(states)} variables, {len(fixed)} fixed"
            f" quantities and {len(formulas)} such lines."
        )
    outputs += [f"aux{i + 1}" for i in range(len(outputs), columns)]
    sides = [*(f"{state}'" for state in states), *fixed, *(f"aux {output}" for output in outputs)]
    yield from (Statement(line, f"{side}={text}") for side, (line, text) in zip(sides, formulas, strict=False))

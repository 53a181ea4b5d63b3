"""`analyze --symbolic`: formulas as text, or as LaTeX for a document that uses amsmath."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict

from ..text import Result
from .checks import AGREES, DISAGREES

_VERDICTS = {True: "stable", False: "not stable", None: "undecided"}
_CHECKS = {AGREES: "agree with the numerical results", DISAGREES: "DISAGREE with the numerical results"}

Row = tuple[str, str, str]  # a left side, a sign or some words, and a right side


class Formulas(TypedDict):
    model: str
    states: list[str]
    jacobian: list[dict[str, Any]]
    coefficients: list[dict[str, str]]
    conditions: list[str]
    equilibria: list[dict[str, Any]]
    complete: bool
    check: str
    without_formula: list[dict[str, float]]
    notes: list[str]
    totals: list[dict[str, str]]
    counters: list[str]
    assumptions: list[str]
    short: dict[str, Any]


class Block(NamedTuple):
    title: str
    rows: Sequence[Row]


class TextFormulas(Result):
    def _lines(self) -> Iterable[str]:
        for block in blocks(self):
            if isinstance(block, str):
                yield block
            else:
                yield from (block.title, *(f"    {' '.join(filter(None, row))}" for row in block.rows))


class LatexFormulas(Result):
    def _lines(self) -> Iterable[str]:
        for block in blocks(self):
            if isinstance(block, str):
                yield block and f"% {block}"
            else:
                signs = [rf"\text{{ {sign} }}" if len(sign) > 1 else sign for _, sign, _ in block.rows]
                lines = [f"  {a} &{sign} {b}".rstrip() for (a, _, b), sign in zip(block.rows, signs, strict=True)]
                yield from (block.title, r"\begin{align*}", " \\\\\n".join(lines), r"\end{align*}")


def blocks(result: Mapping[str, Any]) -> Iterator[str | Block]:
    """The report as remarks, empty lines and blocks of formulas."""
    yield f"{result['model']}: formulas for the states {', '.join(result['states'])}, in this order"
    if result["counters"]:
        yield f"Left out, since no rate depends on them: {', '.join(result['counters'])}."
    yield ""
    if result["totals"]:
        yield Block("These totals keep the value that they have at the start:", _defined(result["totals"]))
    yield from _with_definitions(_stability(result["short"]), result["short"])
    if result["check"] in _CHECKS:
        yield f"At the model's values, these {_CHECKS[result['check']]}."
    if result["assumptions"]:
        yield Block("Conditions of existence take the parameters to be positive, and", _positive(result["assumptions"]))
    elif result["equilibria"]:
        yield "Conditions of existence take the parameters to be positive."
    for number, equilibrium in enumerate(result["equilibria"], 1):
        yield ""
        yield from _equilibrium(number, equilibrium)
    notes = [f"No formula is given for the equilibrium at {_point(state)}." for state in result["without_formula"]]
    if notes := notes + result["notes"]:
        yield from ("", *notes)


def _equilibrium(number: int, equilibrium: Mapping[str, Any]) -> Iterator[str | Block]:
    short = equilibrium["short"]
    found = [Block(f"Equilibrium {number}:", [_step(step) for step in short["state"]])]
    found.append(Block("provided that", [(test, "", "") for test in short["region"]]))
    if short["existence"] is None and not equilibrium["points"]:
        yield from (*_with_definitions(found, short), "It never lies in the domain.")
        return
    found.append(Block("It exists if", _positive(short["existence"] or [])))
    yield from _with_definitions([*found, *_stability(short)], short)
    if short["existence"] == [] and not short["region"] and all("value" in step for step in short["state"]):
        yield "It always exists."
    points = "; ".join(f"{_point(p['state'])}, {_VERDICTS[p['stable']]}" for p in equilibrium["points"])
    check = f" The formulas {_CHECKS[equilibrium['check']]}." if equilibrium["check"] in _CHECKS else ""
    yield f"At the model's values: {points or 'no such point is found in the domain'}.{check}"


def _stability(part: Mapping[str, Any]) -> list[Block]:
    return [
        Block("Entries of the Jacobian that are not zero:", _defined(part.get("jacobian", []))),
        Block(
            "Coefficients of the characteristic polynomial, after the leading 1:",
            _defined(part.get("coefficients", [])),
        ),
        Block("Stable, by Routh-Hurwitz, if", _positive(part.get("conditions", []))),
    ]


def _with_definitions(found: Iterable[Block], part: Mapping[str, Any]) -> Iterator[Block]:
    """The blocks that are not empty, each followed by the named parts that it is the first to use."""
    waiting = _defined(part.get("definitions", []))
    for block in (block for block in found if block.rows):
        yield block
        used: list[Row] = []
        for row in waiting[::-1]:  # a definition uses only those before it
            mention = re.compile(rf"(?<![\w\\]){re.escape(row[0])}(?!\w)")
            if any(mention.search(side) for other in (*block.rows, *used) for side in other):
                used.insert(0, row)
                waiting.remove(row)
        if used:
            yield Block("where", used)


def _defined(entries: Iterable[Mapping[str, str]]) -> list[Row]:
    return [(entry["name"], "=", entry["value"]) for entry in entries]


def _positive(formulas: Iterable[str]) -> list[Row]:
    return [(formula, ">", "0") for formula in formulas]


def _step(step: Mapping[str, str]) -> Row:
    if "value" in step:
        return step["name"], "=", step["value"]
    return (step["name"], "solves", f"{step['root_of']} = 0") if "root_of" in step else (step["name"], "is free", "")


def _point(state: Mapping[str, float | None]) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in state.items() if value is not None and value == value)

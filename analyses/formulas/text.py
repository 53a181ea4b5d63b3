"""`analyze --symbolic`: formulas as text, or as LaTeX for a document that uses amsmath."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from .checks import AGREES, DISAGREES

_VERDICTS = {True: "stable", False: "not stable", None: "undecided"}
_CHECKS = {AGREES: "agree with the numerical results", DISAGREES: "DISAGREE with the numerical results"}


def formulas_text(result: Mapping[str, Any], latex: bool) -> str:
    return "\n".join(_report(result, _Latex() if latex else _Text()))


class _Text:
    def remark(self, words: str) -> str:
        return words

    def block(self, title: str, rows: Sequence[tuple[str, str, str]]) -> list[str]:
        return [title, *(f"    {' '.join(filter(None, row))}" for row in rows)] if rows else []

    def step(self, step: Mapping[str, str]) -> tuple[str, str, str]:
        if "value" in step:
            return step["name"], "=", step["value"]
        return (
            (step["name"], "solves", f"{step['root_of']} = 0") if "root_of" in step else (step["name"], "is free", "")
        )


class _Latex(_Text):
    def remark(self, words: str) -> str:
        return f"% {words}"

    def block(self, title: str, rows: Sequence[tuple[str, str, str]]) -> list[str]:
        signs = [rf"\text{{ {sign} }}" if len(sign) > 1 else sign for _, sign, _ in rows]
        lines = [f"  {a} &{sign} {b}".rstrip() for (a, _, b), sign in zip(rows, signs, strict=True)]
        return [title, r"\begin{align*}", " \\\\\n".join(lines), r"\end{align*}"] if rows else []


def _report(result: Mapping[str, Any], style: _Text) -> Iterator[str]:
    yield style.remark(f"{result['model']}: formulas for the states {', '.join(result['states'])}, in this order")
    yield ""
    yield from _stability(result, style)
    if result["check"] in _CHECKS:
        yield style.remark(f"At the model's values, these {_CHECKS[result['check']]}.")
    for number, equilibrium in enumerate(result["equilibria"], 1):
        yield ""
        yield from style.block(f"Equilibrium {number}:", [style.step(step) for step in equilibrium["state"]])
        yield from style.block("provided that", [(test, "", "") for test in equilibrium["region"]])
        yield from _stability(equilibrium, style)
        points = "; ".join(f"{_point(p['state'])}, {_VERDICTS[p['stable']]}" for p in equilibrium["points"])
        check = f" The formulas {_CHECKS[equilibrium['check']]}." if equilibrium["check"] in _CHECKS else ""
        yield style.remark(f"At the model's values: {points or 'no such point is found in the domain'}.{check}")
    notes = [f"No formula is given for the equilibrium at {_point(state)}." for state in result["without_formula"]]
    if notes := notes + result["notes"]:
        yield from ("", *map(style.remark, notes))


def _stability(part: Mapping[str, Any], style: _Text) -> Iterator[str]:
    titles = {
        "jacobian": "Entries of the Jacobian that are not zero:",
        "coefficients": "Coefficients of the characteristic polynomial, after the leading 1:",
    }
    for key, title in titles.items():
        yield from style.block(title, [(entry["name"], "=", entry["value"]) for entry in part.get(key, [])])
    yield from style.block("Stable, by Routh-Hurwitz, if", [(text, ">", "0") for text in part.get("conditions", [])])


def _point(state: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in state.items())

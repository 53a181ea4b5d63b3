"""A study's table as CSV, LaTeX and HTML."""

import csv
import io
import math
import re
import unicodedata
from html import escape
from typing import Any

from ...plots.labels import name_parts
from .content import Name, StudyTable

DIGITS = 6  # on the page and in LaTeX. CSV has them all
LONG_TEXT = 60
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "²": "$^2$", "³": "$^3$"}
_LATEX |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"${sign}$" for sign in "<>|"}
_LATEX |= {"±": r"$\pm$", "→": r"$\to$"}


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def as_csv(table: StudyTable) -> str:
    with io.StringIO() as file:
        rows = [[None if _is_blank(value) else value for value in row] for row in table.rows]
        csv.writer(file, lineterminator="\n").writerows([table.heads, *rows])
        return file.getvalue()


def _greek(letter: str) -> str:
    """The command for a Greek letter, or the letter."""
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if match is None:
        return letter
    word = match[2].lower().replace("lamda", "lambda")
    if word == "omicron" or (match[1] == "CAPITAL" and letter not in "ΓΔΘΛΞΠΣΥΦΨΩ"):  # which look like Latin letters
        return {"Η": "H", "Ρ": "P", "Χ": "X", "ο": "o"}.get(letter, word[0].upper())
    return "\\" + (word if match[1] == "SMALL" else word.capitalize())


def _latex_text(text: str) -> str:
    text = "".join(_LATEX.get(sign) or (sign if _greek(sign) == sign else f"${_greek(sign)}$") for sign in text)
    return re.sub("[₀-₉]+", lambda low: f"$_{{{unicodedata.normalize('NFKC', low[0])}}}$", text).replace("$$", "")


def _latex_cell(value: Any) -> str:
    if _is_blank(value):
        return "--"
    if isinstance(value, Name):
        letter, below = name_parts(value)
        if len(letter) > 1:
            return _latex_text(value)
        return (
            f"${_greek(letter)}" + (f"_{{{below}}}" if below.isdigit() else f"_\\mathrm{{{below}}}" * bool(below)) + "$"
        )
    if isinstance(value, str):
        return _latex_text(value)
    digits, _, exponent = f"{value + 0:.{DIGITS}g}".replace("inf", r"\infty").partition("e")
    return f"${digits}" + (rf" \times 10^{{{int(exponent)}}}" if exponent else "") + "$"


def _alignments(table: StudyTable) -> list[str]:
    columns = [[row[k] for row in table.rows] for k in range(len(table.heads))]
    longest = [max((len(value) for value in column if isinstance(value, str)), default=None) for column in columns]
    return ["r" if size is None else "p{0.5\\linewidth}" if size > LONG_TEXT else "l" for size in longest]


def as_latex(table: StudyTable) -> str:
    """It needs no package."""
    head, *rows = ("    " + " & ".join(map(_latex_cell, row)) + r" \\" for row in [table.heads, *table.rows])
    lines = [r"\begin{table}", r"  \centering", rf"  \caption{{{_latex_text(table.caption)}}}"]
    lines += [rf"  \begin{{tabular}}{{{''.join(_alignments(table))}}}", r"    \hline", head, r"    \hline", *rows]
    return "\n".join([*lines, r"    \hline", r"  \end{tabular}", r"\end{table}", ""])


def _html_cell(value: Any) -> str:
    if _is_blank(value):
        return "–"
    if isinstance(value, Name):
        letter, below = map(escape, name_parts(value))
        return (f"<i>{letter}</i>" if len(letter) == 1 else letter) + f"<sub>{below}</sub>" * bool(below)
    return escape(value) if isinstance(value, str) else f"{value + 0:.{DIGITS}g}".replace("-", "−")


def as_html(table: StudyTable) -> str:
    classes = [{"r": "number", "l": "word"}.get(alignment, "prose") for alignment in _alignments(table)]

    def row(cells: Any, tag: str) -> str:
        marked = (f'<{tag} class="{kind}">{_html_cell(c)}</{tag}>' for c, kind in zip(cells, classes, strict=True))
        return f"<tr>{''.join(marked)}</tr>"

    return f"<table><thead>{row(table.heads, 'th')}</thead>{''.join(row(cells, 'td') for cells in table.rows)}</table>"

"""A study's files, and its page, which holds its pictures and runs no script."""

import base64
from collections.abc import Sequence
from html import escape
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ...models.parsed import ParsedModel
from ...plots.style import save
from ...version import __version__
from .content import DONE, PARTLY_DONE, Markup, StudyFigure, StudySection, StudyTable
from .tables import as_csv, as_html, as_latex

LONG_TABLE = 10  # rows: a longer table may be folded away


def files_of(item: StudyFigure | StudyTable | Markup) -> dict[str, str]:
    """Its paths in the study's folder, by their endings."""
    if isinstance(item, Markup):
        return {path.rpartition(".")[2]: path for path in item.files}
    folder, endings = ("figures", ("pdf", "png")) if isinstance(item, StudyFigure) else ("tables", ("csv", "tex"))
    return {ending: f"{folder}/{item.name}.{ending}" for ending in endings}


def write_files(item: StudyFigure | StudyTable | Markup, folder: Path) -> None:
    paths = files_of(item)
    if isinstance(item, StudyFigure):
        figure = item.draw()
        save(figure, folder / paths["png"])
        figure.set_layout_engine("none")  # the layout is the costly part, and is done
        save(figure, folder / paths["pdf"])
        return
    texts = item.files if isinstance(item, Markup) else {paths["csv"]: as_csv(item), paths["tex"]: as_latex(item)}
    for path, text in texts.items():
        (folder / path).write_text(text, encoding="utf-8")


def _item(item: StudyFigure | StudyTable | Markup, folder: Path, numbers: dict[str, Any]) -> str:
    paths = files_of(item)
    links = " ".join(f'<a href="{quote(path)}">{"LaTeX" if k == "tex" else k.upper()}</a>' for k, path in paths.items())
    command = f"<pre>{escape(item.command)}</pre>" * bool(item.command)
    if isinstance(item, Markup):
        return item.html + f"<p>{links}</p>" * bool(links) + command
    kind = "Figure" if isinstance(item, StudyFigure) else "Table"
    caption = f"<figcaption><b>{kind} {next(numbers[kind])}.</b> {escape(item.caption)} {links}</figcaption>"
    if isinstance(item, StudyFigure):
        data = base64.b64encode((folder / paths["png"]).read_bytes()).decode()
        return (
            f'<figure><img alt="{escape(item.caption)}" src="data:image/png;base64,{data}">{caption}{command}</figure>'
        )
    table = f'<div class="scroll">{as_html(item)}</div>'
    if len(item.rows) > LONG_TABLE and item.folded:
        table = f"<details><summary>Show the {len(item.rows)} rows</summary>{table}</details>"
    return f"<figure>{caption}{table}{command}</figure>"


def _section(number: int, section: StudySection, folder: Path, numbers: dict[str, Any]) -> str:
    style = "finding" if section.status in (DONE, PARTLY_DONE) else "finding idle"
    long = sum(map(len, section.findings)) > 400
    html = "".join(
        f'<p class="{style}">{escape(text)}</p>'
        for text in (section.findings if long else [" ".join(section.findings)])
    )
    if section.proved or section.evidence:
        for title, claims in (
            ("Proved", section.proved or ["Nothing in this section."]),
            ("Numerical evidence", section.evidence),
        ):
            html += f'<p class="basis"><b>{title}:</b> {escape(" ".join(claims))}</p>' * bool(claims)
    if section.notes:
        html += f'<ul class="notes">{"".join(f"<li>{escape(note)}</li>" for note in section.notes)}</ul>'
    html += "\n".join(_item(item, folder, numbers) for item in section.items)
    return f'<section id="{section.key}"><h2>{number}. {escape(section.title)}</h2>\n{html}</section>'


def page_html(model: ParsedModel, sections: Sequence[StudySection], folder: Path) -> str:
    numbers = {"Figure": count(1), "Table": count(1)}
    contents = "".join(
        f'<li{" class=idle" * (not s.items)}><a href="#{s.key}">{escape(s.title)}.</a> {escape(s.findings[0])}</li>'
        for s in sections
    )
    body = "\n".join(_section(number, section, folder, numbers) for number, section in enumerate(sections, 1))
    about = "".join(
        f'<p class="{kind}">{escape(text)}</p>'
        for kind, text in (("finding", model.description), ("note", model.source))
        if text
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(model.name)}: a study</title>
<style>{Path(__file__).with_suffix(".css").read_text("utf-8")}</style>
</head>
<body>
<header><h1>{escape(model.name)}</h1>{about}</header>
<nav><ol>{contents}</ol></nav>
{body}
<footer><p class="note" id="about">Written by ecosweep {__version__}. Each command repeats what stands above it, when it
is run in this page's folder. <a href="study.json">study.json</a> holds the results in full.</p></footer>
</body>
</html>
"""

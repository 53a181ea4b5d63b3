"""One HTML page that presents a store, and needs nothing but a browser."""

import base64
import hashlib
import json
import os
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...models.expressions.typesetting import equations_html, values_html
from ...models.files.toml_reader import model_from_text
from ...models.parsed import ParsedModel
from ...storage.contents import Contents, Source, contents_of
from ...storage.recipe import base_name, own_name, recipe_of
from ...storage.summary import Summary, largest_first, percent, summarize, tables_of
from .map_data import map_data

_MOST_ROWS = 30
_MAP = """<div id="controls"></div>
<div id="figure"><canvas id="map" role="img"></canvas><div id="tip" hidden></div></div>
<ul id="legend"></ul><p id="about" class="note"></p>
<noscript><p>The map needs JavaScript.</p></noscript>"""


def report_html(source: Source) -> str:
    """Every piece of text from the store is escaped, and the page's policy lets only our own script run."""
    contents = contents_of(source)
    model = model_from_text(contents.attrs["model_text"], contents.attrs["model"], f"the model in {contents.name}")
    summary, data = summarize(contents), map_data(contents)
    script, style = (Path(__file__).with_suffix(f".{kind}").read_text("utf-8") for kind in ("js", "css"))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    payload = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
    thinning = f"The map shows {data['points']:,} evenly spread points of the {summary.points:,}. The tables count all."
    sections = {
        "Model": _model(contents, model),
        "Map": _MAP + _note(thinning) * (data["points"] < summary.points),
        **_tables(summary),
        "Repeat this run": _recipe(contents, model),
    }
    body = "\n".join(f"<section><h2>{title}</h2>\n{html}</section>" for title, html in sections.items() if html)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; \
script-src 'sha256-{digest}'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(model.name)}: {escape(base_name(contents.name))}</title>
<style>{style}</style>
</head>
<body>
<header>{_header(contents, model, summary)}</header>
{body}
<script type="application/json" id="data">{payload}</script>
<script>{script}</script>
</body>
</html>
"""


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>' if text else ""


def _header(contents: Contents, model: ParsedModel, summary: Summary) -> str:
    facts = [
        f"{summary.points:,} points over {', '.join(contents.varied)}",
        f"{sum(summary.failures.values()):,} failed",
    ]
    if summary.inferred:
        facts.append(f"{summary.inferred:,} inferred by an adaptive map")
    html = f"<h1>{escape(model.name)}</h1><p>{escape(model.description)}</p>{_note(model.source)}"
    html += f"<p>{escape('; '.join(facts))}. Domain: {escape(model.domain)}.</p>"
    if missing := summary.points - summary.computed:
        share = escape(percent(missing, summary.points))
        html += f'<p class="warning">This sweep is unfinished: {missing:,} points ({share}) are not computed.</p>'
    return html


def _model(contents: Contents, model: ParsedModel) -> str:
    fixed = {own_name(name, model): value for name, value in contents.record["fixed"].items()}
    parameters = values_html({name: value for name, value in fixed.items() if name not in model.states})
    initial = values_html({name: value for name, value in fixed.items() if name in model.states}, "0")
    values = "".join(f"<p>{title}: {html}</p>" for title, html in (("Fixed", parameters), ("Start", initial)) if html)
    return f'<div class="equations">{equations_html(model.text)}</div>{values}'


def _tables(summary: Summary) -> dict[str, str]:
    tables = {escape(title): _shares(counts, summary.computed) for title, counts in tables_of(summary).items()}
    notes = "A regime names each stable equilibrium by the states present in it."
    if summary.disagreements:
        notes += f" Eigenvalues and Routh-Hurwitz disagree at {summary.disagreements:,} points."
    tables["Regimes"] += _note(notes) * bool(summary.regimes)
    return tables | {"Failures": tables["Failures"] or "<p>No point failed.</p>"}


def _shares(counts: Mapping[str, int], total: int) -> str:
    lines = "".join(
        f"<tr><th scope=row>{escape(words)}</th><td>{count:,}</td><td>{escape(percent(count, total))}</td>"
        f'<td class="bar"><div style="width: {100 * count / total:.2f}%"></div></td></tr>'
        for words, count in largest_first(counts, _MOST_ROWS)
    )
    return lines and f"<table><thead><tr><td></td><td>points</td><td>share</td></tr></thead>{lines}</table>"


def _recipe(contents: Contents, model: ParsedModel) -> str:
    recipe, record = recipe_of(contents, model), contents.record
    html = ""
    if recipe.model_file:
        html += (
            f"<details><summary>First save this model as <code>{escape(recipe.model_file)}</code></summary>"
            f'<pre id="model">\n{escape(model.text)}</pre></details>'
        )
    html += f'<pre id="command">{escape(recipe.command)}</pre>'
    if not recipe.is_complete:
        html += _note("Where ... stands, the values are too many to list. They are a coordinate of the store.")
    versions: Mapping[str, Any] = record["provenance"].get("versions", {})
    made_with = ", ".join(f"{name} {version}" for name, version in versions.items())
    return html + _note(f"Computed in {record['precision']} on a {record['device'].upper()}: {made_with}.")


def report(source: Source, output: str | os.PathLike[str]) -> Path:
    """Write one HTML file that presents a sweep, and needs nothing but a browser.

    Parameters
    ----------
    source : path, URL or Dataset
        A store, finished or not, or what `sweep` returned.
    output : path
        The ``.html`` file to write.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> import ecosweep as es
    >>> grid = es.sweep("leslie-gower-effort", {"a1": "0.3:0.8:8", "c": "0.3:2:8"})
    >>> es.report(grid, "report.html").name
    'report.html'
    """
    path = Path(output)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: a report is a web page. End its name with .html.")
    page = report_html(source).encode()
    try:
        path.write_bytes(page)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another path.") from None
    return path

"""The equations, the equilibria, and their formulas."""

from collections.abc import Mapping
from html import escape
from itertools import groupby
from typing import Any

from ....analyses.formulas.checks import DISAGREES
from ....analyses.formulas.text import Block, blocks
from ....models.expressions.typesetting import equations_html, formula_html
from ....plots.labels import in_unicode
from ..content import Markup, Name, Setting, StudySection, StudyTable, counted, joined, named, values_text

FORMULAS_SHARE = 1 / 3  # of the time limit: the derivation stops by itself then, and keeps what it has
MOST_NAMED, MOST_UNFOLDED = 3, 7
_VERDICTS = {True: "stable", False: "unstable", None: "undecided"}


def model_section(setting: Setting, section: StudySection) -> None:
    model = setting.model
    traits = {
        "depends on time": model.depends_on_time,
        f"has {counted(len(model.lags), 'delay')}": model.lags,
        f"has {counted(len(model.pulses), 'pulse')}": model.pulses,
        f"is harvested through {named(model.economics.controls) if model.economics else ''}": model.economics,
    }
    states = counted(len(model.states), "state") + f" ({named(model.states)})" * (len(model.states) <= 8)
    section.findings.append(f"The model has {states} and {counted(len(model.parameters), 'parameter')}.")
    if present := [words for words, holds in traits.items() if holds]:
        section.findings.append(f"It {joined(present)}.")
    section.items.append(Markup(f'<div class="equations">{equations_html(model.text)}</div>'))
    rows = [[Name(name), value, "parameter"] for name, value in model.parameters.items()]
    rows += [[Name(state), model.initial[state], "start"] for state in model.states]
    rows = [[*row, *[model.labels.get(row[0], "")] * bool(model.labels)] for row in rows]
    caption = "The values that hold wherever no others are named."
    if setting.changed:
        caption += f" They differ from the model's file in {values_text(setting.changed, 10)}."
    heads = ["name", "value", "kind", *["meaning"] * bool(model.labels)]
    section.items.append(StudyTable("values", caption, f"ecosweep convert {setting.source}", heads, rows))


def present_in(equilibrium: Mapping[str, Any]) -> list[str]:
    return [state for state, value in equilibrium["state"].items() if value]


def _described(equilibrium: Mapping[str, Any], populations: bool) -> str:
    state = {name: value for name, value in equilibrium["state"].items() if value is not None}
    absent = [name for name, value in state.items() if not value]
    if populations and len(absent) == len(state):
        return "extinction"
    if len(state) > 5:
        return f"one without {named(absent)}" if absent and populations else "one with every state present"
    return f"({values_text(state)})"


def _eigenvalue(pair: list[float]) -> str:
    return f"{pair[0]:.5g}" + f" ± {abs(pair[1]):.5g}i" * bool(pair[1])


def equilibria_section(setting: Setting, section: StudySection) -> None:
    model, limit = setting.model, FORMULAS_SHARE * setting.runner.time_limit
    job = setting.analysis()
    formulas = setting.runner.submit("the formulas", "formulas", time_limit=limit)
    analysis = section.results["analyze"] = section.take(job)
    found, complete = analysis["equilibria"], analysis.get("complete")
    stable, undecided = ([e for e in found if e["stable"] is verdict] for verdict in (True, None))
    count = counted(len(found), "equilibrium", "equilibria")
    finding = f"The model has {count}" if complete else f"The search finds {count}"
    if stable:
        which = joined(_described(e, model.domain == "nonnegative") for e in stable[:MOST_NAMED])
        finding += f", of which {len(stable)} {'is' if len(stable) == 1 else 'are'} stable: {which}"
        finding += ", among others" * (len(stable) > MOST_NAMED)
    elif found:
        finding += ", and none is shown to be stable" if undecided else ", and none is stable"
    section.findings.append(f"{finding}.")
    if len(stable) > 1:
        section.findings.append("Which of them is reached depends on the start.")
    if undecided:
        section.findings.append(f"The stability of {len(undecided)} is undecided.")
    if lines := sum(bool(e["dimension"]) for e in found):
        section.findings.append(f"{lines} of the rows below each stand for a whole line or surface of equilibria.")
    for law in analysis.get("conserved", []):
        terms = (f"{weight:.4g} " * (weight != 1) + in_unicode(state) for state, weight in law["weights"].items())
        section.findings.append(f"The total {' + '.join(terms)} stays at {law['total']:.6g}.")
    if counters := analysis.get("counters"):
        section.findings.append(f"No rate depends on {named(counters)}, which only accumulates.")

    if complete:
        section.proved.append("No equilibrium is missed.")
    else:
        section.evidence.append("The list comes from a search, and it is not proved that none is missed.")
    if analysis["status"] != "ok":
        section.notes.append(f"The status of the search is '{analysis['status'].replace('_', ' ')}'.")
    delayed = any(analysis.get("delays", {}).values())
    how = "the rightmost characteristic roots" if delayed else "the eigenvalues, checked by Routh-Hurwitz"
    section.evidence.append(f"Stability is local, and is computed from {how}.")
    if any(e["perturbed"] for e in found):
        section.evidence.append("Where no eigenvalue decides, the verdict comes from following small perturbations.")
    if found:
        outputs = list(found[0]["outputs"])
        heads = [*map(Name, [*model.states, *outputs]), "kind", "stability", "rightmost eigenvalue"]
        rows = [
            [*e["state"].values(), *e["outputs"].values(), e["kind"], _VERDICTS[e["stable"]]]
            + [_eigenvalue(max(e["eigenvalues"])) if e["eigenvalues"] else None]
            for e in found
        ]
        caption = "The equilibria, the stable ones first."
        section.items.append(StudyTable("equilibria", caption, setting.command("analyze"), heads, rows, len(rows) > 25))
    with section.attempt("The derivation of formulas"):
        _formulas(setting, section, *section.take(formulas))


def _block_html(block: str | Block, names: list[str]) -> str:
    if isinstance(block, str):
        return f'<p class="note">{escape(block)}</p>'
    lines = [
        f"{formula_html(left, names)} {escape(sign)} {formula_html(right, names) if right else ''}"
        if len(sign) > 1
        else formula_html(" ".join(filter(None, (left, sign, right))), names)
        for left, sign, right in block.rows
    ]
    return f"<p>{escape(block.title)}</p>" + "".join(f'<div class="formula">{line}</div>' for line in lines)


def _formulas(setting: Setting, section: StudySection, text: Mapping[str, Any], latex: str) -> None:
    names, html = [*setting.model.states, *setting.model.parameters], "<h3>Formulas</h3>"
    parts = [list(part) for is_gap, part in groupby(blocks(text), lambda block: block == "") if not is_gap]
    for part in parts[1:]:
        body = "".join(_block_html(block, names) for block in part)
        title = part[0].title.rstrip(":") if isinstance(part[0], Block) else ""
        if title and (not title.startswith("Equilibrium") or len(parts) > MOST_UNFOLDED):
            summary = title if title.startswith("Equilibrium") else "The Jacobian and the Routh-Hurwitz conditions"
            body = f"<details><summary>{escape(summary)}</summary>{body}</details>"
        html += f'<div class="block">{body}</div>'
    files = {"tables/formulas.tex": f"{latex}\n"}
    section.items.append(Markup(html, setting.command("analyze", "--latex"), files))
    section.results["formulas"] = text
    if any(part["check"] == DISAGREES for part in [text, *text["equilibria"]]):
        section.notes.append("A formula and the numerical results disagree at these values. Do not rely on it.")
    elif text["equilibria"]:
        section.proved.append("The formulas are derived by exact algebra, for parameters in general position.")

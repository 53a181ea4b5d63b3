"""Open access, the sustainable yield and the optimal harvest."""

import math
import re
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np

from ....models.expressions.evaluation import evaluate
from ....plots.harvest import harvest_steady
from ...model_kinds import has_equilibria, last_time, rounded
from ...plotting import plot
from ..content import Name, Setting, StudyFigure, StudySection, StudyTable, does_not_apply, named, values_text
from ..runner import Computed

HORIZON = 2.5  # of the optimal path, over the discount rate
_TITLES = {
    "bionomic": "open access",
    "msy": "the sustainable yield",
    "steady": "the optimal steady state",
    "path": "the optimal path",
}
_YES_NO = {True: "yes", False: "no", None: "undecided"}
_COLUMNS = {
    "bionomic": {"isolated": "isolated"},
    "msy": {"largest": "objective", "attained": "attained"},
    "steady": {"locally optimal": "optimal"},
}


def _job(setting: Setting, goal: str, **options: Any) -> "Future[Computed]":
    return setting.runner.submit(_TITLES[goal], "harvest", goal=goal, **options)


def _lost(setting: Setting, solution: Mapping[str, Any]) -> list[str]:
    model = setting.model
    gone = [x for x, value in solution["state"].items() if value == 0 and model.initial[x] > 0]
    return gone if model.domain == "nonnegative" else []


def _at(setting: Setting, solution: Mapping[str, Any]) -> str:
    lost = _lost(setting, solution)
    return f"at {values_text(solution['controls'])}" + f", without {named(lost)}" * bool(lost)


def _steady_goal(setting: Setting, section: StudySection, goal: str, **options: Any) -> list[dict[str, Any]]:
    """Adds the goal's table and its picture, and returns its solutions."""
    found, name = section.take(_job(setting, goal, **options)), "-".join([goal, *options])
    result, title = found["result"], _TITLES[goal] + ", with every population kept" * bool(options)
    section.results.setdefault("optimize", {})[name.replace("-", "_")] = result
    solutions = result["solutions"]
    reasons = dict.fromkeys(f"{s['reason']}." for s in solutions if s.get("reason"))
    # The study goes on to keep every population itself, so advice to do that is left out.
    notes = [note for note in (*reasons, *result["notes"]) if not re.search(r"(--|Without )persist", note)]
    section.notes += [f"On {title}: {note[0].lower()}{note[1:]}" for note in notes]
    if solutions:
        amounts = [key for key in ("catch", "rent") if solutions[0][key] is not None]
        heads = [*map(Name, [*solutions[0]["controls"], *solutions[0]["state"]]), *amounts, "kind", *_COLUMNS[goal]]
        rows = [
            [*s["controls"].values(), *s["state"].values(), *(s[key] for key in amounts), s["kind"]]
            + [s[key] if isinstance(s[key], str) else _YES_NO[s[key]] for key in _COLUMNS[goal].values()]
            for s in solutions
        ]
        caption = f"{title[0].upper()}{title[1:]}. The kind is that of the equilibrium under constant controls."
        section.items.append(StudyTable(name, caption, setting.command("optimize", goal=goal, **options), heads, rows))
    if found["curves"]:
        curves = {u: {key: np.array(v) for key, v in curve.items()} for u, curve in found["curves"].items()}
        command = setting.command("optimize", "--plot", f"{name}.png", goal=goal, **options)
        caption = f"{title[0].upper()}{title[1:]}: the catch and the rent at every equilibrium, along each control."
        section.items.append(StudyFigure(name, caption, command, setting.drawing(harvest_steady, result, curves)))
    return solutions


def _open_access(setting: Setting, section: StudySection) -> None:
    fished = [s for s in _steady_goal(setting, section, "bionomic") if s["open"]]
    lasting = [s for s in fished if not any(s["entry_pays"].values())] or fished
    if not lasting:
        section.findings.append("No equilibrium of open access is found at which any fishery is open.")
    elif not (best := max(lasting, key=lambda s: (s["isolated"], s["stable"] is True)))["isolated"]:
        section.findings.append(
            "Open access singles out no harvest: the rent is zero along a whole family of equilibria."
        )
    else:
        doubt = ", though that equilibrium is not stable under constant controls" * (best["stable"] is False)
        section.findings.append(f"Under open access the rent vanishes {_at(setting, best)}{doubt}.")


def _yields(setting: Setting, section: StudySection, **options: Any) -> None:
    solutions = _steady_goal(setting, section, "msy", **options)
    amounts = [
        f"no stable equilibrium is found that gives any {s['objective']}"
        if s[s["objective"]] <= 0
        else f"the largest sustained {s['objective']} is {s[s['objective']]:.5g}, {_at(setting, s)}"
        + " (a limit that stable equilibria approach)" * (not s["attained"])
        for s in solutions
    ]
    text = "; ".join(amounts) or "no stable equilibrium gives a sustained harvest"
    section.findings.append(f"With every population kept, {text}." if options else f"{text[0].upper()}{text[1:]}.")
    if not options and any(_lost(setting, s) for s in solutions):
        _yields(setting, section, persist=True)


def _optimum(setting: Setting, section: StudySection, **options: Any) -> None:
    solutions = _steady_goal(setting, section, "steady", **options)
    lead = "With every population kept, the" if options else "The"
    if not solutions:
        section.findings.append(f"{lead} search finds no steady state of the maximum principle.")
        return
    best = next((s for s in solutions if s["optimal"] is not False and s["rent"] > 0), solutions[0])
    verdict = {
        True: "",
        False: ", but it is not optimal: a harvest that varies earns more",
        None: ", but its optimality is undecided",
    }
    section.findings.append(
        f"{lead} best steady state of the maximum principle earns a rent of {best['rent']:.5g} {_at(setting, best)}"
        f"{verdict[best['optimal']]}."
        + " Constant controls would not hold the model there."
        * (best["stable"] is False and best["optimal"] is not False)
    )
    if not options and _lost(setting, best):
        _optimum(setting, section, persist=True)


def _path(setting: Setting, section: StudySection, t_end: float) -> None:
    result = section.take(_job(setting, "path", t_end=t_end))["result"]
    section.results.setdefault("optimize", {})["path"] = result
    section.notes += [f"On the optimal path: {note[0].lower()}{note[1:]}" for note in result["notes"]]
    if not result["solutions"]:
        section.findings.append(f"No optimal path to t = {t_end:g} is found.")
        return
    path, constant = result["solutions"][0], next((c for c in result["constants"] if c["best"]), None)
    against = f", against {constant['value']:.6g} for the best constant harvest" if constant else ""
    title = "optimal path" if path["converged"] and not path["chatters"] else "best path found"
    section.findings.append(
        f"From the model's start to t = {t_end:g}, the {title} is worth {path['value']:.6g}{against}."
    )
    if not any(np.any(np.round(series, 6)) for series in path["controls"].values()):
        section.findings[-1] = f"From the model's start to t = {t_end:g}, no harvest is found that pays."
    command = setting.command("optimize", "--plot", "path.png", goal="path", t_end=t_end)
    caption = f"The {title}. Nothing is worth anything after t = {t_end:g}, so the harvest may rise towards the end."
    section.items.append(StudyFigure("path", caption, command, lambda: plot(result | {"labels": setting.model.labels})))
    checked = (
        "is confirmed by an independent simulation" if path["verified"] else "could not be confirmed by simulation"
    )
    section.evidence.append(f"The path is a local optimum from several starts, and its value {checked}.")


def harvest_section(setting: Setting, section: StudySection) -> None:
    model = setting.model
    if model.economics is None:
        raise does_not_apply("the model has no [economics] table with its rent and its controls.")
    parts = {"bionomic": _open_access, "msy": _yields, "steady": _optimum} if has_equilibria(model) else {}
    for goal in parts:
        _job(setting, goal)
    discount = evaluate([model.economics.discount], model.parameters, np)[0]
    t_end = min(
        rounded(HORIZON / discount, 1, math.ceil) if discount > 0 else math.inf,
        2 * setting.run_length(),
        last_time(model),
    )
    _job(setting, "path", t_end=t_end)
    for goal, part in parts.items():
        with section.attempt(f"The search for {_TITLES[goal]}"):
            part(setting, section)
    if parts:
        section.evidence.append(
            "The steady harvests solve their conditions, from a search over the controls. 'Locally optimal' is a "
            "second-order test, and does not rule out a better harvest far away."
        )
    with section.attempt("The search for the optimal path"):
        _path(setting, section, t_end)

"""The choice of parameters, the bifurcation diagrams, and the critical delay."""

import math
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import numpy as np

from ....plots.labels import in_unicode
from ....storage.reading import open_store
from ...model_kinds import admissible_range, has_equilibria, last_time, rounded
from ...plotting import plot
from ..choice import CHOSEN, WIDEST, long_run_words
from ..content import (
    Name,
    Setting,
    StudyFigure,
    StudySection,
    StudyTable,
    counted,
    does_not_apply,
    joined,
    named,
    span_text,
    values_text,
)
from ..runner import Computed, NoResultError
from .series import add_series, series_job

LINE_POINTS = 96
MOST_TOLD = 5  # changes along one parameter, in the finding
_POINTS = {
    "hopf": "Hopf point",
    "fold": "fold",
    "branch": "branch point",
    "boundary": "edge of the domain",
    "cycle-fold": "fold of cycles",
    "cycle-branch": "branch point of cycles",
    "period-doubling": "period doubling",
    "torus": "torus bifurcation",
    "homoclinic": "homoclinic orbit",
    "heteroclinic": "heteroclinic loop",
    "bogdanov-takens": "Bogdanov-Takens point",
    "bautin": "generalised Hopf point",
}


def point_words(point: Mapping[str, Any]) -> str:
    criticality = point.get("criticality", "undecided")
    return f"{criticality} " * (criticality != "undecided") + _POINTS.get(point["type"], point["type"])


def regime_text(words: str, setting: Setting) -> str:
    """What is stable, for a sentence."""
    special = {"none stable": "no stable equilibrium", "undecided": "an undecided regime", "many stable": "many states"}
    if words in special or not has_equilibria(setting.model):
        return special.get(words, words)
    if setting.model.domain == "real":
        return counted(words.count("|") + 1, "stable equilibrium", "stable equilibria")
    faces = [face.split("+") for face in words.split(" | ")]
    if len(faces) > 3:
        return f"{len(faces)} stable equilibria"
    states = [s for s in setting.model.states if s not in _counters(setting)]

    def face_text(face: list[str]) -> str:
        if face == ["extinct"]:
            return "extinction"
        if len(face) >= len(states):
            return "coexistence" if len(states) > 1 else "persistence"
        absent = [state for state in states if state not in face]
        return f"{named(face)} alone" if len(face) <= len(absent) else f"a state without {named(absent)}"

    texts = Counter(map(face_text, faces))
    choices = " or ".join(f"{count} levels of {text}" if count > 1 else text for text, count in texts.items())
    return choices if len(faces) == 1 else f"{('bi', 'tri')[len(faces) - 2]}stability ({choices})"


def _counters(setting: Setting) -> list[str]:
    with suppress(NoResultError):
        return setting.analysis().result().value.get("counters", [])
    return []


def choice_section(setting: Setting, section: StudySection) -> None:
    ranges = section.results["vary"] = setting.ranges()
    if not ranges:
        raise does_not_apply("the equations have no parameter that changes what the model does.")
    spans = joined(f"{in_unicode(name)} from {span['low']:g} to {span['high']:g}" for name, span in ranges.items())
    section.findings.append(f"The study varies {spans}{', as asked' * bool(setting.given)}.")
    if not setting.given:
        section.evidence.append(
            f"Each parameter was tried alone, from 1/{WIDEST} to {WIDEST} times its value, and a control over its "
            "bounds. The controls come first, then those with the most and the nearest changes of regime, up to "
            f"{CHOSEN} in all. One that acts in the same way as another is passed over. --vary overrides the choice."
        )
    rows = [
        [Name(name), setting.model.parameters[name], span["low"], span["high"], span["reason"]]
        for name, span in ranges.items()
    ]
    command = setting.command("study", "-o", ".", vary={name: span_text(s) for name, s in setting.given.items()})
    heads = ["parameter", "value", "from", "to", "why"]
    section.items.append(StudyTable("varied", "The parameters that are varied.", command, heads, rows))


def diagram_job(setting: Setting, name: str, span: Mapping[str, Any], cycles: bool = True) -> "Future[Computed]":
    words = f"the {'diagram' if cycles else 'equilibria'} along {name}"
    return setting.runner.submit(words, "bifurcations", vary={name: span_text(span)}, cycles=cycles)


def trajectory_options(setting: Setting) -> dict[str, Any]:
    ends = math.isfinite(last_time(setting.model))  # data that end have no long run
    return {"t_end": last_time(setting.model), "behaviour": False} if ends else {"t_end": setting.run_length()}


def line_job(setting: Setting, name: str, span: Mapping[str, Any]) -> tuple["Future[Computed]", dict[str, Any]]:
    """For a model without equilibria: trajectories along one parameter, and the options of that sweep."""
    options = {"vary": {name: span_text(span, LINE_POINTS)}, "analyses": "trajectory", **trajectory_options(setting)}
    return setting.runner.submit(f"the trajectories along {name}", "swept", **options), options


def diagram_of(
    setting: Setting, section: StudySection, name: str, span: Mapping[str, Any]
) -> tuple[dict[str, Any], bool]:
    """With its cycles, if they can be had."""
    if not has_equilibria(setting.model):
        return section.take(diagram_job(setting, name, span)), True
    with section.attempt(f"The search for cycles along {in_unicode(name)}"):
        return section.take(diagram_job(setting, name, span)), True
    return section.take(diagram_job(setting, name, span, cycles=False)), False


def _story(setting: Setting, name: str, result: Mapping[str, Any]) -> str:
    symbol, (low, high) = in_unicode(name), result["ranges"][name]
    changes: dict[float, str] = {}
    for point in sorted(result["points"], key=lambda point: point["parameters"][name]):
        if point["changes_regime"]:
            before, after = (regime_text(words, setting) for words in point["regimes"])
            place = f"at {symbol} = {point['parameters'][name]:.6g} ({point_words(point)})"
            text = f"to {after} {place}" if changes else f"from {before} to {after} {place}"
            changes.setdefault(float(f"{point['parameters'][name]:.6g}"), text)
    told = list(changes.values())
    more = f", and {len(told) - MOST_TOLD} more times" * (len(told) > MOST_TOLD)
    story = [f"As {symbol} rises, the regime changes {', then '.join(told[:MOST_TOLD])}{more}."] * bool(told)
    if not told and has_equilibria(setting.model):
        story.append(
            f"No bifurcation that changes the stable equilibria is found for {symbol} from {low:g} to {high:g}."
        )
    if points := sorted(result.get("cycle_points", []), key=lambda point: point["parameters"][name]):
        events = [f"a {point_words(p)} at {symbol} = {p['parameters'][name]:.6g}" for p in points[:MOST_TOLD]]
        story.append(f"Along the cycles there is {joined(events)}{', among others' * (len(points) > MOST_TOLD)}.")
    elif not has_equilibria(setting.model):
        story.append(f"No bifurcation of the forced cycles is found for {symbol} from {low:g} to {high:g}.")
    for first, last in result.get("coexistence", [])[:MOST_TOLD]:
        story.append(f"A stable cycle and a stable equilibrium coexist for {symbol} from {first:.5g} to {last:.5g}.")
    return " ".join(story)


def add_diagram(setting: Setting, section: StudySection, name: str, span: Mapping[str, Any]) -> dict[str, Any]:
    result, cycles = diagram_of(setting, section, name, span)
    section.results.setdefault("bifurcations", {})[name] = result
    options: dict[str, Any] = {"vary": {name: span_text(span)}, "cycles": cycles}
    caption = f"The bifurcation diagram along {in_unicode(name)}. What is stable is drawn solid, and the rest dashed."
    command = setting.command("bifurcations", "--plot", f"diagram-{name}.png", **options)
    section.items.append(StudyFigure(f"diagram-{name}", caption, command, lambda: plot(result)))
    rows = [
        [point["parameters"][name], point_words(point)]
        + [point.get("state", {}).get(state) for state in setting.model.states[:6]]
        + [point.get("period"), point.get("l1")]
        + [
            in_unicode(" → ".join(point["regimes"]))
            if point.get("changes_regime")
            else "unchanged" * ("regimes" in point)
        ]
        for point in [*result["points"], *result.get("cycle_points", [])]
    ]
    if rows:
        heads = [Name(name), "type", *map(Name, setting.model.states[:6]), "period", "l1", "stable equilibria"]
        used = [k for k in range(len(heads)) if any(row[k] not in (None, "") for row in rows)]
        heads, rows = [heads[k] for k in used], [[row[k] for k in used] for row in sorted(rows, key=lambda r: r[0])]
        caption = f"The bifurcations along {in_unicode(name)}."
        caption += " l1 is the first Lyapunov coefficient of a Hopf point." * ("l1" in heads[1:])
        section.items.append(
            StudyTable(f"bifurcations-{name}", caption, setting.command("bifurcations", **options), heads, rows)
        )
    return result


def _add_line(setting: Setting, section: StudySection, name: str, span: Mapping[str, Any]) -> None:
    job, options = line_job(setting, name, span)
    dataset, symbol = open_store(setting.store(section.take(job))).load(), in_unicode(name)
    values, words = dataset[str(dataset["status"].dims[0])].values, long_run_words(dataset)
    known = np.flatnonzero(words != "")
    changes = [
        f"to {words[j]} between {values[i]:.4g} and {values[j]:.4g}"
        for i, j in zip(known, known[1:], strict=False)
        if words[i] != words[j]
    ]
    if changes:
        more = f", and {len(changes) - MOST_TOLD} more times" * (len(changes) > MOST_TOLD)
        told = ", then ".join(changes[:MOST_TOLD])
        section.findings.append(f"As {symbol} rises, the long run changes from {words[known[0]]} {told}{more}.")
    elif len(known):
        section.findings.append(f"Along {symbol}, every decided run ends in the same way: {words[known[0]]}.")
    else:
        mean, state = dataset["average"].values[[0, -1], 0], in_unicode(setting.model.states[0])
        section.findings.append(f"Along {symbol}, the mean of {state} goes from {mean[0]:.4g} to {mean[1]:.4g}.")
    variable = "long_run_average" if len(known) > len(words) / 2 else "average"
    when = (
        "on the attractor that the model's start reaches" if variable != "average" else "over the last half of the run"
    )
    command = setting.command("run", "-o", "line.zarr", "--overwrite", **options)
    command += f"\necosweep plot line.zarr {variable} -o means-{name}.png"
    caption = f"The mean of each state along {symbol}, {when}."
    section.items.append(StudyFigure(f"means-{name}", caption, command, lambda: plot(dataset, variable)))


def diagrams_section(setting: Setting, section: StudySection) -> None:
    if not (ranges := setting.ranges()):
        raise does_not_apply("there is no parameter to vary.")
    steady, followed = has_equilibria(setting.model), math.isinf(last_time(setting.model))
    for name, span in ranges.items():
        if not steady:
            line_job(setting, name, span)
        if steady or followed:
            diagram_job(setting, name, span)
    for name, span in ranges.items():
        if not steady:
            with section.attempt(f"The sweep along {in_unicode(name)}"):
                _add_line(setting, section, name, span)
        if steady or followed:
            with section.attempt(f"The diagram along {in_unicode(name)}"):
                section.findings.append(_story(setting, name, add_diagram(setting, section, name, span)))
    if "bifurcations" in section.results:
        section.evidence.append(
            "Each bifurcation is a numerical solution of its defining equations. Branches start from a search at "
            "many values, and cycles from Hopf points and simulations, so a small isolated branch may be missing."
        )
    if not steady:
        section.evidence.append(f"The sweeps simulate {LINE_POINTS} values, each from the model's own start.")


def delay_section(setting: Setting, section: StudySection) -> None:
    if not setting.model.lags:
        raise does_not_apply("the model has no delay.")
    found = section.take(setting.analysis())["equilibria"]
    names, rows = list(found[0].get("delays", {})) if found else [], []
    if not names:
        raise does_not_apply("no delay is a parameter, or there is no equilibrium. Write it as x(t - tau).")
    for name in names:
        entries = [(e, e["delays"][name]) for e in found]
        rows += [
            [
                Name(name),
                *e["state"].values(),
                entry["dependence"],
                entry["critical_delay"],
                entry["critical_frequency"],
            ]
            for e, entry in entries
        ]
    heads = ["delay", *map(Name, setting.model.states), "stability", "first switch", "frequency"]
    caption = "How the stability of each equilibrium depends on the delay."
    section.items.append(StudyTable("delays", caption, setting.command("analyze"), heads, rows))
    for name in names:
        with section.attempt(f"The diagram along {in_unicode(name)}"):
            _one_delay(setting, section, name, [(e, e["delays"][name]) for e in found])
    section.evidence.append(
        "A critical delay is computed as the place where a pair of characteristic roots crosses the imaginary axis. "
        "The cycles beyond it are simulated."
    )


def _one_delay(setting: Setting, section: StudySection, name: str, entries: list[tuple[Any, Any]]) -> None:
    symbol, own = in_unicode(name), setting.model.parameters[name]
    switching = [(e, entry) for e, entry in entries if entry["switches"]]
    if not switching and not any("note" in entry for _, entry in entries):
        kinds = joined(dict.fromkeys(f"'{entry['dependence']}'" for _, entry in entries))
        section.findings.append(f"No equilibrium is found to change its stability with {symbol}: they are {kinds}.")
        return
    if switching:
        equilibrium, entry = min(switching, key=lambda pair: pair[1]["critical_delay"])
        critical, verb = entry["critical_delay"], "loses" if entry["critical_direction"] == "destabilising" else "gains"
        section.findings.append(
            f"The equilibrium ({values_text(equilibrium['state'])}) {verb} stability at {symbol} = {critical:.7g}, "
            f"where oscillations have the period {2 * math.pi / entry['critical_frequency']:.5g}."
            + f" It switches {len(entry['switches']) - 1} or more times after that."
            * (len(entry["switches"]) > 1)
        )
    else:  # the delay is in the rates too, so it moves the equilibria, and only the diagram can tell
        critical = 2 * own or 1.0
    top = min(rounded(max(2 * critical, 1.2 * own), 2, math.ceil), admissible_range(setting.model, name)[1])
    span = setting.given.get(name) or {"low": 0.0, "high": top, "log": False}
    sides = {
        side: {name: rounded(share * critical, 2)} for side, share in (("below", 0.6), ("above", 1.3)) if switching
    }
    jobs = {side: series_job(setting, values, portrait=side == "above") for side, values in sides.items()}
    if name not in setting.given:
        result = add_diagram(setting, section, name, span)
        section.findings.append(_story(setting, name, result) if not switching else _birth(result, name, critical))
    for side, job in jobs.items():
        add_series(setting, section, f"{name}-{side}", sides[side], job, f"{side.capitalize()} the critical delay")


def _birth(result: Mapping[str, Any], name: str, critical: float) -> str:
    for point in result["points"]:
        if point["type"] == "hopf" and math.isclose(point["parameters"][name], critical, rel_tol=1e-5):
            return f"That is a {point_words(point)} (l1 = {point['l1']:.3g})." if point.get("l1") else ""
    return ""

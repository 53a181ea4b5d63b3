"""Which parameters the main results depend on."""

from collections.abc import Mapping
from typing import Any

from ....plots.labels import in_unicode
from ...model_kinds import has_equilibria, is_delayed
from ...plotting import plot
from ...sensitivity.sensitivity import SPREAD
from ...sensitivity.text import TITLES, ranked
from ..content import Name, Setting, StudyFigure, StudySection, StudyTable, does_not_apply, joined
from .diagrams import trajectory_options
from .equilibria import present_in
from .series import moving_states

MOST_TOLD = 3


def _questions(setting: Setting, section: StudySection) -> tuple[list[dict[str, Any]], list[str]]:
    """The keywords for each result, the main one first, and the words for each."""
    model, states = setting.model, moving_states(setting)
    if not has_equilibria(model):
        t_end = trajectory_options(setting)["t_end"]
        names = dict.fromkeys([*["catch"] * ("catch" in model.outputs), states[-1], states[0]])
        words = [f"the mean of {in_unicode(name)} from t = {t_end / 2:g} to {t_end:g}" for name in names]
        return [{"of": f"average.{name}", "t_end": t_end} for name in names], words
    found = [e for e in section.take(setting.analysis())["equilibria"] if not e["dimension"] and present_in(e)]
    if not found:
        raise does_not_apply("no isolated equilibrium has any state present, so there is nothing to measure.")
    best = max(found, key=lambda e: (e["stable"] is True, len(present_in(e)), sum(filter(None, e["state"].values()))))
    present = present_in(best)
    alone = sum(present_in(e) == present for e in found) == 1
    follow = "stable " * (best["stable"] is True and not alone) + "+".join(present)
    names = dict.fromkeys([*["catch"] * bool(best["outputs"].get("catch")), present[-1], present[0]])
    where = "at the stable equilibrium" if best["stable"] else "at the unstable equilibrium"
    questions: list[dict[str, Any]] = [{"of": name, "follow": follow} for name in names]
    words = [f"{'the catch' if name == 'catch' else in_unicode(name)} {where}" for name in names]
    if not best["stable"]:
        questions.append({"of": "period", "t_end": setting.run_length()})
        words.append("the period of the cycle")
    return questions, words


def _add(
    setting: Setting, section: StudySection, result: Mapping[str, Any], options: dict[str, Any], words: str
) -> None:
    method, entries = result["method"], result["parameters"]
    name, title = f"{method}-{result['of'].replace('.', '-')}", f"{TITLES[method][0].upper()}{TITLES[method][1:]}"
    keys = [key for key in dict.fromkeys(key for entry in entries.values() for key in entry) if key != "exact"]
    heads, rows = ["parameter"], [[Name(parameter)] for parameter in ranked(result)]
    for key in keys:
        is_interval = key.endswith("_interval")
        heads += (
            [f"{key.partition('_')[0]}, {end}" for end in ("low", "high")] if is_interval else [key.replace("_", "-")]
        )
        for row in rows:
            value = entries[row[0]].get(key)
            row += (value or [None, None]) if is_interval else [value]
    caption = f"{title} of {words}"
    if method != "elasticity":
        caption += f", with 95% intervals, when every parameter varies by {100 * SPREAD:g}% each way"
    if any(entry.get(keys[0]) is not None for entry in entries.values()):
        command = setting.command("sensitivity", "--plot", f"{name}.png", **options)
        section.items.append(StudyFigure(name, f"{caption}.", command, lambda: plot(result)))
    section.items.append(StudyTable(name, f"{caption}.", setting.command("sensitivity", **options), heads, rows, True))
    routine = ("Exact", "A rank", "No equilibrium is stable")
    notes = [note for note in result["notes"] if not note.startswith(routine) and "does not exist at" not in note]
    section.notes += [f"On the {TITLES[method]} of {words}: {n[0].lower()}{n[1:]}" for n in notes]


def _finding(result: Mapping[str, Any], words: str) -> str:
    entries, method = result["parameters"], result["method"]
    key = "total" if method == "sobol" else method
    top = [name for name in ranked(result) if entries[name][key]][:MOST_TOLD]
    if not top or method == "prcc":
        return ""
    if method == "sobol":
        shares = joined(f"{in_unicode(name)} ({entries[name]['total']:.2f})" for name in top)
        lost = f" It does not exist at {result['missing']:,} of the {result['samples']:,} samples." * bool(
            result["missing"]
        )
        return f"When all vary together, {words} has its largest total Sobol indices for {shares}.{lost}"
    first, *others = (f"{entries[name][key]:+.3g}%" for name in top)
    rest = joined(f"{change} for {in_unicode(name)}" for name, change in zip(top[1:], others, strict=True))
    return (
        f"A rise of 1% in {in_unicode(top[0])} changes {words} by about {first}"
        + f", against {rest}" * bool(rest)
        + "."
    )


def sensitivity_section(setting: Setting, section: StudySection) -> None:
    questions, words = _questions(setting, section)
    size = len(setting.model.states) + 4 * is_delayed(setting.model) + 4 * (not has_equilibria(setting.model))
    points = 2048 if size <= 4 else 256 if size <= 8 else 64
    asked = list(zip(questions, words, strict=True))
    sampled = words[0]
    if not (follow := questions[0].get("follow", "stable")).startswith("stable"):  # a sample may change its stability
        sampled = f"{sampled.partition(' at the ')[0]} at the equilibrium {in_unicode(follow)} (stable or not)"
    asked += [(questions[0] | {"method": "sobol", "points": points}, sampled)]
    asked += [(questions[0] | {"method": "prcc", "points": max(points, 512)}, sampled)]
    jobs = [setting.runner.submit(f"the sensitivity of {q['of']}", "sensitivity", **q) for q, _ in asked]
    results = []
    for (options, text), job in zip(asked, jobs, strict=True):
        with section.attempt(f"The search for the {TITLES[options.get('method', 'elasticity')]} of {text}"):
            results.append(result := section.take(job))
            _add(setting, section, result, options, text)
            section.findings.append(_finding(result, text))
    if main := [result for result in results if result["of"] == questions[0]["of"]]:
        merged: dict[str, dict[str, Any]] = {}
        for name, entry in (item for result in main for item in result["parameters"].items()):
            merged[name] = merged.get(name, {}) | entry
        section.results["sensitivity"] = {"of": main[0]["of"], "parameters": merged, "results": results}
    if any(entry.get("exact") for result in results for entry in result["parameters"].values()):
        section.evidence.append(
            "Elasticities without an error column are exact derivatives, which hold for small changes."
        )
    section.evidence.append("Sobol indices and rank correlations are estimates from samples, and depend on the ranges.")

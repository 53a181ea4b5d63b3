"""ecosweep's answers for a random model beside the reference's, and beside its own in other units and another order."""

import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import ecosweep as es

from .generator import TIME, Draw, Form, random_draw, random_form
from .reference import Reference

T_END, T_MAX = 20.0, 20_000.0
SAME_STATE, SAME_PERIOD, RESIDUAL = 1e-5, 1e-5, 1e-9


@dataclass
class Findings:
    counts: Counter[str] = field(default_factory=Counter)
    faults: list[str] = field(default_factory=list)


def check_form(number: int, draws: int, findings: Findings, long_run: bool = True) -> None:
    form = random_form(number)
    for k in range(draws):
        draw = random_draw(form, number, k)
        reference, ours = Reference(form, draw.values), _model(form.text(draw.values))
        faults = []
        if not form.seasonal:
            other = _model(form.text(draw.in_other_units, reverse=True))
            faults += _equilibria(form, draw, reference, es.analyze(ours), es.analyze(other), findings.counts)
        if long_run:
            other = _model(form.text(draw.in_other_units, reverse=number % 4 == 0))  # each order compiles anew
            faults += _trajectories(form, draw, reference, ours, other, findings.counts)
        findings.counts["models"] += 1
        findings.counts["models with a fault"] += bool(faults)
        findings.faults += [f"form {number}, draw {k} ({', '.join(form.words)}): {fault}" for fault in faults]


def _model(text: str) -> es.Model:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "random.toml")
        path.write_text(text, encoding="utf-8")
        return es.load_model(path)


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=SAME_STATE, atol=0)


def _equilibria(
    form: Form, draw: Draw, reference: Reference, ours: Mapping[str, Any], other: Mapping[str, Any], counts: Counter
) -> Iterator[str]:
    def isolated(result: Mapping[str, Any], units: Mapping[str, float]) -> list[tuple[np.ndarray, bool | None]]:
        found = [e for e in result["equilibria"] if not e["dimension"]]
        return [(np.array([e["state"][x] / units.get(x, 1) for x in form.states]), e["stable"]) for e in found]

    found, converted = isolated(ours, {}), isolated(other, draw.units)
    counts["searches"] += 2
    counts["searches proved complete"] += sum(bool(result.get("complete")) for result in (ours, other))
    counts["equilibria"] += len(found)
    for state, stable in found:
        if (residual := abs(reference.residuals(state)).max()) > RESIDUAL:
            yield f"{state} is no equilibrium: its residual is {residual:.1e}"
        elif (expected := reference.is_stable(state)) is not None:
            counts["verdicts on stability compared"] += 1
            if stable != expected:
                yield f"stable is {stable} at {state}, and should be {expected}"
    if len(found) < len(ours["equilibria"]):
        yield "a line of equilibria is reported, which these forms never have"
    for state in reference.equilibria():
        if not any(_same(state, mine) for mine, _ in found):
            yield f"the equilibrium {state} is missed, with complete = {ours.get('complete')}"
    for these, those, words in ((found, converted, "lose or change"), (converted, found, "add or change")):
        for state, stable in these:
            if not any(_same(state, twin) and stable == verdict for twin, verdict in those):
                yield f"other units and another order {words} {state}, stable = {stable}"


def _trajectories(
    form: Form, draw: Draw, reference: Reference, ours: es.Model, other: es.Model, counts: Counter
) -> Iterator[str]:
    expected = reference.long_run()
    final = None if reference.collapses(T_END) else reference.state_at(T_END)
    counts["long runs with an independent answer"] += 2 * (expected.behaviour != "unsettled")
    counts[f"independent answer: {expected.behaviour}"] += 1
    behaviours = set()
    for model, units, place in ((ours, {}, ""), (other, draw.units, "in other units, ")):
        second, sizes = units.get(TIME, 1.0), np.array([units.get(x, 1.0) for x in form.states])
        run = es.simulate(model, T_END * second, t_max=T_MAX * second, times=[T_END * second]).sel(state=form.states)
        behaviour, period = run["behaviour"].item(), run["period"].item() / second
        if final is not None and final.min() > 1e-100 and not _same(run["final"].values / sizes, final):
            yield f"{place}the final state is {run['final'].values / sizes} ({run['status'].item()}), not {final}"
        if behaviour == "undecided":
            counts["long runs undecided"] += 1
            counts["long runs undecided that have an independent answer"] += expected.behaviour != "unsettled"
            continue
        behaviours.add(behaviour)
        if expected.behaviour == "unsettled":
            continue
        if behaviour != expected.behaviour:
            yield f"{place}the behaviour is {behaviour}, not {expected.behaviour}"
        elif behaviour == "cycle" and abs(period / expected.period - 1) > SAME_PERIOD:
            yield f"{place}the period is {period:.9g}, not {expected.period:.9g}"
        elif expected.extinct is not None and (run["extinct"].values != expected.extinct).any():
            yield f"{place}extinct is {run['extinct'].values}, not {expected.extinct}"
        elif expected.state is not None and not _same(
            reached := run["long_run_average"].values / sizes, expected.state
        ):
            yield f"{place}it settles on {reached}, not {expected.state}"
    if len(behaviours) > 1:
        yield f"the units decide between {' and '.join(sorted(behaviours))}"

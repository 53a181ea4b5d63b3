"""The results of the steady goals for one parameter set, in words and plain numbers."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np

from ...kernels.backends.device import Device
from ...kernels.harvest import goals
from ...kernels.harvest.constant_controls import SteadySearch, seeds_at
from ...kernels.harvest.problem import Problem
from ...kernels.stability.kinds import Kind, as_truth
from ...kernels.status import Status
from ...models.parsed import ParsedModel
from ...models.spelling import listed
from ...models.structure.reduction import Structure
from ..parameter_sets import default_points
from ..stability.batch import refuse_not_finite
from ..text import by_label
from .steady_batch import steady_problem

CURVE_POINTS = 400
_FAMILY = "not isolated: the conditions hold along a whole family of states or controls, of which this is one"
_NO_RENT = "not isolated: the rent is zero at this kind of equilibrium whatever the controls, so these are one choice"
_OBJECTIVES = {"catch": "largest catch", "rent": "largest sustained rent"}
_NOT_PROVED = "It is not proved that the list is complete, so a solution may be missing. Try --search-effort 2."
_LARGEST_FOUND = "These are the largest that the search finds. It is not proved that no stable equilibrium gives more."
_Report = tuple[dict[str, Any], list[goals.SolutionTable]]


def steady_report(model: ParsedModel, goal: str, options: Any) -> dict[str, Any]:
    search = SteadySearch(steady_problem(model), options.search_effort, Device(), once=True)
    parameters, structure = search.problem.parameters_from(*default_points(model)), search.problem.structure
    if goal == "bionomic":
        report, tables = _bionomic(search, parameters)
    else:
        report, tables = (_yields if goal == "msy" else _steady)(search, parameters, options.persist)
    status, complete = max(table.status[0] for table in tables), all(table.complete[0] for table in tables)
    refuse_not_finite(model, status)
    if status != Status.OK:
        report["notes"].append("The list may be incomplete: there are more equilibria than the search can hold.")
    elif not complete:
        report["notes"].append(_LARGEST_FOUND if goal == "msy" else _NOT_PROVED)
    conserved, counters = (structure.conserved(), list(structure.counters)) if structure else ([], [])
    if structure:
        report["notes"] += _structure_notes(structure, goal)
    head = {"status": Status(status).name.lower()}
    return head | report | {"complete": complete, "conserved": conserved, "counters": counters}


def _structure_notes(structure: Structure, goal: str) -> Iterator[str]:
    for law in structure.conserved():
        terms = " + ".join(x if weight == 1 else f"{weight:.6g}*{x}" for x, weight in law["weights"].items())
        yield f"{terms} is conserved, and stays at the start's {law['total']:.8g}."
    if structure.eliminated and goal == "steady":
        yield f"A shadow price is that of moving one unit from {listed(structure.eliminated)} to the state."
    if structure.counters:
        yield f"Left out, since no rate depends on them: {listed(structure.counters)}."


def _rows(table: goals.SolutionTable) -> list[dict[str, Any]]:
    return [{key: column[..., k] for key, column in table.columns.items()} for k in range(len(table.point))]


def _solution(problem: Problem, row: dict[str, Any], discount: float) -> dict[str, Any]:
    return {
        "controls": by_label(problem.controls, row["control"]),
        "state": by_label(problem.whole_model.states, row["state"]),
        "rent": float(row["rent"]),
        "catch": None if problem.economics.catch is None else float(row["catch"]),
        "value": float(row["rent"]) / discount if discount > 0 else None,
        "stable": as_truth(row["stable"]),
        "kind": Kind(int(row["kind"])).words,
        "max_real": float(row["max_real"]),
    }


def _bionomic(search: SteadySearch, parameters: np.ndarray) -> _Report:
    problem, discount = search.problem, search.problem.discounts(parameters).item()
    table, beyond = goals.bionomic(search, parameters, look_beyond=True)
    controls, solutions = np.array(problem.controls), []
    for row in _rows(table):
        closed = ~row["open"]
        solutions.append(
            _solution(problem, row, discount)
            | {
                "open": controls[row["open"]].tolist(),
                "entry_pays": dict(zip(controls[closed].tolist(), row["entry_pays"][closed].tolist(), strict=True)),
                "isolated": bool(row["isolated"]),
                "reason": None if row["isolated"] else _NO_RENT if row["rentless"] else _FAMILY,
            }
        )
    cases, proved = [], table.complete[0]
    for choice in map(np.array, product((True, False), repeat=len(controls))):
        count = sum(solution["open"] == controls[choice].tolist() for solution in solutions)
        needed = beyond.take((choice == beyond.free.T).all(axis=1))
        states = problem.whole_states(parameters[needed.point], needed.state)
        reasons = [
            f"zero rent at {_text(problem.whole_model.states, state)} would need"
            f" {_text(controls[choice], control[choice])}, which the bounds do not allow"
            for state, control in zip(states.T, needed.control.T, strict=True)
        ]
        if not count and not reasons:
            why = "the rent of every open fishery is zero" if choice.any() else "every control is zero"
            reasons = [f"{'there is' if proved else 'the search finds'} no equilibrium at which {why}"]
        reason = ("" if count else "none exists: " if proved else "none was found: ") + "; ".join(reasons)
        cases.append({"open": controls[choice].tolist(), "count": count, "reason": reason or None})
    notes = [
        f"With {listed(c['open']) if c['open'] else 'no fishery'} open, {c['reason']}." for c in cases if c["reason"]
    ]
    return {"solutions": solutions, "cases": cases, "notes": notes}, [table]


def _text(labels: Iterable[str], values: np.ndarray) -> str:
    return ", ".join(f"{label} = {value:.6g}" for label, value in zip(labels, values, strict=True))


def _steady(search: SteadySearch, parameters: np.ndarray, persist: bool) -> _Report:
    problem, discount = search.problem, search.problem.discounts(parameters).item()
    table, solutions = goals.steady(search, parameters, persist), []
    for row in _rows(table):
        lower = row["control"] == problem.limits[0, :, 0]
        places = np.select([row["singular"], row["free"], lower], ["singular", "interior", "lower"], "upper")
        solutions.append(
            _solution(problem, row, discount)
            | {
                "shadow_prices": by_label(problem.whole_model.states, row["shadow_price"]),
                "control_kinds": dict(zip(problem.controls, places.tolist(), strict=True)),
                "isolated": bool(row["isolated"]),
                "legendre_clebsch": as_truth(row["legendre_clebsch"]),
                "optimal": as_truth(row["optimal"]),
                "reason": _doubt(row),
            }
        )
    which = f"steady state{' with every population' * persist} that satisfies the maximum principle"
    notes = [] if solutions else [f"{'There is' if table.complete[0] else 'The search finds'} no {which}."]
    for best in solutions[:1]:
        model, states = problem.model, np.array(problem.model.states)[problem.populations].tolist()
        if lost := [state for state in states if best["state"][state] == 0 and model.initial[state] > 0]:
            notes.append(f"The first has no {listed(lost)}. It is compared only with harvests that never have any.")
            notes.append("Give --persist for the best steady state at which every population is present.")
    return {"solutions": solutions, "notes": notes, "persist": persist}, [table]


def _doubt(row: dict[str, Any]) -> str | None:
    condition = ("generalised " if row["singular"].any() else "") + "Legendre-Clebsch condition"
    if not row["isolated"]:
        return _FAMILY
    if row["kinked"]:
        return "it lies on a corner or a jump of the model, where there is no second derivative to check"
    if row["legendre_clebsch"] == 0:
        return f"stationary but not optimal: it fails the {condition}, so a harvest that varies rapidly earns more"
    if row["optimal"] == 0:
        return "stationary but not optimal: a harvest that cycles about it earns more"
    return f"the {condition} is undecided, as its terms cancel" if row["optimal"] == -1 else None


def _yields(search: SteadySearch, parameters: np.ndarray, persist: bool) -> _Report:
    problem, discount = search.problem, search.problem.discounts(parameters).item()
    states, solutions, notes, tables = np.array(problem.whole_model.states), [], [], []
    for objective, title in _OBJECTIVES.items():
        if getattr(problem.economics, objective) is None:
            notes.append("[economics] defines no catch, so there is no maximum sustainable yield to find.")
            continue
        table = goals.maximum(search, parameters, objective, persist)
        tables.append(table)
        if not len(table.point):
            which = "stable equilibrium at which every population persists" if persist else "stable equilibrium"
            notes.append(f"No {title} was found: none of the controls that were tried give a {which}.")
        for row in _rows(table):
            lost = states[row["lost"]].tolist()
            edge = "a limit that stable equilibria approach: just beyond it, stability or a population is lost"
            more = {"lost": lost, "attained": bool(row["attained"]), "reason": None if row["attained"] else edge}
            solutions.append({"objective": objective} | _solution(problem, row, discount) | more)
            if lost:
                notes.append(f"{'Without persist, the' if persist else 'The'} {title} loses {listed(lost)}.")
            if np.isfinite(row["undecided"]):
                notes.append(
                    f"A {objective} of {row['undecided']:.8g} occurs at an equilibrium whose stability is undecided."
                )
    return {"persist": persist, "solutions": solutions, "notes": notes}, tables


def yield_curves(model: ParsedModel, result: dict[str, Any]) -> dict[str, dict[str, np.ndarray]]:
    """For a picture: every equilibrium along each control, with the other controls at the best solution's values."""
    problem, curves = steady_problem(model), {}
    search, parameters = SteadySearch(problem, 1, Device()), problem.parameters_from(*default_points(model))
    held = result["solutions"][0]["controls"] if result["solutions"] else model.parameters
    for k, (label, (low, high)) in enumerate(problem.economics.controls.items()):
        grid = np.tile([[held[control]] for control in problem.controls], CURVE_POINTS)
        grid[k] = np.linspace(low, high, CURVE_POINTS)
        columns = goals.described(search, parameters, seeds_at(search, parameters, grid)[0])
        curves[label] = columns | {"control": columns["control"][k]}
    return curves

"""Reads printed formulas back with our own parser, and compares their values with the numerical equilibria."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...models.expressions.calculus import derivative
from ...models.expressions.evaluation import evaluate
from ...models.expressions.parser import parse
from ...models.expressions.tree import Node, names_in, walk
from ...models.parsed import ParsedModel

_AGREEMENT = 1e-7  # relative to a formula's terms; a double root is known to half the digits only
AGREES, DISAGREES, UNCHECKED = "agrees", "disagrees", "unchecked"

Numerical = Mapping[str, Any]  # an equilibrium as `analyze` gives it


class FormulaChecks(NamedTuple):
    general: str
    equilibria: list[dict[str, Any]]
    without_formula: list[dict[str, float]]


class _Values:
    """Named values, each with the size of the terms that it is the sum of, which bounds its rounding error."""

    def __init__(self, values: Mapping[str, float | None], formula: Mapping[str, Any]) -> None:
        self.named = {definition["name"]: definition for definition in formula.get("definitions", [])}
        self.values = {key: value for key, value in values.items() if value is not None}
        self.sizes = {key: abs(value) for key, value in self.values.items()}

    def of(self, text: str) -> tuple[float, float]:
        try:
            root = parse(text, known={*self.values, *self.named})
        except InputError:  # too long to read back, or not finite
            return np.nan, np.nan
        for label in names_in([root]) - self.values.keys():
            self.define([self.named[label]])
        return self.of_tree(root)

    def of_tree(self, root: Node) -> tuple[float, float]:
        nodes = walk([root])
        found = dict(zip(nodes, evaluate(nodes, self.values, np), strict=True))
        sizes: dict[Node, float] = {}
        for node in nodes:
            inner = [sizes[arg] for arg in node.args]
            if node.op in ("add", "sub", "neg"):
                sizes[node] = sum(inner)
            elif node.op == "mul":
                sizes[node] = inner[0] * inner[1]
            elif node.op == "div" and found[node.args[1]]:
                sizes[node] = inner[0] / abs(found[node.args[1]])
            else:
                sizes[node] = self.sizes[node.label] if node.op == "name" else abs(found[node])
        return found[nodes[-1]], sizes[nodes[-1]]

    def define(self, definitions: Sequence[Mapping[str, str]]) -> None:
        for definition in definitions:
            self.values[definition["name"]], self.sizes[definition["name"]] = self.of(definition["value"])

    def gives(self, text: str, expected: float) -> bool:
        value, size = self.of(text)
        return bool(np.isfinite(value) and abs(value - expected) <= _AGREEMENT * max(size, abs(expected)))


def check_formulas(model: ParsedModel, formulas: Mapping[str, Any], numerical: Sequence[Numerical]) -> FormulaChecks:
    """`model` has no conserved total left, but bounds for the states that one fixes. The short forms are checked."""
    verdicts, explained = [], []
    smooth = [point for point in numerical if not point.get("sliding")]
    for formula in (equilibrium["short"] for equilibrium in formulas["equilibria"]):
        points = [point for point in smooth if _describes(model, formula, point)]
        missed = not points and _lies_in_domain(model, formula)
        wrong = missed or not _existence_agrees(model, formulas, formula, points)
        check = DISAGREES if wrong else _stability_check(model, formula, points)
        verdicts.append({"check": check, "points": [{"state": p["state"], "stable": p["stable"]} for p in points]})
        explained += points
    rest = [point["state"] for point in numerical if not any(point is other for other in explained)]
    return FormulaChecks(_stability_check(model, formulas["short"], smooth), verdicts, rest)


def _describes(model: ParsedModel, formula: Mapping[str, Any], point: Numerical) -> bool:
    at = _Values({**model.parameters, **point["state"]}, formula)
    return all(at.of(test)[0] == 1 for test in formula["region"]) and all(
        at.gives(step["value"], point["state"][step["name"]]) if "value" in step else at.gives(step["root_of"], 0)
        for step in formula["state"]
        if len(step) > 1
    )


def _lies_in_domain(model: ParsedModel, formula: Mapping[str, Any]) -> bool:
    """Whether the formula is explicit, and gives a point that the numerical search should have found."""
    if not all("value" in step for step in formula["state"]):
        return False
    at = _Values(model.parameters, formula)
    at.define(formula["state"])
    inside = all(low <= at.values[x] <= high and np.isfinite(at.values[x]) for x, (low, high) in model.bounds.items())
    in_force = all(at.of(test)[0] == 1 for test in formula["region"])
    return inside and in_force and bool(np.isfinite(evaluate(model.rates, at.values, np)).all())


def _existence_agrees(
    model: ParsedModel, formulas: Mapping[str, Any], formula: Mapping[str, Any], points: Sequence[Numerical]
) -> bool:
    """Whether the conditions hold at each point that exists, and fail if an explicit formula gives none."""
    at, conditions = _Values(model.parameters, formula), formula["existence"]
    if 0 in model.parameters.values() or not all(at.of(text)[0] > 0 for text in formulas["assumptions"]):
        return True
    if not points and all("value" in step for step in formula["state"]):
        at.define(formula["state"])
        in_force = all(at.of(test)[0] == 1 for test in formula["region"])
        is_defined = np.isfinite(evaluate(model.rates, at.values, np)).all()
        return not (in_force and is_defined) or conditions is None or not all(_signs(at, conditions) > 0)
    places = (_Values({**model.parameters, **point["state"]}, formula) for point in points)
    isolated = (place for place, point in zip(places, points, strict=True) if not point["dimension"])
    return all(conditions is not None and all(_signs(place, conditions) >= 0) for place in isolated)


def _signs(at: _Values, texts: Sequence[str]) -> np.ndarray:
    """0 for a value that is lost in rounding."""
    return np.array([np.sign(value) * (abs(value) > _AGREEMENT * size) for value, size in map(at.of, texts)])


def _stability_check(model: ParsedModel, formula: Mapping[str, Any], points: Sequence[Numerical]) -> str:
    """Compares the Jacobian with our own derivatives, and the coefficients and the verdict with the kernels'."""
    comparisons, columns = [], [derivative(model.rates, state) for state in model.states]
    for point in (point for point in points if point["hurwitz"]["coefficients"]):
        at = _Values({**model.parameters, **point["state"]}, formula)
        at.define([*formula.get("jacobian", []), *formula.get("coefficients", [])])
        for entry in formula.get("jacobian", []):
            slope = columns[entry["column"]][entry["row"]]
            (expected, size), own = at.of_tree(slope), entry["name"]
            comparisons.append(abs(at.values[own] - expected) <= _AGREEMENT * max(size, at.sizes[own]))
        # The numerical coefficients have errors in proportion to powers of the largest eigenvalue.
        largest = max(np.hypot(*pair) for pair in point["eigenvalues"])
        for k, entry in enumerate(formula.get("coefficients", []), 1):
            error = abs(at.values[entry["name"]] - point["hurwitz"]["coefficients"][k])
            comparisons.append(error <= _AGREEMENT * max(at.sizes[entry["name"]], _AGREEMENT * largest**k))
        if formula.get("conditions") and point["stable"] is not None:
            comparisons.append(all(at.of(text)[0] > 0 for text in formula["conditions"]) == point["stable"])
    return UNCHECKED if not comparisons else AGREES if all(comparisons) else DISAGREES

"""Corrects rows on to the solutions of a defining system, by Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..numerics.newton import newton, solve_linear
from .conditions import Equilibrium
from .family import Rows

# These are lengths of a step, in units of the metric.
TOLERANCE = 1e-10
NOISE = 1e-8  # a step under this that has stopped shrinking is rounding error
DIVERGED = 4.0

# From the rows, their units and their places in the batch: one more residual for each, and its slopes in those units.
Constraint = Callable[[Rows, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Solved(NamedTuple):
    rows: Rows
    converged: Bool[np.ndarray, " point"]
    matrix: Float[np.ndarray, "point equation unknown"]  # of the last step


def across(normal: np.ndarray, anchor: Rows, unknowns: np.ndarray) -> Constraint:
    """Keeps each row on the plane through its anchor."""

    def constraint(rows: Rows, units: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (normal[which] * (rows - anchor[which])[:, unknowns] / units).sum(axis=1), normal[which]

    return constraint


def solve(
    system: Equilibrium,
    rows: Rows,
    units: np.ndarray,
    constraint: Constraint | None = None,
    most_steps: int = 12,
    diverged: float = DIVERGED,
) -> Solved:
    """`units` has the axes (point, unknown). A system with one unknown too many needs a further constraint."""
    unknowns = system.unknowns
    matrices = np.full((len(rows), len(unknowns), len(unknowns)), np.nan)

    def step(here: Rows, active: np.ndarray) -> tuple[Rows, np.ndarray]:
        unit = units[active]
        values, matrix = system.linearised(here, unit, central=constraint is not None)
        if constraint is not None:
            value, slopes = constraint(here, unit, active)
            values, matrix = np.concatenate([values, value[:, None]], 1), np.concatenate([matrix, slopes[:, None]], 1)
        change, matrices[active] = solve_linear(matrix, values), matrix
        here[:, unknowns] -= change * unit
        return here, abs(change).max(axis=1, initial=0)

    found = newton(step, rows, tolerance=TOLERANCE, max_steps=most_steps, noise=NOISE, diverged=diverged)
    return Solved(found.x, found.converged, matrices)


def tangents(solved: Solved) -> Float[np.ndarray, "point unknown"]:
    """Unit tangents of the curve, on the side that the constraining plane's normal points to."""
    right = np.zeros(solved.matrix.shape[:2])
    right[:, -1] = 1
    direction = solve_linear(solved.matrix, right)
    return direction / np.linalg.norm(direction, axis=1, keepdims=True)


def residuals(system: Equilibrium, rows: Rows, units: np.ndarray) -> Float[np.ndarray, " point"]:
    """The largest residual, with each equation divided by its largest slope."""
    values, matrix = system.linearised(rows, units)
    return np.where(values == 0, 0, abs(values) / abs(matrix).max(axis=2, initial=0)).max(axis=1, initial=0)

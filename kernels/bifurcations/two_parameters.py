"""The curves of bifurcations over two parameters.

A few lines across the plane give the first points to continue. A grid of equilibria then shows where their number or
stability changes with no known curve between, and a short line is followed there. That finds small closed curves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..stability.kinds import UNDECIDED
from ..status import Status
from .codimension_two import borders_stability, special_points
from .conditions import Hopf, Invasion, Kink
from .continuation import Curve, trace
from .equilibrium_table import EquilibriumTable, affordable, equilibrium_table
from .family import Family, Rows
from .metric import Metric, Ranges, fitted, metric_for
from .one_parameter import BranchDiagram, follow_branches, spread_over
from .points import Point, rate_scale

LINES = 4  # in each direction
SEEDS_ON_LINE, SEEDS_ON_EDGE = 128, 12
GRID_SECONDS, COARSEST_GRID, FINEST_GRID, DELAY_GRID = 0.5, 16, 96, 32
MOST_FAILED_EDGES = 12  # changes that are no bifurcation: an equilibrium leaves the domain, or goes to infinity
NEIGHBOURHOOD = 6  # in cells: how far around such an edge the others are taken to be alike
# Distances in units of the metric.
SAME_CURVE = 1e-5
SAME_POINT = 1e-5
SPACING = 0.01  # of the rows that are returned
SLACK = 1e-8  # of Moore's system. With more, the branches cross at one point of the plane and not along a curve.
SLOW_HOPF = 1e-2  # omega^2 over the Jacobian's size squared: the unit for a curve that starts from omega = 0


class BifurcationCurve(NamedTuple):
    type: str
    curve: Curve
    rows: Rows
    critical: Bool[np.ndarray, " point"]  # where it is an edge of a region of stability


class CurveDiagram(NamedTuple):
    curves: list[BifurcationCurve]
    points: list[Point]
    complete: bool
    continua: bool
    lines: list[
        tuple[int, float, BranchDiagram]
    ]  # right across the plane: along which parameter, and the other's value
    proved: Bool[np.ndarray, " point"]  # for each point of the grid, whether it is proved that none was missed


def follow_curves(family: Family, parameters: np.ndarray, ranges: Ranges, effort: int) -> CurveDiagram:
    size = round(affordable(family, parameters[None], GRID_SECONDS, COARSEST_GRID**2, FINEST_GRID**2) ** 0.5)
    size = round((min(size, DELAY_GRID) if family.model.lags else size) * effort**0.5)
    axes = [spread_over(*ranges[column], size) for column in family.moving]
    table = np.tile(parameters, (size * size, 1))
    table[:, np.array(family.moving) - family.n] = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    grid = equilibrium_table(family, table, effort, delays=True)

    search = _CurveSearch(family, parameters, ranges, effort, grid.isolated())
    lines = [
        (k, value, search.cross(k, value, ranges[column], SEEDS_ON_LINE))
        for k, column in enumerate(family.moving)
        for value in spread_over(*ranges[family.moving[1 - k]], LINES * effort)
    ]

    open_edges, failures, seen = _changes(family, grid, size), 0, 0
    while failures < MOST_FAILED_EDGES * effort:
        for known in search.curves[seen:]:
            _explain(open_edges, known.rows[:, family.moving], axes)
        seen = len(search.curves)
        if not len(left := np.argwhere(open_edges)):
            break
        k, i, j = left[len(left) // 2]
        open_edges[k, i, j] = False
        search.cross(k, axes[1 - k][j], (axes[k][max(i - 1, 0)], axes[k][min(i + 2, size - 1)]), SEEDS_ON_EDGE)
        if len(search.curves) == seen:
            failures += 1
            near = [slice(max(index - NEIGHBOURHOOD, 0), index + NEIGHBOURHOOD) for index in (i, j)]
            open_edges[k, near[0], near[1]] = open_edges[1 - k, near[1], near[0]] = False
    complete = search.complete and not (grid.status == Status.SEARCH_INCOMPLETE).any()
    points = sorted(search.points, key=lambda point: (point.type, *point.row[list(family.moving)]))
    return CurveDiagram(search.curves, points, bool(complete), bool(grid.found.dimension.any()), lines, grid.proved)


def _changes(family: Family, grid: EquilibriumTable, size: int) -> Bool[np.ndarray, "direction along across"]:
    found = grid.found
    growing = found.real[0] > 0 if family.model.lags else (found.real > 0).sum(axis=0)
    signatures = grid.signatures(np.where(found.stable == UNDECIDED, 0, 1 + growing)).reshape(size, size)
    return np.array([table[1:] != table[:-1] for table in (signatures, signatures.T)])


def _explain(open_edges: np.ndarray, path: np.ndarray, axes: list[np.ndarray]) -> None:
    """Closes the edges of the grid that a path crosses, or passes right beside."""
    for k in (0, 1):
        side = path[:, 1 - k, None] > axes[1 - k]
        step, line = np.nonzero(side[1:] != side[:-1])
        first, last = path[step], path[step + 1]
        share = (axes[1 - k][line] - first[:, 1 - k]) / (last - first)[:, 1 - k]
        cell = np.searchsorted(axes[k], first[:, k] + share * (last - first)[:, k]) - 1
        for beside in (-1, 0, 1):
            open_edges[k, np.clip(cell + beside, 0, open_edges.shape[1] - 1), line] = False


class _CurveSearch:
    def __init__(self, family: Family, parameters: np.ndarray, ranges: Ranges, effort: int, seen: Rows) -> None:
        self.family, self.parameters, self.ranges, self.effort = family, parameters, ranges, effort
        self.metrics = {face: metric_for(family, seen[rows], ranges) for face, rows in family.by_face(seen).items()}
        self.curves: list[BifurcationCurve] = []
        self.points: list[Point] = []
        self.complete = True

    def cross(self, k: int, held: float, span: tuple[float, float], count: int) -> BranchDiagram:
        """Continues the bifurcations on a line along parameter k, with the other parameter at `held`."""
        family, parameters = self.family, self.parameters.copy()
        parameters[family.moving[1 - k] - family.n] = held
        line = follow_branches(family, parameters, family.moving[k], span, count, self.effort)
        for point in line.points:
            face = point.system.face
            if face not in self.metrics:
                self.metrics[face] = metric_for(family, point.place[None], self.ranges)
            self._continue(point, self.metrics[face])
        return line

    def _is_known(self, point: Point) -> bool:
        row, face = point.row if point.type == "hopf" else point.place, point.system.face
        for known in self.curves:
            other = known.curve.system
            if known.type != point.type or other.face.mask != face.mask:
                continue
            # Two species may each invade one equilibrium, but on curves of their own.
            if (other.face is face or isinstance(other, Kink)) and known.curve.holds(row[None], SAME_CURVE)[0]:
                return True
        return False

    def _continue(self, point: Point, metric: Metric, unit: np.ndarray | None = None) -> None:
        if self._is_known(point):
            return
        system, start = (
            replace(point.system, moving=self.family.moving),
            point.row if point.start is None else point.start,
        )
        wide = fitted(metric, system, start if unit is None else unit)
        if len(start) > len(metric.low) + 1:  # Moore's system
            wide.low[-1], wide.high[-1] = -SLACK * wide.spread[-1], SLACK * wide.spread[-1]
        curve = trace(system, wide, start)
        self.complete &= curve is not None or unit is not None
        if curve is None or any(end.which == len(start) - 1 > len(metric.low) for end in curve.ends):
            return
        sample = curve.at(curve.places(SPACING))
        rows = np.r_[curve.nodes[:1], sample.rows[1:-1], curve.nodes[-1:]]
        self.curves.append(BifurcationCurve(point.type, curve, rows, borders_stability(curve, rows)))
        # Where two curves of invasion cross, their common determinant has a saddle, and each is found in parts.
        self.complete &= isinstance(system, Invasion) or all(end.cause != "stall" for end in curve.ends)
        for special in special_points(curve, metric):
            if not any(_coincide(special, other) for other in self.points):
                self.points.append(special)
                if special.type == "bogdanov-takens" and not isinstance(system, Hopf):
                    usual = SLOW_HOPF * np.nanmedian(rate_scale(system, rows)) ** 2
                    birth = replace(special, type="hopf", system=Hopf(system.face, ()), row=np.r_[special.row, 0])
                    self._continue(birth, metric, np.r_[special.row, usual])


def _coincide(point: Point, other: Point) -> bool:
    return point.type == other.type and bool(point.metric.distances(point.place, other.place) < SAME_POINT)

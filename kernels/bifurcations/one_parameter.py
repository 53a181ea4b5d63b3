"""Every branch of equilibria along one parameter, and every bifurcation on them.

The search for equilibria, run at many values, seeds the continuation. So no branch has to be connected to another.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..status import Status
from .conditions import Equilibrium, Invasion
from .continuation import Curve, trace
from .equilibrium_table import equilibrium_table
from .family import Face, Family, Rows
from .metric import Metric, Ranges, metric_for, parameter_floor
from .points import Branch, Point, branch_along

# Distances in units of the metric.
SAME_POINT = 1e-9
SAME_BRANCH_POINT = 1e-5  # the branches through it place it less well than its own defining system does
AT_THE_END = 1e-9  # of the range, where a point has only one side
BESIDE = np.array([-1e-4, -1e-6, 1e-6, 1e-4])  # of the range: short branches are sought this far from each point
ON_SHORT_BRANCH = 1e-3  # seeds this near a known curve's singular end are not tried
NEW_LENGTH = 1e-4  # a curve with less than this off the known ones is made of them
MOST_ROUNDS = 4
MOST_BRANCHES = 2000
MOST_FAILED_SEEDS = 8  # of one face: its equilibria are degenerate, and no curve can be followed through them
_GOLDEN = (5**0.5 - 1) / 2  # keeps samples off the round numbers where bifurcations tend to lie


class BranchDiagram(NamedTuple):
    branches: list[Branch]
    points: list[Point]  # in order of the parameter
    seeds: Rows
    complete: bool  # whether every search succeeded and every branch was followed to its end
    continua: bool  # whether there are also equilibria that are not isolated
    proved: Bool[np.ndarray, " value"]  # for each value searched, whether it is proved that none was missed


def spread_over(low: float, high: float, count: int) -> Float[np.ndarray, " value"]:
    """Values inside a range. Half are even, and half crowd towards zero if the range spans orders of magnitude."""
    shares, floor = (np.arange(count) + _GOLDEN) / count, parameter_floor(low, high)
    first, last = np.arcsinh(np.array([low, high]) / floor)
    values = low + shares * (high - low)
    values[1::2] = floor * np.sinh(first + shares[1::2] * (last - first))
    return np.sort(np.clip(values, low, high))


def follow_branches(
    family: Family, parameters: np.ndarray, column: int, span: tuple[float, float], count: int, effort: int
) -> BranchDiagram:
    """With the other parameters at their values in `parameters`, from a search at `count` values."""
    search = _BranchSearch(family, parameters, column, span, effort)
    seeds = search.grow(spread_over(*span, count))
    for _ in range(MOST_ROUNDS):
        known, values = len(search.branches), np.unique([*span, *(point.row[column] for point in search.points())])
        if len(values) == 2:
            break
        between = np.r_[(values[1:] + values[:-1]) / 2, (values[1:-1, None] + BESIDE * (span[1] - span[0])).ravel()]
        search.grow(between[(between > span[0]) & (between < span[1])], tentative=True)
        if len(search.branches) == known:
            break
    stalled = any(end.cause == "stall" for branch in search.branches for end in branch.curve.ends)
    complete, proved = search.complete and not stalled, np.concatenate(search.proved)
    return BranchDiagram(search.branches, search.points(), seeds, complete, search.continua, proved)


class _BranchSearch:
    def __init__(
        self, family: Family, parameters: np.ndarray, column: int, span: tuple[float, float], effort: int
    ) -> None:
        self.family, self.parameters, self.column, self.effort = family, parameters, column, effort
        self.ranges: Ranges = {column: span}
        self.branches: list[Branch] = []
        self.metrics: dict[Face, Metric] = {}
        self.complete, self.continua = True, False
        self.proved: list[np.ndarray] = []

    def grow(self, values: np.ndarray, tentative: bool = False) -> Rows:
        """Follows each equilibrium at these values that lies on no known branch. `tentative` ones may be singular."""
        table = np.tile(self.parameters, (len(values), 1))
        table[:, self.column - self.family.n] = values
        searched = equilibrium_table(self.family, table, self.effort, delays=False)
        self.complete &= bool((searched.status != Status.SEARCH_INCOMPLETE).all())
        self.continua |= bool(searched.found.dimension.any())
        self.proved += [searched.proved] * (not tentative)
        rows = searched.isolated()
        for face, members in self.family.by_face(rows).items():
            if face not in self.metrics:
                self.metrics[face] = metric_for(self.family, rows[members], self.ranges)
            self._cover(face, rows[members], tentative)
        return rows

    def _cover(self, face: Face, seeds: Rows, tentative: bool) -> None:
        system, metric, failures = Equilibrium(face, (self.column,)), self.metrics[face], 0
        seeds = seeds[((seeds >= metric.low) & (seeds <= metric.high)).all(axis=1)]
        known = [branch.curve for branch in self.branches if branch.curve.system.face is face]
        for curve in known:
            seeds = _off(curve, seeds)
        while len(seeds):
            if failures == MOST_FAILED_SEEDS or len(self.branches) == MOST_BRANCHES:
                self.complete &= tentative
                return
            curve = trace(system, metric, seeds[len(seeds) // 2])
            seeds = np.delete(seeds, len(seeds) // 2, axis=0)
            # Beside a branch point a seed is too inexact to be recognised, and leads back on to a known curve.
            if curve is None or _retraces(curve, known):
                failures += 1
            else:
                known.append(curve)
                self.branches.append(branch_along(curve))
                seeds = _off(curve, seeds)

    def points(self) -> list[Point]:
        (low, high), column = self.ranges[self.column], self.column
        found = distinct([point for branch in self.branches for point in branch.points])
        inside = [
            p
            for p in found
            if min(p.row[column] - low, high - p.row[column]) > AT_THE_END * p.metric.units(p.place)[column]
        ]
        return sorted(inside, key=lambda point: (point.row[column], *point.place))


def _retraces(curve: Curve, known: list[Curve]) -> bool:
    """By length, since nodes crowd at a branch point, where a curve that rounding has led round a corner is new."""
    rows = curve.at(curve.places(np.inf)[1::2]).rows
    lengths = np.diff(curve.lengths(np.arange(len(curve.nodes))))
    held = np.any([np.zeros(len(rows), bool), *(other.holds(rows) for other in known)], axis=0)
    return bool(lengths[~held].sum() < min(NEW_LENGTH, lengths.sum() / 2))


def _off(curve: Curve, seeds: Rows) -> Rows:
    seeds = seeds[~curve.holds(seeds)] if len(seeds) else seeds
    for end, node in zip(curve.ends, curve.nodes[[0, -1]], strict=True):
        if end.cause == "infinity":
            far = abs(node / curve.metric.floor)[: curve.system.face.family.n].argmax()
            seeds = seeds[seeds[:, far] / node[far] < 1]
        elif end.cause == "stall" or not end.solved:
            seeds = seeds[curve.metric.distances(node, seeds) > ON_SHORT_BRANCH]
    return seeds


def distinct(points: list[Point]) -> list[Point]:
    """Each branch through a point finds it. This keeps the best account of each."""
    kept: list[Point] = []
    for point in sorted(
        points, key=lambda p: (p.type != "branch", p.type != "kink", not isinstance(p.system, Invasion), not p.solved)
    ):
        twin = next((other for other in kept if _coincide(point, other)), None)
        if twin is None:
            kept.append(point)
        else:
            twin.critical |= point.critical
    return kept


def _coincide(point: Point, other: Point) -> bool:
    distance = min(each.metric.distances(point.place, other.place) for each in (point, other))
    if "hopf" in (point.type, other.type):
        same_root = point.type == other.type and np.isclose(point.row[-1], other.row[-1], rtol=1e-6, atol=0)
        return bool(same_root and distance < SAME_POINT)
    if (point.type, other.type) == ("boundary", "branch"):
        return bool(distance < ON_SHORT_BRANCH)
    alike = point.system == other.system and point.solved and other.solved
    return bool(distance < (SAME_POINT if alike or other.type == "fold" else SAME_BRANCH_POINT))

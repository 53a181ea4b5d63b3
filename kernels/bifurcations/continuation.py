"""Follows the curve of a defining system by pseudo-arclength continuation, to both of its ends or round its loop."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .conditions import DIFFERENCE_STEP, Equilibrium
from .corrector import across, solve, tangents
from .family import Rows
from .metric import FLOOR, Metric

# Lengths are in units of the metric.
FIRST_STEP, LONGEST_STEP, SHORTEST_STEP = 0.02, 0.12, 1e-10
SHARPEST_TURN = 0.25  # radians in one step
DRIFT = 0.15  # of a step or of its turn: a larger correction may have landed on another curve
MIDWAY = 1e-3  # of a step: how far the curve may be from the cubic through the step's ends
SKEW = 1e-4  # radians: curves that cross at a smaller angle cannot be told apart
LEAP = 3e-4  # a step that reverses the orientation has left its curve, or passes a branch point. Only these may.
SAME_CURVE = 1e-6
OUTSIDE = 1e-12  # a curve may run along a bound
AGAINST = 1e-6  # a curve that stalls this near a limit has reached it
FAR, VERY_FAR = 1e3, 1e5  # times a state's usual size: where very short steps mean infinity, and where short ones do
MOST_STEPS = 3000


class End(NamedTuple):
    cause: str  # "low" or "high" with a column, "switch" with the number of a gap, "loop", "infinity" or "stall"
    which: int = -1
    solved: bool = True  # if not, the equations are singular on that limit, and the curve stops just short of it


class Sample(NamedTuple):
    rows: Rows
    tangents: Float[np.ndarray, "point unknown"]  # of unit length in the metric
    exact: Bool[np.ndarray, " point"]  # otherwise the curve is singular there, and the row is interpolated


@dataclass(frozen=True, eq=False)
class Curve:
    """A place on it is a node's number plus a fraction of the way to the next."""

    system: Equilibrium
    metric: Metric
    nodes: Rows
    directions: Float[np.ndarray, "point unknown"]  # in the unknowns' own units
    ends: tuple[End, End]

    @cached_property
    def _chords(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each segment's units, direction and length."""
        units = self.metric.units((self.nodes[1:] + self.nodes[:-1]) / 2)[:, self.system.unknowns]
        chords = np.diff(self.nodes[:, self.system.unknowns], axis=0) / units
        lengths = np.linalg.norm(chords, axis=1)
        return units, chords / lengths[:, None], lengths

    def lengths(self, places: np.ndarray) -> np.ndarray:
        """The distance from the curve's start."""
        return np.interp(places, np.arange(len(self.nodes)), np.r_[0, np.cumsum(self._chords[2])])

    def places(self, spacing: float) -> np.ndarray:
        counts = np.maximum(np.ceil(self._chords[2] / spacing), 2).astype(int)
        return np.concatenate([*(k + np.arange(count) / count for k, count in enumerate(counts)), [len(counts)]])

    def at(self, places: np.ndarray) -> Sample:
        segment = np.clip(places.astype(int), 0, len(self.nodes) - 2)
        return self._within(segment, places - segment)

    def _within(self, segment: np.ndarray, fraction: np.ndarray) -> Sample:
        unknowns, t = self.system.unknowns, fraction[:, None]
        units, chord, length = (array[segment] for array in self._chords)
        first, last = (self.directions[segment + k] / units for k in (0, 1))
        first, last = (end / (end * chord).sum(axis=1, keepdims=True) - chord for end in (first, last))
        guess = self.nodes[segment]
        guess[:, unknowns] += units * length[:, None] * (t * chord + t * (1 - t) * ((1 - t) * first - t * last))
        solved = solve(self.system, guess, units, across(chord, guess, unknowns))
        strayed = np.linalg.norm((solved.rows - guess)[:, unknowns] / units, axis=1)
        exact = solved.converged & (strayed < DRIFT * length / 10 + SAME_CURVE / 10)
        along = np.where(exact[:, None], tangents(solved), chord)
        return Sample(np.where(exact[:, None], solved.rows, guess), along, exact)

    def holds(self, rows: Rows, within: float = SAME_CURVE) -> Bool[np.ndarray, " point"]:
        """Which rows lie on the curve. Columns that they lack are not compared."""
        kept = self.system.unknowns < rows.shape[1]
        columns, held = self.system.unknowns[kept], np.zeros(len(rows), bool)
        pairs = []
        for k, (units, chord, length) in enumerate(zip(*self._chords, strict=True)):
            offset, span = (rows - self.nodes[k, : rows.shape[1]])[:, columns] / units[kept], chord[kept] * length
            fraction = offset @ span / (span @ span)
            aside = np.linalg.norm(offset - np.clip(fraction, 0, 1)[:, None] * span, axis=1)
            near = np.flatnonzero(aside < DRIFT * length + within)
            pairs.append((near, np.full(len(near), k), np.clip(fraction[near], -DRIFT, 1 + DRIFT)))
        near, segment, fraction = map(np.concatenate, zip(*pairs, strict=True))
        units, chord, length = (
            array[segment][..., kept] if array.ndim > 1 else array[segment] for array in self._chords
        )
        for _ in range(1 if kept.all() else 3):
            offset = (rows[near] - self._within(segment, fraction).rows[:, : rows.shape[1]])[:, columns] / units
            held[near[abs(offset).max(axis=1) < within]] = True
            fraction = fraction + (offset * chord).sum(axis=1) / (chord * chord).sum(axis=1) / length
        return held


def trace(system: Equilibrium, metric: Metric, start: np.ndarray) -> Curve | None:
    """The curve through a solution, or None if the system is singular there."""
    units = metric.units(start[None])[:, system.unknowns]
    matrix = system.linearised(start[None], units, central=True)[1][0]
    matrix = matrix / abs(matrix).max(axis=1, keepdims=True, initial=0)
    if not np.isfinite(matrix).all():
        return None
    tangent = np.linalg.svd(matrix)[2][-1:] if len(matrix) else np.ones((1, 1))
    tangent = tangent * (np.sign(tangent[0, len(system.face.present)]) or 1)
    solved = solve(system, start[None], units, across(tangent, start[None], system.unknowns))
    if not solved.converged[0]:
        return None
    start, direction = solved.rows[0], (tangents(solved) * units)[0]
    sign = float(np.linalg.slogdet(solved.matrix[0]).sign)
    nodes, directions, end = _Walk(system, metric).follow(start, direction, sign)
    before, backwards, beginning = [start], [-direction], end
    if end.cause != "loop":
        before, backwards, beginning = _Walk(system, metric).follow(start, -direction, -sign)
    if len(nodes) + len(before) < 3:
        return None
    directions = [*(-d for d in backwards[:0:-1]), *directions]
    return Curve(system, metric, np.array([*before[:0:-1], *nodes]), np.array(directions), (beginning, end))


def _is_arc(first: np.ndarray, chord: np.ndarray, last: np.ndarray) -> bool:
    """A short arc's chord halves the angle between its tangents. One that ends on another curve seldom does."""
    length, turn = np.linalg.norm(chord), np.linalg.norm(last - first)
    skew = np.linalg.norm(chord / length - (first + last) / np.linalg.norm(first + last))
    return bool(turn < SHARPEST_TURN and skew < DRIFT * turn + SKEW + SHORTEST_STEP / length)


class _Walk:
    def __init__(self, system: Equilibrium, metric: Metric) -> None:
        self.system, self.metric, self.unknowns = system, metric, system.unknowns
        columns, switches = self.unknowns.tolist(), range(len(system.face.piece.gaps))
        self.limits = [End(cause, k) for cause in ("low", "high") for k in columns]
        self.limits += [End("switch", k) for k in switches]
        self.watched = np.ones(len(self.limits), bool)

    def margins(self, row: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far inside each limit the row lies, and the slopes of that."""
        identity = np.eye(len(units))
        values = [(row - self.metric.low)[self.unknowns] / units, (self.metric.high - row)[self.unknowns] / units]
        slopes = [identity, -identity]
        if len(self.system.face.piece.gaps):
            shifted = np.tile(row, (len(units) + 1, 1))
            shifted[1:, self.unknowns] += DIFFERENCE_STEP * units * identity
            gaps = self.system.face.piece.gaps(shifted)
            gradient = (gaps[1:] - gaps[0]).T / DIFFERENCE_STEP
            size = np.linalg.norm(gradient, axis=1)
            values.append(np.where(size > 0, gaps[0] / size, np.where(gaps[0] < 0, -1, np.inf)))
            slopes.append(gradient / size[:, None])
        return np.where(self.watched, np.concatenate(values), np.inf), np.concatenate(slopes)

    def follow(
        self, start: np.ndarray, direction: np.ndarray, orientation: float
    ) -> tuple[list[np.ndarray], list[np.ndarray], End]:
        nodes, directions, step = [start], [direction], FIRST_STEP
        self._ignore_edges_along(start, direction)
        while step > SHORTEST_STEP and len(nodes) < MOST_STEPS:
            here = nodes[-1]
            if step < FIRST_STEP / 2 and self._runs_off(here, directions[-1], step):
                return nodes, directions, End("infinity")
            units = self.metric.units(here)[self.unknowns]
            tangent = directions[-1] / units / np.linalg.norm(directions[-1] / units)
            taken = self._step(here, units, tangent, step)
            if taken is None or (taken[2] * orientation < 0 and step > LEAP):
                step /= 2
                continue
            row, turned, sign = taken
            if (self.margins(row, units)[0] < -OUTSIDE).any():
                if (landed := self._land(here, row, units, tangent)) is None:
                    step /= 2
                    continue
                if np.linalg.norm((landed[0] - here)[self.unknowns] / units) < SHORTEST_STEP:
                    return nodes, directions, landed[1]
                return [*nodes, landed[0]], [*directions, landed[2] * units], landed[1]
            if len(nodes) > 3 and self._closes(start, direction, here, units, tangent, step):
                return [*nodes, start], [*directions, direction], End("loop")
            nodes.append(row)
            directions.append(turned * units)
            orientation = sign
            turn = float(np.arccos(min(turned @ tangent, 1)))
            step = min(LONGEST_STEP, step * min(2, 0.6 * SHARPEST_TURN / max(turn, SHORTEST_STEP)))
        margins = np.nan_to_num(self.margins(nodes[-1], self.metric.units(nodes[-1])[self.unknowns])[0], nan=np.inf)
        nearest = self.limits[margins.argmin()]._replace(solved=False)
        return nodes, directions, nearest if margins.min() < AGAINST else End("stall")

    def _ignore_edges_along(self, row: np.ndarray, direction: np.ndarray) -> None:
        """A curve on which an eliminated state is absent would cross that state's bound by rounding."""
        units, first = (
            self.metric.units(row)[self.unknowns],
            len(self.limits) - len(self.system.face.family.level_set.edges),
        )
        values, slopes = self.margins(row, units)
        self.watched[first:] = ~((abs(values) < SAME_CURVE) & (abs(slopes @ (direction / units)) < SKEW))[first:]

    def _runs_off(self, row: np.ndarray, direction: np.ndarray, step: float) -> bool:
        """Whether the steps are short because a state is so large that rounding spoils the equations."""
        present = self.system.face.present
        far = abs(row[present]) > max(FAR, VERY_FAR * step / FIRST_STEP) * self.metric.floor[present] / FLOOR
        return bool((far & (direction[: len(present)] * row[present] > 0)).any())

    def _step(
        self, here: np.ndarray, units: np.ndarray, tangent: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        guess = here[None].copy()
        guess[0, self.unknowns] += step * tangent * units
        solved = solve(self.system, guess, units[None], across(tangent[None], guess, self.unknowns), most_steps=7)
        if not solved.converged[0]:
            return None
        turned = tangents(solved)[0]
        if not _is_arc(tangent, (solved.rows[0] - here)[self.unknowns] / units, turned):
            return None
        if step > LEAP:
            # Two curves that run side by side can pass for one arc, but nothing lies half way between them.
            middle = (here + solved.rows) / 2
            middle[0, self.unknowns] += step * (tangent - turned) / 8 * units
            moved = solve(self.system, middle, units[None], across(tangent[None], middle, self.unknowns), most_steps=2)
            if not np.linalg.norm((moved.rows - middle)[0, self.unknowns] / units) < MIDWAY * step:
                return None
        return solved.rows[0], turned, float(np.linalg.slogdet(solved.matrix[0]).sign)

    def _closes(
        self,
        start: np.ndarray,
        first: np.ndarray,
        here: np.ndarray,
        units: np.ndarray,
        tangent: np.ndarray,
        step: float,
    ) -> bool:
        offset = (start - here)[self.unknowns] / units
        ahead = float(offset @ tangent)
        if not (0 < ahead <= step and offset @ offset < 2 * step**2 and first / units @ tangent > 0):
            return False
        taken = self._step(here, units, tangent, ahead)
        return taken is not None and bool(self.metric.distances(taken[0], start) < SAME_CURVE)

    def _land(
        self, here: np.ndarray, beyond: np.ndarray, units: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, End, np.ndarray] | None:
        """The point on the first limit that the step crosses."""
        inside, outside = np.maximum(self.margins(here, units)[0], 0), self.margins(beyond, units)[0]
        fractions = np.where(outside < -OUTSIDE, inside / (inside - outside), np.inf)
        k = int(np.nan_to_num(fractions, nan=1.0).argmin())
        guess, end = here + fractions[k] * (beyond - here), self.limits[k]

        def on_limit(rows: Rows, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = self.margins(rows[0], units)
            return values[[k]], -slopes[[k]]

        solved = solve(self.system, guess[None], units[None], on_limit)
        row, turned = solved.rows[0], tangents(solved)[0]
        strayed, step = (np.linalg.norm((a - b)[self.unknowns] / units) for a, b in ((row, guess), (beyond, here)))
        if not (solved.converged[0] and strayed < DRIFT * step and turned @ tangent > np.cos(SHARPEST_TURN)):
            return None
        if (self.margins(row, units)[0] < -AGAINST).any():
            return None
        if end.cause != "switch":
            row[end.which] = getattr(self.metric, end.cause)[end.which]
        return row, end, turned

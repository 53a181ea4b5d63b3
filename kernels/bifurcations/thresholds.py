"""For many parameter sets at once, the first value of one parameter at which the stable equilibria change.

A scan brackets each change. Newton's method on a defining system, from a stable equilibrium beside it, gives a
candidate, which counts if the equilibria just before and after it are those of the bracket's ends. Any other bracket
is cut up and treated in the same way, so a change that no system defines is still found, by bisection.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..backends.device import Device
from ..numerics.records import joined
from ..stability.kinds import STABLE
from ..status import Status
from .conditions import Crossing, Equilibrium, Fold, Hopf, Invasion, Kink
from .corrector import solve
from .equilibrium_table import EquilibriumTable, equilibrium_table
from .family import Face, Family, Rows
from .kinds import ThresholdType
from .normal_form import hopf_form

# Shares of the range.
BESIDE = 1e-7  # where a candidate is checked
NARROWEST = 1e-11
PARTS = 6  # that a bracket is cut into
STEPS_AT_ONCE, MOST_STAGES = 4, 16  # a point leaves the scan after the stage that holds its threshold
MOST_BRACKETS = 16  # of one point at a time
# Shares of a state's start.
STATE_FLOOR = 0.1
VANISHED = 1e-6
OUTSIDE = 1e-9
DIVERGED = 1e3  # a state that has only just entered may have far to go
SLACK = 1e-9


class Thresholds(NamedTuple):
    point: Int[np.ndarray, " change"]
    type: Int[np.ndarray, " change"]
    rows: Float[np.ndarray, "change column"]  # states, parameters and omega^2

    def take(self, which: np.ndarray) -> "Thresholds":
        return Thresholds(*(array[which] for array in self))


class _Brackets(NamedTuple):
    point: Int[np.ndarray, " bracket"]
    ends: Float[np.ndarray, "bracket 2"]
    signatures: np.ndarray  # of the stable equilibria at the ends
    samples: Int[np.ndarray, " bracket"]  # of the first end, in the table of equilibria


class ThresholdScan:
    def __init__(self, family: Family, values: np.ndarray, effort: int, device: Device) -> None:
        self.family, self.values, self.effort, self.device = family, values, effort, device
        self.column, self.width = family.moving[0], values[-1] - values[0]
        self.sizes = np.array([abs(family.model.initial[state]) or 1.0 for state in family.model.states])

    def first(self, parameters: np.ndarray, wanted: ThresholdType | None) -> tuple[Thresholds, np.ndarray]:
        """Each parameter set's first change, of the wanted type if there is one, and its status."""
        points, parts = np.arange(len(parameters)), []
        status, defined = np.full(len(parameters), Status.OK, np.uint8), np.zeros(len(parameters), bool)
        stride = max(STEPS_AT_ONCE, len(self.values) // MOST_STAGES)
        for start in range(0, len(self.values) - 1, stride):
            if not len(points):
                break
            found, states = self._changes(parameters[points], self.values[start : start + stride + 1])
            defined[points] |= (states != Status.NOT_FINITE).any(axis=1)
            worst = np.where(states == Status.NOT_FINITE, Status.OK, states).max(axis=1)
            status[points] = np.maximum(status[points], worst)
            found = found if wanted is None else found.take(found.type == wanted)
            found = found.take(np.unique(found.point, return_index=True)[1])
            parts.append(found._replace(point=points[found.point]))
            points = np.delete(points, found.point)
        found = joined(parts, 0)
        return found, np.where(defined, status, Status.NOT_FINITE)

    def _changes(self, parameters: np.ndarray, scan: np.ndarray) -> tuple[Thresholds, Int[np.ndarray, "point value"]]:
        """Every change, in order of point and then along the scan, and the status of the search at each value."""
        points, values = np.arange(len(parameters)), np.tile(scan, (len(parameters), 1))
        status, parts = np.empty(values.shape, np.uint8), []
        while len(points):
            searched, signatures = self._count(parameters[points], values)
            if not parts:
                status[:] = searched.status.reshape(values.shape)
            row, step = np.nonzero(signatures[:, 1:] != signatures[:, :-1])
            few = np.arange(len(row)) - np.searchsorted(points[row], points[row]) < MOST_BRACKETS
            status[points[row[~few]]] = Status.SEARCH_INCOMPLETE
            pair = row[few, None], step[few, None] + np.arange(2)
            samples = row[few] * values.shape[1] + step[few]
            brackets = _Brackets(points[row[few]], values[pair], signatures[pair], samples)
            found = self._explain(brackets, searched, parameters)
            parts.append(found.take(found.type != ThresholdType.NONE))
            points, ends = (array[found.type == ThresholdType.NONE] for array in brackets[:2])
            values = np.linspace(ends[:, 0], ends[:, 1], PARTS + 1, axis=1)
        found = joined(parts, 0)
        return found.take(np.lexsort((found.rows[:, self.column] / self.width, found.point))), status

    def lyapunov(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The first Lyapunov coefficient of Hopf points, and its error."""
        l1, error = np.full((2, len(rows)), np.nan)
        for face, members in self.family.by_face(rows).items():
            system = Hopf(face, (self.column,))
            form = hopf_form(face.piece, rows[members], system.unknowns, self._units(system, rows[members]))
            l1[members], error[members] = form.l1, form.l1_error
        return l1, error

    def _count(self, parameters: np.ndarray, values: np.ndarray) -> tuple[EquilibriumTable, np.ndarray]:
        table = np.repeat(parameters, values.shape[1], axis=0)
        table[:, self.column - self.family.n] = values.ravel()
        searched = equilibrium_table(self.family, table, self.effort, True, self.device)
        return searched, searched.signatures(searched.found.stable == STABLE).reshape(values.shape)

    def _units(self, system: Equilibrium, rows: Rows) -> np.ndarray:
        units = np.ones_like(rows)
        units[:, : self.family.n] = abs(rows[:, : self.family.n]) + STATE_FLOOR * self.sizes
        units[:, self.column] = np.minimum(abs(self.width), abs(rows[:, self.column]) + VANISHED**0.5 * abs(self.width))
        if isinstance(system, Hopf):
            units[:, -1] = rows[:, -1]
        return units[:, system.unknowns]

    def _explain(self, brackets: _Brackets, searched: EquilibriumTable, parameters: np.ndarray) -> Thresholds:
        """One entry for each bracket, of type NONE where it has to be cut up."""
        count, width = len(brackets.point), len(self.family.names)
        found = Thresholds(brackets.point, np.zeros(count, np.int8), np.full((count, width + 1), np.nan))
        stable = np.flatnonzero(searched.found.stable == STABLE)
        owners = np.full((2, len(searched.status)), -1)
        owners[0, brackets.samples] = owners[1, brackets.samples + 1] = np.arange(count)
        side, which = np.nonzero(owners[:, searched.found.point[stable]] >= 0)
        roots = stable[which]
        bracket, rows = owners[side, searched.found.point[roots]], searched.rows(roots)
        turns = abs(np.nan_to_num(searched.found.imaginary[:, roots]))
        omega = turns[(turns > 0).argmax(axis=0), np.arange(len(roots))]

        for kind, system, members in self._attempts(self.family.by_face(rows), turns[0] > 0, omega > 0):
            members = members[found.type[bracket[members]] == ThresholdType.NONE]
            if len(members):
                guess = np.c_[rows[members], omega[members] ** 2] if kind == ThresholdType.HOPF else rows[members]
                solution, valid = self._solve(system, guess, brackets.ends[bracket[members]])
                solved, first = np.unique(bracket[members[valid]], return_index=True)
                found.type[solved], found.rows[solved, : solution.shape[1]] = kind, solution[valid][first]

        if len(solved := np.flatnonzero(found.type)):
            values = found.rows[solved, self.column, None] + BESIDE * self.width * np.array([-1, 1])
            beside = self._count(parameters[brackets.point[solved]], values)[1]
            found.type[solved[(beside != brackets.signatures[solved]).any(axis=1)]] = ThresholdType.NONE

        ends = brackets.ends[bracket]
        narrow = abs(ends[:, 1] - ends[:, 0]) < np.maximum(
            NARROWEST * abs(self.width), PARTS * np.spacing(abs(ends[:, 0]))
        )
        for member in np.flatnonzero(narrow & (found.type[bracket] == ThresholdType.NONE)):
            # Of the stable equilibria beside it, one that is losing a species is the likeliest to be the cause.
            state, k = rows[member, : self.family.n], bracket[member]
            vanishing = (state != 0) & (abs(state) < VANISHED * self.sizes)
            if vanishing.any() or found.type[k] == ThresholdType.NONE:
                found.type[k] = ThresholdType.BRANCH if vanishing.any() else ThresholdType.OTHER
                found.rows[k] = np.r_[np.where(vanishing, 0, state), rows[member, self.family.n :], np.nan]
        return found

    def _attempts(
        self, faces: dict[Face, np.ndarray], leading_pair: np.ndarray, any_pair: np.ndarray
    ) -> Iterator[tuple[ThresholdType, Equilibrium, np.ndarray]]:
        """The defining systems to try, the likeliest first, and the equilibria to start each from."""
        moving = (self.column,)
        for likely in (True, False):
            for face, members in faces.items():
                if face.absent:
                    yield ThresholdType.BRANCH, Invasion(face, moving), members[leading_pair[members] != likely]
            for face, members in faces.items():
                yield ThresholdType.HOPF, Hopf(face, moving), members[(any_pair & (leading_pair == likely))[members]]
        for face, members in faces.items():
            if face.present:
                yield ThresholdType.BRANCH, Crossing(face, moving), members
                yield ThresholdType.FOLD, Fold(face, moving), members
            for switch in range(len(self.family.switches)):
                yield ThresholdType.KINK, Kink(face, moving, switch), members

    def _solve(self, system: Equilibrium, guess: Rows, ends: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Solutions without their further unknowns, except for omega^2, and which of them are candidates."""
        n, guess = self.family.n, system.extended(guess) if isinstance(system, Crossing) else guess
        units = self._units(system, guess)
        rows, valid, _ = solve(system, guess, units, diverged=DIVERGED)
        low, high = self.family.model.limits
        inside = np.clip(rows[:, :n], low, high)
        valid &= (abs(inside - rows[:, :n]) <= OUTSIDE * self.sizes).all(axis=1)
        valid &= abs(rows[:, self.column] - ends.mean(axis=1)) <= abs(ends[:, 1] - ends[:, 0]) / 2 + OUTSIDE * abs(
            self.width
        )
        rows[:, :n] = inside
        if isinstance(system, Hopf):
            return rows, valid & (rows[:, -1] > 0)
        if isinstance(system, Crossing):
            size = (abs(system.linearised(guess, units)[1][:, : len(system.face.present), : -system.n_extra])).max(
                axis=(1, 2)
            )
            valid &= abs(rows[:, -1]) <= SLACK * size
        return rows[:, : len(self.family.names)], valid

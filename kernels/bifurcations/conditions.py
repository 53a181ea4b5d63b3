"""Defining systems: the equations of a face, and those that single out one kind of bifurcation on it.

With one moving parameter a system has isolated solutions, and with two it has curves of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from .family import Face, Rows

DIFFERENCE_STEP = 1e-5  # in units of the metric. It affects Newton's rate and a curve's tangent, never a solution.
SLOWEST_TURN = 1e-14  # omega^2, in units of the Jacobian's trace of squares, under which it counts as that


@dataclass(frozen=True)
class Equilibrium:
    """The face's equations alone, and the base of the other systems."""

    face: Face
    moving: tuple[int, ...]  # the columns of the parameters that are unknowns

    @property
    def n_extra(self) -> int:
        """How many unknowns it has besides states and parameters."""
        return 0

    @cached_property
    def unknowns(self) -> np.ndarray:
        first = len(self.face.family.names)
        return np.array([*self.face.present, *self.moving, *range(first, first + self.n_extra)], int)

    def tests(self, rows: Rows) -> Float[np.ndarray, "point test"]:
        return rows[:, :0]

    def extended(self, rows: Rows) -> Rows:
        """The states and parameters, with a first guess at the further unknowns."""
        return rows[:, : len(self.face.family.names)]

    def linearised(self, rows: Rows, units: np.ndarray, central: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their slopes by the unknowns, each of which is measured in its unit."""
        rates, slopes = self.face.rates_and_slopes(rows)
        size, family = len(self.face.present), self.face.family
        slopes = slopes[:, :, [*range(size), *(size + family.moving.index(k) for k in self.moving)]]
        if type(self) is Equilibrium:
            return rates, slopes * units[:, None]
        count = len(self.unknowns)
        step = DIFFERENCE_STEP if central else DIFFERENCE_STEP**1.5
        offsets = step * np.concatenate([np.zeros((1, count)), np.eye(count), -np.eye(count)[: count * central]])
        shifted = np.repeat(rows[:, None], len(offsets), axis=1)
        shifted[:, :, self.unknowns] += offsets * units[:, None]
        tests = self.tests(shifted.reshape(-1, rows.shape[1]))
        tests = tests.reshape(len(rows), len(offsets), tests.shape[1])
        behind = tests[:, 1 + count :] if central else tests[:, :1]
        matrix = np.zeros((len(rows), size + tests.shape[2], count))
        matrix[:, :size, : slopes.shape[2]] = slopes * units[:, None, : slopes.shape[2]]
        matrix[:, size:] = (tests[:, 1 : 1 + count] - behind).swapaxes(1, 2) / (step * (1 + central))
        return self._unfolded(rows, units, np.concatenate([rates, tests[:, 0]], axis=1), matrix)

    def _unfolded(
        self, rows: Rows, units: np.ndarray, values: np.ndarray, matrix: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return values, matrix


class Fold(Equilibrium):
    """The face's own Jacobian is singular."""

    def tests(self, rows: Rows) -> np.ndarray:
        return np.linalg.det(self.face.rates_and_slopes(rows)[1][:, :, : len(self.face.present)])[:, None]


class Invasion(Equilibrium):
    """The absent states neither grow nor decay, so a branch of a larger face meets this one."""

    def tests(self, rows: Rows) -> np.ndarray:
        return np.linalg.det(self.face.piece.jacobian(rows)[:, self.face.idle][:, :, self.face.absent])[:, None]


class Hopf(Equilibrium):
    """The characteristic function vanishes at +-i omega. The further unknown is omega^2.

    The tests are the function's even part, and its odd part over the root. Both are smooth in omega^2 through zero,
    which is a Bogdanov-Takens point. Beyond it they hold at a neutral saddle.
    """

    @property
    def n_extra(self) -> int:
        return 1

    def tests(self, rows: Rows) -> np.ndarray:
        piece, square = self.face.piece, rows[:, -1]
        root = np.sqrt(-square + 0j)
        if (slow := np.flatnonzero(square < SLOWEST_TURN**0.5)).size:
            jacobian = piece.jacobian(rows[slow])
            least = (
                SLOWEST_TURN * abs(jacobian * jacobian.swapaxes(1, 2)).sum(axis=(1, 2)) + np.finfo(float).tiny ** 0.5
            )
            root[slow] = np.where(abs(square[slow]) < least, 1j * np.sqrt(least), root[slow])
        ahead = np.linalg.det(piece.characteristic(rows, root))
        behind = ahead.conj()
        if (real := np.flatnonzero(np.real(root))).size:
            behind[real] = np.linalg.det(piece.characteristic(rows[real], -root[real]))
        return np.stack([(ahead + behind).real, ((ahead - behind) / root).real], axis=1)


@dataclass(frozen=True)
class Crossing(Equilibrium):
    """Two branches of one face cross, by Moore's system (1980), which is regular there.

    The further unknowns are a left null vector w of the slopes, and a number b. The equations are loosened to
    rates + b w = 0, so a solution is a branch point only if b is zero.
    """

    along: int = 0  # which of the family's moving parameters the branches run along

    @property
    def n_extra(self) -> int:
        return len(self.face.present) + 1

    def _slopes(self, rows: Rows) -> np.ndarray:
        size = len(self.face.present)
        return self.face.rates_and_slopes(rows)[1][:, :, [*range(size), size + self.along]]

    def tests(self, rows: Rows) -> np.ndarray:
        left = rows[:, -self.n_extra : -1]
        return np.c_[np.einsum("pi,pij->pj", left, self._slopes(rows)), (left * left).sum(axis=1) - 1]

    def extended(self, rows: Rows) -> Rows:
        slopes = np.nan_to_num(self._slopes(rows), posinf=0, neginf=0)
        return np.c_[super().extended(rows), np.linalg.svd(slopes)[0][:, :, -1], np.zeros(len(rows))]

    def _unfolded(
        self, rows: Rows, units: np.ndarray, values: np.ndarray, matrix: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        size, left, slack = len(self.face.present), rows[:, -self.n_extra : -1], rows[:, -1:]
        values[:, :size] += slack * left
        matrix[:, :size, -self.n_extra : -1] = (slack * units[:, -self.n_extra : -1])[:, None] * np.eye(size)
        matrix[:, :size, -1] = left * units[:, -1:]
        return values, matrix


@dataclass(frozen=True)
class Kink(Equilibrium):
    """The equilibrium lies on a switch, stops sliding along one, or takes an eliminated state to its bound."""

    switch: int = 0

    def tests(self, rows: Rows) -> np.ndarray:
        return self.face.piece.gaps(rows)[:, [self.switch]]


@dataclass(frozen=True)
class Level(Equilibrium):
    """A state has a given value: one of its bounds, or almost zero where the equations are 0/0 at zero."""

    state: int = 0
    value: float = 0.0

    def tests(self, rows: Rows) -> np.ndarray:
        return rows[:, [self.state]] - self.value

"""Every isolated equilibrium of some parameter sets, as rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..backends.device import Device
from ..equilibria.finding import Equilibria
from ..stability.equilibria import equilibria_of, survey_of
from .family import Family, Rows

PROOF_SECONDS = 2e-5


class EquilibriumTable(NamedTuple):
    found: Equilibria
    status: Int[np.ndarray, " point"]
    parameters: Float[np.ndarray, "point parameter"]
    proved: Bool[np.ndarray, " point"]  # that no equilibrium is missed
    kept: list[int]  # the family's states among those of `found`

    def rows(self, roots: np.ndarray) -> Rows:
        return np.c_[self.found.state[self.kept][:, roots].T, self.parameters[self.found.point[roots]]]

    def isolated(self) -> Rows:
        return self.rows(np.flatnonzero(self.found.dimension == 0))

    def signatures(self, marks: np.ndarray) -> np.ndarray:
        """A hash for each point, of the states present in each root whose mark is not zero, and of that mark."""
        roots = np.flatnonzero(marks)
        mixed = marks[roots].astype(np.uint64)
        for row in self.found.state:
            mixed = mixed * np.uint64(3) + (abs(row[roots]) > 0)
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
            mixed = mixed * np.uint64(factor)
            mixed ^= mixed >> np.uint64(31)
        total = np.zeros(len(self.status), np.uint64)
        np.add.at(total, self.found.point[roots], mixed)
        return total


def equilibrium_table(
    family: Family,
    parameters: np.ndarray,
    effort: int,
    delays: bool,
    device: Device | None = None,
    perturb: bool = False,
) -> EquilibriumTable:
    """Without `delays` the states are right, and the verdicts are those of the equations without their delays."""
    level_set = family.level_set
    found, status, proved = equilibria_of(
        level_set.full, *level_set.split(parameters), effort, device or Device(), delays=delays, perturb=perturb
    )
    return EquilibriumTable(found, status, parameters, proved, level_set.kept)


def affordable(family: Family, parameters: np.ndarray, seconds: float, least: int, most: int) -> int:
    """How many parameter sets like these can be searched in about that time. It depends on the model alone."""
    each = survey_of(family.level_set.full, *family.level_set.split(parameters), 1).seconds_per_point
    if family.n > 2:  # the survey does not count the proof, whose boxes multiply with the states and their signs
        each += PROOF_SECONDS * np.prod(np.where(family.model.limits[0] < 0, 8, 4))
    return int(np.clip(seconds / each, least, most))

"""The three steady goals as tables of named columns, for one parameter set or for many."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .constant_controls import ControlledStates, SteadySearch, control_grid, judge, seeds_at
from .curvature import curvature
from .open_access import entry_pays, is_arbitrary, open_access
from .solutions import Solutions, amount
from .stationary import stationary_points
from .yields import largest_sustained

RANKING_PRECISION = np.float32  # rents that agree this far leave the order of two solutions to the next key


class SolutionTable(NamedTuple):
    """Solutions in the order of their points, and best first. The last axis of each column is the solution."""

    point: Int[np.ndarray, " solution"]
    columns: dict[str, np.ndarray]
    status: Int[np.ndarray, " point"]

    def ranked(self, *merits: np.ndarray) -> "SolutionTable":
        """The first merit counts most."""
        keys = [-np.nan_to_num(merit.astype(RANKING_PRECISION)) for merit in reversed(merits)]
        order = np.lexsort((*keys, self.point))
        return SolutionTable(
            self.point[order], {key: column[..., order] for key, column in self.columns.items()}, self.status
        )


def described(search: SteadySearch, parameters: np.ndarray, steady: ControlledStates) -> dict[str, np.ndarray]:
    problem, verdicts = search.problem, judge(search, parameters, steady)
    return {
        "control": steady.control,
        "state": steady.state,
        "rent": amount(problem, problem.economics.rent, parameters, steady),
        "catch": amount(problem, problem.economics.catch, parameters, steady),
        "stable": verdicts.stable,
        "kind": verdicts.kind,
        "max_real": verdicts.max_real,
    }


def bionomic(search: SteadySearch, parameters: np.ndarray) -> tuple[SolutionTable, Solutions]:
    """Those with the most fisheries open come first. Also what would be solutions but for the controls' bounds."""
    found, beyond, status = open_access(search, parameters)
    pays = entry_pays(search.problem, parameters, found)
    columns = described(search, parameters, found.steady)
    columns |= {"open": found.free, "entry_pays": pays, "isolated": found.isolated}
    columns["rentless"] = is_arbitrary(search, found.control)
    merits = found.free.sum(axis=0), (found.state != 0).sum(axis=0), found.isolated, -pays.sum(axis=0)
    return SolutionTable(found.point, columns, status).ranked(
        *merits, columns["stable"], *found.control, *found.state
    ), beyond


def steady(search: SteadySearch, parameters: np.ndarray) -> SolutionTable:
    """Those with the largest rent come first, whether or not they pass the second-order conditions."""
    problem, economics = search.problem, search.problem.economics
    seeds, status = seeds_at(search, parameters, control_grid(search))
    found = stationary_points(problem, economics.rent, economics.discount, parameters, seeds)
    columns = described(search, parameters, found.steady) | curvature(problem, parameters, found)._asdict()
    discount = problem.discounts(parameters)[found.point]
    columns["value"] = columns["rent"] / np.where(discount > 0, discount, np.nan)
    columns |= {"shadow_price": found.price, "isolated": found.isolated, "free": found.free, "kinked": found.kinked}
    merits = columns["rent"], (found.state != 0).sum(axis=0), columns["optimal"] == 1, found.isolated, columns["catch"]
    return SolutionTable(found.point, columns, status).ranked(*merits, *found.state)


def maximum(search: SteadySearch, parameters: np.ndarray, objective: str, persist: bool) -> SolutionTable:
    """Of "catch" or "rent". `lost` always names the populations that the maximum without `persist` loses."""
    gain = getattr(search.problem.economics, objective)
    best, status = largest_sustained(search, gain, parameters, False)
    again = np.flatnonzero(best.lost.any(axis=0) & persist)
    if len(again):
        constrained, _ = largest_sustained(search, gain, parameters[again], True)
        for field in ("state", "control", "gain", "attained", "undecided"):
            getattr(best, field)[..., again] = getattr(constrained, field)
    point = np.flatnonzero(np.isfinite(best.gain))
    columns = described(search, parameters, ControlledStates(point, best.state[:, point], best.control[:, point]))
    columns |= {field: getattr(best, field)[..., point] for field in ("attained", "lost", "undecided")}
    return SolutionTable(point, columns, status)

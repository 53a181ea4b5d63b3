"""The three steady goals as tables of named columns, for one parameter set or for many."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .constant_controls import ControlledStates, SteadySearch, judge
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
    complete: Bool[np.ndarray, " point"]  # whether it is proved that no solution is missed

    def ranked(self, *merits: np.ndarray) -> "SolutionTable":
        """The first merit counts most."""
        keys = [-np.nan_to_num(merit.astype(RANKING_PRECISION)) for merit in reversed(merits)]
        order = np.lexsort((*keys, self.point))
        return self._replace(
            point=self.point[order], columns={key: column[..., order] for key, column in self.columns.items()}
        )


def described(search: SteadySearch, parameters: np.ndarray, steady: ControlledStates) -> dict[str, np.ndarray]:
    problem, verdicts = search.problem, judge(search, parameters, steady)
    return {
        "control": steady.control,
        "state": problem.whole_states(parameters[steady.point], steady.state),
        "rent": amount(problem, problem.economics.rent, parameters, steady),
        "catch": amount(problem, problem.economics.catch, parameters, steady),
        "stable": verdicts.stable,
        "kind": verdicts.kind,
        "max_real": verdicts.max_real,
    }


def bionomic(
    search: SteadySearch, parameters: np.ndarray, look_beyond: bool = False
) -> tuple[SolutionTable, Solutions]:
    """Those with the most fisheries open come first. Also what would be solutions but for the controls' bounds."""
    found, beyond, status, complete = open_access(search, parameters, look_beyond)
    pays = entry_pays(search.problem, parameters, found)
    columns = described(search, parameters, found.steady)
    columns |= {"open": found.free, "entry_pays": pays, "isolated": found.isolated}
    columns["rentless"] = is_arbitrary(search, found.control)
    merits = found.free.sum(axis=0), (found.state != 0).sum(axis=0), found.isolated, -pays.sum(axis=0)
    return SolutionTable(found.point, columns, status, complete).ranked(
        *merits, columns["stable"], *found.control, *found.state
    ), beyond


def steady(search: SteadySearch, parameters: np.ndarray, persist: bool) -> SolutionTable:
    """Those with the largest rent come first, whether or not they pass the second-order conditions."""
    problem, economics = search.problem, search.problem.economics
    found, status, complete = stationary_points(search, economics.rent, economics.discount, parameters)
    if persist:
        found = found.take(np.flatnonzero((found.state[problem.populations] > 0).all(axis=0)))
    columns = described(search, parameters, found.steady) | curvature(problem, parameters, found)._asdict()
    discount = problem.discounts(parameters)[found.point]
    columns["value"] = columns["rent"] / np.where(discount > 0, discount, np.nan)
    columns |= {
        "shadow_price": problem.for_all_states(found.price, 0.0),
        "isolated": found.isolated,
        "free": found.free,
        "kinked": found.kinked,
    }
    merits = columns["rent"], (found.state != 0).sum(axis=0), columns["optimal"] == 1, found.isolated, columns["catch"]
    return SolutionTable(found.point, columns, status, complete).ranked(*merits, *found.state)


def maximum(search: SteadySearch, parameters: np.ndarray, objective: str, persist: bool) -> SolutionTable:
    """Of "catch" or "rent". `lost` always names the populations that the maximum without `persist` loses."""
    gain = getattr(search.problem.economics, objective)
    best, status = largest_sustained(search, gain, parameters, False)
    again = np.flatnonzero(best.lost.any(axis=0) & persist)
    if len(again):
        constrained, _ = largest_sustained(search, gain, parameters[again], True)
        for field in ("state", "control", "gain", "attained", "undecided", "complete"):
            getattr(best, field)[..., again] = getattr(constrained, field)
    point = np.flatnonzero(np.isfinite(best.gain))
    columns = described(search, parameters, ControlledStates(point, best.state[:, point], best.control[:, point]))
    columns |= {field: getattr(best, field)[..., point] for field in ("attained", "undecided")}
    columns["lost"] = search.problem.for_all_states(best.lost[:, point], False)
    return SolutionTable(point, columns, status, best.complete)

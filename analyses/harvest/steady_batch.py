"""The analyses `bionomic`, `msy` and `steady`: the steady states of a harvested model."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...kernels.backends.device import Device
from ...kernels.harvest.problem import Problem, on_level_set, problem_of
from ...kernels.status import Status
from ...models.expressions.algebra import fingerprint
from ...models.expressions.tree import names_in, walk
from ...models.parsed import ParsedModel
from ...models.results.variables import Variable
from ..analysis import Points, blank_results, option
from ..stability.batch import COMPLETE, SearchOptions, check_has_equilibria

if TYPE_CHECKING:
    from ...kernels.harvest.constant_controls import SteadySearch
    from ...kernels.harvest.goals import SolutionTable

MOST_CONTROLS = 6  # each is tried on either bound and between them, in every combination
MOST_SOLUTIONS = 1000
STARTS_AT_ONCE = 2**17  # roughly, which bounds the memory whatever the chunk
_SECONDS_PER_START = 4e-8  # and for each node of the equations

YES_NO = {-1: "unused", 0: "no", 1: "yes"}
_STABLE = {-1: "undecided_or_unused", 0: "not_stable", 1: "stable"}
_PASSES = {-1: "undecided_or_unused", 0: "fails", 1: "passes"}
# A column's dimensions, description and codes.
_COLUMNS: dict[str, tuple[tuple[str, ...], str, Mapping[int, str] | None]] = {
    "control": (("control",), "control", None),
    "state": (("state",), "state", None),
    "rent": ((), "rent", None),
    "catch": ((), "catch", None),
    "stable": ((), "stability under constant controls", _STABLE),
    "isolated": ((), "whether it is isolated", YES_NO),
    "entry_pays": (("control",), "whether entering a closed fishery would pay", YES_NO),
    "shadow_price": (("state",), "shadow price", None),
    "legendre_clebsch": ((), "Legendre-Clebsch condition", _PASSES),
    "optimal": ((), "second-order condition at all frequencies", _PASSES),
    "attained": ((), "whether a stable equilibrium attains it", YES_NO),
    "lost": (("state",), "whether the unconstrained maximum loses the population", YES_NO),
}
_COMMON = ("control", "state", "rent", "catch", "stable")


@dataclass(frozen=True)
class ListOptions(SearchOptions):
    solutions: int = option(1, "how many bionomic or optimal steady states to store for a point, best first")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.solutions <= MOST_SOLUTIONS:
            raise InputError(f"solutions is {self.solutions}. Give a whole number from 1 to {MOST_SOLUTIONS}.")


@dataclass(frozen=True)
class YieldOptions(SearchOptions):
    persist: bool = option(False, "for msy and steady, count only the states at which every population persists")


@dataclass(frozen=True)
class SteadyOptions(ListOptions, YieldOptions):
    pass


def steady_problem(model: ParsedModel) -> Problem:
    problem = on_level_set(problem_of(model))
    economics = problem.economics
    if "t" in names_in([*problem.model.rates, economics.rent, *filter(None, [economics.catch])]):
        raise InputError(
            f"{model.name}: the equations, the rent or the catch depend on t, so no harvest is steady. "
            "Ask for the optimal path instead, with the goal or analysis 'path' and --t-end T."
        )
    check_has_equilibria(model)
    if problem.structure and model.economics:
        for counter in sorted(names_in([model.economics.rent]).intersection(problem.structure.counters)):
            raise InputError(
                f"{model.name}: the rent depends on {counter}, which only counts and never comes to rest, so no "
                "harvest is steady. Write the rent as a rate, or ask for the goal 'path'."
            )
    if len(problem.controls) > MOST_CONTROLS:
        raise InputError(
            f"{model.name} has {len(problem.controls)} controls, and the search for steady states takes at most "
            f"{MOST_CONTROLS}. Keep the others fixed, by leaving them out of [economics] controls."
        )
    return problem


def check_sweep(problem: Problem, device: Device, probe: Points, analysis: str) -> None:
    if device.precision != "float64":
        raise InputError(f"the analysis '{analysis}' needs float64. Leave out --precision.")
    if ((discounts := problem.discounts(problem.parameters_from(*probe))) < 0).any():
        raise InputError(f"{problem.model.name}: the discount rate comes to {discounts.min():g}. Give zero or more.")


def economic_settings(problem: Problem) -> dict[str, Any]:
    """What decides the results besides the equations and the outputs, so that a resumed run is compared on it."""
    controls = {label: [float(low), float(high)] for label, (low, high) in problem.economics.controls.items()}
    return {"economics": {"controls": controls, "discount": fingerprint([problem.economics.discount])}}


class _SteadyGoal:
    goal: str
    columns: tuple[str, ...]
    titles: Mapping[str, str]  # what each prefix of the variables stands for
    searches = 1  # its cost, in searches from the grid of controls

    def __init__(self, model: ParsedModel, options: Any, device: Device, probe: Points) -> None:
        self._problem, self._options, self._device = steady_problem(model), options, device
        check_sweep(self._problem, device, probe, self.goal)
        self._kept = getattr(options, "solutions", 1)
        self._starts = 5 ** len(self._problem.controls) * 4 * len(model.states) * options.search_effort

    def _tables(self, search: "SteadySearch", parameters: np.ndarray) -> Iterator[tuple[str, "SolutionTable"]]:
        raise NotImplementedError

    def variables(self) -> tuple[Variable, ...]:
        found = []
        for prefix, title in self.titles.items():
            if isinstance(self._options, ListOptions):
                found.append(Variable(f"{prefix}_count", (), "int32", -1, f"number of solutions for the {title}"))
            found.append(
                Variable(f"{prefix}_complete", (), "int8", -1, f"{title}: whether no solution is missed", YES_NO)
            )
            for column in self.columns:
                dims, words, flags = _COLUMNS[column]
                dims = ("solution",) * (self._kept > 1 and prefix == self.goal) + dims
                kind = ("int8", -1) if flags else ("float64", np.nan)
                if column != "catch" or self._problem.economics.catch is not None:
                    found.append(Variable(f"{prefix}_{column}", dims, *kind, f"{title}: {words}", flags))
        return (*found, COMPLETE)

    def labels(self) -> Mapping[str, np.ndarray]:
        labels = {"state": np.array(self._problem.whole_model.states), "control": np.array(self._problem.controls)}
        return labels | ({"solution": np.arange(self._kept)} if self._kept > 1 else {})

    def settings(self) -> Mapping[str, Any]:
        return asdict(self._options) | economic_settings(self._problem)

    def seconds_per_point(self) -> float:
        model = self._problem.model
        return _SECONDS_PER_START * self._starts * self.searches * len(model.states) * len(walk(model.rates))

    def compute(self, points: Points, earlier: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        from ...kernels.harvest.constant_controls import SteadySearch

        search = SteadySearch(self._problem, self._options.search_effort, self._device)
        results = blank_results(self, len(points.parameters), Status.OK)
        status, parameters = results["status"], self._problem.parameters_from(*points)
        if self.goal == "steady":
            discounts = self._problem.discounts(parameters)
            status[~(np.isfinite(discounts) & (discounts >= 0))] = Status.NOT_FINITE
        usable, step = np.flatnonzero(status == Status.OK), max(1, STARTS_AT_ONCE // self._starts)
        for first in range(0, len(usable), step):
            part = usable[first : first + step]
            for prefix, table in self._tables(search, parameters[part]):
                self._store(results, part, prefix, table)
        proofs = [earlier.get(COMPLETE.name, 1), *(results[f"{prefix}_complete"] for prefix in self.titles)]
        results[COMPLETE.name][:] = np.all([proof == 1 for proof in np.broadcast_arrays(*proofs)], axis=0)
        return results

    def _store(self, results: dict[str, np.ndarray], part: np.ndarray, prefix: str, table: "SolutionTable") -> None:
        results["status"][part] = np.maximum(results["status"][part], table.status)
        results[f"{prefix}_complete"][part] = table.complete
        counts = np.bincount(table.point, minlength=len(part))
        if f"{prefix}_count" in results:
            results[f"{prefix}_count"][part] = np.where(table.status == Status.NOT_FINITE, -1, counts)
        rank = np.arange(len(table.point)) - (np.cumsum(counts) - counts)[table.point]
        kept = rank < self._kept
        place = (part[table.point[kept]], rank[kept])[: 1 + (self._kept > 1)]
        for column in self.columns:
            if f"{prefix}_{column}" in results:
                results[f"{prefix}_{column}"][place] = table.columns[column].T[kept]


class Bionomic(_SteadyGoal):
    Options = ListOptions
    goal, columns, titles = "bionomic", (*_COMMON, "isolated", "entry_pays"), {"bionomic": "bionomic equilibrium"}

    def _tables(self, search: "SteadySearch", parameters: np.ndarray) -> Iterator[tuple[str, "SolutionTable"]]:
        from ...kernels.harvest.goals import bionomic

        yield "bionomic", bionomic(search, parameters)[0]


class Steady(_SteadyGoal):
    Options = SteadyOptions
    goal, titles = "steady", {"steady": "optimal steady state"}
    columns = (*_COMMON, "isolated", "shadow_price", "legendre_clebsch", "optimal")

    def _tables(self, search: "SteadySearch", parameters: np.ndarray) -> Iterator[tuple[str, "SolutionTable"]]:
        from ...kernels.harvest.goals import steady

        yield "steady", steady(search, parameters, self._options.persist)


class Msy(_SteadyGoal):
    Options = YieldOptions
    goal, columns, searches = "msy", (*_COMMON, "attained", "lost"), 6

    def __init__(self, model: ParsedModel, options: YieldOptions, device: Device, probe: Points) -> None:
        super().__init__(model, options, device, probe)
        yields = {} if self._problem.economics.catch is None else {"msy": "maximum sustainable yield"}
        self.titles = yields | {"mey": "maximum sustained rent"}

    def _tables(self, search: "SteadySearch", parameters: np.ndarray) -> Iterator[tuple[str, "SolutionTable"]]:
        from ...kernels.harvest.goals import maximum

        for prefix in self.titles:
            yield prefix, maximum(search, parameters, "catch" if prefix == "msy" else "rent", self._options.persist)
